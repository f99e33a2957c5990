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
_FARTHEST_FROM_EDGE = 1e10
"""A mean that an edge holds has a standard error of all but 0."""
# In the linear predictor, for an infinite coefficient.
_FIRST_DISTANCE = 4.0
_NO_FINITE_LIMIT = 40.0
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


def _limits_of_infinite(model: Model, state: FitState, position: int, quantile: float) -> tuple[float, float]:
    """The profile is level far out, and is followed in from there."""
    estimates = model.estimates
    standardization = state.coordinates.standardization
    row = np.eye(1, model.coding.size, position)
    zeros = np.flatnonzero(np.isnan(estimates.coefficients))
    direction = next(direction for direction in estimates.directions if direction[position])
    unit = abs(standardization.to_user(row[0])[position]) / state.solution.design.scale[position]
    outwards = unit * np.sign(direction[position])
    shift = standardization.to_working(direction * unit / abs(direction[position]))

    def fit(distance: float) -> Solution:
        constraints = state.coordinates.constraints(
            zeros, row, estimates.finite[position] + distance * outwards
        )
        return state.submodels.fit_constrained(
            constraints, state.solution.coefficients + max(distance, 0) * shift
        )

    profile = _Profile(state, model.dispersion, fit)
    far = _FIRST_DISTANCE
    while profile(far) > quantile / 2 and far < _FARTHEST_FROM_EDGE:
        far *= 2
    inwards = find_crossing(lambda distance: profile(far - distance), quantile, far, far + _NO_FINITE_LIMIT)
    profile.check(model.coding.names[position])
    lower, upper = sorted([estimates.finite[position] + (far - inwards) * outwards, np.inf * outwards])
    return lower, upper


def profile_limits(model: Model, state: FitState, position: int, quantile: float) -> tuple[float, float]:
    estimates = model.estimates
    if np.isinf(estimates.coefficients[position]):
        return _limits_of_infinite(model, state, position, quantile)
    if not estimates.estimable[position]:
        return np.nan, np.nan
    row = np.eye(1, model.coding.size, position)
    # Moving every coefficient along its regression on this one starts each fit near its optimum.
    along = estimates.known_covariance() @ row[0]
    se = np.sqrt(along[position])
    shift = state.coordinates.standardization.to_working(along / se)
    zeros = np.flatnonzero(np.isnan(estimates.coefficients))
    estimate = estimates.finite[position]

    fitted = {0.0: state.solution.coefficients}

    def fit(distance: float) -> Solution:
        constraints = state.coordinates.constraints(zeros, row, estimate + distance * se)
        nearest = min(fitted, key=lambda known: abs(known - distance))
        solution = state.submodels.fit_constrained(
            constraints, fitted[nearest] + (distance - nearest) * shift
        )
        if solution.converged:
            fitted[distance] = solution.coefficients
        return solution

    profile = _Profile(state, model.dispersion, fit)
    farthest = _FARTHEST_STANDARD_ERRORS if state.solution.edge is None else _FARTHEST_FROM_EDGE
    below = find_crossing(lambda distance: profile(-distance), quantile, quantile, farthest)
    above = find_crossing(profile, quantile, quantile, farthest)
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
