"""Working coordinates: the numeric columns centred, scaled and, if nearly collinear, made orthogonal."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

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
    constant = high - low <= 1e-13 * size
    centre = sample.mean(axis=1) * centred
    sample = np.column_stack([sample, low, high])  # so that a rare value is not missed
    columns = (sample - centre[:, None]) / np.where(size > 0, size, 1)[:, None]
    relative = np.sqrt((columns**2).mean(axis=1))
    relative[(constant & centred) | (relative == 0)] = 1
    columns /= relative[:, None] * np.sqrt(columns.shape[1])
    spread = relative * np.where(size > 0, size, 1)
    # The two made-up rows would hide collinearity.
    return Whitening(
        centre, _orthogonalising(columns[:, :-2], relative, ~constant) / spread[:, None], constant
    )


def _orthogonalising(columns: np.ndarray, relative: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Gram-Schmidt, as a matrix. A column whose own part is mere rounding is left alone, not magnified."""
    triangle, done, smallest = np.eye(len(columns)), np.zeros(columns.shape), 1.0
    for j in np.flatnonzero(varies):
        along = done[:j] @ columns[j]
        along += done[:j] @ (columns[j] - along @ done[:j])
        own = columns[j] - along @ done[:j]
        length = np.linalg.norm(own)
        if length * relative[j] > 1e-11 and length > 1e-9:
            triangle[:j, j], triangle[j, j], done[j] = along, length, own / length
            smallest = min(smallest, float(length / np.linalg.norm(columns[j])))
    return np.eye(len(columns)) if smallest > 0.02 else solve_triangular(triangle, np.eye(len(columns)))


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
            np.abs(own) > 1e-8 * (np.abs(self.matrix) @ np.abs(working[self.columns]))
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
