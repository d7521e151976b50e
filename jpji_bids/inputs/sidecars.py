"""What a run's sidecars say: when its volumes were acquired, and how it has been cleaned."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids.errors import BadData, MissingInput
from jpji_bids.files.content import is_there
from jpji_bids.files.names import Entities, inherited, sidecar_of
from jpji_bids.files.tables import is_number, read_json, to_number
from jpji_bids.inputs.folders import fmriprep_version, halfpipe_spec, is_made_by, methods_text
from jpji_bids.spaces.interface import Image

LONGEST_TR = 30.0  # seconds; a larger value is in milliseconds
LAST_WITHOUT_START_TIME = (20, 2, 3)
SECONDS_PER_UNIT = {"msec": 1e-3, "usec": 1e-6}
DENOISED_DESC = re.compile(
    r"(denoised|interpolated|clean(ed)?|residuals?)(smooth(ed)?)?", re.IGNORECASE
)  # a desc
HIGH_PASS = re.compile(r"(high|band).?pass", re.IGNORECASE)

log = logging.getLogger(__name__)

Metadata = dict[str, tuple[Any, Path]]  # each field, in lower case, with the sidecar that gave it


def fields_of(sidecar: Path) -> Metadata:
    return {key.strip().lower(): (value, sidecar) for key, value in read_json(sidecar).items()}


def read_metadata(bold: Path, entities: Entities, roots: Sequence[Path]) -> Metadata:
    """The first root has the last word. Sidecars behind the one that gives the timing may be unfetched."""
    entities = entities | {"hemi": "L"} if bold.suffix == ".gii" else entities
    paths = [path for root in reversed(roots) for path in inherited(root, entities, "bold", ".json")]
    metadata: Metadata = {}
    for path in dict.fromkeys([*filter(is_there, [sidecar_of(bold)]), *reversed(paths)]):
        try:
            metadata = fields_of(path) | metadata
        except MissingInput:
            if not metadata.keys() & {"repetitiontime", "volumetiming"}:
                raise
    return metadata


def steps_done(entities: Entities, metadata: Metadata, root: Path) -> set[str]:
    """The options of cleaning whose work a run's pipeline has done, by the run's `desc` and its sidecar.

    XCP-D writes `FWHM` and `SoftwareFilters`, and HALFpipe a `Setting`. Runs that are called denoised count
    as high-passed unless their sidecar lists other filters. tedana's are only rid of noise components.
    """
    fields = {name: value for name, (value, _) in metadata.items()}
    setting = fields["setting"] if isinstance(fields.get("setting"), dict) else {}
    band = setting.get("BandpassFilter") or {}
    desc = entities.get("desc", "")
    is_denoised = bool(DENOISED_DESC.fullmatch(desc)) and not is_made_by(root, "tedana")
    filters = str(fields.get("softwarefilters", "high-pass" if is_denoised else ""))
    widths = fields.get("fwhm"), fields.get("smoothingfwhm"), (setting.get("Smoothing") or {}).get("FWHM")
    done = {
        "smoothing_fwhm": re.search("(?<!un)(?<!no)(?<!non)smooth", desc.lower()) or any(widths),
        "high_pass": HIGH_PASS.search(filters) or band.get("HighPassWidth") or band.get("Low"),
        "despike": is_denoised,
        "denoise_strategy": is_denoised or setting.get("ConfoundsRemoval"),
    }
    return {option for option, is_done in done.items() if is_done}


def seconds(metadata: Metadata, field: str, least: float) -> float:
    value, path = metadata[field.lower()]
    number = to_number(value)
    if not least <= number <= LONGEST_TR:
        raise BadData(f"{path} gives {field} as {value!r}: write it in seconds, like 2.0.")
    return number


def _times_in(metadata: Metadata, field: str) -> np.ndarray | None:
    value, path = metadata.get(field.lower(), (None, None))
    if value is None:
        return None
    if not isinstance(value, list) or not value or not all(is_number(str(time)) for time in value):
        raise BadData(f"{path} gives {field} as {value!r:.60}: write it as a list of seconds.")
    return np.array(list(map(to_number, value)))


def acquisition_times(image: Image, metadata: Metadata) -> np.ndarray | None:
    """When each volume began, if they were not evenly spaced."""
    times = _times_in(metadata, "VolumeTiming")
    if times is not None and (len(times) != image.volumes or not 0 < np.diff(times).min() <= LONGEST_TR):
        raise BadData(
            f"{metadata['volumetiming'][1]} has {len(times)} times in VolumeTiming, and {image.path.name} "
            f"has {image.volumes} volumes: give one rising time for each, in seconds."
        )
    return times


def start_time(metadata: Metadata, root: Path, repetition_time: float) -> float:
    """The time that slice-timing correction moved the first volume to.

    Where the sidecar does not say, it is the mean of the slices' times, as in AFNI's 3dTshift.
    """
    if "starttime" in metadata:
        return seconds(metadata, "StartTime", 0.0)
    said = metadata.get("slicetimingcorrected", [None])[0]
    if said is None:
        said = halfpipe_spec(root).get("global_settings", {}).get("slice_timing")
    if not (said if said is not None else _corrected_unsaid(root, "slicetiming" in metadata)):
        return 0.0
    slices = _times_in(metadata, "SliceTiming")
    return round(repetition_time / 2 if slices is None or slices.max() > LONGEST_TR else slices.mean(), 6)


def _corrected_unsaid(root: Path, has_slice_times: bool) -> bool:
    """fMRIPrep up to 20.2.3 corrected slice timing wherever it could, and said so only in its methods."""
    version = fmriprep_version(root)
    if version is None or version > LAST_WITHOUT_START_TIME:
        return False
    return "slice-time corrected" in text if (text := methods_text(root)) else has_slice_times


def repetition_time(image: Image, metadata: Metadata) -> float:
    """From the sidecars, which BIDS puts first, else from the header."""
    if "repetitiontime" in metadata:
        return seconds(metadata, "RepetitionTime", 0.01)
    if not 0.01 <= (step := header_seconds(image)) <= LONGEST_TR:
        raise BadData(
            f"{image.path} has a repetition time of {image.time_step:g} in its header and none in a sidecar: "
            f'write it in seconds in {sidecar_of(image.path).name}, like {{"RepetitionTime": 2.0}}.'
        )
    log.warning("%s has no RepetitionTime in a sidecar; its header gives %g s.", image.path.name, step)
    return step


def header_seconds(image: Image) -> float:
    """The header's time step. A large one is in milliseconds, whatever its unit."""
    step = image.time_step * SECONDS_PER_UNIT.get(image.time_unit, 1.0)
    return round(step / 1000 if step >= 100 else step, 6)
