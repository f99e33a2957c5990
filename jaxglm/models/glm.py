"""`glm` and `model_matrix`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.opening import as_table
from jaxglm.design.frames import Frame, ResponseRange
from jaxglm.design.levels import codes_of
from jaxglm.design.reading import learn_frames
from jaxglm.design.recipe import Recipe
from jaxglm.design.survey import learn_coding
from jaxglm.engine.solvers.newton import STEP_TOLERANCE
from jaxglm.errors import InputError
from jaxglm.families.custom import CustomFamily
from jaxglm.models.fit import Fit
from jaxglm.models.penalties.options import Lasso
from jaxglm.models.prepare import Options, parse_on

_MATRIX_ENTRIES = 500_000_000


def glm(
    formula: str,
    data: Any,
    family: str | CustomFamily = "poisson",
    *,
    link: str | None = None,
    weights: str | None = None,
    exposure: str | None = None,
    power: float | None = None,
    alpha: float | None = None,
    base: str | Mapping[str, Any] = "first",
    missing: str = "drop",
    env: Mapping[str, Any] | None = None,
    solver: str = "auto",
    device: Any = None,
    offset: str | None = None,
    subset: str | None = None,
    freq_weights: str | None = None,
    start: Mapping[str, float] | pd.Series | Sequence[float] | np.ndarray | Fit | None = None,
    tol: float = STEP_TOLERANCE,
    max_iter: int | None = None,
    penalty: Lasso | None = None,
    monotone: Mapping[str, str] | None = None,
    restrict: Mapping[str, Any] | None = None,
    zero: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    prior: Any = None,
) -> Fit:
    """Fit a generalized linear model from an R formula, by maximum likelihood.

    The mean mu of the response follows `link(mu) = X b + offset`, where the terms of `formula` make X, and
    its offsets and `log(exposure)` add up to the offset. The variance is `dispersion * V(mu) / weight`, for
    the variance function V of `family`. The terms `s`, `te` and `ti` are smooths, whose smoothness REML
    chooses.

    Parameters
    ----------
    formula : str
        The response, the terms and any offsets, as in `"claims ~ zone + ns(age, 3) + offset(log(years))"`.
    data : table or path
        A pandas, Polars, Arrow or Dask table, a dict of columns, or a file's path.
    family : str or custom family, default "poisson"
        One of "poisson", "quasipoisson", "nb2", "nb1", "gamma", "invgauss", "tweedie", "gaussian",
        "binomial", "quasibinomial" and "beta", or the result of `family`. R's "Gamma" and "inverse.gaussian"
        need a `link`, since R's default is another. A binomial response may be text or a factor, whose first
        level is failure.
    link : str, optional
        One of "log", "identity", "logit", "probit", "cloglog", "cauchit", "inverse", "sqrt" and "1/mu^2", or
        a power of the mean such as "power(1/3)". The default is "identity" for "gaussian", "logit" for the
        binomial families and "beta", and "log" for the other named families.
    weights : str, optional
        A column of prior weights, such as the number of claims behind a mean cost. A weight of 0 drops the
        row.
    exposure : str, optional
        A column t of exposures. It is the same as `offset(log(t))` in the formula.
    power : float, optional
        A fixed power p for "tweedie", where `V(mu) = mu^p`. It is estimated when left out.
    alpha : float, optional
        A fixed overdispersion for "nb2", where `V(mu) = mu + alpha mu^2`, or for "nb1", where
        `V(mu) = (1 + alpha) mu`. It is estimated when left out.
    base : {"first", "largest"} or dict, default "first"
        Each factor's base level: its first, its largest (by exposure, else weight, else rows), or as given in
        `{column: level}`.
    missing : {"drop", "raise"}, default "drop"
        Whether rows with a missing value are left out and counted in the summary, or refused.
    env : dict, optional
        Constants and functions that the formula may name.
    solver : {"auto", "newton", "lbfgs"}, default "auto"
        "auto" takes Newton's method, and L-BFGS for a very wide model.
    device : str, jax.Device or list, optional
        Where to compute, such as "gpu". The default is JAX's own.
    offset : str, optional
        A column, or an expression such as `"log(years)"`. It is the same as `offset(...)` in the formula, and
        adds to any offsets there.
    subset : str, optional
        A column of truth values, or a condition such as `"claims > 0"`, that picks the rows to fit. Knots and
        breaks are learned before it, as in R. It is not applied to the new data of `predict` or `validate`.
    freq_weights : str, optional
        A column of whole numbers that says how often each row occurs. Every result is that of the repeated
        rows, but those that go row by row, such as `fitted`, have one value for each row of the table.
    start : dict, Series, list or Fit, optional
        The coefficients to start from: by name, with 0 for any that are
        left out; all of them in order; or those of an earlier fit.
    tol : float, default 1e-8
        The solver stops once no parameter's step changes the linear predictor by more than this.
    max_iter : int, optional
        The most steps that the solver may take. Reaching it gives a `FitWarning`. The default is the solver's
        own limit.
    penalty : Lasso, optional
        A lasso, ridge or elastic net, from `lasso`. It cannot go with a smooth.
    monotone : dict, optional
        "increasing" or "decreasing" for each column, as in `{"age": "decreasing"}`. It binds the column's own
        term: a factor, `cut`, `steps`, a slope, or a curve over its whole range.
    restrict : dict, optional
        Relativities to the base level, or for each unit of a number, as in `{"zone": {2: 1.1, 3: (0.9, 1.3)},
        "power": (None, 1.02)}`. A number fixes one, and a pair bounds it. With the logit link they are odds
        ratios.
    zero : str, optional
        A formula such as `"~ zone"` for the logit of the chance of an extra zero, in a family of counts. Its
        coefficients follow the mean's, as `zero:Intercept` and so on.
    hurdle : str, optional
        A formula for the logit of the chance of a zero. The counts above it are truncated. It should hold the
        exposure, as `"~ zone + offset(-log(years))"` does.
    dispersion : str, optional
        A formula for the log of `alpha` in a negative binomial, of the dispersion in a family that has one,
        or of the one parameter of another family. It is estimated by maximum likelihood.
    prior : Tariff or Fit, optional
        The current rates, whose logarithm joins the offset. The coefficients are then the changes from them,
        while predictions and rate tables include them. With a lasso, a level keeps its relativity until its
        own claims justify a move. It needs the log link.

    Returns
    -------
    Fit
        The estimates, with methods to predict, summarize, change and save the model.

    Raises
    ------
    InputError
        If the formula, the data or an argument is wrong.

    Warns
    -----
    FitWarning
        If the solver does not converge, or a coefficient is infinite, as for a level with no claims.

    References
    ----------
    Haavardsson, N. F. *Non-life insurance mathematics.* Lecture slides on Poisson regression, University of
    Oslo.

    Ferrari, S. L. P. and Cribari-Neto, F. (2004). Beta regression for modelling rates and proportions.
    *Journal of Applied Statistics* 31(7), 799–815.

    Examples
    --------
    Zone a has 3 claims in 3 years, and zone b has 13 in 4.

    >>> import jaxglm as jg
    >>> rows = {"y": [1, 2, 6, 7], "zone": list("aabb"), "years": [1, 2, 2, 2]}
    >>> fit = jg.glm("y ~ zone", rows, exposure="years")
    >>> fit.predict({"zone": ["a", "b"]}, type="rate").round(4).tolist()
    [1.0, 3.25]
    """
    options = Options(
        family=family,
        link=link,
        weights=weights,
        exposure=exposure,
        power=power,
        alpha=alpha,
        base=base,
        missing=missing,
        env=env,
        solver=solver,
        device=device,
        offset=offset,
        subset=subset,
        freq_weights=freq_weights,
        start=start,
        tol=tol,
        max_iter=max_iter,
        penalty=penalty,
        monotone=monotone,
        restrict=restrict,
        zero=zero,
        hurdle=hurdle,
        dispersion=dispersion,
        prior=prior,
    )
    return Fit._from_data(formula, data, options)


def model_matrix(
    formula: str, data: Any, *, base: str | Mapping[str, Any] = "first", env: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """Show the design matrix X that a formula's terms make. It is for looking at: no fit needs it.

    Parameters
    ----------
    formula : str
        An R formula. Its response, offsets and random effect are ignored.
    data : table or path
        A pandas, Polars, Arrow or Dask table, a dict of columns, or a file's path.
    base : {"first", "largest"} or dict, default "first"
        Each factor's base level: its first, the one with the most rows, or as given in `{column: level}`.
    env : dict, optional
        Constants and functions that the formula may name.

    Returns
    -------
    pandas.DataFrame
        A column for each coefficient, and a row for each row in which no term is missing. A Dask frame gives
        a Dask frame.

    Examples
    --------
    >>> import jaxglm as jg
    >>> jg.model_matrix("~ zone + age", {"zone": ["a", "b"], "age": [30, 40]})
       Intercept  zone[b]   age
    0        1.0      0.0  30.0
    1        1.0      1.0  40.0
    """
    table = as_table(data)
    parsed = dataclasses.replace(parse_on(formula, table, Options()), response=None)
    recipe = Recipe.resolve(dataclasses.replace(parsed, offsets=(), effects=()), table, None, None, env)
    read = learn_frames(recipe, table, ResponseRange())
    frames = read.frames
    rows = read.rows
    coding, _ = learn_coding(read, base, (None, None))
    if rows * coding.size > _MATRIX_ENTRIES and not frames.on_cluster:
        raise InputError(
            f"The matrix would be {rows:,} by {coding.size:,}, too large to hold. Pass fewer rows."
        )

    def piece(frame: Frame) -> pd.DataFrame:
        matrix = coding.rows(codes_of(coding.variables, frame), frame.size).toarray()
        return pd.DataFrame(matrix, frame.keep(frame.index), coding.names)

    return table.assemble(frames, piece)
