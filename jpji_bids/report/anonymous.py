"""What may leave the lab: the page that names nobody, and warnings without the machine's folders.

That page is not the full report with parts cut out. Its template is given only what is listed here, and
nothing listed has a row for each person. So what is added to the full report does not reach it.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jpji_bids.report.data import ReportData
from jpji_bids.report.pages import render

# Of the full report's content, these parts are about the group alone.
SHARED_PARTS = ("title", "stamp", "overview", "tables", "connectivity", "states", "methods")
CARD_PARTS = ("row", "map", "differences")
ABSOLUTE_FOLDERS = re.compile(r"(?<![\w.:/-])/(?:[^\s/]+/)+")


def anonymous_page(analysis: ReportData, content: Mapping[str, Any]) -> str:
    """`content` is that of the full report. Its warnings name people, so they are only counted."""
    page = render(
        "anonymous.html",
        scripts=["viewer", "matrices"],
        **{part: content[part] for part in SHARED_PARTS},
        noun=analysis.noun,
        n_participants=len(analysis.cohort.participants),
        n_warnings=len(content["warnings"]),
        converged=analysis.results.record.converged,
        hypotheses=[
            replace(hypothesis, findings=[finding.without_people() for finding in hypothesis.findings])
            for hypothesis in content["hypotheses"]
        ],
        featured=[{key: card[key] for key in CARD_PARTS} for card in content["featured"]],
        noise=[{key: card[key] for key in CARD_PARTS} for card in content["noise"]],
        viewer=content["viewer"] and _without_means(content["viewer"]),
    )
    return _without_labels(page, analysis.cohort.participants)


def _without_means(viewer: Mapping[str, Any]) -> dict[str, Any]:
    """A group's mean map may be that of two people. The means' arrays come last."""
    maps = {key: entry for key, entry in viewer["maps"].items() if not key.startswith("mean-")}
    last = max(max(entry["codes"], entry["significant"] or 0) for entry in maps.values())
    return {**viewer, "maps": maps, "arrays": viewer["arrays"][: last + 1], "left_out": 0}


def _without_labels(page: str, participants: Sequence[str]) -> str:
    """Users' own text may hold one: the name of a source, of a file of templates, or of another analysis."""
    known = set(participants)

    def hidden(match: re.Match) -> str:
        starts_file_name = page.startswith("_", match.end())
        return "a participant" if f"sub-{match[1]}" in known or starts_file_name else match[0]

    return re.sub(r"[Ss]ub-([A-Za-z0-9+]+)", hidden, page)


def without_folders(warning: str, folders: Iterable[Path]) -> str:
    """Paths hold users' names. Those within the `folders`, which may have spaces, become relative to them."""
    for folder in sorted((folder for folder in folders if folder.name), key=lambda path: -len(str(path))):
        pattern = rf"(?<![\w./-]){re.escape(str(folder))}(/|(?![\w-]))"
        warning = re.sub(pattern, lambda match, name=folder.name: "" if match[1] else name, warning)  # type: ignore[misc]
    return ABSOLUTE_FOLDERS.sub("", warning)
