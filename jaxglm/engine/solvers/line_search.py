"""Shortening a step until it is no worse than standing still."""

from typing import NamedTuple

import numpy as np

from jaxglm.engine.solvers.objective import Evaluation, Objective

MAX_TRIES = 50
"""Lengths of one step, each at most half the last."""
_LONGEST_PARAMETER_STEP = 2.0
_LONGEST_CAREFUL_STEP = 3.0
_ROUNDING = 1e-12
_SHORT_STEP = 0.5
"""Within this change of the linear predictor, observed information is the better guide."""
_OVERSHOOT = 0.9


class Acceptance(NamedTuple):
    """`slack` is a fall in value to put down to rounding. With `by_slope`, a step must not overshoot far.

    A step that is `careful` is short, and ends with observed information.
    """

    slack: float = 0.0
    by_slope: bool = False
    careful: bool = False


class Step(NamedTuple):
    """`length` is the part of the whole step that was taken."""

    x: np.ndarray
    point: Evaluation
    length: float


def line_search(
    objective: Objective,
    x: np.ndarray,
    start: Evaluation,
    step: np.ndarray,
    size: float,
    acceptance: Acceptance,
    tries: int = MAX_TRIES,
) -> Step | None:
    """The point that a part of `step` leads to, if any will do. `size` is the step's unit-free length."""
    parameter_step = np.abs(step[objective.layout.others]).max(initial=0)
    length = _LONGEST_PARAMETER_STEP / max(parameter_step, _LONGEST_PARAMETER_STEP)
    if acceptance.careful:
        length = min(length, _LONGEST_CAREFUL_STEP / max(size, _ROUNDING))
    least_value = start.value - _ROUNDING * abs(start.value) - acceptance.slack
    for _ in range(tries):
        observed = acceptance.careful or length * size < _SHORT_STEP and not acceptance.by_slope
        trial = objective.evaluate(x + length * step, observed)
        # Near the optimum the values differ by rounding alone, and only the slope shows an overshoot.
        overshoots = acceptance.by_slope and trial.gradient @ step < -_OVERSHOOT * (start.gradient @ step)
        if trial.is_finite and trial.value >= least_value and not overshoots:
            return Step(x + length * step, trial, length)
        # On a log scale, a long step overshoots by about its own logarithm.
        length = min(length / 2, np.log1p(length * size) / size)
    return None
