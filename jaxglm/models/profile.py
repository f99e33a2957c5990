"""Profile-likelihood intervals."""

from collections.abc import Callable

import numpy as np

from jaxglm.engine.estimation.solution import Solution
from jaxglm.engine.estimation.submodels import MixedSubmodels
from jaxglm.engine.solvers.objective import Status
from jaxglm.engine.solvers.roots import find_crossing
from jaxglm.errors import InputError
from jaxglm.models.model import Model
from jaxglm.models.state import FitState
from jaxglm.models.status import warn_unless_converged

_FARTHEST_STANDARD_ERRORS = 1e4
_LARGEST_VARIANCE = 1e3
_FIRST_VARIANCE_STEP = 0.01


class _Profile:
    """The root of the likelihood ratio of each constrained fit. It remembers how those fits ended."""

    def __init__(self, state: FitState, dispersion: float, fit: Callable[[float], Solution]) -> None:
        self.submodels = state.submodels
        self.dispersion = dispersion
        self.fit = fit
        self.best = state.submodels.minus_two_loglik(state.solution)
        self.statuses: list[Status] = []

    def __call__(self, value: float) -> float:
        try:
            solution = self.fit(value)
        except InputError:  # no coefficients give valid means there
            return np.inf
        self.statuses.append(solution.status)
        return float(np.sqrt(max(self.submodels.minus_two_loglik(solution) - self.best, 0) / self.dispersion))

    def check(self, name: str) -> None:
        warn_unless_converged(
            self.statuses, f"A fit along the profile of `{name}`", "Its limits are doubtful."
        )


def profile_limits(model: Model, state: FitState, position: int, quantile: float) -> tuple[float, float]:
    estimates = model.estimates
    if not estimates.estimable[position]:
        return np.nan, np.nan
    row = np.eye(1, model.coding.size, position)
    # Moving every coefficient along its regression on this one starts each fit near its optimum.
    along = estimates.known_covariance() @ row[0]
    se = np.sqrt(along[position])
    shift = state.coordinates.standardization.to_working(along / se)
    zeros = np.flatnonzero(np.isnan(estimates.coefficients))
    estimate = estimates.finite[position]

    def fit(distance: float) -> Solution:
        constraints = state.coordinates.constraints(zeros, row, estimate + distance * se)
        return state.submodels.fit_constrained(constraints, state.solution.coefficients + distance * shift)

    profile = _Profile(state, model.dispersion, fit)
    below = find_crossing(lambda distance: profile(-distance), quantile, quantile, _FARTHEST_STANDARD_ERRORS)
    above = find_crossing(profile, quantile, quantile, _FARTHEST_STANDARD_ERRORS)
    profile.check(model.coding.names[position])
    return estimate - below * se, estimate + above * se


def variance_limits(model: Model, state: FitState, quantile: float) -> tuple[float, float]:
    """The profile runs along the standard deviation, in which it is about linear even at 0."""
    submodels = state.submodels
    assert isinstance(submodels, MixedSubmodels)
    variance, se, _ = model.parameters["variance"]
    deviation = np.sqrt(variance)
    guess = np.sqrt(variance + (quantile * se if se > 0 else _FIRST_VARIANCE_STEP)) - deviation
    profile = _Profile(state, 1.0, lambda distance: submodels.fit_at_variance((deviation + distance) ** 2))
    below = find_crossing(lambda distance: profile(-distance), quantile, guess, deviation)
    above = find_crossing(profile, quantile, guess, np.sqrt(_LARGEST_VARIANCE))
    return max(deviation - below, 0.0) ** 2, (deviation + above) ** 2
