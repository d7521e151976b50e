"""From the datasets to their sources and who holds them, as files and tables. No group label enters here."""

import hashlib
import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jpji_bids._version import __version__
from jpji_bids.decomposition.decompose import Decomposition, courses_of, decompose, with_refitted_stability
from jpji_bids.decomposition.jpji.counting import most_sources
from jpji_bids.decomposition.jpji.group_ica import TooManySources
from jpji_bids.decomposition.known import known_evidence, measure_known
from jpji_bids.decomposition.personal import personal_courses, personal_maps
from jpji_bids.decomposition.presence import HOLDS, LACKS, UNDECIDED
from jpji_bids.decomposition.projections import contribution
from jpji_bids.decomposition.reduction import PrincipalComponents
from jpji_bids.errors import UsageError
from jpji_bids.measures.amplitude import amplitudes
from jpji_bids.measures.connectivity import connectivity
from jpji_bids.measures.spectrum import BIN_HZ, LOW_HZ, spectra
from jpji_bids.networks import noise
from jpji_bids.networks.time_courses import motion_correlations
from jpji_bids.outputs.columns import SCAN_COLUMNS
from jpji_bids.outputs.records import (
    FORMAT_VERSION,
    CurveRecord,
    DatasetRecord,
    DecompositionRecord,
    GroupRecord,
    PresenceRecord,
)
from jpji_bids.outputs.replacing import remove_replaced
from jpji_bids.outputs.results import (
    Results,
    as_stored,
    is_written,
    results_in,
    write_dataset,
    write_group_maps,
)
from jpji_bids.outputs.stored import Cohort, StoredDataset
from jpji_bids.parallel.pool import Pool
from jpji_bids.quality.measures import dataset_flags
from jpji_bids.settings import Settings
from jpji_bids.spaces.interface import Space
from jpji_bids.workflows.screening import LoadedStudy, ScanMeasures
from jpji_bids.workflows.templates import GivenTemplates

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CourseMeasures:
    """Of one dataset's time courses."""

    motion: np.ndarray  # 2 x its components
    amplitudes: np.ndarray  # of the shared sources
    spectra: np.ndarray  # bins x shared sources


def find_sources(study: LoadedStudy, scans: ScanMeasures, templates: GivenTemplates | None) -> Results:
    """The maps and each dataset's files are written here. The group's tables wait for their labels."""
    cohort = study.cohort
    settings = study.settings
    identifier = decomposition_id(cohort, templates, settings)
    orders = cohort.orders
    if is_written(cohort, identifier):
        log.info("The decomposition of these %d datasets is already done.", len(orders))
        return results_in(cohort.outputs, cohort.space)
    sizes = len(orders), min(orders), max(orders), cohort.space.size, cohort.space.noun
    method = f"the templates in {templates.name}" if templates else settings.algorithm
    log.info("Decomposing %d datasets of %d to %d components and %d %s, with %s.", *sizes, method)
    found = _decomposition_of(study.pool, cohort, templates, settings)

    log.info("Writing the maps and time courses.")
    remove_replaced(cohort)
    header = DecompositionRecord(
        decomposition_id=identifier,
        algorithm=settings.algorithm,
        random_seed=settings.random_seed,
        templates=templates.name if templates else None,
    )
    datasets = cohort.table().assign(quality=found.quality, **{name: scans[name] for name in SCAN_COLUMNS})
    datasets.insert(list(datasets).index("mean_fd"), "n_components", list(map(len, found.source_ids)))
    courses = _write_datasets(study, found, _holder_counts(found, datasets), header)
    probes = None if templates else np.vstack([found.evidence.templates, found.evidence.decoys])
    write_group_maps(cohort, found.shared_maps, probes)
    tables = {kind: as_stored(table) for kind, table in _tables_of(found, datasets, courses, cohort).items()}
    return Results(_group_record(header, cohort, found, settings), found.shared_maps, **tables)


def _decomposition_of(
    pool: Pool, cohort: Cohort, templates: GivenTemplates | None, settings: Settings
) -> Decomposition:
    algorithm = settings.algorithm
    seed = settings.random_seed
    fixed = settings.n_components != "auto"
    if templates:
        evidence = known_evidence(pool, templates.known)
        for k, (strengths, confidences) in templates.earlier_answers(cohort).items():
            evidence.strengths[k] = strengths
            evidence.presence.confidences[k] = confidences
        return measure_known(pool, templates.known, evidence, fixed)
    people = np.array([dataset.participant for dataset in cohort.datasets])
    try:
        found = decompose(pool, algorithm, seed, fixed, settings.n_sources, people, cohort.space.mask)
    except TooManySources as error:
        raise _too_many_sources(settings.n_sources, error.most) from error
    return with_refitted_stability(
        found, pool, people, settings.n_splits, algorithm, seed, fixed, cohort.space.mask
    )


def require_room_for_sources(cohort: Cohort, asked: int | None) -> None:
    most = most_sources([dataset.record.stored_components for dataset in cohort.datasets], cohort.space.size)
    if asked and asked > most:
        raise _too_many_sources(asked, most)


def _too_many_sources(asked: int | None, most: int) -> UsageError:
    return UsageError(
        f"--n-sources {asked}: these datasets allow at most {most}. Ask for fewer, or for auto."
    )


def decomposition_id(cohort: Cohort, templates: GivenTemplates | None, settings: Settings) -> str:
    """Equal for two decompositions of the same stored datasets with the same options."""
    digest = hashlib.sha256(np.packbits(cohort.space.mask).tobytes())
    options = [settings.algorithm, settings.random_seed, settings.n_splits, settings.n_components == "auto"]
    digest.update(
        json.dumps([__version__, FORMAT_VERSION, *options, settings.n_sources, cohort.orders]).encode()
    )
    if templates:
        digest.update(templates.name.encode(errors="replace") + templates.known.maps.tobytes())
    for dataset in cohort.datasets:
        digest.update(json.dumps([dataset.name, dataset.record.as_json()]).encode())
    return digest.hexdigest()[:16]


def _group_record(
    header: DecompositionRecord, cohort: Cohort, found: Decomposition, settings: Settings
) -> GroupRecord:
    curve = presence_record = None
    if found.curve and len(found.curve.tried):
        curve = CurveRecord(
            tried=found.curve.tried.tolist(),
            repeating=found.curve.repeating.tolist(),
            chosen=found.curve.chosen,
        )
    if not header.templates:
        presence = found.evidence.presence
        presence_record = PresenceRecord(
            **{name: values.tolist() for name, values in vars(presence.quality).items()},
            clarity=presence.snr,
            decoy_share=presence.decoy_share,
            usual_coherence=found.evidence.usual_coherence.tolist(),
        )
    return GroupRecord(
        **vars(header),
        n_components=settings.n_components,
        n_sources=settings.n_sources or "auto",
        source_curve=curve,
        splits=settings.n_splits,
        shared_sources=len(found.shared_maps),
        converged=bool(found.converged),
        changes=[float(change) for change in found.changes],
        unit=cohort.datasets[0].record.unit,
        settings=cohort.datasets[0].record.settings,
        datasets=[dataset.name for dataset in cohort.datasets],
        footing=presence_record,
    )


def _write_datasets(
    study: LoadedStudy, found: Decomposition, holders: np.ndarray, header: DecompositionRecord
) -> list[CourseMeasures]:
    cohort = study.cohort
    records = [
        DatasetRecord(
            **vars(header),
            group=cohort.outputs["record"].name,
            sources=found.source_ids[k],
            types=found.source_types[k],
            features=found.features[k],
            runs=dataset.record.runs,
        )
        for k, dataset in enumerate(cohort.datasets)
    ]
    common = holders >= min(2, len(cohort.participants))
    shared = {"unmixed": found.unmixed_maps, "common": common, "space": cohort.space}
    each = cohort.datasets, found.unmixing, records
    return study.map("Wrote dataset", _back_reconstruct, *each, **shared)


def _back_reconstruct(
    dataset: PrincipalComponents,
    stored: StoredDataset,
    unmixing: np.ndarray,
    record: DatasetRecord,
    unmixed: np.ndarray,
    common: np.ndarray,
    space: Space,
) -> CourseMeasures:
    """Write a dataset's components, and its personal time course and map of every shared source.

    The time courses are from a regression on the group's `unmixed` maps, sources x voxels, and the maps from
    a ridge regression on those. `unmixing` is the dataset's components x its principal components, and
    `common` marks the sources of more than one person.
    """
    mixing = courses_of(dataset, unmixing)
    displacement = stored.displacement()
    motion = np.full((2, len(unmixing)), np.nan)
    if displacement is not None:
        motion = motion_correlations(mixing, displacement)
    components = contribution(dataset, unmixing), mixing
    if not (count := len(unmixed)):
        write_dataset(stored.outputs, space, components, None, {}, record)
        return CourseMeasures(motion, np.empty(0), np.empty((0, 0)))
    courses = personal_courses(dataset, unmixed, unmixing[record.sources >= count])
    matrices = {
        "correlation": connectivity(courses, "correlation"),
        "partial": np.full((count, count), np.nan),
    }
    matrices["partial"][np.ix_(common, common)] = connectivity(courses[:, common], "partial")
    write_dataset(
        stored.outputs, space, components, (personal_maps(dataset, courses), courses), matrices, record
    )
    return CourseMeasures(motion, amplitudes(dataset, courses, unmixed), spectra(courses, stored.run_timings))


def _tables_of(
    found: Decomposition, datasets: pd.DataFrame, courses: Sequence[CourseMeasures], cohort: Cohort
) -> dict[str, pd.DataFrame]:
    """The subgroups stay empty until the noise among the sources is known."""

    def rows_for(counts: pd.Series | int) -> pd.DataFrame:
        return datasets.loc[datasets.index.repeat(counts), ["dataset", "participant_id"]].reset_index(
            drop=True
        )

    count = len(found.shared_maps)
    strength = rows_for(count).assign(
        source=np.tile(np.arange(count), len(datasets)),
        member=(found.presence.ravel() == HOLDS).astype(int),
        strength=found.strengths.ravel(),
        confidence=found.confidences.ravel(),
        presence=found.presence.ravel(),
    )
    membership = rows_for(datasets["n_components"]).assign(
        component=np.concatenate([np.arange(order) for order in datasets["n_components"]]),
        source=np.concatenate(found.source_ids),
        type=np.concatenate(found.source_types),
        feature=np.concatenate(found.features),
    )
    membership = membership.merge(strength.drop(columns="member"), how="left")
    sources = _sources_table(found, datasets, membership, np.hstack([dataset.motion for dataset in courses]))
    edge = cohort.space.edge(noise.EDGE_MM)
    sources["edge_share"] = noise.edge_shares(found.shared_maps, edge)
    sources["flags"] = noise.source_flags(sources, float(edge.mean()))
    power = _mean_spectra([dataset.spectra for dataset in courses], found.presence != LACKS)
    sources["low_frequency_share"] = power[: round(LOW_HZ / BIN_HZ)].sum(axis=0)
    bins, numbers = np.indices(power.shape).reshape(2, -1)
    # An order that was free to grow has left out only what the dataset cannot tell from its other sources.
    has_no_room = found.unlisted.any(axis=1) & (datasets["n_components"] <= cohort.orders).to_numpy()
    return {
        "sources": sources,
        "membership": membership,
        "strength": strength.assign(amplitude=np.ravel([dataset.amplitudes for dataset in courses])),
        "spectra": pd.DataFrame(
            {"source": numbers, "frequency": BIN_HZ * (bins + 0.5), "power": power.ravel()}
        ),
        "datasets": datasets.assign(flags=dataset_flags(datasets, has_no_room)),
        "subgroups": datasets[["participant_id"]].drop_duplicates().assign(subgroup=np.nan),
    }


def _sources_table(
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
            "n_participants": _holder_counts(found, datasets),
            "feature": components["feature"].median().reindex(sources).to_numpy(),
            "stability": found.stability,
            "variance_explained": found.variance_explained,
            "motion_correlation": with_motion.reindex(sources).to_numpy(),
            "n_lacking": np.sum(found.presence == LACKS, axis=0),
            "n_undecided": np.sum(found.presence == UNDECIDED, axis=0),
        }
    )


def _mean_spectra(spectra: Sequence[np.ndarray], counted: np.ndarray) -> np.ndarray:
    """Bins x sources: the mean over the datasets that are `counted`, datasets x sources.

    A slow scan has no power above its Nyquist frequency. A source that all lack has no spectrum.
    """
    total = np.zeros((max(map(len, spectra)), counted.shape[1]))
    for spectrum, weights in zip(spectra, counted, strict=True):
        total[: len(spectrum)] += spectrum * weights
    return total / np.where(counted.any(axis=0), counted.sum(axis=0), np.nan)


def _holder_counts(found: Decomposition, datasets: pd.DataFrame) -> np.ndarray:
    """For each source, the participants who more likely than not hold it in some dataset."""
    likely = pd.DataFrame((found.presence == HOLDS) | (found.confidences > 0.5))
    return likely.groupby(datasets["participant_id"]).any().sum().to_numpy(int)
