"""What a format must provide: an `Image` for its files, and a `Space` for its voxels, vertices or parcels.

A space's geometry is optional. Without it, only pictures of maps, clusters and anatomical names are left out.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from jpji_bids.errors import BadData, UsageError
from jpji_bids.files.writing import Transaction
from jpji_bids.spaces.mesh import Mesh

Sampler = Callable[[np.ndarray], np.ndarray]  # from points x 3, in mm, to the values there

LEAST_SIGNAL = 0.02  # of the bright places' signal; about the level of the noise
BRIGHT_PERCENTILE = 90


@dataclass(frozen=True, eq=False)
class Image(ABC):
    """A file whose header has been read."""

    path: Path
    space: "Space"  # with every place in its mask
    volumes: int
    time_step: float  # the header's, in `time_unit`
    time_unit: str
    labels: Mapping[int, str] = field(default_factory=dict, kw_only=True)  # the names in an atlas's file
    blank: np.ndarray | None = field(default=None, kw_only=True)  # for each volume: it holds no data

    @abstractmethod
    def stream(self) -> Iterator[np.ndarray]:
        """Each volume in turn, in the shape of a mask. It is only valid until the next is asked for."""

    @abstractmethod
    def columns(self, places: np.ndarray) -> np.ndarray:
        """Volumes x places as float32, for a space's `stored_places`."""

    def only_volume(self) -> np.ndarray:
        if self.volumes != 1:
            raise BadData(f"{self.path} has {self.volumes} volumes: a 3-D image, or one map, is needed here.")
        return [volume.copy() for volume in self.stream()][0]  # noqa: RUF015 (reads on to the checksum)


@dataclass(frozen=True, eq=False)
class TableImage(Image):
    """One that is read whole."""

    @abstractmethod
    def table(self) -> np.ndarray:
        """Places x volumes, as a new float32 array."""

    def stream(self) -> Iterator[np.ndarray]:
        yield from self.table().T

    def columns(self, places: np.ndarray) -> np.ndarray:
        return transposed_rows(self.table(), places)


class Mismatch(NamedTuple):
    """The words for runs or datasets whose places differ."""

    subject: str  # they differ in their ...
    verb: str  # these runs ... than the rest
    cure: str  # leave them out, or ...
    stored_cure: str = "on runs that have the same"  # run the participant level again ...


@dataclass(frozen=True, eq=False)
class Space(ABC):
    """The places of an image, and those among them that are an array's columns.

    A format needs only the class's constants and its three abstract methods, if its images are tables.
    """

    mask: np.ndarray  # its True cells, in C order, are the columns; the order criteria take its neighbours
    extension: ClassVar[str]  # of the images that it writes
    noun: ClassVar[str]  # for its columns, in the plural
    mismatch: ClassVar[Mismatch]
    # Few columns are too precious for the group to keep only those that everybody has. See `filling_from`.
    fills_gaps: ClassVar[bool] = False
    all_tissues: ClassVar[bool] = False  # the columns include white matter, fluid and the brain's edge
    extent_power: ClassVar[float] = 1.0  # of a cluster's size, in its enhancement
    located_by: ClassVar[str] = "geometry"  # what is missing if it is not `located`

    @abstractmethod
    def write(self, files: Transaction, path: Path, maps: np.ndarray, names: Sequence[str] = ()) -> None:
        """Maps x columns, or one map; empty outside the mask. Not every format keeps the maps' `names`."""

    def write_components(self, files: Transaction, path: Path, maps: np.ndarray) -> None:
        """Components x columns of unit variance. They are many, and four decimals are enough."""
        self.write(files, path, maps)

    @abstractmethod
    def matches(self, other: "Space") -> bool:
        """Are the places the same, whatever the masks?"""

    @abstractmethod
    def __str__(self) -> str:
        """The places, for messages."""

    def goes_with(self, other: "Space") -> bool:
        """Can the two be in one study, though one may lack some places of the other?"""
        return self.matches(other)

    def united(self, others: Iterable["Space"]) -> "Space":
        """All the places of spaces that go with this one."""
        return self

    def filling_from(self, datasets: Iterable[np.ndarray]) -> "Space":
        """A space whose `read` estimates missing columns, as learnt from components x columns arrays."""
        return self

    def unlike(self, usual: "Space") -> str:
        """For a message on places that do not match."""
        return str(self)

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
        if image.space.matches(self):
            return image.columns(self.stored_places)
        volumes = (np.nan_to_num(volume.ravel(), posinf=0, neginf=0) for volume in image.stream())
        return np.array([self.interpolated(volume, image.space) for volume in volumes], np.float32)

    # Reading a run.

    def brain_mask(self, run: Image, skull_stripped: bool) -> np.ndarray:
        """For a run that comes without one."""
        return np.ones(self.mask.shape, bool)

    def resampled(self, size: float | None) -> "Space":
        """All the places that `smooth` would give."""
        if size is not None:
            raise UsageError(
                f"--voxel-size resamples volumes, and these runs have {self.noun}: leave it out."
            )
        return self.within(np.ones(self.mask.shape, bool))

    def smooth(self, run: Image, fwhm: float, size: float | None) -> tuple[np.ndarray, "Space", np.ndarray]:
        """Time x columns, their space, and each volume's brightness. Those without signal are dropped."""
        table, valid, brightness = self.usable_table(run)
        return transposed_rows(table, np.flatnonzero(valid)), self.within(valid), brightness

    def usable_table(self, run: Image) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Places x volumes less their baseline, which places have signal, and each volume's brightness."""
        assert isinstance(run, TableImage)
        table = run.table()
        low = table.min(axis=1)
        high = table.max(axis=1)
        valid = self.mask & self.brain_mask(run, True) & np.isfinite(low) & np.isfinite(high) & (high > low)
        valid[valid] = with_signal(np.maximum(-low, high)[valid])
        table[~valid] = 0
        brightness = table.sum(axis=0, dtype=float) / max(valid.sum(), 1)
        table -= table[:, :1].copy()  # removing the baseline first keeps float32 precise enough
        return table, valid, brightness

    def kernel_mb(self, fwhm: float) -> float:
        """The memory that smoothing needs beside the data."""
        return 0.0

    # Taking values from other places.

    def interpolated(self, values: np.ndarray, other: "Space") -> np.ndarray:
        """One map, from the other space's columns to these."""
        raise BadData(f"A file has {other}, but the runs have {self}: give one like theirs.")

    def covered_by(self, other: "Space") -> "Space":
        """These places, within the mask of a space that has others."""
        return self.within(self.resampled(None).interpolated(np.ones(other.size), other) > 0.9)

    def nearest_values(self, image: Image) -> np.ndarray:
        """A mask or an atlas at every place, though it may have other places itself."""
        image.only_volume()
        return np.nan_to_num(self.resampled(None).read(image)[0]).reshape(self.mask.shape)

    # Geometry. The answers here are those of a space that has none.

    def structures(self) -> np.ndarray:
        """For each column, what the file itself calls it, such as "left thalamus"; else an empty string."""
        return np.full(self.size, "")

    def networks(self) -> np.ndarray:
        """For each column, the network or region that it is known to be part of; else an empty string."""
        return np.full(self.size, "")

    @property
    def described_by(self) -> tuple[Path, ...]:
        """The files of an atlas that gave those two, if the runs did not."""
        return ()

    def on_surface(self) -> np.ndarray:
        """For each column, whether it lies on the cortex's mesh, so that its extent is an area."""
        return np.zeros(self.size, bool)

    def edge(self, depth: float) -> np.ndarray:
        """For each column, whether it lies in the brain's outer layer of about so many mm."""
        return np.zeros(self.size, bool)

    @property
    def located(self) -> bool:
        """Only then can the methods from `positions` to `on_mesh` be called."""
        return False

    def positions(self) -> np.ndarray:
        """Columns x 3, in mm."""
        raise NotImplementedError

    def extents(self) -> np.ndarray:
        """For each column, the volume or area that it stands for."""
        raise NotImplementedError

    def neighbours(self) -> csr_array:
        """Columns x columns, symmetric: which touch each other."""
        raise NotImplementedError

    def sampler(self, values: np.ndarray, smooth: bool) -> Sampler:
        """For drawing one map in slices."""
        raise NotImplementedError

    def voxel_affine(self) -> np.ndarray:
        """4 x 4: from the voxels that the `sampler` reads to mm. Where there are none, 2 mm will do."""
        return np.diag([2.0, 2, 2, 1])

    def meshes(self) -> Mapping[str, Mesh]:
        """By hemisphere, if any column is `on_surface`."""
        raise NotImplementedError

    def on_mesh(self, values: np.ndarray, name: str) -> np.ndarray:
        """One map at every vertex of a hemisphere's mesh. It is empty if the files lack that hemisphere."""
        raise NotImplementedError

    @property
    def mesh_origin(self) -> str | None:
        """For the records: where the geometry came from, if not from the run's file."""
        return None

    def write_mesh(self, files: Transaction, path: Path) -> None:  # noqa: B027
        """Store such a geometry, so that nothing later need find it again."""

    def with_stored_mesh(self, path: Path, origin: str | None) -> Self:
        return self


def transposed_rows(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """These rows of a places x time table, as time x columns. In blocks, it takes a third of the time."""
    data = np.empty((table.shape[1], len(places)), np.float32)
    for start in range(0, len(places), 256):
        data[:, start : start + 256] = table[places[start : start + 256]].T
    return data


def with_signal(peaks: np.ndarray) -> np.ndarray:
    """Which places were scanned, by the largest magnitude of each.

    Outside the field of view, resampling leaves values near zero that still vary. Taken for data, they
    would say that the person lacks whatever source lies there.
    """
    return peaks > LEAST_SIGNAL * np.percentile(peaks, BRIGHT_PERCENTILE) if peaks.size else peaks > 0


def describe_spaces(spaces: Sequence[Space]) -> list[str]:
    """For each of the spaces, words that are the same only for those that go together."""
    distinct = distinct_spaces(spaces)
    words = {}
    for space, _ in (commonest := Counter(distinct).most_common()):
        usual = commonest[0][0]
        words[space] = str(space) if space is usual else space.unlike(usual)
        if space is not usual and words[space] == str(usual):
            words[space] += ", slightly moved"
    return [words[space] for space in distinct]


def distinct_spaces(spaces: Sequence[Space]) -> list[Space]:
    """For each of the spaces, the first that goes with it. These can be counted."""
    known: list[Space] = []
    for space in spaces:
        if not any(map(space.goes_with, known)):
            known.append(space)
    return [next(filter(space.goes_with, known)) for space in spaces]
