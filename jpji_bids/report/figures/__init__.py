"""--figures: the report's pictures as a journal wants them, each with a caption."""

import logging
from itertools import chain
from pathlib import Path

from jpji_bids.report.analysis import Analysis
from jpji_bids.report.brain import Brain
from jpji_bids.report.figures.findings import findings
from jpji_bids.report.figures.maps import networks
from jpji_bids.report.figures.matrices import mean_connectivity, who_holds_what
from jpji_bids.report.figures.sheet import write_sheets

log = logging.getLogger(__name__)


def write_figures(analysis: Analysis, brain: Brain | None) -> list[Path]:
    if analysis.shown.empty:
        log.warning("--figures has nothing to draw, since no source is shared.")
    sheets = networks(analysis, brain), who_holds_what(analysis), mean_connectivity(analysis)
    return write_sheets(analysis.cohort.outputs, chain(*sheets, findings(analysis, brain)))
