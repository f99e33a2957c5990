"""The likelihood of several linear predictors: for the mean, the zeros and the dispersion."""

import functools
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.engine.algebra.parameters import ParameterLayout
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.stacked import StackedTerms, stacked_sweep
from jaxglm.engine.matrix.sweep import RowTerms
from jaxglm.engine.objectives.likelihood import ratio
from jaxglm.engine.objectives.slopes import symmetric, two_slopes
from jaxglm.engine.solvers.objective import Evaluation
from jaxglm.families.joint import JointDensity


@dataclass(frozen=True)
class _StackedScoring:
    """Shared numbers: the density's scalars on their free scales, and whether information is observed."""

    density: JointDensity

    def __call__(self, predictors: tuple[Array, ...], rows: Columns, shared: Any) -> StackedTerms:
        free, observed = shared
        density = self.density
        y = rows.response
        w = rows.weight

        def log_density(at: tuple[Array, ...]) -> Array:
            kernel = density.kernel(at, y, w)
            return kernel + density.rest(at, y, w) if density.rest_varies else kernel

        value, scores, second = two_slopes(log_density, (*predictors, *free))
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
