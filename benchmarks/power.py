"""How many people does it take to find a real difference? Ours beside group ICA with dual regression.

    python -m benchmarks.power CLONE [--sizes 82 164 328 492] [--studies 12]

CLONE is github.com/hanzh346/BrainGNN_Pytorch, which has ABIDE I. Each study is a random part of it, and asks
about diagnosis, age and sex, each adjusted for the others, site and motion. Ours runs both levels with
default options. Group ICA's amplitudes, partial correlations and maps are each tested by their largest
statistic, at a third of the error rate. Its better order counts, chosen after the fact.
"""

import argparse
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.linalg import orth

from benchmarks.real.cohorts import Clone, Cohort, Scans
from benchmarks.real.methods import group_ica
from jpji_bids import cli
from jpji_bids.measures.connectivity import connectivity

HYPOTHESES = ["diagnosis", "age", "sex"]
TERMS = [*HYPOTHESES, "site", "motion"]
ORDERS = (20, 50)
ALPHA, PERMUTATIONS = 0.05, 999
FEWEST_AT_A_SITE = 3
ANY, NAMED, BASELINE = "jpji-bids: any finding", "jpji-bids: a named source", "group ICA, dual regression"


def read_abide(path: Path) -> tuple[Scans, pd.DataFrame]:
    """As the pipeline wrote them, without the scans that have an empty parcel or no estimate of motion."""
    clone = Clone(path, "eef3463")
    table = pd.read_csv(clone.open("data/ABIDE_pcp/Phenotypic_V1_0b_preprocessed1.csv"), index_col="FILE_ID")
    names = clone.find("cpac/filt_noglobal/*_rois_cc200.1D")
    scans = {Path(name).name.split("_rois")[0]: np.loadtxt(clone.open(name)) for name in names}
    table = table.loc[[name for name, scan in scans.items() if np.ptp(scan, axis=0).all()]]
    people = pd.DataFrame(
        {
            "diagnosis": table["DX_GROUP"].map({1: "autism", 2: "control"}),
            "age": np.log(table["AGE_AT_SCAN"]),
            "sex": table["SEX"].map({1: "M", 2: "F"}),
            "site": table["SITE_ID"],
            "motion": np.log(table["func_mean_fd"]),
        }
    ).dropna()
    return [scans[name] for name in people.index], people.reset_index(drop=True)


def draw_studies(people: pd.DataFrame, size: int, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
    """Without end. Studies overlap only once the cohort is used up."""
    while True:
        order = rng.permutation(len(people))
        for start in range(0, len(order) - size + 1, size):
            study = people.iloc[np.sort(order[start : start + size])]
            yield study[study["site"].map(study["site"].value_counts()) >= FEWEST_AT_A_SITE]


def write_study(root: Path, scans: Scans, people: pd.DataFrame) -> None:
    names = [f"sub-{number:04d}" for number in people.index]
    for name, scan in zip(names, scans, strict=True):
        stem = root / name / "func" / f"{name}_task-rest_seg-CC200_timeseries"
        stem.parent.mkdir(parents=True)
        pd.DataFrame(scan).add_prefix("parcel").to_csv(f"{stem}.tsv", sep="\t", index=False)
        Path(f"{stem}.json").write_text(json.dumps({"RepetitionTime": 2}))
    people.set_axis(names).to_csv(root / "participants.tsv", sep="\t", index_label="participant_id")
    about = {"Name": "ABIDE I", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(about))


def ours(scans: Scans, people: pd.DataFrame) -> dict[str, list[bool]]:
    """For each hypothesis, whether it has a finding, and whether one names a source."""
    options = ["--model", " + ".join(TERMS), "--test", *HYPOTHESES, "--n-permutations", str(PERMUTATIONS)]
    with TemporaryDirectory() as folder:
        study, output = Path(folder, "study"), Path(folder, "output")
        write_study(study, scans, people)
        for level in ("participant", "group"):
            if cli.main([str(study), str(output), level, *options]):
                raise SystemExit(f"The {level} level failed.")
        tests = pd.read_csv(next(output.glob("group/*desc-jpji_tests.tsv")), sep="\t")
    found = tests[tests["p_corrected"] <= ALPHA]
    sources = [found.loc[found["comparison"].str.startswith(term), "source"] for term in HYPOTHESES]
    return {ANY: [len(rows) > 0 for rows in sources], NAMED: [rows.notna().any() for rows in sources]}


def largest_p(values: np.ndarray, people: pd.DataFrame, term: str, rng: np.random.Generator) -> float:
    """Of the largest partial correlation of people x values with the term, by flipping its residuals."""
    nuisance = orth(pd.get_dummies(people.drop(columns=term), dtype=float).to_numpy())
    regressor = pd.get_dummies(people[[term]], dtype=float).to_numpy()[:, :1]

    def residuals(columns: np.ndarray) -> np.ndarray:
        left = columns - nuisance @ (nuisance.T @ columns)
        return (left / np.linalg.norm(left, axis=0)).astype(np.float32)

    signs = np.column_stack([np.ones(len(people)), rng.choice([-1, 1], (len(people), PERMUTATIONS))])
    largest = np.abs(residuals(signs * residuals(regressor)).T @ residuals(values)).max(axis=1)
    return float(np.mean(largest >= largest[0]))


def baseline(scans: Scans, people: pd.DataFrame, order: int, rng: np.random.Generator) -> list[bool]:
    networks = group_ica(Cohort([]).having(scans), order)
    sizes, pairs = np.array([courses.std(axis=0) for courses in networks.courses]), np.triu_indices(order, 1)
    kinds = [
        np.log(sizes),
        np.arctanh([connectivity(courses, "partial")[pairs] for courses in networks.courses]),
        (np.array(networks.personal_maps) * sizes[:, :, None]).reshape(len(scans), -1),
    ]
    smallest = (min(largest_p(values, people, term, rng) for values in kinds) for term in HYPOTHESES)
    return [p <= ALPHA / len(kinds) for p in smallest]


def power_at(scans: Scans, people: pd.DataFrame, size: int, studies: int, seed: int) -> dict[str, float]:
    """The share of the hypotheses with a finding. All methods get the same studies."""
    rng, rows = np.random.default_rng([seed, size]), []
    for _, study in zip(range(studies), draw_studies(people, size, rng), strict=False):
        chosen = [scans[number] for number in study.index]
        rows.append(ours(chosen, study) | {order: baseline(chosen, study, order, rng) for order in ORDERS})
    shares = {method: float(np.mean([row[method] for row in rows])) for method in rows[0]}
    return {ANY: shares[ANY], NAMED: shares[NAMED], BASELINE: max(shares[order] for order in ORDERS)}


def plot(power: pd.DataFrame, path: Path) -> None:
    """`power` is sizes x methods."""
    from matplotlib.figure import Figure

    figure = Figure((6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    for method, colour, line in (
        (ANY, "#0072b2", "o-"),
        (NAMED, "#0072b2", "o--"),
        (BASELINE, "#d55e00", "s-"),
    ):
        axes.plot(power.index, power[method], line, color=colour, label=method)
    axes.set(xlabel="people in the study", ylabel="hypotheses with a finding", xticks=power.index)
    axes.set(xlim=(0, None), ylim=(0, 1.03))
    axes.set_title("Diagnosis, age and sex in ABIDE I (Di Martino et al., 2014)", size="medium")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clone", type=Path)
    parser.add_argument("--sizes", type=int, nargs="+", default=[82, 164, 328, 492])
    parser.add_argument("--studies", type=int, default=12, help="of each size")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    scans, people = read_abide(options.clone)
    power = {}
    for size in options.sizes:
        power[size] = power_at(scans, people, size, options.studies, options.seed)
        print(size, {method: round(share, 2) for method, share in power[size].items()}, flush=True)
    plot(pd.DataFrame(power).T, Path("build/people.png"))


if __name__ == "__main__":
    main()
