"""Linear constraints on the parameters, and Newton's step inside the equations among them."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.engine.algebra.information import Covariance, Information

_BINDS = 1e-9
"""On a slack, as a share of the terms that make it up."""
_INDEPENDENT = 1e-9
_UNMOVED = 1e-6


class Inequalities(NamedTuple):
    """`rows` x >= `floors`. They need not be independent."""

    rows: np.ndarray
    floors: np.ndarray

    @staticmethod
    def none(size: int) -> "Inequalities":
        return Inequalities(np.zeros((0, size)), np.zeros(0))

    def slack(self, x: np.ndarray) -> np.ndarray:
        return self.rows @ x - self.floors

    def _margins(self, x: np.ndarray) -> np.ndarray:
        return _BINDS * (
            np.abs(self.rows) @ np.abs(x)
            + np.linalg.norm(self.rows, axis=1) * np.abs(x).max(initial=0) / 1000
        )

    def binding(self, x: np.ndarray) -> np.ndarray:
        return self.slack(x) <= self._margins(x)

    def broken(self, x: np.ndarray) -> np.ndarray:
        return self.slack(x) < -self._margins(x)

    def along(self, direction: np.ndarray) -> np.ndarray:
        """The sign of each slack's change in a `direction` of the first parameters."""
        rows = self.rows[:, : len(direction)]
        change = rows @ direction
        return np.sign(change) * (np.abs(change) > _UNMOVED * np.abs(rows) @ np.abs(direction))

    def select(self, which: np.ndarray) -> "Inequalities":
        return Inequalities(self.rows[which], self.floors[which])

    def joined(self, other: "Inequalities") -> "Inequalities":
        return Inequalities(np.vstack([self.rows, other.rows]), np.concatenate([self.floors, other.floors]))

    def resized(self, size: int) -> "Inequalities":
        return Inequalities(_with_columns(self.rows, size), self.floors)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """With the same span, and the same columns of zeros. The `rows` are at most of length 1."""
    used = rows.any(axis=0)
    _, sizes, directions = np.linalg.svd(rows[:, used], full_matrices=False)
    result = np.zeros(((sizes > _INDEPENDENT).sum(), rows.shape[1]))
    result[:, used] = directions[: len(result)]
    return result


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
        if not rows.size:
            return Constraints.none(rows.shape[1])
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

    def keeping(self, which: np.ndarray) -> "Constraints":
        """With only some of the inequalities."""
        return dataclasses.replace(self, inequalities=self.inequalities.select(which))

    def face(self, x: np.ndarray) -> "Constraints":
        """Equations alone: these, and the inequalities that bind at x."""
        none = Inequalities.none(len(x))
        binding = self.inequalities.rows[self.inequalities.binding(x)] * ~self.fixed
        if not (binding := binding[binding.any(axis=1)]).size:
            return dataclasses.replace(self, inequalities=none)
        rows = _orthonormal(np.vstack([self.rows, binding / np.linalg.norm(binding, axis=1)[:, None]]))
        pinned = (rows**2).sum(axis=0) > 1 - _INDEPENDENT**1.5
        rows = _orthonormal(rows * ~pinned)
        values = np.where(np.abs(x) < _INDEPENDENT**1.5 * np.abs(x).max(), 0.0, x)
        return Constraints(self.fixed | pinned, np.where(pinned, values, self.values), rows, rows @ x, none)

    def factorise(self, information: Information, active: np.ndarray) -> tuple[Covariance, float] | None:
        """As the information's own, inside the equations. The log-determinant is so up to a constant."""
        found = self.add_curvature(information).factorise(active)
        if found is None or not len(self.rows):
            return found
        inverse, log_determinant = found
        across, triangle = np.linalg.qr(inverse.factor.T @ self.rows.T)
        inside = Covariance(inverse.diagonal, inverse.factor - inverse.factor @ across @ across.T)
        return inside, log_determinant + 2 * float(np.log(np.abs(triangle.diagonal())).sum())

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
