"""Newton's method with a line search, inside linear constraints."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.solvers.line_search import MAX_TRIES, Acceptance, line_search
from jaxglm.engine.solvers.objective import Evaluation, Objective, SolverResult, Status
from jaxglm.engine.solvers.steps import Cuts, Stepper

MAX_ITERATIONS = 100
STEP_TOLERANCE = 1e-8
"""On a step's size: the largest change that one parameter makes to the linear predictor."""

# The decrement is the squared length of a step, measured in standard errors.
_DECREMENT_TOLERANCE = 1e-15
_LEVELLED_OFF = 1e-4
_SETTLED = 1e-6
_FLAT = 1e-9
_ROUNDING_FLOOR = 1e-10
"""A decrement below this that no longer halves is rounding."""

_QUADRATIC_FALL = 1e-6
"""A decrement that falls to this share of the last shows that the next step would be far smaller still."""
_LAST_STEP = 10
"""Tolerances. Such a step is taken unchecked, since the information hardly changes along it."""

_NO_STEP = 1e-14
_SMALL_STEP = 1e-3
_DRIFTING_COEFFICIENT = 0.02
_DRIFTING_PARAMETER = 0.05
_TINY = 1e-300


@dataclass(frozen=True)
class NewtonControl:
    """`corrected` may give a better step than Newton's, which is tried first.

    When the value has levelled off but the coefficients still move, `is_separated` is asked about their
    direction. `cuts` are inequalities beside those of the constraints. Before each step, `revise` may change
    the objective. It gets x, the evaluation and which parameters are free, and gives the new objective's
    evaluation.
    """

    tolerance: float = STEP_TOLERANCE
    max_iterations: int = MAX_ITERATIONS
    tries: int = MAX_TRIES
    corrected: Callable[[Evaluation, np.ndarray], np.ndarray | None] | None = None
    is_separated: Callable[[np.ndarray], bool] | None = None
    cuts: Cuts | None = None
    has_plateaus: bool = False
    """Whether the likelihood levels off in far directions, where a long step would be stranded."""
    revise: Callable[[np.ndarray, Evaluation, np.ndarray], Evaluation] | None = None


def _has_converged(size: float, decrement: float, previous: float, tolerance: float) -> bool:
    if size < _NO_STEP or size < tolerance and decrement < max(_SETTLED, tolerance):
        return True
    if (
        size < _LAST_STEP * min(tolerance, STEP_TOLERANCE)
        and decrement < _QUADRATIC_FALL * previous < _SETTLED
    ):
        return True
    is_rounding = decrement < _DECREMENT_TOLERANCE or previous / 2 < decrement < _ROUNDING_FLOOR
    return is_rounding and size < _SMALL_STEP


def newton(
    objective: Objective,
    x: np.ndarray,
    point: Evaluation,
    active: np.ndarray,
    constraints: Constraints,
    scale: np.ndarray,
    control: NewtonControl,
) -> SolverResult:
    """Maximise over the `active` entries of x, from `point`. `scale` makes a step unit-free.

    Fisher scoring takes the long steps, and observed information the short ones.
    """
    layout = objective.layout
    at_edge = np.zeros(layout.size, bool)
    previous_decrement = np.inf
    corrected = control.corrected
    stepper = Stepper(constraints, scale, control.cuts)
    for iteration in range(1, control.max_iterations + 1):
        free = active & ~at_edge
        if control.revise is not None:
            point = control.revise(x, point, free)
        step = stepper.step(x, point, free)
        if step is None and point.observed:
            point = objective.evaluate(x, observed=False)
            step = stepper.step(x, point, free)
        if step is None and (step := stepper.damped_step(x, point, free)) is None:
            return SolverResult(x, point, Status.NO_PROGRESS, iteration, at_edge)

        sizes = np.abs(step) * scale
        size = sizes.max(initial=0)
        decrement = abs(step @ point.gradient) / max(point.dispersion, _TINY)
        if _has_converged(size, decrement, previous_decrement, control.tolerance):
            return SolverResult(x + step, point, Status.CONVERGED, iteration, at_edge)

        # Where every row can be fitted exactly, a dispersion shrinks as fast as the gain does.
        is_level = decrement * min(point.dispersion, 1.0) < _LEVELLED_OFF
        drifts = is_level and sizes[layout.mean].max(initial=0) > _DRIFTING_COEFFICIENT
        if drifts and control.is_separated is not None and control.is_separated(step[layout.mean]):
            return SolverResult(x, point, Status.SEPARATED, iteration, at_edge)
        running_off = sizes[layout.others] > _DRIFTING_PARAMETER
        if decrement < _FLAT and running_off.any():
            at_edge[layout.others] |= running_off
            continue
        if control.has_plateaus and decrement < _FLAT and size > _SMALL_STEP and point.observed:
            return SolverResult(x, point, Status.CONVERGED, iteration, at_edge)
        if decrement < _DECREMENT_TOLERANCE and size > _DRIFTING_COEFFICIENT:
            return SolverResult(x, point, Status.UNBOUNDED, iteration, at_edge)

        # Close to the optimum, rounding in the sum is larger than the gain.
        acceptance = Acceptance(_LEVELLED_OFF * point.dispersion if decrement < _LEVELLED_OFF else 0.0)
        acceptance = acceptance._replace(careful=control.has_plateaus)
        better = None if corrected is None else corrected(point, step)
        found = (
            None if better is None else line_search(objective, x, point, better, size, acceptance, tries=1)
        )
        if found is None:
            corrected = None
            found = line_search(objective, x, point, step, size, acceptance, control.tries)
        if found is None or (found.x == x).all():
            return SolverResult(x, point, Status.NO_PROGRESS, iteration, at_edge)
        x, point = found.x, found.point
        previous_decrement = decrement
    return SolverResult(x, point, Status.ITERATION_LIMIT, control.max_iterations, at_edge)
