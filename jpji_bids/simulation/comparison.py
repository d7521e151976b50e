"""What the app found in a simulated study, beside what was planted: read from the files of both."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jpji_bids.errors import BadData, MissingInput
from jpji_bids.files.names import files_of
from jpji_bids.outputs.paths import Outputs
from jpji_bids.simulation.layout import TRUTH
from jpji_bids.simulation.scores import RECOVERED, holders, match_components, score, type_of
from jpji_bids.simulation.study import Study
from jpji_bids.spaces import open_image


def compare(study_dir: Path, output_dir: Path) -> str:
    """A table of the planted and the found sources, and the paper's scores."""
    planted = read_tsv(only(study_dir / TRUTH, "membership.tsv", "give a study that jpji-simulate wrote"))
    cure = "give an output folder that holds one group analysis"
    found = read_tsv(only(output_dir / "group", "*desc-jpji_membership.tsv", cure))
    names = list(planted["participant_id"].unique())
    if set(found["participant_id"]) != set(names) or found["dataset"].nunique() != len(names):
        raise BadData(
            f"{output_dir} does not have one dataset for each participant of {study_dir}: "
            "analyse them all, with --unit subject."
        )
    mask_image = open_image(only(output_dir / "group", "*desc-jpji_mask.*[zi]", cure))  # not the JSON
    space = mask_image.space.within(mask_image.only_volume() > 0)
    true_maps, true_ids, maps, ids = [], [], [], []
    for name in names:
        image = open_image(Outputs(study_dir / TRUTH, name, space.extension).named("components"))
        if not image.space.matches(space):
            raise BadData(f"{output_dir} is not on the grid of {study_dir}: analyse it without --voxel-size.")
        true_maps.append(space.read(image))
        true_ids.append(planted["source"][planted["participant_id"] == name].to_numpy())
        rows = found[found["participant_id"] == name].sort_values("component")
        path = Outputs(output_dir / name / "func", rows["dataset"].iloc[0], space.extension)["components"]
        maps.append(space.read(open_image(path)))
        ids.append(np.where(rows["type"] == "individual", -1 - rows.index, rows["source"]).astype(int))
    truth = Study([], true_maps, [], true_ids, space.mask, np.eye(4))
    groups = read_tsv(study_dir / "participants.tsv").set_index("participant_id")["group"][names].tolist()
    return f"{aligned(source_table(truth, maps, ids, groups))}\n\n{summary(truth, maps, ids)}"


def aligned(table: pd.DataFrame) -> str:
    rows = [table.columns, *table.to_numpy()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def only(folder: Path, pattern: str, cure: str) -> Path:
    paths = list({files_of(path)[0] for path in folder.glob(pattern)})
    if len(paths) != 1:
        raise MissingInput(f"{folder} has {len(paths)} files named {pattern}: {cure}.")
    return paths[0]


def read_tsv(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False)


def source_table(
    truth: Study, maps: Sequence[np.ndarray], ids: Sequence[np.ndarray], groups: Sequence[str]
) -> pd.DataFrame:
    """A row for each planted shared source, for each other shared source found, and for the rest."""
    planted, found = holders(truth.source_ids), holders(ids)
    pairs = matched_pairs(truth, maps, ids)
    rows, explained = [], set()
    for source in sorted(source for source, members in planted.items() if len(members) > 1):
        own = pairs[pairs["planted"] == source]
        votes = Counter(own["found"][own["r"] > RECOVERED].dropna()).most_common(1)
        outcome, exact = "not found", False
        if votes:
            best = int(votes[0][0])
            explained.add(best)
            exact = found[best] == planted[source]
            outcome = f"source {best}, {who(found[best], groups)}" if len(found[best]) > 1 else "individual"
        rows.append((f"source {source}, {who(planted[source], groups)}", outcome, exact, own["r"].mean()))
    for source in sorted(set(found) - explained):
        if len(found[source]) > 1:
            rows.append(("nothing", f"source {source}, {who(found[source], groups)}", False, np.nan))
    alone = pairs[np.array([len(planted[source]) == 1 for source in pairs["planted"]])]
    found_alone = [source for source, members in found.items() if len(members) == 1]
    if len(alone) or found_alone:
        recovered = alone["found"][alone["r"] > RECOVERED]
        exact = len(alone) == len(found_alone) == recovered.isin(found_alone).sum()
        rows.append((f"{len(alone)} individual", f"{len(found_alone)} individual", exact, alone["r"].mean()))
    table = pd.DataFrame(rows, columns=["planted", "found", "same people", "map r"])
    table["same people"] = np.where(table["same people"], "yes", "NO")
    table["map r"] = [f"{r:.2f}" if np.isfinite(r) else "" for r in table["map r"]]
    return table


def matched_pairs(truth: Study, maps: Sequence[np.ndarray], ids: Sequence[np.ndarray]) -> pd.DataFrame:
    """For every true map, the source of the component that stands for it, and their correlation."""
    pairs = [
        (source, ids[k][row] if row >= 0 else np.nan, r)
        for k, true_ids in enumerate(truth.source_ids)
        for source, row, r in zip(true_ids, *match_components(truth.components[k], maps[k]), strict=True)
    ]
    return pd.DataFrame(pairs, columns=["planted", "found", "r"])


def who(members: set[int], groups: Sequence[str]) -> str:
    if type_of(len(members), len(groups)) == "joint":
        return f"joint: all {len(groups)}"
    held = Counter(groups[k] for k in sorted(members))
    return "partial: " + ", ".join(f"{count}/{groups.count(name)} {name}" for name, count in held.items())


def summary(truth: Study, maps: Sequence[np.ndarray], ids: Sequence[np.ndarray]) -> str:
    scores = score(truth, maps, ids)
    counts = ", ".join(f"{kind} {'yes' if right else 'NO'}" for kind, right in scores.counts.items())
    return (
        f"Right number of sources in every participant: {counts}.\n"
        f"Sources found with exactly their true participants: {scores.members:.0%}.\n"
        f"Accuracy of the maps (jSIR): {scores.jsir:.1f} dB."
    )
