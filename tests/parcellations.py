"""Tiny studies of parcel time series with a planted truth, named as the pipelines name them."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
from studies import AFFINE, SHAPE, save

NETWORKS = ["Vis", "SomMot", "Default", "Cont"]  # the last is the patients' alone
MEMBERS = np.repeat([0, 1, 2, 3, -1], [12, 12, 12, 12, 72])
NAMES = [f"LH_{[*NETWORKS, 'Limbic'][network]}_{n + 1}" for n, network in enumerate(MEMBERS)]
MAPS = np.equal.outer(range(4), MEMBERS) * np.random.default_rng(0).uniform(0.8, 1.4, len(MEMBERS))
XCPD = "space-MNI152NLin2009cAsym_seg-Tiny_stat-mean_timeseries"


def series_of(rng, networks=3, volumes=100):
    """Time x parcels, each with its own gain."""
    data = rng.standard_normal((volumes, networks)) @ MAPS[:networks]
    data += 0.6 * rng.standard_normal(data.shape)
    return pd.DataFrame(data * rng.uniform(5, 20, len(NAMES)), columns=NAMES)


def write_series(root, name, table, sidecar=None, folder="", **options):
    """`name` is like sub-01_task-rest_seg-Tiny_timeseries."""
    path = root / name.partition("_")[0] / "func" / folder / f"{name}.tsv"
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, **{"sep": "\t", "index": False, "na_rep": "n/a", "float_format": "%.6g"} | options)
    if sidecar != {}:
        path.with_suffix(".json").write_text(json.dumps(sidecar or {"RepetitionTime": 2.0}))
    return path


def write_ptseries(path, table, step=2.0):
    models = nib.cifti2.BrainModelAxis.from_mask(np.ones(table.shape[1], bool), "CortexLeft")
    parcels = nib.cifti2.ParcelsAxis.from_brain_models(
        [(name, models[n : n + 1]) for n, name in enumerate(table)]
    )
    axes = nib.cifti2.SeriesAxis(0, step, len(table)), parcels
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Cifti2Image(table.to_numpy(np.float32), axes).to_filename(path)
    return path


def atlas_labels():
    """Cubes of 2 x 2 x 2 voxels. Parcel n has the label n + 1."""
    labels = np.zeros(SHAPE, np.int16)
    labels[2:10, 2:14, 1:11] = np.kron(1 + np.arange(len(NAMES)).reshape(4, 6, 5), np.ones((2, 2, 2)))
    return labels


def write_atlas(folder, stem="atlas-Tiny", **columns):
    image = save(folder / f"{stem}_space-MNI152NLin2009cAsym_dseg.nii.gz", atlas_labels(), AFFINE)
    table = pd.DataFrame({"index": 1 + np.arange(len(NAMES)), "name": NAMES} | columns)
    table.to_csv(folder / f"{stem}_dseg.tsv", sep="\t", index=False)
    return image


def write_two_groups(root, size=12, changed=lambda number, table: table):
    """The even-numbered participants are the patients."""
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"participant_id": [f"sub-{n:02d}" for n in range(1, size + 1)]})
    for number, name in enumerate(people["participant_id"], 1):
        write_series(root, f"{name}_task-rest_{XCPD}", changed(number, series_of(rng, 4 - number % 2)))
    people["group"] = ["control", "patient"] * (size // 2)
    people.to_csv(root / "participants.tsv", sep="\t", index=False)
