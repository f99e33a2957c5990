"""Penalised coefficients and the family's parameters, each fitted in turn with the other held.

A penalty is on the scale of the deviance, which the parameters define, so the two cannot be one maximum.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.estimation.family_parameters import holding, nearest_peak
from jaxglm.engine.estimation.peaks import maximise
from jaxglm.engine.estimation.solution import FitSettings, Solution, Start
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.solvers.objective import Status

_MOST_TURNS = 200
_SETTLED = 1e-7


class Turns(NamedTuple):
    """`parameters` is None if the family has none to estimate."""

    coefficients: Solution
    parameters: Solution | None


def fit_in_turns(likelihood: Likelihood, fit: Callable[[Likelihood, Solution | None], Solution]) -> Turns:
    """`fit` finds the coefficients with the family's parameters held, and gets its own last result."""
    if likelihood.fixed_parameters is not None:
        return Turns(fit(likelihood, None), None)
    held = likelihood.family.pilot(())
    assert held is not None
    solution = fit(holding(likelihood, held), None)
    iterations = solution.iterations
    status = Status.ITERATION_LIMIT
    parameters = None
    for _ in range(_MOST_TURNS):
        fixed = Constraints.none(solution.design.size).fixing(slice(None), solution.coefficients)
        start = Start(
            solution.coefficients, np.zeros(0) if parameters is None else parameters.as_start.family
        )
        search = maximise if parameters is None or not parameters.objective.parameters else nearest_peak
        parameters = search(likelihood.on(solution.design), FitSettings(fixed, start=start))
        has_settled = parameters.held.family == held.family and np.allclose(
            parameters.held.theta, held.theta, _SETTLED, 0
        )
        if has_settled or not solution.converged and parameters.held.family == held.family:
            status = parameters.status if solution.converged else solution.status
            break
        held = parameters.held
        solution = fit(holding(likelihood, held), solution)
        iterations += solution.iterations
    return Turns(dataclasses.replace(solution, status=status, iterations=iterations), parameters)
