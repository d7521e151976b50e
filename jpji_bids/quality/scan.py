"""Measures of one scan that need no other scan. The participant level takes them.

They are medians over voxels where they can be, so that one network more or less hardly moves them.

How an image changes when the head moves a little, from which small movements can be read.

A run's mean image, taken while the run is read for smoothing, since reading is the slowest step.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from jpji_bids.spaces.interface import Image, Space, TableImage

SHORTEST_STEP_MM = 4.0  # slopes over shorter steps would follow folds that people do not share


def nearest_columns(space: Space, points: np.ndarray) -> np.ndarray:
    """For ... x 3 points in mm, the column of a volume in which each lies; -1 outside the mask."""
    return space.sampler(1 + np.arange(space.size), smooth=False)(points).astype(int) - 1


def movement_patterns(image: np.ndarray, space: Space, columns: np.ndarray) -> np.ndarray:
    """Columns x 12: what shifts, turns, stretches and shears add to a volume's image in these columns.

    This is the first-order expansion that realignment uses (Friston et al., 1995). The first three are
    shifts of 1 mm along x, y and z, and the others move the typical voxel by about as much. They are zero
    at the mask's edge, where the image's slope is not known.
    """
    positions, step = space.positions(), max(SHORTEST_STEP_MM, float(np.cbrt(space.extents()[0])))
    points = positions[columns]
    ahead, behind = nearest_columns(
        space, points[:, None] + step * np.array([np.eye(3), -np.eye(3)])[:, None]
    )
    apart = positions[ahead, range(3)] - positions[behind, range(3)]
    known = (ahead >= 0) & (behind >= 0) & (apart > 0)
    along = np.divide(image[behind] - image[ahead], apart, out=np.zeros(apart.shape), where=known)
    offsets = points - points.mean(axis=0)
    offsets /= np.maximum(offsets.std(axis=0), 1e-6)
    return np.hstack([along, *(along * offsets[:, [axis]] for axis in range(3))])


def rms_displacement(amounts: np.ndarray) -> np.ndarray:
    """From ... x 12 amounts of the patterns to the root mean square movement of the points, in mm."""
    return np.linalg.norm(amounts, axis=-1)


AVERAGED_VOLUMES = 24  # for a mean image: at a temporal SNR of 50 it is then right to 0.4%


@dataclass(frozen=True, eq=False)
class AveragedRun(TableImage):
    """Stands in for a run of any format. Once it has been read, `mean_in` gives the mean image."""

    run: Image
    means: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def of(cls, run: Image) -> Self:
        return cls(run.path, run.space, run.volumes, run.time_step, run.time_unit, run)

    @property
    def chosen(self) -> range:
        """Evenly spaced volumes, counted from the last because the first may not be steady."""
        return range(self.volumes - 1, 0, -max(1, self.volumes // AVERAGED_VOLUMES))

    def stream(self) -> Iterator[np.ndarray]:
        total, chosen = np.zeros(self.space.mask.shape, np.float32, order="F"), self.chosen
        for index, volume in enumerate(self.run.stream()):
            if index in chosen:
                with np.errstate(invalid="ignore", over="ignore"):
                    total += volume
            yield volume
        self.means.append(total / len(chosen))

    def table(self) -> np.ndarray:
        assert isinstance(self.run, TableImage)
        table = self.run.table()
        with np.errstate(invalid="ignore", over="ignore"):
            self.means.append(table.take(self.chosen, axis=1).mean(axis=1))
        return table

    def mean_in(self, space: Space) -> np.ndarray:
        """At the columns of a space, which may be on another grid."""
        mean = np.nan_to_num(self.means[-1], posinf=0, neginf=0)
        if space.matches(self.space):
            return mean[space.mask]
        if not self.space.located:
            return space.interpolated(mean.ravel(), self.space)
        return self.space.sampler(mean.ravel(), smooth=True)(space.positions())


SAMPLED_VOXELS = 2000  # for a median or a root mean square
CARPET_ROWS = 120
LEAST_TSNR = 3.0  # below it the mean was removed, and the brightness means nothing
SPIKE = 1.5  # times the run's median DVARS, like fMRIPrep's limit on standardised DVARS


@dataclass(frozen=True)
class RunQuality:
    """What a run was like before denoising."""

    mean: np.ndarray  # in the shape of a mask, with a median of 1; zero if the run has no baseline
    tsnr: float
    traces: np.ndarray  # kept volumes x (global signal, DVARS, image motion)
    spikes: np.ndarray  # for each kept volume, whether it is one
    carpet: np.ndarray  # kept volumes x some voxels, z-scored


def spaced_columns(size: int, count: int = SAMPLED_VOXELS) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, count)).astype(int)


def measure_run(data: np.ndarray, mean: np.ndarray, drifts: np.ndarray, space: Space) -> RunQuality:
    """From time x voxel data that are not yet denoised, their mean image, and the drift regressors.

    The traces are percentages of the median brightness, or of the median standard deviation if the run
    has no baseline. `image_motion` is in mm: the movement that best explains the change of the image.
    """
    columns = spaced_columns(space.size)
    series = data.take(columns, axis=1)
    series -= drifts.astype(np.float32) @ (np.linalg.pinv(drifts).astype(np.float32) @ series)
    spreads, changes = series.std(axis=0), np.diff(series, axis=0)
    level, spread = float(np.median(mean[columns])), max(float(np.median(spreads)), 1e-30)
    has_baseline = level > LEAST_TSNR * spread
    percent, moved = (level if has_baseline else spread) / 100, np.full(len(changes), np.nan)
    if has_baseline and space.all_tissues:
        moved = image_motion(changes, spreads, movement_patterns(mean, space, columns))
    dvars = np.append(np.nan, np.sqrt(np.mean(changes**2, axis=1)) / percent)
    traces = np.column_stack([series.mean(axis=1) / percent, dvars, np.append(np.nan, moved)])
    image, shown = np.zeros(space.mask.shape, np.float32), spaced_columns(len(columns), CARPET_ROWS)
    image[space.mask] = mean / level if has_baseline else 0
    carpet = series[:, shown] / np.maximum(spreads[shown], 1e-3 * spread)
    tsnr = level / spread if has_baseline else np.nan
    return RunQuality(image, tsnr, traces, dvars > SPIKE * np.median(dvars[1:]), carpet)


def image_motion(changes: np.ndarray, spreads: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """For each of volumes x voxels `changes`, the mm of movement by weighted least squares."""
    weights = 1 / np.maximum(spreads, np.median(spreads))
    design = np.column_stack([patterns, np.ones(len(patterns))]) * weights[:, None]
    solver = np.linalg.pinv(design.T @ design, 1e-12, hermitian=True) @ design.T
    return rms_displacement(changes @ (solver[:-1] * weights).T.astype(np.float32))


def correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between the like columns of two centred time x voxel arrays."""
    products = [np.einsum("tv,tv->v", *pair) for pair in ((first, second), (first, first), (second, second))]
    return products[0] / np.maximum(np.sqrt(products[1] * products[2]), 1e-30)


def smoothness(data: np.ndarray, space: Space) -> float:
    """The FWHM in mm of the Gaussian kernel that would make neighbours as alike as they are.

    It is measured on the changes between volumes, which are mostly noise (Forman et al., 1995).
    """
    if not space.located:
        return np.nan
    first, second = space.neighbours().nonzero()
    if not len(first):
        return np.nan
    pairs = [own[spaced_columns(len(first))] for own in (first, second)]
    alike = correlations(*(np.diff(data.take(own, axis=1), axis=0) for own in pairs))
    apart = np.linalg.norm(np.subtract(*space.positions()[pairs]), axis=1)
    return float(np.median(apart * np.sqrt(-2 * np.log(2) / np.log(np.clip(alike, 0.01, 0.999)))))


def cleaned_values(data: np.ndarray, space: Space) -> dict[str, float]:
    """The measures of what the decomposition will see: cleaned time x voxel data."""
    series = data.take(spaced_columns(space.size), axis=1)
    series /= np.maximum(series.std(axis=0), 1e-30)
    return {
        "smoothness": smoothness(data, space),
        "autocorrelation": float(np.median(correlations(series[1:], series[:-1]))),
        "global_signal": float(series.mean(axis=1).var()),
    }


def known_mean(values: np.ndarray) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan


def measure_scan(
    data: np.ndarray, noise: np.ndarray, space: Space, runs: Sequence[RunQuality], rows: Sequence[np.ndarray]
) -> tuple[dict[str, float], np.ndarray, np.ndarray, np.ndarray]:
    """A dataset's measures, its mean and noise images, its traces and its carpet.

    `data` are cleaned, `noise` is each voxel's level of it, and `rows` choose each run's volumes.
    """
    used = [(run, own) for run, own in zip(runs, rows, strict=True) if own.any()]
    traces = np.vstack([run.traces[own] for run, own in used])
    tsnr = float(np.mean([run.tsnr for run, _ in used]))
    values = cleaned_values(data, space) | {
        "tsnr": tsnr,
        "dvars": known_mean(traces[:, 1]) if np.isfinite(tsnr) else np.nan,
        "spikes": float(np.concatenate([run.spikes[own] for run, own in used]).mean()),
        "image_motion": known_mean(traces[:, 2]),
    }
    images = np.array([np.mean([run.mean[space.mask] for run, _ in used], axis=0), noise / np.median(noise)])
    width = min(run.carpet.shape[1] for run, _ in used)
    return values, images, traces, np.vstack([run.carpet[own, :width] for run, own in used])
