"""The paper's depression analysis, and CircleCI's scripts, on a simulated twin of ds000171."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import cortices
import numpy as np
import pytest
from ds000171_twin import MDD_SOURCE, write_twin
from studies import App, source_map

from jpji_bids.cli import main

TOP = Path(__file__).parents[2]
EMOTIONS = ["positive_music", "negative_music", "positive_nonmusic", "negative_nonmusic"]


@pytest.fixture(scope="module")
def fmriprep(tmp_path_factory):
    return write_twin(tmp_path_factory.mktemp("ds000171"))


def validator_errors(folder):
    command = [Path(sys.executable).with_name("bids-validator-deno"), folder, "--json"]
    result = subprocess.run(command, capture_output=True, env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"})
    issues = json.loads(result.stdout)["issues"]["issues"]
    return [(issue["code"], issue.get("location")) for issue in issues if issue["severity"] == "error"]


@pytest.mark.parametrize("ending", [cortices.CIFTI, "hemi-L_space-fsaverage5_bold.func.gii"])
def test_the_validator_passes_surface_outputs(app, ending):
    cortices.write_two_groups(app.bids, ending, 2)
    app.both("--smoothing-fwhm", 0)
    assert validator_errors(app.output) == []


def test_the_depression_analysis(fmriprep, tmp_path):
    app = App(fmriprep, tmp_path)
    statistics = "--group-column", "group", "--covariates", "age", "sex"
    app.both("--conditions", *EMOTIONS, "--n-components", 10, *statistics)
    datasets = app.table("jpji_datasets")
    assert len(datasets) == 15 * 4
    volumes = datasets.groupby("condition")["n_volumes"].median()
    assert volumes[EMOTIONS[:2]].between(60, 66).all() and volumes[EMOTIONS[2:]].between(40, 44).all()
    assert datasets["n_volumes"].min() < 35  # the short runs end before their last block

    source = app.found(MDD_SOURCE)
    assert app.table("jpji_sources")["n_datasets"][source] == 7 * 4
    contrast = "groupMajorDepressiveDisorderVsNeverDepressedControlAdjustedForAgeSex"
    tests = app.table(f"{contrast}_summary").query("test == 'membership' and p_corrected <= 0.05")
    assert tests[["source", "n_participants"]].to_numpy().tolist() == [[source, 15]]
    cluster = app.table(f"{contrast}_clusters").query("source == @source").iloc[0]
    assert cluster["peak_statistic"] > 0 and cluster["peak_region"] == "planted region"
    found = app.maps(f"group/*{contrast}_stat-t_desc-fwe_statmap.nii.gz")[..., source] != 0
    assert np.sum(found & (source_map(MDD_SOURCE) < 1e-3)) <= 2  # nothing away from the blob
    # The conditions differ in length, and in nothing else.
    conditions = app.table("jpji_tests").query("comparison.str.contains('music vs ')")
    assert conditions["contrast"].nunique() == 6 and conditions["p_corrected"].min() > 0.005
    subgroups = app.table("jpji_subgroups").groupby("subgroup")["participant_id"]
    assert sorted(members.str.contains("mdd").mean() for _, members in subgroups) == [0, 1]


def test_circlecis_scripts_and_the_validator(fmriprep, tmp_path):
    scripts, data, output = TOP / ".circleci", tmp_path / "data", tmp_path / "output"
    sources = ["--raw", fmriprep.parents[1].as_uri(), "--derivatives", fmriprep.as_uri()]
    subprocess.run([sys.executable, scripts / "fetch.py", data, *sources], check=True)
    # The script prints its four commands, which run in this process to save their start-ups.
    printing = ["bash", "-c", 'printf "%q " "$@"; echo', "-"]
    commands = subprocess.check_output([scripts / "analyse.sh", data, output, *printing], text=True)
    assert [main([*shlex.split(line), "--nprocs", "1"]) for line in commands.splitlines()] == 4 * [0]
    check = [sys.executable, scripts / "check.py", output]
    subprocess.run(check, check=True)
    assert validator_errors(output / "by-subject") == validator_errors(output / "by-condition") == []

    # Both checks can fail.
    (table,) = output.glob("by-subject/group/*_datasets.tsv")
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:-1]))
    assert subprocess.run(check, capture_output=True).returncode == 1
    (output / "by-subject" / ".bidsignore").unlink()
    assert validator_errors(output / "by-subject")
