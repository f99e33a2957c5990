"""Linear constraints on the parameters, and Newton's step inside the equations among them."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.engine.algebra.information import Covariance, Information


class Inequalities(NamedTuple):
    """`rows` x >= `floors`. They need not be independent."""

    rows: np.ndarray
    floors: np.ndarray

    @staticmethod
    def none(size: int) -> "Inequalities":
        return Inequalities(np.zeros((0, size)), np.zeros(0))

    def slack(self, x: np.ndarray) -> np.ndarray:
        return self.rows @ x - self.floors

    def select(self, which: np.ndarray) -> "Inequalities":
        return Inequalities(self.rows[which], self.floors[which])

    def joined(self, other: "Inequalities") -> "Inequalities":
        return Inequalities(np.vstack([self.rows, other.rows]), np.concatenate([self.floors, other.floors]))

    def resized(self, size: int) -> "Inequalities":
        return Inequalities(_with_columns(self.rows, size), self.floors)


def _with_columns(rows: np.ndarray, size: int) -> np.ndarray:
    return np.hstack([rows, np.zeros((len(rows), max(0, size - rows.shape[1])))])[:, :size]


@dataclass(frozen=True)
class Constraints:
    """Where `fixed`, x equals `values`; `rows` x = `targets`, with orthonormal rows; and `inequalities`."""

    fixed: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    targets: np.ndarray
    inequalities: Inequalities

    @staticmethod
    def none(size: int) -> "Constraints":
        return Constraints(
            np.zeros(size, bool), np.zeros(size), np.zeros((0, size)), np.zeros(0), Inequalities.none(size)
        )

    @staticmethod
    def of(rows: np.ndarray, targets: np.ndarray) -> "Constraints":
        """From independent equations. One that holds a single unknown fixes it."""
        single = np.count_nonzero(rows, axis=1) == 1
        columns = np.abs(rows[single]).argmax(axis=1)
        result = Constraints.none(rows.shape[1]).fixing(columns, targets[single] / rows[single].sum(axis=1))
        if single.all():
            return result
        others = rows[~single] * ~result.fixed
        other_targets = targets[~single] - rows[~single] @ result.values
        used = others.any(axis=0)
        factors = np.linalg.qr(others[:, used].T)
        orthonormal = np.zeros(others.shape)
        orthonormal[:, used] = factors.Q.T
        return dataclasses.replace(
            result, rows=orthonormal, targets=np.linalg.solve(factors.R.T, other_targets)
        )

    def fixing(self, entries: np.ndarray | slice, values: np.ndarray | float = 0.0) -> "Constraints":
        result = dataclasses.replace(self, fixed=self.fixed.copy(), values=self.values.copy())
        result.fixed[entries] = True
        result.values[entries] = values
        return result

    def resized(self, size: int) -> "Constraints":
        """With further parameters added as free, or cut off."""
        more = max(0, size - len(self.fixed))
        return Constraints(
            np.concatenate([self.fixed, np.zeros(more, bool)])[:size],
            np.concatenate([self.values, np.zeros(more)])[:size],
            _with_columns(self.rows, size),
            self.targets,
            self.inequalities.resized(size),
        )

    def within(self, more: Inequalities) -> "Constraints":
        return dataclasses.replace(self, inequalities=self.inequalities.joined(more.resized(len(self.fixed))))

    def enforce(self, x: np.ndarray) -> np.ndarray:
        x = np.where(self.fixed, self.values, x)
        return x + self.rows.T @ (self.targets - self.rows @ x)

    def add_curvature(self, information: Information) -> Information:
        """Adds curvature across the constraints. Steps inside it stay as they are."""
        if not len(self.rows):
            return information
        return information.plus_outer(self.rows * np.sqrt(np.abs(information.main_diagonal()).mean()))

    def step(self, inverse: Covariance, gradient: np.ndarray) -> np.ndarray:
        step = inverse @ gradient
        if len(self.rows):
            across = inverse @ self.rows.T
            step = step - across @ np.linalg.lstsq(self.rows @ across, self.rows @ step)[0]
        return step
