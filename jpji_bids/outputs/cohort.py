"""The stored datasets of one group analysis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from jpji_bids.files.names import Entities, common_entities, prefix_of
from jpji_bids.outputs.paths import Outputs
from jpji_bids.outputs.stored import Remembered, Stored
from jpji_bids.spaces.interface import Space


@dataclass(frozen=True, eq=False)
class Cohort:
    datasets: Sequence[Stored]
    orders: Sequence[int]
    space: Space  # of the voxels that all datasets have
    coverage: Sequence[float]
    output_dir: Path

    def of(self, chosen: Sequence[int]) -> "Cohort":
        """Only these datasets, on the same voxels."""
        datasets, orders = [self.datasets[k] for k in chosen], [self.orders[k] for k in chosen]
        return replace(self, datasets=datasets, orders=orders, coverage=[self.coverage[k] for k in chosen])

    def remembered(self) -> "Cohort":
        datasets = [Remembered(one.entities, one.outputs, one.record) for one in self.datasets]
        return replace(self, datasets=datasets)

    @cached_property
    def participants(self) -> list[str]:
        return list(dict.fromkeys(dataset.participant for dataset in self.datasets))

    @property
    def entities(self) -> Entities:
        return common_entities([dataset.entities for dataset in self.datasets], ignoring=["sub"])

    @cached_property
    def outputs(self) -> Outputs:
        return Outputs(self.output_dir / "group", prefix_of(self.entities), self.space.extension)

    @property
    def conditions(self) -> list[str | None]:
        """What tells one person's datasets apart, and can be compared within people."""
        if self.datasets[0].condition is not None:
            spellings = {str(one.condition).casefold(): one.condition for one in reversed(self.datasets)}
            return [spellings[str(one.condition).casefold()] for one in self.datasets]
        for key in ("ses", "task"):
            values = [one.entities.get(key) for one in self.datasets]
            pairs = {(one.participant, value) for one, value in zip(self.datasets, values, strict=True)}
            if None not in values and len(pairs) > len({participant for participant, _ in pairs}):
                return [f"{key}-{value}" for value in values]
        return [None] * len(self.datasets)
