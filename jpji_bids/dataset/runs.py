"""One run, with everything about it that can be checked without reading its volumes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.processing import resample_from_to

from jpji_bids.dataset import timing
from jpji_bids.dataset.confounds import Confounds, read_confounds
from jpji_bids.dataset.events import Events, find_events, read_events
from jpji_bids.dataset.finding import RunFiles
from jpji_bids.dataset.images import Grid, Image, open_image, read_volume
from jpji_bids.errors import BadData, MissingInput, Problems
from jpji_bids.settings import Settings
from jpji_bids.signal.cleaning import drift_count

FEWEST_DIMENSIONS = 5
FEWEST_VOXELS = 20


@dataclass(frozen=True, eq=False)
class Run:
    files: RunFiles
    image: Image
    repetition_time: float
    start_time: float
    skull_stripped: bool
    confounds: Confounds
    dummy_scans: int | None  # None if only the images can tell
    mask_voxels: int | None  # None if the mask will be computed from the data
    events: Events | None  # read for --unit condition only

    def times(self, volumes: np.ndarray) -> np.ndarray:
        return self.start_time + self.repetition_time * volumes

    def kept_volumes(self, dummy_scans: int) -> np.ndarray:
        return np.flatnonzero(self.confounds.usable & (np.arange(self.image.volumes) >= dummy_scans))


def check_run(files: RunFiles, roots: Sequence[Path], settings: Settings) -> Run:
    """`roots` are the derivatives and then the raw folders."""
    image = open_image(files.bold)
    if image.volumes < 2:
        raise BadData(f"{files.bold} is a 3-D image, not a time series: replace it, or leave the run out.")
    metadata = timing.read_metadata(files.bold, files.entities, roots)
    repetition_time = timing.repetition_time(image, metadata)
    # With `none`, a table still tells of motion and non-steady volumes, but need not have been fetched.
    skipped = settings.denoise_strategy == "none" and not (files.confounds and files.confounds.exists())
    confounds = read_confounds(None if skipped else files.confounds, settings.denoise_strategy, image.volumes)
    mask = read_run_mask(files, image.grid, settings)
    run = Run(
        files,
        image,
        repetition_time,
        timing.start_time(metadata),
        metadata.get("skullstripped", [False])[0] is True,
        confounds,
        confounds.non_steady if settings.dummy_scans is None else settings.dummy_scans,
        None if mask is None else int(mask.sum()),
        run_events(files, roots, image.volumes * repetition_time) if settings.unit == "condition" else None,
    )
    require_dimensions(run, run.dummy_scans or 0, settings)
    return run


def check_runs(
    found: Sequence[RunFiles], roots: Sequence[Path], settings: Settings, problems: Problems
) -> list[Run]:
    runs = []
    for files in found:
        with problems.collect():
            runs.append(check_run(files, roots, settings))
    return runs


def run_events(files: RunFiles, roots: Sequence[Path], seconds: float) -> Events | None:
    path = find_events(files.entities, [*roots[1:], roots[0]])
    if path is None:
        raise MissingInput(
            f"{files.bold.name} has no events file. Give the raw data set as --raw-dir, or select the "
            "tasks that have events with --task-id."
        )
    return read_events(path, seconds)


def require_dimensions(run: Run, dummy_scans: int, settings: Settings) -> int:
    """The rank that cleaning will leave, at the least."""
    kept = len(run.kept_volumes(dummy_scans))
    drifts = drift_count(max(run.image.volumes - dummy_scans, 0), run.repetition_time, settings.high_pass)
    confounds = run.confounds.regressors.shape[1]
    if kept - drifts - confounds < FEWEST_DIMENSIONS:
        raise BadData(
            f"{run.files.bold} is too short: {kept} of its {run.image.volumes} volumes are kept, and "
            f"cleaning takes {confounds} confounds and {drifts} drifts. Leave the run out with "
            "--bids-filter-file, or choose a lighter --denoise-strategy, --high-pass or --dummy-scans."
        )
    return kept - drifts - confounds


def read_run_mask(files: RunFiles, grid: Grid, settings: Settings) -> np.ndarray | None:
    if settings.mask:
        return read_mask(settings.mask, grid)
    if files.mask is None:
        return None
    if not (own := open_image(files.mask).grid).matches(grid):
        raise BadData(f"{files.mask} has {own}, but its run has {grid}: replace it, or give a --mask.")
    return read_mask(files.mask, grid)


def read_mask(path: Path, grid: Grid) -> np.ndarray:
    values = on_grid(open_image(path), grid)
    # Half the peak suits a probability map; a label image counts wherever it has a label.
    mask = values > (0.5 if values.max() > 0.5 else 0)
    if mask.sum() < FEWEST_VOXELS:
        raise BadData(
            f"{path} is empty, or nearly so, on the runs' grid ({grid}): give a brain mask of that space."
        )
    return mask


def on_grid(image: Image, grid: Grid) -> np.ndarray:
    """A mask or an atlas at the grid's voxels, by nearest neighbour."""
    values = np.nan_to_num(read_volume(image).astype(np.float32))
    if image.grid.matches(grid):
        return values
    moved = resample_from_to(nib.Nifti1Image(values, image.grid.affine), (grid.shape, grid.affine), order=0)
    return np.asarray(moved.dataobj)
