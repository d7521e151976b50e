"""The files of --figures."""

import glob
import logging
from pathlib import Path

from jpji_bids.files.writing import writing_to
from jpji_bids.outputs.paths import Outputs

FORMATS = ("svg", "pdf", "png")

log = logging.getLogger(__name__)


def figure_path(outputs: Outputs, name: str, extension: str) -> Path:
    return outputs.folder / "figures" / f"{outputs.start}desc-{name}_figure.{extension}"


def figure_files(outputs: Outputs) -> list[Path]:
    """Those of this analysis that are there."""
    pattern = f"figures/{glob.escape(outputs.start)}desc-*_figure.*"
    return sorted(path for path in outputs.folder.glob(pattern) if path.suffix[1:] in (*FORMATS, "txt"))


def remove_figures(outputs: Outputs, quietly: bool) -> None:
    """An earlier run's figures would pass for this run's."""
    if (paths := figure_files(outputs)) and not quietly:
        log.info("The earlier run's figures in %s are removed. --figures makes them again.", paths[0].parent)
    for path in paths:
        with writing_to(path):
            path.unlink(missing_ok=True)
