"""The information at a solution, and the errors that follow from it, in working coordinates."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.information import Covariance, Information
from jaxglm.engine.estimation.solution import Solution
from jaxglm.engine.solvers.objective import Evaluation
from jaxglm.families.parameters import ParameterEstimate


@dataclass(frozen=True)
class FitInformation:
    """An inverse is at unit dispersion. It is None if the matrix is too large or not positive definite.

    Under a penalty it is the Bayesian one. The family's parameters are then estimated `apart`, given the
    coefficients.
    """

    solution: Solution
    apart: Solution | None = None

    @functools.cached_property
    def observed(self) -> Evaluation:
        """For all the parameters."""
        solution = self.solution
        return (
            solution.point
            if solution.point.observed
            else solution.objective.evaluate(solution.x, observed=True)
        )

    @functools.cached_property
    def _joint_inverse(self) -> Covariance | None:
        return _invert(self.observed.information, self.solution.active, self.solution.constraints)

    def inverse_of(self, point: Evaluation) -> Covariance | None:
        """For an evaluation of the coefficients alone."""
        solution = self.solution
        information = (
            point.information if solution.penalty is None else solution.penalty.added_to(point.information)
        )
        return _invert(
            information,
            solution.active[solution.layout.mean],
            solution.constraints.resized(solution.design.size),
        )

    def inverse(self, observed: bool = False) -> Covariance | None:
        """Observed information covers the other parameters too."""
        solution = self.solution
        family = solution.held.family
        if not observed and family.has_expected_information and not solution.has_random_effect:
            return self.inverse_of(solution.expected)
        if family.has_dispersion:  # its parameters are held, to go with Pearson's dispersion
            return self.inverse_of(
                solution.at_fitted_parameters.evaluate(solution.coefficients, observed=True)
            )
        return self._joint_inverse

    def parameters(self) -> dict[str, ParameterEstimate]:
        """Those beside the coefficients that the solution has estimated."""
        solution = self.solution
        others = solution.layout.others
        if self.apart is not None:
            return FitInformation(self.apart).parameters()
        if not solution.objective.parameters:
            return {}
        if self._joint_inverse is None:
            variances = np.full(len(solution.objective.parameters), np.nan)
        elif solution.held.family.orthogonal_parameters and not solution.has_random_effect:
            # Given the coefficients, as R's glm.nb reports it.
            variances = 1 / self.observed.information.main_diagonal()[others]
        else:
            variances = self._joint_inverse.variances()[others]
        errors = np.where(solution.at_edge[others], np.nan, np.sqrt(variances))
        estimates = {}
        for parameter, free, error in zip(
            solution.objective.parameters, solution.x[others], errors, strict=True
        ):
            value = float(parameter.constrain(free, np))
            estimates[parameter.name] = ParameterEstimate(value, float(error * parameter.slope(value)))
        return estimates


def _invert(
    information: Information | np.ndarray, active: np.ndarray, equations: Constraints
) -> Covariance | None:
    found = equations.factorise(information, active) if isinstance(information, Information) else None
    return None if found is None else found[0]
