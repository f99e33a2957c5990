"""The Schur complement as a dense matrix, for LAPACK."""

import numpy as np
from scipy.linalg import lapack

from jaxglm.engine.algebra.effects.blocks import are_pivots


class DenseRest:
    """A symmetric matrix as a flat vector in Fortran's order. Only the lower triangle counts."""

    # The factor, the inverse, and the factor of the point that a line search may return to.
    CELL_BYTES = 24

    def __init__(self, size: int) -> None:
        self.size = size
        self.length = size * size

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.minimum(rows, columns).astype(np.int64) * self.size + np.maximum(rows, columns)

    def factorise(self, values: np.ndarray) -> "DenseFactor | None":
        """Overwrites `values`."""
        root, failed = lapack.dpotrf(square(values, self.size), lower=True, overwrite_a=True)
        return None if failed or not are_pivots(root.diagonal()) else DenseFactor(root)


class DenseFactor:
    def __init__(self, root: np.ndarray) -> None:
        self.root = root
        self.log_determinant = 2 * float(np.log(root.diagonal()).sum())

    def solve(self, b: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self.root, b, lower=True)[0]

    def inverse(self) -> np.ndarray:
        """The inverse, in the matrix's own slots."""
        return lapack.dpotri(self.root, lower=True)[0].ravel(order="F")


def square(values: np.ndarray, size: int) -> np.ndarray:
    return values.reshape((size, size), order="F")
