"""How much the connectivity of each two sources changes during a scan."""

import numpy as np
from scipy.spatial.distance import squareform

from jpji_bids.measures.definition import Activity, Measure
from jpji_bids.networks.dynamics import STEPS_IN_A_WINDOW, sliding_windows, windowed_connectivity


def variability(activity: Activity) -> np.ndarray:
    """Sources x sources: the standard deviation of Fisher's z over the sliding windows."""
    windows = sliding_windows(activity.runs, activity.choices.window_seconds)
    if len(windows) <= STEPS_IN_A_WINDOW:  # they would all overlap
        return np.full(2 * activity.presence.shape, np.nan)
    return squareform(windowed_connectivity(activity.courses, windows).std(axis=0, dtype=float))


MEASURE = Measure(
    name="variability",
    compute=variability,
    of="pairs",
    subject="The variability of its connectivity",
    meaning="the standard deviation of its connectivity over sliding windows",
    axis="standard deviation of Fisher's z",
    rank=70,
    grows_with_length=True,
    dynamic=True,
)
