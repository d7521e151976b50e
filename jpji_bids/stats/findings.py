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

# An effect is cleared of a confound if its t keeps this share when that is a covariate.
KEPT = 0.8
KEPT_BY_A_STEP = (
    1 + LEAST_APART**2 / 4
) ** -0.5  # of a contrast, by a confound whose groups lie so far apart
OVERLAP = 0.2  # the correlation between two group maps
STATIC = "static connectivity and spectra (stationary data that share them show it too)"


@dataclass
class Finding:
    lead: Test
    number: int
    sources: set[int]  # any further test of these tells the same story


def _could_explain(confound: np.ndarray, test: Test) -> bool:
    """Does the test's t fall to `KEPT` of itself, once the participants' `confound` is a covariate?"""
    usable = np.isfinite(confound[test.known])
    if test.model is None or not usable.any():
        return False
    model = test.model.of(usable)
    values = test.values[test.known][usable, None]
    adjusted = model.adjusting_for(confound[test.known][usable])
    if not adjusted.is_estimable:
        return model.is_estimable
    before, after = (robust_t(each, fit(each, values).residuals.T)[0] for each in (model, adjusted))
    return bool(after * before <= KEPT * before**2)


def _is_not_cleared(confound: np.ndarray, test: Test) -> bool:
    """Adjusting cannot clear an effect of a confound that is nearly the contrast itself: too little is left.

    Who holds a source follows a confound by a step and not along a line, so there a far smaller one counts.
    """
    usable = np.isfinite(confound[test.known])
    if test.model is None or not (model := test.model.of(usable)).is_estimable:
        return False
    left = share_left(model, model.adjusting_for(confound[test.known][usable]))
    return left <= (KEPT_BY_A_STEP if test.question.kind.yes_or_no else KEPT) or _could_explain(
        confound, test
    )


def _overlaps(test: Test, lead: Test, shared_maps: np.ndarray) -> bool:
    """Does the source of an earlier finding's `lead` lie where this test's peak or sources do?"""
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
    rows = {}
    widespread = _widespread_amplitudes(list(significant.values()), tested or len(shared_maps))
    for key, test in sorted(significant.items(), key=lambda pair: _rank(pair[1])):
        sources = test.question.sources
        is_pair = test.question.other_source is not None
        others = (confound for confound in confounds if confound.source not in sources)
        causes = name_confounds(confound for confound in others if _is_not_cleared(confound.values, test))
        if isinstance(test.question, DynamicQuestion):
            static = contrast.rows(differences(contrast.averages, test.question.stationary))
            if _is_not_cleared(static, test):
                causes.append(STATIC)
        finding = _finding_of(test, findings, shared_maps)
        if finding is None:
            finding = Finding(test, len(findings) + 1, set(sources))
            findings.append(finding)
        is_widespread = bool(sources) and sources <= widespread
        if not is_pair:
            finding.sources |= widespread if test.question.kind.is_log_size and is_widespread else sources
        lead = finding.lead.question
        if is_widespread:
            causes.append("a change in most sources' amplitudes")
        elif sources and not lead.kind.passes_share_to and not sources & lead.sources:
            causes.append(f"overlap with source {lead.source}")
        elif test.peak is not None and _is_coupled(test, finding.lead):
            causes.append(f"its connectivity with source {min(lead.sources - sources)}")
        rows[key] = finding.number, caution_of(causes)
    table = pd.DataFrame(list(rows.values()), list(rows), ["finding", "caution"])
    return table.astype({"finding": "Int64"})


def _is_coupled(test: Test, lead: Test) -> bool:
    """A personal map takes in some of the sources whose time courses follow its own."""
    return lead.question.other_source is not None and _could_explain(lead.values, test)


def _widespread_amplitudes(significant: Sequence[Test], sources: int) -> set[int]:
    """The sources whose amplitudes differ, if most do. That speaks of the scans more than of a network."""
    changed = {
        source for test in significant if test.question.kind.is_log_size for source in test.question.sources
    }
    return changed if len(changed) > max(2, sources / 2) else set()


def _rank(test: Test) -> tuple[float, float]:
    return test.question.kind.rank, -test.score


def _finding_of(test: Test, findings: Sequence[Finding], shared_maps: np.ndarray) -> Finding | None:
    """The earlier finding that the test belongs to: of the same source, or one that shows through."""
    kind = test.question.kind
    sources = test.question.sources
    for finding in findings:
        if finding.sources & sources or (not sources and finding.lead.question.kind == kind):
            return finding
    for finding in findings:
        if kind.is_sum and finding.lead.question.kind.passes_share_to:  # a part of the whole brain's pattern
            return finding
    if kind.yes_or_no:  # the presence model tells overlapping sources apart
        return None
    near = (finding for finding in findings if _overlaps(test, finding.lead, shared_maps))
    return next((finding for finding in near if _could_explain(finding.lead.values, test)), None)
