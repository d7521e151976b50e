"""How time courses and connectivity follow the task. The model is in networks/time_courses.py."""

import numpy as np

from jpji_bids.measures.definition import Activity, Measure
from jpji_bids.networks.time_courses import TaskModel


def _task_effects(activity: Activity) -> dict[str, np.ndarray]:
    """By trial type and contrast, a value for each source. It is 0 if the source is probably not held."""
    likely = (activity.presence == 1) | (activity.confidence > 0.5)
    return activity.task(activity.courses * likely) if activity.task else {}


TASK_RESPONSE = Measure(
    name="task",
    compute=_task_effects,
    subject="Its activity",
    axis="response to the task",
    meaning="its time course's response to the task",
    rank=20,
    moderated=False,
    of_task=True,
    needs_source=False,
)


def task_connectivity(activity: Activity) -> dict[str, np.ndarray]:
    """By trial type or contrast, sources x sources. Datasets that are cut by condition have none."""
    return activity.task.connectivity(activity.courses) if isinstance(activity.task, TaskModel) else {}


TASK_CONNECTIVITY = Measure(
    name="task_connectivity",
    compute=task_connectivity,
    of="pairs",
    subject="Its connectivity",
    meaning="how its correlation with each other source changed with the task",
    axis="change in correlation with the task",
    rank=52,
    moderated=False,  # the terms have different units
    of_task=True,
)
