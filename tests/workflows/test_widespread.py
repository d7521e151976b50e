"""A faint difference in every network, from the command line to the report."""

import numpy as np
import pandas as pd
import pytest
from parcellations import XCPD, write_series
from studies import MASK, App, bold_of, words_of, write_run

SOURCES = [0, 3, 4, 7, 9]
PEOPLE = 14
NAMES = [f"sub-{number:02d}" for number in range(PEOPLE)]
ARMS = ["a", "b"] * (PEOPLE // 2)
KNOWN = ("--n-sources", len(SOURCES))


def write_arms(root, column, people=PEOPLE):
    table = pd.DataFrame({"participant_id": NAMES[:people], column: ARMS[:people]})
    table.to_csv(root / "participants.tsv", sep="\t", index=False)


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """All sources share a signal in the second session, and in arm b already in the first."""
    top, rng = tmp_path_factory.mktemp("widespread"), np.random.default_rng(0)
    for person in range(PEOPLE):
        for session in (1, 2):
            shared = 0.7 * (session == 2 or person % 2) * rng.standard_normal((80, 1))
            courses = (rng.standard_normal((80, 5)) + shared) / np.sqrt(1 + shared.var())
            bold = bold_of(SOURCES, rng, courses=courses, noise=2)
            write_run(top / "bids", f"sub-{person:02d}_ses-{session}_task-rest", bold)
    write_arms(top / "bids", "arm")
    app = App(top / "bids", top / "output")
    app.both("--model", "arm * session", "--test", "session", "arm:session", "--figures", *KNOWN)
    return app


def test_the_whole_brain_finding_says_what_differs(trial):
    row = trial.table("sessionSes2VsSes1*_summary").iloc[0]
    assert row["test"] == "whole_brain" and row["p_corrected"] <= 0.05 and row["effect_size_low"] > 0
    between = trial.table("sessionSes2VsSes1*_connections").iloc[1]
    assert between["connection"] == "between" and between["effect_low"] > 0
    words = words_of(trial)
    assert "does not say where they lie" in words and "The sources that carry most of it are" in words
    assert "The mean correlation between networks is higher in ses-2 than in ses-1 (by" in words
    assert "Its map's part in the pattern" in words


def test_each_person_has_one_score(trial):
    scores = trial.table("armSession*_values").query("test == 'whole_brain'")
    assert scores["participant_id"].is_unique and len(scores) == PEOPLE
    means = scores.groupby("group")["value"].mean()
    row = trial.table("armSession*_summary").iloc[0]
    assert means["b"] - means["a"] == pytest.approx(row["effect"], rel=1e-4) and row["effect"] > 1


def test_a_signal_that_all_voxels_share_is_in_the_correlation_between_networks(app):
    rng, groups = np.random.default_rng(0), ARMS[:12]
    for person, group in enumerate(groups):
        shared = (group == "a") * rng.standard_normal((80, 1))
        bold = bold_of(SOURCES, rng, courses=rng.standard_normal((80, 5)) + shared, noise=2)
        write_run(app.bids, f"sub-{person:02d}_task-rest", bold + 30 * MASK[..., None] * shared[:, 0])
    write_arms(app.bids, "group", len(groups))
    app.both("--group-column", "group")
    assert app.table("AVsB_connections")["effect"][1] > 0.8


def test_a_source_of_one_group_is_no_difference_in_the_pattern_of_a_source_that_it_overlaps(app):
    rng = np.random.default_rng(0)
    maps = rng.exponential(size=(5, 600)) ** 2 / 4
    maps[4] += 0.3 * maps[0]
    for name, arm in zip(NAMES, ARMS, strict=True):
        sizes = [0.3, 0.3, 0.3, 0.3, 0.6 * (arm == "a")]
        series = rng.standard_normal((100, 5)) * sizes @ maps + rng.standard_normal((100, 600))
        write_series(app.bids, f"{name}_task-rest_{XCPD}", pd.DataFrame(series).add_prefix("parcel"))
    write_arms(app.bids, "group")
    app.both("--group-column", "group")
    found = set(app.table("jpji_tests").query("p_corrected <= 0.05")["test"])
    assert "membership" in found and "pattern" not in found
