"""Sums of row terms at the fitted coefficients, with a covariance that carries the coefficients' error.

A sum S of h(y, eta) is off by its terms' own noise, and by D (b - beta), where D = X' dh/d eta. Since
b - beta is about I^-1 X'u for scores u, each row moves S by its centred term plus u x' I^-1 D.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxglm.engine.algebra.information import Information
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.sweep import Columns, RowFunction, RowTerms
from jaxglm.engine.objectives.likelihood import row_score
from jaxglm.families.base import Family, with_slope
from jaxglm.formula.syntax import Node
from jaxglm.models.fit import Fit, rows_of, state_of
from jaxglm.models.rows import Rows
from jaxglm.models.sandwich import known_inverse

_FAR_BELOW = 80.0
"""Taken off a log mean, it stands in for minus infinity."""


class Row(NamedTuple):
    """The mean, response and prior weight of some rows, and further columns."""

    mean: Array
    response: Array
    weight: Array
    extras: tuple[Array, ...]


class Terms(Protocol):
    """Hashable, since it keys the compiled passes. Only the `moving` terms depend on the mean."""

    @property
    def moving(self) -> tuple[int, ...]: ...

    def terms(self, row: Row, shared: Any) -> tuple[Array, ...]: ...

    def noises(self, row: Row, shared: Any) -> tuple[dict[int, Array], tuple[Array, ...]]:
        """The terms that hold the response, less their expectations; and further columns to sum."""
        ...


def _row(family: Family, eta: Array, rows: Columns) -> Row:
    return Row(family.link.mean(eta).value, rows.response, rows.weight, rows.aux_columns)


@dataclass(frozen=True)
class _Values:
    family: Family
    terms: Terms

    def __call__(self, eta: Array, rows: Columns, shared: Any) -> RowTerms:
        values, slopes = with_slope(lambda eta: self.terms.terms(_row(self.family, eta, rows), shared), eta)
        return RowTerms(values, tuple(slopes[k] for k in self.terms.moving))


@dataclass(frozen=True)
class _Spread:
    family: Family
    terms: Terms

    def __call__(self, eta: Array, rows: Columns, shared: Any) -> RowTerms:
        score = row_score(self.family, eta, rows.response, rows.weight, shared[0])
        noises, further = self.terms.noises(_row(self.family, eta, rows), shared[1])
        own = [noises[k] for k in sorted(noises)]
        return RowTerms(
            (*(a * b for a in own for b in own), *further), tuple(score * a for a in own), score**2
        )


@dataclass(frozen=True)
class _SquaredScores:
    family: Family

    def __call__(self, eta: Array, rows: Columns, theta: Array) -> RowTerms:
        return RowTerms(weight=row_score(self.family, eta, rows.response, rows.weight, theta) ** 2)


@dataclass(frozen=True)
class _Weighted:
    family: Family
    terms: Terms
    function: Callable[[Any, Row, Array, Array], Array]

    def __call__(self, eta: Array, rows: Columns, theta: Array) -> RowTerms:
        score = row_score(self.family, eta, rows.response, rows.weight, theta)
        slope = with_slope(self.family.link.mean, eta)[1].value
        return RowTerms(weight=self.function(self.terms, _row(self.family, eta, rows), slope, score))


class FittedSums:
    """`values` are the sums, and `slopes` their derivatives in the coefficients."""

    def __init__(
        self,
        fit: Fit,
        terms: Terms,
        shared: Any,
        extras: Callable[[Rows], tuple[np.ndarray, ...]],
        nodes: Sequence[Node],
    ) -> None:
        self.state = state_of(fit, "decompose")
        self.terms = terms
        self.family = self.state.solution.held.family
        self.inverse = known_inverse(self.state)
        self.theta = self.state.solution.fitted.theta
        columns = rows_of(fit, "decompose").having(*nodes).map(lambda rows: {"aux_columns": extras(rows)})
        self.design: Design = self.state.likelihood.design.with_columns(lambda made: made, columns)
        if self.state.solution.directions:
            self.design = self.design.with_columns(
                _at_the_limit, rows_of(fit, "decompose").map(_offset_and_limit)
            )
        self.values, moved, _ = self._sweep(_Values(self.family, terms), shared)
        self.slopes = np.zeros((len(self.values), self.design.size))
        self.slopes[list(terms.moving)] = moved
        self._known_meat: Information | None = None

    def _meat(self) -> Information:
        """X' diag(u^2) X. It takes a pass of its own, unless that of `covariance` has already summed it."""
        if self._known_meat is None:
            self._known_meat = self._sweep(_SquaredScores(self.family), self.theta).information
        return self._known_meat

    def _sweep(self, function: RowFunction, shared: Any) -> Any:
        return self.design.sweep(function, self.state.solution.coefficients, shared, briefly=True)

    def covariance(self, shared: Any, noisy: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The sums' covariance, and the totals of the further columns. `noisy` are the keys of the noises."""
        scalars, cross, self._known_meat = self._sweep(_Spread(self.family, self.terms), (self.theta, shared))
        pull = self.inverse @ self.slopes.T
        result = pull.T @ (self._meat() @ pull)
        shared_part = np.zeros((len(self.values),) * 2)
        shared_part[noisy] = cross @ pull
        result[np.ix_(noisy, noisy)] += scalars[: len(noisy) ** 2].reshape(len(noisy), -1)
        return result + shared_part + shared_part.T, scalars[len(noisy) ** 2 :]

    def trace(self, weight: Callable[[Any, Row, Array, Array], Array], robust: bool) -> float:
        """The sum of `weight(terms, row, d mean / d eta, score)` x'Vx, for V the sandwich or else I^-1."""
        matrix: Information = self._sweep(_Weighted(self.family, self.terms, weight), self.theta).information
        product = matrix @ self.inverse.matrix()
        if not robust:
            return float(product.trace())
        return float(((self.inverse @ self._meat().matrix()) * product).sum())


def _offset_and_limit(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(len(rows)) if rows.frame.offset is None else rows.frame.offset, np.isinf(rows.link)


def _at_the_limit(block: tuple[np.ndarray, np.ndarray]) -> dict[str, np.ndarray]:
    """Rows of a level with no claims still count, with a mean of all but 0."""
    offset, at_limit = block
    return {"offset": offset - _FAR_BELOW * at_limit}
