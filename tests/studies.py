"""Tiny studies with a planted truth, written with nibabel and pandas alone."""

import html
import json
import re
import shutil
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from jpji_bids.cli import main

SHAPE = (14, 16, 12)
AFFINE = np.array([[8.0, 0, 0, -52], [0, 8, 0, -76], [0, 0, 8, -36], [0, 0, 0, 1]])
SPACE = "space-MNI152NLin2009cAsym"
MASK = np.zeros(SHAPE, bool)
MASK[1:-1, 1:-1, 1:-1] = True
CENTRES = list(product((3, 10), (3, 8, 12), (3, 8)))
MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
PATIENT_SOURCE = 2


def blob(centre, width=1.1):
    distance = np.linalg.norm(np.indices(SHAPE).T - np.array(centre), axis=-1).T
    return np.exp(-0.5 * (distance / width) ** 2)


def source_map(source):
    return blob(CENTRES[source])


def bold_of(sources, rng, volumes=80, noise=0.6, courses=None):
    """x, y, z, time; bright inside the mask and dark outside."""
    if courses is None:
        courses = rng.standard_normal((volumes, len(sources)))
    signal = 6 * np.stack([source_map(source) for source in sources], axis=-1) @ courses.T
    return (MASK[..., None] * (1000 + signal + noise * rng.standard_normal(signal.shape))).astype(np.float32)


def confounds_of(rng, volumes):
    table = pd.DataFrame(rng.normal(0, 0.02, (volumes, 6)).cumsum(axis=0), columns=MOTION)
    for name in ("white_matter", "csf", "global_signal"):
        table[name] = rng.normal(1000, 2, volumes)
    for name in list(table):
        table[f"{name}_derivative1"] = table[name].diff()
        table[f"{name}_power2"] = table[name] ** 2
        table[f"{name}_derivative1_power2"] = table[name].diff() ** 2
    table["framewise_displacement"] = np.append(np.nan, rng.uniform(0.05, 0.3, volumes - 1))
    table["std_dvars"] = np.append(np.nan, rng.uniform(0.9, 1.2, volumes - 1))
    return table


def save(path, data, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data, affine), path)
    return path


def write_run(root, name, bold, confounds=None, space=SPACE, affine=AFFINE, mask=MASK, repetition_time=2.0):
    """`name` is like sub-01_task-rest. Returns the BOLD file."""
    folder = root.joinpath(*(part for part in name.split("_") if part[:4] in ("sub-", "ses-")), "func")
    stem = f"{name}_{space}" if space else name
    path = save(folder / f"{stem}_desc-preproc_bold.nii.gz", bold, affine)
    if repetition_time:
        (folder / f"{stem}_desc-preproc_bold.json").write_text(
            json.dumps({"RepetitionTime": repetition_time})
        )
    if mask is not None:
        save(folder / f"{stem}_desc-brain_mask.nii.gz", mask.astype(np.uint8), affine)
    if confounds is not None:
        confounds.to_csv(
            folder / f"{name}_desc-confounds_timeseries.tsv", sep="\t", index=False, na_rep="n/a"
        )
    return path


def write_two_groups(root, size=12, seed=0):
    """Everybody holds sources 0 and 1, and the even-numbered participants, the patients, also source 2."""
    rng = np.random.default_rng(seed)
    names = [f"sub-{number:02d}" for number in range(1, size + 1)]
    groups = ["control", "patient"] * (size // 2)
    for name, group in zip(names, groups, strict=True):
        sources = [0, 1, PATIENT_SOURCE] if group == "patient" else [0, 1]
        write_run(root, f"{name}_task-rest", bold_of(sources, rng), confounds_of(rng, 80))
    table = pd.DataFrame(
        {"participant_id": names, "group": groups, "age": rng.uniform(20, 60, size).round(1)}
    )
    table.to_csv(root / "participants.tsv", sep="\t", index=False)


@dataclass
class App:
    """Runs the command line on one study, and reads what it wrote."""

    bids: Path
    output: Path

    def run(self, level, *options):
        arguments = [self.bids, self.output, level, "--nprocs", 1, "--n-permutations", 500, *options]
        return main([str(argument) for argument in arguments])

    def both(self, *options):
        assert self.run("participant", *options) == 0
        assert self.run("group", *options) == 0

    def one(self, pattern):
        (path,) = self.output.glob(pattern)
        return path

    def table(self, kind):
        return pd.read_csv(self.one(f"group/*{kind}.tsv"), sep="\t")

    def record(self, subject="01"):
        return json.loads(self.one(f"sub-{subject}/**/*desc-pca_decomposition.json").read_text())

    def maps(self, pattern):
        return nib.load(self.one(pattern)).get_fdata()

    def found(self, source):
        """The number of the shared source that is the planted one."""
        maps = self.maps("group/*desc-jpji_components.nii.gz")[MASK].T
        likeness = np.corrcoef(source_map(source)[MASK], maps)[0, 1:]
        assert likeness.max() > 0.9
        return int(likeness.argmax())

    def contents(self, pattern="**/*.*"):
        return {str(path.relative_to(self.output)): path.read_bytes() for path in self.output.glob(pattern)}


def copy_of(app, folder):
    return App(*(shutil.copytree(part, folder / part.name) for part in (app.bids, app.output)))


def words_of(app):
    """What a reader sees of the group's report."""
    page = re.sub(r"(?s)<(script|style)\b.*?</\1>", "", app.one("group/*report.html").read_text())
    return " ".join(html.unescape(re.sub("<[^>]*>", "", page)).split())
