"""Planted differences between groups, through the command line."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import MASK, PATIENT_SOURCE, App, bold_of, source_map, words_of, write_run

PEOPLE = [f"sub-{number:02d}" for number in range(1, 17)]
PATIENT = np.arange(16) % 2 == 1


def write_table(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(columns).to_csv(path, sep="\t", index=False, na_rep="n/a")


def write_study(root, data_of, size=16):
    rng = np.random.default_rng(0)
    for name, patient in zip(PEOPLE[:size], PATIENT[:size], strict=True):
        write_run(root, f"{name}_task-rest", data_of(patient, rng))
    groups = np.where(PATIENT[:size], "patient", "control")
    write_table(root / "participants.tsv", participant_id=PEOPLE[:size], group=groups)


def findings(app):
    return app.table("jpji_tests").query("p_corrected <= 0.05")


@pytest.fixture(scope="module")
def changed(tmp_path_factory):
    """In patients, source 0 is twice as large, and sources 4 and 7 correlate at 0.6."""

    def data_of(patient, rng):
        courses = rng.standard_normal((80, 4))
        if patient:
            courses[:, 0] *= 2
            courses[:, 3] = 0.6 * courses[:, 2] + 0.8 * courses[:, 3]
        return bold_of([0, 3, 4, 7], rng, courses=courses, noise=2)

    top = tmp_path_factory.mktemp("changed")
    write_study(top / "bids", data_of)
    app = App(top / "bids", top / "output")
    app.both("--group-column", "group")
    return app


@pytest.fixture
def rerun(changed, tmp_path):
    """For further commands."""
    return App(changed.bids, shutil.copytree(changed.output, tmp_path / "output"))


def test_a_louder_source_and_a_coupled_pair_are_two_findings(changed):
    found = findings(changed)
    louder, coupled = (found[found["test"] == kind].iloc[0] for kind in ("amplitude", "connectivity"))
    assert (
        found.dropna(subset="source")["finding"].nunique() == 2
        and list(found["test"]).count("amplitude") == 1
    )
    assert louder["source"] == changed.found(0)
    assert louder["effect_low"] < -np.log(2) < louder["effect_high"]
    assert {coupled["source"], coupled["other_source"]} == {changed.found(4), changed.found(7)}
    assert found["caution"].isna().all()
    assert all(
        "its connectivity with source" in str(text) for text in found.query("test == 'map'")["caution"]
    )
    assert "% higher in patient" in words_of(changed)


def test_the_tests_are_those_of_the_values_in_the_files(rerun):
    assert rerun.run("group", "--group-column", "group", "--connectivity", "correlation") == 0
    rows, pair = findings(rerun).set_index("test"), sorted([rerun.found(4), rerun.found(7)])
    sizes = rerun.table("jpji_strength").query(f"source == {rerun.found(0)}")["amplitude"].to_numpy()
    matrices = [pd.read_csv(rerun.one(f"{name}/func/*networks_relmat.tsv"), sep="\t") for name in PEOPLE]
    courses = pd.read_csv(rerun.one("sub-01/func/*networks_mixing.tsv"), sep="\t")
    assert np.allclose(matrices[0], courses.corr().round(4), atol=1e-6)
    edges = np.arctanh([matrix.iloc[*pair] for matrix in matrices])
    for kind, values in (("amplitude", np.log(sizes)), ("connectivity", edges)):
        expected = stats.ttest_ind(values[~PATIENT], values[PATIENT]).statistic
        assert rows["statistic"][kind] == pytest.approx(expected, rel=1e-3)
        assert rerun.table("values").query("test == @kind")["value"].to_numpy() == pytest.approx(
            values, abs=1e-4
        )
    assert np.tanh(edges[PATIENT].mean()) == pytest.approx(0.6, abs=0.1)


def test_choosing_sources_narrows_the_family_and_changes_no_value(rerun):
    whole, types = rerun.table("jpji_tests"), rerun.table("jpji_types")
    pair = [rerun.found(4), rerun.found(7)]
    assert rerun.run("group", "--group-column", "group", "--sources", *pair) == 0
    whole, narrow = (
        table.query("test not in ('pattern', 'whole_brain')") for table in (whole, rerun.table("jpji_tests"))
    )
    same = whole[whole["source"].isin(pair) & whole["other_source"].fillna(pair[0]).isin(pair)]
    assert list(narrow["test"]) == list(same["test"]) and len(narrow) == 7
    for column in ("effect", "statistic"):
        assert narrow[column].to_numpy() == pytest.approx(same[column].to_numpy())
    # Small groups are shuffled at each person's scale, which is learnt from the tested sources.
    assert narrow["p"].to_numpy() == pytest.approx(same["p"].to_numpy(), abs=0.01)
    assert narrow["p_corrected"].sum() < same["p_corrected"].sum()
    assert rerun.table("jpji_types").equals(types)


def test_white_time_courses_have_a_flat_spectrum(changed):
    shares = changed.table("jpji_sources")["low_frequency_share"].to_numpy()
    assert shares == pytest.approx((0.1 - 0.009) / (0.25 - 0.009), abs=0.05)
    assert changed.table("jpji_spectra").groupby("source")["power"].sum().to_numpy() == pytest.approx(1)


def test_shorter_scans_give_no_finding(app):
    write_study(app.bids, lambda patient, rng: bold_of([0, 3, 4], rng, 50 if patient else 120, noise=2))
    app.both("--group-column", "group")
    assert findings(app).empty
    assert json.loads(app.one("group/*statistics.json").read_text())["Contrasts"][0]["Window"] == 50


def test_findings_of_a_noisier_group_say_so_in_their_rows(app):
    write_study(app.bids, lambda patient, rng: bold_of([0, 3, 4], rng, noise=4 if patient else 1.5), 12)
    app.both("--group-column", "group")
    found = findings(app)
    assert len(found) and found["caution"].str.contains("noise").all()
    assert "membership" not in set(found["test"])


def test_tfce_finds_the_planted_blob(copied):
    assert copied.run("group", "--group-column", "group", "--inference", "tfce", "--n-permutations", 199) == 0
    source, blob = copied.found(PATIENT_SOURCE), source_map(PATIENT_SOURCE)
    passed, enhanced = (
        copied.maps(f"group/*stat-{name}_statmap.nii.gz")[..., source] for name in ("t_desc-fwe", "tfce")
    )
    assert np.all(passed[blob > 0.3] < 0) and np.mean(passed[MASK & (blob < 0.001)] != 0) < 0.02
    assert blob.flat[enhanced.argmin()] > 0.3
    assert copied.table("Patient_clusters").iloc[0]["n_voxels"] >= np.sum(blob > 0.3)
    assert "threshold-free cluster enhancement" in words_of(copied)


def test_blocks_are_read_as_labels_and_refused_by_name(copied, caplog):
    path = copied.bids / "participants.tsv"
    table = pd.read_csv(path, sep="\t")
    table.assign(family=[101, 101, 7, 7, 9, 9, 12, 12, 40, 40, None, None], site=[1, 1, 2] * 4).to_csv(
        path, sep="\t", index=False
    )
    assert copied.run("group", "--group-column", "group", "--blocks", "family") == 0
    assert "Taken as independent, for a missing value of 'family': sub-11, sub-12" in caplog.text
    assert "in blocks given by family" in words_of(copied)
    assert copied.run("group", "--group-column", "group", "--blocks", "site") == 65
    assert "--blocks site, which makes 2 blocks" in caplog.text


def test_a_score_comes_from_a_phenotype_table(copied, caplog):
    scores = np.arange(12) % 2 * 10 + np.arange(12) / 10
    write_table(copied.bids / "phenotype/bdi.tsv", participant_id=PEOPLE[10::-1], total=scores[10::-1])
    assert copied.run("group", "--group-column", "total") == 0
    row = copied.table("jpji_tests").query(
        f"test == 'membership' and source == {copied.found(PATIENT_SOURCE)}"
    )
    assert row["effect"].item() == pytest.approx(stats.linregress(scores[:11], np.arange(11) % 2).slope)
    assert "missing value of total: sub-12" in caplog.text
    write_table(copied.bids / "phenotype/stai.tsv", participant_id=PEOPLE, total=-np.resize(scores, 16))
    assert copied.run("group", "--group-column", "total") == 65
    assert "bdi:total or stai:total" in caplog.text
    assert copied.run("group", "--group-column", "stai:total") == 0
    assert findings(copied).query("test == 'membership'")["effect"].item() < 0


@pytest.fixture(scope="module")
def crossover(tmp_path_factory):
    """Half get the drug first. Source 0 grows by 20% with each unit of the dose."""
    root, rng = tmp_path_factory.mktemp("crossover"), np.random.default_rng(1)
    for number, name in enumerate(PEOPLE[:10]):
        doses = np.roll([1 + number / 2, 0], number)
        for session, dose in zip("ab", doses, strict=True):
            courses = rng.standard_normal((80, 2)) * [1.2**dose, 1]
            write_run(root, f"{name}_ses-{session}_task-rest", bold_of([0, 4], rng, courses=courses, noise=2))
        pills = np.where(doses > 0, "drug", "placebo")
        write_table(
            root / name / f"{name}_sessions.tsv",
            session_id=["ses-b", "ses-a"],
            dose=doses[::-1],
            pill=pills[::-1],
        )
    app = App(root, tmp_path_factory.mktemp("crossover_output"))
    assert app.run("participant", "--unit", "run") == 0
    return app


def amplitude_row(app, comparison):
    table = app.table("jpji_tests").query(f"test == 'amplitude' and source == {app.found(0)}")
    return table.set_index("comparison").loc[comparison]


def test_a_sessions_level_is_compared_within_people(crossover):
    assert crossover.run("group", "--group-column", "pill") == 0
    row = amplitude_row(crossover, "drug vs placebo")
    assert row["effect"] == pytest.approx(3.25 * np.log(1.2), abs=0.08) and row["p_corrected"] < 0.05


def test_a_sessions_score_gives_the_slope_of_change_on_change(crossover):
    assert crossover.run("group", "--group-column", "dose") == 0
    assert amplitude_row(crossover, "dose, difference of ses-a vs ses-b")["effect"] == pytest.approx(
        np.log(1.2), abs=0.03
    )
    assert amplitude_row(crossover, "dose, in ses-b")["effect"] == pytest.approx(np.log(1.2), abs=0.04)


def test_one_session_takes_its_own_values(crossover, tmp_path):
    crossover = App(
        crossover.bids,
        shutil.copytree(crossover.output, tmp_path / "output", ignore=shutil.ignore_patterns("group")),
    )
    assert crossover.run("group", "--group-column", "pill", "--session-label", "a") == 0
    assert amplitude_row(crossover, "pill: drug vs placebo")["effect"] == pytest.approx(
        3 * np.log(1.2), abs=0.15
    )


def test_joined_sessions_that_differ_in_a_level_are_refused(crossover, tmp_path, caplog):
    app = App(crossover.bids, tmp_path)
    assert app.run("participant", "--participant-label", "01", "02", "03") == 0
    assert app.run("group", "--group-column", "pill") == 65
    assert "'pill' differs between the sessions joined in sub-01" in caplog.text
