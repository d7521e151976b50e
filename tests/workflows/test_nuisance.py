"""What comes from the scanner is told from what comes from the brain, from the input to the report."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from studies import MASK, PATIENT_SOURCE, SHAPE, App, blob, bold_of, copy_of, words_of, write_run

from jpji_bids.workflows import group

TEXTURE = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(SHAPE), 1.5, mode="wrap")
ANATOMY = (100 * MASK * TEXTURE / TEXTURE.std())[..., None]
LOST = blob((10, 12, 8), 2) > 0.4


def analyse(app, scans):
    """The odd-numbered scans, from 0, are those of group b."""
    names = [f"sub-{k + 1:02d}" for k in range(len(scans))]
    for name, scan in zip(names, scans, strict=True):
        write_run(app.bids, f"{name}_task-rest", scan.astype(np.float32))
    table = pd.DataFrame({"participant_id": names, "group": np.resize(["a", "b"], len(names))})
    table.to_csv(app.bids / "participants.tsv", sep="\t", index=False)
    app.both("--group-column", "group")


@pytest.fixture(scope="module")
def misplaced(tmp_path_factory):
    """Group b has a third source, and its anatomy lies 6 mm further forward. sub-01 has a lesion."""
    top, rng = tmp_path_factory.mktemp("misplaced"), np.random.default_rng(0)
    moved = (
        MASK[..., None] * ndimage.shift(100 * TEXTURE / TEXTURE.std(), (0, 0.75, 0), mode="wrap")[..., None]
    )
    scans = [bold_of(range(2 + k % 2), rng) + (moved if k % 2 else ANATOMY) for k in range(12)]
    scans[0][LOST] *= 0.1
    analyse(app := App(top / "bids", top / "output"), scans)
    return app


def test_every_claim_that_goes_with_misalignment_has_the_caution_beside_it(misplaced):
    source, words = misplaced.found(PATIENT_SOURCE), words_of(misplaced)
    of_sources, tests = misplaced.table("jpji_sources")["caution"], misplaced.table("jpji_tests")
    assert list(of_sources.dropna().index) == [source]
    cautions = [of_sources[source], *misplaced.table("jpji_subgroups")["caution"]]
    cautions += list(tests.loc[tests["finding"].notna(), "caution"])
    assert len(cautions) > 13 and all(
        text.startswith("may be explained by misalignment") for text in cautions
    )
    for claim in (f"Who lacks source {source}", "Who lacks it", "The subgroups"):
        assert f"{claim} may be explained by misalignment (check the registration" in words
    assert f"The lack of source {source} may be explained" in (misplaced.output / "sub-03.html").read_text()


def test_a_lesion_is_flagged_shown_and_passed_to_the_engine(misplaced, tmp_path, monkeypatch):
    table = misplaced.table("jpji_datasets")
    assert list(table["flags"].str.contains("dropout", na=False)) == [True, *11 * [False]]
    assert table["signal_loss"][0] == pytest.approx(LOST[MASK].mean())
    page = (misplaced.output / "sub-01.html").read_text()
    assert all(text in page for text in ("stands out from the others", "The mean image", "A carpet plot"))
    blind = []

    def stop_at_the_engine(study, *others):
        blind.extend(study.pool.map(lambda dataset: dataset.blind))
        raise KeyboardInterrupt

    monkeypatch.setattr(group, "find_sources", stop_at_the_engine)
    assert copy_of(misplaced, tmp_path).run("group") == 130
    assert np.array_equal(blind[0], np.flatnonzero(LOST[MASK])) and not any(map(len, blind[1:]))


def test_a_true_difference_has_no_caution(finished):
    for kind in ("sources", "subgroups", "tests"):
        assert finished.table(f"jpji_{kind}")["caution"].isna().all()
    assert finished.table("jpji_subgroups")["subgroup"].notna().all()
    assert finished.table("jpji_datasets")["flags"].isna().all()


@pytest.mark.parametrize(("column", "options"), [("Site", []), ("centre", ["--covariates", "centre"])])
def test_a_site_that_goes_with_an_absence_is_named(copied, column, options):
    table = pd.read_csv(copied.bids / "participants.tsv", sep="\t")
    table[column] = table["group"].map({"control": "north", "patient": "south"})
    table.to_csv(copied.bids / "participants.tsv", sep="\t", index=False)
    assert copied.run("group", *options) == 0
    caution = f"may be explained by the column '{column.lower()}'"
    assert copied.table("jpji_sources")["caution"][copied.found(PATIENT_SOURCE)] == caution
    assert set(copied.table("jpji_subgroups")["caution"]) == {caution}


def test_stripes_are_noise_and_form_no_subgroups(app):
    rng = np.random.default_rng(0)
    stripes = (MASK * np.cos(1.3 * np.indices(SHAPE)[2]))[..., None]
    analyse(app, [bold_of([0, 1], rng) + k % 2 * stripes * rng.normal(size=80) for k in range(12)])
    (row,) = app.table("jpji_sources").query("n_lacking > 0").itertuples()
    assert (row.kind, row.label, row.n_lacking) == ("noise", "diffuse", 6)
    assert app.table("jpji_subgroups")["subgroup"].isna().all()
    cautions = app.table("jpji_tests").dropna(subset="finding")["caution"]
    assert len(cautions) and cautions.notna().all()


def test_a_scan_under_two_labels_is_tested_as_nobodys(app, caplog):
    rng = np.random.default_rng(0)
    scans = [bold_of([0, 1, 3 + k], rng) for k in range(6)]
    analyse(app, [*scans, scans[1][..., 4:] + 0.2 * rng.standard_normal((*SHAPE, 76))])
    (warning,) = (text for text in caplog.messages if "same recording" in text)
    assert re.search("Left out until then: sub-02_.*, sub-07_", warning) and warning in words_of(app)
    assert len(app.table("jpji_datasets")) == 5 and list(app.table("jpji_sources")["n_lacking"]) == [0, 0]
    assert set(app.table("jpji_tests")["n_participants"]) == {5}


def test_surfaces_are_measured_as_far_as_they_can_be(on_surface):
    table = on_surface.table("jpji_datasets")
    assert table[["smoothness", "global_signal", "spikes", "tsnr", "signal_loss"]].notna().all(axis=None)
    assert table[["misplacement", "image_motion"]].isna().all(axis=None)
    assert "could not be measured in this study: misplacement;" in words_of(on_surface)
