"""Images, data frames and Series give the estimators what the plain arrays give."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.masking import apply_mask
from studies import AFFINE, MASK, bold_of, save

from jpji_bids import JpJIICA, NetworkMeasures, estimator

BOLDS = [bold_of([0, 1, 2][: 2 + k % 2], np.random.default_rng(k), volumes=40) for k in range(6)]
IMAGES = [nib.Nifti1Image(bold, AFFINE) for bold in BOLDS]
MASK_IMAGE = nib.Nifti1Image(MASK.astype(np.uint8), AFFINE)
ARRAYS = [apply_mask(image, MASK_IMAGE) for image in IMAGES]


@pytest.fixture(scope="module")
def plain():
    return JpJIICA().fit(ARRAYS, mask=MASK)


def test_images_and_paths_with_any_form_of_mask(plain, tmp_path):
    paths = [str(save(tmp_path / f"{k}.nii", bold)) for k, bold in enumerate(BOLDS)]
    flipped = save(tmp_path / "mask.nii", MASK[::-1, ..., None] * 1.0, MASK_IMAGE.slicer[::-1].affine)
    for datasets, mask in ((IMAGES, MASK_IMAGE), (paths, flipped), (paths, None), (ARRAYS, MASK_IMAGE)):
        model = JpJIICA().fit(datasets, mask)
        assert np.allclose(apply_mask(model.shared_maps_img_, MASK_IMAGE), plain.shared_maps_, atol=1e-4)
        assert np.array_equal(model.mask_img_.dataobj, MASK)
    assert np.array_equal(model.transform(paths[:2]).presence, plain.presence_[:2])
    with pytest.raises(ValueError, match="Dataset 1 is not on the grid"):
        model.transform([IMAGES[0], IMAGES[1].slicer[::-1]])
    with pytest.raises(ValueError, match="not a 4-D"):
        model.transform([MASK_IMAGE])


def test_data_frames_go_by_name_and_a_series_by_position(plain):
    rng = np.random.default_rng(0)
    frames = [pd.DataFrame(array).add_prefix("v") for array in ARRAYS]
    frames[1:] = [frame.iloc[:, rng.permutation(MASK.sum())] for frame in frames[1:]]
    model = JpJIICA().fit(pd.Series(frames, index=[9, 0, 4, 2, 1, 7]), mask=MASK)
    assert np.array_equal(model.presence_, plain.presence_)
    assert np.allclose(model.shared_maps_, plain.shared_maps_, atol=1e-3)
    assert np.allclose(model.transform(frames[3:]).personal_maps, plain.personal_maps_[3:], atol=1e-2)
    with pytest.raises(ValueError, match=r"v7.*other|other.*v7"):
        model.transform([frames[0].rename(columns={"v7": "other"})[::-1]])


def test_measures_reduce_each_scan_once_and_pass_on_groups(monkeypatch):
    reduced, people = [], []
    reduce_array, decompose = estimator.reduce_array, estimator.decompose
    monkeypatch.setattr(estimator, "reduce_array", lambda *given: reduced.append(1) or reduce_array(*given))
    monkeypatch.setattr(estimator, "decompose", lambda *given: people.extend(given[5]) or decompose(*given))
    measures = NetworkMeasures(mask=MASK_IMAGE)
    table = measures.fit_transform(IMAGES, groups=pd.Series(list("aabbcd"), index=range(6, 0, -1)))
    assert len(reduced) == len(IMAGES) and people == list("aabbcd")
    assert np.allclose(table, measures.transform(ARRAYS), atol=1e-3)
