"""Each participant's own networks beside the group's, put into the places that their page keeps for them."""

import re
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from jpji_bids.files.writing import transaction
from jpji_bids.outputs.stored import read_mixing
from jpji_bids.parallel.threads import in_threads, with_progress
from jpji_bids.report.analysis import Analysis
from jpji_bids.report.brain import Brain, data_uri
from jpji_bids.report.cards import limits_of
from jpji_bids.report.pages import render
from jpji_bids.report.participant_page import page_path, slot_key, write_participant_page
from jpji_bids.report.scans import TITLES, flag_meanings, own_measures
from jpji_bids.report.thumbnails import WIDTH, Stencil, height_of

# The dataset; then the analysis that filled the place, and a checksum of what it showed.
SLOT = re.compile(r"<!--networks (\w+) ?(\w*) ?(\w*)-->.*?<!--end-->", re.DOTALL)
COURSE_PIXELS, MOST_VOLUMES = 300, 300


@dataclass(frozen=True)
class Pages:
    analysis: Analysis
    stencils: dict[int, tuple[Stencil, Image.Image]]  # by source, with the group's map drawn
    datasets: dict[str, int]  # by their keys
    owner: str
    stamp: str
    height: int  # of a row, in pixels
    usual: dict[str, float]  # the median scan's measures, by title

    def renew(self, path: Path) -> None:
        before = path.read_text(encoding="utf-8", errors="replace")
        if (after := SLOT.sub(self.filled, before)) != before:
            with transaction(shared=True) as files:
                files.text(path, after)

    def filled(self, slot: re.Match) -> str:
        key, owner, stamp = slot.groups()
        if key not in self.datasets:  # its files went with the decomposition that it was in
            return f"<!--networks {key}--><!--end-->" if owner == self.owner else slot[0]
        if (owner, stamp) == (self.owner, self.stamp):
            return slot[0]
        return f"<!--networks {key} {self.owner} {self.stamp}-->{self.section(self.datasets[key])}<!--end-->"

    def section(self, k: int) -> str:
        analysis, stored = self.analysis, self.analysis.cohort.datasets[k]
        row = analysis.results.datasets.iloc[k]
        flags = flag_meanings(row["flags"])
        scan = render("scan.html", flags=flags, own=own_measures(row), usual=self.usual)
        if analysis.shown.empty:
            return scan
        count = len(analysis.results.maps)
        maps = analysis.maps_in(stored.outputs["networks"]) if self.stencils else None
        courses = read_mixing(stored.outputs["networks_mixing"], (stored.volumes, count))[:MOST_VOLUMES]
        own = analysis.results.strength.iloc[k * count : (k + 1) * count].to_dict("records")
        blocks = [
            {
                "noise": noise,
                "rows": [own[n] for n in sources],
                "picture": self.picture(sources, maps, courses),
            }
            for noise, sources in analysis.shown["source"].groupby(analysis.shown["kind"] == "noise")
        ]
        networks = render(
            "personal.html", analysis=analysis, blocks=blocks, volumes=len(courses), height=self.height
        )
        return scan + networks if flags else networks + scan  # a doubtful scan is said first

    def picture(self, sources: list[int], maps: np.ndarray | None, courses: np.ndarray) -> str:
        """A row for each source: the group's map, the dataset's, and its time course."""
        picture = Image.new("RGB", (2 * WIDTH + COURSE_PIXELS, self.height * len(sources)))
        draw, xs = ImageDraw.Draw(picture), 2 * WIDTH + np.linspace(10, COURSE_PIXELS - 6, len(courses))
        for row, source in enumerate(sources):
            if maps is not None:
                stencil, group = self.stencils[source]
                picture.paste(group, (0, row * self.height))
                picture.paste(stencil.drawn(maps[source]), (WIDTH, row * self.height))
            course = courses[:, source] - courses[:, source].mean()
            ys = self.height * (row + 0.5 - 0.4 * course / max(np.abs(course).max(), 1e-30))
            draw.line(np.column_stack([xs, ys]).ravel().tolist(), "#c8c8c8")
        draw.line([WIDTH, 0, WIDTH, picture.height], "#555")
        return data_uri(picture, "jpeg")


def write_personal_pages(analysis: Analysis, brain: Brain | None, cores: int) -> None:
    cohort, maps, stencils = analysis.cohort, analysis.results.maps, {}
    if brain:
        for source in analysis.shown["source"]:
            stencil = Stencil(brain, maps[source], limits_of(maps[source]))
            stencils[source] = stencil, stencil.drawn(maps[source])
    shown = analysis.results.record.decomposition_id
    shown += analysis.shown[["source", "label", "kind", "caution"]].to_csv()
    datasets = {slot_key(one.name): k for k, one in enumerate(cohort.datasets)}
    stamp = f"{zlib.crc32(shown.encode(errors='replace')):08x}"
    usual = own_measures(analysis.results.datasets[list(TITLES)].median())
    pages = Pages(
        analysis, stencils, datasets, slot_key(cohort.outputs.prefix), stamp, height_of(brain), usual
    )
    for one in cohort.datasets:
        path = page_path(cohort.output_dir, one.entities["sub"])
        if not path.exists() or f"<!--networks {slot_key(one.name)}".encode() not in path.read_bytes():
            write_participant_page(cohort.output_dir, one.entities["sub"])
    paths = sorted(cohort.output_dir.glob("sub-*.html"))
    list(with_progress("Wrote page", in_threads(pages.renew, paths, cores), len(paths)))
