"""How each source's time course follows the task."""

import numpy as np

from jpji_bids.measures.definition import Activity, Measure


def task_effects(activity: Activity) -> dict[str, np.ndarray]:
    """By trial type, a value for each source. A source that is probably not held does not follow the task."""
    likely = (activity.presence == 1) | (activity.confidence > 0.5)
    return activity.task(activity.courses * likely) if activity.task else {}


MEASURE = Measure(
    name="task",
    compute=task_effects,
    subject="Its activity",
    meaning="its time course's relation to the task",
    axis="correlation with the task",
    rank=20,
    moderated=False,
    of_task=True,
    needs_source=False,
)
