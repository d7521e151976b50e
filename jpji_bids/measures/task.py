"""How each source's time course responds to the task. The model is in networks/task_model.py."""

import numpy as np

from jpji_bids.measures.definition import Activity, Measure


def task_effects(activity: Activity) -> dict[str, np.ndarray]:
    """By trial type and contrast, a value for each source. It is 0 if the source is probably not held."""
    likely = (activity.presence == 1) | (activity.confidence > 0.5)
    return activity.task(activity.courses * likely) if activity.task else {}


MEASURE = Measure(
    name="task",
    compute=task_effects,
    subject="Its activity",
    axis="response to the task",
    meaning="its time course's response to the task",
    rank=20,
    moderated=False,
    of_task=True,
    needs_source=False,
)
