"""From cleaned runs to a model order and principal components. The command line and Python both come here.

The runs are concatenated, each column is divided by its noise, and a dataset's volumes are selected.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from jpji_bids.decomposition.order import OrderEstimate, estimate_order
from jpji_bids.decomposition.reduction import (
    PrincipalComponents,
    are_parcels,
    non_null,
    principal_components,
    singular_axes,
    stored_count,
)
from jpji_bids.parallel.threads import cached_blocks, map_on_spare_cores
from jpji_bids.signal.cleaning import clean, cleaned_covariance, regress_out
from jpji_bids.signal.noise import NEGLIGIBLE, Noise, Segment, fit_noise, fit_parcel_noise

COVARIANCE_VOXELS = 30_000  # are enough for a covariance between volumes
SCALE_FLOOR = 0.05  # of the typical voxel's; a nearly constant voxel must not be blown up
CANCELLATION = 0.01  # of a sum in float32; a smaller difference from it has too few digits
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
    covariance: np.ndarray | None  # between its rows; parcels are reduced without it
    whitener: np.ndarray  # `whitener @ data` has white noise
    dimensions: int  # the rank that noisy data would have
    filtered: bool


def concatenate_runs(runs: Sequence[CleanRun], mask: np.ndarray) -> np.ndarray:
    """Time x voxels, on one mask and one scale. The runs give up their data, so that it is not held twice.

    A run is scaled as a whole. Scaling its voxels would reshape a source's map from run to run, and
    the order would count the source several times.
    """
    shape = sum(len(run.data) for run in runs), mask.sum()
    data = runs[0].data if len(runs) == 1 else np.empty(shape, np.float32)  # takes memory as it is filled
    for run, rows in zip(runs, _run_rows(runs), strict=True):
        if len(runs) > 1:
            run.data.take(np.flatnonzero(mask[run.mask]), axis=1, out=data[rows], mode="clip")
        run.data = np.empty((0, 0), np.float32)
        squares = _sum_of_squares(data[rows])
        data[rows] /= np.float32(np.sqrt(np.median(squares[squares > 0]) / run.dimensions))
    return data


def stacked_runs(courses: Sequence[np.ndarray]) -> np.ndarray:
    """Each run's time x regressors below each other, with columns of zeros where a run has fewer."""
    width = max(run.shape[1] for run in courses)
    return np.vstack([np.pad(run, [(0, 0), (0, width - run.shape[1])]) for run in courses])


def scale_to_noise(data: np.ndarray, runs: Sequence[CleanRun]) -> tuple[list[Noise], np.ndarray]:
    """Give each column of time x columns data unit noise variance, in place. Returns noises and scales.

    Unit total variance flattens the peaks of maps, which hides weak sources from the order criteria.
    It also dents a map wherever another source overlaps it, which would look like a difference between
    those who hold the other source and the rest.
    """
    noises, scale = _parcel_noise(data, runs) if are_parcels(runs[0].mask) else _voxel_noise(data, runs)
    data /= scale
    return noises, scale


def select_volumes(
    data: np.ndarray, runs: Sequence[CleanRun], noises: Sequence[Noise], rows: Sequence[np.ndarray]
) -> ScaledData:
    """The chosen `rows` of each run in the concatenated data; no copy is made if they are all chosen."""
    chosen = np.concatenate(rows)
    data = data if chosen.all() else data[chosen]
    used = [k for k in range(len(runs)) if rows[k].any()]
    removed = [runs[k].removed if rows[k].all() else np.empty((rows[k].sum(), 0)) for k in used]
    return ScaledData(
        data,
        None if are_parcels(runs[0].mask) else cleaned_covariance(data, block_diag(*removed)),
        block_diag(*(noises[k].whitener(rows[k]) for k in used)),
        sum(min(int(rows[k].sum()), runs[k].dimensions) for k in used),
        any(noise.filtered for noise in noises),
    )


def reduce_dataset(
    scaled: ScaledData, mask: np.ndarray, scale: np.ndarray, order_method: str, asked: int
) -> tuple[OrderEstimate, PrincipalComponents]:
    """Estimate the order where the noise is white, then keep the leading principal components.

    The time x columns data were divided by each column's noise, its `scale`. At least the `asked` number
    of components is kept, if the rank allows.
    """
    data = columns = scaled.data
    if are_parcels(mask):
        # The criteria discount columns that are like the next one. Parcels that follow each other are alike
        # because they share a network, so these would be missed.
        columns = data[:, np.random.default_rng(0).permutation(data.shape[1])]
    dimensions = min(scaled.dimensions, data.shape[1] - 1)
    estimate = estimate_order(
        columns, order_method, mask, dimensions, scaled.whitener, scaled.covariance, scaled.filtered
    )
    count = min(estimate.rank, max(stored_count(estimate.order), asked))
    if estimate.order == estimate.rank:  # there was no noise to scale to
        return estimate, principal_components(data * scale, count)
    return estimate, principal_components(data, count, scaled.covariance, quick=True)


def reduce_array(
    series: np.ndarray, mask: np.ndarray, asked: int
) -> tuple[OrderEstimate, PrincipalComponents]:
    """As the participant level reduces one time x columns run that needs no cleaning."""
    data = series - series.mean(axis=0, dtype=float)
    data = (data / np.abs(data).max()).astype(np.float32, order="C")  # any unit must fit float32
    mean = np.ones((len(data), 1))
    removed, dimensions = clean(data, mean, mean[:, :0], despike=False, parcels=are_parcels(mask))
    runs = [CleanRun(data, mask, np.arange(len(data)), removed, dimensions)]
    data = concatenate_runs(runs, mask)
    noises, scale = scale_to_noise(data, runs)
    scaled = select_volumes(data, runs, noises, [np.ones(len(data), bool)])
    return reduce_dataset(scaled, mask, scale, "er-fm", asked)


def _voxel_noise(data: np.ndarray, runs: Sequence[CleanRun]) -> tuple[list[Noise], np.ndarray]:
    """Each run's noise, and each voxel's s.d. once it is whitened and the sources are regressed out.

    The sources' first time courses are rough, so some of a strong source would pass for noise. They are
    found again in the rescaled data, until their number settles.
    """
    sample = data[:, :: max(1, data.shape[1] // COVARIANCE_VOXELS)]
    removed = block_diag(*(run.removed for run in runs))
    spans = _run_rows(runs)
    # Until the noise is known, unit variance keeps a few loud voxels from deciding a covariance.
    rough = cleaned_covariance(sample, removed, floored_deviations(_sum_of_squares(sample) / len(sample)))
    noises = [
        fit_noise(Segment(rough[rows, rows], run.removed, run.volumes), run.denoised)
        for run, rows in zip(runs, spans, strict=True)
    ]
    by_run = list(zip(noises, spans, strict=True))
    whitenings = [(noise.whitening.astype(np.float32), rows) for noise, rows in by_run]

    def source_courses(covariance: np.ndarray) -> np.ndarray:
        for _ in ("rows", "columns"):
            covariance = np.vstack([noise.whitened(covariance[rows]) for noise, rows in by_run]).T
        return _signal_and_null_axes(covariance).astype(np.float32)

    def noise_scale(columns: np.ndarray, courses: np.ndarray) -> np.ndarray:
        def squares(voxels: slice) -> np.ndarray:
            white = np.vstack([whitening @ columns[rows, voxels] for whitening, rows in whitenings])
            return residual_squares(courses, white)

        total = np.concatenate(map_on_spare_cores(squares, cached_blocks(*columns.shape)))
        return floored_deviations(total / (len(courses) - courses.shape[1]))

    courses = source_courses(rough)
    for _ in range(MOST_SCALINGS):
        before = courses.shape[1]
        courses = source_courses(cleaned_covariance(sample, removed, noise_scale(sample, courses)))
        if courses.shape[1] <= SETTLED_GROWTH * before:
            break
    return noises, noise_scale(data, courses)


def _signal_and_null_axes(white: np.ndarray) -> np.ndarray:
    """Orthonormal columns for the sources in a whitened covariance, and for its empty directions.

    A source that is taken for noise is flattened by the scaling, so the line is drawn as low as it can be:
    the square roots of white noise's variances reach about as far above their median as below it.
    """
    variances, axes = np.linalg.eigh(white)
    filled = non_null(variances)
    middle = np.median(filled)
    least = filled[0]
    most = min(SIGNAL_TO_MEDIAN * middle, EDGE_MARGIN * (2 * np.sqrt(middle) - np.sqrt(least)) ** 2)
    return axes[:, (variances < least) | (variances > most)]


def _parcel_noise(data: np.ndarray, runs: Sequence[CleanRun]) -> tuple[list[Noise], np.ndarray]:
    """Each run's noise, and each parcel's s.d. beyond the principal components that stand out.

    They stand out if they exceed the largest that unit white noise gives (Marchenko and Pastur's edge).
    With about as many columns as volumes, the weakest directions are too uneven to tell the noise by.
    """
    scale = floored_deviations(_sum_of_squares(data) / len(data))
    spans = zip(runs, _run_rows(runs), strict=True)
    noises = [fit_parcel_noise(data[rows] / scale, run.volumes) for run, rows in spans]
    edge = (1 + np.sqrt(len(data) / data.shape[1])) ** 2
    for _ in range(2):
        scaled = data / scale
        variances, courses = singular_axes(scaled)
        filled = np.sum(np.cumsum(variances[::-1]) > NEGLIGIBLE * variances.sum())  # a filter empties many
        count = min(np.sum(variances > edge), filled // 4)
        scale = scale * floored_deviations(residual_squares(courses[:, :count], scaled) / (len(data) - count))
    return noises, scale


def residual_squares(courses: np.ndarray, data: np.ndarray) -> np.ndarray:
    """For each column of time x columns data, the residual sum of squares on orthonormal `courses`."""
    total = _sum_of_squares(data)
    left = total - _sum_of_squares(courses.T @ data)  # Pythagoras halves the work
    if (rounded := left < CANCELLATION * total).any():
        left[rounded] = _sum_of_squares(regress_out(courses, data[:, rounded]))
    return left


def _sum_of_squares(data: np.ndarray) -> np.ndarray:
    return np.einsum("tv,tv->v", data, data).astype(float)


def floored_deviations(variances: np.ndarray) -> np.ndarray:
    """From each column's variance to the standard deviation that it is divided by."""
    return np.sqrt(np.maximum(variances, SCALE_FLOOR**2 * variances.mean())).astype(np.float32)


def _run_rows(runs: Sequence[CleanRun]) -> list[slice]:
    ends = np.cumsum([len(run.volumes) for run in runs])
    return [slice(end - len(run.volumes), end) for run, end in zip(runs, ends, strict=True)]
