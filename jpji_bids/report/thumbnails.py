"""Small pictures: three slices through a source's peak, or four views of the cortex if it lies there."""

import numpy as np
from PIL import Image

from jpji_bids.report.brain import Brain, data_uri, on_cortex, overlay
from jpji_bids.report.cortex import SQUARE

HEIGHT, WIDTH = 72, 228  # pixels
COLOURS = 64


def height_of(brain: Brain | None) -> int:
    return 2 * HEIGHT if brain and brain.has_cortex else HEIGHT


def is_cortical(brain: Brain, values: np.ndarray) -> bool:
    return brain.has_cortex and np.sum(values[~brain.sliced] ** 4) >= np.sum(values[brain.sliced] ** 4)


def slices(brain: Brain, values: np.ndarray, size: int) -> np.ndarray:
    """The place in mm of each pixel: rows x columns x 3. `size` multiplies the height and width."""
    peak, middle = brain.peak(values), (brain.low + brain.high) / 2
    step, panels = float((brain.high - brain.low).max()) / (size * HEIGHT), []
    for axis in range(3):
        across, up = (other for other in range(3) if other != axis)
        panel = np.full((size * height_of(brain), size * WIDTH // 3, 3), float(peak[axis]))
        rows, columns = np.indices(panel.shape[:2]) - np.reshape(panel.shape[:2], (2, 1, 1)) / 2
        panel[..., across], panel[..., up] = middle[across] + step * columns, middle[up] - step * rows
        panels.append(panel)
    return np.hstack(panels)


def thumbnail(brain: Brain, values: np.ndarray, limits: tuple[float, float]) -> str:
    if is_cortical(brain, values):
        return data_uri(on_cortex(brain.montage(SQUARE, 2), values, limits, True, 1), "jpeg")
    points = slices(brain, values, 2)
    shown = brain.space.sampler(values, smooth=True)(points)
    return data_uri(overlay(brain.background(points), shown, limits, 1), "jpeg")


class Stencil:
    """A source's picture, with the column that each pixel shows. All versions get the source's colours."""

    def __init__(self, brain: Brain, values: np.ndarray, limits: tuple[float, float]) -> None:
        if is_cortical(brain, values):
            views = brain.montage(SQUARE, 4)
            columns, grey = views.columns, views.background
        else:
            points, numbers = slices(brain, values, 1), 1 + np.arange(len(values))
            columns = brain.space.sampler(numbers, smooth=False)(points).astype(int)
            grey = brain.background(points)
        self.pixels, self.columns, self.limits = np.flatnonzero(columns), columns[columns > 0] - 1, limits
        self.background = np.repeat(grey.astype(np.uint8).reshape(-1, 1), 3, axis=1)
        steps = np.linspace(-limits[1], limits[1], 2 * COLOURS + 1)[None]
        self.palette = np.asarray(overlay(np.zeros(steps.shape), steps, (0.95 * limits[0], limits[1]), 1))[0]

    def drawn(self, values: np.ndarray) -> Image.Image:
        seen, (low, high) = values[self.columns], self.limits
        lit, picture = np.abs(seen) >= low, self.background.copy()
        steps = np.round(COLOURS * (1 + np.clip(seen[lit] / high, -1, 1))).astype(int)
        picture[self.pixels[lit]] = self.palette[steps]
        return Image.fromarray(picture.reshape(-1, WIDTH, 3))
