"""The measures of a scan give back what was put into it."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from studies import AFFINE, MASK, SHAPE, blob, save

from jpji_bids.quality.comparison import blind_voxels, build_reference, compare_with_reference
from jpji_bids.quality.copies import find_copies, fingerprint, region_means
from jpji_bids.quality.measures import outliers
from jpji_bids.quality.scan import AveragedRun, measure_run, measure_scan
from jpji_bids.spaces import open_image
from jpji_bids.spaces.volume import Volume

SPACE = Volume(MASK, AFFINE)
TEXTURE = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(SHAPE), 1.5, mode="wrap")
HEAD = 1 + 0.15 * TEXTURE / TEXTURE.std()


def measured(changes, mean=1000 * HEAD):
    data = changes[MASK].T.astype(np.float32)
    survey = measure_run(data, mean[MASK], np.ones((len(data), 1)), SPACE)
    rows = [np.ones(len(data), bool)]
    return measure_scan(data - data.mean(axis=0), np.ones(SPACE.size), SPACE, [survey], rows)


def white(seed=0, volumes=200):
    return np.random.default_rng(seed).standard_normal((*SHAPE, volumes))


def test_the_mean_image_is_taken_while_the_run_is_read(tmp_path):
    bold = (1000 * HEAD[..., None] + white(volumes=50)).astype(np.float32)
    bold[..., 0] *= 2  # not yet steady
    run = AveragedRun.of(open_image(save(tmp_path / "bold.nii", bold)))
    SPACE.smooth(run, 6, None)
    assert run.mean_in(SPACE) == pytest.approx(1000 * HEAD[MASK], abs=1)


def test_white_noise_has_its_textbook_values():
    values = measured(10 * white())[0]
    assert values["tsnr"] == pytest.approx(100 * np.median(HEAD[MASK]), rel=0.03)
    assert values["dvars"] == pytest.approx(np.sqrt(2) / np.median(HEAD[MASK]), rel=0.03)
    assert values["spikes"] == 0 and values["global_signal"] < 0.002 and abs(values["autocorrelation"]) < 0.02


def test_smoothness_global_signal_and_spikes_are_given_back():
    smooth = ndimage.gaussian_filter(white(), (1, 1, 1, 0), mode="wrap")
    assert measured(smooth)[0]["smoothness"] == pytest.approx(8 * 2.355, rel=0.03)
    everywhere = np.resize([1.0, -1], 200)
    assert measured(white() + everywhere)[0]["global_signal"] == pytest.approx(0.5, abs=0.02)
    spiky = white() * np.where(np.arange(200) % 20 == 10, 4, 1)
    assert measured(spiky)[0]["spikes"] == 0.1  # each jumps up and down


def test_a_jerk_is_measured_in_millimetres():
    changes = 0.1 * white()
    changes[..., 100:] += 1000 * (ndimage.shift(HEAD, (0, 0.1, 0), mode="nearest") - HEAD)[..., None]
    moved = measured(changes)[2][:, 2]
    assert moved[100] == pytest.approx(0.8, rel=0.25) and np.nanmedian(moved) < 0.01


def test_without_a_baseline_nothing_is_made_of_the_brightness():
    values, images, *_ = measured(white(), 0.01 * TEXTURE)
    assert np.isnan([values["tsnr"], values["dvars"], values["image_motion"]]).all() and not images[0].any()


def compared(heads):
    rng = np.random.default_rng(1)
    images = np.array([[head[MASK], np.ones(SPACE.size)] for head in heads])
    images += rng.normal(0, 0.02, images.shape)
    reference = build_reference(images, SPACE)
    return [compare_with_reference(pair, reference) for pair in images], images, reference


def test_a_shift_a_flip_and_a_lesion_are_told_apart():
    lesion = blob((4, 8, 6), 2) > 0.4
    moved = ndimage.shift(HEAD, (0, 0, -0.5), mode="nearest")
    rows, images, reference = compared([moved, HEAD[::-1], HEAD * np.where(lesion, 0.3, 1), *9 * [HEAD]])
    assert rows[0]["placement"][:3] == pytest.approx([0, 0, -4], abs=0.8)
    assert np.abs(rows[2]["placement"]).max() < 0.5
    assert np.array_equal(blind_voxels(images[2, 0], reference.floor), np.flatnonzero(lesion[MASK]))
    flags = outliers(pd.DataFrame(rows))
    assert list(np.flatnonzero(flags["flipped"])) == [1] and list(np.flatnonzero(flags["dropout"])) == [2]
    assert not flags[3:].any(axis=None)


def test_signal_that_most_scans_have_lost_is_still_missed():
    lost = blob((7, 11, 4), 2.5) > 0.4
    rows = compared([*8 * [HEAD * np.where(lost, 0.3, 1)], *4 * [HEAD]])[0]
    assert [row["signal_loss"] for row in rows] == pytest.approx([*8 * [lost[MASK].mean()], *4 * [0]])
    assert list(outliers(pd.DataFrame(rows))["dropout"]) == [*8 * [True], *4 * [False]]


def test_flat_images_give_no_alignment():
    assert "alignment" not in compared(6 * [np.ones(SHAPE)])[0][0]


def test_copies_are_found_among_people_who_share_every_time_course():
    rng, regions = np.random.default_rng(0), region_means(SPACE)
    task = 6 * np.stack([blob(rng.uniform(2, 10, 3), 2) for _ in range(6)], -1) @ rng.normal(size=(6, 100))
    scans = [task + white(seed, 100) for seed in range(20)]
    other = ndimage.gaussian_filter(scans[7], (0.6, 0.6, 0.6, 0))[..., 5:]
    scans += [scans[3], other - other[MASK].mean(axis=0), task, task]  # the last two have no noise to tell by
    prints = [fingerprint((regions @ scan[MASK]).T, np.arange(scan.shape[-1])) for scan in scans]
    assert find_copies(prints) == [[3, 20], [7, 21]]
    assert find_copies(prints[:5] + 6 * prints[2:3]) == [[2, 5, 6, 7, 8, 9, 10]]
