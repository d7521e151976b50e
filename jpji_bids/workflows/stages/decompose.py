"""Decompose: from the stored datasets to their sources, and who holds them. No label reaches this stage."""

import hashlib
import json
import logging
from functools import partial

import numpy as np
import pandas as pd

from jpji_bids._version import __version__
from jpji_bids.decomposition.decompose import Decomposition, decompose
from jpji_bids.decomposition.descriptors import courses_of, share_left_out
from jpji_bids.decomposition.jpji.counting import most_sources
from jpji_bids.decomposition.jpji.group_ica import TooManySources
from jpji_bids.decomposition.known import measure_known, weigh_known
from jpji_bids.decomposition.personal import personal_courses, personal_maps
from jpji_bids.decomposition.presence.evidence import Evidence
from jpji_bids.decomposition.projections import contribution
from jpji_bids.decomposition.reduction import PrincipalComponents, principal_components
from jpji_bids.decomposition.separation import SourceCurve
from jpji_bids.decomposition.stability import with_refitted_stability
from jpji_bids.errors import UsageError
from jpji_bids.measures.amplitude import amplitudes
from jpji_bids.measures.connectivity import connectivity
from jpji_bids.measures.spectrum import spectra
from jpji_bids.networks.courses import motion_correlations
from jpji_bids.outputs.cohort import Cohort
from jpji_bids.outputs.records import (
    FORMAT_VERSION,
    CurveRecord,
    DatasetRecord,
    DecompositionRecord,
    FootingRecord,
    GroupRecord,
)
from jpji_bids.outputs.replacing import remove_replaced
from jpji_bids.outputs.results import (
    Results,
    as_stored,
    is_written,
    read_results,
    write_dataset,
    write_group_maps,
)
from jpji_bids.outputs.stored import Stored
from jpji_bids.parallel.pool import Pool
from jpji_bids.quality.measures import outliers
from jpji_bids.runtime.pools import open_pool
from jpji_bids.settings import Settings
from jpji_bids.spaces.interface import Space
from jpji_bids.workflows.stages.plan import too_many_components
from jpji_bids.workflows.stages.screen import Scans, blind_columns
from jpji_bids.workflows.stages.tabulate import CourseMeasures, datasets_table, holder_counts, summarise
from jpji_bids.workflows.stages.templates import Reused

log = logging.getLogger(__name__)


def find_sources(
    cohort: Cohort, scans: Scans, reused: Reused | None, settings: Settings, spare_mb: float
) -> Results:
    """The maps and each dataset's files are written here. The group's tables wait for their labels."""
    identifier, orders = decomposition_id(cohort, reused, settings), cohort.orders
    if is_written(cohort, identifier):
        log.info("The decomposition of these %d datasets is already done.", len(orders))
        return read_results(cohort)
    sizes = len(orders), min(orders), max(orders), cohort.space.size, cohort.space.noun
    method = f"the templates in {reused.name}" if reused else settings.algorithm
    log.info("Decomposing %d datasets of %d to %d components and %d %s, with %s.", *sizes, method)
    load = partial(load_reduced, space=cohort.space, floor=scans.floor)
    with open_pool(cohort, load, settings, spare_mb) as pool:
        found = decomposition_of(pool, cohort, reused, settings)
        log.info("Writing the maps and time courses.")
        remove_replaced(cohort)
        start = DecompositionRecord(
            decomposition_id=identifier,
            algorithm=settings.algorithm,
            random_seed=settings.random_seed,
            templates=reused.name if reused else None,
        )
        tables = finish_datasets(cohort, scans, pool, found, start)
    probes = None if reused else np.vstack([found.evidence.templates, found.evidence.decoys])
    write_group_maps(cohort, found.shared_maps, probes)
    record = group_record(start, cohort, found, settings)
    return Results(record, found.shared_maps, **{kind: as_stored(own) for kind, own in tables.items()})


def decomposition_of(pool: Pool, cohort: Cohort, reused: Reused | None, settings: Settings) -> Decomposition:
    algorithm, seed, fixed = settings.algorithm, settings.random_seed, settings.n_components != "auto"
    if reused:
        return measure_known(pool, reused.known, weigh_known(pool, reused.known), fixed)
    people = np.array([one.participant for one in cohort.datasets])
    try:
        found = decompose(pool, algorithm, seed, fixed, settings.n_sources, people, cohort.space.mask)
    except TooManySources as error:
        raise too_many_sources(settings.n_sources, error.most) from error
    return with_refitted_stability(
        found, pool, people, settings.n_splits, algorithm, seed, fixed, cohort.space.mask
    )


def load_reduced(stored: Stored, order: int, space: Space, floor: np.ndarray) -> PrincipalComponents:
    """Whiten again: the stored components are white on their own mask, not on the common one.

    A voxel that is darker than the `floor` has no signal.
    """
    reduced = principal_components(stored.scores(space), quick=True)
    if reduced.rank < order:
        raise too_many_components(stored.name, reduced.rank, order)
    not_stored = stored.record.variances[stored.record.stored_components :]
    variances = np.append(reduced.variances, not_stored)
    blind = blind_columns(stored, space, floor)
    # Over the common mask, the stored components have means that belong to the global signal.
    mixing = stored.time_courses(np.column_stack([reduced.global_signal, reduced.mixing]))
    global_signal = mixing[:, 0] + (stored.record.global_signal or 0)
    return PrincipalComponents(reduced.maps, mixing[:, 1:], variances, global_signal, blind)


def require_room_for_sources(cohort: Cohort, asked: int | None) -> None:
    most = most_sources([one.record.stored_components for one in cohort.datasets], cohort.space.size)
    if asked and asked > most:
        raise too_many_sources(asked, most)


def too_many_sources(asked: int | None, most: int) -> UsageError:
    return UsageError(
        f"--n-sources {asked}: these datasets allow at most {most}. Ask for fewer, or for auto."
    )


def decomposition_id(cohort: Cohort, reused: Reused | None, settings: Settings) -> str:
    """Equal for two decompositions of the same stored datasets with the same options."""
    digest = hashlib.sha256(np.packbits(cohort.space.mask).tobytes())
    options = [settings.algorithm, settings.random_seed, settings.n_splits, settings.n_components == "auto"]
    digest.update(
        json.dumps([__version__, FORMAT_VERSION, *options, settings.n_sources, cohort.orders]).encode()
    )
    digest.update(reused.name.encode(errors="replace") + reused.known.maps.tobytes() if reused else b"")
    for dataset in cohort.datasets:
        digest.update(json.dumps([dataset.name, dataset.record.as_json()]).encode())
    return digest.hexdigest()[:16]


def group_record(
    start: DecompositionRecord, cohort: Cohort, found: Decomposition, settings: Settings
) -> GroupRecord:
    return GroupRecord(
        **vars(start),
        n_components=settings.n_components,
        n_sources=settings.n_sources or "auto",
        source_curve=curve_record(found.curve),
        splits=settings.n_splits,
        shared_sources=len(found.shared_maps),
        converged=bool(found.converged),
        changes=[float(change) for change in found.changes],
        unit=cohort.datasets[0].record.unit,
        settings=cohort.datasets[0].record.settings,
        datasets=[dataset.name for dataset in cohort.datasets],
        footing=None if start.templates else footing_record(found.evidence),
    )


def curve_record(curve: SourceCurve | None) -> CurveRecord | None:
    if curve is None or not len(curve.tried):
        return None
    return CurveRecord(tried=curve.tried.tolist(), repeating=curve.repeating.tolist(), chosen=curve.chosen)


def footing_record(evidence: Evidence) -> FootingRecord:
    presence = evidence.presence
    return FootingRecord(
        **{name: values.tolist() for name, values in vars(presence.quality).items()},
        clarity=presence.snr,
        decoy_share=presence.decoy_share,
        usual_coherence=evidence.usual_coherence.tolist(),
    )


def finish_datasets(
    cohort: Cohort, scans: Scans, pool: Pool, found: Decomposition, start: DecompositionRecord
) -> dict[str, pd.DataFrame]:
    """Writes each dataset's files, and gives the group's tables."""
    group, maps = cohort.outputs["record"].name, found.shared_maps
    rows = zip(cohort.datasets, found.source_ids, found.source_types, found.features, strict=True)
    records = [
        DatasetRecord(
            **vars(start), group=group, sources=ids, types=types, features=features, runs=one.record.runs
        )
        for one, ids, types, features in rows
    ]
    table = datasets_table(cohort, found).join(scans.table)
    common = holder_counts(found, table) >= min(2, len(cohort.participants))
    each = cohort.datasets, found.unmixing, records
    courses = pool.map(
        finish_dataset, *each, shared=maps, unmixed=found.unmixed_maps, common=common, space=cohort.space
    )
    left_out = np.array(pool.map(share_left_out, cohort.orders, shared_maps=maps))
    return summarise(found, table, outliers(table), courses, left_out, cohort)


def finish_dataset(
    dataset: PrincipalComponents,
    stored: Stored,
    rows: np.ndarray,
    record: DatasetRecord,
    shared: np.ndarray,
    unmixed: np.ndarray,
    common: np.ndarray,
    space: Space,
) -> CourseMeasures:
    """Runs where the dataset is, and writes its files. `common` marks the sources of more than one person."""
    mixing, moved, runs = courses_of(dataset, rows), stored.displacement(), stored.record.runs
    motion = np.full((2, len(rows)), np.nan) if moved is None else motion_correlations(mixing, moved)
    measures, networks, matrices = CourseMeasures(motion, np.empty(0), np.empty((0, 0))), None, {}
    if len(shared):
        courses = personal_courses(dataset, unmixed, rows[record.sources >= len(shared)])
        networks = personal_maps(dataset, courses), courses
        matrices["correlation"] = connectivity(courses, "correlation")
        matrices["partial"] = np.full((len(shared), len(shared)), np.nan)
        matrices["partial"][np.ix_(common, common)] = connectivity(courses[:, common], "partial")
        power = spectra(courses, [(run.volumes, run.repetition_time) for run in runs])
        measures = CourseMeasures(motion, amplitudes(dataset, courses, unmixed), power)
    own = contribution(dataset, rows), mixing
    write_dataset(stored.outputs, space, own, networks, matrices, record)
    return measures
