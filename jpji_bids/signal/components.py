"""From cleaned data to a model order and principal components. The command line and Python both come here.

Cleaned runs are put on one scale, and datasets are cut from them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from jpji_bids.decomposition.eigen import Eigendecomposition
from jpji_bids.decomposition.order import OrderEstimate, estimate_order
from jpji_bids.decomposition.reduction import (
    PrincipalComponents,
    are_parcels,
    non_null,
    principal_components,
    stored_count,
)
from jpji_bids.parallel.threads import cached_blocks, map_on_spare_cores
from jpji_bids.signal import cleaning
from jpji_bids.signal.cleaning import cleaned_covariance, regress_out
from jpji_bids.signal.noise import NEGLIGIBLE, Noise, Stretch, fit_noise

ENOUGH_VOXELS = 30_000  # for a covariance between volumes
SCALE_FLOOR = 0.05  # of the typical voxel's; a nearly constant voxel must not be blown up
LEAST_LEFT = 0.01  # of a sum in float32; a smaller difference from it has too few digits
MOST_SCALINGS, SETTLED_GROWTH = 8, 1.1  # the scaling is repeated while it uncovers more sources
EDGE_MARGIN = 1.1
SIGNAL_TO_MEDIAN = 2.0  # directions of more variance than this are no part of the noise


@dataclass
class CleanRun:
    data: np.ndarray  # kept volumes x voxels
    mask: np.ndarray
    volumes: np.ndarray  # the rows' indices in the run
    removed: np.ndarray  # orthonormal columns: the time courses that the data lack
    dimensions: int
    denoised: bool = False  # by another pipeline too


@dataclass(frozen=True)
class ScaledData:
    data: np.ndarray  # time x voxels
    covariance: np.ndarray  # between its rows
    whitener: np.ndarray  # `whitener @ data` has white noise
    dimensions: int  # the rank that noisy data would have
    filtered: bool


def sum_of_squares(data: np.ndarray) -> np.ndarray:
    return np.einsum("tv,tv->v", data, data).astype(float)


def residual_squares(courses: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Each voxel's, after a regression on orthonormal `courses`. Pythagoras halves the work."""
    total = sum_of_squares(data)
    left = total - sum_of_squares(courses.T @ data)
    if (rounded := left < LEAST_LEFT * total).any():
        left[rounded] = sum_of_squares(regress_out(courses, data[:, rounded]))
    return left


def voxel_scale(variances: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variances, SCALE_FLOOR**2 * variances.mean())).astype(np.float32)


def concatenate_runs(runs: Sequence[CleanRun], mask: np.ndarray) -> np.ndarray:
    """The runs' data on one mask and one scale. The runs give up their own, so that it is not held twice.

    A run is scaled as a whole. Scaling its voxels would reshape a source's map from run to run, and
    the order would count the source several times.
    """
    shape = sum(len(run.data) for run in runs), mask.sum()
    data = runs[0].data if len(runs) == 1 else np.empty(shape, np.float32)  # takes memory as it is filled
    for run, rows in zip(runs, rows_of(runs), strict=True):
        if len(runs) > 1:
            run.data.take(np.flatnonzero(mask[run.mask]), axis=1, out=data[rows], mode="clip")
        run.data = np.empty((0, 0), np.float32)
        squares = sum_of_squares(data[rows])
        data[rows] /= np.float32(np.sqrt(np.median(squares[squares > 0]) / run.dimensions))
    return data


def rows_of(runs: Sequence[CleanRun]) -> list[slice]:
    ends = np.cumsum([len(run.volumes) for run in runs])
    return [slice(end - len(run.volumes), end) for run, end in zip(runs, ends, strict=True)]


def removed_courses(runs: Sequence[CleanRun]) -> np.ndarray:
    """The runs' `removed` below each other, with columns of zeros where a run has fewer."""
    width = max(run.removed.shape[1] for run in runs)
    return np.vstack([np.pad(run.removed, [(0, 0), (0, width - run.removed.shape[1])]) for run in runs])


def select_volumes(
    data: np.ndarray, runs: Sequence[CleanRun], noises: Sequence[Noise], rows: Sequence[np.ndarray]
) -> ScaledData:
    """The chosen rows of each run in the joined data; no copy is made if they are all chosen."""
    chosen, used = np.concatenate(rows), [k for k, own in enumerate(rows) if own.any()]
    data = data if chosen.all() else data[chosen]
    lacking = [runs[k].removed if rows[k].all() else np.empty((rows[k].sum(), 0)) for k in used]
    return ScaledData(
        data,
        cleaned_covariance(data, block_diag(*lacking)),
        block_diag(*(noises[k].whitener(rows[k]) for k in used)),
        sum(min(int(rows[k].sum()), runs[k].dimensions) for k in used),
        any(noise.filtered for noise in noises),
    )


def scale_to_noise(data: np.ndarray, runs: Sequence[CleanRun]) -> tuple[list[Noise], np.ndarray]:
    """Give every voxel unit noise variance, in place. Returns each run's noise, and the scales.

    Unit total variance flattens the peaks of maps, which hides weak sources from the order criteria.
    It also dents a map wherever another source overlaps it, which would look like a difference between
    those who hold the other source and the rest. Parcels are few, and have a way of their own.
    """
    sample, rows = data[:, :: max(1, data.shape[1] // ENOUGH_VOXELS)], rows_of(runs)
    removed = block_diag(*(run.removed for run in runs))
    # Until the noise is known, unit variance keeps a few loud voxels from deciding a covariance.
    rough = cleaned_covariance(sample, removed, voxel_scale(sum_of_squares(sample) / len(sample)))
    noises = [
        fit_noise(Stretch(rough[own, own], run.removed, run.volumes, run.denoised))
        for run, own in zip(runs, rows, strict=True)
    ]

    def whitened(matrix: np.ndarray) -> np.ndarray:
        return np.vstack([noise.whitened(matrix[own]) for noise, own in zip(noises, rows, strict=True)])

    def source_courses(between_rows: np.ndarray) -> np.ndarray:
        return other_than_noise(whitened(whitened(between_rows).T)).astype(np.float32)

    def noise_scale(columns: np.ndarray, courses: np.ndarray) -> np.ndarray:
        singles = [noise.whitening.astype(np.float32) for noise in noises]

        def squares(voxels: slice) -> np.ndarray:
            white = np.vstack(
                [matrix @ columns[own, voxels] for matrix, own in zip(singles, rows, strict=True)]
            )
            return residual_squares(courses, white)

        total = np.concatenate(map_on_spare_cores(squares, cached_blocks(*columns.shape)))
        return voxel_scale(total / (len(courses) - courses.shape[1]))

    # The first time courses are rough, so some of a strong source would pass for noise.
    if are_parcels(runs[0].mask):
        scale = voxel_scale(sum_of_squares(data) / len(data))
        for _ in range(2):
            scale = scale * residual_scale(data / scale)
    else:
        courses = source_courses(rough)
        for _ in range(MOST_SCALINGS):
            before = courses.shape[1]
            courses = source_courses(cleaned_covariance(sample, removed, noise_scale(sample, courses)))
            if courses.shape[1] <= SETTLED_GROWTH * before:
                break
        scale = noise_scale(data, courses)
    data /= scale
    return noises, scale


def residual_scale(data: np.ndarray) -> np.ndarray:
    """Each column's standard deviation beyond the principal components that stand out in time x columns data.

    They stand out if they exceed the largest that unit white noise gives (Marchenko and Pastur's edge).
    With about as many columns as volumes, the weakest directions are too uneven to tell the noise by.
    """
    courses, sizes, _ = np.linalg.svd(data, full_matrices=False)
    filled = np.sum(np.cumsum(sizes[::-1] ** 2) > NEGLIGIBLE * np.sum(sizes**2))  # a filter empties many
    count = min(np.sum(sizes > np.sqrt(data.shape).sum()), filled // 4)
    return voxel_scale(residual_squares(courses[:, :count], data) / (len(data) - count))


def other_than_noise(white: np.ndarray) -> np.ndarray:
    """Orthonormal columns for the sources in a whitened covariance, and for its empty directions.

    A source that is taken for noise is flattened by the scaling, so the line is drawn as low as it can be:
    the square roots of white noise's variances reach about as far above their median as below it.
    """
    spectrum = Eigendecomposition(white)
    filled = non_null(spectrum.variances)
    middle, least = np.median(filled), filled[-1]
    most = min(SIGNAL_TO_MEDIAN * middle, EDGE_MARGIN * (2 * np.sqrt(middle) - np.sqrt(least)) ** 2)
    return spectrum.axes((spectrum.variances < least) | (spectrum.variances > most))


def reduce_dataset(
    joined: ScaledData, mask: np.ndarray, scale: np.ndarray, order_method: str, asked: int
) -> tuple[OrderEstimate, PrincipalComponents]:
    """Estimate the order where the noise is white, then keep the leading principal components.

    The time x columns data were divided by each column's noise, its `scale`. At least the `asked` number
    of components is kept, if the rank allows.
    """
    data = columns = joined.data
    if are_parcels(mask):
        # The criteria discount columns that are like the next one. Parcels that follow each other are alike
        # because they share a network, so these would be missed.
        columns = data[:, np.random.default_rng(0).permutation(data.shape[1])]
    dimensions = min(joined.dimensions, data.shape[1] - 1)
    estimate = estimate_order(
        columns, order_method, mask, dimensions, joined.whitener, joined.covariance, joined.filtered
    )
    count = min(estimate.rank, max(stored_count(estimate.order), asked))
    if estimate.order == estimate.rank:  # there was no noise to scale to
        return estimate, principal_components(data * scale, count)
    return estimate, principal_components(data, count, joined.covariance, quick=True)


def reduce_array(
    series: np.ndarray, mask: np.ndarray, asked: int
) -> tuple[OrderEstimate, PrincipalComponents]:
    """As the participant level reduces one time x columns run that needs no cleaning."""
    data = series - series.mean(axis=0, dtype=float)
    data = (data / np.abs(data).max()).astype(np.float32, order="C")  # any unit must fit float32
    volumes = len(data)
    removed, dimensions = cleaning.clean(data, np.ones((volumes, 1)), np.empty((volumes, 0)), despike=False)
    runs = [CleanRun(data, mask, np.arange(volumes), removed, dimensions, are_parcels(mask))]
    data = concatenate_runs(runs, mask)
    noises, scale = scale_to_noise(data, runs)
    joined = select_volumes(data, runs, noises, [np.ones(volumes, bool)])
    return reduce_dataset(joined, mask, scale, "er-fm", asked)
