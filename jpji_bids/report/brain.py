"""Maps on slices of a brain, with the left on the left.

A picture takes about 20 ms this way and nilearn's plotting about a second, and a report has hundreds.
"""

import base64
import io
from functools import cache

import numpy as np
from nibabel.affines import apply_affine
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import map_coordinates

from jpji_bids.dataset.images import Grid

MNI_LIKE = ("MNI152", "MNI305", "MNIColin27", "IXI549Space")
PANEL_PIXELS = 150
AXIAL_SLICES = 5
CAPTION_PIXELS = 18
# Colours from the threshold to the peak.
WARM = np.array([[190, 20, 20], [255, 130, 0], [255, 250, 120]])
COOL = np.array([[30, 70, 200], [40, 160, 255], [170, 255, 255]])


def data_uri(picture: Image.Image, kind: str) -> str:
    content = io.BytesIO()
    picture.save(content, kind, quality=85)
    return f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"


@cache
def template() -> tuple[np.ndarray, np.ndarray]:
    """The MNI152 brain that comes with nilearn, as grey levels, and its affine."""
    from nilearn.datasets import load_mni152_template  # slow to import

    image = load_mni152_template(resolution=1)
    return (205 * np.asarray(image.dataobj)).astype(np.uint8), image.affine


def sample(volume: np.ndarray, affine: np.ndarray, points: np.ndarray, order: int) -> np.ndarray:
    """The volume's values at points x 3 in mm; `order` 0 shows voxels and 1 interpolates."""
    indices = np.moveaxis(apply_affine(np.linalg.inv(affine), points), -1, 0)
    return map_coordinates(volume, indices, np.float32, order, "grid-constant")


class Brain:
    """Draws maps that have a value for each voxel of the mask."""

    def __init__(self, mask: np.ndarray, grid: Grid, space: str | None) -> None:
        self.mask, self.affine = mask, grid.affine
        self.places = apply_affine(grid.affine, np.argwhere(mask))
        margin = grid.voxel_sizes.max()
        self.low, self.high = self.places.min(axis=0) - margin, self.places.max(axis=0) + margin
        self.background = (90 * mask.astype(np.uint8), grid.affine)
        if space and space.startswith(MNI_LIKE):
            self.background = template()
            self.low, self.high = np.minimum(self.low, [-76, -110, -62]), np.maximum(self.high, [76, 78, 86])

    def cuts(self, values: np.ndarray) -> list[tuple[int, float]]:
        """(axis, mm): two through the peak, then the axial slices that show most, kept apart."""
        peak, height = self.places[np.argmax(np.abs(values))], self.places[:, 2].round()
        levels, level_of = np.unique(height, return_inverse=True)
        shown = np.bincount(level_of, values.astype(float) ** 4 + 1e-9)
        chosen: list[float] = []
        while len(chosen) < AXIAL_SLICES and shown.any():
            chosen.append(levels[np.argmax(shown)])
            shown[np.abs(levels - chosen[-1]) <= np.ptp(levels) / 16] = 0
        return [(0, peak[0]), (1, peak[1]), *((2, level) for level in sorted(chosen))]

    def even_cuts(self) -> list[tuple[int, float]]:
        middle = np.median(self.places, axis=0)
        levels = np.unique(
            np.quantile(self.places[:, 2], np.linspace(0.03, 0.97, AXIAL_SLICES), method="nearest")
        )
        return [(0, middle[0]), (1, middle[1]), *((2, level) for level in levels)]

    def plane(self, axis: int, position: float) -> np.ndarray:
        """The place in mm of each pixel: rows x columns x 3."""
        step = (self.high - self.low).max() / PANEL_PIXELS
        across, up = (other for other in range(3) if other != axis)
        columns, rows = (
            np.arange(self.low[across], self.high[across], step),
            np.arange(self.high[up], self.low[up], -step),
        )
        points = np.full((len(rows), len(columns), 3), float(position))
        points[..., across], points[..., up] = columns, rows[:, None]
        return points

    def picture(
        self,
        values: np.ndarray,
        cuts: list[tuple[int, float]],
        limits: tuple[float, float],
        smooth: bool = True,
        opacity: float = 1.0,
    ) -> str:
        """Colour runs between the `limits` of the absolute value. Thresholded maps are not smoothed."""
        volume = np.zeros(self.mask.shape, np.float32)
        volume[self.mask] = values
        panels = []
        for axis, position in cuts:
            points = self.plane(axis, position)
            grey = sample(*self.background, points, 1)
            panels.append(overlay(grey, sample(volume, self.affine, points, int(smooth)), limits, opacity))
        return data_uri(side_by_side(panels, cuts), "jpeg")


def overlay(grey: np.ndarray, values: np.ndarray, limits: tuple[float, float], opacity: float) -> Image.Image:
    low, high = limits
    position = np.clip((np.abs(values) - low) / max(high - low, 1e-9), 0, 1)
    warm, cool = (
        np.dstack([np.interp(position, [0, 0.5, 1], own) for own in scale.T]) for scale in (WARM, COOL)
    )
    cover = opacity * ((np.abs(values) >= low) & (values != 0))[..., None]
    colours = cover * np.where(values[..., None] > 0, warm, cool) + (1 - cover) * grey[..., None]
    return Image.fromarray(colours.astype(np.uint8))


def side_by_side(panels: list[Image.Image], cuts: list[tuple[int, float]]) -> Image.Image:
    widths = [max(panel.width, 60) for panel in panels]
    picture = Image.new("RGB", (max(sum(widths), 6 * PANEL_PIXELS), PANEL_PIXELS + CAPTION_PIXELS))
    draw, font, left = ImageDraw.Draw(picture), ImageFont.load_default(11), (picture.width - sum(widths)) // 2
    for panel, width, (axis, position) in zip(panels, widths, cuts, strict=True):
        picture.paste(panel, (left + (width - panel.width) // 2, (PANEL_PIXELS - panel.height) // 2 + 2))
        draw.text(
            (left + width / 2, picture.height - 3), f"{'xyz'[axis]} = {round(position)}", "#bbb", font, "mb"
        )
        if axis == 1:
            draw.text((left + 6, 8), "L", "#bbb", font)
            draw.text((left + width - 14, 8), "R", "#bbb", font)
        left += width
    return picture
