"""The participant level's units of work."""

from dataclasses import dataclass

import numpy as np

from jpji_bids.files.names import Entities, prefix_of
from jpji_bids.inputs.events import during_events, trial_key
from jpji_bids.inputs.runs import Run
from jpji_bids.settings import Settings


@dataclass(frozen=True)
class PlannedDataset:
    entities: Entities
    runs: tuple[Run, ...]
    condition: str | None = None

    @property
    def name(self) -> str:
        return prefix_of(self.entities)

    def rows(self, run: Run, volumes: np.ndarray, settings: Settings) -> np.ndarray:
        """Which of these volumes of the run belong to the dataset."""
        if self.condition is None or run.events is None:
            return np.ones(len(volumes), bool)
        timings = run.events.timings.get(trial_key(self.condition), np.empty((0, 2)))
        return during_events(timings, run.times(volumes), settings.hemodynamic_delay, run.repetition_time)

    def volumes(self, run: Run, settings: Settings) -> int:
        return int(self.rows(run, run.kept_volumes(run.dummy_scans or 0), settings).sum())


@dataclass(frozen=True)
class ParticipantJob:
    """Runs that are cleaned together, and the datasets that are cut from them."""

    runs: tuple[Run, ...]
    datasets: tuple[PlannedDataset, ...]

    @property
    def subject(self) -> str:
        return self.runs[0].files.entities["sub"]
