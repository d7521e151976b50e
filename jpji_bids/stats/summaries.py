"""A decomposition as tables. No group label enters them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jpji_bids.decomposition.decompose import Decomposition
from jpji_bids.decomposition.subgroups import find_subgroups
from jpji_bids.stats import quality

IDENTITY = ["dataset", "participant_id"]


def summarise(
    found: Decomposition,
    datasets: pd.DataFrame,
    motion: Sequence[np.ndarray],
    left_out: np.ndarray,
    mask: np.ndarray,
    voxel_sizes: np.ndarray,
) -> dict[str, pd.DataFrame]:
    """`motion` has each dataset's two motion correlations for each of its components, and `left_out`
    each group map's share in the dataset's first unused components.
    """
    strength = strength_table(found, datasets)
    membership = membership_table(found, datasets).merge(strength.drop(columns="member"), how="left")
    sources = sources_table(found, membership, np.concatenate(motion, axis=1))
    edge = quality.edge_of(mask, voxel_sizes)
    sources["edge_share"] = quality.edge_shares(found.shared_maps, edge)
    missed = quality.missed_sources(found.held, found.strengths, left_out)
    return {
        "sources": sources.assign(flags=quality.source_flags(sources, float(edge.mean()))),
        "membership": membership,
        "strength": strength.assign(left_out=left_out.ravel()),
        "datasets": datasets.assign(flags=quality.dataset_flags(datasets, missed.sum(axis=1) > 0)),
        "subgroups": subgroups_table(found, datasets, sources),
    }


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
        member=found.held.ravel().astype(int),
        strength=found.strengths.ravel(),
        confidence=found.confidences.ravel(),
    )


def sources_table(found: Decomposition, membership: pd.DataFrame, motion: np.ndarray) -> pd.DataFrame:
    components = membership.assign(level=motion[0], jumps=motion[1])
    members = components[components["source"] < len(found.shared_maps)].groupby("source")
    return (
        members.agg(
            type=("type", "first"),
            n_datasets=("dataset", "size"),
            n_participants=("participant_id", "nunique"),
            feature=("feature", "median"),
        )
        .assign(
            stability=found.stability,
            variance_explained=found.variance_explained,
            motion_correlation=members[["level", "jumps"]].mean().abs().max(axis=1),
        )
        .reset_index()
    )


def subgroups_table(found: Decomposition, datasets: pd.DataFrame, sources: pd.DataFrame) -> pd.DataFrame:
    """From the partial sources that more than one person holds."""
    used = ((sources["type"] == "partial") & (sources["n_participants"] > 1)).to_numpy()
    held = (
        pd.DataFrame(found.held[:, used].astype(float)).groupby(datasets["participant_id"], sort=False).mean()
    )
    labels = pd.Series(find_subgroups(held.to_numpy()), dtype="Int64")
    return pd.DataFrame({"participant_id": held.index, "subgroup": labels.mask(labels == 0)})
