"""The parcels of an atlas, which go by their names. They have a geometry only once the atlas is found."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jpji_bids.errors import BadData, listed
from jpji_bids.files.names import natural_order, sidecar_of
from jpji_bids.files.writing import Transaction, as_text, matrix_lines
from jpji_bids.spaces.interface import Image, Mismatch, Sampler, Space, TableImage
from jpji_bids.spaces.mesh import Mesh

UNNAMED = "column "  # starts the name of a parcel whose file gives only its place among the columns
# Files are of one atlas if neither has more than these shares of names that the other lacks.
MOST_ABSENT, MOST_FOREIGN = 0.3, 0.05
IMPUTATION_RIDGE = 0.05  # of a parcel's variance; a small cohort's covariance would else fit its noise


@lru_cache(maxsize=8)
def _sorted_names(names: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names sorted, and as they are. A study's files share the one result."""
    return tuple(sorted(names, key=lambda name: (natural_order(name), name))), names


@dataclass(frozen=True, eq=False)
class Regions:
    """Where parcels lie in their atlas's image, with a row for each. One that it lacks has no extent."""

    space: Space  # of the image, within the parcels
    parcels: np.ndarray  # for each of its columns, the parcel's number
    count: int

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.parcels, values, self.count)

    @cached_property
    def extents(self) -> np.ndarray:
        return self.sums(self.space.extents())

    @cached_property
    def on_surface(self) -> np.ndarray:
        return self.sums(self.space.on_surface() - 0.5) > 0

    @cached_property
    def centres(self) -> np.ndarray:
        """The parcel's place that is nearest to its mean, which may itself lie outside a curved parcel."""
        points = self.space.positions()
        means = pd.DataFrame(points).groupby(self.parcels).transform("mean").to_numpy()
        nearest = pd.Series(np.linalg.norm(points - means, axis=1)).groupby(self.parcels).idxmin()
        centres = np.tile(points.mean(axis=0), (self.count, 1))
        centres[nearest.index] = points[nearest]
        return centres

    @cached_property
    def neighbours(self) -> csr_array:
        first, second = (self.parcels[ends] for ends in self.space.neighbours().nonzero())
        pairs = first[first != second], second[first != second]
        return csr_array((np.ones(len(pairs[0]), bool), pairs), (self.count, self.count))

    def commonest_values(self, image: Image) -> np.ndarray:
        """Of a mask or a label image."""
        values = self.space.nearest_values(image)[self.space.mask]
        counts = pd.DataFrame({"parcel": self.parcels, "value": values}).value_counts()
        commonest = counts.index.to_frame(index=False).groupby("parcel")["value"].first()
        return commonest.reindex(range(self.count), fill_value=0).to_numpy(np.float32, copy=True)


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
        return cls(np.ones(len(names), bool), *_sorted_names(tuple(names)))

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
        listings = Counter(other.listing for other in others if isinstance(other, Parcels))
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
            maps = impute_parcels(maps, self.precision)
        return np.ascontiguousarray(np.nan_to_num(maps[:, self.mask]))

    def filling_from(self, datasets: Iterable[np.ndarray]) -> "Parcels":
        """Learn the precision between parcels, from components x parcels arrays with zeros for the missing.

        Each pair's covariance is averaged over the datasets that have both, and these weigh the same.
        """
        total, counts = np.zeros((2, self.size, self.size))
        for scores in datasets:
            present = scores.any(axis=0)
            products = scores.T @ scores
            total += products / products.diagonal()[present].mean()
            counts += np.outer(present, present)
        covariance = np.zeros((len(self.names),) * 2)
        covariance[np.ix_(self.mask, self.mask)] = total / np.maximum(counts, 1)
        # Each volume was centred on the parcels that its dataset has, so its mean is left free.
        variances, axes = np.linalg.eigh(covariance + 1)
        return replace(self, precision=axes / (np.maximum(variances, 0) + IMPUTATION_RIDGE) @ axes.T)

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
        meanings = {"parcel": "The parcel's column in the input."}
        if self.titles not in ((), self.names):
            meanings["name"] = "Its name in the atlas."
        starts = _row_starts(self.names, self.titles) if "name" in meanings else _row_starts(self.names)
        headings = ["mask"] if maps.dtype == bool else _column_names(names, table.shape[1])
        meanings |= {name: f"The value of {name.replace('_', ' ')} in the parcel." for name in headings}
        values = matrix_lines(table)
        rows = (starts[number] + values[number] for number in map(self.numbers.__getitem__, self.listing))
        files.text(path, "\t".join(meanings) + "\n" + "".join(rows))
        if not path.name.startswith("sub-"):  # a dataset's tables inherit theirs from the top of the output
            files.json(sidecar_of(path), {column: {"Description": text} for column, text in meanings.items()})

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


def impute_parcels(maps: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Maps x parcels, with the conditional Gaussian mean in each column that has a NaN.

    Zeros would weaken the person's networks there, and look like a difference from the others. The estimate
    is linear, so it is the same whether it is made for the volumes or for their principal components.
    """
    missing = np.isnan(maps).any(axis=0)
    weights = np.linalg.solve(precision[np.ix_(missing, missing)], -precision[np.ix_(missing, ~missing)])
    maps = maps.copy()
    maps[:, missing] = maps[:, ~missing] @ weights.T
    return maps


@lru_cache(maxsize=8)
def _row_starts(*columns: tuple[str, ...]) -> list[str]:
    return ["".join(as_text(cell) + "\t" for cell in cells) for cells in zip(*columns, strict=True)]


def _column_names(names: Sequence[str], count: int) -> list[str]:
    """`source 3` is `source_03`, as in the tables of time courses."""
    digits = max(2, len(str(count - 1)))
    names = names or [f"map {number}" for number in range(count)]
    return [re.sub(r" (\d+)$", lambda number: "_" + number[1].zfill(digits), name) for name in names]
