"""The files that tell of a dataset's scan: its mean and noise images, its traces and its carpet plot."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from jpji_bids.files.names import sidecar_of
from jpji_bids.files.writing import Transaction
from jpji_bids.outputs.paths import Outputs
from jpji_bids.spaces.interface import Space

SCAN_FILES = ("scan_images", "scan_traces", "scan_carpet")
CARPET_LIMIT = 2.5  # standard deviations, at black and white
TRACES = {
    "global_signal": "The mean over the brain before denoising, without drifts. It is a percentage of the "
    "median brightness, or of the median standard deviation if the runs' mean had been removed.",
    "dvars": "The root mean square change from the last kept volume, in the same unit.",
    "image_motion": "The movement in mm that best explains that change; n/a on surfaces.",
}


class Scan(NamedTuple):
    values: dict[str, float]  # by their columns in the group's datasets table
    images: np.ndarray  # 2 x voxels: the mean (zero if it had been removed) and the noise, over their medians
    traces: np.ndarray  # volumes x TRACES
    carpet: np.ndarray  # volumes x some voxels, z-scored


def write_scan(files: Transaction, outputs: Outputs, scan: Scan, space: Space) -> dict[str, float]:
    """Returns the measures that go into the dataset's record."""
    space.write(files, outputs["scan_images"], scan.images, ["mean", "noise"])
    rows = "".join("{:.4f}\t{:.4f}\t{:.4f}\n".format(*row) for row in scan.traces.tolist())
    files.text(outputs["scan_traces"], "\t".join(TRACES) + "\n" + rows.replace("nan", "n/a"))
    files.json(
        sidecar_of(outputs["scan_traces"]), {name: {"Description": own} for name, own in TRACES.items()}
    )
    grey = np.clip(128 + 128 * scan.carpet.T / CARPET_LIMIT, 0, 255).astype(np.uint8)
    with files.open(outputs["scan_carpet"]) as file:
        Image.fromarray(grey).save(file, "png", compress_level=0)
    return {name: float(f"{value:.5g}") for name, value in scan.values.items() if np.isfinite(value)}
