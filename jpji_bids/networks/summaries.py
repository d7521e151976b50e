"""A decomposition as tables. No group label enters them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jpji_bids.decomposition.decompose import Decomposition
from jpji_bids.decomposition.presence import HOLDS, LACKS, UNDECIDED, as_numbers
from jpji_bids.decomposition.subgroups import find_subgroups
from jpji_bids.networks import flags
from jpji_bids.spaces.interface import Space

IDENTITY = ["dataset", "participant_id"]


def summarise(
    found: Decomposition,
    datasets: pd.DataFrame,
    motion: Sequence[np.ndarray],
    left_out: np.ndarray,
    space: Space,
) -> dict[str, pd.DataFrame]:
    """`motion` has each dataset's two motion correlations for each of its components, and `left_out`
    each group map's share in the dataset's first unused components.
    """
    strength = strength_table(found, datasets)
    membership = membership_table(found, datasets).merge(strength.drop(columns="member"), how="left")
    sources = sources_table(found, datasets, membership, np.concatenate(motion, axis=1))
    edge = space.edge(flags.EDGE_MM)
    sources["edge_share"] = flags.edge_shares(found.shared_maps, edge)
    return {
        "sources": sources.assign(flags=flags.source_flags(sources, float(edge.mean()))),
        "membership": membership,
        "strength": strength.assign(left_out=left_out.ravel()),
        "datasets": datasets.assign(flags=flags.dataset_flags(datasets, found.unlisted.sum(axis=1) > 0)),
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
    likely = pd.DataFrame((found.presence == HOLDS) | (found.confidences > 0.5))
    return pd.DataFrame(
        {
            "source": sources,
            "type": found.types,
            "n_datasets": np.sum(found.presence == HOLDS, axis=0),
            "n_participants": likely.groupby(datasets["participant_id"]).any().sum().to_numpy(int),
            "feature": components["feature"].median().reindex(sources).to_numpy(),
            "stability": found.stability,
            "variance_explained": found.variance_explained,
            "motion_correlation": with_motion.reindex(sources).to_numpy(),
            "n_lacking": np.sum(found.presence == LACKS, axis=0),
            "n_undecided": np.sum(found.presence == UNDECIDED, axis=0),
        }
    )


def subgroups_table(found: Decomposition, datasets: pd.DataFrame, sources: pd.DataFrame) -> pd.DataFrame:
    """From the partial sources that more than one person holds. A person's decided datasets vote."""
    used = ((sources["type"] == "partial") & (sources["n_participants"] > 1)).to_numpy()
    decided = pd.DataFrame(as_numbers(found.presence[:, used]))
    held = decided.groupby(datasets["participant_id"], sort=False).mean()
    labels = pd.Series(find_subgroups(held.to_numpy()), dtype="Int64")
    return pd.DataFrame({"participant_id": held.index, "subgroup": labels.mask(labels == 0)})
