"""Parcel time series, as XCP-D, giga_connectome and HALFpipe name and describe them."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jpji_bids.errors import BadData, MissingInput, listed
from jpji_bids.files.names import Entities, atlas_of, ending_in, inherited, parse_name, sidecar_of
from jpji_bids.files.tables import column_key, to_number
from jpji_bids.inputs.confounds import MOTION_COLUMNS, SCRUB_LIMITS
from jpji_bids.inputs.layout import acquisition
from jpji_bids.inputs.sidecars import Metadata, fields_of, header_seconds, read_metadata
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Image
from jpji_bids.spaces.parcels import Parcels
from jpji_bids.spaces.parcels.readers import ParcelImage

MOST_STRETCH = 10  # of a table, by the gaps in its times

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunSummary:
    """What giga_connectome's and HALFpipe's sidecars say of a run, in place of tables of its volumes."""

    mean_displacement: float | None = None  # in mm
    dropped: int | None = None  # leading volumes
    scrubbed: int = 0  # volumes that were cut out, at places that are not known


def checked_series(image: Image) -> Image:
    assert isinstance(image.space, Parcels)
    if confounds := [
        name for name in image.space.listing if column_key(name) in (*MOTION_COLUMNS, *SCRUB_LIMITS)
    ]:
        raise BadData(
            f"{image.path} is named like parcel time series, but holds confounds ({listed(confounds)}): "
            "name it desc-confounds_timeseries.tsv, or take those columns out."
        )
    return _with_individual_labels(image, image.space) if image.space.are_unnamed else image


def _with_individual_labels(image: Image, space: Parcels) -> Image:
    """giga_connectome leaves out, without a trace, the parcels that a person's copy of the atlas has lost.

    If that copy is in the participant's folder, its labels name the columns.
    """
    name = parse_name(image.path)
    person = next(folder for folder in image.path.parents if folder.name.startswith("sub-"))
    copies = sorted(person.glob(f"**/{person.name}_seg-{atlas_of(name)}_dseg.nii.gz"))
    if not copies:
        return image
    labels = np.setdiff1d(open_image(copies[0]).only_volume().round().astype(int), [0])
    if len(labels) != len(space.names):
        raise BadData(
            f"{copies[0]} has {len(labels)} labels, and {image.path.name} has {len(space.names)} columns: "
            "give the copy of the atlas that the time series were made with."
        )
    return replace(image, space=Parcels.named([str(labels[space.numbers[key]]) for key in space.listing]))


def present_by_clock(image: Image, dropped: int | None) -> np.ndarray:
    """For each volume of the scan, whether the table has it, by a column of the rows' times or numbers.

    The column may count from 0 or from one step. If it starts later, leading volumes were cut out, unless
    the pipeline has already said that it `dropped` some.
    """
    if not isinstance(image, ParcelImage) or image.clock is None:
        return np.ones(image.volumes, bool)
    rows = np.flatnonzero(np.isfinite(image.clock))
    gaps = np.diff(image.clock[rows]) / np.diff(rows)
    step = np.median(gaps[gaps < 1.5 * gaps.min()])
    steps = np.diff(image.clock[rows]) / step
    if np.abs(steps - steps.round()).max() > 0.3 or steps.sum() > MOST_STRETCH * image.volumes:
        raise BadData(
            f"{image.path} has a column of times or row numbers that rise unevenly: list the volumes' times "
            "as VolumeTiming in its sidecar, or take the column out."
        )
    skipped = np.zeros(image.volumes, int)  # before each row
    skipped[rows[1:]] = np.maximum(steps.round() - np.diff(rows), 0)
    leading = int(image.clock[rows[0]] / step + 0.25) - rows[0]
    if 1 < leading < image.volumes / 2 and not dropped:
        skipped[0] = leading
        log.warning(
            "The times or row numbers of %s start at %g, so %d leading volumes are taken to be cut out.",
            image.path.name,
            image.clock[rows[0]],
            leading,
        )
    places = np.arange(image.volumes) + np.cumsum(skipped)
    return np.isin(np.arange(places[-1] + 1), places)


def parcel_metadata(image: Image, entities: Entities, roots: Sequence[Path]) -> Metadata:
    """The fields of its sidecars, with the repetition time wherever the pipeline has put that."""
    path = image.path
    fields: Metadata = {}
    for sidecar in [*inherited(roots[0], entities, "timeseries", ".json"), sidecar_of(path)]:
        if sidecar.exists():
            fields |= fields_of(sidecar)
    frequency, sidecar = fields.get("samplingfrequency", (None, path))
    if "repetitiontime" not in fields and (number := to_number(frequency)) > 0:  # XCP-D writes "TR" there
        # HALFpipe, whose names have a `feature`, writes the repetition time under that name.
        fields["repetitiontime"] = number if "feature" in entities else round(1 / number, 6), sidecar
    metadata = read_metadata(path, entities, roots) | _of_dense_run(path, entities) | fields
    if not metadata.keys() & {"repetitiontime", "volumetiming"}:
        metadata["repetitiontime"] = _time_step(image, entities), path
    return metadata


def _files_of_scan(path: Path, entities: Entities, ending: str) -> list[Path]:
    """The other files of the same scan."""
    others = ending_in(path.parent, ending)
    return [other for other in others if acquisition(parse_name(other).entities) == acquisition(entities)]


def _of_dense_run(path: Path, entities: Entities) -> Metadata:
    """XCP-D gives the timing only in the sidecar of the image that it parcellated."""
    for sidecar in _files_of_scan(path, entities, "_bold.json"):
        with suppress(MissingInput):
            if "repetitiontime" in (fields := fields_of(sidecar)):
                return fields
    return {}


def _time_step(image: Image, entities: Entities) -> float:
    """From the header of a CIFTI file, which may be the table's twin."""
    twins = [twin for twin in _files_of_scan(image.path, entities, ".ptseries.nii") if twin.exists()]
    if step := header_seconds(open_image(twins[0]) if twins and not image.time_step else image):
        return step
    raise BadData(
        f"No sidecar gives the repetition time of {image.path}: write it in seconds, like "
        f'{{"RepetitionTime": 2.0}}, in {sidecar_of(image.path).name}, or for all runs in '
        f"task-{entities.get('task', 'rest')}_timeseries.json at the top of the input."
    )


def summary_of(metadata: Metadata) -> RunSummary:
    def number(*fields: str) -> float | None:
        values = (to_number(metadata.get(field.lower(), [None])[0]) for field in fields)
        return next((value for value in values if np.isfinite(value)), None)

    dropped = number("NumberOfVolumesDiscardedByNonsteadyStatesDetector", "DummyScans")
    return RunSummary(
        number("MeanFramewiseDisplacement", "FDMean"),
        None if dropped is None else int(dropped),
        max(0, int(number("NumberOfVolumesDiscardedByMotionScrubbing") or 0)),
    )


def warn_of_unknown_gaps(scrubbed: Sequence[str]) -> None:
    """`scrubbed` are the names of the runs that have such gaps."""
    if scrubbed:
        log.warning(
            "Volumes were scrubbed from these runs, and their sidecars do not say which: %s. The rest are "
            "taken as evenly spaced. That leaves maps and connectivity right, but makes spectra and dynamics "
            "approximate, and the timing of events wrong.",
            listed(scrubbed),
        )
