"""A decomposition as tables. No group label enters them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jpji_bids.decomposition.decompose import Decomposition
from jpji_bids.decomposition.presence import HOLDS, LACKS, UNDECIDED
from jpji_bids.measures.spectrum import BIN_HZ, LOW_HZ
from jpji_bids.networks import flags
from jpji_bids.outputs.cohort import Cohort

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
