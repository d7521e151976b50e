"""Views of the inflated cortex. Which vertices a pixel shows is worked out once, for all the maps."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw
from scipy.sparse import diags_array

from jpji_bids.spaces.interface import Space
from jpji_bids.spaces.mesh import CORTICES, Mesh

WIDTH, HEIGHT, MARGIN = 456, 288, 12  # pixels of one view, at the most
VERTICES_PER_ROUND = 150  # of inflation: a finer mesh needs more rounds
VIEWS = {  # the hemisphere, and whether it is seen from the right
    "left lateral": (CORTICES[0], 0),
    "left medial": (CORTICES[0], 1),
    "right medial": (CORTICES[1], 0),
    "right lateral": (CORTICES[1], 1),
}
ROW = (tuple(VIEWS),)
SQUARE = (("left lateral", "right lateral"), ("left medial", "right medial"))


class View(NamedTuple):
    corners: np.ndarray  # rows x columns x 3: the vertices of the triangle at each pixel
    weights: np.ndarray  # theirs; zero where there is no cortex
    light: np.ndarray  # rows x columns, up to 1
    grey: np.ndarray


@dataclass(frozen=True)
class Montage:
    """Views beside each other. Its corners are the space's columns, from 1; 0 was not analysed."""

    view: View

    @property
    def columns(self) -> np.ndarray:
        """The nearest at each pixel."""
        corners, weights = self.view.corners, self.view.weights
        return np.take_along_axis(corners, weights.argmax(axis=2)[..., None], 2)[..., 0] * weights.any(axis=2)

    @property
    def background(self) -> np.ndarray:
        return self.view.grey * self.view.light

    def show(self, values: np.ndarray, smooth: bool) -> np.ndarray:
        """From a value for each column to one for each pixel."""
        padded = np.append(np.float32(0), values)
        return np.sum(self.view.weights * padded[self.view.corners], 2) if smooth else padded[self.columns]


def montage(space: Space, layout: tuple[tuple[str, ...], ...], step: int) -> Montage:
    """At every `step`th pixel. A hemisphere that the files lack stays black."""

    def view_of(caption: str) -> View:
        name, side = VIEWS[caption]
        view = View(*(part[::step, ::step] for part in side_views(space.meshes()[name])[side]))
        columns = space.on_mesh(1 + np.arange(space.size), name).astype(int)
        if not len(columns):
            return View(*map(np.zeros_like, view))
        return view._replace(corners=columns[view.corners])

    rows = ([*map(np.hstack, zip(*map(view_of, row), strict=True))] for row in layout)
    return Montage(View(*map(np.vstack, zip(*rows, strict=True))))


def inflated(mesh: Mesh) -> Mesh:
    """Each vertex moves towards the middle of its neighbours, again and again, which opens the sulci."""
    neighbours, points = mesh.neighbours().astype(float), mesh.points
    averaging = diags_array(1 / neighbours.sum(axis=1).clip(1)) @ neighbours
    for _ in range(len(points) // VERTICES_PER_ROUND):
        points = averaging @ points
    return Mesh(points, mesh.faces)


@lru_cache(maxsize=2)
def side_views(mesh: Mesh) -> tuple[View, View]:
    """From the left and from the right."""
    shown = inflated(mesh)
    normals = np.column_stack([shown.at_vertices(axis) for axis in shown.face_normals().T])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-9)
    normals *= np.sign(np.sum(normals * (shown.points - shown.points.mean(axis=0))))  # outwards
    height = np.sum((mesh.points - shown.points) * normals, axis=1)
    grey = 150 + 35 * np.tanh((height - np.median(height)) / 2)  # sulci are darker
    light = 0.45 + 0.55 * np.abs(normals[:, 0])
    views = []
    for side in (-1, 1):
        corners, weights = rasterised(shown, side)
        views.append(
            View(corners, weights, *(np.sum(weights * own[corners], axis=2) for own in (light, grey)))
        )
    return views[0], views[1]


def rasterised(mesh: Mesh, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The triangles are painted from the back to the front, each in the colour of its number."""
    flat = mesh.points[:, 1:] * [side, -1]
    scale = np.min((np.array([WIDTH, HEIGHT]) - 2 * MARGIN) / np.ptp(flat, axis=0).clip(1e-9))
    flat = (flat - (flat.min(axis=0) + flat.max(axis=0)) / 2) * scale + [WIDTH / 2, HEIGHT / 2]
    canvas = Image.new("I", (WIDTH, HEIGHT), -1)
    draw, order = ImageDraw.Draw(canvas), np.argsort(side * mesh.points[mesh.faces, 0].sum(axis=1))
    for number, triangle in zip(order.tolist(), flat[mesh.faces[order]].reshape(-1, 6).tolist(), strict=True):
        draw.polygon(triangle, fill=number)
    numbers = np.asarray(canvas)
    corners, pixels = mesh.faces[numbers], np.indices((WIDTH, HEIGHT)).T + 0.5
    # A corner weighs as much as the part of the triangle that lies opposite it.
    x, y = np.moveaxis(flat[corners] - pixels[:, :, None], -1, 0)
    parts = np.roll(x, 1, axis=2) * np.roll(y, 2, axis=2) - np.roll(x, 2, axis=2) * np.roll(y, 1, axis=2)
    parts = (parts * np.sign(parts.sum(axis=2, keepdims=True))).clip(1e-9)
    return corners, parts / parts.sum(axis=2, keepdims=True) * (numbers >= 0)[..., None]
