"""Quality measures of one scan that need no other scan. The participant level takes them.

They are medians over voxels where they can be, so that one network more or less hardly moves them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from jpji_bids.spaces.interface import Image, Space, TableImage

AVERAGED_VOLUMES = 24  # for a mean image: at a temporal SNR of 50 it is then right to 0.4%
SAMPLED_VOXELS = 2000  # for a median or a root mean square
CARPET_ROWS = 120
LEAST_TSNR = 3.0  # below it the mean was removed, and the brightness means nothing
SPIKE = 1.5  # times the run's median DVARS, like fMRIPrep's limit on standardised DVARS
SHORTEST_STEP_MM = 4.0  # gradients over shorter steps would follow folds that people do not share


@dataclass(frozen=True, eq=False)
class AveragedRun(TableImage):
    """Stands in for a run, and takes its mean image while it is read, since reading is the slowest step."""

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
        total = np.zeros(self.space.mask.shape, np.float32, order="F")
        for index, volume in enumerate(self.run.stream()):
            if index in self.chosen:
                with np.errstate(invalid="ignore", over="ignore"):
                    total += volume
            yield volume
        self.means.append(total / len(self.chosen))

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


@dataclass(frozen=True)
class RunQuality:
    """What a run was like before denoising."""

    mean: np.ndarray  # in the shape of a mask, with a median of 1; zero if the run has no baseline
    tsnr: float
    traces: np.ndarray  # kept volumes x (global signal, DVARS, image motion)
    spikes: np.ndarray  # for each kept volume, whether it is one
    carpet: np.ndarray  # kept volumes x sampled voxels, z-scored


def measure_run(data: np.ndarray, mean: np.ndarray, drifts: np.ndarray, space: Space) -> RunQuality:
    """From time x voxel data that are not yet denoised, their mean image, and time x n drift regressors.

    The global signal and DVARS are percentages of the median brightness, or of the median standard deviation
    if the run has no baseline.
    """
    columns = spaced_columns(space.size)
    series = data.take(columns, axis=1)
    series -= drifts.astype(np.float32) @ (np.linalg.pinv(drifts).astype(np.float32) @ series)
    changes = np.diff(series, axis=0)
    deviations = series.std(axis=0)
    brightness = float(np.median(mean[columns]))
    noise = max(float(np.median(deviations)), 1e-30)
    has_baseline = brightness > LEAST_TSNR * noise
    percent = (brightness if has_baseline else noise) / 100
    dvars = np.append(np.nan, np.sqrt(np.mean(changes**2, axis=1)) / percent)
    motion = np.full(len(series), np.nan)
    if has_baseline and space.all_tissues:
        motion[1:] = _image_motion(changes, deviations, movement_patterns(mean, space, columns))
    image = np.zeros(space.mask.shape, np.float32)
    image[space.mask] = mean / brightness if has_baseline else 0
    shown = spaced_columns(len(columns), CARPET_ROWS)
    return RunQuality(
        mean=image,
        tsnr=brightness / noise if has_baseline else np.nan,
        traces=np.column_stack([series.mean(axis=1) / percent, dvars, motion]),
        spikes=dvars > SPIKE * np.median(dvars[1:]),
        carpet=series[:, shown] / np.maximum(deviations[shown], 1e-3 * noise),
    )


def measure_scan(
    data: np.ndarray, noise: np.ndarray, space: Space, runs: Sequence[RunQuality], rows: Sequence[np.ndarray]
) -> tuple[dict[str, float], np.ndarray, np.ndarray, np.ndarray]:
    """A dataset's measures, its mean and noise images as 2 x voxels, its traces and its carpet.

    `data` are cleaned time x voxels, `noise` is each voxel's level of it, and `rows` mark each run's volumes.
    """
    used = [(run, chosen) for run, chosen in zip(runs, rows, strict=True) if chosen.any()]
    traces = np.vstack([run.traces[chosen] for run, chosen in used])
    tsnr = float(np.mean([run.tsnr for run, _ in used]))
    series = data.take(spaced_columns(space.size), axis=1)
    series /= np.maximum(series.std(axis=0), 1e-30)
    values = {
        "smoothness": _smoothness(data, space),
        "autocorrelation": float(np.median(_column_correlations(series[1:], series[:-1]))),
        "global_signal": float(series.mean(axis=1).var()),
        "tsnr": tsnr,
        "dvars": _finite_mean(traces[:, 1]) if np.isfinite(tsnr) else np.nan,
        "spikes": float(np.concatenate([run.spikes[chosen] for run, chosen in used]).mean()),
        "image_motion": _finite_mean(traces[:, 2]),
    }
    images = np.array([np.mean([run.mean[space.mask] for run, _ in used], axis=0), noise / np.median(noise)])
    width = min(run.carpet.shape[1] for run, _ in used)
    return values, images, traces, np.vstack([run.carpet[chosen, :width] for run, chosen in used])


def spaced_columns(size: int, count: int = SAMPLED_VOXELS) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, count)).astype(int)


def nearest_columns(space: Space, points: np.ndarray) -> np.ndarray:
    """For ... x 3 points in mm, the column of a volume in which each lies; -1 outside the mask."""
    return space.sampler(1 + np.arange(space.size), smooth=False)(points).astype(int) - 1


def movement_patterns(image: np.ndarray, space: Space, columns: np.ndarray) -> np.ndarray:
    """Columns x 12: what shifts, turns, stretches and shears add to a volume's image in these columns.

    This is the first-order expansion that realignment uses (Friston et al., 1995). The first three are
    shifts of 1 mm along x, y and z, and the others move the typical voxel by about as much. They are zero
    at the mask's edge, where the image's gradient is not known.
    """
    positions = space.positions()
    points = positions[columns]
    steps = max(SHORTEST_STEP_MM, float(np.cbrt(space.extents()[0]))) * np.eye(3)
    ahead, behind = nearest_columns(space, np.array([points[:, None] + steps, points[:, None] - steps]))
    apart = positions[ahead, range(3)] - positions[behind, range(3)]
    known = (ahead >= 0) & (behind >= 0) & (apart > 0)
    shifts = np.divide(image[behind] - image[ahead], apart, out=np.zeros(apart.shape), where=known)
    offsets = points - points.mean(axis=0)
    offsets /= np.maximum(offsets.std(axis=0), 1e-6)
    return np.hstack([shifts, *(shifts * offsets[:, [axis]] for axis in range(3))])


def rms_displacement(amounts: np.ndarray) -> np.ndarray:
    """From ... x 12 amounts of the patterns to the root mean square movement of the points, in mm."""
    return np.linalg.norm(amounts, axis=-1)


def _image_motion(changes: np.ndarray, deviations: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """For each of volumes x voxels `changes`, the mm of movement by weighted least squares."""
    weights = 1 / np.maximum(deviations, np.median(deviations))
    design = np.column_stack([patterns, np.ones(len(patterns))]) * weights[:, None]
    solver = np.linalg.pinv(design.T @ design, 1e-12, hermitian=True) @ design.T
    return rms_displacement(changes @ (solver[:-1] * weights).T.astype(np.float32))


def _smoothness(data: np.ndarray, space: Space) -> float:
    """The FWHM in mm of the Gaussian kernel that would make neighbours as alike as they are.

    It is measured on the changes between the rows of time x voxels, which are mostly noise (Forman et al.,
    1995).
    """
    if not space.located or not (pairs := np.array(space.neighbours().nonzero())).size:
        return np.nan
    pairs = pairs[:, spaced_columns(pairs.shape[1])]
    alike = _column_correlations(*(np.diff(data.take(columns, axis=1), axis=0) for columns in pairs))
    apart = np.linalg.norm(np.subtract(*space.positions()[pairs]), axis=1)
    return float(np.median(apart * np.sqrt(-2 * np.log(2) / np.log(np.clip(alike, 0.01, 0.999)))))


def _column_correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between the like columns of two centred time x voxel arrays."""
    products = [np.einsum("tv,tv->v", *pair) for pair in ((first, second), (first, first), (second, second))]
    return products[0] / np.maximum(np.sqrt(products[1] * products[2]), 1e-30)


def _finite_mean(values: np.ndarray) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan
