"""The likelihood of several linear predictors: for the mean, the zeros and the dispersion."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.engine.algebra.parameters import ParameterLayout
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.stacked import StackedTerms, stacked_sweep
from jaxglm.engine.matrix.sweep import RowTerms, over_tiles, tile_of
from jaxglm.engine.objectives.likelihood import ratio
from jaxglm.engine.objectives.slopes import WithSlopes, symmetric, two_slopes
from jaxglm.engine.solvers.objective import Evaluation
from jaxglm.families.joint import JointDensity

_CLAIMS_AT_ONCE = 64


def _slopes_together(function: Callable[[tuple[Array, ...]], Array], at: tuple[Array, ...]) -> WithSlopes:
    """As `two_slopes`, in one call of the function: XLA would run a series' loop again for each pair."""

    def moved(shift: Array) -> tuple[Array, Array]:
        value = function(tuple(own + shift[i] for i, own in enumerate(at)))
        return value, value

    def slopes(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        first, value = jax.jacfwd(moved, has_aux=True)(shift)
        return first, (value, first)

    second, (value, first) = jax.jacfwd(slopes, has_aux=True)(jnp.zeros(len(at)))
    pairs = itertools.combinations_with_replacement(range(len(at)), 2)
    return WithSlopes(value, list(first.T), {(i, j): second[:, i, j] for i, j in pairs})


def _rest_of_claims(density: JointDensity, at: tuple[Array, ...], y: Array, w: Array) -> WithSlopes:
    """`density.rest` with its derivatives in a tile, worked out only where there is a claim."""
    has_claim = y > 0
    (claims,) = jnp.nonzero(has_claim, size=len(y), fill_value=len(y))

    def of_rows(places: Array) -> WithSlopes:
        def picked(column: Array) -> Array:
            return column.at[places].get(mode="fill", fill_value=1.0) if column.ndim else column

        own_at, own_y, own_w = jax.tree.map(picked, (at, y, w))
        return _slopes_together(lambda own: density.rest(own, own_y, own_w), own_at)

    def step(index: Array, found: WithSlopes) -> WithSlopes:
        places = tile_of(claims, index, _CLAIMS_AT_ONCE)
        return jax.tree.map(
            lambda column, own: column.at[places].set(own, mode="drop"), found, of_rows(places)
        )

    blank = jnp.zeros_like(y)
    pairs = itertools.combinations_with_replacement(range(len(at)), 2)
    nothing = WithSlopes(blank, [blank] * len(at), dict.fromkeys(pairs, blank))
    return over_tiles(has_claim.sum(dtype=jnp.int32), step, nothing, _CLAIMS_AT_ONCE)


def row_slopes(density: JointDensity, at: tuple[Array, ...], y: Array, w: Array) -> WithSlopes:
    """A tile's log-densities with two derivatives. They include `rest` only if that varies."""
    found = two_slopes(lambda own: density.kernel(own, y, w), at)
    if not density.rest_varies:
        return found
    if density.family.saturated_is_series:
        return jax.tree.map(jnp.add, found, _rest_of_claims(density, at, y, w))
    return jax.tree.map(jnp.add, found, two_slopes(lambda own: density.rest(own, y, w), at))


@dataclass(frozen=True)
class _StackedScoring:
    """Shared numbers: the density's scalars on their free scales, and whether information is observed."""

    density: JointDensity

    def __call__(self, predictors: tuple[Array, ...], rows: Columns, shared: Any) -> StackedTerms:
        free, observed = shared
        density = self.density
        w = rows.weight
        value, scores, second = row_slopes(density, (*predictors, *free), rows.response, w)
        # A weight that stands for so many rows is in both scores of a product, and must count once.
        singles = [ratio(score, w) for score in scores] if density.family.weights_repeat else scores
        information = {
            (i, j): jnp.where(observed, -curvature, scores[i] * singles[j])
            for (i, j), curvature in sorted(second.items())
        }
        count = len(predictors)
        corner = (column for (i, _), column in information.items() if i >= count)
        return StackedTerms(
            (value, *scores[count:], *corner),
            tuple((scores[i], *(information[i, j] for j in range(count, len(scores)))) for i in range(count)),
            {(i, j): column for (i, j), column in information.items() if j < count},
        )


@dataclass(frozen=True)
class _ConstantRest:
    density: JointDensity

    def __call__(self, eta: Array, rows: Columns, shared: Any) -> RowTerms:
        anywhere = [jnp.zeros_like(eta)] * (len(self.density.predictors) + len(self.density.scalars))
        return RowTerms((self.density.rest(anywhere, rows.response, rows.weight),))


@dataclass(frozen=True)
class JointLikelihood:
    """There is one of `designs` for each of the density's predictors, on the same rows and blocks.

    Each has its own offset, and the first gives the response, weight and repeats. The parameters are the
    designs' coefficients in order, and then the density's scalars on their free scales.
    """

    designs: tuple[Design, ...]
    density: JointDensity

    @property
    def layout(self) -> ParameterLayout:
        coefficients = sum(design.size for design in self.designs)
        return ParameterLayout(coefficients, family_count=len(self.density.scalars))

    @functools.cached_property
    def _constant(self) -> float:
        """The part of the log-likelihood that the passes leave out, since nothing in it is estimated."""
        if self.density.rest_varies:
            return 0.0
        design = self.designs[0]
        sums = design.sweep(_ConstantRest(self.density), np.zeros(design.size), (), False, briefly=True)
        return float(sums.scalars[0])

    def evaluate(self, x: np.ndarray, observed: bool) -> Evaluation:
        """With the `observed` information, or else with the sum of the outer products of the rows' scores."""
        free = x[self.layout.family]
        sums = stacked_sweep(
            self.designs, _StackedScoring(self.density), x[self.layout.mean], (free, np.bool_(observed))
        )
        (value,), scores, corner = np.split(sums.scalars, [1, 1 + len(free)])
        return Evaluation(
            value + self._constant,
            np.concatenate([sums.vectors[0], scores]),
            sums.information.extended(sums.vectors[1:], symmetric(corner, len(free))),
            observed,
        )
