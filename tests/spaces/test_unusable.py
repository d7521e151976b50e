"""Places without signal, brain models that differ, and GIFTI files that claim too much."""

import re

import cortices
import numpy as np
import pytest
from cortices import MODELS, save_cifti, save_gifti
from nibabel import cifti2
from studies import MASK, bold_of, save

from jpji_bids.errors import BadData
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import describe_spaces
from jpji_bids.spaces.surface.meshes import read_mesh


@pytest.mark.parametrize("baseline", [1000, 0])
@pytest.mark.parametrize("share", [0.1, 0.6])
@pytest.mark.parametrize("name", ["run.nii", "run.dtseries.nii"])
def test_values_near_zero_leave_the_mask_and_dim_ones_stay(tmp_path, baseline, share, name):
    rng, shape = np.random.default_rng(0), MASK.shape if name == "run.nii" else (len(MODELS),)
    place = np.linspace(0, 1, np.prod(shape)).reshape(shape)
    gain = np.select([place < share, place > 0.95], [0, 0.1], 1)[..., None]
    data = gain * rng.normal(baseline, 10, (*shape, 20)) + rng.normal(0, 1e-3, (*shape, 20))
    run = open_image(
        save(tmp_path / name, data) if name == "run.nii" else save_cifti(tmp_path / name, data.T)
    )
    assert np.array_equal(run.space.smooth(run, 0.0, None)[1].mask, place >= share)


def test_a_source_outside_the_field_of_view_is_not_lacked(copied):
    bold = bold_of([0, 1], np.random.default_rng(0))
    bold[:7, :6, :6] = 1e-4 * np.random.default_rng(1).random((7, 6, 6, 80))
    save(next(copied.bids.glob("sub-01/func/*bold.nii.gz")), bold)
    copied.both("--participant-label", "01", "03", "05", "07")
    assert "lacks" not in set(copied.table("strength")["presence"])
    assert not copied.maps("group/*jpji_mask.nii.gz")[:7, :6, :6].any()


def test_brain_models_with_equal_counts_are_told_apart(tmp_path):
    voxels, solid = MODELS.voxel.copy(), MODELS.volume_mask
    voxels[solid, 0] = MODELS.volume_shape[0] - 1 - voxels[solid, 0]
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = MODELS.volume_shape[0] - 1
    mirrored = cifti2.BrainModelAxis(
        MODELS.name, voxels, MODELS.vertex, MODELS.affine @ flip, MODELS.volume_shape, MODELS.nvertices
    )
    others = [
        MODELS[np.arange(len(MODELS))[::-1]],
        mirrored,
        cortices.brain_models(np.roll(cortices.CORTEX, 9)),
    ]
    data = np.zeros((2, len(MODELS)), np.float32)
    paths = [
        save_cifti(tmp_path / f"{n}.dtseries.nii", data, axis) for n, axis in enumerate([MODELS] * 2 + others)
    ]
    first, second, *odd = describe_spaces([open_image(path).space for path in paths])
    assert first == second
    for text, words in zip(
        odd, ["another order", "order of axes", "in the left cortex, right cortex"], strict=True
    ):
        assert words in text


def with_last(path, attribute, value):
    start, end = re.fullmatch(f'(?s)(.*){attribute}="[^"]*"(.*)', path.read_text()).groups()
    path.write_text(f'{start}{attribute}="{value}"{end}')
    return path


@pytest.mark.parametrize("volumes", [1, 3])
@pytest.mark.parametrize(
    ("attribute", "value"),
    [("Dimensionality", 2 * 10**9), ("Dim0", 2 * 10**9), ("Dim0", -1), ("Encoding", "ExternalFileBinary")],
)
def test_a_gifti_file_that_claims_too_much_is_refused(tmp_path, volumes, attribute, value):
    path = with_last(save_gifti(tmp_path / "hemi-L_bold.func.gii", np.ones((volumes, 40))), attribute, value)
    with pytest.raises(BadData, match="damaged"):
        open_image(path).table()
    with pytest.raises(BadData, match="damaged"):
        read_mesh(with_last(cortices.save_meshes(tmp_path)[0], attribute, value), "CortexLeft")


def test_packed_data_beyond_the_shape_are_not_unpacked(tmp_path):
    path = save_gifti(tmp_path / "hemi-L_bold.func.gii", np.random.default_rng(0).random((1, 8000)))
    with pytest.raises(BadData, match="more than its shape allows"):
        open_image(with_last(path, "Dim0", 2)).table()
