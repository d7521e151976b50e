"""Small pictures: three slices through a source's peak, or four views of the cortex if it lies there."""

from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from jpji_bids.report.brain import Brain, data_uri, on_cortex, overlay
from jpji_bids.report.cortex import SQUARE

HEIGHT, WIDTH = 72, 228  # pixels
COLOURS = 64


class Tile(NamedTuple):
    picture: Image.Image
    sides: list[tuple[float, float, str]]  # where the tops of the letters L and R go, in pixels

    def lettered(self) -> Image.Image:
        size = max(9, self.picture.width // 28)
        draw, font = ImageDraw.Draw(picture := self.picture.copy()), ImageFont.load_default(size)
        for x, y, letter in self.sides:
            draw.text((x, y), letter, "#ddd", font, "mt")
        return picture


def height_of(brain: Brain | None) -> int:
    return 2 * HEIGHT if brain and brain.has_cortex else HEIGHT


def aspect_of(brain: Brain) -> float:
    return height_of(brain) / WIDTH


def is_cortical(brain: Brain, values: np.ndarray) -> bool:
    return brain.has_cortex and np.sum(values[~brain.sliced] ** 4) >= np.sum(values[brain.sliced] ** 4)


def slices(brain: Brain, peak: np.ndarray, size: int) -> np.ndarray:
    """The place in mm of each pixel: rows x columns x 3. `size` multiplies the height and width."""
    middle, step = (brain.low + brain.high) / 2, float((brain.high - brain.low).max()) / (size * HEIGHT)
    panels = []
    for axis in range(3):
        across, up = (other for other in range(3) if other != axis)
        panel = np.full((size * height_of(brain), size * WIDTH // 3, 3), float(peak[axis]))
        rows, columns = np.indices(panel.shape[:2]) - np.reshape(panel.shape[:2], (2, 1, 1)) / 2
        panel[..., across], panel[..., up] = middle[across] + step * columns, middle[up] - step * rows
        panels.append(panel)
    return np.hstack(panels)


def with_sides(picture: Image.Image, cortical: bool) -> Tile:
    """Over the hemispheres, or over the coronal and the axial slice."""
    places = (0.03, 0.97) if cortical else (0.37, 0.63, 0.70, 0.97)
    return Tile(
        picture, [(x * picture.width, picture.width / 100, "LR"[n % 2]) for n, x in enumerate(places)]
    )


def tile_of(
    brain: Brain, values: np.ndarray, limits: tuple[float, float], size: int, is_statistic: bool = False
) -> Tile:
    """A source's map is smoothed. A thresholded statistic is not, and is cut at its largest value."""
    if cortical := is_cortical(brain, values):
        picture = on_cortex(brain.montage(SQUARE, 1 if size > 2 else 2), values, limits, not is_statistic, 1)
    else:
        points = slices(brain, brain.slice_peak(values, is_statistic), size)
        shown = brain.space.sampler(values, smooth=not is_statistic)(points)
        picture = overlay(brain.background(points), shown, limits, 1)
    return with_sides(picture, cortical)


def thumbnail(brain: Brain, values: np.ndarray, limits: tuple[float, float]) -> str:
    return data_uri(tile_of(brain, values, limits, 2).lettered(), "jpeg")


class Stencil:
    """A source's picture, with the column that each pixel shows. All versions get the source's colours."""

    def __init__(self, brain: Brain, values: np.ndarray, limits: tuple[float, float]) -> None:
        if cortical := is_cortical(brain, values):
            views = brain.montage(SQUARE, 4)
            columns, grey = views.columns, views.background
        else:
            points, numbers = slices(brain, brain.slice_peak(values), 1), 1 + np.arange(len(values))
            columns = brain.space.sampler(numbers, smooth=False)(points).astype(int)
            grey = brain.background(points)
        self.pixels, self.columns, self.limits = np.flatnonzero(columns), columns[columns > 0] - 1, limits
        plain = with_sides(Image.fromarray(grey.astype(np.uint8)).convert("RGB"), cortical).lettered()
        self.background = np.asarray(plain).reshape(-1, 3)
        steps = np.linspace(-limits[1], limits[1], 2 * COLOURS + 1)[None]
        self.palette = np.asarray(overlay(np.zeros(steps.shape), steps, (0.95 * limits[0], limits[1]), 1))[0]
        self.of_group = self.drawn(values)

    def drawn(self, values: np.ndarray) -> Image.Image:
        seen, (low, high) = values[self.columns], self.limits
        lit, picture = np.abs(seen) >= low, self.background.copy()
        steps = np.round(COLOURS * (1 + np.clip(seen[lit] / high, -1, 1))).astype(int)
        picture[self.pixels[lit]] = self.palette[steps]
        return Image.fromarray(picture.reshape(-1, WIDTH, 3))
