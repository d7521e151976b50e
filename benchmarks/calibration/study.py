"""A study as the calibration holds it: measured once by the product's code, and then tested many times."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import pandas as pd

from jpji_bids import JpJIICA, simulation
from jpji_bids.measures import all_measures
from jpji_bids.measures.definition import Activity
from jpji_bids.measures.maps import FIT, MAP
from jpji_bids.measures.measuring import activity_of, in_windows, measure_cohort, with_learnt
from jpji_bids.spaces.interface import Space
from jpji_bids.spaces.volume import Volume
from jpji_bids.stats.clusters import cluster_enhancer
from jpji_bids.stats.confounding import with_lengths_matched
from jpji_bids.stats.contrasts import plan_contrasts
from jpji_bids.stats.design import OCCASIONS, Contrast, GroupDesign, StatedModel
from jpji_bids.stats.family import ContrastTests
from jpji_bids.stats.formula import read_formula
from jpji_bids.stats.values import MeasureKind, Question, Values
from jpji_bids.workflows.statistics import fill_tests, tested_values

ALPHA = 0.05
PERMUTATIONS = 499
TFCE_PERMUTATIONS = 2499  # the fewest of which only a fifth are computed
PEOPLE = 24
VOLUMES = 60
MEASURES = [measure for measure in all_measures().values() if not measure.dynamic]


@dataclass(frozen=True)
class Measured:
    values: Sequence[Values]
    maps: dict[int, dict[MeasureKind, np.ndarray]]  # by source and kind: datasets x voxels
    space: Space | None  # for TFCE

    def plus(self, shifts: np.ndarray) -> "Measured":
        """With each dataset's every amount and voxel moved by so many standard deviations."""

        def moved(table: np.ndarray) -> np.ndarray:
            spreads = np.ma.masked_invalid(table).std(axis=0).filled(0)
            return (table + np.outer(shifts, spreads)).astype(table.dtype)

        values = [
            measured if measured.kind.yes_or_no else replace(measured, table=moved(measured.table))
            for measured in self.values
        ]
        maps = {
            source: {kind: moved(table) for kind, table in kinds.items()}
            for source, kinds in self.maps.items()
        }
        return Measured(values, maps, self.space)

    def findings(
        self,
        contrast: Contrast,
        rng: np.random.Generator,
        tfce: bool = False,
        permutations: int = PERMUTATIONS,
    ) -> list[Question]:
        enhance = cluster_enhancer(self.space) if tfce else None
        tests = ContrastTests(
            contrast, TFCE_PERMUTATIONS if tfce else permutations, int(rng.integers(2**31)), enhance
        )
        fill_tests([tests], self.values, self.maps)
        return [test.question for test, p in zip(tests.tests, tests.corrected_p(), strict=True) if p <= ALPHA]


@dataclass(frozen=True)
class Decomposed:
    activities: Sequence[Activity]
    sources: list[int]  # those that are tested
    unmixed_maps: np.ndarray  # of those sources
    space: Space | None  # for TFCE
    by_window: dict[int | None, Measured] = field(default_factory=dict)

    def measured(self, window: int | None = None) -> Measured:
        if window not in self.by_window:
            activities = self.activities
            if window:
                activities = [replace(activity, shared_maps=self.unmixed_maps) for activity in activities]
            values = measure_cohort(activities, self.sources, MEASURES, window=window)
            by_source: dict = {source: {} for source in self.sources}
            activities = [in_windows(activity, window) for activity in activities]
            for kind in (MAP, FIT):
                each = [kind.compute(activity) for activity in activities]
                for source, table in zip(self.sources, np.stack(each, 1), strict=True):
                    by_source[source][kind] = table
            self.by_window[window] = Measured(values, by_source, self.space)
        return self.by_window[window]

    def findings(
        self,
        contrast: Contrast,
        rng: np.random.Generator,
        tfce: bool = False,
        permutations: int = PERMUTATIONS,
    ) -> list[Question]:
        volumes = np.array([len(activity.courses) for activity in self.activities])
        contrast = with_lengths_matched(contrast, volumes)
        window = contrast.window
        measured = self.measured(window)
        values = tested_values(
            measured.values, self.sources, volumes if window else None, np.ones(len(volumes))
        )
        return replace(measured, values=values).findings(contrast, rng, tfce, permutations)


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


def with_blob(study: simulation.Study, heights: np.ndarray) -> list[np.ndarray]:
    """The datasets, with a blob at the slice's centre added to the map of source 0."""
    places = np.argwhere(study.mask)
    blob = np.exp(-0.5 * ((places - places.mean(axis=0)) ** 2).sum(axis=1) / 2**2)
    each = zip(study.datasets, study.components, study.mixing, heights, strict=True)
    return [
        data + height * truth[0].max() * np.outer(mixing[:, 0], blob) for data, truth, mixing, height in each
    ]


def decomposed(datasets: Sequence[np.ndarray], mask: np.ndarray | None, repeats: int = 1) -> Decomposed:
    """Each person has so many `repeats` among the datasets."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = JpJIICA()
        reduced = model._fit(datasets, None, mask, np.arange(len(datasets)) // repeats)[1]
    likely = (model.confidences_ > 0.5).reshape(len(datasets) // repeats, repeats, -1)
    used = np.flatnonzero(likely.any(axis=1).sum(axis=0) > 1).tolist()  # not one person's own
    known = zip(model.presence_, model.confidences_, model.strengths_, strict=True)
    whole = (
        activity_of(dataset, courses, model.shared_maps_, *answers)
        for dataset, courses, answers in zip(reduced, model.personal_courses_, known, strict=True)
    )
    activities = [replace(each.of(used), shared_maps=model.shared_maps_[used]) for each in whole]
    space = None if mask is None else Volume(mask.reshape(*mask.shape[:2], -1), np.eye(4))
    return Decomposed(with_learnt(activities, MEASURES), used, model._known.unmixed[used], space)


def groups(*sizes: int) -> pd.Categorical:
    return pd.Categorical(np.repeat(list("abc")[: len(sizes)], sizes))


def design_of(group: Sequence, conditions: Sequence[str] = ("",), **covariates: np.ndarray) -> GroupDesign:
    """As --group-column and --covariates give it."""
    people = [str(number) for number in range(len(group))]
    datasets = pd.DataFrame(product(people, conditions), columns=["participant_id", "condition"])
    table = pd.DataFrame({"group": group, **covariates}, index=people).loc[datasets["participant_id"]]
    return GroupDesign(datasets, table.reset_index(drop=True), "group")


def first_contrast(design: GroupDesign) -> Contrast:
    return plan_contrasts(design, [])[0]


def stated(
    table: pd.DataFrame, model: str, term: str, baseline: str | None = None, blocks: pd.Series | None = None
) -> Contrast:
    """As --model and --test give it. `table` has a row for each dataset; a missing value leaves that out."""
    formula = read_formula(model)
    columns = table[formula.columns]
    design = GroupDesign(
        table[["participant_id"]].assign(condition=""),
        blocks=blocks,
        table=columns.astype(dict.fromkeys(columns.select_dtypes(exclude="number"), "category")),
        stated=StatedModel(
            formula, formula.find(term), table.reindex(columns=OCCASIONS).astype(object), baseline
        ),
    )
    return first_contrast(design)


def trial_of(group: Sequence[str], sessions: int, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each person and session, with nobody missing."""
    people = pd.DataFrame({"participant_id": map(str, range(len(group))), "dx": group})
    people["age"] = rng.uniform(20, 60, len(people))
    table = people.merge(pd.DataFrame({"step": range(sessions)}), how="cross")
    months = 6 * table["step"] + rng.uniform(-2, 2, len(table)) * (table["step"] > 0)
    return table.assign(
        session=table["step"].astype(str), months=months, fd=rng.lognormal(0, 0.5, len(table))
    )


def with_dropout(table: pd.DataFrame, risks: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """The fifth of the people with the highest `risks` leave after a random session."""
    sessions, people = table["step"].max() + 1, table["participant_id"].astype(int)
    ends = np.where(risks > np.quantile(risks, 0.8), rng.integers(1, sessions, len(risks)), sessions)
    return table.assign(dx=table["dx"].where(table["step"] < ends[people]))
