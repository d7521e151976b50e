"""What a format must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Self

import numpy as np
from scipy.sparse import csr_array

from jpji_bids.errors import BadData
from jpji_bids.files.writing import Transaction

LEAST_SIGNAL = 0.02  # of the bright places' signal; about the level of the noise
BRIGHT_PERCENTILE = 90

Sampler = Callable[[np.ndarray], np.ndarray]  # from points x 3, in mm, to the values there


@dataclass(frozen=True, eq=False)
class Image(ABC):
    """A file whose header has been read."""

    path: Path
    space: "Space"  # with every place in its mask
    volumes: int
    time_step: float  # the header's, in `time_unit`
    time_unit: str
    labels: Mapping[int, str] = field(default_factory=dict, kw_only=True)  # an atlas's own names

    @abstractmethod
    def stream(self) -> Iterator[np.ndarray]:
        """Each volume in turn, in the shape of a mask. It is only valid until the next is asked for."""

    def only_volume(self) -> np.ndarray:
        if self.volumes != 1:
            raise BadData(f"{self.path} has {self.volumes} volumes: a 3-D image, or one map, is needed here.")
        return [volume.copy() for volume in self.stream()][0]  # noqa: RUF015 (reads on to the checksum)


@dataclass(frozen=True, eq=False)
class Space(ABC):
    """The places of an image, and those among them that are an array's columns."""

    mask: np.ndarray  # its True cells, in C order, are the columns; the order criteria take its neighbours
    extension: ClassVar[str]  # of the images that it writes
    extent_power: ClassVar[float]  # of a cluster's size, in its enhancement
    noun: ClassVar[str]  # for its columns, in the plural
    all_tissues: ClassVar[bool]  # False if the columns are only grey matter

    @property
    def located(self) -> bool:
        """If not, a mesh is missing: there are no positions, extents, neighbours, edge or sampler."""
        return True

    @property
    def mesh_origin(self) -> str | None:
        """Which mesh it lies on, for the records."""
        return None

    @cached_property
    def size(self) -> int:
        return int(self.mask.sum())

    @cached_property
    def stored_places(self) -> np.ndarray:
        """Where the columns lie in a volume whose first axis is fastest, as in a file."""
        return np.ravel_multi_index(np.nonzero(self.mask), self.mask.shape, order="F")

    def within(self, mask: np.ndarray) -> Self:
        return replace(self, mask=mask)

    def read(self, image: Image) -> np.ndarray:
        """Volumes x columns, as float32; interpolated, with NaN as 0, if the image has other places."""
        maps, same = np.empty((image.volumes, self.size), np.float32), image.space.matches(self)
        for index, volume in enumerate(image.stream()):
            maps[index] = (
                volume.ravel(order="F").take(self.stored_places)
                if same
                else self.interpolated(np.nan_to_num(volume.ravel(), posinf=0, neginf=0), image.space)
            )
        return maps

    def unlike(self, usual: "Space") -> str:
        """For a message on places that do not match."""
        return str(self)

    def kernel_mb(self, fwhm: float) -> float:
        """The memory that smoothing needs beside the data."""
        return 0.0

    def structures(self) -> np.ndarray:
        """For each column, what the file itself calls it, such as "left thalamus"; else an empty string."""
        return np.full(self.size, "")

    def on_surface(self) -> np.ndarray:
        """For each column, whether it is a vertex, whose extent is an area."""
        return np.zeros(self.size, bool)

    @abstractmethod
    def write(self, files: Transaction, path: Path, maps: np.ndarray, names: Sequence[str] = ()) -> None:
        """Maps x columns, or one map; zero outside the mask. Not every format keeps the maps' `names`."""

    @abstractmethod
    def matches(self, other: "Space") -> bool:
        """Are the places the same, whatever the masks?"""

    @abstractmethod
    def __str__(self) -> str:
        """The places, for messages."""

    @abstractmethod
    def nearest_values(self, image: Image) -> np.ndarray:
        """A mask or an atlas at every place, though it may have other places itself."""

    @abstractmethod
    def covered_by(self, other: "Space") -> "Space":
        """These places, within the mask of a space that has others."""

    @abstractmethod
    def interpolated(self, values: np.ndarray, other: "Space") -> np.ndarray:
        """One map, from the other space's columns to these."""

    @abstractmethod
    def brain_mask(self, run: Image, skull_stripped: bool) -> np.ndarray:
        """For a run that comes without one."""

    @abstractmethod
    def resampled(self, size: float | None) -> "Space":
        """All the places that `smooth` would give."""

    @abstractmethod
    def smooth(self, run: Image, fwhm: float, size: float | None) -> tuple[np.ndarray, "Space", np.ndarray]:
        """Time x columns, their space, and each volume's brightness. Those without signal are dropped."""

    @abstractmethod
    def neighbours(self) -> csr_array:
        """Columns x columns, symmetric: which touch each other."""

    @abstractmethod
    def edge(self, depth: float) -> np.ndarray:
        """For each column, whether it lies in the mask's outer layer of about so many mm."""

    @abstractmethod
    def positions(self) -> np.ndarray:
        """Columns x 3, in mm."""

    @abstractmethod
    def extents(self) -> np.ndarray:
        """For each column, the volume or area that it stands for."""

    @abstractmethod
    def sampler(self, values: np.ndarray, smooth: bool) -> Sampler:
        """For drawing one map."""


def with_signal(peaks: np.ndarray) -> np.ndarray:
    """Which places were scanned, by the largest magnitude of each.

    Outside the field of view, resampling leaves values near zero that still vary. Taken for data, they
    would say that the person lacks whatever source lies there.
    """
    return peaks > LEAST_SIGNAL * np.percentile(peaks, BRIGHT_PERCENTILE) if peaks.size else peaks > 0


def differences(spaces: Sequence[Space]) -> list[str]:
    """For each of the spaces, words that are the same only for those that match."""
    distinct = distinct_spaces(spaces)
    usual = max(dict.fromkeys(distinct), key=distinct.count, default=None)
    words = {one: str(one) if one is usual or usual is None else one.unlike(usual) for one in set(distinct)}
    return [
        words[one] + ", slightly moved" * (one is not usual and words[one] == str(usual)) for one in distinct
    ]


def distinct_spaces(spaces: Sequence[Space]) -> list[Space]:
    """For each of the spaces, the first that matches it. These can be counted."""
    known: list[Space] = []
    for space in spaces:
        known += [] if any(map(space.matches, known)) else [space]
    return [next(filter(space.matches, known)) for space in spaces]
