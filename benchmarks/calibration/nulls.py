"""Studies with nothing to find. Each function gives, for each of its designs, a name and what was found."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count, product

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

from benchmarks.calibration.study import (
    MEASURES,
    PEOPLE,
    VOLUMES,
    Decomposed,
    Measured,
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
from jpji_bids.measures import all_measures
from jpji_bids.measures.maps import FIT, MAP
from jpji_bids.measures.measuring import measure_cohort, questions_of
from jpji_bids.networks.time_courses import expected_response, regress_out_by_run, task_model
from jpji_bids.signal.cleaning import drift_regressors
from jpji_bids.spaces.volume import Volume
from jpji_bids.stats.contrasts import plan_contrasts, task_contrast
from jpji_bids.stats.design import GroupDesign
from jpji_bids.stats.values import Question, Values

DRAWS = 25  # of labels, for each simulated study that is decomposed
SOURCES = 6  # of the arrays
GRID = Volume(np.ones((8, 8, 8), bool), np.eye(4))

Found = Iterable[tuple[str, Sequence]]


def partial_holders(rng: np.random.Generator) -> list[list[int]]:
    return [rng.choice(PEOPLE, size, replace=False).tolist() for size in (12, 4)]


def single_scans(rng: np.random.Generator) -> Iterator[Found]:
    """Like the next two, it decomposes a study, serves DRAWS draws of the labels, and goes on without end."""
    while True:
        study, age = draw_study(rng, partial_holders(rng)), rng.standard_normal(PEOPLE)
        single = decomposed(study.datasets, study.mask)
        aged = decomposed(with_blob(study, 0.15 * (age - age.min())), study.mask)
        yield from (between_people(single, aged, age, rng) for _ in range(DRAWS))


def tasks(rng: np.random.Generator) -> Iterator[Found]:
    while True:
        study = draw_study(rng, partial_holders(rng))
        single = decomposed(study.datasets, study.mask)
        yield from (of_a_task(single, rng) for _ in range(DRAWS))


def repeated_scans(rng: np.random.Generator) -> Iterator[Found]:
    while True:
        study = draw_study(rng, partial_holders(rng), repeats=3)
        repeated = decomposed([part for data in study.datasets for part in np.split(data, 3)], study.mask, 3)
        yield from (over_time(repeated, rng) for _ in range(DRAWS))


def shuffled(rng: np.random.Generator, *sizes: int) -> pd.Categorical:
    return groups(*sizes)[rng.permutation(sum(sizes))]


def between_people(study: Decomposed, aged: Decomposed, age: np.ndarray, rng: np.random.Generator) -> Found:
    halves = first_contrast(design_of(shuffled(rng, 12, 12)))
    yield "two groups of 12", study.findings(halves, rng)
    yield "two groups of 12, TFCE", study.findings(halves, rng, tfce=True)
    for name, column in {
        "groups of 5 and 19": shuffled(rng, 5, 19),
        "groups of 5, 8 and 11, F test": shuffled(rng, 5, 8, 11),
        "a skewed score": rng.exponential(size=PEOPLE),
    }.items():
        yield name, study.findings(first_contrast(design_of(column)), rng)
    older = groups(12, 12)[np.argsort(np.argsort(age + 1.5 * rng.standard_normal(PEOPLE)))]
    contrast = first_contrast(design_of(older, age=age))
    yield "a covariate that shapes a map and differs by group", aged.findings(contrast, rng)
    table = pd.DataFrame({"participant_id": range(PEOPLE), "dx": older, "age": age})
    both = aged.measured().plus(older == "a")
    yield "group by age, beside effects of both", both.findings(stated(table, "dx * age", "dx:age"), rng)


def of_a_task(study: Decomposed, rng: np.random.Generator) -> Found:
    """All sources follow faces. Drifts and six slow confounds are removed."""
    times, runs = 2.0 * np.arange(VOLUMES), np.zeros(VOLUMES, int)
    blocks = np.column_stack([4 + 19 * rng.permutation(6), np.full(6, 12.0)]).reshape(2, 3, 2)
    regressors = np.column_stack([expected_response(onsets, times) for onsets in blocks])
    terms, activities = {"faces": np.array([1.0, 0]), "houses": np.array([0.0, 1])}, []
    for activity in study.activities:
        removed = np.hstack(
            [drift_regressors(VOLUMES, 2, 0.009), rng.standard_normal((VOLUMES, 6)).cumsum(axis=0)]
        )
        sizes = activity.courses.std(axis=0) * rng.uniform(1, 3, len(study.sources))
        courses = regress_out_by_run(activity.courses + np.outer(regressors[:, 0], sizes), runs, removed)
        activities.append(
            replace(activity, courses=courses, task=task_model(regressors, runs, removed, terms, list(terms)))
        )
    values = measure_cohort(activities, study.sources, [kind for kind in MEASURES if kind.of_task])
    null = [
        measured.where([(asked.test, asked.term) != ("task", "faces") for asked in measured.questions])
        for measured in values
    ]
    design = design_of(shuffled(rng, 12, 12))
    yield (
        "houses, and connectivity, when all sources follow faces",
        Measured(null, {}, GRID).findings(task_contrast(design)[0], rng),
    )
    yield "two groups' responses to a task", Measured(values, {}, GRID).findings(first_contrast(design), rng)


def over_time(study: Decomposed, rng: np.random.Generator) -> Found:
    """Each person's three datasets are put in a random order."""
    order = (3 * np.arange(PEOPLE)[:, None] + rng.permuted(np.tile([0, 1, 2], (PEOPLE, 1)), axis=1)).ravel()
    design = design_of(shuffled(rng, 8, 16), "xyz")
    design = replace(design, datasets=design.datasets.iloc[order].reset_index(drop=True))
    between, within = plan_contrasts(design, [["x", "vs", "y"]])[:2]
    yield "three datasets a person, groups of 8 and 16", study.findings(between, rng)
    yield "two conditions within people", study.findings(within, rng)
    families = design_of(shuffled(rng, 8, 16).repeat(3))
    families = replace(families, blocks=pd.Series(np.arange(72) // 3, families.people))
    yield "families of three who share their maps", study.findings(first_contrast(families), rng)
    table = with_dropout(trial_of(shuffled(rng, 12, 12), 3, rng), rng.random(PEOPLE), rng)
    table = table.iloc[order].reset_index(drop=True)
    is_patient = (table["dx"] == "a").to_numpy()
    timed, both = (study.measured().plus(table["step"].to_numpy() + shift) for shift in (0, is_patient))
    name = "20% dropout from three sessions: "
    yield (
        name + "group by session, beside effects of both",
        both.findings(stated(table, "dx * session", "dx:session"), rng),
    )
    yield (
        name + "group, beside an effect of session",
        timed.findings(stated(table, "dx * session", "dx"), rng),
    )


def length_nulls(rng: np.random.Generator) -> Iterator[Found]:
    """Each study is decomposed anew, since its labels are in its data."""
    while True:
        study = draw_study(rng, partial_holders(rng), repeats=2)
        cut = decomposed([data[: 60 if k < 8 else 120] for k, data in enumerate(study.datasets)], study.mask)
        contrast = first_contrast(design_of(groups(8, 16)))
        yield [("8 scans of 60 volumes and 16 of 120", cut.findings(contrast, rng))]


def arrays(
    rng: np.random.Generator,
    spread: np.ndarray,
    owners: Sequence[int] | None = None,
    mean: np.ndarray | float = 0,
    slopes: np.ndarray | float = 0,
    in_one_source: bool = False,
) -> Measured:
    """Gaussian values stand for everything that is measured. The arguments have an entry for each dataset.

    Datasets with one of the `owners` share half their variance, and a random multiple of their `slopes`.
    The share who hold a source rises with the `mean`, along a line. With `in_one_source`, the `spread` is
    only that of source 0's amplitude, map and pairs.
    """
    owners = np.arange(len(spread)) if owners is None else np.asarray(owners)

    def noise(*shape: int) -> np.ndarray:
        unique, inherited, slope = rng.standard_normal((3, *shape, len(spread)), np.float32)
        return (unique + inherited[..., owners] + slope[..., owners] * slopes) / np.sqrt(
            2 + np.square(slopes)
        )

    def draw(*shape: int, of_first_source: int = 1) -> np.ndarray:
        values = noise(*shape) * np.sqrt(1 + np.square(slopes) / 2)
        values[: of_first_source if in_one_source else None] *= spread
        return (values + mean).astype(np.float32)

    shares = np.linspace(0.15, 0.75, SOURCES)[:, None] + 0.05 * np.asarray(mean)
    tables = {"membership": 1.0 * (ndtr(noise(SOURCES)) < shares), "amplitude": draw(SOURCES)}
    for name in ("connectivity", "tangent"):
        tables[name] = draw(SOURCES * (SOURCES - 1) // 2, of_first_source=SOURCES - 1)
    kinds, sources = all_measures(), dict.fromkeys(range(SOURCES))
    values = [
        Values(kinds[name], questions_of(kinds[name], None, sources), table.T)
        for name, table in tables.items()
    ]
    maps: dict = {source: {} for source in sources}
    for kind in (MAP, FIT):
        fields = gaussian_filter(draw(SOURCES, *GRID.mask.shape), 0.8, mode="wrap", axes=(1, 2, 3))
        for source, field in enumerate(fields):
            maps[source][kind] = field.reshape(GRID.size, -1).T
    return Measured(values, maps, GRID)


def unequal_variances(rng: np.random.Generator) -> Found:
    def tested(design: GroupDesign, spread: np.ndarray, tfce: bool = False) -> list[Question]:
        return arrays(rng, spread, design.blocks).findings(first_contrast(design), rng, tfce)

    for sizes, ratio in product([(5, 19), (14, 26)], [0.5, 2]):
        name = f"groups of {sizes[0]} and {sizes[1]}, the first's s.d. x {ratio}"
        yield name, tested(design_of(groups(*sizes)), np.repeat([ratio, 1], sizes))
    few, thrice = first_contrast(design_of(groups(5, 35))), np.repeat([3, 1], [5, 35])
    for where, in_one_source in (("one source", True), ("every source", False)):
        study = arrays(rng, thrice, in_one_source=in_one_source)
        yield f"groups of 5 and 35, x 3 in {where}", study.findings(few, rng)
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


def models(rng: np.random.Generator) -> Found:
    """Of 20 patients, who vary twice as much, and 40 controls, in unequal cells."""
    table = trial_of(groups(20, 40), 1, rng)
    table["sex"] = np.repeat(list("FMFM"), [6, 14, 24, 16])
    table["site"] = np.concatenate(
        [rng.permutation(np.repeat(list("ABC"), sizes)) for sizes in ([9, 7, 4], [10, 12, 18])]
    )
    patient, male, site, age = (
        table["dx"] == "a",
        table["sex"] == "M",
        table["site"] == "A",
        table["age"] / 20 - 2,
    )
    for name, model, term, mean in [
        ("group by sex, beside effects of both", "dx * sex + age", "dx:sex", 1.0 * patient + male + age),
        ("group by site, F test, beside effects of both", "dx * site", "dx:site", 1.0 * patient + site),
        ("group, beside a curve in age and an effect of site", "dx + bs(age, 4) + site", "dx", age**2 + site),
        ("a curve in age, F test, beside an effect of group", "dx + poly(age, 3)", "age", 1.0 * patient),
    ]:
        yield (
            name,
            arrays(rng, 1 + patient.to_numpy(), mean=mean.to_numpy()).findings(
                stated(table, model, term), rng
            ),
        )


def dropout(rng: np.random.Generator) -> Found:
    """Of 16 patients, who vary twice as much, and 24 controls. Patients and the highest people leave most."""
    dx, levels = groups(16, 24), rng.standard_normal(40)
    families = pd.Series(np.arange(40) // 2, map(str, range(40)), name="family")
    for name, sessions, model, term, options in [
        ("two sessions: group by session", 2, "dx * session + age", "dx:session", {}),
        ("two sessions: session", 2, "dx + session + fd", "session", {}),
        ("two sessions: group", 2, "dx * session + age + fd", "dx", {}),
        ("two sessions: group, adjusted for the baseline", 2, "dx + age", "dx", {"baseline": "0"}),
        ("three sessions: group by session, F test", 3, "dx * session + fd", "dx:session", {}),
        (
            "four sessions: group by months, in families",
            4,
            "dx * months + fd",
            "dx:months",
            {"blocks": families},
        ),
    ]:
        table = trial_of(dx, sessions, rng)
        people, patient = table["participant_id"].astype(int).to_numpy(), (table["dx"] == "a").to_numpy()
        time = table["months"] / 6 if "months" in model else table["step"]
        mean = 0.5 * table["fd"] * ("fd" in model) + time / sessions * (term != "session")
        risks = rng.standard_normal(40) + (dx == "a")
        if term != "dx":  # a null of the groups' difference would not be one otherwise
            mean, risks = mean + patient + 0.5 * levels[people], risks + levels
        owners = people // 2 if "blocks" in options else people
        study = arrays(rng, 1 + patient, owners, mean.to_numpy(), table["months"].to_numpy() / 12)
        yield name, study.findings(stated(with_dropout(table, risks, rng), model, term, **options), rng)


def beside_effects(rng: np.random.Generator) -> Found:
    """Four of the six sources differ faintly. Only findings on the other two count, which are false."""
    study, contrast = arrays(rng, np.ones(40)), first_contrast(design_of(groups(20, 20)))
    for source in range(4):
        for maps in study.maps[source].values():
            maps[:20] += 0.4 * maps.std() * rng.standard_normal(GRID.size)
    found = study.findings(contrast, rng)
    yield (
        "two sources, beside four whose maps differ",
        [question for question in found if question.sources & {4, 5}],
    )


NULLS = {"single": single_scans, "task": tasks, "repeated": repeated_scans, "lengths": length_nulls} | {
    name: lambda rng, draw=draw: (draw(rng) for _ in count())
    for name, draw in {
        "variances": unequal_variances,
        "models": models,
        "dropout": dropout,
        "beside": beside_effects,
    }.items()
}
