"""A family's log-density on a design: its value, gradient and information, by autodiff row by row."""

import dataclasses
import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.information import Information, inverse_root
from jaxglm.engine.algebra.parameters import ParameterLayout
from jaxglm.engine.algebra.penalty import QuadraticPenalty
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.sweep import RowTerms
from jaxglm.engine.objectives.slopes import two_slopes
from jaxglm.engine.solvers.objective import Evaluation
from jaxglm.families.base import Family, with_slope
from jaxglm.families.links import Mean
from jaxglm.families.parameters import Parameter, Theta


def constrain(parameters: tuple[Parameter, ...], free: Any, xp: Any = jnp) -> Any:
    return xp.asarray([parameter.constrain(free[i], xp) for i, parameter in enumerate(parameters)])


def ratio(top: Array, bottom: Array) -> Array:
    """Zero where a variance has underflowed."""
    return jnp.where(bottom == 0, 0.0, top / bottom)


def slope_in(function: Callable[[Array], Any], x: Array, position: int) -> tuple[Any, Any]:
    return jax.jvp(function, (x,), (jnp.zeros_like(x).at[position].set(1.0),))


def row_precision(family: Family, mean: Mean, w: Array, theta: Theta) -> Array:
    return ratio(jnp.ones_like(w), family.variance(mean, w, theta))


def row_score(family: Family, eta: Array, y: Array, w: Array, theta: Theta) -> Array:
    """Each row's derivative in its linear predictor."""
    return with_slope(lambda eta: family.log_kernel(y, family.link.mean(eta), w, theta), eta)[1]


class RowDerivatives(NamedTuple):
    value: Array
    score: Array
    observed: Array
    expected: Array
    pearson: Array


def row_derivatives(family: Family, eta: Array, y: Array, w: Array, theta: Theta) -> RowDerivatives:
    """Derivatives in the linear predictor."""

    def density(eta: Array) -> Array:
        return family.log_kernel(y, family.link.mean(eta), w, theta)

    (value, score), (_, curvature) = with_slope(lambda eta: with_slope(density, eta), eta)
    return _with_weights(family, eta, y, w, theta, (value, score, curvature))


def _with_weights(
    family: Family, eta: Array, y: Array, w: Array, theta: Theta, slopes: tuple[Array, Array, Array]
) -> RowDerivatives:
    """Without a variance function, `expected` is a positive stand-in."""
    value, score, curvature = slopes
    mean, slope = with_slope(family.link.mean, eta)
    precision = row_precision(family, mean, w, theta)
    if family.has_canonical_link:
        expected = -curvature
    elif family.has_variance:
        expected = slope.value**2 * precision
    else:
        expected = jnp.where(curvature == 0, score**2, jnp.abs(curvature))
    return RowDerivatives(value, score, -curvature, expected, (y - mean.value) ** 2 * precision)


class Curvature(enum.IntEnum):
    """Which weights make X'WX."""

    EXPECTED = 0
    OBSERVED = 1
    POSITIVE_PART = 2


def _weight(row: RowDerivatives, curvature: Array) -> Array:
    observed = jnp.where(
        curvature == Curvature.POSITIVE_PART.value, jnp.maximum(row.observed, 0.0), row.observed
    )
    return jnp.where(curvature == Curvature.EXPECTED.value, row.expected, observed)


@dataclass(frozen=True)
class Scoring:
    """Shared numbers: the extra parameters, and the `Curvature`."""

    family: Family

    def __call__(self, eta: Array, rows: Columns, shared: Any) -> RowTerms:
        theta, curvature = shared
        row = row_derivatives(self.family, eta, rows.response, rows.weight, theta)
        # Pearson's statistic would take a third of the kernel's time, so only a dispersion pays for it.
        scalars = (row.value, row.pearson) if self.family.has_dispersion else (row.value,)
        return RowTerms(scalars, (row.score,), _weight(row, curvature))


@dataclass(frozen=True)
class JointScoring:
    """As `Scoring`, with derivatives in the extra parameters too, on their free scales."""

    family: Family

    def __call__(self, eta: Array, rows: Columns, shared: Any) -> RowTerms:
        free, curvature = shared
        family = self.family
        y = rows.response
        w = rows.weight

        def density(at: tuple[Array, ...]) -> Array:
            return family.joint_log_kernel(
                y, family.link.mean(at[0]), w, constrain(family.parameters, at[1:])
            )

        value, (score, *scores), second = two_slopes(density, (eta, *free))
        row = _with_weights(
            family, eta, y, w, constrain(family.parameters, free), (value, score, second[0, 0])
        )
        others = range(1, 1 + len(scores))
        corner = (second[j, i] for i in others for j in others if j <= i)
        scalars = (value, row.pearson, *scores, *(own**2 for own in scores), *corner)
        return RowTerms(scalars, (score, *(second[0, i] for i in others)), _weight(row, curvature))


@dataclass(frozen=True)
class Likelihood:
    """`fixed_parameters` holds the family's extra parameters, or is None to estimate them.

    `saturated_term` is a further term in those parameters alone: it gives a value, a gradient and a Hessian.
    `stand_in` is used where observed information is not.
    """

    design: Design
    family: Family
    fixed_parameters: tuple[float, ...] | None
    rows: float
    saturated_term: Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]] | None = None
    cross_products: bool = True
    stand_in: Curvature = Curvature.EXPECTED

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.family.parameters if self.fixed_parameters is None else ()

    @property
    def layout(self) -> ParameterLayout:
        return ParameterLayout(self.design.size, family_count=len(self.parameters))

    def on(self, design: Design) -> Self:
        return dataclasses.replace(self, design=design)

    def theta(self, x: np.ndarray) -> np.ndarray:
        if self.fixed_parameters is not None:
            return np.array(self.fixed_parameters, float)
        return constrain(self.parameters, x[self.layout.family], np)

    @property
    def penalty(self) -> QuadraticPenalty | None:
        return None

    def reviser(
        self, constraints: Constraints
    ) -> Callable[[np.ndarray, Evaluation, np.ndarray], Evaluation] | None:
        """For a likelihood whose penalty is chosen while it is maximised."""
        return None

    def _curvature(self, observed: bool) -> np.int32:
        return np.int32(Curvature.OBSERVED if observed else self.stand_in)

    def evaluate(self, x: np.ndarray, observed: bool) -> Evaluation:
        if self.fixed_parameters is None:
            return self._evaluate_jointly(x, observed)
        shared = (self.theta(x), self._curvature(observed))
        sums = self.design.sweep(Scoring(self.family), x, shared, self.cross_products)
        point = Evaluation(sums.scalars[0], sums.vectors[0], sums.information, observed)
        if not self.family.has_dispersion:
            return point
        pearson = sums.scalars[1]
        return point._replace(dispersion=pearson / self.rows, pearson=pearson)

    def _evaluate_jointly(self, x: np.ndarray, observed: bool) -> Evaluation:
        coefficients = x[self.layout.mean]
        free = x[self.layout.family]
        count = len(free)
        # The derivatives in several parameters take longer to compile well than a small fit takes to run.
        shared = (free, self._curvature(observed))
        sums = self.design.sweep(
            JointScoring(self.family), coefficients, shared, self.cross_products, count > 1
        )
        value, pearson = sums.scalars[:2]
        scores, squares, second = np.split(sums.scalars[2:], [count, 2 * count])
        corner = np.zeros((count, count))
        corner[np.tril_indices(count)] = -second
        corner += np.tril(corner, -1).T
        if self.saturated_term is not None:
            more, gradient, hessian = self.saturated_term(free)
            value += more
            scores = scores + gradient
            corner -= hessian
        if not observed and inverse_root(corner) is None:
            corner = np.diag(np.maximum(np.abs(corner.diagonal()), squares))
        cross = -sums.vectors[1:] * observed
        if isinstance(sums.information, Information):
            information: Any = sums.information.extended(cross, corner)
        else:
            information = np.concatenate([sums.information, corner.diagonal()])
        return Evaluation(
            value, np.concatenate([sums.vectors[0], scores]), information, observed, 1.0, pearson
        )
