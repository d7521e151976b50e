"""The painter of brains: slices, with the left on the left, and views of the inflated cortex.

A picture takes about 20 ms this way and nilearn's plotting about a second, and a report has hundreds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.sparse import diags_array

from jpji_bids.spaces import mni_brain
from jpji_bids.spaces.interface import Space
from jpji_bids.spaces.mesh import CORTICES, Mesh

NEAR_MNI = ("MNI152", "MNI305", "MNIColin27", "IXI549Space", "fsLR", "fsaverage")
WIDTH, SLICE, CAPTION = 228, 72, 12  # pixels at size 1: of a tile, and the heights of a slice and its text
SLICE_AXES = (2, 1, 0, 2, 2, 2, 2)  # in the order in which they are chosen; a tile has the first three
SEEN_MM = 12.0  # a slice stands for what lies about so near it
# Colours from the threshold to the peak.
WARM = np.array([[190, 20, 20], [255, 130, 0], [255, 250, 120]])
COOL = np.array([[30, 70, 200], [40, 160, 255], [170, 255, 255]])
HEMISPHERE_PIXELS = (2 * WIDTH, 4 * SLICE)
VERTICES_PER_ROUND = 150  # of inflation: a finer mesh needs more rounds
CORTEX_VIEWS = {  # the hemisphere, and the sign of x from which it is seen
    "left lateral": (CORTICES[0], -1),
    "left medial": (CORTICES[0], 1),
    "right medial": (CORTICES[1], -1),
    "right lateral": (CORTICES[1], 1),
}
SQUARE = (("left lateral", "right lateral"), ("left medial", "right medial"))


class Cuts(NamedTuple):
    planes: list[tuple[int, float]]  # the axis, and the place on it in mm
    is_cortical: bool  # a tile shows the cortex, and not slices


class Lettering(NamedTuple):
    x: float  # of the middle of its top, in pixels
    y: float
    text: str


@dataclass(frozen=True)
class View:
    """What each pixel of a picture shows. The arrays are rows x columns."""

    grey: np.ndarray
    light: np.ndarray  # up to 1
    sample: Callable[[np.ndarray, bool], np.ndarray]  # from a map, and whether to smooth it, to pixels
    labels: list[Lettering]
    n_columns: int  # of a map
    size: int

    @cached_property
    def columns(self) -> np.ndarray:
        """The nearest, from 1, or 0 for none. One view may serve for a thousand people's maps."""
        return self.sample(1 + np.arange(self.n_columns), False).astype(int)

    @cached_property
    def plain(self) -> np.ndarray:
        return np.repeat((self.grey * self.light).astype(np.uint8)[..., None], 3, axis=2)

    @cached_property
    def _lettered(self) -> np.ndarray:
        return np.asarray(self.with_labels(self.plain))

    def with_labels(self, pixels: np.ndarray) -> Image.Image:
        picture = Image.fromarray(pixels)
        font = ImageFont.load_default(3 + 6 * self.size)
        for x, y, text in self.labels:
            ImageDraw.Draw(picture).text((x, y), text, "#ddd", font, "mt")
        return picture

    def paint(
        self, values: np.ndarray, limits: tuple[float, float], smooth: bool = False, lettered: bool = True
    ) -> Image.Image:
        """Colour runs between the `limits` of the absolute value."""
        seen = self.sample(values, True) if smooth else np.insert(values, 0, 0)[self.columns]
        lit = (np.abs(seen) >= limits[0]) & (seen != 0)
        pixels = (self._lettered if lettered else self.plain).copy()
        pixels[lit] = map_colours(seen[lit], limits) * self.light[lit, None]
        return Image.fromarray(pixels)


def map_colours(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """Values x 3."""
    position = np.clip((np.abs(values) - limits[0]) / max(limits[1] - limits[0], 1e-9), 0, 1)
    steps = np.where(values > 0, position, position + 2)
    channels = np.vstack([WARM, COOL]).T
    return np.column_stack([np.interp(steps, [0, 0.5, 1, 2, 2.5, 3], channel) for channel in channels])


class Brain:
    """Draws maps that have a value for each column of the space: voxels in slices, vertices in views."""

    def __init__(self, space: Space, template: str | None) -> None:
        self.space = space
        self.sliced = ~space.on_surface()
        self.positions = space.positions()
        self.has_cortex = not self.sliced.all()
        self.has_template = bool(template and template.startswith(NEAR_MNI) and self.sliced.any())
        self.tile_height = 2 * SLICE if self.has_cortex else SLICE + CAPTION
        self.cortex = cache(self._cortex)
        margin = np.cbrt(space.extents().max())
        self.low = self.positions.min(axis=0) - margin
        self.high = self.positions.max(axis=0) + margin
        self.background = mni_brain() if self.has_template else space.sampler(np.full(space.size, 90), True)
        if self.has_template:
            self.low = np.minimum(self.low, [-76, -110, -62])
            self.high = np.maximum(self.high, [76, 78, 86])

    def cuts(self, *maps: np.ndarray) -> Cuts:
        """The slices that show most of these maps, which are zero where they are not drawn.

        Each slice goes where most is left that no earlier one has shown. So a map in several parts, or
        with two signs, gets a slice through each. The maps count alike, however large they are.
        """
        squares = np.square(np.array(maps, float))
        weights = np.sum(squares / squares.sum(axis=1, keepdims=True).clip(1e-30), axis=0)
        places = self.positions[self.sliced].T.astype(np.float32, order="C")
        unseen = weights[self.sliced] + 1e-12
        planes: list[tuple[int, float]] = []
        for axis in SLICE_AXES:
            if not unseen.any():
                break
            millimetres = places[axis].round().astype(int)
            level = float(millimetres.min() + np.bincount(millimetres - millimetres.min(), unseen).argmax())
            planes.append((axis, level))
            # A little is left of what was seen, so that a lone blob is cut along all three axes.
            unseen *= 1 - 0.9 * np.exp(-0.5 * ((places[axis] - level) / SEEN_MM) ** 2)
            if len(planes) >= 3:  # further axial slices keep their distance from the latest
                height = level if axis == 2 else planes[0][1]
                unseen *= np.abs(places[2] - height) > max(np.ptp(places[2]) / 16, 0.5)
        return Cuts(planes, self.has_cortex and weights[~self.sliced].sum() >= weights[self.sliced].sum())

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
            return _stacked([self._slices(cuts.planes[:3], size)], size * WIDTH, size * self.tile_height)
        labels = [Lettering(x * size * WIDTH, 2 * size, side) for x, side in ((0.03, "L"), (0.97, "R"))]
        return replace(self.cortex(SQUARE, size), labels=labels)

    def strip(self, cuts: Cuts) -> View:
        """All the views of the cortex in a row, and all the slices in another."""
        rows = [self._slices(cuts.planes, 2)] if cuts.planes else []
        if self.has_cortex:
            row = _stacked([self.cortex((tuple(CORTEX_VIEWS),), 2)], 4 * WIDTH, 2 * (SLICE + CAPTION))
            labels = [Lettering((n + 0.5) * WIDTH, 1, name) for n, name in enumerate(CORTEX_VIEWS)]
            rows.insert(0, replace(row, labels=labels))
        return _stacked(rows, 2 * len(SLICE_AXES) * WIDTH // 3, sum(len(row.grey) for row in rows))

    def _slices(self, planes: Sequence[tuple[int, float]], size: int) -> View:
        height = size * SLICE
        width = size * WIDTH // 3
        middle = (self.low + self.high) / 2
        step = float((self.high - self.low).max()) / height
        points = np.empty((height, len(planes), width, 3))
        labels = []
        for number, (axis, mm) in enumerate(sorted(planes)):
            across, up = (other for other in range(3) if other != axis)
            points[:, number, :, axis] = mm
            points[:, number, :, across] = middle[across] + step * (np.arange(width) - width / 2)
            points[:, number, :, up] = middle[up] - step * (np.arange(height)[:, None] - height / 2)
            labels.append(
                Lettering((number + 0.5) * width, height + 2 * size, f"{'xyz'[axis]} = {round(mm)}")
            )
            if axis:
                labels.append(Lettering((number + 0.1) * width, 2 * size, "L"))
                labels.append(Lettering((number + 0.9) * width, 2 * size, "R"))

        def pixels(sampler: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            return np.pad(sampler(points.reshape(height, -1, 3)), ((0, size * CAPTION), (0, 0)))

        def sample(values: np.ndarray, smooth: bool) -> np.ndarray:
            return pixels(self.space.sampler(values, smooth))

        grey = pixels(self.background)
        return View(grey, np.ones(grey.shape, np.float32), sample, labels, self.space.size, size)

    def _cortex(self, layout: tuple[tuple[str, ...], ...], size: int) -> View:
        """The CORTEX_VIEWS in these rows. A hemisphere that the files lack stays black."""

        def raster(name: str) -> list[np.ndarray]:
            hemisphere, side = CORTEX_VIEWS[name]
            whole = _render_hemisphere(self.space.meshes()[hemisphere])[side]
            vertices, *rest = (part[:: 4 // size, :: 4 // size] for part in whole)
            columns = self.space.on_mesh(1 + np.arange(self.space.size), hemisphere).astype(int)
            return [columns[vertices], *rest] if len(columns) else [0 * part for part in (vertices, *rest)]

        rows = ([*map(np.hstack, zip(*map(raster, row), strict=True))] for row in layout)
        corners, weights, grey, light = map(np.vstack, zip(*rows, strict=True))
        nearest = np.take_along_axis(corners, weights.argmax(axis=2)[..., None], 2)[..., 0] * weights.any(2)

        def sample(values: np.ndarray, smooth: bool) -> np.ndarray:
            padded = np.append(np.float32(0), values)
            return np.sum(weights * padded[corners], axis=2) if smooth else padded[nearest]

        return View(grey, light, sample, [], self.space.size, size)


def _stacked(rows: Sequence[View], width: int, height: int) -> View:
    """Below each other, in the middle of a picture of this size."""
    top = (height - sum(len(row.grey) for row in rows)) // 2
    boxes = []
    labels = []
    for row in rows:
        left = (width - row.grey.shape[1]) // 2
        boxes.append(np.s_[top : top + len(row.grey), left : left + row.grey.shape[1]])
        labels += [Lettering(x + left, y + top, text) for x, y, text in row.labels]
        top += len(row.grey)

    def placed(part_of: Callable[[View], np.ndarray]) -> np.ndarray:
        whole = np.zeros((height, width), np.float32)
        for row, box in zip(rows, boxes, strict=True):
            whole[box] = part_of(row)
        return whole

    return replace(
        rows[0],
        grey=placed(lambda row: row.grey),
        light=placed(lambda row: row.light),
        sample=lambda values, smooth: placed(lambda row: row.sample(values, smooth)),
        labels=labels,
    )


@lru_cache(maxsize=2)
def _render_hemisphere(mesh: Mesh) -> dict[int, list[np.ndarray]]:
    """Inflated by Laplacian smoothing. For both sides: what `_rasterise` gives, and the greys and light."""
    neighbours = mesh.neighbours().astype(float)
    averaging = diags_array(1 / neighbours.sum(axis=1).clip(1)) @ neighbours
    points = mesh.points
    for _ in range(len(points) // VERTICES_PER_ROUND):
        points = averaging @ points
    inflated = Mesh(points, mesh.faces)
    normals = np.column_stack([inflated.at_vertices(axis) for axis in inflated.face_normals().T])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-9)
    normals *= np.sign(np.sum(normals * (points - points.mean(axis=0))))  # outwards
    height = np.sum((mesh.points - points) * normals, axis=1)
    grey = 150 + 35 * np.tanh((height - np.median(height)) / 2)  # sulci are darker
    light = 0.45 + 0.55 * np.abs(normals[:, 0])
    views = {}
    for side in (-1, 1):
        corners, weights = _rasterise(inflated, side)
        views[side] = [corners, weights, *(np.sum(weights * shade[corners], 2) for shade in (grey, light))]
    return views


def _rasterise(mesh: Mesh, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows x columns x 3: the vertices of the triangle at each pixel, and their barycentric weights.

    The triangles are painted from the back to the front, each in the colour of its number.
    """
    flat = mesh.points[:, 1:] * [side, -1]
    scale = np.min(np.subtract(HEMISPHERE_PIXELS, 2 * CAPTION) / np.ptp(flat, axis=0).clip(1e-9))
    flat = (flat - (flat.min(axis=0) + flat.max(axis=0)) / 2) * scale + np.divide(HEMISPHERE_PIXELS, 2)
    canvas = Image.new("I", HEMISPHERE_PIXELS, -1)
    draw = ImageDraw.Draw(canvas)
    order = np.argsort(side * mesh.points[mesh.faces, 0].sum(axis=1))
    for number, triangle in zip(order.tolist(), flat[mesh.faces[order]].reshape(-1, 6).tolist(), strict=True):
        draw.polygon(triangle, fill=number)
    numbers = np.asarray(canvas)
    corners = mesh.faces[numbers]
    # A corner weighs as much as the part of the triangle that lies opposite it.
    x, y = np.moveaxis(flat[corners] - (np.indices(HEMISPHERE_PIXELS).T + 0.5)[:, :, None], -1, 0)
    parts = np.roll(x, 1, axis=2) * np.roll(y, 2, axis=2) - np.roll(x, 2, axis=2) * np.roll(y, 1, axis=2)
    parts = (parts * np.sign(parts.sum(axis=2, keepdims=True))).clip(1e-9)
    return corners, parts / parts.sum(axis=2, keepdims=True) * (numbers >= 0)[..., None]
