"""Each dataset's maps and time courses of the shared sources, and the flags."""

import numpy as np
import pandas as pd
import pytest

from jpji_bids.networks.courses import expected_response, motion_correlations
from jpji_bids.networks.flags import edge_shares, source_flags
from jpji_bids.networks.source_maps import source_weights
from jpji_bids.spaces.volume import Volume


def test_a_non_members_map_has_nothing_of_its_other_shared_sources():
    first, second, own = np.random.default_rng(9).standard_normal((3, 5000))
    shared = np.array([first, 0.4 * first + 0.2 * own + second])
    weights = source_weights(np.array([own, first]), np.array([17, 0]), shared)
    assert np.allclose(weights, [[0, 1], [0.2, 0]], atol=0.04)


def test_the_expected_response_peaks_five_seconds_after_an_event():
    times = np.arange(0, 40.0)
    assert times[expected_response(np.array([[10.0, 0]]), times).argmax()] == pytest.approx(15, abs=1)


def test_sources_on_the_edge_or_following_motion_are_flagged():
    mask = np.pad(np.ones((20, 20, 20), bool), 1)
    edge = Volume(mask, np.diag([6.0, 6, 6, 1])).edge(6)
    assert edge.sum() == 20**3 - 18**3
    rng = np.random.default_rng(10)
    displacement = rng.exponential(size=200)
    courses = np.column_stack(
        [rng.standard_normal((200, 2)), np.cumsum(displacement * rng.choice([-1, 1], 200))]
    )
    sources = pd.DataFrame(
        {
            "edge_share": edge_shares(np.array([edge, ~edge, ~edge], float), edge),
            "motion_correlation": np.abs(motion_correlations(courses, displacement)).max(axis=0),
            "stability": 1.0,
        }
    )
    assert source_flags(sources, edge.mean()) == ["edge", None, "motion"]
