"""What to simulate: who holds which source, and how the data are recorded."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

VOXEL_SIZES = {
    "brain": 5.0,
    "slice": 3.0,
    "cifti": 4.0,
    "gifti": 4.0,
}  # mm; the slice then has the paper's 64 x 64 pixels
FEWEST_VOLUMES = 10


@dataclass(frozen=True, kw_only=True)
class Design:
    """A simulated study. Lengths are in mm, and times in seconds."""

    datasets: int = 20
    joint: int = 3  # sources that every dataset holds
    partial: Sequence[Sequence[int]] = ()  # for each partial source, the datasets that hold it, from 0
    individual: int | Sequence[int] = 1  # sources of each dataset's own

    space: str = "brain"  # 3-D, in MNI space; "slice", a 2-D disc; or "cifti" or "gifti", on the cortex
    voxel_size: float | None = None
    volumes: int = 150
    repetition_time: float = 2.0
    task: bool = False  # does source 0 follow a block design?

    snr_db: float | None = -3.0  # None for no noise
    noise_fwhm: float = 0.0  # 0 for white noise

    # Standard deviations between the datasets that hold a source.
    shift: float = 0.0  # along each axis
    rotation: float = 0.0  # in degrees
    spread: float = 0.0  # of the logarithm of its width

    def __post_init__(self) -> None:
        check_numbers(self)
        check_pattern(self)

    @property
    def source_ids(self) -> list[list[int]]:
        """Each dataset's sources: the joint ones are numbered first, then the partial, then the rest."""
        ids, following = [], self.joint + len(self.partial)
        for k, count in enumerate(individual_counts(self)):
            held = [self.joint + index for index, members in enumerate(self.partial) if k in members]
            ids.append([*range(self.joint), *held, *range(following, following + count)])
            following += count
        return ids


def individual_counts(design: Design) -> list[int]:
    counts = design.individual
    return list(counts) if isinstance(counts, Iterable) else [counts] * design.datasets


def require(name: str, value: object, kind: type, least: float, most: float = math.inf) -> None:
    if not (isinstance(value, kind) and isinstance(value, Real) and math.isfinite(value)) or not (
        least <= float(value) <= most
    ):
        bounds = f"of {least:g} or more" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} is {value!r}: give a {'whole ' * (kind is Integral)}number {bounds}.")


def check_numbers(design: Design) -> None:
    if design.space not in VOXEL_SIZES:
        raise ValueError(f"space is {design.space!r}: choose from {', '.join(VOXEL_SIZES)}.")
    require("datasets", design.datasets, Integral, 1)
    require("joint", design.joint, Integral, 0)
    require("volumes", design.volumes, Integral, FEWEST_VOLUMES)
    require("repetition_time", design.repetition_time, Real, 0.1, 6)
    require("noise_fwhm", design.noise_fwhm, Real, 0, 50)
    require("shift", design.shift, Real, 0, 10)
    require("rotation", design.rotation, Real, 0, 180)
    require("spread", design.spread, Real, 0, 0.5)
    if design.voxel_size is not None:
        require("voxel_size", design.voxel_size, Real, 1, 12)
    if design.snr_db is not None:
        require("snr_db", design.snr_db, Real, -100, 100)


def check_pattern(design: Design) -> None:
    individual = individual_counts(design)
    if len(individual) != design.datasets:
        raise ValueError(f"individual has {len(individual)} counts: give one, or {design.datasets}.")
    for count in individual:
        require("individual", count, Integral, 0)
    if not hasattr(design.partial, "__len__") or not all(hasattr(one, "__len__") for one in design.partial):
        raise ValueError("partial lists the datasets that hold each source, as in [[0, 1, 2], [2, 3]].")
    for members in design.partial:
        for member in members:
            require("A dataset in partial", member, Integral, 0, design.datasets - 1)
        if not 2 <= len(set(members)) < design.datasets:
            raise ValueError(
                f"A partial source is held by {len(set(members))} of {design.datasets} datasets: it needs "
                "two or more, and not all. Make it an individual or a joint source."
            )
    counts = [len(own) for own in design.source_ids]
    if min(counts) == 0:
        raise ValueError("Some datasets hold no source: add a joint or an individual one.")
    if max(counts) >= design.volumes:
        raise ValueError(f"{design.volumes} volumes cannot tell {max(counts)} sources apart: add volumes.")
    if design.task and not design.joint + len(design.partial):
        raise ValueError("The task needs a shared source to follow it: add a joint or a partial one.")
