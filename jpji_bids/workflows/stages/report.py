"""Report: the pages, the tables for a paper, and with --figures its figures."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path

import pandas as pd

from jpji_bids.errors import AppError
from jpji_bids.files.tables import column_key
from jpji_bids.outputs.results import Results
from jpji_bids.parallel.resources import usable_cores
from jpji_bids.report.anonymous import without_folders
from jpji_bids.report.group_page import write_report
from jpji_bids.settings import Settings
from jpji_bids.stats.design import OCCASIONS, GroupDesign
from jpji_bids.workflows.stages.variables import Variables

USUAL_COLUMNS = ("age", "sex", "gender", "handedness")  # described even if no test uses them

log = logging.getLogger(__name__)


def report(
    results: Results, design: GroupDesign, variables: Variables, settings: Settings, warnings: Sequence[str]
) -> None:
    log.info("Writing the report%s.", " and the figures" * settings.figures)
    described, cores = described_columns(design, variables), usable_cores(settings.nprocs)
    folders = [*variables.folders, *folders_in(settings)]
    warnings = [without_folders(warning, folders) for warning in warnings]
    write_report(variables.cohort, results, warnings, cores, described, settings.figures)


def folders_in(settings: Settings) -> list[Path]:
    """Those that the options name, or in which the files lie that they name."""
    values = (value if isinstance(value, tuple) else (value,) for value in vars(settings).values())
    paths = [value for value in chain(*values) if isinstance(value, Path)]
    return [path if path.is_dir() else path.parent for path in paths]


def described_columns(design: GroupDesign, variables: Variables) -> pd.DataFrame:
    """A row for each dataset, for the table of demographics, which has motion and length anyway."""
    named = [
        name for name in design.table if variables.own_key(name) not in (*OCCASIONS, "mean_fd", "n_volumes")
    ]
    table = design.table[named].reindex(variables.people.index)
    for name in (name for name in USUAL_COLUMNS if name not in map(column_key, named)):
        with suppress(AppError):  # nobody asked for it, so it need not be there
            table[name] = variables.read([name], {})[0][name]
    return table.assign(**variables.sites(named))
