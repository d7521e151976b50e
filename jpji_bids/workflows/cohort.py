"""The stored datasets that enter a group analysis, checked against each other."""

import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from jpji_bids.errors import BadData, MissingInput, NothingMatched, Problems, UsageError, counted, listed
from jpji_bids.files.names import entity_set, parse_name
from jpji_bids.inputs.atlases import atlas_at, if_readable
from jpji_bids.inputs.events import trial_key
from jpji_bids.inputs.geometry import GeometryOptions, with_geometry
from jpji_bids.inputs.layout import Runs
from jpji_bids.inputs.participants import VariableTables
from jpji_bids.inputs.runs import FEWEST_VOXELS, read_mask
from jpji_bids.inputs.selection import (
    VERSION_ENTITIES,
    Selection,
    check_choice,
    check_request,
    describe_runs,
    in_one_space,
    selected_runs,
)
from jpji_bids.outputs.records import Cleaning, key_of
from jpji_bids.outputs.stored import (
    Cohort,
    StoredDataset,
    is_whole,
    masked_space,
    read_stored,
    stored_records,
)
from jpji_bids.parallel.threads import with_progress
from jpji_bids.quality.scan import spaced_columns
from jpji_bids.report.brain import NEAR_MNI
from jpji_bids.runtime.folders import input_folders, selection_for
from jpji_bids.runtime.freshness import withdrawn
from jpji_bids.settings import Settings
from jpji_bids.spaces import open_image
from jpji_bids.spaces.interface import Image, Space, describe_spaces, distinct_spaces
from jpji_bids.workflows.design import unit_asked
from jpji_bids.workflows.runs import too_many_components
from jpji_bids.workflows.templates import require_space

# Shares of the study's typical brain mask.
REFUSED_COVERAGE = 0.7
DOUBTFUL_COVERAGE = 0.9
FILLING_DATASETS = 100  # enough for the covariance by which missing parcels are estimated

log = logging.getLogger(__name__)


def form_cohort(datasets: Sequence[StoredDataset], settings: Settings, problems: Problems) -> Cohort:
    """Raises all the problems so far if the datasets cannot be put on one mask."""
    masks = {}
    for dataset in with_progress("Checked dataset", datasets, len(datasets)):
        with problems.collect():
            if not is_whole(dataset):
                raise BadData(
                    f"Files are missing or damaged beside {dataset.outputs['pca_record']}: run the "
                    f"participant level again for {dataset.participant}."
                )
            masks[dataset] = open_image(dataset.outputs["pca_mask"])
    for setting in fields(Cleaning):
        with problems.collect():
            values = {dataset: str(getattr(dataset.record.settings, setting.name)) for dataset in datasets}
            _require_same(key_of(setting.name), values)
    spaces = [mask.space for mask in masks.values()]
    distinct = distinct_spaces(spaces)
    resampled = datasets[0].record.settings.voxel_size is not None
    with problems.collect():
        if distinct and not resampled:
            words = distinct[0].mismatch
            grids = dict(zip(masks, describe_spaces(distinct), strict=True))
            _require_same(words.subject, grids, words.stored_cure)
    orders = _chosen_orders(datasets, settings.n_components, problems)
    if (len(set(distinct)) != 1 and not resampled) or len(masks) < len(datasets):
        problems.raise_any()
    grid = Counter(distinct).most_common(1)[0][0]
    if odd := [dataset.name for dataset, space in zip(datasets, distinct, strict=True) if space is not grid]:
        log.warning(
            "These datasets are interpolated onto the others' grid: %s. Their smoothness may differ, so give "
            "the site as a covariate.",
            listed(odd),
        )
    grid = grid.united(spaces)
    mask, coverage, gaps = _common_mask(masks, grid, problems)
    with problems.collect():
        people = (
            dataset.space() for dataset in {dataset.participant: dataset for dataset in datasets}.values()
        )
        given = GeometryOptions(
            settings.surfaces, settings.atlas, settings.networks, settings.inference == "tfce"
        )
        grid = with_geometry(
            grid.within(mask), people, _first_run(datasets[0]), input_folders(settings)[0], given
        )
    if settings.mask:
        mask &= read_mask(settings.mask, grid)
    if grid.fills_gaps and not settings.asked_components:
        orders = [min(order, int(mask.sum()) // 2) for order in orders]
    if mask.sum() < max(FEWEST_VOXELS, 2 * max(orders)):
        problems.add(BadData(f"The datasets share only {mask.sum()} {grid.noun}: check their masks."))
        problems.raise_any()
    space = grid.within(mask)
    if min(coverage) < 1:
        sample = spaced_columns(len(datasets), FILLING_DATASETS)
        space = space.filling_from(datasets[k].scores(space) for k in sample)
    cohort = Cohort(datasets, orders, space, coverage, settings.output_dir, gaps)
    if settings.atlas and not space.described_by:
        with problems.collect():
            require_space(settings.atlas, cohort, "--atlas", standing_in=NEAR_MNI)
        if settings.dry_run:  # else it is read, or passed over, when there are clusters to name
            if_readable(atlas_at, settings.atlas, cohort.space)
    return cohort


def _first_run(dataset: StoredDataset) -> Path:
    return Path(dataset.record.runs[0].file)


def select_stored(settings: Settings, problems: Problems) -> list[StoredDataset]:
    """The datasets whose runs all match the selection, of one space and one unit."""
    selection = selection_for(settings)
    paths = stored_records(settings.output_dir)
    if not paths:
        raise MissingInput(
            f"{settings.output_dir} holds no participant-level results: run the participant level first, "
            "into the same output folder."
        )
    datasets = []
    for path in paths:
        if selection.allows("sub", parse_name(path).entities["sub"]):
            with problems.collect():
                datasets.append(read_stored(path))
    left = withdrawn(datasets, input_folders(settings), settings.output_dir)
    datasets = [dataset for dataset in datasets if dataset.participant not in left]
    check_request(selection, all_runs := _runs_in(datasets), are_all=False)
    chosen = _selected_datasets(datasets, selection, settings.output_dir)
    chosen = _with_conditions(_of_one_unit(chosen, settings), settings.conditions)
    if not chosen:
        problems.raise_any()
        raise NothingMatched(
            f"No dataset in {settings.output_dir} matches {selection}, with --unit {settings.unit or 'any'}. "
            f"There are: {describe_runs(all_runs)}. Run the participant level with "
            "the same options first."
        )
    check_choice(selection, list(_runs_in(chosen).values()), f"datasets in {settings.output_dir}", problems)
    return _without_repeats(chosen, problems)


def _runs_in(datasets: Sequence[StoredDataset]) -> Runs:
    paths = (Path(run.file) for dataset in datasets for run in dataset.record.runs)
    return {path: parse_name(path).entities for path in paths}


def _selected_datasets(
    datasets: Sequence[StoredDataset], selection: Selection, where: Path
) -> list[StoredDataset]:
    """Those whose runs the participant level would all choose."""
    admitted = [dataset for dataset in datasets if all(map(selection.admits, _runs_in([dataset])))]
    if not (runs := selected_runs(_runs_in(admitted), selection, where)):
        return []
    people = {f"sub-{entities['sub']}" for entities in runs.values()}
    if absent := sorted({dataset.participant for dataset in admitted} - people):
        log.warning("Stored only in another format, and left out: %s. See --space.", listed(absent))
    runs = in_one_space(runs, _runs_in(datasets), selection, where, alone=len(people) == 1)
    return [dataset for dataset in admitted if _first_run(dataset) in runs]


def _of_one_unit(datasets: Sequence[StoredDataset], settings: Settings) -> list[StoredDataset]:
    unit = settings.unit
    units = sorted({dataset.record.unit for dataset in datasets})
    if unit is None and len(units) > 1:
        tables = VariableTables(input_folders(settings), list({dataset.participant for dataset in datasets}))
        unit = next((name for name in (unit_asked(settings, tables), "subject") if name in units), None)
        if unit is None:
            raise UsageError(f"Datasets are stored by {' and by '.join(units)}: choose one with --unit.")
        log.info("Datasets are stored by %s. Those by %s are used; see --unit.", " and by ".join(units), unit)
    if unit in (None, "condition"):
        return [dataset for dataset in datasets if unit in (None, dataset.record.unit)]
    whole = [dataset for dataset in datasets if dataset.condition is None]
    counts = Counter(dataset.participant for dataset in whole)
    # A participant's only run is the same dataset under either unit.
    alone = {dataset for dataset in whole if counts[dataset.participant] == len(dataset.record.runs) == 1}
    return [dataset for dataset in whole if dataset.record.unit == unit or dataset in alone]


def _with_conditions(datasets: list[StoredDataset], conditions: Sequence[str]) -> list[StoredDataset]:
    stored = {trial_key(dataset.condition) for dataset in datasets if dataset.condition}
    if datasets and (absent := [name for name in conditions if trial_key(name) not in stored]):
        raise NothingMatched(
            f"No dataset is stored for the condition {listed(absent)}; there are {listed(sorted(stored))}. "
            "Run the participant level with the same --conditions."
        )
    wanted = {trial_key(name) for name in conditions}
    return [dataset for dataset in datasets if not wanted or trial_key(dataset.condition or "") in wanted]


def _without_repeats(datasets: Sequence[StoredDataset], problems: Problems) -> list[StoredDataset]:
    """No volume may enter twice: a dataset gives way to one that holds all its runs and more."""
    runs = {
        dataset: {entity_set(run, VERSION_ENTITIES) for run in dataset.run_entities} for dataset in datasets
    }
    by_person = defaultdict(list)
    for dataset in datasets:
        by_person[dataset.participant, trial_key(dataset.condition or "")].append(dataset)
    kept = []
    for alike in by_person.values():
        largest = [dataset for dataset in alike if not any(runs[dataset] < runs[other] for other in alike)]
        if sum(len(runs[dataset]) for dataset in largest) > len(
            set().union(*(runs[dataset] for dataset in largest))
        ):
            problems.add(
                BadData(
                    f"These datasets share runs: {listed(dataset.name for dataset in largest)}. Select one, "
                    f"with --space or --bids-filter-file, or delete the other from "
                    f"{largest[0].outputs.folder}."
                )
            )
        kept += largest
    if dropped := [dataset.name for dataset in runs.keys() - set(kept)]:
        log.warning("Left out, as larger datasets hold the same runs: %s.", listed(sorted(dropped)))
    return kept


def _require_same(
    what: str, values: Mapping[StoredDataset, object], cure: str = "for them with the same options and input"
) -> None:
    if len(counts := Counter(values.values())) > 1:
        usual = counts.most_common(1)[0][0]
        odd = listed(f"{dataset.name} ({value})" for dataset, value in values.items() if value != usual)
        raise BadData(
            f"These datasets differ from the rest in their {what} ({usual}): {odd}. Run the participant "
            f"level again {cure}, or leave them out."
        )


def with_stored_order(datasets: Sequence[StoredDataset], settings: Settings) -> Settings:
    """Without --n-components, the participant level's counts."""
    asked = {dataset.record.n_components for dataset in datasets}
    if settings.order_given or asked == {"auto"}:
        return settings
    if len(asked) > 1:
        log.warning(
            "The participant level had --n-components %s, so auto is used.", listed(sorted(map(str, asked)))
        )
        return settings
    log.info("--n-components %s is used, as at the participant level.", *asked)
    return replace(settings, n_components=asked.pop())


def _chosen_orders(
    datasets: Sequence[StoredDataset], n_components: str | int, problems: Problems
) -> list[int]:
    estimated = [dataset.record.model_order for dataset in datasets]
    if not isinstance(n_components, int):
        return estimated if n_components == "auto" else [min(estimated)] * len(estimated)
    if low := [dataset for dataset in datasets if dataset.record.rank < n_components]:
        lowest = min(dataset.record.rank for dataset in low)
        problems.add(too_many_components(listed(dataset.name for dataset in low), lowest, n_components))
    elif few := [dataset.name for dataset in datasets if dataset.record.stored_components < n_components]:
        cure = f"run the participant level again with --n-components {n_components}"
        problems.add(BadData(f"Fewer than {n_components} components are stored for {listed(few)}: {cure}."))
    return [n_components] * len(estimated)


def _common_mask(
    masks: Mapping[StoredDataset, Image], grid: Space, problems: Problems
) -> tuple[np.ndarray, list[float], dict[StoredDataset, np.ndarray]]:
    """The columns to analyse, the share of the typical mask that each dataset covers, and its gaps.

    The columns are those that every dataset has, or if the space can fill gaps, those that half of them have.
    """
    votes = np.zeros(grid.mask.shape, np.int32)
    packed = {}
    gaps = {}
    for dataset, image in with_progress("Read mask", masks.items(), len(masks)):
        space = masked_space(image)
        mask = (space if space.matches(grid) else grid.covered_by(space)).mask
        votes += mask
        packed[dataset.name] = np.packbits(mask)
        if grid.fills_gaps:
            gaps[dataset] = ~mask
    typical = 2 * votes >= len(masks)
    common = votes == len(masks)
    bits = np.packbits(typical)
    size = max(1, int(typical.sum()))
    coverage = {name: int(np.bitwise_count(mask & bits).sum()) / size for name, mask in packed.items()}

    def below(limit: float) -> str:
        return listed(f"{name} ({share:.0%})" for name, share in coverage.items() if share < limit)

    if grid.fills_gaps:
        lacking = {name: round(size * (1 - share)) for name, share in coverage.items()}
        _say_what_is_missing(grid.within((votes > 0) & ~typical), lacking)
        return typical, list(coverage.values()), gaps
    if small := below(REFUSED_COVERAGE):
        problems.add(
            BadData(
                f"These datasets cover so little of the brain that they would shrink everybody's mask: "
                f"{small}. Check their masks, leave them out, or run both levels with a --mask of the "
                "region that all of them cover."
            )
        )
    elif small := below(DOUBTFUL_COVERAGE):
        log.warning("These datasets cover only part of the brain, and shrink everybody's mask: %s.", small)
    elif common.sum() < DOUBTFUL_COVERAGE**2 * size:
        log.warning(
            "The %s that all datasets have are %.0f%% of a typical mask.",
            grid.noun,
            100 * common.sum() / size,
        )
    return common, list(coverage.values()), gaps


def _say_what_is_missing(lost: Space, lacking: Mapping[str, int]) -> None:
    """`lacking` has the number of the analysed columns that each dataset lacks."""
    if lost.size:
        log.warning(
            "Most datasets lack these %s, which are left out: %s.", lost.noun, listed(lost.structures())
        )
    if worst_first := sorted(filter(lacking.get, lacking), key=lambda name: -lacking[name]):
        log.warning(
            "Some %s have no signal in %s, and are estimated from the others there. A source that lies "
            "largely in them is not tested in that dataset. The datasets lack so many: %s.",
            lost.noun,
            counted(len(worst_first), "dataset"),
            listed(f"{name} ({lacking[name]})" for name in worst_first),
        )
