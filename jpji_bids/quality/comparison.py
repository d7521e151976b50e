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
PATTERNS = 6
# A voxel has no signal below half of what the brighter scans have there, or a fifth of the scan's median.
LOST, DARK = 0.5, 0.2
# Images show anatomy if the typical one correlates so well with the median image, and that is not flat.
AGREEMENT, LEAST_CONTRAST = 0.5, 0.02


@dataclass(frozen=True)
class Patterns:
    """The main ways in which the logarithms of the scans' images differ: their principal components."""

    centre: np.ndarray  # voxels
    axes: np.ndarray  # PATTERNS x voxels, each of unit mean square, or zero

    @classmethod
    def of(cls, images: np.ndarray) -> "Patterns":
        logs = logarithm(images)
        axes = np.linalg.svd(logs - logs.mean(axis=0), full_matrices=False)[2][: len(images) - 1][:PATTERNS]
        return cls(
            logs.mean(axis=0), np.pad(axes, [(0, PATTERNS - len(axes)), (0, 0)]) * logs.shape[1] ** 0.5
        )

    def amounts(self, image: np.ndarray) -> np.ndarray:
        """0.1 means that the pattern changes the image by about 10% in the typical voxel."""
        return self.axes @ (logarithm(image) - self.centre) / len(image)


@dataclass(frozen=True)
class Anatomy:
    """The median image, and what is needed to align another with it."""

    kind: int  # 0 for the mean images, 1 for the noise images
    usual: np.ndarray  # voxels
    design: np.ndarray | None  # voxels x (12 movements, then brightness); None on surfaces
    asymmetry: np.ndarray | None  # voxels: left less right; None if the scans do not agree on it


@dataclass(frozen=True)
class ScanReference:
    columns: np.ndarray  # the compared voxels, of which all arrays but `floor` are
    mirrored: np.ndarray  # the column across the midline from each of those, or else itself
    floor: np.ndarray  # for all voxels, the least brightness that counts as signal
    patterns: list[Patterns | None]  # of the mean and of the noise images
    anatomy: Anatomy | None


def logarithm(images: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(images, DARK / 2))


def correlation(images: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of one image or several with another; 0 for a flat one."""
    images, other = images - images.mean(axis=-1, keepdims=True), other - other.mean()
    return images @ other / np.maximum(np.linalg.norm(images, axis=-1) * np.linalg.norm(other), 1e-20)


def mirrored_columns(space: Space, columns: np.ndarray) -> np.ndarray:
    if not space.all_tissues:
        return columns
    found = nearest_columns(space, space.positions()[columns] * [-1, 1, 1])
    return np.where(found >= 0, found, columns)


def build_reference(images: np.ndarray, space: Space) -> ScanReference:
    """From scans x (mean, noise) x voxels. Alignment goes by the noise images if the means will not do."""
    columns = spaced_columns(space.size, COMPARED_VOXELS)
    mirrored, floor = mirrored_columns(space, columns), np.full(space.size, DARK, np.float32)
    patterns: list[Patterns | None] = [None, None]
    anatomy = None
    for kind in range(2):
        own = images[images[:, kind].any(axis=1), kind]
        if len(own) >= MIN_REFERENCE_SCANS:
            patterns[kind] = Patterns.of(own[:, columns])
            anatomy = anatomy or anatomy_of(kind, own, space, columns, mirrored)
            if kind == 0:  # the upper quartile is that of whole scans even if most have lost signal
                floor = np.maximum(floor, LOST * np.quantile(own, 0.75, axis=0))
    return ScanReference(columns, mirrored, floor, patterns, anatomy)


def anatomy_of(
    kind: int, images: np.ndarray, space: Space, columns: np.ndarray, mirrored: np.ndarray
) -> Anatomy | None:
    median = np.median(images, axis=0)
    usual = median[columns]
    if usual.std() < LEAST_CONTRAST or agreement(images[:, columns]) < AGREEMENT:
        return None
    if not space.all_tissues:
        return Anatomy(kind, usual, None, None)
    points = space.positions()[columns]
    coil = usual[:, None] * (points - points.mean(axis=0)) / 100  # a coil's slopes are no movement
    design = np.column_stack([movement_patterns(median, space, columns), usual, coil, np.ones(len(usual))])
    sides = images[:, columns] - images[:, mirrored]
    return Anatomy(kind, usual, design, np.median(sides, axis=0) if agreement(sides) > AGREEMENT else None)


def agreement(images: np.ndarray) -> float:
    """The typical image's correlation with the mean of the others."""
    total = images.sum(axis=0)
    return float(np.median([correlation(own, total - own) for own in images]))


def robust_fit(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares, three times reweighted with Cauchy's weights, so that a lesion is no movement."""
    weights = np.ones(len(values))
    for _ in range(4):
        amounts = np.linalg.lstsq(design.T * weights @ design, design.T * weights @ values, 1e-10)[0]
        errors = np.abs(values - design @ amounts)
        weights = 1 / (1 + (errors / max(3.5 * np.median(errors), 1e-6)) ** 2)  # 2.4 standard deviations
    return amounts


def blind_voxels(mean: np.ndarray, floor: np.ndarray) -> np.ndarray | None:
    """The numbers of the voxels without signal, or None if the scan has no mean image to tell by."""
    return np.flatnonzero(mean < floor).astype(np.int32) if mean.any() else None


def compare_with_reference(images: np.ndarray, reference: ScanReference) -> dict[str, float | np.ndarray]:
    """The measures of one scan's 2 x voxels images. Those that cannot be taken are left out."""
    found: dict[str, float | np.ndarray] = {}
    if (blind := blind_voxels(images[0], reference.floor)) is not None:
        found["signal_loss"] = len(blind) / images.shape[1]
    for name, image, patterns in zip(("mean_image", "noise_image"), images, reference.patterns, strict=True):
        if patterns and image.any():
            found[name] = patterns.amounts(image[reference.columns])
    anatomy = reference.anatomy
    if anatomy is None or not (whole := images[anatomy.kind]).any():
        return found
    image = whole[reference.columns]
    found["alignment"] = float(correlation(image, anatomy.usual))
    if anatomy.design is not None:
        found["placement"] = robust_fit(anatomy.design, image)[:12]
    if anatomy.asymmetry is not None:  # clipped, or a lesion on one side would decide it
        most = np.quantile(np.abs(anatomy.asymmetry), 0.9)
        sides = np.clip(image - whole[reference.mirrored], -most, most)
        found["asymmetry"] = float(correlation(sides, anatomy.asymmetry))
    return found
