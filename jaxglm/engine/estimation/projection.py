"""Least squares on a design, to tell whether a column is a combination of its columns."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.estimation.aliasing import find_null_space
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.sweep import RowTerms
from jaxglm.runtime.parts import Parts


def _squares(eta: Array, rows: Columns, shared: Any) -> RowTerms:
    return RowTerms((eta**2,), (eta,), jnp.ones_like(eta))


def lies_in_span(design: Design, column: Parts[np.ndarray]) -> bool:
    design = design.with_columns(lambda values: {"offset": values}, column)
    coefficients = np.zeros(design.size)
    (size,), (gradient,), information = design.sweep(_squares, coefficients)
    inverse = information.invert(~find_null_space(design, information, Constraints.none(design.size)).aliased)
    for _ in range(2):  # the second step removes the rounding of the first
        coefficients = coefficients - inverse @ gradient
        (rest,), (gradient,), _ = design.sweep(_squares, coefficients)
    return bool(rest <= 1e-18 * size + 1e-20)
