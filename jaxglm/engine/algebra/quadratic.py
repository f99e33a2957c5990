"""The peak of a quadratic inside linear equations and inequalities.

Non-negative least squares finds which inequalities bind (Lawson and Hanson's least-distance programme).
The step is then solved again with those as equations, which keeps it exact where the curvature is singular.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` only when it is used
from scipy import linalg

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.information import Covariance, Information

_DAMPING = 1e-9
"""Of the typical curvature. A likelihood may be straight in a direction that only a bound stops."""
_BINDS = 1e-9
"""On the slack, in the units of the linear predictor."""
_INDEPENDENT = 1e-10


class BoundedStep(NamedTuple):
    step: np.ndarray
    binding: np.ndarray


def _factor_times(inverse: Covariance, rows: np.ndarray) -> np.ndarray:
    """`rows` F, where F F' is the inverse."""
    wide = inverse.diagonal > 0
    return np.hstack([rows[:, wide] * np.sqrt(inverse.diagonal[wide]), rows @ inverse.factor])


def _binding_at_least_distance(normals: np.ndarray, shortfalls: np.ndarray) -> np.ndarray:
    """Which of `normals` z >= `shortfalls` bind at the shortest z."""
    lengths = np.linalg.norm(normals, axis=1)
    movable = np.flatnonzero(lengths > _INDEPENDENT * lengths.max(initial=0))
    distances = shortfalls[movable] / lengths[movable]
    binding = np.zeros(len(normals), bool)
    if distances.max(initial=0) > 0:
        system = np.vstack([normals[movable].T / lengths[movable], distances / distances.max()])
        target = np.zeros(len(system))
        target[-1] = 1
        binding[movable] = scipy.optimize.nnls(system, target, maxiter=30 * len(movable) + 100)[0] > 0
    return binding


class BoundedQuadratic:
    """gradient's - s'(information)s / 2, for steps s from x that move only the `free` parameters.

    `scale` makes a step unit-free.
    """

    def __init__(
        self,
        information: Information,
        gradient: np.ndarray,
        x: np.ndarray,
        free: np.ndarray,
        scale: np.ndarray,
    ) -> None:
        self.gradient = gradient
        self.x = x
        self.free = free
        self.scale = scale
        curvatures = (np.abs(information.main_diagonal()) / scale**2)[free]
        slopes = (np.abs(gradient) / scale)[free]
        self.typical = float(np.median(curvatures) or curvatures.max() or slopes.max() or 1.0)
        self.information = information.plus_diagonal(_DAMPING * self.typical * scale**2)

    def _unit_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows for unit-free steps, with length 1, and the lengths that they had."""
        rows = rows * self.free / self.scale
        lengths = np.linalg.norm(rows, axis=1)
        lengths[lengths == 0] = 1
        return rows / lengths[:, None], lengths

    def _across(self, rows: np.ndarray) -> np.ndarray:
        """Rows with the same span, which are orthonormal for unit-free steps."""
        return linalg.orth(self._unit_rows(rows)[0].T, _INDEPENDENT).T * self.scale if len(rows) else rows

    def _on_face(self, information: Information, rows: np.ndarray, changes: np.ndarray) -> np.ndarray | None:
        """The best step with `rows` s = `changes`."""
        across = self._across(rows)
        inverse = information.plus_outer(np.sqrt(self.typical) * across).invert(self.free)
        if inverse is None or not len(across):
            return None if inverse is None else inverse @ self.gradient
        unit_rows, lengths = self._unit_rows(rows)
        onto_face = np.linalg.lstsq(unit_rows, changes / lengths, _INDEPENDENT)[0] / self.scale
        # The pull across the face can be far larger than that along it, and would drown it in rounding.
        pull = self.gradient - information @ onto_face
        pull -= across.T @ (across @ (pull / self.scale**2))
        move = inverse @ pull
        directions = inverse @ across.T
        move -= directions @ np.linalg.lstsq(across @ directions, across @ move)[0]
        move -= across.T @ (across @ move) / self.scale**2
        return (onto_face + move) * self.free

    def maximise(self, constraints: Constraints) -> BoundedStep | None:
        """None unless the quadratic is concave along the constraints that x touches."""
        bounds = constraints.inequalities
        slack = bounds.slack(self.x)
        touching = slack < _BINDS * self._unit_rows(bounds.rows)[1]
        across = self._across(np.vstack([constraints.rows, bounds.rows[touching]]))
        information = self.information.plus_outer(np.sqrt(self.typical) * across)
        if (inverse := information.invert(self.free)) is None:
            return None
        normals = _factor_times(inverse, bounds.rows)
        if len(constraints.rows):
            held = linalg.orth(_factor_times(inverse, constraints.rows).T)
            normals -= normals @ held @ held.T
        shortfalls = -slack - bounds.rows @ constraints.step(inverse, self.gradient)
        binding = _binding_at_least_distance(normals, shortfalls)
        rows = np.vstack([constraints.rows, bounds.rows[binding]])
        changes = np.concatenate([np.zeros(len(constraints.rows)), -slack[binding]])
        step = self._on_face(information, rows, changes)
        return None if step is None else BoundedStep(step, binding)
