"""Tests of networks that the sources cut into parts."""

import numpy as np
import pytest
from designs import activity_of, design_of, run_tests, values_of

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.measures.measuring import of_broad_networks
from jpji_bids.networks.broad import BROAD_ORDER, broad_networks
from jpji_bids.stats.contrasts import plan_contrasts

PARTS = 2 * BROAD_ORDER


def courses_of(rng, loudness=1.0):
    """Sources 2n and 2n + 1 are the parts of network n. The first network has this loudness."""
    whole = rng.standard_normal((300, BROAD_ORDER)) * [loudness, *np.ones(BROAD_ORDER - 1)]
    return whole.repeat(2, axis=1) + rng.standard_normal((300, PARTS))


@pytest.fixture(scope="module")
def broad():
    rng, maps = np.random.default_rng(0), standardise(np.eye(PARTS, 100).repeat(10, axis=1))
    return broad_networks(np.arange(PARTS) + 5, maps, (courses_of(rng) for _ in range(20)))


def test_the_parts_are_put_together_under_different_sources(broad):
    assert [sorted(own) for own in broad.parts.values()] == (np.arange(PARTS) + 5).reshape(-1, 2).tolist()
    assert all(lead == own[0] for lead, own in broad.parts.items())


def test_a_louder_network_is_louder_by_what_its_parts_have_in_common(broad):
    pair = [courses_of(np.random.default_rng(1), loudness) for loudness in (1, 2)]
    quiet, loud = (of_broad_networks(activity_of(own), broad.sources, broad).log_amplitude for own in pair)
    assert loud[0] - quiet[0] == pytest.approx(np.log(4.5 / 1.5) / 2, abs=0.05)
    assert loud[1:] == pytest.approx(quiet[1:], abs=0.03)


@pytest.mark.parametrize(("shift", "shown"), [(0, "0+1"), (3, None)])
def test_a_broad_network_takes_a_row_only_if_its_source_shows_nothing(shift, shown):
    (contrast,) = plan_contrasts(design_of(10 * ["a"] + 10 * ["b"]), [])
    rng, first = np.random.default_rng(0), np.arange(20)[:, None] < 10
    own, whole = (rng.standard_normal((20, len(sizes))) + first * sizes for sizes in ([shift, 0, 0], [5, 0]))
    broad = [values_of("amplitude", whole, {0: "0+1", 2: "2"})]
    table = run_tests(contrast, np.ones((20, 3)), amplitude=own, broad=broad).table(0.05)
    assert table["test"].value_counts().tolist() == [3, 3, 3, 3]
    (row,) = table[table["p_corrected"] <= 0.05].fillna({"broad_network": "no"}).itertuples()
    values = (whole if shown else own)[:, 0]
    assert (row.test, row.source, row.broad_network) == ("amplitude", 0, shown or "no")
    assert row.effect == pytest.approx(values[:10].mean() - values[10:].mean(), abs=1e-4)
