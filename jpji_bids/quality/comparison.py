"""How a scan's mean and noise images compare with those of the study's other scans.

A sample of the scans gives the reference, and each scan is then compared with that alone, so the time
is linear in the scans. Images have a median of 1, and a scan that has no such image has zeros.
"""

from dataclasses import dataclass

import numpy as np

from jpji_bids.quality.scan import movement_patterns, nearest_columns, spaced_columns
from jpji_bids.spaces.interface import Space

MIN_REFERENCE_SCANS = 3  # for a median that one odd scan does not decide
COMPARED_VOXELS = 5000
IMAGE_COMPONENTS = 6
LOST = 0.5  # a voxel has no signal below this share of what the brighter scans have there
DARK = 0.2  # or below this share of the scan's median
# Images show anatomy if the typical one correlates so well with the median image, and that is not flat.
AGREEMENT = 0.5
LEAST_IMAGE_CONTRAST = 0.02


@dataclass(frozen=True)
class MedianImage:
    """With what is needed to align another image with it."""

    kind: int  # 0 for the mean images, 1 for the noise images
    values: np.ndarray  # voxels
    design: np.ndarray | None = None  # voxels x (12 movements, then brightness); None on surfaces
    asymmetry: np.ndarray | None = None  # voxels: left less right; None if the scans do not agree on it


@dataclass(frozen=True)
class ScanReference:
    columns: np.ndarray  # the compared voxels, of which all arrays but `floor` and `noise` are
    mirrored: np.ndarray  # the column across the midline from each of those, or else itself
    floor: np.ndarray  # for all voxels, the least brightness that counts as signal
    components: dict[int, tuple[np.ndarray, np.ndarray]]  # by kind of image, what `_log_pca` gives
    median: MedianImage | None
    noise: np.ndarray | None  # for all voxels, the median of the noise images


def build_reference(images: np.ndarray, space: Space) -> ScanReference:
    """From scans x (mean, noise) x voxels. Alignment goes by the noise images if the means will not do."""
    columns = mirrored = spaced_columns(space.size, COMPARED_VOXELS)
    if space.all_tissues:
        opposite = nearest_columns(space, space.positions()[columns] * [-1, 1, 1])
        mirrored = np.where(opposite >= 0, opposite, columns)
    floor = np.full(space.size, DARK, np.float32)
    components = {}
    median = noise = None
    for kind in range(2):
        present = images[images[:, kind].any(axis=1), kind]
        if len(present) >= MIN_REFERENCE_SCANS:
            components[kind] = _log_pca(present[:, columns])
            median = median or _median_image(kind, present, space, columns, mirrored)
            if kind == 0:  # the upper quartile is that of whole scans even if most have lost signal
                floor = np.maximum(floor, LOST * np.quantile(present, 0.75, axis=0))
            else:
                noise = np.median(present, axis=0)
    return ScanReference(columns, mirrored, floor, components, median, noise)


def relative_noise(images: np.ndarray, reference: ScanReference) -> np.ndarray | None:
    """1 x voxels: a scan's noise over the study's usual noise there, within a factor of two."""
    if reference.noise is None or not images[1].any():
        return None
    return np.clip(images[1:] / np.maximum(reference.noise, 1e-6), 0.5, 2)


def compare_with_reference(images: np.ndarray, reference: ScanReference) -> dict[str, float | np.ndarray]:
    """The measures of one scan's 2 x voxels images. Those that cannot be taken are left out."""
    measures: dict[str, float | np.ndarray] = {}
    if (blind := blind_voxels(images[0], reference.floor)) is not None:
        measures["signal_loss"] = len(blind) / images.shape[1]
    for kind, (centre, axes) in reference.components.items():
        if images[kind].any():  # a score of 0.1 changes the image by about 10% in the typical voxel
            scores = axes @ (_log_brightness(images[kind, reference.columns]) - centre) / len(centre)
            measures[("mean_image", "noise_image")[kind]] = scores
    median = reference.median
    if median is None or not images[median.kind].any():
        return measures
    image = images[median.kind, reference.columns]
    measures["alignment"] = _correlation(image, median.values)
    if median.design is not None:
        measures["placement"] = _robust_fit(median.design, image)[:12]
    if median.asymmetry is not None:  # clipped, or a lesion on one side would decide it
        most = np.quantile(np.abs(median.asymmetry), 0.9)
        sides = np.clip(image - images[median.kind, reference.mirrored], -most, most)
        measures["asymmetry"] = _correlation(sides, median.asymmetry)
    return measures


def blind_voxels(mean: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
    """The numbers of the voxels without signal, or None if the scan has no mean image to tell by."""
    return np.flatnonzero(mean < floor).astype(np.int32) if mean.any() else None


def _log_pca(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean logarithm of scans x voxels, and its principal axes: each of unit mean square, or zero."""
    logs = _log_brightness(images)
    axes = np.linalg.svd(logs - logs.mean(axis=0), full_matrices=False)[2][
        : min(len(logs) - 1, IMAGE_COMPONENTS)
    ]
    return logs.mean(axis=0), np.pad(axes, [(0, IMAGE_COMPONENTS - len(axes)), (0, 0)]) * logs.shape[1] ** 0.5


def _log_brightness(images: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(images, DARK / 2))


def _median_image(
    kind: int, images: np.ndarray, space: Space, columns: np.ndarray, mirrored: np.ndarray
) -> MedianImage | None:
    """Of scans x voxels, or None if they show no common anatomy."""
    median = np.median(images, axis=0)
    values = median[columns]
    if values.std() < LEAST_IMAGE_CONTRAST or _leave_one_out_correlation(images[:, columns]) < AGREEMENT:
        return None
    if not space.all_tissues:
        return MedianImage(kind, values)
    points = space.positions()[columns]
    coil = values[:, None] * (points - points.mean(axis=0)) / 100  # a coil's slopes are no movement
    design = np.column_stack([movement_patterns(median, space, columns), values, coil, np.ones(len(values))])
    sides = images[:, columns] - images[:, mirrored]
    asymmetry = np.median(sides, axis=0) if _leave_one_out_correlation(sides) > AGREEMENT else None
    return MedianImage(kind, values, design, asymmetry)


def _leave_one_out_correlation(images: np.ndarray) -> float:
    """The median, over scans x voxels, of a scan's correlation with the mean of the others."""
    total = images.sum(axis=0)
    return float(np.median([_correlation(image, total - image) for image in images]))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Pearson's, of two images; 0 if one is flat."""
    x, y = (image - image.mean() for image in (first, second))
    return float(x @ y / max(float(np.linalg.norm(x) * np.linalg.norm(y)), 1e-20))


def _robust_fit(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares on voxels x n, three times reweighted with Cauchy's weights: a lesion is no movement."""
    weights = np.ones(len(values))
    for _ in range(4):
        amounts = np.linalg.lstsq(design.T * weights @ design, design.T * weights @ values, 1e-10)[0]
        errors = np.abs(values - design @ amounts)
        weights = 1 / (1 + (errors / max(3.5 * np.median(errors), 1e-6)) ** 2)  # 2.4 standard deviations
    return amounts
