"""The decomposition.json files, as typed objects. The field `model_order` is the key `ModelOrder`.

A field with a default may be absent from the file, as it is in those of earlier formats.
"""

from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, Self, get_args

import numpy as np

from jpji_bids._version import __version__
from jpji_bids.errors import BadData
from jpji_bids.files.tables import read_json

FORMAT_VERSION = 4
ACRONYMS = ("fd", "fwhm", "id")
OMITTED = {"omitted": True}  # marks a field that is written only if it differs from its default


def key_of(name: str) -> str:
    return "".join(word.upper() if word in ACRONYMS else word.capitalize() for word in name.split("_"))


@dataclass(frozen=True, kw_only=True)
class Record:
    def as_json(self) -> dict[str, Any]:
        return {
            key_of(spec.name): _as_json(getattr(self, spec.name))
            for spec in fields(self)
            if spec.metadata != OMITTED or getattr(self, spec.name) != spec.default
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        """Raises a KeyError for a missing key, and passes over unknown ones."""
        values = {}
        for spec in fields(cls):
            if key_of(spec.name) in content or spec.default is spec.default_factory is MISSING:
                values[spec.name] = _with_records(content[key_of(spec.name)], spec.type)
        return cls(**values)

    @classmethod
    def read(cls, path: Path, cure: str) -> Self:
        content = read_json(path)
        check_format(content, path)
        try:
            return cls.from_json(content)
        except KeyError as error:
            raise BadData(f"{path} lacks {error.args[0]}: {cure}.") from error


def _as_json(value: Any) -> Any:
    if isinstance(value, list) and value and isinstance(value[0], Record):
        return [record.as_json() for record in value]
    return value.as_json() if isinstance(value, Record) else value


def _with_records(value: Any, annotation: Any) -> Any:
    """The value of a field, with any records within it made from their JSON."""
    inner: Any = next(filter(is_dataclass, (annotation, *get_args(annotation))), None)
    if inner is None or value is None:
        return value
    return (
        [inner.from_json(content) for content in value] if isinstance(value, list) else inner.from_json(value)
    )


def check_format(content: dict[str, Any], path: Path) -> None:
    version = content.get("FormatVersion")
    if version not in range(1, FORMAT_VERSION + 1):
        raise BadData(
            f"{path} has FormatVersion {version}, and this release reads 1 to {FORMAT_VERSION}: "
            "use the release that wrote it or a later one, or choose another output folder."
        )


@dataclass(frozen=True, kw_only=True)
class Cleaning(Record):
    """What must be equal in all the datasets of a group analysis."""

    smoothing_fwhm: float
    high_pass: float
    despike: bool
    dummy_scans: int | None  # None if they were counted in each run
    voxel_size: float | None
    order_method: str
    global_signal: bool = field(default=False, metadata=OMITTED)
    fd_threshold: float | None = field(default=None, metadata=OMITTED)
    surfaces: str | None = field(default=None, metadata=OMITTED)  # where the mesh came from
    atlas: str | None = field(default=None, metadata=OMITTED)  # of parcels, which are not cleaned again
    denoise_strategy: str
    confound_signals: list[str]
    mask: str | None  # the fingerprint of --mask
    input_description: str | None = None
    hemodynamic_delay: float | None = None


@dataclass(frozen=True, kw_only=True)
class RunRecord(Record):
    file: str  # within the input folder
    repetition_time: float
    start_time: float
    dropped_before: int | None = None  # volumes that an earlier tool removed
    volume_timing: list[float] | None = None
    number_of_volumes: int
    volumes: list[int]  # those that are in the dataset
    # These three are None in earlier formats.
    mask_from: str | None = None  # "given" as --mask, its "own", or "computed"; None if it needs none
    dummy_volumes: int | None = None  # that were dropped at its start
    censored_volumes: int | None = None  # that were left out besides, here or by XCP-D
    confound_regressors: int
    framewise_displacement: list[float] | None  # of all the run's volumes
    # What a pipeline may say instead: the mean, and how many volumes it cut out at unknown places.
    mean_displacement: float | None = field(default=None, metadata=OMITTED)
    unknown_gaps: int = field(default=0, metadata=OMITTED)

    @property
    def times(self) -> np.ndarray:
        """Of all the run's volumes, in seconds."""
        even = self.repetition_time * np.arange(self.number_of_volumes)
        return self.start_time + np.asarray(self.volume_timing or even)


@dataclass(frozen=True, kw_only=True)
class ReductionRecord(Record):
    """Of one dataset's principal components."""

    method: str = "Principal component analysis"
    format_version: int = FORMAT_VERSION
    software_version: str = __version__
    model_order: int
    rank: int
    stored_components: int
    order_method: str
    order_candidates: list[int]
    order_curve: list[float]
    variances: list[float]  # of all directions, stored or not
    global_signal: list[float] | None = field(default=None, metadata=OMITTED)  # from format 4
    condition: str | None
    n_components: str | int = "auto"
    spatial_reference: object = None
    runs: list[RunRecord]
    repeated_runs: list[str] = field(default_factory=list)  # files that are left out as copies of those
    unit: str
    settings: Cleaning
    inputs: dict[str, str]  # each input file's fingerprint
    timing: list[list[float]]
    scan_measures: dict[str, float] = field(default_factory=dict)  # from format 3, as are the scan's files
    file_sizes: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class DecompositionRecord(Record):
    """What the group's record and every dataset's begin with."""

    method: str = "Joint, partially joint and individual independent component analysis"
    format_version: int = FORMAT_VERSION
    software_version: str = __version__
    decomposition_id: str
    algorithm: str
    random_seed: int
    templates: str | None = field(default=None, metadata=OMITTED)  # what --templates named


@dataclass(frozen=True, kw_only=True)
class DatasetRecord(DecompositionRecord):
    """Of one dataset's own components."""

    group: str  # the name of the group's record
    sources: np.ndarray
    types: np.ndarray
    features: np.ndarray
    runs: list[RunRecord]
    file_sizes: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class CurveRecord(Record):
    tried: list[int]  # orders of the group's ICA
    repeating: list[float]
    chosen: int


@dataclass(frozen=True, kw_only=True)
class PresenceRecord(Record):
    """With the strengths, this is the whole model of who holds what. The lists go by dataset."""

    log_quality: list[float]
    doubt: list[float]
    background: list[float]
    clarity: float
    decoy_share: float
    usual_coherence: list[float] | None = None  # by source, from format 4


@dataclass(frozen=True, kw_only=True)
class GroupRecord(DecompositionRecord):
    n_components: str | int
    n_sources: str | int = "auto"
    source_curve: CurveRecord | None = None
    splits: int = 0
    shared_sources: int
    converged: bool
    changes: list[float]
    unit: str
    settings: Cleaning
    datasets: list[str]
    footing: PresenceRecord | None = field(default=None, metadata=OMITTED)
    labelled_from: str | None = field(default="", metadata=OMITTED)  # the atlas; None if there was none
    files: dict[str, str] = field(default_factory=dict)  # their fingerprints, once they are written

    @property
    def is_labelled(self) -> bool:
        return self.labelled_from != ""
