"""The parcels of an atlas, which go by their names. They have a geometry only once the atlas is found."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from jpji_bids.errors import BadData, listed
from jpji_bids.files.names import natural_order, sidecar_of
from jpji_bids.files.writing import Transaction, as_text
from jpji_bids.spaces.interface import Image, Mismatch, Sampler, Space, TableImage
from jpji_bids.spaces.mesh import Mesh
from jpji_bids.spaces.parcels import filling
from jpji_bids.spaces.parcels.regions import Regions

UNNAMED = "column "  # starts the name of a parcel whose file gives only its place among the columns
# Files are of one atlas if neither has more than these shares of names that the other lacks.
MOST_ABSENT, MOST_FOREIGN = 0.3, 0.05


@lru_cache(maxsize=8)
def in_order(names: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names sorted, and as they are. A study's files share the one result."""
    return tuple(sorted(names, key=lambda name: (natural_order(name), name))), names


@dataclass(frozen=True, eq=False)
class Parcels(Space):
    names: tuple[str, ...]  # sorted, so that no result depends on the order of a file's columns
    listing: tuple[str, ...]  # in the input's order, which the outputs keep
    titles: tuple[str, ...] = ()  # for each name, the atlas's
    groups: tuple[str, ...] = ()  # and its network
    atlas_files: tuple[Path, ...] = ()
    regions: Regions | None = None
    precision: np.ndarray | None = None  # names x names: the inverse of the cohort's covariance
    extension = ".tsv"
    noun = "parcels"
    mismatch = Mismatch(
        "atlas",
        "have the parcels of another atlas",
        "parcellate all runs with one atlas. Columns without names must be as many in every file",
    )
    located_by = "image of the atlas"
    fills_gaps = True

    @classmethod
    def named(cls, names: Sequence[str]) -> "Parcels":
        return cls(np.ones(len(names), bool), *in_order(tuple(names)))

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names)}

    @cached_property
    def are_unnamed(self) -> bool:
        """R and MATLAB make up names from the columns' places."""
        counted = ([f"{start}{n + 1}" for n in range(len(self.names))] for start in (UNNAMED, "V", "Var"))
        return list(self.names) in counted

    def sorted_rows(self, table: np.ndarray) -> np.ndarray:
        """From a row for each parcel of the `listing` to one for each of the `names`."""
        return table[np.argsort([self.numbers[name] for name in self.listing])]

    def matches(self, other: Space) -> bool:
        return isinstance(other, Parcels) and other.names == self.names

    def goes_with(self, other: Space) -> bool:
        """A file may lack some columns. If they have no names, nothing tells which."""
        if not isinstance(other, Parcels) or self.are_unnamed or other.are_unnamed or self.matches(other):
            return self.matches(other)
        fewer, more = sorted([len(self.names), len(other.names)])
        common = len(self.numbers.keys() & other.names)
        return common >= max((1 - MOST_ABSENT) * more, (1 - MOST_FOREIGN) * fewer)

    def united(self, others: Iterable[Space]) -> "Parcels":
        listings = Counter(one.listing for one in others if isinstance(one, Parcels))
        fullest_first = sorted(listings, key=lambda names: (-len(names), -listings[names]))
        return self.named(list(dict.fromkeys(name for names in fullest_first for name in names)))

    def __str__(self) -> str:
        if self.are_unnamed:
            return f"{len(self.names)} columns without names"
        return f"{len(self.names)} parcels, from {self.listing[0]} to {self.listing[-1]}"

    def unlike(self, usual: Space) -> str:
        known = usual.numbers if isinstance(usual, Parcels) and not self.are_unnamed else self.numbers
        foreign = [name for name in self.listing if name not in known]
        return f"{self}, with {listed(foreign[:3])}" if foreign else str(self)

    def taken(self, table: np.ndarray, other: "Parcels") -> np.ndarray:
        """From a row for each of the other's names to one for each of these; NaN if it has none."""
        if other.matches(self):
            return table
        padded = np.concatenate([table, np.full((1, *table.shape[1:]), np.nan, np.float32)])
        return padded[[other.numbers.get(name, -1) for name in self.names]]

    def read(self, image: Image) -> np.ndarray:
        """Parcels that the image lacks are estimated from its others, or else zero."""
        if not isinstance(image, TableImage) or not isinstance(image.space, Parcels):
            raise BadData(f"{image.path} has no parcels, as the runs do: give a TSV with a `parcel` column.")
        if not self.numbers.keys() & image.space.names:
            raise BadData(f"{image.path} has {image.space}, but the runs have {self}: give a file of theirs.")
        maps = self.taken(image.table(), image.space).T
        if self.precision is not None:
            maps = filling.filled(maps, self.precision)
        return np.ascontiguousarray(np.nan_to_num(maps[:, self.mask]))

    def filling_from(self, datasets: Iterable[np.ndarray]) -> "Parcels":
        covariance = np.zeros((len(self.names),) * 2)
        covariance[np.ix_(self.mask, self.mask)] = filling.pooled_covariance(datasets)
        return replace(self, precision=filling.precision_of(covariance))

    def interpolated(self, values: np.ndarray, other: Space) -> np.ndarray:
        if not isinstance(other, Parcels):
            return super().interpolated(values, other)
        return np.nan_to_num(self.taken(other.spread(values), other))[self.mask]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From a row for each column to one for each name, with zeros outside the mask."""
        table = np.zeros((len(self.names), *values.shape[1:]), np.float32)
        table[self.mask] = values
        return table

    def nearest_values(self, image: Image) -> np.ndarray:
        if isinstance(image.space, Parcels):
            return np.nan_to_num(self.taken(image.only_volume(), image.space))
        if self.regions is None:
            raise BadData(
                f"{image.path} is an image, and nothing says where the parcels lie. Give their atlas's image "
                "as --atlas at the group level, or give a TSV with a `parcel` column instead."
            )
        return self.regions.commonest_values(image)

    def write(self, files: Transaction, path: Path, maps: np.ndarray, names: Sequence[str] = ()) -> None:
        """A row for each parcel, and a column for each map. Outside the mask they are n/a."""
        table = self.spread(np.atleast_2d(maps).T)
        if maps.dtype != bool:
            table[~self.mask] = np.nan
        headings = ["mask"] if maps.dtype == bool else column_names(names, table.shape[1])
        texts = {"parcel": self.names} | (
            {"name": self.titles} if self.titles not in ((), self.names) else {}
        )
        line, rows = "\t%.8g" * table.shape[1] + "\n", table.tolist()
        lines = (
            "\t".join(as_text(own[n]) for own in texts.values())
            + (line % tuple(rows[n])).replace("nan", "n/a")
            for n in map(self.numbers.__getitem__, self.listing)
        )
        files.text(path, "\t".join([*texts, *headings]) + "\n" + "".join(lines))
        meanings = {"parcel": "The parcel's column in the input.", "name": "Its name in the atlas."}
        meanings = {column: meanings[column] for column in texts} | {
            own: f"The value of {own.replace('_', ' ')} in the parcel." for own in headings
        }
        files.json(sidecar_of(path), {column: {"Description": own} for column, own in meanings.items()})

    def structures(self) -> np.ndarray:
        return np.array(self.titles or self.names)[self.mask]

    def networks(self) -> np.ndarray:
        return np.array(self.groups)[self.mask] if self.groups else super().networks()

    @property
    def described_by(self) -> tuple[Path, ...]:
        return self.atlas_files

    @property
    def located(self) -> bool:
        return self.regions is not None

    @property
    def places(self) -> Regions:
        assert self.regions is not None
        return self.regions

    def on_surface(self) -> np.ndarray:
        return self.places.on_surface[self.mask] if self.located else super().on_surface()

    def positions(self) -> np.ndarray:
        return self.places.centres[self.mask]

    def extents(self) -> np.ndarray:
        return self.places.extents[self.mask]

    def neighbours(self) -> csr_array:
        return self.places.neighbours[self.stored_places][:, self.stored_places]

    def sampler(self, values: np.ndarray, smooth: bool) -> Sampler:
        """Never smooth: a parcel has one value, and a sharp border."""
        return self.places.space.sampler(self.spread(values)[self.places.parcels], smooth=False)

    def voxel_affine(self) -> np.ndarray:
        return self.places.space.voxel_affine()

    def meshes(self) -> Mapping[str, Mesh]:
        return self.places.space.meshes()

    def on_mesh(self, values: np.ndarray, name: str) -> np.ndarray:
        return self.places.space.on_mesh(self.spread(values)[self.places.parcels], name)


def column_names(names: Sequence[str], count: int) -> list[str]:
    """`source 3` is `source_03`, as in the tables of time courses."""
    digits = max(2, len(str(count - 1)))
    names = names or [f"map {number}" for number in range(count)]
    return [re.sub(r" (\d+)$", lambda number: "_" + number[1].zfill(digits), name) for name in names]
