"""The family-wise error and the power of the group statistics.

    python -m benchmarks.calibration [--studies 250] [--power-studies 40] [--real BIDS_DIR OUTPUT_DIR]

Every simulated study is drawn and decomposed anew. With --real, the labels of a finished group analysis
are drawn at random instead.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import binomtest
from threadpoolctl import threadpool_limits

from jpji_bids import JpJIICA, simulation
from jpji_bids.errors import Problems
from jpji_bids.levels.assembling import form_cohort, select_stored
from jpji_bids.levels.streams import Streams
from jpji_bids.networks.courses import expected_response, task_correlation
from jpji_bids.networks.source_maps import above_background, source_weights
from jpji_bids.outputs.results import read_results
from jpji_bids.settings import Settings
from jpji_bids.stats.contrasts import Contrast, GroupDesign, plan_contrasts, task_contrast
from jpji_bids.stats.testing import ContrastTests, Measures

ALPHA = 0.05
PERMUTATIONS = 499
PEOPLE = 24
VOLUMES = 60
RESPONSE = expected_response(np.array([[10.0, 20], [50, 20], [90, 20]]), 2.0 * np.arange(VOLUMES))
SHARES = (0.25, 0.5, 0.67, 0.83, 1.0)  # of the patients who hold a source that a quarter of controls hold
HEIGHTS = (0, 0.1, 0.2, 0.3, 0.45)  # of a blob that only the patients' map has, beside the map's peak


@dataclass(frozen=True)
class Decomposed:
    measures: Measures
    maps: np.ndarray  # sources x datasets x voxels
    shared_maps: np.ndarray


def draw_study(
    rng: np.random.Generator, partial: Sequence[Sequence[int]], repeats: int = 1
) -> simulation.Study:
    """Smooth noise, and maps that differ from person to person."""
    design = simulation.Design(
        datasets=PEOPLE,
        partial=partial,
        space="slice",
        voxel_size=4,
        volumes=VOLUMES * repeats,
        snr_db=-3,
        noise_fwhm=6,
        shift=2,
        spread=0.1,
    )
    return simulation.simulate(design, int(rng.integers(2**31)))


def decomposed(datasets: Sequence[np.ndarray], mask: np.ndarray, repeats: int = 1) -> Decomposed:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = JpJIICA().fit(datasets, mask=mask)
    shared = np.arange(len(model.shared_maps_))
    held = np.array([np.isin(shared, ids) for ids in model.source_ids_])
    used = held.reshape(PEOPLE, repeats, -1).any(axis=1).sum(axis=0) > 1  # not one person's own
    maps, task = [], []
    for components, mixing, ids in zip(model.components_, model.mixing_, model.source_ids_, strict=True):
        maps.append(above_background(source_weights(components, ids, model.shared_maps_)[used] @ components))
        task.append(task_correlation([mixing @ (ids[:, None] == shared[used])], [RESPONSE]))
    measures = Measures(held[:, used], model.strengths_[:, used], {"blocks": np.array(task)})
    return Decomposed(measures, np.stack(maps, axis=1), model.shared_maps_[used])


def design_of(group: Sequence, conditions: Sequence[str] = ("",), **covariates: np.ndarray) -> GroupDesign:
    people = [str(number) for number in range(len(group))]
    rows = [(person, condition) for person in people for condition in conditions]
    variables = pd.DataFrame({"group": group, **covariates}, index=people)
    return GroupDesign(pd.DataFrame(rows, columns=["participant_id", "condition"]), variables, "group")


def groups(*sizes: int) -> pd.Categorical:
    return pd.Categorical(np.repeat(list("abc")[: len(sizes)], sizes))


def significant(study: Decomposed, contrast: Contrast, rng: np.random.Generator) -> pd.DataFrame:
    tests = ContrastTests(contrast, PERMUTATIONS, int(rng.integers(2**31)))
    tests.add_measures(study.measures, list(range(len(study.maps))))
    for source, maps in enumerate(study.maps):
        tests.add_maps(source, maps)
    return tests.table().query(f"p_corrected <= {ALPHA}")


def null_contrasts(rng: np.random.Generator) -> Iterator[tuple[str, Decomposed, Contrast]]:
    age = rng.standard_normal(PEOPLE) + (np.arange(PEOPLE) < 12)
    partial = [rng.choice(PEOPLE, size, replace=False).tolist() for size in (12, 4)]
    study = draw_study(rng, partial)
    single = decomposed(study.datasets, study.mask)
    yield "two groups of 12", single, plan_contrasts(design_of(groups(12, 12)), [])[0]
    yield "groups of 5 and 19", single, plan_contrasts(design_of(groups(5, 19)), [])[0]
    yield "three groups, F test", single, plan_contrasts(design_of(groups(5, 8, 11)), [])[0]
    yield "a skewed score", single, plan_contrasts(design_of(rng.exponential(size=PEOPLE)), [])[0]
    yield "a task that no source follows", single, task_contrast(design_of(groups(12, 12)))[0]

    study = draw_study(rng, partial)
    aged = with_blob(study, 0.15 * (age - age.min()))
    contrast = plan_contrasts(design_of(groups(12, 12), age=age), [])[0]
    yield "a covariate that shapes a map and differs by group", decomposed(aged, study.mask), contrast

    study = draw_study(rng, partial, repeats=3)
    repeated = decomposed([part for data in study.datasets for part in np.split(data, 3)], study.mask, 3)
    between, within = plan_contrasts(design_of(groups(8, 16), "xyz"), [["x", "vs", "y"]])[:2]
    yield "three datasets a person, groups of 8 and 16", repeated, between
    yield "two conditions within people", repeated, within


def with_blob(study: simulation.Study, heights: np.ndarray) -> list[np.ndarray]:
    """The datasets, with a blob at the slice's centre added to the map of source 0."""
    places = np.argwhere(study.mask)
    blob = np.exp(-0.5 * ((places - places.mean(axis=0)) ** 2).sum(axis=1) / 2**2)
    return [
        data + height * maps[0].max() * np.outer(mixing[:, 0], blob)
        for data, maps, mixing, height in zip(
            study.datasets, study.components, study.mixing, heights, strict=True
        )
    ]


def detected(
    datasets: list[np.ndarray], study: simulation.Study, planted: int, rng: np.random.Generator
) -> set[str]:
    """The tests that find a difference in the source most like the planted one."""
    found = decomposed(datasets, study.mask)
    truth = next(
        maps[ids == planted][0]
        for maps, ids in zip(study.components, study.source_ids, strict=True)
        if planted in ids
    )
    table = significant(found, plan_contrasts(design_of(groups(12, 12)), [])[0], rng)
    return set(table.loc[table["source"] == np.argmax(found.shared_maps @ truth), "test"])


def power_curves(studies: int, rng: np.random.Generator) -> dict[str, dict[float, float]]:
    held, shaped = Counter(), Counter()
    for _ in range(studies):
        for share in SHARES:
            study = draw_study(rng, [[*range(3), *range(12, 12 + round(12 * share))]])
            held[share] += "membership" in detected(study.datasets, study, 3, rng)
        study = draw_study(rng, [])
        for height in HEIGHTS:
            shaped[height] += "map" in detected(with_blob(study, np.repeat([0, height], 12)), study, 0, rng)
    return {
        "membership test: share of patients who hold the source": {x: held[x] / studies for x in SHARES},
        "map test: height of the patients' extra blob": {x: shaped[x] / studies for x in HEIGHTS},
    }


def plot(curves: dict[str, dict[float, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((8, 2.8), layout="constrained")
    for axes, (title, curve) in zip(figure.subplots(1, 2, sharey=True), curves.items(), strict=True):
        axes.plot(list(curve), list(curve.values()), "o-")
        axes.axhline(ALPHA, color="grey", linestyle=":")
        test, _, varied = title.partition(": ")
        axes.set(title=test, xlabel=varied, ylabel="power", ylim=(-0.03, 1.03))
        axes.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def real_errors(bids_dir: Path, output_dir: Path, shuffles: int, rng: np.random.Generator) -> int:
    settings = Settings(bids_dir, output_dir, "group", nprocs=1)
    cohort = form_cohort(select_stored(settings, Problems()), settings, Problems())
    results = read_results(cohort)
    streams = Streams(cohort, results, list(results.sources["source"]), cores=1, spare_mb=2000)
    maps = [own.copy() for _, own in streams.own_maps()]
    study = Decomposed(
        Measures(results.decided, results.matrix("strength"), {}), np.array(maps), results.maps
    )
    labels = groups(few := round(0.35 * len(cohort.datasets)), len(cohort.datasets) - few)
    designs = (design_of(labels[rng.permutation(len(labels))]) for _ in range(shuffles))
    return sum(len(significant(study, plan_contrasts(design, [])[0], rng)) > 0 for design in designs)


def print_rate(name: str, errors: int, studies: int) -> None:
    low, high = binomtest(errors, studies).proportion_ci()
    print(
        f"| {name} | {errors} of {studies} | {errors / studies:.1%} ({low:.1%} to {high:.1%}) |", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--studies", type=int, default=250)
    parser.add_argument("--power-studies", type=int, default=40)
    parser.add_argument("--real", nargs=2, type=Path, metavar=("BIDS_DIR", "OUTPUT_DIR"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    null_rng, power_rng = np.random.default_rng(options.seed).spawn(2)
    print("| null design | studies with any finding | rate (95% interval) |\n| --- | --- | --- |")
    if options.real:
        errors = real_errors(*options.real, options.studies, null_rng)
        return print_rate("real scans, shuffled labels", errors, options.studies)
    counts = Counter()
    for _ in range(options.studies):
        for name, study, contrast in null_contrasts(null_rng):
            counts[name] += len(significant(study, contrast, null_rng)) > 0
    for name, errors in counts.items():
        print_rate(name, errors, options.studies)
    if options.power_studies:
        curves = power_curves(options.power_studies, power_rng)
        for title, curve in curves.items():
            print(title, curve)
        plot(curves, Path("build/power.png"))


if __name__ == "__main__":
    with threadpool_limits(1):  # the arrays are small
        main()
