"""From the options to the participant level's jobs, with every problem found before the long work."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jpji_bids.errors import BadData, MissingInput, NothingMatched, Problems, UsageError, flag_of, listed
from jpji_bids.files.names import common_entities, distinct_labels, family_of, space_named
from jpji_bids.inputs.confounds import MASK_MEAN
from jpji_bids.inputs.events import trial_key, trial_types, warn_of_lost
from jpji_bids.inputs.folders import halfpipe_spec
from jpji_bids.inputs.geometry import check_mesh
from jpji_bids.inputs.layout import RunFiles
from jpji_bids.inputs.parcel_runs import warn_of_unknown_gaps
from jpji_bids.inputs.participants import VariableTables
from jpji_bids.inputs.runs import Denoising, Run, read_run
from jpji_bids.inputs.selection import find_runs
from jpji_bids.inputs.sidecars import read_metadata, steps_done
from jpji_bids.inputs.xcpd import warn_of_dummy_scans
from jpji_bids.runtime.folders import selection_for
from jpji_bids.runtime.jobs import ParticipantJob, PlannedDataset
from jpji_bids.settings import Settings
from jpji_bids.signal.cleaning import drift_count, drift_regressors, residual_basis
from jpji_bids.spaces.interface import describe_spaces
from jpji_bids.workflows.design import unit_asked

LOWEST_RANK = 5
NO_CLEANING: dict[str, Any] = {"smoothing_fwhm": 0.0, "high_pass": 0.0, "despike": False}
NO_CLEANING |= {"denoise_strategy": "none", "global_signal": False}

log = logging.getLogger(__name__)


def plan_jobs(
    roots: list[Path], settings: Settings, problems: Problems
) -> tuple[list[ParticipantJob], list[Run], Settings]:
    """The jobs, all the selected runs, and the settings with the cleaning that those still need.

    `roots` are the derivatives, and then the raw folders.
    """
    root = roots[0]
    aroma = settings.denoise_strategy == "ica_aroma"
    found = find_runs(root, selection_for(settings), aroma, problems, settings.bids_database_dir)
    settings = _without_repeated_cleaning(found, roots, settings, problems)
    people = VariableTables(roots, list(dict.fromkeys(f"sub-{files.entities['sub']}" for files in found)))
    if (unit := unit_asked(settings, people)) != settings.unit:
        log.info("The statistics compare a person's scans, so --unit %s is used.", unit)
        settings = replace(settings, unit=unit)
    with problems.collect():
        _check_confounds_present(found, settings.denoise_strategy)
    runs = _check_runs(found, roots, settings, problems)
    with problems.collect():
        signals = {run.files.bold: listed(run.confounds.signals) for run in runs if run.files.confounds}
        _require_agreement(signals, "are cleaned with other confounds", "choose --denoise-strategy none")
    with problems.collect():
        _check_spaces(runs, settings)
    warn_of_dummy_scans(root, [run.dropped_before for run in runs])
    warn_of_unknown_gaps([run.files.bold.name for run in runs if run.summary.scrubbed])
    tasks = {
        files.entities.get("task", "") for files in found if files.entities.keys() & {"feature", "setting"}
    }
    if not all(task.lower().startswith("rest") for task in tasks) and not halfpipe_spec(root):
        log.warning(
            "HALFpipe's spec.json is not at %s, so slice timing is taken to be uncorrected. If it was "
            "corrected, the times of events are off by half a TR: copy the file there.",
            root,
        )
    if settings.mask:
        _warn_of_other_space(settings.mask, found[0].entities.get("space"))
    warn_of_lost(run.events for run in runs)
    together = defaultdict(list)
    for run in runs:
        together[run.files.bold if settings.unit == "run" else run.files.entities["sub"]].append(run)
    jobs = []
    for joined in together.values():
        datasets = (
            _condition_datasets(joined, settings) if settings.unit == "condition" else [_dataset_of(joined)]
        )
        for dataset in datasets:
            with problems.collect():
                _require_volumes(dataset, settings)
        if datasets:
            used = tuple(run for run in joined if any(run in dataset.runs for dataset in datasets))
            jobs.append(ParticipantJob(used, tuple(datasets)))
    if settings.unit == "condition" and runs:
        with problems.collect():
            _check_conditions(jobs, runs, settings)
    return jobs, runs, settings


def _without_repeated_cleaning(
    found: Sequence[RunFiles], roots: Sequence[Path], settings: Settings, problems: Problems
) -> Settings:
    """Turns off the defaults whose work is done. A second filter could bring back what the first took."""
    if found[0].atlas:
        for option, off in NO_CLEANING.items():
            if settings.gives(option) and getattr(settings, option) != off:
                raise UsageError(
                    f"{flag_of(option)}: parcel time series are taken as their pipeline cleaned them. "
                    "Leave the option out, or change the cleaning there."
                )
        return replace(settings, **NO_CLEANING)
    done = {}
    for files in found:
        with problems.collect():
            metadata = read_metadata(files.bold, files.entities, roots)
            done[files.bold] = steps_done(files.entities, metadata, roots[0])
    skipped = sorted({option for steps in done.values() for option in steps if not settings.gives(option)})
    for option in skipped:
        with problems.collect():
            said = {path: "done" if option in steps else "not done" for path, steps in done.items()}
            _require_agreement(said, f"say otherwise of {flag_of(option)}", "clean them all alike")
    if skipped:
        log.info("The runs say that they are cleaned, so these are off: %s.", listed(map(flag_of, skipped)))
    return replace(settings, **{option: NO_CLEANING[option] for option in skipped})


def _warn_of_other_space(mask: Path, ours: str | None) -> None:
    theirs = space_named(mask)
    if theirs and ours and family_of(theirs) != family_of(ours) and {theirs[:6], ours[:6]} != {"MNI152"}:
        log.warning(
            "--mask %s is in the space %s, and the runs are in %s: check that it fits.", mask, theirs, ours
        )


def _check_runs(
    found: list[RunFiles], roots: list[Path], settings: Settings, problems: Problems
) -> list[Run]:
    runs = []
    denoising = Denoising(settings.denoise_strategy, settings.global_signal, settings.fd_threshold)
    for files in found:
        with problems.collect():
            needs_events = settings.unit == "condition"
            run = read_run(files, roots, denoising, settings.mask, settings.surfaces, needs_events)
            run = run if settings.dummy_scans is None else replace(run, dummy_scans=settings.dummy_scans)
            require_dimensions(run, run.dummy_scans or 0, settings)
            runs.append(run)
    return runs


def require_dimensions(run: Run, dummy_scans: int, settings: Settings) -> int:
    """The rank that cleaning will leave, at the least."""
    kept = len(run.kept_volumes(dummy_scans))
    drifts = drift_count(max(run.volumes - dummy_scans, 0), run.repetition_time, settings.high_pass)
    confounds = run.confounds.count
    if kept - drifts - confounds < LOWEST_RANK:
        raise BadData(
            f"{run.files.bold} is too short: {kept} of its {run.volumes} volumes are kept, and "
            f"cleaning takes {confounds} confounds and {drifts} drifts. Leave the run out with "
            "--bids-filter-file, or choose a lighter --denoise-strategy, --fd-threshold, --high-pass or "
            "--dummy-scans."
        )
    return kept - drifts - confounds


def _dataset_of(runs: Sequence[Run]) -> PlannedDataset:
    return PlannedDataset(
        common_entities([run.files.entities for run in runs], ignoring=["desc", "stat"]), tuple(runs)
    )


def _condition_datasets(runs: Sequence[Run], settings: Settings) -> list[PlannedDataset]:
    """One participant's conditions, each with the runs in which it has volumes."""
    datasets = []
    spellings = trial_types(run.events for run in runs)
    labels = distinct_labels([name.casefold() for name in spellings.values()])
    for key in dict.fromkeys(map(trial_key, settings.conditions)) or spellings:
        everywhere = replace(_dataset_of(runs), condition=spellings.get(key, key))
        volumes = [everywhere.volumes(run, settings) for run in runs]
        if sum(volumes) < LOWEST_RANK:
            subject = runs[0].files.entities["sub"]
            log.warning("sub-%s has %d volumes of %r: too few, and left out.", subject, sum(volumes), key)
            continue
        dataset = _dataset_of([run for run, count in zip(runs, volumes, strict=True) if count])
        entities = dataset.entities | {"cond": labels[spellings[key].casefold()]}
        datasets.append(PlannedDataset(entities, dataset.runs, everywhere.condition))
    return datasets


def _check_conditions(jobs: Sequence[ParticipantJob], runs: Sequence[Run], settings: Settings) -> None:
    spellings = trial_types(run.events for run in runs)
    example = next(run.events.path for run in runs if run.events)
    unknown = [name for name in settings.conditions if trial_key(name) not in spellings]
    if unknown or not jobs:
        raise NothingMatched(
            f"No volumes have the trial type {listed(unknown) or 'asked for'}. Events such as {example} "
            f"have {listed(sorted(spellings.values())) or 'none'}: choose --conditions among them."
        )


def _require_volumes(dataset: PlannedDataset, settings: Settings) -> None:
    def rank_by(dimensions: Callable[[Run, int, Settings], int]) -> int:
        return sum(
            min(dataset.volumes(run, settings), dimensions(run, run.dummy_scans or 0, settings))
            for run in dataset.runs
        )

    asked = settings.asked_components
    if asked and asked > rank_by(require_dimensions) and asked > (rank := rank_by(_exact_dimensions)):
        raise too_many_components(dataset.name, rank, asked)


def _exact_dimensions(run: Run, dummy_scans: int, settings: Settings) -> int:
    """Slower than counting regressors, but right if some of them repeat each other."""
    kept = run.kept_volumes(dummy_scans)
    left = residual_basis(drifts_of(run, dummy_scans, settings), run.confounds.regressors[kept]).shape[1]
    return left - (MASK_MEAN in run.confounds.signals)


def drifts_of(run: Run, dummy_scans: int, settings: Settings) -> np.ndarray:
    """At the kept volumes."""
    times = None if run.volume_timing is None else run.volume_timing[dummy_scans:]
    drifts = drift_regressors(run.volumes - dummy_scans, run.repetition_time, settings.high_pass, times)
    return drifts[run.kept_volumes(dummy_scans) - dummy_scans]


def too_many_components(name: str, rank: int, asked: int) -> BadData:
    return BadData(
        f"{name} has rank {rank} after cleaning, too low for --n-components {asked}: "
        f"ask for {rank} or fewer, or leave it out."
    )


def _check_confounds_present(found: Sequence[RunFiles], strategy: str) -> None:
    lacking = [files.bold.name for files in found if files.confounds is None]
    if strategy == "auto" and len(lacking) == len(found):
        log.info("No run has a confounds table, so no confounds are regressed.")
    elif lacking and strategy != "none":
        raise MissingInput(
            f"No confounds table for {listed(lacking)}. Runs cleaned differently cannot be compared: "
            "add their desc-confounds_timeseries.tsv, leave them out, or use --denoise-strategy none."
        )


def _check_spaces(runs: Sequence[Run], settings: Settings) -> None:
    spaces = [run.image.space for run in runs]
    if not spaces:
        return
    spaces[0].resampled(settings.voxel_size)  # refuses what cannot be resampled
    if settings.voxel_size is None:
        words = spaces[0].mismatch
        paths = [run.files.bold for run in runs]
        _require_agreement(dict(zip(paths, describe_spaces(spaces), strict=True)), words.verb, words.cure)
    origins = {run.files.bold: run.image.space.mesh_origin or "none" for run in runs}
    _require_agreement(origins, "have another kind of mesh", "give one for all as --surfaces LEFT RIGHT")
    check_mesh(spaces[0], runs[0].files.bold, smoothed=settings.smoothing_fwhm > 0)


def _require_agreement(described: Mapping[Path, object], difference: str, cure: str) -> None:
    texts = list(described.values())
    usual = max(dict.fromkeys(texts), key=texts.count, default=None)
    if odd := [f"{path.name} ({text})" for path, text in described.items() if text != usual]:
        raise BadData(
            f"These runs {difference} than the rest ({usual}): {listed(odd)}. Leave them out, or {cure}."
        )
