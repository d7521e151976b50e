"""--templates: an earlier study's sources, or any image of maps, on the voxels of this cohort."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.decomposition.known import KnownSources
from jpji_bids.decomposition.personal import unmixed_maps
from jpji_bids.decomposition.presence.model import DatasetQuality, PresenceModel, number_people
from jpji_bids.decomposition.reduction import standardise
from jpji_bids.errors import AppError, BadData, MissingInput, UsageError, listed
from jpji_bids.files.content import damaged, file_signature, is_there, require_content
from jpji_bids.files.names import family_of, space_named
from jpji_bids.inputs.atlases import label_table_of, map_names, table_beside
from jpji_bids.inputs.selection import NATIVE_SPACES
from jpji_bids.outputs.columns import SCAN_COLUMNS
from jpji_bids.outputs.paths import OUTPUT_NAMES, Outputs, analyses_in
from jpji_bids.outputs.records import PresenceRecord, key_of
from jpji_bids.outputs.results import Results, results_in
from jpji_bids.outputs.stored import Cohort, masked_space
from jpji_bids.spaces import is_volume, open_image
from jpji_bids.spaces.interface import Space

LEAST_SHARED = 0.5  # of the earlier mask
SAME_MAP = 0.999  # a correlation
LEAST_UNIQUE = 0.05  # the share of a map's variance that the others do not explain
LABEL_COLUMNS = ["label", "kind", "location", "noise_score", "evidence"]
ALIKE_SETTINGS = ("smoothing_fwhm", "denoise_strategy", "high_pass", "global_signal")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class GivenTemplates:
    name: str
    known: KnownSources
    labels: pd.DataFrame  # the columns that the sources keep
    study: Results | None = None

    def earlier_answers(self, cohort: Cohort) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each dataset that was in the study too, its strengths and confidences there.

        There it was left out of the templates that judged it. Now it is part of them, and would seem to hold
        more than it does. Names recur between studies, so it is known by its length and its scan's measures.
        """
        if self.study is None:
            return {}
        strengths = self.study.matrix("strength")
        confidences = self.study.matrix("confidence")
        answers = {}
        for k, dataset in enumerate(cohort.datasets):
            measures = {name: value for name, value in dataset.scan_measures.items() if name in SCAN_COLUMNS}
            values = pd.Series(measures | {"n_volumes": dataset.volumes})
            rows = np.flatnonzero((self.study.datasets[values.index] == values).all(axis=1))
            if measures and len(rows) == 1:
                answers[k] = strengths[rows[0]], confidences[rows[0]]
        if answers:
            log.info(
                "Datasets that were in %s too keep their presence from there: %d.", self.name, len(answers)
            )
        return answers


def read_templates(path: Path, cohort: Cohort) -> tuple[GivenTemplates, Cohort]:
    """The cohort's mask shrinks to the voxels that an earlier study had too."""
    if path.is_dir():
        return _read_study(_find_study(path, cohort), cohort)
    prefix, found, _ = path.name.partition(OUTPUT_NAMES["components"])
    study = Outputs(path.parent, prefix.removesuffix("_"), cohort.space.extension)
    if found and not prefix.startswith("sub-") and study["record"].is_file():
        return _read_study(study, cohort)
    return _read_template_image(path, cohort), cohort


def require_space(path: Path, cohort: Cohort, option: str, standing_in: tuple[str, ...] = ()) -> None:
    """By the file's name, if that gives a space. For a volume, all that start like `standing_in` count."""
    theirs = space_named(path)
    ours = cohort.entities.get("space", "")
    if theirs is None:
        return
    if not ours and theirs not in NATIVE_SPACES:
        log.warning(
            "The runs do not name their space, and are taken to be in %s, as %s is.", theirs, path.name
        )
        return
    stands_in = is_volume(path) and theirs.startswith(standing_in) and ours.startswith(standing_in)
    if family_of(theirs) != family_of(ours) and not stands_in:
        raise BadData(
            f"{option} {path} is in the space {theirs}, and the runs are in {ours or 'one without a name'}: "
            "give a file of the runs' space, or choose other runs with --space."
        )


def _find_study(folder: Path, cohort: Cohort) -> Outputs:
    if not (studies := analyses_in(folder)):
        raise MissingInput(
            f"--templates {folder} holds no group-level results: give the output folder of a finished study, "
            "or an image of maps."
        )
    alike = [study for study in studies if study.entities.get("space") == cohort.entities.get("space")]
    if len(alike) > 1:
        names = listed(study["record"].name for study in alike)
        raise UsageError(
            f"--templates {folder} holds several analyses: {names}. Give the desc-jpji_components "
            "image of one."
        )
    return (alike or studies)[0]


def _read_study(outputs: Outputs, cohort: Cohort) -> tuple[GivenTemplates, Cohort]:
    if outputs.folder.resolve() == cohort.outputs.folder.resolve():
        raise UsageError(
            f"--templates {outputs.folder} would be replaced by the results: choose another output folder."
        )
    outputs = replace(outputs, extension=cohort.space.extension)
    cohort = replace(cohort, space=shared_space(outputs, cohort, "--templates", BadData))
    earlier = results_in(outputs, cohort.space)
    record = earlier.record
    table = earlier.sources
    if not len(table):
        raise BadData(f"The study in {outputs.folder} has no shared sources to measure.")
    for kind in record.files.keys() & {"components", "probes", "strength"}:
        require_content(outputs[kind])
        if file_signature(outputs[kind]) != record.files[kind]:
            raise damaged(outputs[kind], "it is not the file that the study wrote")
    ours = cohort.datasets[0].record.settings
    theirs = record.settings
    if odd := [name for name in ALIKE_SETTINGS if getattr(theirs, name) != getattr(ours, name)]:
        log.warning(
            "The templates' study was cleaned otherwise (%s), which can make sources seem absent.",
            listed(f"{key_of(name)} {getattr(theirs, name)}" for name in odd),
        )
    maps = _checked_maps(earlier.maps, outputs["components"])
    # Format 1's absences followed the scans' quality.
    partial = (table["type"] == "partial").to_numpy() & (record.format_version > 1)
    # A study that was itself measured with templates may have nobody who holds one.
    strengths = None if record.templates else earlier.matrix("strength")
    known = KnownSources(maps, unmixed_maps(maps, ~earlier.lacks), partial, strengths)
    if record.footing and strengths is not None:
        probes = standardise(cohort.space.read(open_image(outputs["probes"])))
        known = _with_earlier_model(known, probes, earlier, record.footing)
    labels = table[LABEL_COLUMNS if record.is_labelled else []]
    return GivenTemplates(f"the study {record.decomposition_id}", known, labels, earlier), cohort


def _with_earlier_model(
    known: KnownSources, probes: np.ndarray, earlier: Results, record: PresenceRecord
) -> KnownSources:
    """`probes` are the study's templates and then its decoys, x voxels."""
    quality = DatasetQuality(
        np.array(record.log_quality), np.array(record.doubt), np.array(record.background)
    )
    people = pd.factorize(earlier.datasets["participant_id"])[0]
    study = PresenceModel(np.empty(0), quality, [], number_people(people), record.clarity, record.decoy_share)
    unshown = np.isnan(earlier.decided).all(axis=0)
    return replace(
        known,
        templates=probes[: len(known.maps)],
        decoys=probes[len(known.maps) :],
        usual_coherence=np.array(record.usual_coherence) if record.usual_coherence else None,
        presence=study.with_sources(earlier.matrix("strength"), np.where(unshown, np.inf, 0)),
    )


def shared_space(study: Outputs, cohort: Cohort, option: str, if_missing: type[AppError]) -> Space:
    """The cohort's voxels that a finished study has too."""
    require_space(study["record"], cohort, option)
    if not study["mask"].is_file():
        raise if_missing(
            f"{study['mask']} is missing: {option} needs the study's whole group folder, made from runs of "
            "the same file format as these."
        )
    mask = open_image(study["mask"])
    ours = cohort.space
    theirs = masked_space(mask)
    both = ours.within(ours.mask & (theirs if theirs.matches(ours) else ours.covered_by(theirs)).mask)
    is_regridded = ours.located and theirs.located and not theirs.matches(ours)
    share = both.extents().sum() / theirs.extents().sum() if is_regridded else both.size / theirs.size
    if share < LEAST_SHARED:
        raise BadData(
            f"The datasets cover only {share:.0%} of {mask.path}: check that they are in its space."
        )
    return both


def _read_template_image(path: Path, cohort: Cohort) -> GivenTemplates:
    require_space(path, cohort, "--templates")
    image = open_image(path)
    space = cohort.space
    if image.space.extension != space.extension:
        raise BadData(f"--templates {path} is not of the runs' format: give the maps as {space.extension}.")
    if space_named(path) is None:
        log.warning("%s does not name its space, and is taken to be in that of the runs.", path.name)
    raw = space.read(image)
    first = np.unique(np.nan_to_num(image.only_volume())) if image.volumes == 1 else np.zeros(1)
    counts_up = 2 < len(first) <= first.max() + 1 <= 2 * len(first) and first.min() == 0
    if len(image.labels) > 2 or (counts_up and (first == first.round()).all()):
        raise BadData(
            f"--templates {path} looks like a label image: give one volume for each of its regions."
        )
    maps = _checked_maps(raw, path)
    _require_distinct(maps, path)
    labels = pd.DataFrame()
    try:
        if is_there(table := label_table_of(path)):
            labels["label"] = map_names(table, len(maps))
    except BadData as error:
        if is_there(table_beside(path)):
            raise
        log.warning("The maps get no names from a table. %s", error)  # it may be meant for another image
    return GivenTemplates(path.name, KnownSources(maps, maps, np.zeros(len(maps), bool)), labels)


def _require_distinct(maps: np.ndarray, path: Path) -> None:
    """Maps are regressed together, so those that repeat each other would share one amplitude."""
    likeness = np.atleast_2d(np.corrcoef(maps))
    if pairs := [f"{a} and {b}" for a, b in np.argwhere(np.triu(np.abs(likeness), 1) > SAME_MAP)]:
        raise BadData(
            f"In {path}, these maps (from 0) are the same within the datasets' mask: {listed(pairs)}. Keep "
            "one of each."
        )
    unique_shares = 1 / np.diag(np.linalg.inv(likeness + 1e-9 * np.eye(len(maps))))
    if len(mixed := np.flatnonzero(unique_shares < LEAST_UNIQUE)):
        log.warning(
            "In %s, these maps (from 0) nearly repeat the others or their sum: %s. Their amplitudes and time "
            "courses cannot be told apart, so leave one of them out.",
            path,
            listed(mixed),
        )


def _checked_maps(raw: np.ndarray, path: Path) -> np.ndarray:
    maps = np.nan_to_num(raw, posinf=0, neginf=0)
    if len(flat := np.flatnonzero(np.ptp(maps, axis=1) <= 1e-6 * np.abs(maps).max())):
        raise BadData(
            f"In {path}, these maps (from 0) are empty within the datasets' mask: {listed(flat)}. Check that "
            "they are in the runs' space, or leave them out of the image."
        )
    return standardise(maps)
