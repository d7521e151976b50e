"""The Boutiques descriptor and the SLURM script make commands that the parser takes."""

import json
import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from boutiques import bosh

from containers.descriptor import descriptor
from jpji_bids import fetch_atlases
from jpji_bids.parser import parse_settings

CONTAINERS = Path(__file__).parents[2] / "containers"


def test_the_descriptor_is_current_and_valid(tmp_path):
    path = CONTAINERS / "boutiques.json"
    assert json.loads(path.read_text()) == descriptor(), "run `make descriptor`"
    invocation = {
        "InputDataset": "/in",
        "OutputLocation": "/out",
        "AnalysisLevel": "group",
        "no_despike": True,
    }
    invocation |= {"participant_label": ["01", "02"], "smoothing_fwhm": 4.5, "n_components": "min"}
    invocation |= {"surfaces": ["/left.surf.gii", "/right.surf.gii"]}
    (tmp_path / "invocation.json").write_text(json.dumps(invocation))
    command = bosh(["exec", "simulate", str(path), "-i", str(tmp_path / "invocation.json")]).shell_command
    settings = parse_settings(shlex.split(command)[1:])
    assert (settings.participant_label, settings.smoothing_fwhm, settings.despike) == (
        ("01", "02"),
        4.5,
        False,
    )
    assert settings.surfaces == (Path("/left.surf.gii"), Path("/right.surf.gii"))


def test_every_licence_is_stored_where_the_credits_say(tmp_path, monkeypatch):
    (text := tmp_path / "text").write_text("the terms")
    monkeypatch.setattr(fetch_atlases, "LICENCES", dict.fromkeys(fetch_atlases.LICENCES, text.as_uri()))
    fetch_atlases.download_licences(tmp_path / "home")
    named = re.findall(r"`(licences/\w+\.txt)`", (tmp_path / "home/CREDITS.md").read_text())
    assert [(tmp_path / "home" / name).read_text() for name in named] == 3 * ["the terms"]
    text.unlink()
    with pytest.raises(SystemExit, match="did not arrive"):
        fetch_atlases.download_licences(tmp_path / "home")


@pytest.fixture
def submit(tmp_path):
    """Stand-ins: sbatch runs the array's task 1 at once, and apptainer notes its arguments."""
    for name in ("my data/sub-01", "my data/sub-b", "raw", "bin"):
        (tmp_path / name).mkdir(parents=True)
    stand_ins = {
        "scontrol": "exit 1",
        "sbatch": 'echo "$@" >> submitted; SLURM_ARRAY_TASK_ID=1 bash >&2; echo $? >> codes; echo "77;a"',
        "apptainer": 'printf "%q " "$@" >> calls; echo >> calls; exit "${CODE:-0}"',
    }
    for name, script in stand_ins.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    def run(*options, **variables):
        command = [CONTAINERS / "slurm.sh", "image.sif", "my data", "raw", "out", *options]
        environment = os.environ | {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}"} | variables
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)
        calls = map(shlex.split, (tmp_path / "calls").read_text().splitlines())
        jobs = (tmp_path / "submitted").read_text().splitlines()
        return jobs, [parse_settings(words[words.index("/data") :]) for words in calls]

    return run


def test_the_slurm_script_runs_each_participant_and_then_the_group(submit):
    (array, group), (first, second) = submit("--group-column", "my $group")
    assert "--array=0-1" in array and "--time=30 " in array and "--dependency=afterok:77 " in group
    assert (first.analysis_level, first.participant_label) == ("participant", ("b",))
    assert (second.analysis_level, second.group_column, second.participant_label) == (
        "group",
        "my $group",
        (),
    )


def test_more_participants_than_an_array_has_tasks(submit, tmp_path):
    for number in range(2500):
        (tmp_path / f"my data/sub-x{number:04d}").mkdir()
    (array, _), calls = submit()
    assert "--array=0-1000 " in array and "--time=90 " in array
    assert [call.participant_label for call in calls] == [("b",), ("x1000",), ("x2001",), ()]


def test_the_users_participants_and_resources_are_kept(submit, tmp_path):
    (tmp_path / "my data/sub-a").mkdir()
    options = "--participant_label b sub-01 b --mem=3000 --partition long --group-mem 5000 --random-seed 4"
    (array, group), (first, second) = submit(*options.split())
    assert "--array=0-1 " in array and "--partition=long " in array and "--partition=long " in group
    assert (first.participant_label, first.mem_mb, first.random_seed) == (("b",), 2700, 4)
    assert (second.participant_label, second.mem_mb) == (("01", "b"), 4500)


@pytest.mark.parametrize(("app", "task"), [("18", "0"), ("65", "65")])
def test_only_a_participant_without_runs_does_not_fail_the_task(submit, tmp_path, app, task):
    submit(CODE=app)
    assert (tmp_path / "codes").read_text().split()[0] == task


@pytest.mark.parametrize("options", ["--participant-label 99", "--mem 8G", "--time --mem 1"])
def test_a_mistake_submits_nothing(submit, tmp_path, options):
    with pytest.raises(subprocess.CalledProcessError, match="status 64"):
        submit(*options.split())
    assert not (tmp_path / "submitted").exists()
