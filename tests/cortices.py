"""Tiny studies on the surface with a planted truth, written with nibabel alone."""

import json
from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import cifti2, gifti
from scipy.spatial import ConvexHull

VERTICES = 500
SIDES = {"L": "CortexLeft", "R": "CortexRight"}
GRID, AFFINE = (12, 8, 8), np.array([[-4.0, 0, 0, 22], [0, 4, 0, -30], [0, 0, 4, -6], [0, 0, 0, 1]])
CIFTI = "space-fsLR_den-91k_bold.dtseries.nii"
GIFTI = "hemi-L_space-fsLR_den-32k_bold.func.gii"
# Two on the left, one on the right, and one in the left thalamus.
CENTRES = np.array([[-45, 5, 15], [-30, -45, 20], [45, -20, 25], [-8, -16, 8]])
PATIENT_SOURCE = 2


def sphere(count=VERTICES):
    """Points on a spiral, and their triangles."""
    height, turn = np.linspace(-1, 1, count + 2)[1:-1], np.arange(count) * np.pi * (3 - np.sqrt(5))
    points = np.column_stack([height, *(np.sqrt(1 - height**2) * [np.cos(turn), np.sin(turn)])])
    return points, ConvexHull(points).simplices


@cache
def hemisphere(side):
    """An ellipsoid with vertices of unequal areas. The first ones face the midline."""
    points, faces = sphere()
    return (points * [18, 36, 24] + [32, -15, 15]) * [-1 if side == "L" else 1, 1, 1], faces


CORTEX = np.arange(VERTICES) >= 40


def save_mesh(path, points, faces, **fields):
    path.parent.mkdir(parents=True, exist_ok=True)
    arrays = [
        gifti.GiftiDataArray(points.astype(np.float32), "NIFTI_INTENT_POINTSET", meta=fields),
        gifti.GiftiDataArray(faces.astype(np.int32), "NIFTI_INTENT_TRIANGLE"),
    ]
    nib.save(gifti.GiftiImage(darrays=arrays), path)
    return path


def save_meshes(folder, name="hemi-{}_midthickness.surf.gii", moved=lambda points: points):
    return [
        save_mesh(
            folder / name.format(side),
            moved(hemisphere(side)[0]),
            hemisphere(side)[1],
            AnatomicalStructurePrimary=structure,
        )
        for side, structure in SIDES.items()
    ]


def brain_models(cortex=CORTEX):
    """The two thalami touch."""
    left, right = (cifti2.BrainModelAxis.from_mask(cortex, name) for name in SIDES.values())
    for name, part in (("ThalamusLeft", slice(6, 11)), ("ThalamusRight", slice(1, 6))):
        mask = np.zeros(GRID, bool)
        mask[part, 1:7, 1:7] = True
        right = right + cifti2.BrainModelAxis.from_mask(mask, name, AFFINE)
    return left + right


MODELS = brain_models()
VERTEX_POSITIONS = np.vstack([hemisphere(side)[0] for side in SIDES])
POSITIONS = np.vstack(
    [VERTEX_POSITIONS[np.tile(CORTEX, 2)], nib.affines.apply_affine(AFFINE, MODELS.voxel[MODELS.volume_mask])]
)


def save_cifti(path, data, models=MODELS, rows=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = cifti2.Cifti2Image(data, (rows or cifti2.SeriesAxis(0, 2.0, len(data)), models))
    image.nifti_header.set_intent("ConnDenseScalar" if rows else "ConnDenseSeries")
    nib.save(image, path)
    return path


def save_gifti(path, data):
    """`path` is the left hemisphere's."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for side, half in zip(SIDES, np.split(data.astype(np.float32), 2, axis=1), strict=True):
        arrays = [
            gifti.GiftiDataArray(row, "NIFTI_INTENT_TIME_SERIES", meta={"TimeStep": "2000.0"}) for row in half
        ]
        nib.save(
            gifti.GiftiImage(darrays=arrays), path.with_name(path.name.replace("hemi-L", f"hemi-{side}"))
        )
    return path


def save_labels(path, numbers, *names):
    """Each hemisphere has its own `names`, for the numbers from 1."""
    for side, half, words in zip(SIDES, np.split(numbers.astype(np.int32), 2), names, strict=True):
        image = gifti.GiftiImage(darrays=[gifti.GiftiDataArray(half, "NIFTI_INTENT_LABEL")])
        for key, word in enumerate(["???", *words]):
            image.labeltable.labels.append(label := gifti.GiftiLabel(key))
            label.label = word
        nib.save(image, path.with_name(path.name.replace("hemi-L", f"hemi-{side}")))
    return path


def load(path):
    """Maps x places."""
    if path.suffix == ".nii":
        return nib.load(path).get_fdata()
    pair = (nib.load(path.with_name(path.name.replace("hemi-L", f"hemi-{side}"))) for side in SIDES)
    return np.hstack([[array.data for array in image.darrays] for image in pair])


def source_maps(positions=POSITIONS):
    return np.exp(-0.5 * (np.linalg.norm(positions - CENTRES[:, None], axis=2) / 7) ** 2)


def group_maps(app, ending="desc-jpji_components"):
    return load(min(app.output.glob(f"group/*{ending}.*ii")))


def positions_of(maps):
    return POSITIONS if maps.shape[-1] == len(MODELS) else VERTEX_POSITIONS


def number_of(app, source):
    """Which of the group's maps the planted source is."""
    maps = group_maps(app)
    likeness = np.corrcoef(source_maps(positions_of(maps))[source], maps)[0, 1:]
    assert likeness.max() > 0.9
    return int(likeness.argmax())


def series_of(maps, rng, volumes=60):
    signal = 6 * rng.standard_normal((volumes, len(maps))) @ maps
    return (1000 + signal + 0.6 * rng.standard_normal(signal.shape)).astype(np.float32)


def write_run(root, name, data, ending=CIFTI, models=MODELS):
    path = root / name.split("_")[0] / "func" / f"{name}_{ending}"
    save_gifti(path, data) if ending.endswith(".gii") else save_cifti(path, data, models)
    path.with_name(path.name.split(".")[0] + ".json").write_text(json.dumps({"RepetitionTime": 2.0}))
    return path


def two_groups(size, positions=POSITIONS, widened=0.0):
    """The patients, who are every second, also hold source 2. Their source 0 may be wider."""
    rng = np.random.default_rng(0)
    for number in range(1, size + 1):
        maps = source_maps(positions)[: 4 if positions is POSITIONS else 3]
        maps[0] **= 1 - widened * (number % 2 == 0)
        yield f"sub-{number:02d}", series_of(np.delete(maps, PATIENT_SOURCE, 0) if number % 2 else maps, rng)


def write_two_groups(root, ending=CIFTI, size=10, widened=0.0):
    is_pair = ending.endswith(".gii")
    runs = dict(two_groups(size, VERTEX_POSITIONS if is_pair else POSITIONS, widened))
    for name, data in runs.items():
        write_run(root, f"{name}_task-rest", data * np.tile(CORTEX, 2) if is_pair else data, ending)
    table = pd.DataFrame({"participant_id": list(runs), "group": ["control", "patient"] * (size // 2)})
    table.to_csv(root / "participants.tsv", sep="\t", index=False)
