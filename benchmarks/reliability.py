"""Is the probability of holding a source true? Simulated studies of very uneven datasets.

    python -m benchmarks.reliability [--runs 200] [--first-seed 0] [--picture build/reliability.png]

Datasets differ in noise, length and each source's amplitude. Time courses are correlated, and maps vary
between people. Many datasets are far poorer than real scans, or nearly every answer would be sure.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import binomtest
from threadpoolctl import threadpool_limits

from jpji_bids import JpJIICA
from jpji_bids.decomposition.reduction import standardise
from jpji_bids.simulation import Design, Study, simulate
from jpji_bids.simulation.study import canvas_of, draw_noise

EDGES = [0, 0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.99, 1]
SAME_SOURCE = 0.7


def draw_design(rng: np.random.Generator) -> Design:
    size = int(rng.choice([8, 16, 24, 40]))
    partial = [rng.choice(size, rng.integers(3, size), replace=False) for _ in range(rng.integers(2, 6))]
    return Design(
        datasets=size,
        joint=int(rng.integers(2, 6)),
        partial=[members.tolist() for members in partial],
        space="slice",
        volumes=200,
        snr_db=None,
        noise_fwhm=float(rng.choice([0, 6])),
        shift=rng.uniform(0, 3),
        spread=rng.uniform(0, 0.15),
    )


def uneven_datasets(design: Design, study: Study, rng: np.random.Generator) -> list[np.ndarray]:
    """Lengths are 50 to 200 volumes, amplitudes vary by a factor of 1.5, and courses correlate up to 0.5."""
    datasets, usual_snr, shared = [], rng.uniform(-10, 0), rng.uniform(0, 0.5)
    for courses, maps in zip(study.mixing, study.components, strict=True):
        courses = courses[: rng.integers(50, 201)]
        courses = np.sqrt(1 - shared) * courses + np.sqrt(shared) * rng.standard_normal((len(courses), 1))
        signal = (courses * rng.lognormal(0, np.log(1.5), len(maps))) @ maps
        noise = draw_noise(len(signal), canvas_of(design), design.noise_fwhm, rng)
        snr_db = rng.normal(usual_snr, 6)
        datasets.append(signal + noise * signal.std() / noise.std() * 10 ** (-snr_db / 20))
    return datasets


def answers_of(seed: int) -> pd.DataFrame:
    """A row for each dataset and planted shared source; the probability is NaN if the source was missed."""
    rng = np.random.default_rng(seed)
    design = draw_design(rng)
    study = simulate(design, seed)
    with threadpool_limits(1):
        model = JpJIICA().fit(uneven_datasets(design, study, rng), mask=study.mask)
    tables = []
    for source in range(design.joint + len(design.partial)):
        planted = [maps[ids == source] for maps, ids in zip(study.components, study.source_ids, strict=True)]
        likeness = (
            np.abs(model.shared_maps_ @ standardise(np.vstack(planted).mean(axis=0))) / study.mask.sum()
        )
        found = likeness.max(initial=0) > SAME_SOURCE
        tables.append(
            pd.DataFrame(
                {"seed": seed, "source": source, "holds": [len(maps) > 0 for maps in planted]}
            ).assign(
                probability=model.confidences_[:, likeness.argmax()] if found else np.nan,
                answer=model.presence_[:, likeness.argmax()] if found else "source missed",
                quality=model.quality_,
                reported=len(model.shared_maps_),
            )
        )
    return pd.concat(tables)


def reliability(answers: pd.DataFrame) -> pd.DataFrame:
    bins = answers.groupby(pd.cut(answers["probability"], EDGES, include_lowest=True), observed=True)
    return bins.agg(said=("probability", "mean"), true=("holds", "mean"), count=("holds", "size"))


def draw(table: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(5.2, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.axvspan(0.05, 0.95, color="#fac878", alpha=0.2, linewidth=0)
    axes.text(0.5, 0.98, "undecided", ha="center", color="#7a4d00")
    axes.plot([0, 1], [0, 1], color="#9aa3ad", linewidth=1)
    for said, true, count in table.itertuples(index=False):
        axes.plot([said, said], binomtest(round(true * count), count).proportion_ci(), color="#0072b2")
    axes.plot(table["said"], table["true"], "o", color="#0072b2", markersize=5)
    axes.set(xlabel="reported probability of holding the source", ylabel="share that truly hold it")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--picture", type=Path)
    options = parser.parse_args()
    with ProcessPoolExecutor() as workers:
        answers = pd.concat(
            workers.map(answers_of, range(options.first_seed, options.first_seed + options.runs))
        )
    print(reliability(answers).round(4))
    print(answers.groupby("answer")["holds"].agg(count="size", truly_hold="mean").round(4))
    sources = answers.drop_duplicates(["seed", "source"])
    found, reported = sources["probability"].count(), sources.drop_duplicates("seed")["reported"].sum()
    print(f"{found} of {len(sources)} planted sources were found, and {reported - found} others.")
    if options.picture:
        draw(reliability(answers), options.picture)


if __name__ == "__main__":
    main()
