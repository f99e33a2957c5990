"""Wald tests and the delta method."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.errors import InputError
from jaxglm.inference.expressions import linearise
from jaxglm.inference.result import TestResult, chi_square_test
from jaxglm.models.fit import Fit, covariance_of, model_of
from jaxglm.models.model import Model
from jaxglm.models.predict import estimate_table

Expression = Callable[[Any], Any] | str | list[str]

_LEAST_VARIANCE = 1e-13
"""Below this share of the largest variance, a combination of the equations does not vary."""
_CONSISTENCY = 1e-6
"""Such a combination must then be 0, to this relative tolerance."""


def _covariance_of(fit: Fit, jacobian: np.ndarray, kind: str, cluster: str | None) -> np.ndarray:
    own = kind == "expected" and cluster is None
    covariance = model_of(fit).estimates.known_covariance() if own else covariance_of(fit, kind, cluster)
    return jacobian @ (covariance @ jacobian.T)


def _check_terms_are_free(model: Model, jacobian: np.ndarray) -> None:
    """The statistic is not chi-square for coefficients that are shrunk, or that a bound may hold."""
    constrained = [] if model.penalisation is None else model.penalisation.constrained
    for term in (term for term in model.coding.terms if jacobian[:, term.positions].any()):
        if term.is_smooth:
            raise InputError(
                f"`wald_test` is not supported for the smooth `{term.name}`, whose coefficients are "
                "penalised. `jg.smooths(fit)` tests it."
            )
        if term.name in constrained:
            raise InputError(
                f"`wald_test` is not supported for `{term.name}`, which `monotone` or `restrict` constrains. "
                "Test it in the fit without that constraint."
            )


def delta(
    fit: Fit, function: Expression, level: float = 0.95, *, kind: str = "expected", cluster: str | None = None
) -> pd.DataFrame:
    """Estimate a function g of the coefficients b, with its standard error by the delta method.

    The variance of g(b) is `G V G'`, where V is the covariance of b, and G is the Jacobian of g by automatic
    differentiation.

    Parameters
    ----------
    fit : Fit
        A fit from `glm`, `glmm` or `load`.
    function : str, list of str or callable
        Text may hold coefficients' names, numbers, `+ - * / ^`, `exp`, `log`, `sqrt` and `plogis`. A callable
        is written with `jax.numpy`, takes the coefficients as `b["name"]`, and gives a number, a vector or a
        dict. A base level's name stands for 0. A further formula's names are as in `zero:Intercept`.
    level : float, default 0.95
        The confidence level of the limits.
    kind : str, default "expected"
        The covariance of the coefficients, as in `Fit.vcov`.
    cluster : str, optional
        A column to cluster that covariance by, as in `Fit.vcov`.

    Returns
    -------
    pandas.DataFrame
        A row for each value of g: its `estimate` and `se`, and the normal limits `lower` and `upper`.

    Examples
    --------
    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
    >>> jg.delta(fit, "exp(Intercept + zone[b])").round(2)
                              estimate   se  lower  upper
    exp(Intercept + zone[b])       6.5  1.8   2.97  10.03
    """
    labels, estimate, jacobian = linearise(model_of(fit, "delta"), function)
    variances = _covariance_of(fit, jacobian, kind, cluster).diagonal()
    return estimate_table(estimate, np.sqrt(np.maximum(variances, 0)), level, labels)


def wald_test(
    fit: Fit, hypothesis: Expression, *, kind: str = "expected", cluster: str | None = None
) -> TestResult:
    """Test the hypothesis g(b) = 0 about the coefficients b, with no further fit.

    The statistic is `g' (G V G')^-1 g`, where V is the covariance of b and G is the Jacobian of g. It is
    chi-square, with a degree of freedom for each equation that does not follow from the others. It takes
    the plain terms beside a smooth or a constraint, but not the smooth or the constrained term itself.

    Parameters
    ----------
    fit : Fit
        A fit from `glm`, `glmm` or `load`.
    hypothesis : str, list of str or callable
        Equations such as `"area[B] = area[C], 2 * x = 1"`; a term's name, for all its coefficients being 0;
        or a function g as for `delta`. Those of a further formula start with `zero:` or `dispersion:`.
    kind : str, default "expected"
        The covariance of the coefficients, as in `Fit.vcov`.
    cluster : str, optional
        A column to cluster that covariance by, as in `Fit.vcov`.

    Returns
    -------
    TestResult
        The `statistic`, its `df` and the `pvalue`.

    Examples
    --------
    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
    >>> test = jg.wald_test(fit, "zone[b] = 0")
    >>> round(test.statistic, 3), test.df, round(test.pvalue, 3)
    (5.241, 1, 0.022)
    """
    model = model_of(fit, "wald_test")
    _, estimate, jacobian = linearise(model, hypothesis)
    _check_terms_are_free(model, jacobian)
    covariance = _covariance_of(fit, jacobian, kind, cluster)
    if not np.isfinite(covariance).all():
        raise InputError("The fit has no standard errors, so it has no Wald test.")
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    along = axes.T @ (estimate / scale)
    varies = variances > _LEAST_VARIANCE * max(variances.max(), 1)
    if not varies.any():
        raise InputError("The hypothesis says nothing about the coefficients. Name one that was estimated.")
    if (np.abs(along[~varies]) > _CONSISTENCY * (1 + np.abs(along).max())).any():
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
