"""--dynamics and the test of spectra, through the command line."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from studies import App, bold_of, words_of, write_run

from jpji_bids.measures import dynamics

GROUPS = np.array(8 * ["control", "patient"])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Patients' sources 0 and 4 switch between r = 0.8 and -0.8, and their source 3 is slow."""
    rng, top = np.random.default_rng(0), tmp_path_factory.mktemp("dynamics")
    app, names = App(top / "bids", top / "output"), [f"sub-{number:02d}" for number in range(len(GROUPS))]
    for name, group in zip(names, GROUPS, strict=True):
        courses = rng.standard_normal((160, 5))
        if group == "patient":
            courses[:, 1] = np.repeat([0.8, -0.8, 0.8, -0.8], 40) * courses[:, 0] + 0.6 * courses[:, 1]
            courses[:, 4] = lfilter([0.8], [1, -0.6], courses[:, 4])
        write_run(app.bids, f"{name}_task-rest", bold_of([0, 4, 7, 9, 3], rng, courses=courses))
    table = pd.DataFrame({"participant_id": names, "group": GROUPS})
    table.to_csv(app.bids / "participants.tsv", sep="\t", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dynamics, "STATIONARY_COHORTS", 19)
        app.both("--group-column", "group", "--dynamics", "--n-states", 3)
    return app


def found(study, test):
    return study.table("jpji_tests").query("p_corrected <= 0.05 and test == @test")


def test_a_pair_that_switches_varies_more_and_needs_no_caution(study):
    row = found(study, "variability").sort_values("statistic").iloc[0]
    assert {row["source"], row["other_source"]} == {study.found(0), study.found(4)}
    assert "static" not in str(row["caution"])


def test_the_states_are_stored_shown_and_compared(study):
    first, second = sorted([study.found(0), study.found(4)])
    pair = study.table("jpji_states").query(f"source == {first} and other_source == {second}")
    assert sorted(pair["correlation"]) == pytest.approx([-0.75, 0, 0.75], abs=0.12)
    times = study.table("jpji_measures")["states_share_of_time_in_state_1"]
    assert times[GROUPS == "control"].min() > 0.7 > 0.4 > times[GROUPS == "patient"].max()
    assert "share of time in state 1" in set(found(study, "states")["term"])
    words = words_of(study)
    assert "These states exceed what stationary data give" in words
    assert "The share of time in state 1 is higher in control" in words


def test_a_slower_source_is_found_by_its_spectrum(study):
    (row,) = found(study, "spectrum").itertuples()
    assert row.source == study.found(3) and row.effect == pytest.approx(0.055, abs=0.015)
