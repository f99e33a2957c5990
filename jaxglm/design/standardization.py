"""Working coordinates: the numeric columns centred, scaled and, if nearly collinear, made orthogonal."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

_CONSTANT_RANGE = 1e-13  # of the column's size
# A column's own part is mere rounding below these shares of its size and of its spread.
_ROUNDING_OF_SIZE = 1e-11
_ROUNDING_OF_SPREAD = 1e-9
_ROUNDING_OF_OTHERS = 1e-14  # of the columns that make up the rest of it
_NEARLY_COLLINEAR = 0.02  # the sine of a column's angle to those before it
_CANCELLED = 1e-8  # of the sum of the terms' sizes
SAMPLE_ROWS = 1024


@dataclass(frozen=True)
class Whitening:
    """Working columns are (X - `centre`) `matrix`. The matrix is upper triangular, which keeps R's aliasing
    order.

    `constant` columns hold one value throughout.
    """

    centre: np.ndarray
    matrix: np.ndarray
    constant: np.ndarray

    def apply(self, block: np.ndarray) -> None:
        """In place, on columns by rows."""
        block -= self.centre[:, None]
        if np.count_nonzero(self.matrix) > len(self.matrix):
            block[:] = self.matrix.T @ block
        else:
            block *= self.matrix.diagonal()[:, None]
        block[self.constant & (self.centre != 0)] = 0


def learn_whitening(sample: np.ndarray, low: np.ndarray, high: np.ndarray, centred: bool) -> Whitening:
    """From some rows (columns by rows) and each column's range over all rows.

    Any such basis gives the same fit.
    """
    size = np.maximum(np.abs(low), np.abs(high))
    constant = high - low <= _CONSTANT_RANGE * size
    centre = sample.mean(axis=1) * centred
    sample = np.column_stack([sample, low, high])  # so that a rare value is not missed
    columns = (sample - centre[:, None]) / np.where(size > 0, size, 1)[:, None]
    relative = np.sqrt((columns**2).mean(axis=1))
    relative[(constant & centred) | (relative == 0)] = 1
    columns /= relative[:, None] * np.sqrt(columns.shape[1])
    spread = relative * np.where(size > 0, size, 1)
    # The two made-up rows would hide collinearity.
    matrix = _orthogonalising(columns[:, :-2], relative, ~constant, _ROUNDING_OF_SPREAD)
    return Whitening(centre, matrix / spread[:, None], constant)


def triangle_of(rows: np.ndarray) -> np.ndarray:
    """R in their QR factorisation. Several stacked triangles have the same one as all their rows."""
    return np.asarray(np.linalg.qr(rows, "r"))


def exact_whitening(triangle: np.ndarray, centred: bool) -> Whitening:
    """From all rows: `triangle` is R in the QR factorisation of a column of ones and then the columns."""
    triangle = triangle / triangle[0, 0]
    size = np.linalg.norm(triangle[:, 1:], axis=0)
    constant = np.linalg.norm(triangle[1:, 1:], axis=0) <= _CONSTANT_RANGE * size
    columns = triangle[int(centred) :, 1:].T
    is_empty = constant if centred else size == 0
    spread = np.where(is_empty, 1, np.linalg.norm(columns, axis=1))
    relative = np.where(is_empty, 1, spread / np.where(size > 0, size, 1))
    matrix = _orthogonalising(columns / spread[:, None], relative, ~is_empty, 0.0)
    return Whitening(triangle[0, 1:] * centred, matrix / spread[:, None], constant)


def _orthogonalising(
    columns: np.ndarray, relative: np.ndarray, varies: np.ndarray, least: float
) -> np.ndarray:
    """Gram-Schmidt, as a matrix. A column whose own part is mere rounding is left alone, not magnified."""
    inverse = np.eye(len(columns))
    done = np.zeros(columns.shape)
    smallest = 1.0
    for j in np.flatnonzero(varies):
        along = done[:j] @ columns[j]
        along += done[:j] @ (columns[j] - along @ done[:j])
        own = columns[j] - along @ done[:j]
        length = np.linalg.norm(own)
        others = inverse[:j, :j] @ along
        rounding = max(
            _ROUNDING_OF_SIZE / relative[j], _ROUNDING_OF_OTHERS * np.abs(others) @ (1 / relative[:j])
        )
        if length > max(rounding, least):
            inverse[:j, j] = -others / length
            inverse[j, j] = 1 / length
            done[j] = own / length
            smallest = min(smallest, float(length / np.linalg.norm(columns[j])))
    return np.eye(len(columns)) if smallest > _NEARLY_COLLINEAR else inverse


@dataclass(frozen=True)
class Standardization:
    """Users' coefficients are `matrix` times the working ones at `columns`, and equal elsewhere."""

    columns: np.ndarray
    matrix: np.ndarray

    @staticmethod
    def of(whitening: Whitening | None, columns: np.ndarray, intercept: bool) -> "Standardization":
        if whitening is None:
            return Standardization(np.arange(0), np.eye(0))
        if not intercept:
            return Standardization(columns, whitening.matrix)
        top = np.concatenate([[1.0], -whitening.centre @ whitening.matrix])
        return Standardization(
            np.concatenate([[0], columns]), np.vstack([top, np.pad(whitening.matrix, ((0, 0), (1, 0)))])
        )

    def to_user(self, working: np.ndarray) -> np.ndarray:
        result = working.copy()
        result[self.columns] = self.matrix @ working[self.columns]
        return result

    def direction_to_user(self, working: np.ndarray) -> np.ndarray:
        """The same, with entries that cancel to rounding error set to zero."""
        result = self.to_user(working)
        own = result[self.columns]
        result[self.columns] = own * (
            np.abs(own) > _CANCELLED * (np.abs(self.matrix) @ np.abs(working[self.columns]))
        )
        return result

    def to_working(self, user: np.ndarray) -> np.ndarray:
        result = user.copy()
        if len(self.columns):
            result[self.columns] = solve_triangular(self.matrix, user[self.columns])
        return result

    def rows_to_working(self, rows: np.ndarray) -> np.ndarray:
        """Linear functions of the users' coefficients, as functions of the working ones."""
        result = rows.copy()
        result[:, self.columns] = rows[:, self.columns] @ self.matrix
        return result
