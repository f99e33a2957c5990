"""X'WX with one very wide factor kept as a diagonal, and its inverse."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack


@dataclass(frozen=True)
class Information:
    """A symmetric matrix. Its `wide` columns never share a row, so their block is `diagonal`.

    `dense` is the block of the `narrow` columns, and `border` is wide by narrow.
    """

    narrow: np.ndarray
    wide: np.ndarray
    dense: np.ndarray
    border: np.ndarray
    diagonal: np.ndarray

    @staticmethod
    def of(matrix: np.ndarray) -> "Information":
        size = len(matrix)
        return Information(np.arange(size), np.arange(0), matrix, np.zeros((0, size)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.narrow) + len(self.wide)

    def __add__(self, other: "Information") -> "Information":
        sums = (self.dense + other.dense, self.border + other.border, self.diagonal + other.diagonal)
        return Information(self.narrow, self.wide, *sums)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        result = np.empty(vectors.shape)
        narrow, wide = vectors[self.narrow], vectors[self.wide]
        result[self.narrow] = self.dense @ narrow + self.border.T @ wide
        result[self.wide] = self.border @ narrow + (self.diagonal * wide.T).T
        return result

    def main_diagonal(self) -> np.ndarray:
        result = np.empty(len(self))
        result[self.narrow], result[self.wide] = self.dense.diagonal(), self.diagonal
        return result

    def matrix(self) -> np.ndarray:
        result = np.zeros((len(self), len(self)))
        result[np.ix_(self.narrow, self.narrow)] = self.dense
        result[np.ix_(self.wide, self.narrow)] = self.border
        result[np.ix_(self.narrow, self.wide)] = self.border.T
        result[self.wide, self.wide] = self.diagonal
        return result

    def extended(self, cross: np.ndarray, corner: np.ndarray) -> "Information":
        """With further parameters at the end. `cross` has a row for each."""
        side = cross[:, self.narrow]
        return Information(
            np.concatenate([self.narrow, len(self) + np.arange(len(corner))]),
            self.wide,
            np.concatenate([np.hstack([self.dense, side.T]), np.hstack([side, corner])]),
            np.hstack([self.border, cross[:, self.wide].T]),
            self.diagonal,
        )

    def plus_diagonal(self, values: np.ndarray) -> "Information":
        dense = self.dense + np.diag(values[self.narrow])
        return Information(self.narrow, self.wide, dense, self.border, self.diagonal + values[self.wide])

    def plus_outer(self, rows: np.ndarray) -> "Information":
        """This matrix plus rows' rows."""
        if rows[:, self.wide].any():
            return Information.of(self.matrix() + rows.T @ rows)
        side = rows[:, self.narrow]
        return Information(self.narrow, self.wide, self.dense + side.T @ side, self.border, self.diagonal)

    def plus_block(self, columns: np.ndarray, block: np.ndarray) -> "Information":
        if np.isin(columns, self.wide).any():
            return Information.of(self.matrix()).plus_block(columns, block)
        places = np.searchsorted(self.narrow, columns)
        dense = self.dense.copy()
        dense[np.ix_(places, places)] += block
        return Information(self.narrow, self.wide, dense, self.border, self.diagonal)

    def eliminate(self, active: np.ndarray) -> "Elimination":
        narrow, wide = np.flatnonzero(active[self.narrow]), np.flatnonzero(active[self.wide])
        schur = self.dense[narrow][:, narrow]
        scale = 1 / np.sqrt(np.abs(schur.diagonal()))
        border, diagonal = self.border[wide][:, narrow], self.diagonal[wide]
        ratio = border / diagonal[:, None]
        if len(wide):
            schur = schur - border.T @ ratio
        schur = schur * scale * scale[:, None]
        return Elimination(len(self), self.narrow[narrow], self.wide[wide], schur, scale, ratio, diagonal)

    def invert(self, active: np.ndarray) -> "Covariance | None":
        """The inverse of the `active` part, with zeros elsewhere. None unless it is positive definite."""
        return None if (found := self.factorise(active)) is None else found[0]

    def factorise(self, active: np.ndarray) -> "tuple[Covariance, float] | None":
        """That inverse, and the log of the part's determinant."""
        with np.errstate(all="ignore"):
            reduced = self.eliminate(active)
            root = inverse_root(reduced.schur)
        if root is None or not (reduced.diagonal > 0).all():
            return None
        diagonal = np.zeros(len(self))
        diagonal[reduced.wide] = 1 / reduced.diagonal
        log_determinant = np.log(reduced.diagonal).sum() - 2 * np.log(root.diagonal() * reduced.scale).sum()
        return Covariance(diagonal, reduced.lift(root.T)), float(log_determinant)


@dataclass(frozen=True)
class Elimination:
    """The narrow columns once the wide ones are swept out, scaled to what was a unit diagonal."""

    size: int
    narrow: np.ndarray
    wide: np.ndarray
    schur: np.ndarray
    scale: np.ndarray
    ratio: np.ndarray
    diagonal: np.ndarray

    def lift(self, vectors: np.ndarray) -> np.ndarray:
        """Columns in the reduced coordinates, as full vectors."""
        result = np.zeros((self.size, vectors.shape[1]))
        unscaled = vectors * self.scale[:, None]
        result[self.narrow] = unscaled
        result[self.wide] = -self.ratio @ unscaled
        return result


def inverse_root(matrix: np.ndarray) -> np.ndarray | None:
    """The inverse of the lower Cholesky factor, if there is one."""
    if not len(matrix):
        return matrix
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not np.isfinite(factor.diagonal()).all():
        return None
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


@dataclass(frozen=True)
class Covariance:
    """diag(`diagonal`) + `factor` `factor`'. With a wide factor this is far smaller than the matrix."""

    diagonal: np.ndarray
    factor: np.ndarray

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        return (self.diagonal * vectors.T).T + self.factor @ (self.factor.T @ vectors)

    def scaled(self, by: float) -> "Covariance":
        return Covariance(self.diagonal * by, self.factor * np.sqrt(by))

    def part(self, entries: slice) -> "Covariance":
        return Covariance(self.diagonal[entries], self.factor[entries])

    def variances(self) -> np.ndarray:
        return self.diagonal + np.einsum("ij,ij->i", self.factor, self.factor)

    def matrix(self) -> np.ndarray:
        result = self.factor @ self.factor.T
        result[np.diag_indices_from(result)] += self.diagonal
        return result

    def of_rows(self, rows: Any) -> np.ndarray:
        """x'Vx for each row x of a sparse or dense matrix, a bounded slice at a time."""
        step = max(1, 2**21 // max(1, self.factor.shape[1]))
        result = (rows * rows) @ self.diagonal
        for start in range(0, rows.shape[0], step):
            projected = rows[start : start + step] @ self.factor
            result[start : start + step] += np.einsum("ij,ij->i", projected, projected)
        return result
