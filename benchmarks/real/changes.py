"""Is a change in half of the people found? Both levels run on each study, with default options."""

import tempfile

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.real.absences import rescaled, with_new_network
from benchmarks.real.cohorts import Cohort
from benchmarks.real.methods import Networks
from benchmarks.real.people import Figures
from jpji_bids import analyse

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
        maps, findings = _maps_and_findings(study, changed)
        likeness = np.abs(maps @ truth) / len(truth)
        on_it = findings.isin([likeness.argmax(), *np.flatnonzero(likeness > ALIKE)]).any(axis=1)
        figures |= {
            f"{name}: r": likeness.max(),
            f"{name}: found": on_it.any(),
            f"{name}: stray": not on_it.all(),
        }
    return figures


def _maps_and_findings(cohort: Cohort, changed: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
    """The group's maps, and the sources of each significant test."""
    images = []
    for scan in cohort.scans:
        volumes = np.zeros((*cohort.mask.shape, len(scan)), np.float32)
        volumes[cohort.mask] = 100 + scan.T
        images.append(nib.Nifti1Image(volumes, cohort.affine))
    people = pd.DataFrame({"group": np.where(changed, "changed", "other")})
    mask = nib.Nifti1Image(cohort.mask.astype(np.uint8), cohort.affine)
    options = {"repetition_time": 2, "space": "IXI549Space", "mask": mask, "n_permutations": 1000}
    with tempfile.TemporaryDirectory() as output:
        analysis = analyse(images, people, output, group_column="group", **options)
        findings = analysis.tests.query("p_corrected <= 0.05")[["source", "other_source"]]
        return analysis.maps.get_fdata()[cohort.mask].T, findings
