"""The table of every dataset's measures, for other statistics programs and for prediction."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jpji_bids.files.writing import transaction
from jpji_bids.outputs.columns import COLUMNS
from jpji_bids.outputs.paths import Outputs


def write_measures(
    outputs: Outputs, datasets: pd.DataFrame, columns: Mapping[str, np.ndarray], meanings: Mapping[str, str]
) -> None:
    """`columns` have a value for each row of `datasets`."""
    table = datasets[["dataset", "participant_id", "condition"]].join(pd.DataFrame(columns))
    with transaction() as files:
        files.table(outputs["measures"], table, COLUMNS | dict(meanings))
