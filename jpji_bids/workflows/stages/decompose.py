"""From the stored datasets to the files of their decomposition. No label reaches this step."""

import hashlib
import json
import logging
from functools import partial

import numpy as np
import pandas as pd

from jpji_bids._version import __version__
from jpji_bids.decomposition.curve import Curve
from jpji_bids.decomposition.decompose import Decomposition, decompose
from jpji_bids.decomposition.jpji.counting import most_sources
from jpji_bids.decomposition.known import footing_record, measure_known
from jpji_bids.decomposition.measures import courses_of, share_left_out
from jpji_bids.decomposition.personal import personal_courses, personal_maps
from jpji_bids.decomposition.projections import contribution
from jpji_bids.decomposition.reduction import PrincipalComponents, principal_components
from jpji_bids.decomposition.stability import with_refitted_stability
from jpji_bids.decomposition.stacking import TooManySources
from jpji_bids.errors import UsageError
from jpji_bids.networks.activity import amplitudes, connectivity, spectra
from jpji_bids.networks.courses import motion_correlations
from jpji_bids.networks.summaries import CourseMeasures, holder_counts, summarise
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.description import FORMAT_VERSION
from jpji_bids.outputs.replacing import remove_replaced
from jpji_bids.outputs.results import is_written, record_start, write_dataset, write_group
from jpji_bids.outputs.stored import Stored
from jpji_bids.parallel.pool import Pool
from jpji_bids.quality.comparison import blind_voxels
from jpji_bids.quality.measures import outliers
from jpji_bids.runtime.pools import open_pool
from jpji_bids.settings import Settings
from jpji_bids.spaces.interface import Space
from jpji_bids.workflows.stages.plan import too_many_components
from jpji_bids.workflows.stages.screen import Scans, scan_images
from jpji_bids.workflows.stages.templates import Reused

log = logging.getLogger(__name__)


def find_sources(
    cohort: Cohort, scans: Scans, reused: Reused | None, settings: Settings, spare_mb: float
) -> None:
    identifier, orders = decomposition_id(cohort, reused, settings), cohort.orders
    if is_written(cohort, identifier):
        log.info("The decomposition of these %d datasets is already done.", len(orders))
        return
    algorithm, seed = settings.algorithm, settings.random_seed
    sizes = len(orders), min(orders), max(orders), cohort.space.size, cohort.space.noun
    method = f"the templates in {reused.name}" if reused else algorithm
    log.info("Decomposing %d datasets of %d to %d components and %d %s, with %s.", *sizes, method)
    load = partial(load_reduced, space=cohort.space, floor=scans.floor)
    with open_pool(cohort, load, settings, spare_mb) as pool:
        fixed, people = (
            settings.n_components != "auto",
            np.array([one.participant for one in cohort.datasets]),
        )
        try:
            if reused:
                found = measure_known(pool, reused.known, fixed)
            else:
                found = decompose(pool, algorithm, seed, fixed, settings.n_sources, people)
        except TooManySources as error:
            raise too_many_sources(settings.n_sources, error.most) from error
        found = with_refitted_stability(found, pool, people, settings.n_splits, algorithm, seed, fixed)
        log.info("Writing the maps and time courses.")
        remove_replaced(cohort)
        start = record_start(identifier, algorithm, seed) | ({"Templates": reused.name} if reused else {})
        write_results(cohort, scans, pool, found, start, settings)


def load_reduced(stored: Stored, order: int, space: Space, floor: np.ndarray) -> PrincipalComponents:
    """Whiten again: the stored components are white on their own mask, not on the common one.

    A voxel that is darker than the `floor` has no signal.
    """
    reduced = principal_components(stored.scores(space), quick=True)
    if reduced.rank < order:
        raise too_many_components(stored.name, reduced.rank, order)
    not_stored = stored.record["Variances"][stored.record["StoredComponents"] :]
    variances = np.append(reduced.variances, not_stored)
    blind = blind_voxels(scan_images(stored, space)[0], floor)
    return PrincipalComponents(reduced.maps, stored.time_courses(reduced.mixing), variances, blind)


def require_room_for_sources(cohort: Cohort, asked: int | None) -> None:
    most = most_sources([one.record["StoredComponents"] for one in cohort.datasets], cohort.space.size)
    if asked and asked > most:
        raise too_many_sources(asked, most)


def too_many_sources(asked: int | None, most: int) -> UsageError:
    return UsageError(
        f"--n-sources {asked}: these datasets allow at most {most}. Ask for fewer, or for auto."
    )


def curve_record(curve: Curve | None) -> dict[str, object] | None:
    if curve is None or not len(curve.tried):
        return None
    return {"Tried": curve.tried.tolist(), "Repeating": curve.repeating.tolist(), "Chosen": curve.chosen}


def decomposition_id(cohort: Cohort, reused: Reused | None, settings: Settings) -> str:
    """Equal for two decompositions of the same stored datasets with the same options."""
    digest = hashlib.sha256(np.packbits(cohort.space.mask).tobytes())
    options = [settings.algorithm, settings.random_seed, settings.n_splits, settings.n_components == "auto"]
    digest.update(
        json.dumps([__version__, FORMAT_VERSION, *options, settings.n_sources, cohort.orders]).encode()
    )
    digest.update(reused.name.encode(errors="replace") + reused.known.maps.tobytes() if reused else b"")
    for dataset in cohort.datasets:
        digest.update(json.dumps([dataset.name, dataset.record]).encode())
    return digest.hexdigest()[:16]


def write_results(
    cohort: Cohort, scans: Scans, pool: Pool, found: Decomposition, start: dict, settings: Settings
) -> None:
    group, maps = cohort.outputs["record"].name, found.shared_maps
    records = [
        start | {"Group": group, "Sources": ids, "Types": types, "Features": features}
        for ids, types, features in zip(found.source_ids, found.source_types, found.features, strict=True)
    ]
    table = datasets_table(cohort, found).join(scans.table)
    common = holder_counts(found, table) >= min(2, len(cohort.participants))
    by_dataset = cohort.datasets, found.unmixing, records
    own = pool.map(
        finish_dataset,
        *by_dataset,
        shared=maps,
        unmixed=found.unmixed_maps,
        common=common,
        space=cohort.space,
    )
    left_out = np.array(pool.map(share_left_out, cohort.orders, shared_maps=maps))
    record = start | {
        "NComponents": settings.n_components,
        "NSources": settings.n_sources or "auto",
        "SourceCurve": curve_record(found.curve),
        "Splits": settings.n_splits,
        "SharedSources": len(maps),
        "Converged": bool(found.converged),
        "Changes": [float(change) for change in found.changes],
        "Unit": cohort.datasets[0].record["Unit"],
        "Settings": cohort.datasets[0].record["Settings"],
        "Datasets": [dataset.name for dataset in cohort.datasets],
    }
    tables = summarise(found, table, outliers(table), own, left_out, cohort.space)
    if "Templates" in start:
        write_group(cohort, maps, None, tables, record)
    else:
        probes = np.vstack([found.evidence.templates, found.evidence.decoys])
        write_group(
            cohort, maps, probes, tables, record | {"Footing": footing_record(found.evidence.presence)}
        )


def finish_dataset(
    dataset: PrincipalComponents,
    stored: Stored,
    rows: np.ndarray,
    record: dict,
    shared: np.ndarray,
    unmixed: np.ndarray,
    common: np.ndarray,
    space: Space,
) -> CourseMeasures:
    """Runs where the dataset is, and writes its files. `common` marks the sources of more than one person."""
    mixing, moved, runs = courses_of(dataset, rows), stored.displacement(), stored.record["Runs"]
    motion = np.full((2, len(rows)), np.nan) if moved is None else motion_correlations(mixing, moved)
    measures, networks, matrices = CourseMeasures(motion, np.empty(0), np.empty((0, 0))), None, {}
    if len(shared):
        courses = personal_courses(dataset, unmixed, rows[record["Sources"] >= len(shared)])
        networks = personal_maps(dataset, shared), courses
        matrices["correlation"] = connectivity(courses, "correlation")
        matrices["partial"] = np.full((len(shared), len(shared)), np.nan)
        matrices["partial"][np.ix_(common, common)] = connectivity(courses[:, common], "partial")
        power = spectra(courses, [(run["Volumes"], run["RepetitionTime"]) for run in runs])
        measures = CourseMeasures(motion, amplitudes(dataset, courses, unmixed), power)
    own = contribution(dataset, rows), mixing
    write_dataset(stored.outputs, space, own, networks, matrices, record | {"Runs": runs})
    return measures


def datasets_table(cohort: Cohort, found: Decomposition) -> pd.DataFrame:
    datasets = cohort.datasets
    acquired = [sum(run["NumberOfVolumes"] for run in one.record["Runs"]) for one in datasets]
    volumes = np.array([one.volumes for one in datasets])
    columns = {
        "dataset": [one.name for one in datasets],
        "participant_id": [one.participant for one in datasets],
        "condition": cohort.conditions,
        "n_volumes": volumes,
        "volumes_kept": np.nan if datasets[0].condition else volumes / acquired,
        "rank": [one.record["Rank"] for one in datasets],
        "model_order": [one.record["ModelOrder"] for one in datasets],
        "n_components": [len(ids) for ids in found.source_ids],
        "mean_fd": [np.nan if (own := one.displacement()) is None else own.mean() for one in datasets],
    }
    return pd.DataFrame(columns).assign(mask_coverage=cohort.coverage, quality=found.quality)
