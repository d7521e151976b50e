"""A trial with dropouts and a task, through the command line: models, checks and earlier hypotheses."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from studies import App, bold_of, confounds_of, words_of, write_run

from jpji_bids.outputs.stored import read_stored

PEOPLE, DROPOUTS, VOLUMES = 16, (14, 15), 90
EVENTS = pd.DataFrame({"onset": np.arange(8, 170, 28), "duration": 18, "trial_type": ["faces", "houses"] * 3})
TIMES = 2.0 * np.arange(VOLUMES)
TRIAL = ("--model", "arm * session + `Site no.` + mean_fd", "--test", "arm:session", "--reference", "arm=0")


def regressors():
    return make_first_level_design_matrix(TIMES, EVENTS, "spm", drift_model=None)[
        ["faces", "houses"]
    ].to_numpy()


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """In arm 1, source 3 doubles by the second session. Source 0 follows faces alone, in arm 1 twice as much.

    Sources 4 and 7 correlate during houses. Those who drop out have a source 3 of thrice the size.
    """
    top, rng = tmp_path_factory.mktemp("trial"), np.random.default_rng(0)
    faces, houses = regressors().T
    for person in range(PEOPLE):
        for session in (1,) if person in DROPOUTS else (1, 2):
            courses, coupling = rng.standard_normal((VOLUMES, 4)), 0.8 * houses.clip(0, 1)
            courses[:, 0] = 0.4 * courses[:, 0] + (1 + person % 2) * faces
            courses[:, 1] *= (1 + person % 2 * (session - 1)) * (3 if person in DROPOUTS else 1)
            courses[:, 3] = coupling * courses[:, 2] + np.sqrt(1 - coupling**2) * courses[:, 3]
            bold = bold_of([0, 3, 4, 7], rng, courses=courses, noise=2)
            write_run(
                top / "bids", f"sub-{person:02d}_ses-{session}_task-look", bold, confounds_of(rng, VOLUMES)
            )
    numbers = np.arange(PEOPLE)
    table = {
        "participant_id": [f"sub-{n:02d}" for n in numbers],
        "arm": numbers % 2,
        "Site no.": numbers // 8,
    }
    pd.DataFrame(table).to_csv(top / "bids/participants.tsv", sep="\t", index=False)
    EVENTS.to_csv(top / "bids/task-look_events.tsv", sep="\t", index=False)
    app = App(top / "bids", top / "output")
    app.both("--unit", "run", *TRIAL, "--task-contrast", "faces - houses")
    return app


def rows_of(app, table, test, source):
    return app.table(table).query(f"test == '{test}' and source == {app.found(source)}")


def test_the_trial_finds_the_change_in_one_arm(trial):
    (row,) = rows_of(trial, "jpji_tests", "amplitude", 3).itertuples()
    assert row.comparison == "arm:session: 1 vs 0 by ses-2 vs ses-1, adjusted for Site no., mean_fd"
    assert row.effect == pytest.approx(np.log(2), abs=0.2) and row.p_corrected <= 0.05
    assert row.n_participants == PEOPLE
    words = words_of(trial)
    assert "(ses-2 minus ses-1) that is more positive in arm 1 than in arm 0" in words
    assert "2 of them with no change to show" in words and "unadjusted d" in words
    values = rows_of(trial, "MeanFd_values", "amplitude", 3)
    changes = values.groupby("participant_id")["value"].agg(lambda visits: visits.iloc[-1] - visits.iloc[0])[
        :14
    ]
    checks = rows_of(trial, "MeanFd_checks", "amplitude", 3)
    assert checks[["against", "level", "n_participants"]].to_numpy().tolist() == [
        ["Site no.", 0, 8],
        ["Site no.", 1, 6],
    ]
    assert checks["effect"].iloc[0] == pytest.approx(changes[1:8:2].mean() - changes[0:8:2].mean(), abs=0.08)


def test_a_source_that_follows_faces_does_not_follow_houses(trial):
    rows = rows_of(trial, "task_summary", "task", 0).set_index("term")
    assert rows["p_corrected"][["faces", "faces - houses"]].max() <= 0.05
    assert abs(rows["effect"]["houses"]) < 0.05 * rows["effect"]["faces"]
    assert "Its activity is higher during faces than during houses" in words_of(trial)
    within = rows_of(trial, "task_checks", "task", 0).query("check == 'within' and term == 'faces'")
    assert within.query("against == 'arm'")["effect"].pct_change().iloc[1] == pytest.approx(1, abs=0.4)
    coupled = trial.table("task_summary").query("test == 'task_connectivity' and p_corrected <= 0.05")
    assert [sorted(pair) for pair in coupled[["source", "other_source"]].to_numpy()] == [
        sorted(map(trial.found, (4, 7)))
    ]
    assert coupled["effect"].item() < -0.2


def test_a_persons_estimates_are_nilearns(trial):
    name = "sub-03/ses-2/func/*"
    courses = pd.read_csv(trial.one(name + "networks_mixing.tsv"), sep="\t").to_numpy()
    removed = read_stored(trial.one(name + "pca_decomposition.json")).removed()
    (fitted,) = run_glm(courses, np.hstack([regressors(), removed]), noise_model="ols")[1].values()
    ours = trial.table("jpji_measures").query("participant_id == 'sub-03'").iloc[1]
    for term, expected in (("faces", fitted.theta[0]), ("faces - houses", fitted.theta[0] - fitted.theta[1])):
        assert [ours[f"task_{source:02d}_{term}"] for source in range(4)] == pytest.approx(expected, abs=2e-3)


def test_later_commands_keep_the_findings_and_compare_with_them(trial, tmp_path):
    app = App(trial.bids, shutil.copytree(trial.output, tmp_path / "other"))
    options = "--model", "arm * session + tsnr", "--test", "arm", "session:arm", "--reference", "arm=1"
    assert app.run("group", *options, "--compare-with", trial.output) == 0
    words = words_of(app)
    assert "5 hypotheses were tested on these sources, 2 of them by earlier commands" in words
    assert "adjusted for Site no., mean_fd 16 participants" in words
    assert "also tested with --task-contrast faces - houses" in words and "higher during faces than" in words
    assert "Its activity, in response to faces, is higher in arm 1 than in arm 0" in words
    assert len(json.loads(app.one("group/*statistics.json").read_text())["Contrasts"]) == 3
    matches = app.table("jpji_matches")
    assert matches["matched_source"].equals(matches["source"]) and matches["map_correlation"].min() > 0.999
    checks = rows_of(app, "Ses1AdjustedForTsnr_checks", "amplitude", 3).set_index("check")
    theirs = rows_of(trial, "jpji_tests", "amplitude", 3)["effect"].item()
    assert (checks["verdict"]["compared"], checks["effect"]["compared"]) == ("holds", pytest.approx(-theirs))
    moved = rows_of(app, "task_checks", "task", 0).query("check == 'adjusted'")["effect"].item()
    assert moved == pytest.approx(
        rows_of(app, "task_summary", "task", 0).query("term == 'faces'")["effect"].item(), rel=0.01
    )
    assert checks["effect"]["adjusted"] == pytest.approx(-np.log(2), abs=0.2)
    assert set(app.table("ArmSessionTsnr_checks").query("check == 'compared'")["verdict"]) == {"not tested"}


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        (
            ["--model", "arm + quality", "--baseline", "1"],
            0,
            "for lack of ses-1 or of another session: sub-14, sub-15",
        ),
        (["--model", "arn + tsnr"], 65, "Is 'arm' meant?"),
        (["--model", "arm * session", "--test", "session", "--baseline", "1"], 65, "session is ses-2 in all"),
        (["--model", "arm + condition"], 65, "--unit condition"),
        (["--model", "arm", "--reference", "arm=2"], 64, "Choose among 0, 1"),
        (["--task-contrast", "faces - cars"], 64, "no trial type 'cars'"),
        (["--compare-with", "nowhere"], 66, "holds no finished group level"),
    ],
)
def test_a_dry_run_checks_the_hypotheses(trial, caplog, options, code, words):
    assert trial.run("group", "--dry-run", *options) == code
    assert words in caplog.text
