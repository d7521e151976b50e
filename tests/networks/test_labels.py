"""Sources that are planted at well-known places of the MNI brain get their names and kinds."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import binary_dilation

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.inputs.atlases import Atlas, side_and_network
from jpji_bids.networks.noise import diffuseness, high_frequency_odds, spectral_flatness
from jpji_bids.simulation.canvas import brain_canvas
from jpji_bids.spaces.volume import Volume
from jpji_bids.workflows.labels import describe_maps

MNI = "MNI152NLin2009cAsym"


@pytest.fixture(scope="module")
def head():
    """A generous mask, which takes in the eyes."""
    brain = brain_canvas(4.0)
    everywhere = Volume(np.ones(brain.mask.shape, bool), brain.affine)
    eyes = (blobs(everywhere, both((33, 58, -34)), 8) > 0.2).reshape(brain.mask.shape)
    return everywhere.within(binary_dilation(brain.mask) | eyes)


def both(*points):
    return [(side * x, y, z) for x, y, z in points for side in (-1, 1)]


def blobs(space, points, width=6):
    return sum(np.exp(-0.5 * np.sum((space.positions() - at) ** 2, axis=1) / width**2) for at in points)


def described(space, values, template=MNI, atlas=None, motion=0.05, fast=0.3):
    noisy = values + 0.05 * np.random.default_rng(0).standard_normal(space.size)
    temporal = pd.DataFrame({"motion": [motion], "fast": [fast]})
    return describe_maps(standardise(noisy[None].astype(np.float32)), space, template, atlas, temporal).iloc[
        0
    ]


@pytest.mark.parametrize(
    ("points", "label", "kind"),
    [
        (both((10, -86, 2)), "medial occipital", "network"),
        ([(-40, -22, 58)], "left central", "network"),
        ([(46, 32, 24), (48, -52, 46)], "right lateral frontal and lateral parietal", "network"),
        (both((26, 2, 0)), "basal ganglia", "network"),
        (both((11, -19, 7)), "thalamus", "network"),
        ([(32, -68, -36)], "right cerebellum", "network"),
        (both((26, -12, 34), (24, 14, 28)), "white matter", "noise"),
        (both((7, 4, 18), (14, -22, 23), (22, -42, 14)), "ventricles", "noise"),
        ([(0, -44, 76), (0, -74, 58), (0, -94, 22)], "vessels", "noise"),
        (both((30, -90, -24), (52, -66, -28)), "vessels", "noise"),
        (both((33, 58, -34)), "eyes", "noise"),
    ],
)
def test_a_source_is_named_by_its_place(head, points, label, kind):
    row = described(head, blobs(head, points))
    assert (sorted(row.label.split()), row.kind) == (sorted(label.split()), kind)


def test_rims_speckle_motion_and_fast_courses_are_noise(head):
    rim = head.edge(4) * head.positions()[:, 1] / 100
    speckle = np.random.default_rng(1).standard_normal(head.size)
    visual = blobs(head, both((10, -86, 2)))
    rows = described(head, rim), described(head, speckle), described(head, visual, motion=0.5)
    rows += (described(head, visual, fast=high_frequency_odds(np.array([0.2, 0.7, 0.8]), 0.4)[0]),)
    assert [row.label for row in rows] == ["edge", "speckle", "motion", "high frequencies"]
    assert {row.kind for row in rows} == {"noise"}
    assert rows[2].evidence == "r = 0.50 with head motion"


def test_hot_spots_do_not_hide_speckle_and_many_large_patches_are_none(head):
    rng = np.random.default_rng(2)
    grains = 0.6 * (rng.random(head.size) < 0.01)
    assert described(head, grains + blobs(head, both((10, -86, 2)), 4) * 1.5).label == "speckle"
    patches = both(
        (6, 52, 4), (6, -54, 28), (48, -64, 32), (58, -12, -18), (22, 32, 46), (30, -76, -34), (48, 28, -6)
    )
    assert described(head, blobs(head, patches, 7)).kind == "network"


def test_a_flat_spectrum_or_a_slow_scan_alone_makes_no_noise(head):
    assert high_frequency_odds(np.array([0.4]), 0.4) == pytest.approx(1)
    assert high_frequency_odds(np.array([0.5]), 0.9) == 0
    assert high_frequency_odds(np.array([0.24, 0.25, 0.26]), 0.4) == pytest.approx(
        1, abs=0.06
    )  # much was regressed out
    assert described(head, blobs(head, both((10, -86, 2))), fast=1).kind == "network"


def test_an_atlas_names_the_cortex_and_the_side_is_measured(head):
    x, y, z = head.positions().T
    cortex = (np.abs(x) > 34) & (z > 0)
    names = {1: "Left control", 2: "Right control", 3: "seeing"}
    atlas = Atlas("mine", np.select([cortex & (y < -70), cortex & (x < 0), cortex], [3, 1, 2]), names)
    frontal = (46, 32, 24)
    labels = [
        described(head, sign * blobs(head, points), atlas=atlas).label
        for sign, points in [
            (1, both(frontal)),
            (1, [frontal]),
            (-1, both((44, -80, 14))),
            (1, both((26, 2, 0))),
        ]
    ]
    assert labels == ["control", "right control", "seeing", "basal ganglia"]


@pytest.mark.parametrize("template", ["T1w", "MNIInfant", ""])
def test_nothing_is_guessed_outside_mni(head, template):
    row = described(head, blobs(head, [(-28, -12, 34)]), template)
    assert (row.label, row.kind) == ("peak at -28, -12, 34 mm", "unclear")


def test_of_a_schaefer_parcel_only_side_and_network_are_given():
    assert side_and_network("17Networks_LH_SomMotB_Aud_9") == "left somatomotor"
    assert side_and_network("7Networks_RH_Cont_PFCl_2") == "right frontoparietal"
    assert side_and_network("my region") == "my region"


def test_a_map_with_two_signs_is_named_after_both(head):
    left, right = blobs(head, [(-40, -22, 58)]), blobs(head, [(40, -22, 58)])
    assert described(head, right - 0.7 * left).label == "right central versus left central"
    assert described(head, 0.7 * right - left).label == "right central versus left central"
    assert described(head, right - 0.2 * left).label == "right central"
    assert re.fullmatch(r"peak at 40, .* mm versus -40, .* mm", described(head, right - left, "T1w").label)


def test_two_broad_networks_in_opposition_are_no_stripes(head):
    _, y, z = head.positions().T
    labels = np.select([y > 15, y < -50], [1, 2], 3)
    atlas = Atlas("mine", labels, {1: "default", 2: "somatomotor", 3: "visual"})
    row = described(head, (labels == 1) - 1.0 * (labels == 2), atlas=atlas)
    assert (row.label, row.kind) == ("default versus somatomotor", "network")
    assert described(head, np.cos(z / 5), atlas=atlas).label == "diffuse"


def test_a_white_time_course_tells_only_among_slow_ones():
    assert spectral_flatness(np.array([0.4, 0.6, 0.8, 0.8, 0.9]), 0.4) == pytest.approx([1, 0.5, 0, 0, 0])
    assert not spectral_flatness(np.array([0.35, 0.4, 0.45]), 0.4).any()


def test_stripes_are_diffuse_and_even_a_large_network_is_not():
    places = np.arange(1000)
    stripes, network = diffuseness(standardise(np.array([np.cos(places / 7), places < 230])))
    assert stripes == pytest.approx(2.5, abs=0.05) and network == 0
