"""The Boutiques descriptor and the SLURM example make commands that the parser takes."""

import json
import os
import shlex
import subprocess
from pathlib import Path

from boutiques import bosh

from containers.descriptor import descriptor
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
    (tmp_path / "invocation.json").write_text(json.dumps(invocation))
    command = bosh(["exec", "simulate", str(path), "-i", str(tmp_path / "invocation.json")]).shell_command
    settings = parse_settings(shlex.split(command)[1:])
    assert (settings.participant_label, settings.smoothing_fwhm, settings.despike) == (
        ("01", "02"),
        4.5,
        False,
    )


def test_the_slurm_example_runs_each_participant_and_then_the_group(tmp_path):
    for name in ("my data/sub-01", "my data/sub-b", "raw", "bin"):
        (tmp_path / name).mkdir(parents=True)
    stand_ins = {
        "sbatch": 'echo "$@" >> submitted; SLURM_ARRAY_TASK_ID=1 bash; echo "77;cluster"',
        "apptainer": 'printf \'%s\\n\' "$@" > "call-$(wc -l < submitted)"',
    }
    for name, script in stand_ins.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    command = [CONTAINERS / "slurm.sh", "image.sif", "my data", "raw", "out", "--group-column", "my group"]
    environment = os.environ | {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}"}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)

    array, group = (tmp_path / "submitted").read_text().splitlines()
    assert "--array=0-1" in array and "--dependency=afterok:77 " in group
    calls = ((tmp_path / f"call-{number}").read_text().splitlines() for number in (1, 2))
    first, second = (parse_settings(words[words.index("/data") :]) for words in calls)
    assert (first.analysis_level, first.participant_label) == ("participant", ("b",))
    assert (second.analysis_level, second.group_column, second.participant_label) == ("group", "my group", ())
