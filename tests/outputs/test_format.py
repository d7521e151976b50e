"""Outputs that earlier releases stored still open. The archives must never be made again."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import MASK, PATIENT_SOURCE, words_of

from jpji_bids.errors import Problems
from jpji_bids.outputs.columns import SCAN_COLUMNS
from jpji_bids.outputs.records import FORMAT_VERSION
from jpji_bids.outputs.results import TABLES, results_in
from jpji_bids.outputs.statistics import read_summary
from jpji_bids.report.group_page import write_report
from jpji_bids.settings import Settings
from jpji_bids.workflows.cohort import form_cohort, select_stored


@pytest.fixture(params=[1, 2, 3])
def version(request):
    return request.param


@pytest.fixture
def old(app, version):
    """Six participants with sources 0 and 1. The even-numbered ones, the patients, also have source 2."""
    shutil.unpack_archive(Path(__file__).parents[1] / "data" / f"format-{version}.zip", app.output)
    rows = "".join(f"sub-0{number}\t{['patient', 'control'][number % 2]}\n" for number in range(1, 7))
    (app.bids / "participants.tsv").write_text(f"participant_id\tgroup\n{rows}")
    return app


def test_group_outputs_are_read_whole(old):
    settings = Settings(old.bids, old.output, "group")
    cohort = form_cohort(select_stored(settings, Problems()), settings, Problems())
    results = results_in(cohort.outputs, cohort.space)
    assert list(results.sources["type"]) == ["joint", "joint", "partial"]
    assert list(results.matrix("member")[:, old.found(PATIENT_SOURCE)]) == 3 * [0, 1]
    assert list(results.decided[:, old.found(PATIENT_SOURCE)]) == 3 * [0, 1]
    assert list(results.sources["n_lacking"]) == [0, 0, 3]
    assert list(results.subgroups["subgroup"].value_counts()) == [3, 3]


@pytest.mark.parametrize("version", [2, 3])
def test_every_stored_value_is_read_back(old):
    settings = Settings(old.bids, old.output, "group")
    cohort = form_cohort(select_stored(settings, Problems()), settings, Problems())
    results = results_in(cohort.outputs, cohort.space)
    record, tests = read_summary(cohort.outputs)
    latest = tests[tests["contrast"] == record.contrasts[0].label]
    read = {kind: getattr(results, kind) for kind in TABLES} | {"tests": latest}
    for kind, table in read.items():
        stored = old.table(f"jpji_{kind}")
        pd.testing.assert_frame_equal(table[list(stored)], stored, check_dtype=False)
    assert np.array_equal(results.maps, old.maps("group/*desc-jpji_components.nii.gz")[MASK].T)


@pytest.mark.parametrize("version", [3])
def test_the_contrasts_findings_and_labels_of_format_3_reach_the_report(old):
    """It has the groups at an alpha of 0.49, age from an earlier command, and a label."""
    settings = Settings(old.bids, old.output, "group")
    cohort = form_cohort(select_stored(settings, Problems()), settings, Problems())
    results = results_in(cohort.outputs, cohort.space)
    write_report(cohort, results, [stored.courses(len(results.maps)) for stored in cohort.datasets], [])
    words = words_of(old)
    assert "6 participants, from an earlier command" in words and "Source 0, my network." in words
    assert "It is held by 0 of 3 in control and 3 of 3 in patient" in words


def test_participant_outputs_serve_a_new_group_level(old, version):
    before = old.maps("group/*desc-jpji_components.nii.gz")[..., old.found(PATIENT_SOURCE)]
    assert old.run("group", "--group-column", "group", "--random-seed", 1) == 0
    assert json.loads(old.one("group/*decomposition.json").read_text())["RandomSeed"] == 1
    after = old.maps("group/*desc-jpji_components.nii.gz")[..., old.found(PATIENT_SOURCE)]
    assert np.corrcoef(before.ravel(), after.ravel())[0, 1] > 0.99
    assert list(old.table("jpji_sources")["n_datasets"]) == [6, 6, 3]
    assert ("global signal and spikes could not be checked: sub-01" in words_of(old)) == (version < 3)
    assert old.table("jpji_datasets")[list(SCAN_COLUMNS)].isna().all(axis=None) == (version < 3)


@pytest.mark.parametrize("selection", [[], ["--participant-label", "01", "02", "04"]])
def test_an_old_group_result_is_kept_whole_before_it_is_replaced(old, version, caplog, selection):
    before = old.contents()
    assert old.run("group", "--dry-run") == 0 and old.contents() == before
    assert old.run("group", "--n-sources", 3, *selection) == 0
    folder = old.output / "derivatives/replaced-1"
    assert str(folder) in caplog.text
    assert ("should not be trusted" in caplog.text) == (version == 1)
    for name, content in before.items():
        stays = re.search("desc-(pca|quality)|bidsignore", name)
        assert ((old.output if stays else folder) / name).read_bytes() == content
    assert json.loads(old.one("group/*decomposition.json").read_text())["FormatVersion"] == FORMAT_VERSION
    assert old.run("group", "--n-sources", 3, *selection, "--compare-with", folder) == 0
    assert (old.table("jpji_matches")["map_correlation"].abs()[:2] > 0.9).all()
