"""Broad networks: a second ICA of the shared sources, at a low order.

An ICA of many sources cuts a large network into parts. A change in the whole network is then spread over
the parts, and is weak in each. So amplitudes and connectivity are tested at both scales.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from jpji_bids.decomposition.halves import SAMPLED_VOXELS
from jpji_bids.decomposition.jpji.group_ica import sparse_and_uneven
from jpji_bids.decomposition.jpji.independence import independent_rows
from jpji_bids.decomposition.reduction import principal_axes, standardise, whitened

BROAD_ORDER = 20  # the usual order for whole resting networks (Smith et al., 2009)
FEWEST_SOURCES = 24  # with fewer, the two scales are much the same
PART = 0.4  # a source that correlates so much with a broad network is named as a part of it


@dataclass(frozen=True)
class BroadNetworks:
    """Each is listed under a different source, its lead. They are in the order of their leads."""

    sources: np.ndarray  # the numbers of the sources that they are made of
    mixing: np.ndarray  # those sources x networks: from the sources' time courses to the networks'
    parts: dict[int, list[int]]  # by lead: the sources that the network covers, the lead first

    @property
    def names(self) -> dict[int, str | None]:
        """By lead, such as 3+7."""
        return {lead: "+".join(map(str, parts)) for lead, parts in self.parts.items()}


def broad_networks(sources: np.ndarray, maps: np.ndarray, courses: Iterable[np.ndarray]) -> BroadNetworks:
    """A group PCA and ICA of `courses @ maps`, over the datasets' time x sources courses. No label enters."""
    maps = standardise(maps[:, :: max(1, maps.shape[1] // SAMPLED_VOXELS)])
    covariances = (np.cov(each.T) for each in courses)
    variances, axes = principal_axes(np.sum([each / np.trace(each) for each in covariances], axis=0))
    white = whitened((axes * np.sqrt(variances)).T @ maps)[0][:BROAD_ORDER]
    broad = independent_rows(white).astype(np.float32) @ white
    broad = sparse_and_uneven(broad, np.eye(len(broad), dtype=np.float32)[None]) @ broad
    likeness = maps @ broad.T / maps.shape[1]  # also the regression weights, as the networks are uncorrelated
    leads, networks = linear_sum_assignment(-np.abs(likeness))
    mixing = likeness[:, networks] * np.sign(likeness[leads, networks])
    parts = {
        int(sources[lead]): [int(sources[n]) for n in dict.fromkeys([lead, *np.flatnonzero(each > PART)])]
        for lead, each in zip(leads, mixing.T, strict=True)
    }
    return BroadNetworks(sources, mixing, parts)
