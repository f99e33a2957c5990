"""Newton's method with step halving, inside linear restrictions."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxglm.engine.algebra.information import Covariance, Information
from jaxglm.engine.solvers.objective import Evaluation

Objective = Any

MAX_ITERATIONS = 100
STEP_TOLERANCE = 1e-8
"""On the largest change that one coefficient makes to the linear predictor."""
DECREMENT_TOLERANCE = 1e-15
"""On the squared length of the step, measured in standard errors."""
MAX_TRIES = 50
"""Lengths of one step, each at most half the last."""
_LONGEST_PARAMETER_STEP = 2.0


class Status(enum.Enum):
    CONVERGED = "converged"
    ITERATION_LIMIT = "the iteration limit was reached"
    NO_PROGRESS = "no step improved the likelihood, so the best mean may lie at the edge of its range"
    UNBOUNDED = "the likelihood keeps rising as some coefficients grow without bound"
    QUADRATURE = "the integral over the random effect did not settle with 256 nodes"
    SEPARATED = "some rows are fitted exactly in the limit"


@dataclass(frozen=True)
class Constraints:
    """Where `fixed`, x equals `values`; and `rows` x = `targets`, with orthonormal rows."""

    fixed: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    targets: np.ndarray

    @staticmethod
    def none(size: int) -> "Constraints":
        return Constraints(np.zeros(size, bool), np.zeros(size), np.zeros((0, size)), np.zeros(0))

    @staticmethod
    def dropping(columns: np.ndarray, size: int) -> "Constraints":
        result = Constraints.none(size)
        result.fixed[columns] = True
        return result

    @staticmethod
    def of(rows: np.ndarray, targets: np.ndarray) -> "Constraints":
        """From independent equations. One that holds a single unknown fixes it."""
        result, single = Constraints.none(rows.shape[1]), np.count_nonzero(rows, axis=1) == 1
        columns = np.abs(rows[single]).argmax(axis=1)
        result.fixed[columns], result.values[columns] = True, targets[single] / rows[single].sum(axis=1)
        if single.all():
            return result
        rest, rest_targets = rows[~single] * ~result.fixed, targets[~single] - rows[~single] @ result.values
        used = rest.any(axis=0)
        orthonormal, triangle = np.zeros(rest.shape), np.linalg.qr(rest[:, used].T)
        orthonormal[:, used] = triangle.Q.T
        return Constraints(
            result.fixed, result.values, orthonormal, np.linalg.solve(triangle.R.T, rest_targets)
        )

    def resized(self, size: int) -> "Constraints":
        """With extra parameters added as free, or cut off."""
        more = max(0, size - len(self.fixed))
        fixed, values = (
            np.concatenate([v, np.zeros(more, v.dtype)])[:size] for v in (self.fixed, self.values)
        )
        return Constraints(
            fixed, values, np.hstack([self.rows, np.zeros((len(self.rows), more))])[:, :size], self.targets
        )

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


class SolverResult(NamedTuple):
    """`at_edge` marks extra parameters that ran to the end of their range and were held there."""

    x: np.ndarray
    point: Evaluation
    status: Status
    iterations: int
    at_edge: np.ndarray


def _damped_inverse(information: Information, active: np.ndarray) -> Covariance | None:
    size, dense = np.abs(information.main_diagonal()), information.dense
    for damping in 10.0 ** np.arange(-10, 6):
        lift = damping * (size + 1e-300)
        narrow, wide = information.narrow, information.wide
        damped = Information(
            narrow, wide, dense + np.diag(lift[narrow]), information.border, information.diagonal + lift[wide]
        )
        if (inverse := damped.invert(active)) is not None:
            return inverse
    return None


def _search(
    objective: Objective,
    x: np.ndarray,
    point: Evaluation,
    step: np.ndarray,
    size: float,
    decrement: float,
    tries: int,
) -> tuple[np.ndarray, Evaluation] | None:
    parameter_step = np.abs(step[objective.design.size :]).max(initial=0)
    length = min(1.0, _LONGEST_PARAMETER_STEP / max(parameter_step, 1e-300))
    # Close to the optimum, rounding in the sum is larger than the gain.
    slack = 1e-12 * abs(point.value) + (1e-4 * point.dispersion if decrement < 1e-4 else 0)
    for _ in range(tries):
        trial = objective.evaluate(x + length * step, observed=length * size < 0.5)
        if trial.is_finite and trial.value >= point.value - slack:
            return x + length * step, trial
        # On a log scale, a long step overshoots by about its own logarithm.
        length = min(length / 2, np.log1p(length * size) / size)
    return None


def _bent(objective: Objective, point: Evaluation, step: np.ndarray) -> np.ndarray | None:
    """With a log link, Newton's step for a level is a relative change r, where log(1 + r) is what is needed.

    That is exact for independent factors, and saves a tariff about two passes in six.
    """
    design, family = objective.design, getattr(objective, "family", None)
    if not design.factors or family is None or family.link.name != "log" or objective.parameters:
        return None
    if point.observed and family.canonical_link != "log" or family.support.high < np.inf:
        return None
    weights, bent = point.information.main_diagonal(), step.copy()
    for columns in design.factors:
        columns = columns[step[columns] != 0]
        changes = np.append(step[columns], 0.0) - weights[columns] @ step[columns] / weights[0]
        shortfall = np.log1p(np.maximum(changes, -0.8)) - np.maximum(changes, -0.8)
        bent[columns] += shortfall[:-1] - shortfall[-1]
        bent[0] += shortfall[-1]
    return bent


def newton(
    objective: Objective,
    x: np.ndarray,
    point: Evaluation,
    active: np.ndarray,
    constraints: Constraints,
    scale: np.ndarray,
    separates: Callable[[np.ndarray], bool] | None = None,
    tolerance: float = STEP_TOLERANCE,
    tries: int = MAX_TRIES,
) -> SolverResult:
    """Maximise over the `active` entries of x, from `point`. `scale` makes a step unit-free.

    Fisher scoring takes the long steps, and observed information the short ones. When the likelihood
    has levelled off but the steps have not, `separates` is asked about their direction. With an infinite
    `tolerance` the search stops within a tenth of a standard error, where it stands.
    """
    count, at_edge, before = objective.design.size, np.zeros(len(x), bool), np.inf
    may_bend = not len(constraints.rows) and bool(active[:1].all())
    for iteration in range(1, MAX_ITERATIONS + 1):
        free = active & ~at_edge
        inverse = constraints.add_curvature(point.information).invert(free)
        if inverse is None and point.observed:
            point = objective.evaluate(x, observed=False)
            inverse = constraints.add_curvature(point.information).invert(free)
        if (
            inverse is None
            and (inverse := _damped_inverse(constraints.add_curvature(point.information), free)) is None
        ):
            return SolverResult(x, point, Status.NO_PROGRESS, iteration, at_edge)
        step = constraints.step(inverse, point.gradient)
        sizes = np.abs(step) * scale
        size, decrement = sizes.max(initial=0), abs(step @ point.gradient) / max(point.dispersion, 1e-300)
        if tolerance == np.inf and decrement < 1e-2:
            return SolverResult(x, point, Status.CONVERGED, iteration - 1, at_edge)
        at_noise = decrement < DECREMENT_TOLERANCE or before / 2 < decrement < 1e-10
        if size < 1e-14 or size < tolerance and decrement < 1e-6 or at_noise and size < 1e-3:
            return SolverResult(x + step, point, Status.CONVERGED, iteration, at_edge)
        if decrement < 1e-4 and sizes[:count].max(initial=0) > 0.02 and separates and separates(step[:count]):
            return SolverResult(x, point, Status.SEPARATED, iteration, at_edge)
        if decrement < 1e-9 and (sizes[count:] > 0.05).any():
            at_edge[count:] |= sizes[count:] > 0.05
            continue
        if decrement < DECREMENT_TOLERANCE and size > 0.02:
            return SolverResult(x, point, Status.UNBOUNDED, iteration, at_edge)
        bent = _bent(objective, point, step) if may_bend else None
        found = None if bent is None else _search(objective, x, point, bent, size, decrement, tries=1)
        may_bend = found is not None
        found = found or _search(objective, x, point, step, size, decrement, tries)
        if found is None or (found[0] == x).all():
            return SolverResult(x, point, Status.NO_PROGRESS, iteration, at_edge)
        (x, point), before = found, decrement
    return SolverResult(x, point, Status.ITERATION_LIMIT, MAX_ITERATIONS, at_edge)
