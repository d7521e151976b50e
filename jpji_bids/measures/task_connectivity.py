"""How the connectivity of each two sources changes with the task."""

import numpy as np

from jpji_bids.measures.definition import Activity, Measure
from jpji_bids.networks.task_model import TaskModel


def task_connectivity(activity: Activity) -> dict[str, np.ndarray]:
    """By trial type or contrast, sources x sources. Datasets that are cut by condition have none."""
    return activity.task.connectivity(activity.courses) if isinstance(activity.task, TaskModel) else {}


MEASURE = Measure(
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
