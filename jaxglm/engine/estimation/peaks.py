"""The highest of a likelihood's peaks. Only a doubtful result is checked from other starts."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from jaxglm.engine.algebra.information import Information
from jaxglm.engine.estimation.estimate import estimate
from jaxglm.engine.estimation.family_parameters import estimate_jointly, holding, nearest_peak
from jaxglm.engine.estimation.other_starts import OtherStarts
from jaxglm.engine.estimation.solution import FitSettings, Solution, Start, Stopping
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.solvers.objective import Status
from jaxglm.families.base import HeldFamily

_FEW_ROWS = 30
"""For each parameter. With fewer, single rows can hold up a peak of their own."""
_CURVATURE_RATIO = 1.25
"""Where observed and expected information differ by more, the likelihood is far from quadratic."""
_PEARSON_RATIO = 2.0
_SURVEY = Stopping(tolerance=1e-2)
_CLEAR_GAIN = 1e-9
"""As a share of the log-likelihood. Less is the same peak, reached again."""


def _is_small(solution: Solution) -> bool:
    return solution.rows < _FEW_ROWS * solution.active.sum()


def _curvatures_differ(solution: Solution) -> bool:
    if not solution.held.family.has_expected_information or not solution.point.observed:
        return False
    expected = solution.expected.information
    inverse = expected.invert(solution.active[solution.layout.mean])
    if inverse is None:
        return True
    # A joint evaluation may be on the scale of a dispersion, so there the coefficients' own is taken.
    point = solution.point
    if solution.objective.parameters:
        point = solution.at_fitted_parameters.evaluate(solution.coefficients, observed=True)
    ratios = np.linalg.eigvalsh(inverse.factor.T @ (point.information @ inverse.factor))
    return not ((ratios > 1 / _CURVATURE_RATIO) & (ratios < _CURVATURE_RATIO)).all()


def _doubts_coefficients(likelihood: Likelihood, solution: Solution) -> bool:
    if solution.held.family.is_log_concave and likelihood.family.is_log_concave:
        return False
    if not solution.converged or solution.edge is not None or _is_small(solution):
        return True
    return _curvatures_differ(solution)


def _doubts_parameters(likelihood: Likelihood, solution: Solution) -> bool:
    if not likelihood.parameters:
        return False
    on_boundary = not solution.objective.parameters or solution.at_edge.any()
    is_misfit = solution.point.pearson > _PEARSON_RATIO * solution.rows
    return bool(on_boundary or not solution.converged or _is_small(solution) or is_misfit)


def _from_other_coefficients(
    likelihood: Likelihood, settings: FitSettings, first: Solution
) -> Iterator[Solution]:
    starts = OtherStarts(first)
    for coefficients in itertools.chain(starts, starts.tilted() if _is_small(first) else ()):
        start = Start(coefficients, first.as_start.family)
        yield nearest_peak(likelihood, dataclasses.replace(settings, start=start))


def _from_other_parameters(
    likelihood: Likelihood, settings: FitSettings, first: Solution
) -> Iterator[Solution]:
    """Rough fits along the parameters' profile, and a whole one from each peak that they show."""
    family = likelihood.family
    survey = family.survey(first.fitted)
    profile: list[Solution] = []
    for theta in survey:
        start = Start((profile[-1] if profile else first).coefficients)
        held = holding(likelihood, HeldFamily(family, theta))
        profile.append(estimate(held, dataclasses.replace(settings, start=start, stopping=_SURVEY)))
    # A profile that falls from a boundary fit has no new peak at its first value.
    before = -np.inf if first.objective.parameters else first.unit_loglik
    values = np.nan_to_num([before, *(fit.unit_loglik for fit in profile), -np.inf], nan=-np.inf)
    for i, (theta, fit) in enumerate(zip(survey, profile, strict=True)):
        if values[i] < values[i + 1] >= values[i + 2]:
            yield estimate_jointly(likelihood, settings, fit, theta)


def _height(likelihood: Likelihood, solution: Solution) -> float:
    if not likelihood.parameters:
        return -solution.fitted.deviance / 2
    # A dispersion that is estimated beside the other parameters is only in the joint value.
    return solution.point.value if solution.held.family.has_dispersion else solution.unit_loglik


def _better(likelihood: Likelihood, best: Solution, other: Solution) -> Solution:
    height = _height(likelihood, best)
    gain = _height(likelihood, other) - height
    margin = _CLEAR_GAIN * abs(height)
    is_better = gain > margin or other.converged and not best.converged and not gain < -margin
    return other if is_better else best


def maximise(likelihood: Likelihood, settings: FitSettings) -> Solution:
    """The maximum over the coefficients and any free parameters. It may be that of the family's boundary."""
    best = nearest_peak(likelihood, settings)
    was_cut_short = best.status is Status.ITERATION_LIMIT and settings.stopping.max_iterations is not None
    if was_cut_short or not isinstance(best.point.information, Information) or not best.active.any():
        return best
    if _doubts_coefficients(likelihood, best):
        for other in _from_other_coefficients(likelihood, settings, best):
            best = _better(likelihood, best, other)
    if _doubts_parameters(likelihood, best):
        for other in _from_other_parameters(likelihood, settings, best):
            best = _better(likelihood, best, other)
    return best
