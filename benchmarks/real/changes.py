"""Is a change in half of the people found? Both levels run on each study, with default options."""

import json
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.real.absences import rescaled, with_new_network
from benchmarks.real.cohorts import Cohort
from benchmarks.real.methods import Networks
from benchmarks.real.people import Figures
from jpji_bids.cli import main

ALIKE = 0.4


def of_changes(cohort: Cohort, steady: tuple[Networks, np.ndarray], rng: np.random.Generator) -> Figures:
    (networks, choices), figures = steady, {}
    changed, network = rng.permutation(len(cohort.scans)) % 2, rng.choice(choices)
    studies = {
        f"{factor} times as loud": (
            rescaled(cohort, networks, network, factor**changed),
            networks.maps[network],
        )
        for factor in (0.5, 1.45)
    }
    for name, (study, truth) in (studies | {"new": with_new_network(cohort, 1.5 * changed, rng)}).items():
        maps, findings = analyse(study, changed)
        likeness = np.abs(maps @ truth) / len(truth)
        on_it = findings.isin([likeness.argmax(), *np.flatnonzero(likeness > ALIKE)]).any(axis=1)
        figures |= {
            f"{name}: r": likeness.max(),
            f"{name}: found": on_it.any(),
            f"{name}: stray": not on_it.all(),
        }
    return figures


def analyse(cohort: Cohort, groups: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
    """The group's maps, and the sources of each significant test."""
    with tempfile.TemporaryDirectory() as folder:
        study, output = Path(folder, "study"), Path(folder, "output")
        write_study(study, cohort, groups)
        for level in ("participant", "group"):
            if main([str(study), str(output), level, "--group-column", "group", "--n-permutations", "1000"]):
                raise RuntimeError(f"The {level} level failed.")
        (image,), (table,) = (
            output.glob(f"group/*desc-jpji_{end}") for end in ("components.nii.gz", "tests.tsv")
        )
        tests = pd.read_csv(table, sep="\t")
        findings = tests.loc[tests["p_corrected"] <= 0.05, ["source", "other_source"]]
        return nib.load(image).get_fdata()[cohort.mask].T, findings


def write_study(root: Path, cohort: Cohort, groups: np.ndarray) -> None:
    names = [f"sub-{number:02d}" for number in range(len(groups))]
    for name, scan in zip(names, cohort.scans, strict=True):
        volumes = np.zeros((*cohort.mask.shape, len(scan)), np.float32)
        volumes[cohort.mask] = 100 + scan.T
        stem = root / name / "func" / f"{name}_task-rest_space-IXI549Space_desc-preproc_bold"
        stem.parent.mkdir(parents=True)
        nib.Nifti1Image(volumes, cohort.affine).to_filename(stem.with_suffix(".nii"))
        stem.with_suffix(".json").write_text(json.dumps({"RepetitionTime": 2, "SkullStripped": True}))
    table = pd.DataFrame({"participant_id": names, "group": np.where(groups, "changed", "other")})
    table.to_csv(root / "participants.tsv", sep="\t", index=False)
    about = {"Name": "Real scans", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(about))
