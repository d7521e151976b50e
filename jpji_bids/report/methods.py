"""The facts for the methods and the overview, whose sentences are in templates of those names.

They come from the records of what was done, and not from the options. None is about one person.
"""

from collections import Counter
from typing import Any

import numpy as np
from markupsafe import Markup

from jpji_bids.decomposition import order, personal, presence, split_half
from jpji_bids.decomposition.jpji.counting import MOST_FAILING
from jpji_bids.inputs import confounds, xcpd
from jpji_bids.measures import all_measures
from jpji_bids.measures.maps import AUTOCORRELATION, TEST_RIDGE
from jpji_bids.measures.spectrum import LOW_HZ
from jpji_bids.networks.dynamics import STEPS_IN_A_WINDOW
from jpji_bids.networks.noise import TOO_SLOW, white_noise_low_share
from jpji_bids.report.data import EARLIER_STUDY, ReportData
from jpji_bids.report.matrices import StateMatrices
from jpji_bids.report.pages import render_part
from jpji_bids.signal.cleaning import SPIKE_LIMIT, drift_count
from jpji_bids.spaces import mesh
from jpji_bids.stats.rearranging import LARGE_SHARE, computed_count
from jpji_bids.stats.repeated import WORKING_CORRELATION

NEARLY_ALL = 0.9


def methods_of(analysis: ReportData, states: StateMatrices | None) -> Markup:
    facts = _cleaning(analysis) | _decomposition(analysis) | _statistics(analysis)
    return render_part("methods.html", analysis=analysis, states=states, **facts)


def overview_of(analysis: ReportData) -> Markup:
    sources = analysis.sources
    n_decided = len(analysis.datasets) - sources["n_undecided"]
    is_unsettled = analysis.results.unsettled[sources.index]
    is_partial = (sources["type"] == "partial") & (n_decided > 0)
    is_common = sources["n_datasets"] >= NEARLY_ALL * n_decided
    people = analysis.datasets.drop_duplicates("participant_id")
    return render_part(
        "overview.html",
        analysis=analysis,
        NEARLY_ALL=NEARLY_ALL,
        in_all=((sources["type"] == "joint") & ~is_unsettled).sum(),
        in_nearly_all=(is_partial & is_common).sum(),
        in_some=(is_partial & ~is_common).sum(),
        unsettled=(is_unsettled & (n_decided > 0)).sum(),
        unshown=(n_decided == 0).sum(),
        partial_noise=(is_partial & (sources["kind"] == "noise")).sum(),
        subgroups=[
            (len(members), dict(members["group"].value_counts()) if analysis.statistics.levels else {})
            for _, members in people.groupby("subgroup")
        ],
        unplaced=people["subgroup"].isna().sum(),
        doubted=sources.query("kind != 'noise'").groupby("caution", sort=False)["source"].agg(list).to_dict(),
    )


def _cleaning(analysis: ReportData) -> dict[str, Any]:
    used = analysis.results.record.settings
    records = [stored.record for stored in analysis.cohort.datasets]
    runs = list({run.file: run for record in records for run in record.runs}.values())
    dummies = [used.dummy_scans if run.dummy_volumes is None else run.dummy_volumes for run in runs]
    lengths = [(run.number_of_volumes - (run.dummy_volumes or 0), run.repetition_time) for run in runs]
    return {
        "confounds": confounds,
        "mesh": mesh,
        "SPIKE_LIMIT": SPIKE_LIMIT,
        "n_runs": len(runs),
        "is_xcpd": used.input_description in xcpd.DESCS,
        "dropped": list(filter(None, dummies)),
        "censored": [run.censored_volumes for run in runs],  # None where an earlier release stored the run
        "masks": Counter(run.mask_from for run in runs),
        # A short run has no cosine that slow.
        "n_drifts": max(drift_count(volumes, seconds, used.high_pass) for volumes, seconds in lengths),
        # A dataset without noise keeps its own scale.
        "n_scaled": sum(record.model_order < record.rank for record in records),
        "is_joined": any(len(record.runs) > 1 for record in records),
    }


def _decomposition(analysis: ReportData) -> dict[str, Any]:
    space = analysis.cohort.space
    table = analysis.datasets
    sources = analysis.sources
    seconds = [run.repetition_time for stored in analysis.cohort.datasets for run in stored.record.runs]
    has_collapsed = False
    if (curve := analysis.results.record.source_curve) and curve.tried:
        failing = np.interp(curve.chosen + 1, curve.tried, np.subtract(curve.tried, curve.repeating))
        has_collapsed = curve.chosen < curve.tried[-1] and bool(failing <= MOST_FAILING)
    changes = [change for source, change in analysis.overruled.items() if source in sources.index]
    return {
        "halves": split_half,
        "order": order,
        "presence": presence,
        "MOST_FAILING": MOST_FAILING,
        "has_collapsed": has_collapsed,
        "n_gaps": int((table["mask_coverage"] < 1).sum()) if space.fills_gaps else 0,
        "is_limited": ((table["rank"] > order.LONG) | (space.size < order.FEW_COLUMNS * table["rank"])).any(),
        "kept_names": analysis.named_from == EARLIER_STUDY,
        "changed": Counter(key for change in changes for key in change),
        "has_tissues": space.all_tissues and not sources["location"].str.startswith("peak ").all(),
        "has_spectra": white_noise_low_share(np.array(seconds), LOW_HZ) <= TOO_SLOW
        and sources["low_frequency_share"].notna().any(),
    }


def _statistics(analysis: ReportData) -> dict[str, Any]:
    tested = set(analysis.tests["test"])
    labels = [contrast.label for contrast in analysis.statistics.contrasts]
    found = set(analysis.significant["contrast"])
    tables = [analysis.contrast_table(label, "checks") for label in labels if label in found]
    checks = (pair for table in tables for pair in zip(table["check"], table["against"], strict=True))
    return {
        "STEPS_IN_A_WINDOW": STEPS_IN_A_WINDOW,
        "RIDGE": personal.RIDGE,
        "TEST_RIDGE": TEST_RIDGE,
        "AUTOCORRELATION": AUTOCORRELATION,
        "LARGE_SHARE": LARGE_SHARE,
        "WORKING_CORRELATION": WORKING_CORRELATION,
        "computed_count": computed_count,
        "measures": {name: measure for name, measure in all_measures().items() if name in tested},
        "any_lacking": analysis.results.lacks[:, analysis.sources.index].any(),
        "has_removed": all("removed" in stored.record.file_sizes for stored in analysis.cohort.datasets),
        "checks": list(dict.fromkeys(checks)),
    }
