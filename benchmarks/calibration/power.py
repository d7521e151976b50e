"""How often a planted difference is found."""

from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.calibration.nulls import arrays
from benchmarks.calibration.study import (
    ALPHA,
    decomposed,
    design_of,
    draw_study,
    first_contrast,
    groups,
    stated,
    trial_of,
    with_blob,
    with_dropout,
)
from jpji_bids import simulation

SHARES = (0.25, 0.5, 0.67, 0.83, 1.0)  # of the patients who hold a source that a quarter of controls hold
HEIGHTS = (0, 0.1, 0.2, 0.3, 0.45)  # of a blob that only the patients' map has, beside the map's peak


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
    contrast = first_contrast(design_of(groups(12, 12)))
    closest = found.sources[np.argmax(found.unmixed_maps @ truth)]
    return {question.test for question in found.findings(contrast, rng, tfce) if question.source == closest}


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


def power_with_dropout(studies: int, rng: np.random.Generator) -> Counter:
    """By design and by who is analysed, the studies in which one amplitude's effect is found.

    A fifth of 40 people leave at random. Both analyses get the same data and the same rearrangements.
    """
    found: Counter = Counter()
    for _ in range(studies):
        for name, sessions, model, term in [
            ("group by session, two sessions", 2, "dx * session", "dx:session"),
            ("group by months, four sessions", 4, "dx * months", "dx:months"),
            ("group, two sessions", 2, "dx * session", "dx"),
        ]:
            table = trial_of(groups(20, 20), sessions, rng)
            study = arrays(rng, np.ones(len(table)), table["participant_id"].astype(int))
            effect = (table["dx"] == "a") * (1.1 if term == "dx" else 1.25 * table["step"] / (sessions - 1))
            (amplitudes,) = (values for values in study.values if values.kind.name == "amplitude")
            amplitudes.table[:, 0] += effect.to_numpy()
            table, seed = with_dropout(table, rng.random(40), rng), rng.integers(2**31)
            complete = table["dx"].notna().groupby(table["participant_id"]).transform("all")
            for who, analysed in {
                "everybody": table,
                "completers": table.assign(dx=table["dx"].where(complete)),
            }.items():
                questions = study.findings(stated(analysed, model, term), np.random.default_rng(seed))
                found[name, who] += ("amplitude", 0) in [(asked.test, asked.source) for asked in questions]
    return found
