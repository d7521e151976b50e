"""Are the answers `lacks` true? Real scans are made poorer, or lose or gain a network."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.real.cohorts import Cohort
from benchmarks.real.methods import Networks, fit, group_ica, pairs_of
from benchmarks.real.people import Figures
from jpji_bids.decomposition.reduction import standardise


def of_poorer_scans(cohort: Cohort, rng: np.random.Generator) -> Figures:
    """Nobody loses a network here, so every absence is false."""
    poorer = rng.permutation(len(cohort.scans)) % 2 > 0
    pairs = list(zip(cohort.scans, poorer, strict=True))
    studies = {
        "untouched": cohort,
        "half noisier": cohort.having(
            [scan + bad * noise_like(scan, cohort.mask, rng) for scan, bad in pairs]
        ),
        "half shorter": cohort.having([scan[: 90 if bad else None] for scan, bad in pairs]),
    }
    figures = {}
    for name, model in ((name, fit(study)) for name, study in studies.items()):
        figures[f"{name}: lacks"] = np.sum(model.presence_ == "lacks")
        figures[f"{name}: undecided share"] = np.mean(model.presence_ == "undecided")
        figures[f"{name}: subgroups"] = model.subgroups_.max()
    return figures


def noise_like(scan: np.ndarray, mask: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    field = gaussian_filter(rng.normal(size=(*mask.shape, len(scan))), 0.4, axes=(0, 1, 2))[mask].T
    return field * scan.std() / field.std()


def contradictions(cohort: Cohort) -> Figures:
    """Between the halves of each scan, on the sources that both halves give."""
    first, second = map(fit, cohort.ends(len(cohort.scans[0]) // 2))
    rows, columns, r = pairs_of(first.shared_maps_, second.shared_maps_)
    both = np.stack([first.presence_[:, rows], second.presence_[:, columns]])[..., np.abs(r) > 0.7]
    return {
        "contradicted by the other half of the scan": np.sum(
            (both == "holds").any(0) & (both == "lacks").any(0)
        )
    }


def steady_networks(cohort: Cohort) -> tuple[Networks, np.ndarray]:
    """Group ICA's networks, and the twelve of them that both halves of the people give best."""
    whole = group_ica(cohort)
    halves = (group_ica(cohort.part(slice(start, None, 2))).maps for start in (0, 1))
    return whole, np.argsort(np.min([np.abs(whole.maps @ maps.T).max(axis=1) for maps in halves], axis=0))[
        -12:
    ]


def rescaled(cohort: Cohort, networks: Networks, network: int, factors: np.ndarray) -> Cohort:
    """Each person's part of one network is multiplied by their factor."""
    people = zip(cohort.scans, networks.courses, networks.personal_maps, factors, strict=True)
    scans = [scan + (f - 1) * np.outer(c[:, network], m[network]) for scan, c, m, f in people]
    return replace(cohort, scans=scans)


def with_new_network(
    cohort: Cohort, heights: np.ndarray, rng: np.random.Generator
) -> tuple[Cohort, np.ndarray]:
    """Four blobs with a slow time course. Each person's peaks have a height in standard deviations."""
    points = np.zeros(cohort.mask.shape)
    points[cohort.mask] = rng.permutation(cohort.mask.sum()) < 4
    network = gaussian_filter(points, 1)[cohort.mask]
    courses = standardise(gaussian_filter(rng.normal(size=(len(heights), len(cohort.scans[0]))), 1.5, axes=1))
    added = (heights[:, None] * courses)[..., None] * network / network.max()
    # Z-scoring again would shrink every other source under the blobs.
    return replace(cohort, scans=list(cohort.scans + added)), standardise(network)


def of_changed_networks(
    cohort: Cohort, steady: tuple[Networks, np.ndarray], rng: np.random.Generator
) -> Figures:
    """The Jaccard overlap of those who truly lack a network with those who are said to."""

    def overlap(study: Cohort, network: np.ndarray, lacking: np.ndarray) -> float:
        model = fit(study)
        said = model.presence_[:, np.abs(model.shared_maps_ @ network).argmax()] == "lacks"
        return np.sum(said & lacking) / np.sum(said | lacking)

    (networks, choices), figures = steady, {}
    for count, left in ((3, 0), (12, 0), (24, 0), (18, 0.25)):
        network, lacking = rng.choice(choices), rng.permutation(len(cohort.scans)) < count
        study = rescaled(cohort, networks, network, np.where(lacking, left, 1))
        figures[f"a network at {left:.0%} in {count}: overlap"] = overlap(
            study, networks.maps[network], lacking
        )
    for count, height in ((14, 1.5), (5, 1.5), (14, 1.0)):
        holding = rng.permutation(len(cohort.scans)) < count
        added = with_new_network(cohort, height * holding, rng)
        figures[f"a network of {height} s.d. added to {count}: overlap"] = overlap(*added, ~holding)
    return figures


def of_disconnected_networks(cohort: Cohort, rng: np.random.Generator, count: int = 8) -> Figures:
    """In `count` people, each column of a source's core is shifted in time by its own random lag."""
    untouched, answers = fit(cohort), []
    for source in untouched.shared_maps_[np.argsort(-untouched.stability_)[:3]]:
        chosen, scans = rng.permutation(len(cohort.scans)) < count, [scan.copy() for scan in cohort.scans]
        for k, column in product(np.flatnonzero(chosen), np.flatnonzero(source > 1)):
            scans[k][:, column] = np.roll(scans[k][:, column], rng.integers(len(scans[k])))
        model = fit(cohort.having(scans))
        said = model.presence_[:, np.abs(model.shared_maps_ @ source).argmax()]
        strays = np.mean(model.presence_[~chosen] == "lacks")
        answers.append([np.mean(said[chosen] == "holds"), np.mean(said[chosen] == "lacks"), strays])
    names = "disconnected: holds", "disconnected: lacks", "disconnected: lacks among the other people"
    return dict(zip(names, np.mean(answers, axis=0), strict=True))


def of_new_people(cohort: Cohort, rng: np.random.Generator, new: int = 12) -> Figures:
    """Half of the people gain a network. The last are then judged by the others' model, as by --templates."""
    holding = rng.permutation(len(cohort.scans)) % 2 > 0
    study, network = with_new_network(cohort, 1.5 * holding, rng)
    model = fit(study.part(slice(-new)))
    said, added = model.transform(study.scans[-new:]).presence, np.abs(model.shared_maps_ @ network).argmax()
    return {
        "new people: right on the added network": np.mean(
            said[:, added] == np.where(holding[-new:], "holds", "lacks")
        ),
        "new people: lacks on the others": np.sum(np.delete(said, added, axis=1) == "lacks"),
    }
