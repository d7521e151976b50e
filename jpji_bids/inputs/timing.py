"""When a run's volumes were acquired."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

from jpji_bids.errors import BadData
from jpji_bids.files.names import Entities, inherited, sidecar_of
from jpji_bids.files.tables import is_number, read_json
from jpji_bids.spaces.interface import Image

LONGEST_TR = 30.0  # seconds; a larger value is in milliseconds
SECONDS_PER_UNIT = {"msec": 1e-3, "usec": 1e-6}

log = logging.getLogger(__name__)


def read_metadata(bold: Path, entities: Entities, roots: Sequence[Path]) -> dict[str, tuple[object, Path]]:
    """Each field, in lower case, with the sidecar that gave it. The first root has the last word."""
    paths = [path for root in reversed(roots) for path in inherited(root, entities, "bold", ".json")]
    if sidecar_of(bold).exists():
        paths.append(sidecar_of(bold))
    return {key.strip().lower(): (value, path) for path in paths for key, value in read_json(path).items()}


def seconds(metadata: dict[str, tuple[object, Path]], field: str, least: float) -> float:
    value, path = metadata[field.lower()]
    text = str(value).strip()
    number = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-")) if is_number(text) else math.nan
    if not least <= number <= LONGEST_TR:
        raise BadData(f"{path} gives {field} as {value!r}: write it in seconds, like 2.0.")
    return number


def start_time(metadata: dict[str, tuple[object, Path]]) -> float:
    """The time that slice-timing correction moved the first volume to."""
    return seconds(metadata, "StartTime", 0.0) if "starttime" in metadata else 0.0


def repetition_time(image: Image, metadata: dict[str, tuple[object, Path]]) -> float:
    """From the sidecars, which BIDS puts first, else from the header."""
    if "repetitiontime" in metadata:
        return seconds(metadata, "RepetitionTime", 0.01)
    step = image.time_step * SECONDS_PER_UNIT.get(image.time_unit, 1.0)
    step = step / 1000 if step >= 100 else step
    if not 0.01 <= step <= LONGEST_TR:
        raise BadData(
            f"{image.path} has a repetition time of {image.time_step:g} in its header and none in a sidecar: "
            f'write it in seconds in {sidecar_of(image.path).name}, like {{"RepetitionTime": 2.0}}.'
        )
    log.warning("%s has no RepetitionTime in a sidecar; its header gives %g s.", image.path.name, step)
    return round(step, 6)
