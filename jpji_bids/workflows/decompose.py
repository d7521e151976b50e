"""A decomposition as tables. No group label enters them.

Decompose: from the stored datasets to their sources, and who holds them. No label reaches this stage.
"""

import hashlib
import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from jpji_bids._version import __version__
from jpji_bids.decomposition.decompose import (
    Decomposition,
    courses_of,
    decompose,
    share_left_out,
    with_refitted_stability,
)
from jpji_bids.decomposition.jpji.counting import most_sources
from jpji_bids.decomposition.jpji.group_ica import TooManySources
from jpji_bids.decomposition.known import known_evidence, measure_known
from jpji_bids.decomposition.personal import personal_courses, personal_maps
from jpji_bids.decomposition.presence import HOLDS, LACKS, UNDECIDED
from jpji_bids.decomposition.presence.evidence import Evidence
from jpji_bids.decomposition.projections import contribution
from jpji_bids.decomposition.reduction import PrincipalComponents, principal_components
from jpji_bids.decomposition.separation import SourceCurve
from jpji_bids.errors import UsageError
from jpji_bids.measures.amplitude import amplitudes
from jpji_bids.measures.connectivity import connectivity
from jpji_bids.measures.spectrum import BIN_HZ, LOW_HZ, spectra
from jpji_bids.networks import noise as flags
from jpji_bids.networks.time_courses import motion_correlations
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
from jpji_bids.outputs.stored import Cohort, StoredDataset
from jpji_bids.parallel.pool import Pool
from jpji_bids.quality.measures import outliers
from jpji_bids.runtime.scratch import open_pool
from jpji_bids.settings import Settings
from jpji_bids.spaces.interface import Space
from jpji_bids.workflows.runs import too_many_components
from jpji_bids.workflows.screening import ScanMeasures, blind_columns
from jpji_bids.workflows.templates import Templates

IDENTITY = ["dataset", "participant_id"]


@dataclass(frozen=True)
class CourseMeasures:
    """Of one dataset's time courses."""

    motion: np.ndarray  # 2 x its components
    amplitudes: np.ndarray  # of the shared sources
    spectra: np.ndarray  # bins x shared sources


def summarise(
    found: Decomposition,
    datasets: pd.DataFrame,
    outliers: pd.DataFrame,
    courses: Sequence[CourseMeasures],
    left_out: np.ndarray,
    cohort: Cohort,
) -> dict[str, pd.DataFrame]:
    """`left_out` has each group map's share in each dataset's first unused components.

    `outliers` are datasets x flags. The subgroups stay empty until the noise among the sources is known.
    """
    strength = strength_table(found, datasets)
    membership = membership_table(found, datasets).merge(strength.drop(columns="member"), how="left")
    sources = sources_table(found, datasets, membership, np.hstack([dataset.motion for dataset in courses]))
    power = mean_spectra([dataset.spectra for dataset in courses], found.presence != LACKS)
    bins, numbers = np.indices(power.shape).reshape(2, -1)
    edge = cohort.space.edge(flags.EDGE_MM)
    sources["edge_share"] = flags.edge_shares(found.shared_maps, edge)
    sources["flags"] = flags.source_flags(sources, float(edge.mean()))
    sources["low_frequency_share"] = power[: round(LOW_HZ / BIN_HZ)].sum(axis=0)
    # An order that was free to grow has left out only what the dataset cannot tell from its other sources.
    has_no_room = found.unlisted.any(axis=1) & (datasets["n_components"] <= cohort.orders).to_numpy()
    return {
        "sources": sources,
        "membership": membership,
        "strength": strength.assign(
            left_out=left_out.ravel(), amplitude=np.ravel([dataset.amplitudes for dataset in courses])
        ),
        "spectra": pd.DataFrame(
            {"source": numbers, "frequency": BIN_HZ * (bins + 0.5), "power": power.ravel()}
        ),
        "datasets": datasets.assign(flags=flags.dataset_flags(datasets, has_no_room, outliers)),
        "subgroups": datasets[["participant_id"]].drop_duplicates().assign(subgroup=np.nan),
    }


def datasets_table(cohort: Cohort, found: Decomposition) -> pd.DataFrame:
    datasets = cohort.datasets
    acquired = [sum(run.number_of_volumes for run in one.record.runs) for one in datasets]
    volumes = np.array([one.volumes for one in datasets])
    columns = {
        "dataset": [one.name for one in datasets],
        "participant_id": [one.participant for one in datasets],
        "condition": cohort.conditions,
        "n_volumes": volumes,
        "volumes_kept": np.nan if datasets[0].condition else volumes / acquired,
        "rank": [one.record.rank for one in datasets],
        "model_order": [one.record.model_order for one in datasets],
        "n_components": [len(ids) for ids in found.source_ids],
        "mean_fd": [one.mean_displacement() for one in datasets],
    }
    return pd.DataFrame(columns).assign(mask_coverage=cohort.coverage, quality=found.quality)


def mean_spectra(spectra: Sequence[np.ndarray], counted: np.ndarray) -> np.ndarray:
    """A slow scan has no power above its Nyquist frequency. A source that all lack has no spectrum."""
    total = np.zeros((max(map(len, spectra)), counted.shape[1]))
    for spectrum, weights in zip(spectra, counted, strict=True):
        total[: len(spectrum)] += spectrum * weights
    return total / np.where(counted.any(axis=0), counted.sum(axis=0), np.nan)


def holder_counts(found: Decomposition, datasets: pd.DataFrame) -> np.ndarray:
    """For each source, the participants who more likely than not hold it in some dataset."""
    likely = pd.DataFrame((found.presence == HOLDS) | (found.confidences > 0.5))
    return likely.groupby(datasets["participant_id"]).any().sum().to_numpy(int)


def repeated(datasets: pd.DataFrame, counts: Sequence[int] | int) -> pd.DataFrame:
    return datasets.loc[datasets.index.repeat(counts), IDENTITY].reset_index(drop=True)


def membership_table(found: Decomposition, datasets: pd.DataFrame) -> pd.DataFrame:
    orders = [len(ids) for ids in found.source_ids]
    return repeated(datasets, orders).assign(
        component=np.concatenate([np.arange(order) for order in orders]),
        source=np.concatenate(found.source_ids),
        type=np.concatenate(found.source_types),
        feature=np.concatenate(found.features),
    )


def strength_table(found: Decomposition, datasets: pd.DataFrame) -> pd.DataFrame:
    count = len(found.shared_maps)
    return repeated(datasets, count).assign(
        source=np.tile(np.arange(count), len(datasets)),
        member=(found.presence.ravel() == HOLDS).astype(int),
        strength=found.strengths.ravel(),
        confidence=found.confidences.ravel(),
        presence=found.presence.ravel(),
    )


def sources_table(
    found: Decomposition, datasets: pd.DataFrame, membership: pd.DataFrame, motion: np.ndarray
) -> pd.DataFrame:
    sources = np.arange(len(found.shared_maps))
    components = membership.assign(level=motion[0], jumps=motion[1]).groupby("source")
    with_motion = components[["level", "jumps"]].mean().abs().max(axis=1)
    return pd.DataFrame(
        {
            "source": sources,
            "type": found.types,
            "n_datasets": np.sum(found.presence == HOLDS, axis=0),
            "n_participants": holder_counts(found, datasets),
            "feature": components["feature"].median().reindex(sources).to_numpy(),
            "stability": found.stability,
            "variance_explained": found.variance_explained,
            "motion_correlation": with_motion.reindex(sources).to_numpy(),
            "n_lacking": np.sum(found.presence == LACKS, axis=0),
            "n_undecided": np.sum(found.presence == UNDECIDED, axis=0),
        }
    )


log = logging.getLogger(__name__)


def find_sources(
    cohort: Cohort, scans: ScanMeasures, reused: Templates | None, settings: Settings, spare_mb: float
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


def decomposition_of(
    pool: Pool, cohort: Cohort, reused: Templates | None, settings: Settings
) -> Decomposition:
    algorithm, seed, fixed = settings.algorithm, settings.random_seed, settings.n_components != "auto"
    if reused:
        return measure_known(pool, reused.known, known_evidence(pool, reused.known), fixed)
    people = np.array([one.participant for one in cohort.datasets])
    try:
        found = decompose(pool, algorithm, seed, fixed, settings.n_sources, people, cohort.space.mask)
    except TooManySources as error:
        raise too_many_sources(settings.n_sources, error.most) from error
    return with_refitted_stability(
        found, pool, people, settings.n_splits, algorithm, seed, fixed, cohort.space.mask
    )


def load_reduced(stored: StoredDataset, order: int, space: Space, floor: np.ndarray) -> PrincipalComponents:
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


def decomposition_id(cohort: Cohort, reused: Templates | None, settings: Settings) -> str:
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
    cohort: Cohort, scans: ScanMeasures, pool: Pool, found: Decomposition, start: DecompositionRecord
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
    stored: StoredDataset,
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
