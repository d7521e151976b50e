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
from jpji_bids.report.brain import Brain, data_uri, limits_of
from jpji_bids.report.pages import render, script
from jpji_bids.report.participant_page import page_path, slot_key, write_participant_page
from jpji_bids.report.scans import TITLES, flag_meanings, own_measures
from jpji_bids.report.thumbnails import WIDTH, Stencil, height_of

# The dataset; then the analysis that filled the place, and a checksum of what it showed.
SLOT = re.compile(r"<!--networks (\w+) ?(\w*) ?(\w*)-->.*?<!--end-->", re.DOTALL)
ROW_PIXELS, MOST_VOLUMES = 2 * WIDTH + 300, 300


@dataclass(frozen=True)
class Pages:
    analysis: Analysis
    brain: Brain | None
    stencils: dict[int, Stencil]  # of the sources that are on every page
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
        count, blocks, volumes = len(analysis.results.maps), [], min(stored.volumes, MOST_VOLUMES)
        if parts := {part: own for part, own in parts_of(analysis, k).items() if own}:
            maps = analysis.maps_in(stored.outputs["networks"]) if self.brain else None
            courses = read_mixing(stored.outputs["networks_mixing"], (stored.volumes, count))[:volumes]
            rows = analysis.results.strength.iloc[k * count : (k + 1) * count].to_dict("records")
            blocks = [
                {
                    "part": part,
                    "key": f"{part}-{slot_key(stored.name)}",
                    "rows": [rows[n] for n in sources],
                    "picture": self.picture(sources, maps, courses),
                }
                for part, sources in parts.items()
            ]
        networks = render(
            "personal.html",
            analysis=analysis,
            blocks=blocks,
            volumes=volumes,
            width=ROW_PIXELS,
            height=self.height,
            has_maps=bool(self.brain),
            unshown=count - sum(map(len, parts.values())),
            individual=analysis.individual_counts.get(stored.name, 0),
        )
        return scan + networks if flags else networks + scan  # a doubtful scan is said first

    def picture(self, sources: list[int], maps: np.ndarray | None, courses: np.ndarray) -> str:
        """A row for each source: the group's map, the dataset's, and its time course."""
        picture, left = (
            Image.new("RGB", (ROW_PIXELS, self.height * len(sources))),
            2 * WIDTH * (maps is not None),
        )
        draw, xs = ImageDraw.Draw(picture), np.linspace(left + 10, ROW_PIXELS - 6, len(courses))
        for row, source in enumerate(sources):
            if self.brain and maps is not None:
                stencil = self.stencils.get(source) or stencil_of(self.analysis, self.brain, source)
                picture.paste(stencil.of_group, (0, row * self.height))
                picture.paste(stencil.drawn(maps[source]), (WIDTH, row * self.height))
            course = courses[:, source] - courses[:, source].mean()
            ys = self.height * (row + 0.5 - 0.4 * course / max(np.abs(course).max(), 1e-30))
            draw.line(np.column_stack([xs, ys]).ravel().tolist(), "#c8c8c8")
        if maps is not None:
            draw.line([WIDTH, 0, WIDTH, picture.height], "#555")
        return data_uri(picture, "jpeg")


def stencil_of(analysis: Analysis, brain: Brain, source: int) -> Stencil:
    values = analysis.results.maps[source]
    return Stencil(brain, values, limits_of(values))


def parts_of(analysis: Analysis, k: int) -> dict[str, list[int]]:
    """The sources on a dataset's page: the group report's, and those found in its person alone."""
    people = analysis.datasets["participant_id"].to_numpy()
    likely = analysis.likely[people == people[k]].any(axis=0)
    return {
        "featured": analysis.featured,
        "alone": [source for source in analysis.personal if likely[source]],
        "noise": [source for source in analysis.shown["source"] if source not in analysis.featured],
    }


def write_personal_pages(analysis: Analysis, brain: Brain | None, cores: int) -> None:
    cohort = analysis.cohort
    stencils = {n: stencil_of(analysis, brain, n) for n in analysis.shown["source"]} if brain else {}
    shown = analysis.decomposition + analysis.results.sources[["label", "kind", "caution"]].to_csv()
    shown += repr(analysis.found_sources)
    datasets = {slot_key(one.name): k for k, one in enumerate(cohort.datasets)}
    stamp = f"{zlib.crc32(shown.encode(errors='replace')):08x}"
    usual = own_measures(analysis.results.datasets[list(TITLES)].median())
    pages = Pages(
        analysis, brain, stencils, datasets, slot_key(cohort.outputs.prefix), stamp, height_of(brain), usual
    )
    for one in cohort.datasets:
        path = page_path(cohort.output_dir, one.entities["sub"])
        page = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
        # An earlier release's page has other styles than what is put into it.
        if f"<!--networks {slot_key(one.name)}" not in page or script("page") not in page:
            write_participant_page(cohort.output_dir, one.entities["sub"])
    paths = sorted(cohort.output_dir.glob("sub-*.html"))
    list(with_progress("Wrote page", in_threads(pages.renew, paths, cores), len(paths)))
