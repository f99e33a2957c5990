"""Profile-likelihood intervals."""

from collections.abc import Callable

import numpy as np

from jaxglm.engine.solvers.newton import Status
from jaxglm.errors import InputError, warn
from jaxglm.models.model import Model
from jaxglm.models.state import FitState


def crossing(root: Callable[[float], float], quantile: float) -> float:
    """The distance at which `root`, a signed-root likelihood ratio that is about linear, reaches `quantile`.

    The distance is in standard errors. `root` gives infinity where the model cannot be fitted.
    """
    low, high, at_low, at_high, distance = 0.0, np.inf, 0.0, np.inf, quantile
    for _ in range(60):
        value = root(distance)
        if abs(value - quantile) < 1e-6 or high - low < 1e-9:
            return distance
        if value < quantile:
            low, at_low = distance, value
        else:
            high, at_high = distance, value
        if high == np.inf:
            distance *= min(4.0, quantile / max(value, 1e-9) * (1 + 0.02 * (value < 0.999 * quantile)))
        elif at_high > 3 * quantile:
            distance = (low + high) / 2
        else:
            distance = low + (high - low) * (quantile - at_low) / (at_high - at_low)
        if distance > 1e4:
            return np.inf
    return distance


def profile_limits(model: Model, state: FitState, position: int, quantile: float) -> tuple[float, float]:
    estimates, size = model.estimates, state.size
    if not estimates.estimable[position]:
        return np.nan, np.nan
    row = np.eye(1, size, position)
    # Moving every coefficient along its regression on this one starts each fit near its optimum.
    along = estimates.known_covariance() @ row[0]
    se, best = np.sqrt(along[position]), state.minus_two_loglik(state.solution)
    shift = np.pad(
        state.prepared.encoded.standardization.to_working(along / se), (0, len(state.solution.x) - size)
    )
    zeros = np.flatnonzero(np.isnan(estimates.coefficients))

    def root(distance: float) -> float:
        constraints = state.constraints(zeros, row, estimates.finite[position] + distance * se)
        try:
            solution = state.fit_constrained(constraints, state.solution.x + distance * shift)
        except InputError:
            return np.inf
        if solution.status is not Status.CONVERGED:
            warn(
                f"A fit along the profile of `{model.coding.names[position]}` did not converge; "
                "its limits are doubtful."
            )
        return float(np.sqrt(max(state.minus_two_loglik(solution) - best, 0) / model.dispersion))

    lower, upper = crossing(lambda distance: root(-distance), quantile), crossing(root, quantile)
    return estimates.finite[position] - lower * se, estimates.finite[position] + upper * se
