"""The family-wise error and the power of the group statistics.

    python -m benchmarks.calibration [--studies 250] [--power-studies 40] [--real BIDS_DIR OUTPUT_DIR]

Every simulated study is drawn and decomposed anew. Unequal variances are tried on random arrays.
With --real, the labels of a finished group analysis
are drawn at random instead.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from jpji_bids.networks.activity import amplitudes, tested_activity, window_shift
from jpji_bids.networks.regression import above_background, regression_weights
from scipy.ndimage import gaussian_filter
from scipy.stats import binomtest
from threadpoolctl import threadpool_limits

from jpji_bids import JpJIICA, simulation
from jpji_bids.decomposition.presence import as_numbers
from jpji_bids.decomposition.reduction import principal_components
from jpji_bids.errors import Problems
from jpji_bids.networks.courses import expected_response, task_correlation
from jpji_bids.outputs.results import read_results
from jpji_bids.runtime.workspace import open_workspace
from jpji_bids.settings import Settings
from jpji_bids.spaces.volume import Volume
from jpji_bids.stats.clusters import cluster_enhancer
from jpji_bids.stats.confounding import matching_window
from jpji_bids.stats.contrasts import Contrast, GroupDesign, plan_contrasts, task_contrast
from jpji_bids.stats.family import ContrastTests
from jpji_bids.stats.values import Measures, Question
from jpji_bids.workflows.stages.cohort import form_cohort, select_stored
from jpji_bids.workflows.stages.measure import Reader, find_broad_networks, read_datasets

ALPHA = 0.05
PERMUTATIONS = 499
TFCE_PERMUTATIONS = 199
SOURCES = 6  # of the arrays
PEOPLE = 24
VOLUMES = 60
RESPONSE = expected_response(np.array([[10.0, 20], [50, 20], [90, 20]]), 2.0 * np.arange(3 * VOLUMES))
SHARES = (0.25, 0.5, 0.67, 0.83, 1.0)  # of the patients who hold a source that a quarter of controls hold
HEIGHTS = (0, 0.1, 0.2, 0.3, 0.45)  # of a blob that only the patients' map has, beside the map's peak


@dataclass(frozen=True)
class Decomposed:
    model: JpJIICA
    datasets: Sequence[np.ndarray]
    used: np.ndarray  # the sources that are tested
    space: Volume
    by_window: dict = field(default_factory=dict)

    def measured(self, window: int | None) -> tuple[Measures, np.ndarray]:
        """As the group level measures them. The maps are sources x datasets x voxels."""
        model, used = self.model, self.used
        held, activity, maps, task = as_numbers(model.presence_[:, used]), [], [], []
        for data, all_courses, lacks in zip(self.datasets, model.personal_courses_, held == 0, strict=True):
            reduced, courses = principal_components(data, 100), all_courses[:, used]
            logs = np.log(amplitudes(reduced, all_courses, model._fitted.unmixed_maps)[used])
            logs += window_shift(courses, reduced.mixing, window) if window else 0
            activity.append(tested_activity(courses, logs, lacks, "partial", window))
            maps.append(above_background(regression_weights(courses, window) @ data) * ~lacks[:, None])
            task.append(task_correlation([courses * ~lacks], [RESPONSE[: len(courses)]]))
        sizes, pairs = map(np.array, zip(*activity, strict=True))
        measures = Measures(used, held, model.strengths_[:, used], sizes, pairs, {"blocks": np.array(task)})
        return measures, np.stack(maps, axis=1, dtype=np.float32)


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
    likely = (model.confidences_ > 0.5).reshape(len(datasets) // repeats, repeats, -1)
    used = np.flatnonzero(likely.any(axis=1).sum(axis=0) > 1)  # not one person's own
    return Decomposed(model, datasets, used, Volume(mask.reshape(*mask.shape[:2], -1), np.eye(4)))


def design_of(group: Sequence, conditions: Sequence[str] = ("",), **covariates: np.ndarray) -> GroupDesign:
    people = [str(number) for number in range(len(group))]
    rows = [(person, condition) for person in people for condition in conditions]
    variables = pd.DataFrame({"group": group, **covariates}, index=people)
    return GroupDesign(pd.DataFrame(rows, columns=["participant_id", "condition"]), variables, "group")


def groups(*sizes: int) -> pd.Categorical:
    return pd.Categorical(np.repeat(list("abc")[: len(sizes)], sizes))


def significant(
    study: Decomposed, contrast: Contrast, rng: np.random.Generator, tfce: bool = False
) -> list[Question]:
    volumes = np.array([len(data) for data in study.datasets])
    window = matching_window(contrast, volumes)
    lengths = contrast.weights @ np.log(volumes) if window else None
    enhance = cluster_enhancer(study.space) if tfce else None
    tests = ContrastTests(
        contrast, TFCE_PERMUTATIONS if tfce else PERMUTATIONS, int(rng.integers(2**31)), enhance
    )
    if window not in study.by_window:
        study.by_window[window] = study.measured(window)
    return findings(tests, *study.by_window[window], lengths)


def findings(
    tests: ContrastTests, measures: Measures, maps: np.ndarray, lengths: np.ndarray | None = None
) -> list[Question]:
    tests.add_measures(measures, lengths)
    for source, own in zip(measures.sources, maps, strict=True):
        tests.add_maps(source, own)
    return [one.question for one, p in zip(tests.tests, tests.corrected_p(), strict=True) if p <= ALPHA]


def simulated_nulls(rng: np.random.Generator) -> Iterator[tuple[str, list[Question]]]:
    def tested(study: Decomposed, design: GroupDesign, tfce: bool = False) -> list[Question]:
        return significant(study, plan_contrasts(design, [])[0], rng, tfce)

    age = rng.standard_normal(PEOPLE) + (np.arange(PEOPLE) < 12)
    partial = [rng.choice(PEOPLE, size, replace=False).tolist() for size in (12, 4)]
    study = draw_study(rng, partial)
    single, halves = decomposed(study.datasets, study.mask), design_of(groups(12, 12))
    yield "two groups of 12", tested(single, halves)
    yield "two groups of 12, TFCE", tested(single, halves, tfce=True)
    yield "groups of 5 and 19", tested(single, design_of(groups(5, 19)))
    yield "three groups, F test", tested(single, design_of(groups(5, 8, 11)))
    yield "a skewed score", tested(single, design_of(rng.exponential(size=PEOPLE)))
    yield "a task that no source follows", significant(single, task_contrast(halves)[0], rng)

    aged = decomposed(with_blob(study, 0.15 * (age - age.min())), study.mask)
    yield (
        "a covariate that shapes a map and differs by group",
        tested(aged, design_of(groups(12, 12), age=age)),
    )

    study = draw_study(rng, partial, repeats=3)
    cut = decomposed([data[: 60 if k < 8 else 120] for k, data in enumerate(study.datasets)], study.mask)
    yield "8 scans of 60 volumes and 16 of 120", tested(cut, design_of(groups(8, 16)))
    repeated = decomposed([part for data in study.datasets for part in np.split(data, 3)], study.mask, 3)
    between, within = plan_contrasts(design_of(groups(8, 16), "xyz"), [["x", "vs", "y"]])[:2]
    yield "three datasets a person, groups of 8 and 16", significant(repeated, between, rng)
    yield "two conditions within people", significant(repeated, within, rng)
    families = replace(design_of(groups(24, 48)), blocks=pd.Series(np.arange(72) // 3, map(str, range(72))))
    yield "families of three who share their maps, groups of 24 and 48", tested(repeated, families)


def array_nulls(rng: np.random.Generator) -> Iterator[tuple[str, list[Question]]]:
    """Gaussian values stand for everything that is measured, so that only their spread differs."""
    space = Volume(np.ones((12, 12, 8), bool), np.eye(4))

    def tested(design: GroupDesign, spread: np.ndarray, tfce: bool = False) -> list[Question]:
        blocks = np.arange(len(spread)) if design.blocks is None else design.blocks.to_numpy()

        def draw(*shape: int) -> np.ndarray:
            own, inherited = rng.standard_normal((2, *shape, len(spread)), np.float32)
            return (own + inherited[..., blocks]) * spread.astype(np.float32)

        held = (draw(SOURCES) > np.linspace(-1.5, 1, SOURCES)[:, None] * spread).T.astype(float)
        pairs = draw(SOURCES * (SOURCES - 1) // 2).T
        measures = Measures(range(SOURCES), held, draw(SOURCES).T, draw(SOURCES).T, pairs, {})
        maps = gaussian_filter(draw(SOURCES, *space.mask.shape), 0.8, mode="wrap", axes=(1, 2, 3))
        permutations, enhance = (TFCE_PERMUTATIONS, cluster_enhancer(space)) if tfce else (PERMUTATIONS, None)
        tests = ContrastTests(plan_contrasts(design, [])[0], permutations, int(rng.integers(2**31)), enhance)
        return findings(tests, measures, maps.reshape(SOURCES, space.size, -1).transpose(0, 2, 1))

    for sizes, ratio in product([(5, 19), (14, 26)], [0.5, 1.25, 2]):
        name = f"groups of {sizes[0]} and {sizes[1]}, the first's s.d. x {ratio}"
        yield name, tested(design_of(groups(*sizes)), np.repeat([ratio, 1], sizes))
    double, score = np.repeat([2, 1], [14, 26]), rng.exponential(size=40)
    yield "groups of 14 and 26, x 2, TFCE", tested(design_of(groups(14, 26)), double, tfce=True)
    yield (
        "groups of 14 and 26, x 2, a covariate",
        tested(design_of(groups(14, 26), age=score + double), double),
    )
    yield (
        "groups of 5, 8 and 11, x 2, F test",
        tested(design_of(groups(5, 8, 11)), np.repeat([2, 1], [5, 19])),
    )
    yield (
        "a skewed score, with which the s.d. doubles",
        tested(design_of(score), 1 + score / np.quantile(score, 0.9)),
    )
    sizes = [*rng.permutation([1, 1, 2, 2, 2, 3, 3]), *rng.permutation([1, 1, 1, 2, 2, 2, 2, 2, 3, 3, 3, 4])]
    blocks = pd.Series(np.repeat(np.arange(len(sizes)), sizes), map(str, range(40)))
    yield (
        "groups of 14 and 26, x 2, in families of 1 to 4",
        tested(replace(design_of(groups(14, 26)), blocks=blocks), double),
    )


NULLS = {"simulated": simulated_nulls, "arrays": array_nulls}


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
    datasets: list[np.ndarray],
    study: simulation.Study,
    planted: int,
    rng: np.random.Generator,
    tfce: bool = False,
) -> set[str]:
    """The tests that find a difference in the source most like the planted one."""
    found = decomposed(datasets, study.mask)
    truth = next(
        maps[ids == planted][0]
        for maps, ids in zip(study.components, study.source_ids, strict=True)
        if planted in ids
    )
    contrast, closest = (
        plan_contrasts(design_of(groups(12, 12)), [])[0],
        np.argmax(found.model.shared_maps_ @ truth),
    )
    return {one.test for one in significant(found, contrast, rng, tfce) if one.source == closest}


def power_curves(studies: int, rng: np.random.Generator) -> dict[str, dict[float, float]]:
    held, shaped, enhanced = Counter(), Counter(), Counter()
    for _ in range(studies):
        for share in SHARES:
            study = draw_study(rng, [[*range(3), *range(12, 12 + round(12 * share))]])
            held[share] += "membership" in detected(study.datasets, study, 3, rng)
        study = draw_study(rng, [])
        for height in HEIGHTS:
            changed = with_blob(study, np.repeat([0, height], 12))
            shaped[height] += "map" in detected(changed, study, 0, rng)
            enhanced[height] += "map" in detected(changed, study, 0, rng, tfce=True)
    return {
        "membership test: share of patients who hold the source": {x: held[x] / studies for x in SHARES},
        "map test, by voxel: height of the patients' extra blob": {x: shaped[x] / studies for x in HEIGHTS},
        "map test, TFCE: height of the patients' extra blob": {x: enhanced[x] / studies for x in HEIGHTS},
    }


def plot(curves: dict[str, dict[float, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((11.5, 2.8), layout="constrained")
    for axes, (title, curve) in zip(figure.subplots(1, 3, sharey=True), curves.items(), strict=True):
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
    sources = list(results.sources["source"])
    broad = find_broad_networks(cohort, results, sources)
    reader = Reader(cohort.space, sources, {None: sources}, [None], settings.connectivity, broad)
    with open_workspace(cohort, len(sources), settings, spare_mb=2000) as workspace:
        measures = read_datasets(reader, cohort, results, (), workspace)[None]
        maps = np.array([workspace.store.layer(number)[:, :] for number in range(len(sources))])
    labels = groups(few := round(0.35 * len(cohort.datasets)), len(cohort.datasets) - few)
    designs = (design_of(labels[rng.permutation(len(labels))]) for _ in range(shuffles))
    tests = (
        ContrastTests(plan_contrasts(design, [])[0], PERMUTATIONS, seed)
        for seed, design in enumerate(designs)
    )
    return sum(bool(findings(one, measures, maps)) for one in tests)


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
    parser.add_argument("--nulls", nargs="*", choices=NULLS, default=list(NULLS), help="default: both")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    null_rng, power_rng = np.random.default_rng(options.seed).spawn(2)
    print("| null design | studies with any finding | rate (95% interval) |\n| --- | --- | --- |")
    if options.real:
        errors = real_errors(*options.real, options.studies, null_rng)
        return print_rate("real scans, shuffled labels", errors, options.studies)
    counts = Counter()
    for _ in range(options.studies):
        for nulls in options.nulls:
            counts.update({name: int(bool(found)) for name, found in NULLS[nulls](null_rng)})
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
