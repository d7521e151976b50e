"""What the networks say of people whose scans nobody altered."""

import numpy as np
import pandas as pd
from nilearn.connectome import ConnectivityMeasure
from sklearn.linear_model import RidgeCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold

from benchmarks.group_ica import Scans
from benchmarks.real.cohorts import Cohort
from benchmarks.real.methods import Method, pairs_of
from jpji_bids.decomposition.reduction import standardise

Figures = dict[str, float]


def between_halves(method: Method, cohort: Cohort) -> Figures:
    even, odd = (method(cohort.part(slice(start, None, 2))).maps for start in (0, 1))
    return {"maps in a half": len(even), "that repeat": np.sum(np.abs(pairs_of(even, odd)[2]) > 0.8)}


def connectivity(courses: Scans, kind: str) -> np.ndarray:
    measure = ConnectivityMeasure(kind=kind, vectorize=True, discard_diagonal=True)
    return measure.fit_transform([standardise(series.T.astype(float)).T for series in courses])


def between_ends(method: Method, cohort: Cohort, length: int) -> Figures:
    """From the first and the last `length` volumes of each scan."""
    start, end = cohort.ends(length)
    first, second = method(start), method(end)
    parts = (first.courses, first.courses_in(end.scans))
    both = np.array([connectivity(courses, "partial correlation") for courses in parts])
    early, late = standardise(both - both.mean(axis=(0, 1)))
    likeness, everybody = early @ late.T, np.arange(len(early))
    # How a person's maps depart from the mean map, on the twelve networks that both ends give best.
    first_rows, second_rows, r = pairs_of(first.maps, second.maps)
    personal = [
        standardise(np.array(networks.personal_maps)[:, rows[:12]])
        for networks, rows in ((first, first_rows), (second, second_rows))
    ]
    departures = [standardise(maps - maps.mean(axis=0)) for maps in personal]
    return {
        "maps in a part of the scans": len(first.maps),
        "identified": np.mean([likeness.argmax(axis=0) == everybody, likeness.argmax(axis=1) == everybody]),
        "personal maps, r": np.mean(np.sign(r[:12, None]) * departures[0] * departures[1]),
    }


def predictions(method: Method, cohort: Cohort) -> Figures:
    networks = method(cohort)
    features, people = connectivity(networks.courses, "tangent"), cohort.people
    age, autism = (
        cross_validated(features, people[name].to_numpy(float), people["site"]) for name in ("age", "autism")
    )
    return {
        "maps": len(networks.maps),
        "age, r": np.corrcoef(age.T)[0, 1],
        "autism, AUC": roc_auc_score(people["autism"], autism[:, 1]),
    }


def cross_validated(features: np.ndarray, target: np.ndarray, sites: pd.Series) -> np.ndarray:
    """People x (target, prediction), by ridge regression. The sites' means are learnt in training alone."""
    table, result = pd.DataFrame(np.column_stack([features, target])), np.zeros((len(target), 2))
    for training, held_out in KFold(10, shuffle=True, random_state=0).split(target):
        centred = table.to_numpy() - table.iloc[training].groupby(sites).mean().loc[sites].to_numpy()
        ridge = RidgeCV(np.geomspace(1, 300, 6), cv=KFold(3, shuffle=True, random_state=0))
        ridge.fit(centred[training, :-1], centred[training, -1])
        result[held_out] = np.column_stack([centred[held_out, -1], ridge.predict(centred[held_out, :-1])])
    return result
