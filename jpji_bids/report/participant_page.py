"""A participant's page. The participant level writes it, and keeps a place for each dataset's networks.

The group level fills those places with the dataset's own maps beside the group's, and with its flags.
"""

import base64
import glob
import hashlib
import re
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image

from jpji_bids.errors import AppError
from jpji_bids.files.writing import transaction
from jpji_bids.outputs.columns import TRACES
from jpji_bids.outputs.results import read_matrix
from jpji_bids.outputs.stored import StoredDataset, read_stored, stored_records
from jpji_bids.parallel.threads import in_processes, with_progress
from jpji_bids.quality.measures import DATASET_FLAGS, SCAN_MEASURES
from jpji_bids.report import charts
from jpji_bids.report.brain import SLICE, WIDTH, Brain, View
from jpji_bids.report.data import ReportData
from jpji_bids.report.maps import source_map
from jpji_bids.report.pages import data_uri, render, render_part, script
from jpji_bids.spaces import open_image

# The dataset; then the analysis that filled the place, and a checksum of what it showed.
SLOT = re.compile(r"<!--networks (\w+) ?(\w*) ?(\w*)-->.*?<!--end-->", re.DOTALL)
ROW_PIXELS = 2 * WIDTH + 300
MOST_VOLUMES = 300  # that are drawn of a time course
COURSE_HEIGHT = 20  # steps above and below the mean, in the line of a time course
BRIGHTEST = 1.7  # times the median brightness is drawn white
TISSUE_GREY = 100  # the template's level between fluid and tissue
OUTLINE_COLOUR = 255, 70, 50
MEASURE_TITLES = {
    "mean_fd": "mean framewise displacement, mm",
    "mask_coverage": "share of the typical mask covered",
    "volumes_kept": "share of the volumes kept",
} | {name: measure.title for name, measure in SCAN_MEASURES.items() if measure.title}


def page_path(output_dir: Path, subject: str) -> Path:
    return output_dir / f"sub-{subject}.html"


def _slot_key(name: str) -> str:
    """Marks the place that the group level fills with a dataset's networks."""
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:12]


def write_participant_page(output_dir: Path, subject: str) -> None:
    datasets = []
    for path in stored_records(output_dir, glob.escape(subject)):
        with suppress(AppError):  # another job is replacing it, and will write the page again
            datasets.append(_section(read_stored(path)))
    if datasets:
        with transaction(shared=True) as files:
            page = render("participant.html", title=f"sub-{subject}", datasets=datasets)
            files.text(page_path(output_dir, subject), page)


def add_networks(analysis: ReportData, cores: int) -> None:
    """To the pages of all who are in the analysis. The other pages say that they are not."""
    cohort = analysis.cohort
    for stored in cohort.datasets:
        path = page_path(cohort.output_dir, stored.entities["sub"])
        page = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
        # An earlier release's page has other styles than what is put into it.
        if f"<!--networks {_slot_key(stored.name)}" not in page or script("page") not in page:
            write_participant_page(cohort.output_dir, stored.entities["sub"])
    paths = sorted(cohort.output_dir.glob("sub-*.html"))
    list(with_progress("Wrote page", in_processes(_SlotFiller(analysis).renew, paths, cores), len(paths)))


def _section(stored: StoredDataset) -> dict[str, Any]:
    record = stored.record
    space = stored.space()
    brain = Brain(space, stored.entities.get("space")) if space.located else None
    curve = motion = mask = None
    if record.order_candidates:
        y = charts.axis_for(f"{record.order_method.upper()} criterion", record.order_curve)
        curve = charts.line_chart("order", record.order_candidates, y, record.order_curve, record.model_order)
    if (displacement := stored.displacement()) is not None:
        title = "Framewise displacement of the kept volumes, mm"
        y = charts.axis_for(title, np.append(displacement, 0.5), from_zero=True)
        motion = charts.line_chart("volume", np.arange(len(displacement)), y, displacement)
    alignment = _alignment(stored, brain) if brain and stored.scan_measures and space.all_tissues else None
    if brain and not alignment:
        mask = data_uri(brain.strip(brain.even_cuts()).paint(np.ones(space.size), (0, 2)), "jpeg")
    return {
        "name": stored.name,
        "key": _slot_key(stored.name),
        "record": record,
        "volumes": stored.volumes,
        "space": space,
        "alignment": alignment,
        "mask": mask,
        "has_template": brain and brain.has_template,
        "carpet": _carpet(stored) if stored.scan_measures else None,
        "measures": _titled(stored.scan_measures),
        "curve": curve,
        "motion": motion,
    }


def _alignment(stored: StoredDataset, brain: Brain) -> str | None:
    """A volume's mean image in grey, under the template's outline if the space is like MNI's."""
    mean = brain.space.read(open_image(stored.outputs["scan_images"]))[0]
    if not mean.any():
        return None
    view = brain.strip(brain.even_cuts())
    grey = view.sample(np.clip(255 * mean / BRIGHTEST, 0, 255), False).astype(np.uint8)
    pixels = np.repeat(grey[..., None], 3, axis=2)
    inside = view.grey > TISSUE_GREY
    if brain.has_template:
        pixels[(inside != np.roll(inside, 1, 0)) | (inside != np.roll(inside, 1, 1))] = OUTLINE_COLOUR
    return data_uri(view.with_labels(pixels), "jpeg")


def _carpet(stored: StoredDataset) -> dict[str, Any]:
    """The carpet, and the traces that are drawn above it as heights from 0 to 100."""
    columns = dict(zip(TRACES, read_matrix(stored.outputs["scan_traces"]).T, strict=True))
    # Runs whose mean was removed have no brightness to take a percentage of, and no temporal SNR.
    unit, scale = ("%", 1) if "tsnr" in stored.scan_measures else ("in standard deviations", 0.01)
    traces = []
    for name, title in (("dvars", "DVARS"), ("global_signal", "Global signal")):
        volumes = np.flatnonzero(np.isfinite(columns[name]))
        if len(values := scale * columns[name][volumes]):
            heights = 100 * (values.max() - values) / (np.ptp(values) or 1)
            ends = {"low": values.min(), "high": values.max()}
            traces.append({"title": f"{title}, {unit}", "x": volumes + 0.5, "y": heights} | ends)
    content = base64.b64encode(stored.outputs["scan_carpet"].read_bytes()).decode()
    return {"image": f"data:image/png;base64,{content}", "traces": traces}


def _titled(values: Any) -> dict[str, float]:
    """The scan's measures that a dataset's record or row has."""
    return {title: values[name] for name, title in MEASURE_TITLES.items() if pd.notna(values.get(name))}


class _SlotFiller:
    """Fills the pages' places for one analysis. What all pages share is worked out once, here."""

    def __init__(self, analysis: ReportData) -> None:
        results = analysis.results
        self.analysis = analysis
        self.owner = _slot_key(analysis.cohort.outputs.prefix)
        self.numbers = {_slot_key(stored.name): k for k, stored in enumerate(analysis.cohort.datasets)}
        self.tested = {test.name: set(test.participants) for test in analysis.statistics.contrasts}
        self.medians = _titled(results.datasets[list(MEASURE_TITLES)].median())
        self.n_individual = results.membership.query("type == 'individual'")["dataset"].value_counts()
        self.likely = pd.DataFrame(results.likely).groupby(results.datasets["participant_id"]).any()
        self.noise = [source for source in analysis.shown["source"] if source not in analysis.featured]
        labels = results.sources[["label", "kind", "caution"]].to_csv()
        self.common = results.record.decomposition_id + labels + repr([analysis.featured, self.noise])
        self.group_tile = cache(self._group_tile)

    def renew(self, path: Path) -> None:
        before = path.read_text(encoding="utf-8", errors="replace")
        if (after := SLOT.sub(self._filled, before)) != before:
            with transaction(shared=True) as files:
                files.text(path, after)

    def _filled(self, slot: re.Match) -> str:
        key, owner, stamp = slot.groups()
        if key not in self.numbers:
            if owner not in ("", self.owner):  # it is in another task's analysis
                return slot[0]
            note = render_part("left_out.html", outputs=self.analysis.cohort.outputs)
            return f"<!--networks {key}-->{note}<!--end-->"
        person = self.analysis.cohort.datasets[self.numbers[key]].participant
        untested = [name for name, people in self.tested.items() if person not in people]
        latest = f"{zlib.crc32((self.common + repr(untested)).encode(errors='replace')):08x}"
        if (owner, stamp) == (self.owner, latest):
            return slot[0]
        section = self._networks(self.numbers[key], untested)
        return f"<!--networks {key} {self.owner} {latest}-->{section}<!--end-->"

    def _networks(self, k: int, untested: list[str]) -> str:
        """The sources of the group's report, and those found in the dataset's person alone."""
        analysis = self.analysis
        stored = analysis.cohort.datasets[k]
        count = len(analysis.results.maps)
        alone = [source for source in analysis.personal if self.likely.at[stored.participant, source]]
        parts = {"featured": analysis.featured, "alone": alone, "noise": self.noise}
        blocks = []
        if any(parts.values()):
            maps = analysis.maps_in(stored.outputs["networks"]) if analysis.brain else None
            courses = analysis.courses[k][:MOST_VOLUMES]
            rows = analysis.results.strength[k * count : (k + 1) * count].to_dict("records")
            blocks = [
                {
                    "part": name,
                    "key": f"{name}-{_slot_key(stored.name)}",
                    "rows": [rows[source] for source in sources],
                    "picture": None if maps is None else self._picture(sources, maps),
                    "paths": _course_paths(courses[:, sources]),
                }
                for name, sources in parts.items()
                if sources
            ]
        row = analysis.results.datasets.iloc[k]
        flags = str(row["flags"]).split(", ")
        return render_part(
            "personal.html",
            analysis=analysis,
            flags={flag: DATASET_FLAGS[flag] for flag in flags if flag in DATASET_FLAGS},
            untested=untested,
            measures=_titled(row),
            usual=self.medians,
            blocks=blocks,
            volumes=min(stored.volumes, MOST_VOLUMES),
            width=ROW_PIXELS,
            height=analysis.brain.tile_height if analysis.brain else SLICE,
            maps_width=2 * WIDTH if analysis.brain else 0,
            course_height=COURSE_HEIGHT,
            unshown=count - sum(map(len, parts.values())),
            individual=self.n_individual.get(stored.name, 0),
        )

    def _group_tile(self, source: int) -> tuple[View, tuple[float, float], Image.Image]:
        shared = source_map(self.analysis, source)
        assert shared.brain
        view = shared.brain.tile(shared.cuts, 1)
        return view, shared.limits, view.paint(shared.values, shared.limits)

    def _picture(self, sources: list[int], maps: np.ndarray) -> str:
        """A row for each source: the group's map, and the dataset's in the same colours."""
        rows = []
        for source in sources:
            view, limits, tile = self.group_tile(source)
            rows.append(np.hstack([np.asarray(tile), np.asarray(view.paint(maps[source], limits))]))
        pixels = np.vstack(rows)
        pixels[:, WIDTH] = 85  # a line between them
        return data_uri(Image.fromarray(pixels), "jpeg")


def _course_paths(courses: np.ndarray) -> list[str]:
    """From time x sources to an SVG path each: a step of 1 for each volume, and heights of ±COURSE_HEIGHT.

    That takes a tenth of the bytes of a picture.
    """
    centred = courses - courses.mean(axis=0)
    heights = np.rint(-COURSE_HEIGHT * centred / np.abs(centred).max(axis=0).clip(1e-30)).astype(int)
    steps = np.diff(heights, axis=0, prepend=0).T.tolist()
    return [("m0 " + " 1 ".join(map(str, row))).replace(" -", "-") for row in steps]
