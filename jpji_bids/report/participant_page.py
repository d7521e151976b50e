"""A participant's page: the order curve, the alignment and the carpet plot of each stored dataset."""

import glob
import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids.errors import AppError
from jpji_bids.files.writing import transaction
from jpji_bids.outputs.stored import Stored, read_stored, stored_records
from jpji_bids.report import charts
from jpji_bids.report.brain import Brain
from jpji_bids.report.pages import render
from jpji_bids.report.scans import alignment_picture, carpet_plot, own_measures


def page_path(output_dir: Path, subject: str) -> Path:
    return output_dir / f"sub-{subject}.html"


def slot_key(name: str) -> str:
    """Marks the place that the group level fills with a dataset's networks."""
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:12]


def write_participant_page(output_dir: Path, subject: str) -> None:
    datasets = []
    for path in stored_records(output_dir, glob.escape(subject)):
        with suppress(AppError):  # another job is replacing it, and will write the page again
            datasets.append(section(read_stored(path)))
    if datasets:
        with transaction(shared=True) as files:
            page = render("participant.html", title=f"sub-{subject}", datasets=datasets)
            files.text(page_path(output_dir, subject), page)


def section(stored: Stored) -> dict[str, Any]:
    record, space = stored.record, stored.space()
    brain, displacement = Brain(space, stored.entities.get("space")), stored.displacement()
    curve = motion = None
    if orders := record.order_candidates:
        x = charts.axis_for("order", [*orders, record.model_order], from_zero=True, whole=True)
        y = charts.axis_for(f"{record.order_method.upper()} criterion", record.order_curve)
        curve = charts.line_chart(x, y, orders, record.order_curve, record.model_order)
    if displacement is not None:
        volumes = list(range(len(displacement)))
        y = charts.axis_for("framewise displacement, mm", np.append(displacement, 0.5), from_zero=True)
        x = charts.axis_for("volume", volumes, from_zero=True, whole=True)
        motion = charts.line_chart(x, y, volumes, list(displacement))
    alignment = alignment_picture(stored, brain)
    return {
        "name": stored.name,
        "key": slot_key(stored.name),
        "record": record,
        "volumes": stored.volumes,
        "space": space,
        "alignment": alignment,
        "has_template": brain.has_template,
        "carpet": carpet_plot(stored),
        "measures": own_measures(stored.scan_measures),
        "mask": alignment
        or brain.picture(np.ones(space.size), brain.even_cuts(), (0, 2), smooth=False, opacity=0.45),
        "curve": curve,
        "motion": motion,
    }
