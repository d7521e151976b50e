"""Parcel time series through both levels."""

import json

import numpy as np
import pandas as pd
import parcellations
import pytest
from parcellations import MAPS, MEMBERS, NAMES, XCPD, series_of, write_atlas, write_series
from scipy.signal import butter, filtfilt
from studies import App, words_of

VISUAL = [name for name, network in zip(NAMES, MEMBERS, strict=True) if network == 0]


def untidy(number, table):
    """Everybody's columns are in another order, and three people lack parcels, each in another way."""
    if number == 3:
        table[VISUAL] = np.nan
    if number == 4:
        table[[NAMES[12], NAMES[60]]] = 0.0
    if number == 5:
        table = table.drop(columns=[NAMES[13], NAMES[61]])
    table[NAMES[-1]] = np.nan if number > 2 else table[NAMES[-1]]
    return table if number == 1 else table.sample(frac=1, axis=1, random_state=number)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    top = tmp_path_factory.mktemp("whole")
    parcellations.write_two_groups(top / "bids")
    write_atlas(top / "bids/atlases/atlas-Tiny")
    app = App(top / "bids", top / "output")
    app.both("--group-column", "group")
    return app


@pytest.fixture(scope="module")
def holed(tmp_path_factory):
    """The same scans with gaps, and without their atlas."""
    top = tmp_path_factory.mktemp("holed")
    parcellations.write_two_groups(top / "bids", changed=untidy)
    app = App(top / "bids", top / "output")
    app.both("--group-column", "group")
    return app


def sources_of(app):
    """For each planted network, the number of its source."""
    maps = app.table("desc-jpji_components").set_index("parcel").loc[NAMES[:-1]].select_dtypes("number")
    likeness = np.corrcoef(MAPS[:, :-1], maps.T)[:4, 4:]
    assert likeness.shape == (4, 4) and likeness.max(axis=1).min() > 0.95
    return likeness.argmax(axis=1)


def by_network(app, column):
    """People x planted networks."""
    table = app.table("strength").pivot(index="participant_id", columns="source", values=column)
    return table[sources_of(app)].to_numpy()


def test_networks_their_holders_and_the_group_difference_are_found(whole):
    assert whole.table("desc-jpji_components")["parcel"].tolist() == NAMES
    assert (
        by_network(whole, "presence") == [["holds"] * 3 + [last] for last in ["lacks", "holds"] * 6]
    ).all()
    found = whole.table("tests").query("p_corrected < 0.05")
    assert set(found["source"]) == {sources_of(whole)[3]} and "membership" in set(found["test"])
    path = whole.one("group/*stat-effect_statmap.tsv")
    effect = pd.read_csv(path, sep="\t")[f"source_{sources_of(whole)[3]:02d}"]
    assert set(MEMBERS[effect.abs().nlargest(12).index]) == {3}
    assert {"parcel", "source_00", "Contrast"} <= json.loads(path.with_suffix(".json").read_text()).keys()


def test_nothing_is_cleaned_twice(whole):
    record = whole.record()
    settings = [record["Settings"][key] for key in ("SmoothingFWHM", "HighPass", "Despike", "Atlas")]
    assert settings == [0, 0, False, "Tiny"]
    stored = pd.read_csv(whole.one("sub-01/func/*desc-pca_components.tsv"), sep="\t", index_col=0)
    mixing = pd.read_csv(whole.one("sub-01/func/*desc-pca_mixing.tsv"), sep="\t")
    given = pd.read_csv(next(whole.bids.glob("sub-01/func/*.tsv")), sep="\t")
    # What is stored is each parcel on another scale, less each volume's mean.
    back = mixing.to_numpy() @ stored.to_numpy().T
    design = np.column_stack([given.iloc[:, :2], np.ones(len(given))])
    difference = back[:, 0] - back[:, 1]
    assert np.corrcoef(design @ np.linalg.lstsq(design, difference)[0], difference)[0, 1] > 0.995


def test_the_atlas_gives_names_and_pictures(whole):
    labels = whole.table("sources")["label"][sources_of(whole)].str.removeprefix("left ")
    assert labels.tolist() == ["visual", "somatomotor", "default", "frontoparietal"]
    cluster = whole.table("Patient_clusters").iloc[0]
    assert cluster["structure"].startswith("LH_Cont") and cluster["volume_mm3"] == cluster["n_voxels"] * 16**3


def test_gaps_cost_nobody_else_a_parcel_and_make_nobody_lack_a_network(whole, holed):
    maps = holed.table("desc-jpji_components").set_index("parcel")
    assert maps.index.tolist() == NAMES and maps.index[maps.isna().any(axis=1)].tolist() == NAMES[-1:]
    differing = np.argwhere(by_network(holed, "presence") != by_network(whole, "presence"))
    assert differing.tolist() == [[2, 0]] and by_network(holed, "presence")[2, 0] == "undecided"
    assert "sub-03" in words_of(holed) and "visual" in " ".join(holed.table("sources")["label"])


def test_gaps_do_not_bias_the_measures(whole, holed):
    complete, gapped = (
        app.table("measures")[[f"log_amplitude_{source:02d}" for source in sources_of(app)]].to_numpy()
        for app in (whole, holed)
    )
    assert np.isnan(gapped[2, 0]) and np.isfinite(gapped[3:5, 1]).all()
    assert np.abs(gapped - complete)[3:5, 1].max() < 0.05


def test_parcels_that_one_group_lacks_are_no_finding(app):
    rng, groups = np.random.default_rng(0), ["a", "b"] * 15
    for number, group in enumerate(groups):
        table = series_of(rng, volumes=60)
        table[[NAMES[0], NAMES[12], NAMES[70]]] *= np.nan if group == "b" and number > 2 else 1
        write_series(app.bids, f"sub-{number}_task-rest_{XCPD}", table)
    people = pd.DataFrame({"participant_id": [f"sub-{n}" for n in range(30)], "group": groups})
    people.to_csv(app.bids / "participants.tsv", sep="\t", index=False)
    app.both("--group-column", "group")
    assert app.table("tests")["p_corrected"].min() > 0.05


def test_an_earlier_study_serves_as_templates(whole, holed, tmp_path):
    app = App(holed.bids, tmp_path / "output")
    labels = ["--participant-label", "01", "02", "04", "05"]
    app.both("--templates", whole.output, *labels)
    assert by_network(app, "presence")[:, 3].tolist() == ["lacks", "holds", "holds", "lacks"]


def test_one_output_folder_keeps_atlases_apart(app, caplog):
    rng = np.random.default_rng(0)
    for number in range(3):
        table = series_of(rng, volumes=40)
        write_series(app.bids, f"sub-{number}_task-rest_seg-A_timeseries", table)
        write_series(app.bids, f"sub-{number}_task-rest_seg-B_timeseries", table.iloc[:, :90])
    assert app.run("participant") == 64 and "A, B. Choose one with --parcels" in caplog.text
    assert app.run("participant", "--parcels", "C") == 18
    assert app.run("participant", "--parcels", "A") == app.run("participant", "--parcels", "seg-B") == 0
    assert app.run("group") == 64 and app.run("group", "--parcels", "B") == 0
    assert len(app.table("desc-jpji_components")) == 90 and "No participant-level" not in caplog.text


def test_unnamed_columns_of_separate_jobs_are_never_shifted(app, caplog):
    rng = np.random.default_rng(0)
    for number, count in enumerate([120, 120, 119]):
        table = series_of(rng, volumes=40).iloc[:, -count:]
        write_series(
            app.bids, f"sub-{number}_task-rest_seg-A_timeseries", table.set_axis(range(count), axis=1)
        )
        assert app.run("participant", "--participant-label", number) == 0
    assert app.run("group") == 65 and "sub-2_task-rest_seg-A (119 columns without names)" in caplog.text


def test_a_persons_runs_are_joined_by_the_names_of_their_columns(app):
    rng = np.random.default_rng(0)
    write_series(app.bids, f"sub-01_task-x_run-1_{XCPD}", series_of(rng).drop(columns=NAMES[50]))
    write_series(app.bids, f"sub-01_task-x_run-2_{XCPD}", series_of(rng).iloc[:, :0:-1])
    assert app.run("participant") == 0 and app.record()["ModelOrder"] == 3
    mask = pd.read_csv(app.one("sub-01/func/*pca_mask.tsv"), sep="\t")
    assert set(mask["parcel"][mask["mask"] == 0]) == {NAMES[0], NAMES[50]}


def test_a_group_of_shorter_filtered_scans_does_not_differ(app):
    rng = np.random.default_rng(0)
    maps = rng.exponential(size=(20, len(NAMES))) ** 2
    people = pd.DataFrame({"participant_id": [f"sub-{n:02d}" for n in range(24)], "group": ["a", "b"] * 12})
    for name, volumes in zip(people["participant_id"], [70, 140] * 12, strict=True):
        data = rng.standard_normal((200, 20)) @ maps + 4 * rng.standard_normal((200, len(NAMES)))
        data = filtfilt(*butter(5, 0.35), data, axis=0)[30 : 30 + volumes]
        write_series(app.bids, f"{name}_task-rest_{XCPD}", pd.DataFrame(data, columns=NAMES))
    people.to_csv(app.bids / "participants.tsv", sep="\t", index=False)
    app.both("--group-column", "group")
    tests = app.table("tests")
    assert tests.query("test == 'amplitude'")["effect"].mean() == pytest.approx(0, abs=0.05)
    assert tests["p_corrected"].min() > 0.05
