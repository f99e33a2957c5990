"""The variances of a fit's random effects, and the effects themselves."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.labels import label_text
from jaxglm.models.fit import Fit, model_of
from jaxglm.models.glmm import posterior_of
from jaxglm.models.joint.components import correlations_of, variances_of
from jaxglm.models.predict import estimate_table, normal_quantile


def variance_components(fit: Fit, *, level: float = 0.95) -> pd.DataFrame:
    """Give the variance of each random effect, and then the correlations between those of one group.

    Parameters
    ----------
    fit : Fit
        A fit from `glmm`.
    level : float, default 0.95
        The confidence level of the limits.

    Returns
    -------
    pandas.DataFrame
        The `estimate`, `se`, `lower` and `upper` for each `group` and `term`. A correlation's term is `cor(a,
        b)`. The limits are Wald's, for the log of a variance and for Fisher's z of a correlation. On the
        boundary there are none.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
    >>> jg.variance_components(jg.glmm("y ~ (1 | g)", rows, mixing="gamma")).estimate.round(2).to_dict()
    {('g', 'Intercept'): 2.25}
    """
    model = model_of(fit, "variance_components")
    if model.joint is None:
        variance = model.parameters["variance"]
        variances = [((model.recipe.formula.effects[0].name, "Intercept"), variance.value, variance.se)]
        correlations = []
    else:
        variances = [row for term in model.joint.terms for row in variances_of(term)]
        correlations = [row for term in model.joint.terms for row in correlations_of(term)]
    labels, estimate, se = zip(*variances, *correlations, strict=True)
    table = estimate_table(
        np.array(estimate), np.array(se), level, pd.MultiIndex.from_tuples(labels, names=["group", "term"])
    )
    values = np.array(estimate)[:, None]
    margins = normal_quantile(level) * np.array(se)[:, None] * [-1, 1]
    with np.errstate(all="ignore"):
        is_variance = np.arange(len(values))[:, None] < len(variances)
        limits = np.where(
            is_variance,
            values * np.exp(margins / values),
            np.tanh(np.arctanh(values) + margins / (1 - values**2)),
        )
    return table.assign(lower=limits[:, 0], upper=limits[:, 1])


def random_effects(fit: Fit, *, level: float = 0.95) -> pd.DataFrame:
    """Give each level's random effects, on the scale of the linear predictor.

    Parameters
    ----------
    fit : Fit
        A fit from `glmm`. A saved one must have been saved with `posterior=True`.
    level : float, default 0.95
        The probability between the limits.

    Returns
    -------
    pandas.DataFrame
        For each `group`, `level` and `term`: the posterior mode as `estimate`, and `se`, `lower` and `upper`
        from the posterior's spread, with the coefficients and variances taken as known. The level of a
        crossed group is its labels joined by colons.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
    >>> jg.random_effects(jg.glmm("y ~ (1 | g)", rows)).estimate.idxmax()
    ('g', 'b', 'Intercept')
    """
    model = model_of(fit, "random_effects")
    posterior = posterior_of(fit, "random_effects")
    if model.joint is None:
        parts = [(model.recipe.formula.effects[0].name, ["Intercept"], posterior.as_term())]
    else:
        parts = [
            (term.name, term.columns, own)
            for term, own in zip(model.joint.terms, posterior.terms, strict=True)
        ]
    labels: list[tuple[Any, ...]] = []
    for name, columns, own in parts:
        levels = (
            label_text(label) if isinstance(label, tuple) else label
            for label in own.grouping.index(own.cells)
        )
        labels += itertools.product([name], levels, columns)
    modes = np.concatenate([own.modes.ravel() for *_, own in parts])
    spreads = (
        own.covariances if own.whole_covariances is None else own.whole_covariances for *_, own in parts
    )
    errors = np.concatenate([np.sqrt(np.einsum("iaa->ia", own)).ravel() for own in spreads])
    arrays = [pd.Index(list(own), object) for own in zip(*labels, strict=True)]
    return estimate_table(
        modes, errors, level, pd.MultiIndex.from_arrays(arrays, names=["group", "level", "term"])
    )
