"""Finding recurring maps without comparing all pairs."""

import numpy as np
import pytest

from jpji_bids.decomposition.jpji import linking

DATASETS, ORDER, VOXELS = 60, 3, 3000
HOLDERS = [range(DATASETS), range(0, 20, 2), [21, 40, 59], [25, 33], [1, 58]]


@pytest.fixture(scope="module")
def planted():
    """Each dataset's sketches and peaks, and the number of the source in each of its maps."""
    rng = np.random.default_rng(0)
    sources = np.arange(DATASETS * ORDER).reshape(DATASETS, ORDER) + len(HOLDERS)
    for source, holders in enumerate(HOLDERS):
        sources[holders, min(source, 1) + (source == 4)] = source
    shape = sources.max() + 1, VOXELS
    maps = (rng.gamma(2, size=shape) * (rng.random(shape) < 0.05))[sources]
    maps += 0.35 * rng.standard_normal(maps.shape) - maps.mean(axis=2, keepdims=True)
    signs = rng.choice([-1, 1], sources.shape)
    return (
        [linking.count_sketch(rows, np.diag(sign), 1) for rows, sign in zip(maps, signs, strict=True)],
        sources,
        signs,
    )


def sketches_of(parts):
    maps, peaks = map(np.vstack, zip(*parts, strict=True))
    return linking.Sketches(maps, peaks, np.repeat(np.arange(DATASETS), ORDER), np.arange(DATASETS) * ORDER)


@pytest.mark.parametrize("all_pairs", [True, False])
@pytest.mark.parametrize("step", [1, -1])
def test_planted_links_are_found_with_their_signs(planted, monkeypatch, all_pairs, step):
    monkeypatch.setattr(linking, "BLOCK_MAPS", 4)  # so blocks chosen at random would miss the pairs
    monkeypatch.setattr(linking, "ALL_PAIRS", 1000 * all_pairs)
    parts, sources, signs = (array[::step] for array in planted)
    links = list(linking.find_links(sketches_of(parts)))
    expected = [np.flatnonzero(sources == source).tolist() for source in range(len(HOLDERS))]
    assert sorted(sorted(link.rows) for link in links) == sorted(expected)
    assert all(len(set(link.signs * signs.ravel()[link.rows])) == 1 for link in links)


def test_the_widest_links_are_kept_with_a_warning_if_there_are_too_many(planted, monkeypatch, caplog):
    sketches = sketches_of(planted[0])
    links = list(linking.find_links(sketches))
    assert [len(link.rows) for link in linking.promising(links, sketches, 500)] == [10, 3, 2, 2]
    assert not caplog.text
    monkeypatch.setattr(linking, "MOST_LINKS", 3)
    assert [len(link.rows) for link in linking.promising(links, sketches, 500)] == [10, 3]
    assert "4 groups of datasets. The 2 most widely held" in caplog.text
