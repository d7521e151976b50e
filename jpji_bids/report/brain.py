"""Maps on slices of a brain, with the left on the left, and on views of the cortex.

A picture takes about 20 ms this way and nilearn's plotting about a second, and a report has hundreds.
"""

import base64
import io
from functools import cache, partial

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from jpji_bids.networks.naming import main_peak, sides_at
from jpji_bids.report import cortex
from jpji_bids.spaces import mni_brain
from jpji_bids.spaces.interface import Space

MNI_LIKE = ("MNI152", "MNI305", "MNIColin27", "IXI549Space")
NEAR_MNI = (*MNI_LIKE, "fsLR", "fsaverage")
SHOWN_Z = 2.0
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


def limits_of(values: np.ndarray) -> tuple[float, float]:
    """Of a source's colours."""
    peak = float(np.abs(values).max())
    return min(SHOWN_Z, peak / 2), peak


class Brain:
    """Draws maps that have a value for each column of the space: voxels in slices, vertices in views."""

    def __init__(self, space: Space, template: str | None) -> None:
        self.space, self.sliced = space, ~space.on_surface() & space.located
        self.has_cortex = space.located and bool(space.on_surface().any())
        self.has_template = bool(template and template.startswith(NEAR_MNI) and self.sliced.any())
        if not space.located:
            return
        self.montage = cache(partial(cortex.montage, space))
        self.positions, margin = space.positions(), np.cbrt(space.extents().max())
        self.places = self.positions[self.sliced]
        self.low, self.high = self.positions.min(axis=0) - margin, self.positions.max(axis=0) + margin
        self.background = space.sampler(np.full(space.size, 90), smooth=True)
        if self.has_template:
            self.background = mni_brain()
            self.low, self.high = np.minimum(self.low, [-76, -110, -62]), np.maximum(self.high, [76, 78, 86])

    def peak(self, values: np.ndarray, is_statistic: bool = False) -> int:
        """The column at which a map is shown. A source's is the one that goes with its name."""
        return int(np.abs(values).argmax()) if is_statistic else main_peak(values, sides_at(self.positions))

    def slice_peak(self, values: np.ndarray, is_statistic: bool = False) -> np.ndarray:
        """The like among the voxels, in mm."""
        peak = self.peak(values * self.sliced, is_statistic)
        return self.positions[peak] if self.sliced[peak] else self.places[0]

    def cuts(self, values: np.ndarray, is_statistic: bool = False) -> list[tuple[int, float]]:
        """(axis, mm): two through the peak, then the axial slices that show most, kept apart."""
        if not self.sliced.any():
            return []
        peak, height = self.slice_peak(values, is_statistic), self.places[:, 2].round()
        values = values[self.sliced]
        levels, level_of = np.unique(height, return_inverse=True)
        shown = np.bincount(level_of, values.astype(float) ** 4 + 1e-9)
        chosen: list[float] = []
        while len(chosen) < AXIAL_SLICES and shown.any():
            chosen.append(levels[np.argmax(shown)])
            shown[np.abs(levels - chosen[-1]) <= np.ptp(levels) / 16] = 0
        return [(0, peak[0]), (1, peak[1]), *((2, level) for level in sorted(chosen))]

    def even_cuts(self) -> list[tuple[int, float]]:
        if not self.sliced.any():
            return []
        middle = np.median(self.places, axis=0)
        shares = np.linspace(0.03, 0.97, AXIAL_SLICES)
        levels = np.unique(np.quantile(self.places[:, 2], shares, method="nearest"))
        return [(0, middle[0]), (1, middle[1]), *((2, level) for level in levels)]

    def plane(self, axis: int, position: float) -> np.ndarray:
        """The place in mm of each pixel: rows x columns x 3."""
        step = (self.high - self.low).max() / PANEL_PIXELS
        across, up = (other for other in range(3) if other != axis)
        columns = np.arange(self.low[across], self.high[across], step)
        rows = np.arange(self.high[up], self.low[up], -step)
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
        """Colour runs between the `limits` of the absolute value. Thresholded maps are not smoothed.

        Without a mesh there is no picture, and the text is empty.
        """
        rows = [self.cortex_row(values, limits, smooth, opacity)] if self.has_cortex else []
        if cuts:
            sampler, planes = self.space.sampler(values, smooth), (self.plane(*cut) for cut in cuts)
            panels = [overlay(self.background(points), sampler(points), limits, opacity) for points in planes]
            rows.append(side_by_side(panels, cuts))
        return data_uri(stacked(rows), "jpeg") if rows else ""

    def cortex_row(
        self, values: np.ndarray, limits: tuple[float, float], smooth: bool, opacity: float
    ) -> Image.Image:
        views = on_cortex(self.montage(cortex.ROW, 2), values, limits, smooth, opacity)
        row = Image.new("RGB", (views.width, views.height + CAPTION_PIXELS))
        row.paste(views, (0, 2))
        draw, font = ImageDraw.Draw(row), ImageFont.load_default(11)
        for number, caption in enumerate(cortex.VIEWS):
            draw.text(((number + 0.5) * row.width / 4, row.height - 3), caption, "#bbb", font, "mb")
        return row


def on_cortex(
    views: cortex.Montage, values: np.ndarray, limits: tuple[float, float], smooth: bool, opacity: float
) -> Image.Image:
    colours = np.asarray(overlay(views.view.grey, views.show(values, smooth), limits, opacity))
    return Image.fromarray((colours * views.view.light[..., None]).astype(np.uint8))


def stacked(rows: list[Image.Image]) -> Image.Image:
    picture, top = Image.new("RGB", (max(row.width for row in rows), sum(row.height for row in rows))), 0
    for row in rows:
        picture.paste(row, ((picture.width - row.width) // 2, top))
        top += row.height
    return picture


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
        caption = f"{'xyz'[axis]} = {round(position)}"
        draw.text((left + width / 2, picture.height - 3), caption, "#bbb", font, "mb")
        if axis:
            draw.text((left + 6, 8), "L", "#bbb", font)
            draw.text((left + width - 14, 8), "R", "#bbb", font)
        left += width
    return picture
