"""What a space may know of where its columns lie. All of it is optional.

Without it, the decomposition, the tests and every table of values are the same. Only pictures of maps,
clusters and anatomical names are left out.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Self

import numpy as np
from scipy.sparse import csr_array

from jpji_bids.files.writing import Transaction
from jpji_bids.spaces.mesh import Mesh

Sampler = Callable[[np.ndarray], np.ndarray]  # from points x 3, in mm, to the values there


class Geometry:
    """The answers here are those of a space that has none."""

    mask: np.ndarray
    all_tissues: ClassVar[bool] = False  # the columns include white matter, fluid and the brain's edge
    extent_power: ClassVar[float] = 1.0  # of a cluster's size, in its enhancement
    located_by: ClassVar[str] = "geometry"  # what is missing if it is not `located`

    @cached_property
    def size(self) -> int:
        return int(self.mask.sum())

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
        """For the records: where the geometry came from, if not from the run's own file."""
        return None

    def write_mesh(self, files: Transaction, path: Path) -> None:
        """Store such a geometry, so that nothing later need find it again."""

    def with_stored_mesh(self, path: Path, origin: str | None) -> Self:
        return self
