"""Starting values: the model with one mean for all, as near as the design allows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.estimation.aliasing import find_null_space
from jaxglm.engine.estimation.edges import ValidMeans
from jaxglm.engine.estimation.solution import Start
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.sweep import RowTerms
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.solvers.objective import Evaluation
from jaxglm.engine.solvers.steps import nearest_inside
from jaxglm.errors import InputError
from jaxglm.families.base import Family

_START_MARGINS = (0.1, 1e-3, 1e-6)
_SHIFTS = tuple(sign * 4.0**power for power in range(8) for sign in (1, -1))
"""Of the intercept, in the linear predictor's units, to reach means that are all in range."""
_SAMPLE_ROWS = 1024


def _sample_sums(rows: Columns) -> np.ndarray:
    # Rows that are set aside count once, so that the sample is never empty.
    weight = rows.weight if rows.repeats.max(initial=0) <= 1 else rows.weight * np.maximum(rows.repeats, 1)
    stride = max(1, len(weight) // _SAMPLE_ROWS)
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


class CommonLevel(NamedTuple):
    """A value for the intercept, the size of the linear predictor in its own units, and the mean."""

    intercept: float
    unit: float
    mean: float


def common_level(design: Design, family: Family) -> CommonLevel:
    weight, response, sample, size, exposure, offset = design.sum_on_host(_sample_sums)
    link = family.link
    mean = response / weight
    size = size / sample
    low, high = link.limits
    if mean <= 0 and (link.name != "identity" or family.support.low == 0):
        mean = size or 0.1
    if high is not None:
        mean = min(mean, 1 - 1e-3)
    by_exposure = low is not None and 0 < exposure < np.inf
    level = link.apply(mean) - (np.log(exposure / sample) if by_exposure else offset / sample)
    unit = 1.0 if link.unit_free else abs(float(link.apply(max(size, abs(mean)) or 1.0)))
    return CommonLevel(float(level), unit, float(mean))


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


def _candidates(
    likelihood: Likelihood, start: Start | None, constraints: Constraints, level: CommonLevel
) -> Iterator[np.ndarray]:
    if start is not None:
        yield start.coefficients
    constant = nearest_constant(likelihood.design, constraints)
    yield constant * level.intercept
    if valid_range := likelihood.family.valid_range:
        common = constraints.enforce(constant * level.intercept)
        for margin in _START_MARGINS:
            yield ValidMeans(likelihood.design, valid_range, level.unit, margin).nearest(common, constraints)
    for shift in _SHIFTS:
        yield constant * (level.intercept + shift * level.unit)


def first_point(
    likelihood: Likelihood, start: Start | None, constraints: Constraints, level: CommonLevel
) -> tuple[np.ndarray, Evaluation]:
    """The given `start`, or else the first common mean at which the likelihood is finite."""
    layout = likelihood.layout
    parameters = np.array([parameter.unconstrain(parameter.start) for parameter in likelihood.parameters])
    if start is not None and len(start.family) == len(parameters):
        parameters = start.family
    for coefficients in _candidates(likelihood, start, constraints.resized(layout.coefficient_count), level):
        x = constraints.enforce(layout.join(coefficients, parameters))
        if constraints.inequalities.broken(x).any():
            x = nearest_inside(x, constraints, layout.join(likelihood.design.scale, 1.0))
        if (point := likelihood.evaluate(x, observed=False)).is_finite:
            return x, point
    raise InputError(
        f"No starting values give a finite {likelihood.family.name} likelihood with the "
        f"{likelihood.family.link.name} link. Check the response and the offset, add an intercept, "
        "or change the link."
    )
