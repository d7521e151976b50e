"""Which significant tests tell one story, and what else could explain them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jpji_bids.stats.clusters import IN_A_MAP
from jpji_bids.stats.confounding import LEAST_APART, Confound, caution_of, name_confounds, share_left
from jpji_bids.stats.design import Contrast
from jpji_bids.stats.linear import fit, robust_t
from jpji_bids.stats.tester import Test
from jpji_bids.stats.values import DynamicQuestion, differences

# An effect is cleared of a rival explanation if its t keeps this share when that is a covariate.
KEPT = 0.8
KEPT_BY_A_STEP = (1 + LEAST_APART**2 / 4) ** -0.5  # of a contrast, by a rival whose groups lie so far apart
OVERLAP = 0.2  # the correlation between two group maps
STATIC = "static connectivity and spectra (stationary data that share them show it too)"


@dataclass
class Finding:
    lead: Test
    number: int
    sources: set[int]  # any further test of these tells the same story


def could_explain(rival: np.ndarray, test: Test) -> bool:
    """`rival` has a value for each participant."""
    usable = np.isfinite(rival[test.known])
    if test.model is None or not usable.any():
        return False
    model, values = test.model.of(usable), test.values[test.known][usable, None]
    adjusted = model.adjusting_for(rival[test.known][usable])
    if not adjusted.is_estimable:
        return model.is_estimable
    before, after = (robust_t(each, fit(each, values).residuals.T)[0] for each in (model, adjusted))
    return bool(after * before <= KEPT * before**2)


def is_not_cleared(rival: np.ndarray, test: Test) -> bool:
    """Adjusting cannot clear an effect of a rival that is nearly the contrast itself: too little is left.

    Who holds a source follows a rival by a step and not along a line, so there a far smaller one counts.
    """
    usable = np.isfinite(rival[test.known])
    if test.model is None or not (model := test.model.of(usable)).is_estimable:
        return False
    left = share_left(model, model.adjusting_for(rival[test.known][usable]))
    return left <= (KEPT_BY_A_STEP if test.question.kind.yes_or_no else KEPT) or could_explain(rival, test)


def overlaps(test: Test, lead: Test, shared_maps: np.ndarray) -> bool:
    if len(lead.question.sources) != 1:  # a change of coupling does not show through
        return False
    theirs = shared_maps[lead.question.source]
    if test.peak is not None:
        return bool(abs(theirs[test.peak]) > IN_A_MAP)
    return any(abs(shared_maps[source] @ theirs) > OVERLAP * len(theirs) for source in test.question.sources)


def group_into_findings(
    contrast: Contrast,
    significant: Mapping[int, Test],
    shared_maps: np.ndarray,
    confounds: Sequence[Confound],
    tested: int | None = None,
) -> pd.DataFrame:
    """For each test, by its key: the number of its `finding`, from 1, and any `caution`.

    `tested` counts the sources that were tested, if the user chose them.
    """
    findings: list[Finding] = []
    rows, widespread = {}, widespread_amplitudes(list(significant.values()), tested or len(shared_maps))
    for key, test in sorted(significant.items(), key=lambda pair: rank(pair[1])):
        sources, is_pair = test.question.sources, test.question.other_source is not None
        others = (rival for rival in confounds if rival.source not in sources)
        rivals = name_confounds(rival for rival in others if is_not_cleared(rival.values, test))
        if isinstance(test.question, DynamicQuestion):
            static = contrast.rows(differences(contrast.averages, test.question.stationary))
            rivals += [STATIC] * is_not_cleared(static, test)
        home = next(
            (
                finding
                for finding in findings
                if finding.sources & sources
                or (not sources and finding.lead.question.kind == test.question.kind)
            ),
            None,
        )
        widespread_home = next(
            (found for found in findings if found.lead.question.kind.passes_share_to), None
        )
        if test.question.kind.is_sum:  # a source's pattern is a part of the whole brain's
            home = home or widespread_home
        home = home or showing_through(test, findings, shared_maps)
        if home is None:
            findings.append(home := Finding(test, len(findings) + 1, set(sources)))
        if not is_pair:
            home.sources |= (
                widespread if test.question.kind.is_log_size and sources <= widespread else sources
            )
        if sources and sources <= widespread:
            rivals.append("a change in most sources' amplitudes")
        elif sources and home is not widespread_home and not sources & home.lead.question.sources:
            rivals.append(f"overlap with source {home.lead.question.source}")
        elif test.peak is not None and is_coupled(test, home.lead):
            rivals.append(f"its connectivity with source {min(home.lead.question.sources - sources)}")
        rows[key] = home.number, caution_of(rivals)
    table = pd.DataFrame(list(rows.values()), list(rows), ["finding", "caution"])
    return table.astype({"finding": "Int64"})


def is_coupled(test: Test, lead: Test) -> bool:
    """A personal map takes in some of the sources whose time courses follow its own."""
    return lead.question.other_source is not None and could_explain(lead.values, test)


def widespread_amplitudes(significant: Sequence[Test], sources: int) -> set[int]:
    """The sources whose amplitudes differ, if most do. That speaks of the scans more than of a network."""
    changed = {
        source for test in significant if test.question.kind.is_log_size for source in test.question.sources
    }
    return changed if len(changed) > max(2, sources / 2) else set()


def rank(test: Test) -> tuple[float, float]:
    return test.question.kind.rank, -test.score


def showing_through(test: Test, findings: Sequence[Finding], shared_maps: np.ndarray) -> Finding | None:
    """An earlier finding that lies in the same place and could explain this test."""
    if test.question.kind.yes_or_no:  # the presence model tells overlapping sources apart
        return None
    near = (finding for finding in findings if overlaps(test, finding.lead, shared_maps))
    return next((finding for finding in near if could_explain(finding.lead.values, test)), None)
