"""One run, with everything about it that can be checked without reading its volumes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jpji_bids.errors import BadData, MissingInput
from jpji_bids.inputs import parcel_runs, sidecars, xcpd
from jpji_bids.inputs.confounds import Confounds, read_confounds
from jpji_bids.inputs.events import Events, find_events, read_events
from jpji_bids.inputs.geometry import individual_meshes, with_meshes
from jpji_bids.inputs.layout import AROMA_DESC, RunFiles
from jpji_bids.spaces import is_volume, open_image
from jpji_bids.spaces.interface import Image, Space

FEWEST_VOXELS = 20


@dataclass(frozen=True)
class Denoising:
    strategy: str
    global_signal: bool
    fd_threshold: float | None  # in mm


@dataclass(frozen=True, eq=False)
class Run:
    files: RunFiles
    image: Image
    repetition_time: float  # the mean, if there is a `volume_timing`
    volume_timing: np.ndarray | None
    start_time: float  # of its first volume, on the events' clock
    dropped_before: int | None  # the leading volumes that its pipeline dropped, if that says
    present: np.ndarray  # for each volume since then: the image still has it
    summary: parcel_runs.RunSummary
    skull_stripped: bool
    spatial_reference: object
    confounds: Confounds
    dummy_scans: int | None  # None if only the images can tell
    mask_voxels: int | None  # None if the mask will be computed from the data
    events: Events | None  # read for --unit condition only

    @property
    def denoised(self) -> bool:
        return self.files.entities.get("desc") in xcpd.DESCS or self.files.atlas is not None

    @property
    def volumes(self) -> int:
        """With those that were cut out of the image. Volumes are numbered so, to keep their times."""
        return len(self.present)

    @property
    def image_rows(self) -> np.ndarray:
        """Each volume's place in the image. One that was cut out has that of its neighbour."""
        return np.maximum(np.cumsum(self.present) - 1, 0)

    @property
    def individual_meshes(self) -> Sequence[Path]:
        return individual_meshes(self.image.space)

    def times(self, volumes: np.ndarray) -> np.ndarray:
        if self.volume_timing is None:
            return self.start_time + self.repetition_time * volumes
        return self.start_time + self.volume_timing[volumes]

    def kept_volumes(self, dummy_scans: int) -> np.ndarray:
        return np.flatnonzero(self.confounds.usable & (np.arange(self.volumes) >= dummy_scans))


def read_run(
    files: RunFiles,
    roots: Sequence[Path],
    denoising: Denoising,
    mask_path: Path | None,
    meshes: Sequence[Path],
    events: bool,
) -> Run:
    """`roots` are the derivatives and then the raw folders."""
    image = open_image(files.bold)
    if image.volumes < 2:
        what = "a 3-D image" if is_volume(files.bold) else "one map"
        raise BadData(f"{files.bold} is {what}, not a time series: replace it, or leave the run out.")
    image = replace(image, space=with_meshes(image.space, meshes, roots[0], files.entities))
    if files.atlas:
        image = parcel_runs.checked_series(image)
        metadata = parcel_runs.parcel_metadata(image, files.entities, roots)
    else:
        metadata = sidecars.read_metadata(files.bold, files.entities, roots)
    is_summarised = files.atlas or "setting" in files.entities  # HALFpipe names its images so
    summary = parcel_runs.summary_of(metadata if is_summarised else {})
    uneven = sidecars.acquisition_times(image, metadata)
    repetition_time = sidecars.repetition_time(image, metadata) if uneven is None else np.diff(uneven).mean()
    dropped = xcpd.dropped_volumes(files.xcpd)
    dropped = summary.dropped if dropped is None else dropped
    censoring = xcpd.read_censoring(files.xcpd, image.volumes)
    if uneven is not None:
        present = np.ones(image.volumes, bool)
    else:
        present = censoring.present if censoring else parcel_runs.present_by_clock(image, dropped)
    if not present.all():
        summary = replace(summary, scrubbed=0)  # the gaps are known
    if events and summary.scrubbed:
        raise BadData(
            f"{summary.scrubbed} volumes were scrubbed from {files.bold}, and its sidecar does not say "
            "which, so its events cannot be timed: make the time series again without scrubbing."
        )
    late = dropped * repetition_time if dropped and uneven is None else 0.0
    seconds = late + len(present) * repetition_time + (0 if uneven is None else uneven[0])
    confounds = _run_confounds(files, len(present), denoising)
    usable = confounds.usable & present
    if censoring:
        usable &= censoring.kept if uneven is None else censoring.kept[censoring.present]
    if image.blank is not None:
        usable[present] &= ~image.blank
    moved = confounds.displacement
    if moved is None:
        moved = xcpd.read_displacement(files.xcpd, len(present))
    if denoising.fd_threshold:
        if moved is None:
            raise MissingInput(
                f"--fd-threshold needs the head's motion, and {files.bold.name} has no table with "
                "framewise_displacement or the six motion parameters: add one, or leave the option out."
            )
        usable &= moved <= denoising.fd_threshold
    mask = read_run_mask(files, image.space, mask_path)
    return Run(
        files,
        image,
        float(repetition_time),
        uneven,
        float(late + sidecars.start_time(metadata, roots[0], repetition_time)),
        dropped,
        present,
        summary,
        metadata.get("skullstripped", [False])[0] is True,
        metadata.get("spatialreference", [None])[0],
        replace(confounds, usable=usable, displacement=moved),
        confounds.non_steady,
        None if mask is None else int(mask.sum()),
        _run_events(files, roots, seconds) if events else None,
    )


def _run_confounds(files: RunFiles, volumes: int, denoising: Denoising) -> Confounds:
    # With `none`, a table still tells of motion and non-steady volumes, but need not have been fetched.
    skipped = denoising.strategy == "none" and not (files.confounds and files.confounds.exists())
    options = denoising.strategy, volumes, denoising.global_signal, denoising.fd_threshold
    try:
        confounds = read_confounds(None if skipped else files.confounds, *options)
    except BadData:
        if not files.atlas:
            raise
        confounds = read_confounds(None, *options)  # it has more rows if the pipeline dropped volumes
    return replace(confounds, non_steady=confounds.non_steady or 0) if files.atlas else confounds


def _run_events(files: RunFiles, roots: Sequence[Path], seconds: float) -> Events | None:
    if not (path := find_events(files.entities, roots)):
        raise MissingInput(
            f"{files.bold.name} has no events file. Give the raw data set as --raw-dir, or select the "
            "tasks that have events with --task-id."
        )
    return read_events(path, seconds)


def read_run_mask(files: RunFiles, space: Space, given: Path | None) -> np.ndarray | None:
    if given:
        return read_mask(given, space)
    if files.mask is None:
        return None
    # fMRIPrep's AROMA runs are at 2 mm, whatever the resolution of its masks.
    if not (grid := open_image(files.mask).space).matches(space) and files.entities.get("desc") != AROMA_DESC:
        raise BadData(f"{files.mask} has {grid}, but its run has {space}: replace it, or give a --mask.")
    return read_mask(files.mask, space)


def binary_mask(values: np.ndarray) -> np.ndarray:
    """Half the peak suits a probability map; a label image counts wherever it has a label."""
    return values > (0.5 if values.max() > 0.5 else 0)


def read_mask(path: Path, space: Space) -> np.ndarray:
    mask = binary_mask(space.nearest_values(open_image(path)))
    if mask.sum() < FEWEST_VOXELS:
        raise BadData(
            f"{path} is empty, or nearly so, on the runs' grid ({space}): give a brain mask of that space."
        )
    return mask
