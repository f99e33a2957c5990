"""Row by row: residuals, leverage and simulated responses."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from jaxglm.engine.algebra.information import Covariance
from jaxglm.engine.matrix.rowwise import apply_rows
from jaxglm.engine.objectives.likelihood import row_derivatives
from jaxglm.families.base import Distribution, Family
from jaxglm.models.joint.responses import joint_deviance, joint_distribution, joint_variance
from jaxglm.models.joint.rows import JointRows
from jaxglm.models.rows import Rows, RowSource

LEVERAGE_ROUNDING = 1e-10
"""A leverage this close to 1 is 1."""
_UPPER_TAIL = 0.999
"""Above this probability, the survival function keeps digits that the distribution function loses."""
_LEAST_SHARE = 1e-16
_LEAST_TAIL = 1e-300


@dataclass(frozen=True)
class _RowFigures:
    family: Family

    def __call__(self, eta: Array, y: Array, w: Array, theta: Array) -> dict[str, Array]:
        row = row_derivatives(self.family, eta, y, w, theta)
        deviance = self.family.deviance(y, self.family.link.mean(eta), w, theta)
        return {"deviance": deviance, "pearson": row.pearson, "weight": jnp.maximum(row.expected, 0.0)}


def row_figures(rows: Rows) -> dict[str, np.ndarray]:
    """Each row's deviance, squared Pearson residual and working weight.

    For a joint model they are the family's own at the overall mean, which score that mean alone.
    """
    figures = apply_rows(
        _RowFigures(rows.model.family), rows.link, rows.response, rows.weight, shared=rows.model.theta
    )
    limit = rows.at_limit
    exact = rows.response == rows.mean
    return {
        name: np.where(limit, np.where(exact | (name == "weight"), 0, np.inf), x)
        for name, x in figures.items()
    }


def squared_residuals(rows: Rows, kind: str) -> np.ndarray:
    """Of the `kind` "deviance" or "pearson". A joint model's are over each row's own dispersion."""
    if rows.model.joint is None:
        return row_figures(rows)[kind]
    own = JointRows(rows.model, rows.frame)
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "deviance":
            squares = joint_deviance(own, rows.response, rows.weight)
        else:
            squares = (rows.response - rows.mean) ** 2 / joint_variance(own, rows.weight)
    return np.where(rows.at_limit & (rows.response == rows.mean), 0.0, squares)


def distribution(rows: Rows, mean: np.ndarray | None = None) -> Distribution:
    """Each row's own. A joint model's has its zeros and its dispersion, and any random effects at 0."""
    model = rows.model
    if model.joint is not None:
        assert mean is None
        return joint_distribution(JointRows(model, rows.frame), rows.weight)
    return model.family.distribution(
        rows.mean if mean is None else mean, rows.weight, model.theta, model.dispersion
    )


def block_generator(seed: int | None, number: int) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else [seed, number])


def residuals(rows: Rows, kind: str, generator: np.random.Generator) -> np.ndarray:
    difference = rows.response - rows.mean
    if kind == "response":
        return difference
    if kind != "quantile":
        return np.sign(difference) * np.sqrt(np.maximum(squared_residuals(rows, kind), 0))
    law, scale, discrete = distribution(rows)
    family = rows.model.family
    y = rows.response * scale
    if discrete is None:
        discrete = bool((y == np.rint(y)).all())
    # Dunn and Smyth: a uniform draw across the jump of the distribution function at y.
    y = np.rint(y) if discrete else y
    below = y - 1 if discrete else np.where((y == 0) & (family.support.low == 0), -1, y)
    share = generator.uniform(_LEAST_SHARE, 1, len(y))
    lower = (1 - share) * law.cdf(below) + share * law.cdf(y)
    if not (lower > _UPPER_TAIL).any():
        return special.ndtri(lower)
    upper = (1 - share) * law.sf(below) + share * law.sf(y)
    return np.where(lower > _UPPER_TAIL, -special.ndtri(np.maximum(upper, _LEAST_TAIL)), special.ndtri(lower))


def residual_series(source: RowSource, kind: str, seed: int | None) -> pd.Series:
    return source.series(lambda rows, number: residuals(rows, kind, block_generator(seed, number)), kind)


def leverage(rows: Rows, inverse: Covariance) -> np.ndarray:
    """The hat matrix's diagonal. `inverse` is that of X'WX."""
    return np.minimum(row_figures(rows)["weight"] * inverse.of_rows(rows.design), 1.0)


def draw(rows: Rows, generator: np.random.Generator, mean: np.ndarray | None = None) -> np.ndarray:
    law, scale, _ = distribution(rows, mean)
    return law.rvs(random_state=generator) / scale if len(rows) else np.zeros(0)
