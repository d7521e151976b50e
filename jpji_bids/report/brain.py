"""The painter of brains: slices, with the left on the left, and views of the cortex.

A picture takes about 20 ms this way and nilearn's plotting about a second, and a report has hundreds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from jpji_bids.networks.naming import laterality, named_peaks
from jpji_bids.report import cortex
from jpji_bids.spaces import mni_brain
from jpji_bids.spaces.interface import Space

MNI_LIKE = ("MNI152", "MNI305", "MNIColin27", "IXI549Space")
NEAR_MNI = (*MNI_LIKE, "fsLR", "fsaverage")
SHOWN_Z = 2.0
WIDTH, SLICE, CAPTION = 228, 72, 12  # pixels at size 1: of a tile, and the heights of a slice and its text
AXES = (2, 1, 0, 2, 2, 2, 2)  # of the slices, as they are chosen; a tile has the first three
SEEN_MM = 12.0  # a slice stands for what lies about so near it
# Colours from the threshold to the peak.
WARM = np.array([[190, 20, 20], [255, 130, 0], [255, 250, 120]])
COOL = np.array([[30, 70, 200], [40, 160, 255], [170, 255, 255]])


class Cuts(NamedTuple):
    planes: list[tuple[int, float]]  # the axis, and the place on it in mm
    is_cortical: bool  # a tile shows the cortex, and not slices


class Label(NamedTuple):
    x: float  # of the middle of its top, in pixels
    y: float
    text: str


@dataclass(frozen=True)
class View:
    """What each pixel of a picture shows. The arrays are rows x columns."""

    grey: np.ndarray
    light: np.ndarray  # up to 1
    sample: Callable[[np.ndarray, bool], np.ndarray]  # from a map, and whether to smooth it, to pixels
    labels: list[Label]
    n_columns: int  # of a map
    size: int

    @cached_property
    def _columns(self) -> np.ndarray:
        """The nearest, from 1. One view may serve for a thousand people's maps."""
        return self.sample(1 + np.arange(self.n_columns), False).astype(int)

    @cached_property
    def plain(self) -> np.ndarray:
        return np.repeat((self.grey * self.light).astype(np.uint8)[..., None], 3, axis=2)

    @cached_property
    def _lettered(self) -> np.ndarray:
        return np.asarray(self.with_labels(self.plain))

    def with_labels(self, pixels: np.ndarray) -> Image.Image:
        picture, font = Image.fromarray(pixels), ImageFont.load_default(3 + 6 * self.size)
        for x, y, text in self.labels:
            ImageDraw.Draw(picture).text((x, y), text, "#ddd", font, "mt")
        return picture

    def paint(
        self, values: np.ndarray, limits: tuple[float, float], smooth: bool = False, lettered: bool = True
    ) -> Image.Image:
        """Colour runs between the `limits` of the absolute value."""
        seen = self.sample(values, True) if smooth else np.append(values[:1] * 0, values)[self._columns]
        lit = (np.abs(seen) >= limits[0]) & (seen != 0)
        pixels = (self._lettered if lettered else self.plain).copy()
        pixels[lit] = colours_of(seen[lit], limits) * self.light[lit, None]
        return Image.fromarray(pixels)


def colours_of(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """Values x 3."""
    position = np.clip((np.abs(values) - limits[0]) / max(limits[1] - limits[0], 1e-9), 0, 1)
    steps = np.where(values > 0, position, position + 2)
    channels = np.vstack([WARM, COOL]).T
    return np.column_stack([np.interp(steps, [0, 0.5, 1, 2, 2.5, 3], channel) for channel in channels])


def limits_of(values: np.ndarray) -> tuple[float, float]:
    """Of a source's colours."""
    peak = float(np.abs(values).max())
    return min(SHOWN_Z, peak / 2), peak


class Brain:
    """Draws maps that have a value for each column of the space: voxels in slices, vertices in views."""

    def __init__(self, space: Space, template: str | None) -> None:
        self.space, self.sliced = space, ~space.on_surface()
        self.has_cortex = not self.sliced.all()
        self.has_template = bool(template and template.startswith(NEAR_MNI) and self.sliced.any())
        self.tile_height = 2 * SLICE if self.has_cortex else SLICE + CAPTION
        self.montage = cache(partial(cortex.montage, space))
        self.positions, margin = space.positions(), np.cbrt(space.extents().max())
        self.low, self.high = self.positions.min(axis=0) - margin, self.positions.max(axis=0) + margin
        self.background = space.sampler(np.full(space.size, 90), smooth=True)
        if self.has_template:
            self.background = mni_brain()
            self.low, self.high = np.minimum(self.low, [-76, -110, -62]), np.maximum(self.high, [76, 78, 86])

    def peak(self, values: np.ndarray, is_statistic: bool = False) -> int:
        """A map's main column. A source's is the one that goes with its name."""
        if is_statistic:
            return int(np.abs(values).argmax())
        return named_peaks(values, laterality(self.positions))[0]

    def cuts(self, *maps: np.ndarray) -> Cuts:
        """The slices that show most of these maps, which are zero where they are not drawn.

        Each slice goes where most is left that no earlier one has shown. So a map in several parts, or
        with two signs, gets a slice through each. The maps count alike, however large they are.
        """
        squares = np.square(np.array(maps, float))
        weights = np.sum(squares / squares.sum(axis=1, keepdims=True).clip(1e-30), axis=0)
        is_cortical = bool(self.has_cortex and weights[~self.sliced].sum() >= weights[self.sliced].sum())
        places, unseen = self.positions[self.sliced], weights[self.sliced] + 1e-12
        planes: list[tuple[int, float]] = []
        for axis in AXES if len(places) else ():
            levels, level_of = np.unique(places[:, axis].round(), return_inverse=True)
            shown = np.bincount(level_of, unseen)
            if shown.any():
                level = float(levels[shown.argmax()])
                planes.append((axis, level))
                apart = np.abs(places[:, axis] - level)
                # A little is left of what was seen, so that a lone blob is cut along all three axes.
                unseen = unseen * (1 - 0.9 * np.exp(-0.5 * (apart / SEEN_MM) ** 2))
                if len(planes) >= 3:
                    heights = np.array([mm for along, mm in planes if along == 2])
                    gaps = np.abs(places[:, 2, None] - heights).min(axis=1)
                    unseen = unseen * (gaps > max(np.ptp(places[:, 2]) / 16, 0.5))
        return Cuts(planes, is_cortical)

    def even_cuts(self) -> Cuts:
        if not self.sliced.any():
            return Cuts([], True)
        places = self.positions[self.sliced]
        x, y, _ = np.median(places, axis=0)
        heights = np.unique(np.quantile(places[:, 2], np.linspace(0.03, 0.97, 5), method="nearest"))
        return Cuts([(0, x), (1, y), *((2, z) for z in heights)], False)

    def tile(self, cuts: Cuts, size: int) -> View:
        """Three slices, or four views of the cortex. `size` is 1, 2 or 4."""
        if not cuts.is_cortical:
            return self._stacked([self._slices(cuts.planes[:3], size)], size * WIDTH, size * self.tile_height)
        labels = [Label(x * size * WIDTH, 2 * size, side) for x, side in ((0.03, "L"), (0.97, "R"))]
        return self._cortex(cortex.SQUARE, size, labels)

    def strip(self, cuts: Cuts) -> View:
        """All the views of the cortex in a row, and all the slices in another."""
        rows = [self._slices(cuts.planes, 2)] if cuts.planes else []
        if self.has_cortex:
            labels = [Label((n + 0.5) * WIDTH, 1, name) for n, name in enumerate(cortex.VIEWS)]
            rows.insert(0, self._stacked([self._cortex(cortex.ROW, 2, [])], 4 * WIDTH, 2 * (SLICE + CAPTION)))
            rows[0].labels.extend(labels)
        return self._stacked(rows, 2 * len(AXES) * WIDTH // 3, sum(len(row.grey) for row in rows))

    def _cortex(self, layout: tuple[tuple[str, ...], ...], size: int, labels: list[Label]) -> View:
        montage = self.montage(layout, 4 // size)
        return View(montage.view.grey, montage.view.light, montage.show, labels, self.space.size, size)

    def _slices(self, planes: Sequence[tuple[int, float]], size: int) -> View:
        middle, step = (self.low + self.high) / 2, float((self.high - self.low).max()) / (size * SLICE)
        height, width = size * SLICE, size * WIDTH // 3
        rows, columns = np.indices((height, width)) - np.reshape([height, width], (2, 1, 1)) / 2
        panels, labels = [], []
        for number, (axis, mm) in enumerate(sorted(planes)):
            across, up = (other for other in range(3) if other != axis)
            panels.append(np.full((height, width, 3), float(mm)))
            panels[-1][..., across] = middle[across] + step * columns
            panels[-1][..., up] = middle[up] - step * rows
            labels.append(Label((number + 0.5) * width, height + 2 * size, f"{'xyz'[axis]} = {round(mm)}"))
            if axis:
                labels += [
                    Label((number + x) * width, 2 * size, side) for x, side in ((0.1, "L"), (0.9, "R"))
                ]
        points, below = np.hstack(panels), ((0, size * CAPTION), (0, 0))

        def sample(values: np.ndarray, smooth: bool) -> np.ndarray:
            return np.pad(self.space.sampler(values, smooth)(points), below)

        grey = np.pad(self.background(points), below)
        return View(grey, np.ones(grey.shape, np.float32), sample, labels, self.space.size, size)

    def _stacked(self, rows: Sequence[View], width: int, height: int) -> View:
        """Below each other, in the middle of a picture of this size."""
        top = (height - sum(len(row.grey) for row in rows)) // 2
        tops = top + np.cumsum([0, *(len(row.grey) for row in rows[:-1])])
        corners = [(int(y), (width - row.grey.shape[1]) // 2) for y, row in zip(tops, rows, strict=True)]

        def placed(parts: Sequence[np.ndarray]) -> np.ndarray:
            whole = np.zeros((height, width), np.float32)
            for part, (y, x) in zip(parts, corners, strict=True):
                whole[y : y + len(part), x : x + part.shape[1]] = part
            return whole

        def sample(values: np.ndarray, smooth: bool) -> np.ndarray:
            return placed([row.sample(values, smooth) for row in rows])

        labels = [
            Label(label.x + x, label.y + y, label.text)
            for row, (y, x) in zip(rows, corners, strict=True)
            for label in row.labels
        ]
        grey, light = placed([row.grey for row in rows]), placed([row.light for row in rows])
        return View(grey, light, sample, labels, self.space.size, rows[0].size)
