"""Sums over the rows at a fit's means, with the family's parameters held."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.sweep import RowTerms
from jaxglm.engine.objectives.likelihood import row_precision
from jaxglm.engine.objectives.saturated import Saturated
from jaxglm.families.base import Family, HeldFamily, RowStatistic
from jaxglm.families.links import Link


@dataclass(frozen=True)
class Misfit:
    """The deviance and Pearson's statistic."""

    family: Family

    def __call__(self, eta: Array, rows: Columns, theta: Array) -> RowTerms:
        mean = self.family.link.mean(eta)
        pearson = (rows.response - mean.value) ** 2 * row_precision(self.family, mean, rows.weight, theta)
        return RowTerms((self.family.deviance(rows.response, mean, rows.weight, theta), pearson))


@dataclass(frozen=True)
class LogLikelihood:
    family: Family

    def __call__(self, eta: Array, rows: Columns, shared: tuple[Array, Array]) -> RowTerms:
        theta, dispersion = shared
        mean = self.family.link.mean(eta)
        return RowTerms((self.family.log_density(rows.response, mean, rows.weight, theta, dispersion),))


@dataclass(frozen=True)
class _Statistic:
    link: Link
    statistic: RowStatistic

    def __call__(self, eta: Array, rows: Columns, shared: tuple[()]) -> RowTerms:
        return RowTerms(self.statistic(rows.response, self.link.mean(eta), rows.weight))


@dataclass(frozen=True)
class FittedDesign:
    """A family's `FittedRows`. `count` is the number of rows, with any that are fitted exactly."""

    design: Design
    held: HeldFamily
    coefficients: np.ndarray
    count: float

    @property
    def theta(self) -> np.ndarray:
        return np.array(self.held.theta, float)

    @functools.cached_property
    def _misfit(self) -> np.ndarray:
        return self.design.sweep(Misfit(self.held.family), self.coefficients, self.theta).scalars

    @property
    def deviance(self) -> float:
        return float(self._misfit[0])

    @property
    def pearson(self) -> float:
        return float(self._misfit[1])

    def log_density(self, dispersion: float = 1.0) -> float:
        family = self.held.family
        if family.saturated_by_count:
            return Saturated(self.design, family).value(self.theta) - self.deviance / 2
        shared = (self.theta, np.float64(dispersion))
        # Only where a parameter is estimated do tests and profiles compare many of these.
        briefly = not family.parameters
        return float(
            self.design.sweep(LogLikelihood(family), self.coefficients, shared, briefly=briefly).scalars[0]
        )

    def sum(self, statistic: RowStatistic) -> np.ndarray:
        return self.design.sweep(
            _Statistic(self.held.family.link, statistic), self.coefficients, briefly=True
        ).scalars

    def saturated(self, family: Family) -> Callable[[np.ndarray], float]:
        return Saturated(self.design, family).value
