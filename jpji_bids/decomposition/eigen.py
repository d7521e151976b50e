"""All the variances of a covariance matrix, and only those of its axes that are asked for."""

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

LARGE = 500  # rows; below this, finding all axes costs little
LAPACK_BLOCK = 64


class Eigendecomposition:
    """As `np.linalg.eigh`, but descending. For a large matrix it takes two thirds of the time."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.reflections = None
        if len(matrix) < LARGE:
            variances, vectors = np.linalg.eigh(matrix)
        else:  # LAPACK's own steps. The last, which undoes the reflections, waits until it is known for what.
            packed, diagonal, beside, factors, _ = lapack.dsytrd(
                matrix, lower=1, lwork=LAPACK_BLOCK * len(matrix)
            )
            self.reflections = np.asfortranarray(packed[1:, :-1]), factors
            del packed
            variances, vectors = eigh_tridiagonal(diagonal, beside)
        self.variances, self.vectors = variances[::-1], vectors[:, ::-1]

    def axes(self, chosen: np.ndarray) -> np.ndarray:
        """As columns. `chosen` indexes the variances."""
        axes = self.vectors[:, chosen]
        if self.reflections and axes.size:
            axes[1:] = lapack.dormqr("L", "N", *self.reflections, axes[1:], LAPACK_BLOCK * len(axes))[0]
        return axes
