"""A fit's deviances, dispersion and log-likelihood. Each costs a pass, so it waits until it is asked for."""

import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.estimation.estimate import exact_solver
from jaxglm.engine.estimation.information import FitInformation
from jaxglm.engine.estimation.peaks import maximise
from jaxglm.engine.estimation.solution import FitSettings, Solution
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.objectives.fitted import FittedDesign


class FitStatistics(Protocol):
    @property
    def pearson(self) -> float: ...

    @property
    def dispersion(self) -> float: ...

    @property
    def deviance(self) -> float: ...

    @property
    def null_deviance(self) -> float: ...

    @property
    def loglik(self) -> float: ...


@dataclass(frozen=True)
class GlmStatistics:
    """`design` has all the rows. The solution's own lacks those that are fitted exactly."""

    design: Design
    solution: Solution
    information: FitInformation
    has_intercept: bool

    @functools.cached_property
    def pearson(self) -> float:
        solution = self.solution
        # A dispersion is needed at once, and the pass for the information has already summed it.
        return float(
            solution.expected.pearson if solution.held.family.has_dispersion else solution.fitted.pearson
        )

    @property
    def dispersion(self) -> float:
        if not self.solution.held.family.has_dispersion:
            return 1.0
        residual_df = self.solution.rows - self.solution.edf
        return self.pearson / residual_df if residual_df else np.nan

    @property
    def deviance(self) -> float:
        return self.solution.fitted.deviance

    @functools.cached_property
    def null_deviance(self) -> float:
        solution = self.solution
        size = self.design.size
        if not self.has_intercept:
            return FittedDesign(self.design, solution.held, np.zeros(size), solution.rows).deviance
        settings = FitSettings(
            Constraints.none(size).fixing(np.arange(1, size)), exact_solver(self.design.layout)
        )
        return maximise(solution.at_fitted_parameters.on(self.design), settings).fitted.deviance

    @functools.cached_property
    def loglik(self) -> float:
        return self.solution.held.family.log_likelihood(self.solution.fitted)


@dataclass(frozen=True)
class MixedStatistics:
    solution: Solution
    pearson: float = np.nan
    dispersion: float = 1.0
    null_deviance: float = np.nan

    @property
    def loglik(self) -> float:
        return self.solution.unit_loglik

    @functools.cached_property
    def deviance(self) -> float:
        """From the saturated model of the same family, as in a GLM."""
        fitted = self.solution.fitted
        return fitted.deviance + 2 * (fitted.log_density() - self.loglik)
