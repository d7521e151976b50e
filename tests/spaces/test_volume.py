"""Volumes, against SciPy and known shapes."""

import gzip

import nibabel as nib
import numpy as np
import pytest
from nilearn.datasets import load_mni152_template
from scipy.ndimage import gaussian_filter
from studies import MASK, SHAPE, bold_of

from jpji_bids.files.writing import transaction
from jpji_bids.spaces import mni_brain, open_image
from jpji_bids.spaces.volume import Volume, compute_mask, smoothing


def test_smoothing_is_scipys():
    bold = np.random.default_rng(0).standard_normal((*SHAPE, 3)).astype(np.float32)
    affine = np.diag([2.0, 3, 4, 1])
    data, mask, _ = smoothing.smooth_series(np.moveaxis(bold, -1, 0), 3, MASK, affine, 6, None)
    sigmas = 6 / np.sqrt(8 * np.log(2)) / np.array([2, 3, 4])
    expected = gaussian_filter((bold[..., 2] - bold[..., 0]) * MASK, sigmas, mode="constant")
    assert np.array_equal(mask, MASK)
    assert np.allclose(data[2], expected[MASK], atol=1e-5)


def test_a_mask_is_computed_from_a_whole_head():
    bold = bold_of([0], np.random.default_rng(0)) + np.random.default_rng(1).rayleigh(10, (*SHAPE, 80))
    assert np.array_equal(compute_mask(np.moveaxis(bold, -1, 0), skull_stripped=False), MASK)


@pytest.mark.parametrize("share", [0.001, 0.5, 1], ids=["long gaps", "speckle", "long runs"])
@pytest.mark.parametrize("zeros", [0, 0.9], ids=["dense", "thresholded"])
def test_written_maps_open_in_other_readers(share, zeros, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "maps.nii.gz"
    space = Volume(rng.random((31, 40, 33)) < share, np.eye(4))
    maps = rng.standard_normal((3, space.size)) * (rng.random(space.size) > zeros)
    with transaction() as files:
        space.write(files, path, maps)
    volumes = nib.Nifti1Image.from_bytes(gzip.decompress(path.read_bytes())).get_fdata()  # checks the sum
    assert np.array_equal(volumes[space.mask].T, maps.astype(np.float32)) and not volumes[~space.mask].any()
    assert np.array_equal(space.read(open_image(path)), maps.astype(np.float32))
    assert path.stat().st_size < 10_000 + maps.size * (20 * (share < 1) + (2 if zeros else 5))


def test_components_keep_four_decimals_in_half_the_bytes(tmp_path):
    space = Volume(MASK, np.eye(4))
    maps = np.random.default_rng(0).standard_normal((30, space.size), np.float32)
    with transaction() as files:
        space.write_components(files, tmp_path / "components.nii.gz", maps)
    image = nib.load(tmp_path / "components.nii.gz")
    assert image.get_data_dtype() == np.int16
    assert np.allclose(image.get_fdata()[MASK].T, maps, atol=1e-4, rtol=0)
    assert np.allclose(space.read(open_image(tmp_path / "components.nii.gz")), maps, atol=1e-4, rtol=0)


def test_neighbours_are_one_voxel_apart():
    space = Volume(np.random.default_rng(0).random((5, 7, 4)) < 0.6, np.eye(4))
    apart = np.linalg.norm(space.positions()[:, None] - np.argwhere(space.mask), axis=2)
    assert np.array_equal(space.neighbours().toarray(), apart == 1)


def test_the_background_is_nilearns_template():
    template, voxels = load_mni152_template(), np.array([[98, 134, 72], [60, 100, 100], [2, 2, 2]])
    expected = 205 * template.get_fdata()[tuple(voxels.T)]
    assert mni_brain()(nib.affines.apply_affine(template.affine, voxels)) == pytest.approx(expected, abs=1)
