"""The participant level's units of work, the memory that they need, and the record of how they were done."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids._version import __version__
from jpji_bids.files.content import file_signature
from jpji_bids.files.names import Entities, prefix_of, sidecar_of
from jpji_bids.inputs.confounds import MASK_MEAN
from jpji_bids.inputs.events import during_events, trial_key
from jpji_bids.inputs.runs import Run
from jpji_bids.outputs.records import FORMAT_VERSION, Cleaning, RunRecord
from jpji_bids.settings import Settings
from jpji_bids.spaces import is_volume

# The options that change the participant level's result. `Cleaning` records them under the same names.
CLEANING_OPTIONS = ["smoothing_fwhm", "high_pass", "despike", "dummy_scans", "voxel_size", "order_method"]
CLEANING_OPTIONS += ["global_signal", "fd_threshold"]
WORKING_MAPS = 600  # for the order estimate, and the stored components


@dataclass(frozen=True)
class PlannedDataset:
    entities: Entities
    runs: tuple[Run, ...]
    condition: str | None = None

    @property
    def name(self) -> str:
        return prefix_of(self.entities)

    def rows(self, run: Run, volumes: np.ndarray, settings: Settings) -> np.ndarray:
        """Which of these volumes of the run belong to the dataset."""
        if self.condition is None or run.events is None:
            return np.ones(len(volumes), bool)
        timings = run.events.timings.get(trial_key(self.condition), np.empty((0, 2)))
        return during_events(timings, run.times(volumes), settings.hemodynamic_delay, run.repetition_time)

    def volumes(self, run: Run, settings: Settings) -> int:
        return int(self.rows(run, run.kept_volumes(run.dummy_scans or 0), settings).sum())


@dataclass(frozen=True)
class ParticipantJob:
    """Runs that are cleaned together, and the datasets that are cut from them."""

    runs: tuple[Run, ...]
    datasets: tuple[PlannedDataset, ...]

    @property
    def subject(self) -> str:
        return self.runs[0].files.entities["sub"]


def job_mb(job: ParticipantJob, settings: Settings) -> float:
    """The job's peak: its volumes as float32, a copy of one run or condition, and a few whole images."""
    space = job.runs[0].image.space
    box = space.mask.size
    shrink = space.resampled(settings.voxel_size).mask.size / box
    voxels = shrink * max(run.mask_voxels or box for run in job.runs)
    volumes = sum(run.image.volumes for run in job.runs)
    copied = volumes if settings.unit == "condition" else max(run.image.volumes for run in job.runs)
    maps = volumes + copied + min(volumes, WORKING_MAPS)
    if not settings.order_method.startswith("er-"):  # the other criteria take all components, in float64
        maps = 7 * volumes
    size = 4 * maps * voxels + 48 * box * max(shrink, 1) + 64 * volumes**2
    if job.runs[0].files.atlas:  # a table's text
        size += 3 * max(run.files.bold.stat().st_size for run in job.runs)
    return space.kernel_mb(settings.smoothing_fwhm) + size / 2**20


def relative(path: Path, root: Path) -> str:
    """The input may be mounted anywhere, so its files go by their place within it."""
    return path.relative_to(root).as_posix() if path.is_relative_to(root) else path.name


def provenance_of(job: ParticipantJob, root: Path, settings: Settings) -> dict[str, Any]:
    """The fields of a dataset's record that are known before the work is done."""
    paths: list[Path | None] = []
    for run in job.runs:
        paths += [run.files.bold, None if settings.mask else run.files.mask, run.files.confounds]
        paths += [run.events.path if run.events else None, *run.individual_meshes]
        if run.files.confounds and settings.denoise_strategy == "compcor":
            paths.append(sidecar_of(run.files.confounds))
    return {
        "software_version": __version__,
        "format_version": FORMAT_VERSION,
        "unit": settings.unit or "subject",
        "settings": _cleaning_of(job.runs[0], settings),
        "inputs": {relative(path, root): file_signature(path) for path in paths if path and path.exists()},
        "timing": [[run.repetition_time, run.start_time, *(_volume_timing(run) or ())] for run in job.runs],
    }


def _cleaning_of(run: Run, settings: Settings) -> Cleaning:
    strategy = settings.denoise_strategy
    if strategy == "auto":
        strategy = "simple" if set(run.confounds.signals) - {MASK_MEAN} else "none"
    return Cleaning(
        **{option: getattr(settings, option) for option in CLEANING_OPTIONS},
        surfaces=run.image.space.mesh_origin,
        atlas=run.files.atlas,
        denoise_strategy=strategy,
        confound_signals=list(run.confounds.signals),
        mask=file_signature(settings.mask) if settings.mask else None,
        input_description=run.files.entities.get("desc"),
        hemodynamic_delay=settings.hemodynamic_delay if settings.unit == "condition" else None,
    )


def run_record(run: Run, volumes: np.ndarray, dummy_scans: int, root: Path, settings: Settings) -> RunRecord:
    displacement = run.confounds.displacement
    return RunRecord(
        file=relative(run.files.bold, root),
        repetition_time=run.repetition_time,
        start_time=run.start_time,
        dropped_before=run.dropped_before,
        volume_timing=_volume_timing(run),
        number_of_volumes=run.volumes,
        volumes=volumes.tolist(),
        mask_from=_mask_origin(run, settings),
        dummy_volumes=dummy_scans,
        censored_volumes=run.summary.scrubbed + int(np.sum(~run.confounds.usable[dummy_scans:])),
        confound_regressors=run.confounds.count,
        framewise_displacement=None if displacement is None else displacement.round(4).tolist(),
        mean_displacement=run.summary.mean_displacement,
        unknown_gaps=run.summary.scrubbed,
    )


def _volume_timing(run: Run) -> list[float] | None:
    return None if run.volume_timing is None else run.volume_timing.tolist()


def _mask_origin(run: Run, settings: Settings) -> str | None:
    if settings.mask or run.files.mask:
        return "given" if settings.mask else "own"
    return "computed" if is_volume(run.files.bold) else None
