"""The paper's scores (section III.A) of a decomposition against the truth, from arrays or from files."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from jpji_bids.decomposition.reduction import standardise
from jpji_bids.errors import BadData, MissingInput
from jpji_bids.files.names import files_of
from jpji_bids.outputs.paths import Outputs
from jpji_bids.outputs.results import read_output_table
from jpji_bids.simulation.layout import TRUTH
from jpji_bids.simulation.study import Study, source_type
from jpji_bids.spaces import open_image

TYPES = ("joint", "partial", "individual")
RECOVERED = 0.5  # the least correlation of a component with the source that it stands for
CORRELATION_RANGE = (2e-3, 1 - 5e-7)  # keeps jSIR between -30 and 60 dB


@dataclass(frozen=True)
class Scores:
    """Averaged over runs, `counts` is the paper's Acc(C), and `members` its Acc(K)."""

    jsir: float  # dB
    counts: dict[str, bool]  # by type: does every dataset have the right number of them?
    members: float  # the share of a dataset's sources found with exactly their true datasets
    partial_members: float  # the same over the partial sources alone; NaN if there are none


def score(study: Study, components: Sequence[np.ndarray], source_ids: Sequence[np.ndarray]) -> Scores:
    """Score a fitted model's `components_` and `source_ids_`. Order, sign and numbering do not matter."""
    _check_shapes(study, components, source_ids)
    planted = holders(study.source_ids)
    found = holders(source_ids)
    pairs = _matched_pairs(study, components, source_ids)
    has_holders = [found.get(pair.found) == planted[pair.planted] for pair in pairs.itertuples()]
    pairs = pairs.assign(
        right=(pairs["r"] > RECOVERED) & np.array(has_holders), jsir=jsir(pairs["r"].to_numpy())
    )
    means = pairs.groupby("dataset")[["jsir", "right"]].mean().mean()
    is_partial = source_types(pairs["planted"].to_numpy(), planted, len(components)) == "partial"
    counts = {kind: _type_counts(study.source_ids, kind) == _type_counts(source_ids, kind) for kind in TYPES}
    return Scores(
        float(means["jsir"]), counts, float(means["right"]), float(pairs["right"][is_partial].mean())
    )


def jsir(correlations: np.ndarray) -> np.ndarray:
    """s y' / |s - y|^2 in dB, which for maps of unit variance is r / (2 - 2r)."""
    r = np.clip(correlations, *CORRELATION_RANGE)
    return 10 * np.log10(r / (2 - 2 * r))


def match_components(truth: np.ndarray, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Hungarian assignment of two n x voxels: each true map's component, and their absolute correlation.

    If there are too few components, a map left over gets row -1 and its best correlation with any.
    """
    similarity = np.abs(standardise(truth.astype(float)) @ standardise(np.asarray(components, float)).T)
    similarity /= truth.shape[1]
    rows = np.full(len(truth), -1)
    correlations = similarity.max(axis=1, initial=0.0)
    true, found = linear_sum_assignment(similarity, maximize=True)
    rows[true] = found
    correlations[true] = similarity[true, found]
    return rows, correlations


def holders(source_ids: Sequence[np.ndarray]) -> dict[int, set[int]]:
    """The datasets that hold each source."""
    held = defaultdict(set)
    for k, ids in enumerate(source_ids):
        for source in ids:
            held[int(source)].add(k)
    return dict(held)


def source_types(ids: np.ndarray, held: dict[int, set[int]], datasets: int) -> np.ndarray:
    return np.array([source_type(len(held[source]), datasets) for source in ids], str)


def _type_counts(source_ids: Sequence[np.ndarray], kind: str) -> list[int]:
    held = holders(source_ids)
    return [int(np.sum(source_types(ids, held, len(source_ids)) == kind)) for ids in source_ids]


def _matched_pairs(truth: Study, maps: Sequence[np.ndarray], ids: Sequence[np.ndarray]) -> pd.DataFrame:
    """For every true map, the source of the component that stands for it, and their correlation."""
    pairs = [
        (k, source, ids[k][row] if row >= 0 else np.nan, r)
        for k, true_ids in enumerate(truth.source_ids)
        for source, row, r in zip(true_ids, *match_components(truth.components[k], maps[k]), strict=True)
    ]
    return pd.DataFrame(pairs, columns=["dataset", "planted", "found", "r"])


def _check_shapes(study: Study, components: Sequence[np.ndarray], source_ids: Sequence[np.ndarray]) -> None:
    datasets = len(study.components)
    voxels = study.components[0].shape[1]
    if not len(components) == len(source_ids) == datasets:
        raise ValueError(f"The study has {datasets} datasets: give components and source ids for each.")
    for k, (maps, ids) in enumerate(zip(components, source_ids, strict=True)):
        if np.shape(maps) != (len(ids), voxels) or not np.isfinite(maps).all():
            raise ValueError(
                f"Dataset {k} has components of shape {np.shape(maps)}: give finite maps of {voxels} "
                f"voxels, one for each of its {len(ids)} source ids."
            )


def compare_with_truth(study_dir: Path, output_dir: Path) -> str:
    """A table of the planted and the found sources, and the paper's scores, from the files of both."""
    cure = "give a study that jpji-simulate wrote"
    planted = read_output_table(_only_file(study_dir / TRUTH, "membership.tsv", cure))
    cure = "give an output folder that holds one group analysis"
    found = read_output_table(_only_file(output_dir / "group", "*desc-jpji_membership.tsv", cure))
    names = list(planted["participant_id"].unique())
    if set(found["participant_id"]) != set(names) or found["dataset"].nunique() != len(names):
        raise BadData(
            f"{output_dir} does not have one dataset for each participant of {study_dir}: "
            "analyse them all, with --unit subject."
        )
    mask = open_image(_only_file(output_dir / "group", "*desc-jpji_mask.*[zi]", cure))  # not the JSON
    space = mask.space.within(mask.only_volume() > 0)
    truth = Study([], [], [], [], space.mask, np.eye(4))
    maps = []
    ids = []
    for name in names:
        image = open_image(Outputs(study_dir / TRUTH, name, space.extension).named("components"))
        if not image.space.matches(space):
            raise BadData(f"{output_dir} is not on the grid of {study_dir}: analyse it without --voxel-size.")
        truth.components.append(space.read(image))
        truth.source_ids.append(planted["source"][planted["participant_id"] == name].to_numpy())
        rows = found[found["participant_id"] == name].sort_values("component")
        path = Outputs(output_dir / name / "func", rows["dataset"].iloc[0], space.extension)["components"]
        maps.append(space.read(open_image(path)))
        ids.append(np.where(rows["type"] == "individual", -1 - rows.index, rows["source"]).astype(int))
    groups = read_output_table(study_dir / "participants.tsv").set_index("participant_id")["group"]
    scores = score(truth, maps, ids)
    counts = ", ".join(f"{kind} {'yes' if right else 'NO'}" for kind, right in scores.counts.items())
    return (
        f"{_source_table(truth, maps, ids, groups[names].tolist())}\n\n"
        f"Right number of sources in every participant: {counts}.\n"
        f"Sources found with exactly their true participants: {scores.members:.0%}.\n"
        f"Accuracy of the maps (jSIR): {scores.jsir:.1f} dB."
    )


def _only_file(folder: Path, pattern: str, cure: str) -> Path:
    paths = list({files_of(path)[0] for path in folder.glob(pattern)})
    if len(paths) != 1:
        raise MissingInput(f"{folder} has {len(paths)} files named {pattern}: {cure}.")
    return paths[0]


def _source_table(truth: Study, maps: list[np.ndarray], ids: list[np.ndarray], groups: list[str]) -> str:
    """A row for each planted shared source, for each other shared source found, and for the rest."""
    planted = holders(truth.source_ids)
    found = holders(ids)
    unexplained = {source for source, members in found.items() if len(members) > 1}
    n_individual = len(found) - len(unexplained)
    pairs = _matched_pairs(truth, maps, ids)
    pairs["found"] = pairs["found"].where(pairs["r"] > RECOVERED)
    is_shared = pairs.duplicated("planted", keep=False)
    rows = []
    for source, matches in pairs[is_shared].groupby("planted"):
        votes = Counter(matches["found"].dropna().astype(int)).most_common(1)
        best = votes[0][0] if votes else -1
        outcome = _describe(best, found[best], groups) if votes else "not found"
        is_exact = bool(votes) and found[best] == planted[source]
        rows.append((_describe(source, planted[source], groups), outcome, is_exact, matches["r"].mean()))
        unexplained.discard(best)
    rows += [("nothing", _describe(n, found[n], groups), False, np.nan) for n in sorted(unexplained)]
    if len(alone := pairs[~is_shared]) or n_individual:
        n_right = sum(len(found[source]) == 1 for source in alone["found"].dropna())
        is_exact = len(alone) == n_individual == n_right
        rows.append((f"{len(alone)} individual", f"{n_individual} individual", is_exact, alone["r"].mean()))
    lines = [("planted", "found", "same people", "map r")]
    lines += [(a, b, "yes" if same else "NO", f"{r:.2f}" if np.isfinite(r) else "") for a, b, same, r in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("   ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _describe(source: int, members: set[int], groups: Sequence[str]) -> str:
    kind = source_type(len(members), len(groups))
    if kind == "individual":
        return kind
    held = Counter(groups[k] for k in sorted(members))
    shares = ", ".join(f"{count}/{groups.count(name)} {name}" for name, count in held.items())
    return f"source {source}, {kind}: {f'all {len(groups)}' if kind == 'joint' else shares}"
