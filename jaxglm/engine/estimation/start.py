"""Starting values: the model with one mean for all, as near as the design allows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.engine.estimation.aliasing import find_null_space
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.sweep import RowTerms
from jaxglm.engine.solvers.newton import Constraints
from jaxglm.families.base import Family


def _sample_sums(rows: Columns) -> np.ndarray:
    weight, stride = rows.weight, max(1, len(rows.weight) // 1024)
    sample, offset = weight[::stride], rows.offset[::stride]
    return np.array(
        [
            weight.sum(),
            np.einsum("i,i->", weight, rows.response),
            sample.sum(),
            (sample * np.abs(rows.response[::stride])).sum(),
            (sample * np.exp(offset)).sum(),
            (sample * offset).sum(),
        ]
    )


def common_level(design: Design, family: Family) -> tuple[float, float]:
    """A value for the intercept, and the size of the linear predictor in its own units."""
    weight, response, sample, size, exposure, offset = design.sum_on_host(_sample_sums)
    link, mean, size = family.link, response / weight, size / sample
    low, high = link.limits
    if mean <= 0 and (link.name != "identity" or family.support.low == 0):
        mean = size or 0.1
    if high is not None:
        mean = min(mean, 1 - 1e-3)
    by_exposure = low is not None and 0 < exposure < np.inf
    level = link.apply(mean) - (np.log(exposure / sample) if by_exposure else offset / sample)
    return float(level), 1.0 if link.unit_free else abs(float(link.apply(max(size, abs(mean)) or 1.0)))


def _ones(eta: Array, rows: Columns, shared: Any) -> RowTerms:
    return RowTerms(vectors=(jnp.ones_like(eta),), weight=jnp.ones_like(eta))


def nearest_constant(design: Design, constraints: Constraints) -> np.ndarray:
    """Coefficients that bring the linear predictor closest to 1 everywhere."""
    if design.constant is not None and not constraints.fixed[design.constant != 0].any():
        return design.constant
    _, vectors, information = design.sweep(_ones, np.zeros(design.size))
    active = ~constraints.fixed & ~find_null_space(design, information, constraints).aliased
    inverse = constraints.add_curvature(information).invert(active)
    return np.zeros(design.size) if inverse is None else constraints.step(inverse, vectors[0])
