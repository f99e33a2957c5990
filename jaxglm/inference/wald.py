"""Wald tests and the delta method."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.errors import InputError
from jaxglm.inference.expressions import linearise
from jaxglm.inference.result import TestResult, chi_square_test
from jaxglm.models.fit import Fit, covariance_of, model_of
from jaxglm.models.predict import estimate_table

Expression = Callable[[Any], Any] | str | list[str]


def _covariance_of(fit: Fit, jacobian: np.ndarray, kind: str, cluster: str | None) -> np.ndarray:
    own = kind == "expected" and cluster is None
    covariance = model_of(fit).estimates.known_covariance() if own else covariance_of(fit, kind, cluster)
    return jacobian @ (covariance @ jacobian.T)


def delta(
    fit: Fit, function: Expression, level: float = 0.95, *, kind: str = "expected", cluster: str | None = None
) -> pd.DataFrame:
    """An estimate table for g(b), with the variance G V G', where G is g's Jacobian by autodiff.

    `function` is text, or JAX code that takes the coefficients by name and gives a number, a vector or a
    dict. `kind` and `cluster` choose V, as in `vcov`.

    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ 1", {"y": [1, 2, 6, 7]})
    >>> jg.delta(fit, "exp(Intercept)").round(2).iloc[0].tolist()
    [4.0, 1.0, 2.04, 5.96]
    """
    labels, estimate, jacobian = linearise(model_of(fit), function)
    variances = _covariance_of(fit, jacobian, kind, cluster).diagonal()
    return estimate_table(estimate, np.sqrt(np.maximum(variances, 0)), level, labels)


def wald_test(
    fit: Fit, hypothesis: Expression, *, kind: str = "expected", cluster: str | None = None
) -> TestResult:
    """Test g(b) = 0 by g' (G V G')^-1 g, against chi-square.

    `hypothesis` is text such as "area[B] = area[C], 2 * x = 1", a list of such texts, a term's name, or a
    JAX function as for `delta`. Equations that follow from the others add no degree of freedom.
    """
    model = model_of(fit)
    _, estimate, jacobian = linearise(model, hypothesis)
    covariance = _covariance_of(fit, jacobian, kind, cluster)
    if not np.isfinite(covariance).all():
        raise InputError("The fit has no standard errors, so it has no Wald test.")
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    along, varies = axes.T @ (estimate / scale), variances > 1e-13 * max(variances.max(), 1)
    if not varies.any():
        raise InputError("The hypothesis says nothing about the coefficients. Name one that was estimated.")
    if (np.abs(along[~varies]) > 1e-6 * (1 + np.abs(along).max())).any():
        cause = (
            "too few clusters for so many equations"
            if cluster is not None
            else "equations that contradict each other"
        )
        raise InputError(f"The hypothesis cannot be tested: there are {cause}. Leave some equations out.")
    statistic = (along[varies] ** 2 / variances[varies]).sum()
    name = f"Wald test of {hypothesis}" if isinstance(hypothesis, str) else "Wald test"
    return chi_square_test(
        name, statistic, varies.sum(), "the hypothesis is rejected.", "the data agrees with the hypothesis."
    )
