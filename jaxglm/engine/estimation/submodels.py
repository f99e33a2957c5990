"""Other fits on the same encoded rows, as deviance tables, profiles and score tests need them."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.information import Information
from jaxglm.engine.estimation.estimate import exact_solver
from jaxglm.engine.estimation.peaks import maximise
from jaxglm.engine.estimation.random_effect import maximise_mixed
from jaxglm.engine.estimation.solution import FitSettings, Solution, Start
from jaxglm.engine.matrix.cost import can_factor
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.objectives.mixed_likelihood import MixedLikelihood
from jaxglm.engine.solvers.objective import Evaluation

_LIKELIHOOD_TOLERANCE = 1e-3


class Submodels(Protocol):
    def fit_constrained(self, constraints: Constraints, coefficients: np.ndarray | None = None) -> Solution:
        """The best fit inside `constraints`. It may start from the working `coefficients`."""
        ...

    def minus_two_loglik(self, solution: Solution) -> float:
        """At unit dispersion, up to a constant that all the constrained fits share."""
        ...


@dataclass(frozen=True)
class GlmSubmodels:
    """`likelihood` has all the rows."""

    likelihood: Likelihood
    settings: FitSettings
    solution: Solution

    @functools.cached_property
    def _refitted(self) -> Likelihood:
        """A family with a dispersion keeps its parameters, so that the deviances are on one scale."""
        if self.solution.held.family.has_dispersion:
            return self.solution.at_fitted_parameters.on(self.likelihood.design)
        return self.likelihood

    @property
    def _tolerance(self) -> float:
        """Only the likelihood is wanted. After a last Newton step, that is off by its fourth power."""
        solution = self.solution
        is_newton = (
            solution.edge is None
            and solution.held.family.is_log_concave
            and can_factor(solution.design.layout)
        )
        return _LIKELIHOOD_TOLERANCE if is_newton else 0.0

    def _nearest_inside(self, constraints: Constraints) -> np.ndarray:
        """Where the likelihood's quadratic approximation peaks inside `constraints`: a close start."""
        solution = self.solution
        information = solution.point.information
        constraints = constraints.resized(solution.layout.size)
        x = constraints.enforce(solution.x)
        if isinstance(information, Information):
            inverse = constraints.add_curvature(information).invert(solution.active & ~constraints.fixed)
            if inverse is not None:
                x += constraints.step(inverse, information @ (solution.x - x))
        return x[solution.layout.mean]

    def fit_constrained(self, constraints: Constraints, coefficients: np.ndarray | None = None) -> Solution:
        design = self.likelihood.design
        with design.host_work():
            coefficients = self._nearest_inside(constraints) if coefficients is None else coefficients
            start = Start(coefficients, self.solution.as_start.family)
            stopping = self.settings.stopping
            settings = dataclasses.replace(
                self.settings,
                constraints=constraints,
                solver=exact_solver(design.layout),
                start=start,
                stopping=stopping._replace(tolerance=max(stopping.tolerance, self._tolerance)),
            )
            return maximise(self._refitted, settings)

    def minus_two_loglik(self, solution: Solution) -> float:
        return -2 * solution.unit_loglik if self._refitted.parameters else solution.fitted.deviance


@dataclass(frozen=True)
class MixedSubmodels:
    likelihood: Likelihood
    settings: FitSettings
    mixed: MixedLikelihood

    def fit_constrained(self, constraints: Constraints, coefficients: np.ndarray | None = None) -> Solution:
        settings = dataclasses.replace(self.settings, constraints=constraints, start=None)
        return maximise_mixed(self.likelihood, self.mixed, settings)

    def fit_at_variance(self, variance: float) -> Solution:
        settings = dataclasses.replace(self.settings, start=None)
        return maximise_mixed(self.likelihood, self.mixed, settings, variance)

    def minus_two_loglik(self, solution: Solution) -> float:
        return -2 * solution.unit_loglik


def evaluate_on(solution: Solution, design: Design) -> tuple[Evaluation, np.ndarray]:
    """The likelihood on another design, whose offset is this fit's linear predictor.

    Also which of the evaluation's other parameters are free.
    """
    family = solution.held.family
    zeros = np.zeros(design.size)
    can_be_held = not solution.objective.parameters or family.has_dispersion or family.orthogonal_parameters
    if can_be_held and not solution.has_random_effect:
        point = solution.at_fitted_parameters.on(design).evaluate(zeros, not family.has_expected_information)
        return point, np.zeros(0, bool)
    objective = solution.objective.on(design)
    others = solution.layout.others
    return objective.evaluate(objective.layout.join(zeros, solution.x[others]), True), solution.active[others]
