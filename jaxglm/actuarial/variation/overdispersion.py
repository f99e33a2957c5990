"""Is there more variation than Poisson's? Charpentier's checks, and four tests."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.totals import CLAIM_COUNTS, read_columns, totals
from jaxglm.actuarial.variation.terms import SHORT_SHARE
from jaxglm.design.frames import Frame
from jaxglm.display import explained, format_number
from jaxglm.errors import InputError, check_choice, counted, warn
from jaxglm.formula.syntax import parse
from jaxglm.inference.result import TestResult, chi_square_test, one_sided_test
from jaxglm.models.fit import Fit, model_of, rows_of, state_of
from jaxglm.models.predict import normal_quantile
from jaxglm.models.rows import Rows
from jaxglm.models.sandwich import unit_inverse

_MOST_SHORT_PART = 0.5
"""The share of a statistic's sum past which short exposures dominate it."""
_TITLES = {
    "excess": "Excess variance test",
    "pearson": "Pearson's test of overdispersion",
    "nb1": "Cameron and Trivedi's test against NB1",
    "nb2": "Cameron and Trivedi's test against NB2",
}


def _moments(frame: Frame) -> dict[str, np.ndarray]:
    n = np.asarray(frame.response)
    t = np.ones(frame.size) if frame.exposure is None else frame.exposure
    return {"n": n, "t": t, "nn": n * n, "nt": n * t, "tt": t * t}


def _mean_and_variance(sums: pd.DataFrame) -> pd.DataFrame:
    mean = sums.n / sums.t
    variance = (sums.nn - 2 * mean * sums.nt + mean**2 * sums.tt).clip(lower=0) / sums.t
    return pd.DataFrame({"mean": mean, "variance": variance, "exposure": sums.t})


def mean_variance(data: Any, claims: str, exposure: str | None = None, by: Any = None) -> pd.DataFrame:
    """The mean and variance of claim counts for one unit of exposure, with no model.

    For the claims N and the exposures t, the mean is m = sum N / sum t, and the variance is
    sum (N - m t)^2 / sum t. The two are about equal for Poisson counts with one rate.

    Parameters
    ----------
    data : table
        The policies.
    claims : str
        The column with the number of claims.
    exposure : str, optional
        The column of exposures. By default each row counts as 1.
    by : str or list of str, optional
        Columns or expressions to group by. A level's variance is about its own mean.

    Returns
    -------
    pandas.DataFrame
        The `mean`, `variance` and total `exposure` of each occupied level, or of the one row "all".

    References
    ----------
    Charpentier, A. (2013). *Overdispersion with different exposures.* Freakonometrics blog.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> table = jg.mean_variance(rows, "N", "t", by="zone")
    >>> table["mean"].tolist(), table["variance"].tolist()
    ([2.0, 6.0], [6.0, 26.0])
    """
    sums = totals(*read_columns(data, "`mean_variance`", claims, exposure, by, CLAIM_COUNTS), _moments)
    mean, variance, _ = _mean_and_variance(sums.sum().to_frame().T).iloc[0]
    ratio = format_number(variance / mean, 3) if mean else "undefined"
    meaning = (
        f"Overall the mean is {format_number(mean)} and the variance {format_number(variance)}: their ratio "
        f"is {ratio}, where Poisson's is 1."
    )
    return explained(_mean_and_variance(sums), meaning)


def exposure_test(fit: Fit, level: float = 0.95) -> TestResult:
    """Test whether claims are proportional to exposure.

    The model is fitted again with a free coefficient b on the log of the exposure, which an offset holds at
    1. The Wald statistic is ((b - 1) / se)^2. It uses the family's own standard errors, so for
    overdispersed claims give it a quasi-Poisson or negative binomial fit.

    Parameters
    ----------
    fit : Fit
        A log-link fit with its rows, and with an exposure that differs between them.
    level : float, default 0.95
        The confidence level of the interval for b.

    Returns
    -------
    TestResult
        A chi-square `statistic` on 1 `df` with its `pvalue`, and the `estimate`, `se`, `lower` and `upper`
        of b.

    References
    ----------
    Charpentier, A. (2013). *Overdispersion with different exposures.* Freakonometrics blog.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> test = jg.exposure_test(fit)
    >>> round(float(test.estimate), 2), round(test.pvalue, 2)
    (0.26, 0.16)
    """
    model = model_of(fit, "exposure_test")
    quantile = normal_quantile(level)
    unit = model.recipe.exposure or model.unit
    assert unit is not None
    text = unit.text
    sizes = rows_of(fit, "exposure_test").gather(lambda rows: np.unique(rows.exposure)[:2])
    if len(np.unique(np.concatenate(sizes))) < 2:
        raise InputError(f"Every row has the same exposure `{text}`, so its coefficient cannot be estimated.")
    # The offset stays, so the new coefficient is the distance from 1.
    free = fit.update(f". ~ . + log({text})")
    key = parse(f"log({text})").key
    place = next(term.positions[0] for term in model_of(free).coding.terms if term.keys == {key})
    gap = free.coef.iloc[place]
    se = free.se.iloc[place]
    if not np.isfinite(se):
        raise InputError(
            f"The other terms already determine `log({text})`, so it cannot be tested. Drop them."
        )
    return chi_square_test(
        "Test of claims in proportion to exposure",
        (gap / se) ** 2,
        1,
        "claims are not proportional to exposure: "
        f"twice the exposure brings {2 ** (1 + gap):.2f} times the claims.",
        "the data agrees with claims in proportion to exposure.",
        estimate=1 + gap,
        se=se,
        lower=1 + gap - quantile * se,
        upper=1 + gap + quantile * se,
    )


def _check_short_exposures(fit: Fit, part: Callable[[Rows], np.ndarray]) -> None:
    source = rows_of(fit, "dispersion_test")
    limit = SHORT_SHARE * source.sum(lambda rows: rows.exposure.sum()) / fit.nobs

    def shares(rows: Rows) -> np.ndarray:
        short = rows.exposure < limit
        values = np.nan_to_num(np.abs(part(rows)))
        return np.array([short.sum(), values[short].sum(), values.sum()])

    count, short, whole = source.sum(shares)
    if short > _MOST_SHORT_PART * whole:
        warn(
            "Very short exposures dominate this test: "
            f"{counted(count, 'row')} under {SHORT_SHARE:.0%} of the mean "
            f"exposure give {short / whole:.0%} of its sum. Drop or merge them."
        )


def _term(method: str, rows: Rows) -> np.ndarray:
    """Each row's part in the statistic. A level with no claims has none."""
    claims = rows.claims
    expected = rows.expected
    squares = (claims - expected) ** 2 - (0 if method == "pearson" else claims)
    return np.where(expected > 0, squares / (rows.exposure if method == "excess" else expected), 0)


def dispersion_test(fit: Fit, method: str = "excess", adjust_df: bool = False) -> TestResult:
    """A one-sided test of a Poisson fit against overdispersion.

    Below, each of the n rows has N claims, the fitted mean mu and the exposure t. There is a warning if very
    short exposures dominate the statistic.

    Parameters
    ----------
    fit : Fit
        A log-link Poisson or quasi-Poisson fit, with its rows and without a random effect.
    method : {"excess", "pearson", "nb1", "nb2"}, default "excess"
        The statistic:

        - "excess": sum ((N - mu)^2 - N) / t, over the root of 2 sum (mu / t)^2.
        - "pearson": Pearson's chi-square less n, over the root of 2n + sum 1 / mu - c'(X'WX)^-1 c. X is the
          design, W holds the means, and c is the sum of X's rows.
        - "nb1", "nb2": Cameron and Trivedi's t statistic for alpha, from regressing ((N - mu)^2 - N) / mu on
          1, or on mu. The variance beyond Poisson's is alpha mu, or alpha mu^2.
    adjust_df : bool, default False
        Whether "excess" and "pearson" allow for the degrees of freedom that the coefficients use up.

    Returns
    -------
    TestResult
        A standard normal `statistic` with its one-sided `pvalue`. "excess" and "pearson" add `phi`, the
        variance as a multiple of Poisson's, and "nb1" and "nb2" add `alpha`. "pearson" also has `chisq`, and
        `paper_statistic`, which keeps only 2n under the root and rejects too often when means are small.

    References
    ----------
    Hössjer, O., Eriksson, B., Järnmalm, K. and Ohlsson, E. (2009). Assessing individual unexplained
    variation in non-life insurance. *ASTIN Bulletin* 39(1), 249–273.
    "excess" is their equation 23, and `paper_statistic` their equation 30.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> test = jg.dispersion_test(fit)
    >>> round(test.statistic, 2), round(float(test.phi), 2)
    (6.33, 4.77)
    """
    check_choice("method", method, _TITLES)
    source = rows_of(fit, "dispersion_test")
    model = model_of(fit, 'dispersion_test(method="excess")' if method == "excess" else None)
    inverse = unit_inverse(state_of(fit, "dispersion_test")) if method == "pearson" or adjust_df else None

    def sums(rows: Rows) -> dict[str, Any]:
        term = _term(method, rows)
        mu = rows.expected
        live = rows.expected > 0
        found = {"n": live.sum(), "term": term.sum()}
        if method == "excess":
            rate = mu / rows.exposure
            bias = 0 if inverse is None else (mu * rate * inverse.of_rows(rows.design)).sum()
            return {
                **found,
                "squares": (rate**2).sum(),
                "bias": bias,
                "noise": (rows.claims / rows.exposure).sum(),
            }
        if method == "pearson":
            return {**found, "inverse": (1 / mu[live]).sum(), "c": rows.design.T @ live.astype(float)}
        x = mu if method == "nb2" else live.astype(float)
        return {**found, "xx": (x * x).sum(), "xy": (x * term).sum(), "yy": (term * term).sum()}

    total = source.sum(sums)
    if total["n"] <= model.rank:
        raise InputError("No residual degrees of freedom are left to test. Use fewer terms or more rows.")
    if method == "excess":
        statistic = (total["term"] + total["bias"]) / np.sqrt(2 * total["squares"])
        details = {"phi": 1 + (total["term"] + total["bias"]) / total["noise"]}
    elif method == "pearson":
        assert inverse is not None
        df = total["n"] - model.estimates.estimable.sum() if adjust_df else total["n"]
        statistic = (total["term"] - df) / np.sqrt(
            2 * df + total["inverse"] - total["c"] @ (inverse @ total["c"])
        )
        details = {
            "chisq": total["term"],
            "phi": total["term"] / df,
            "paper_statistic": (total["term"] - df) / np.sqrt(2 * df),
        }
    else:
        alpha = total["xy"] / total["xx"]
        statistic = alpha / np.sqrt((total["yy"] - alpha * total["xy"]) / (total["n"] - 1) / total["xx"])
        details = {"alpha": alpha}
    _check_short_exposures(fit, lambda rows: _term(method, rows))
    verdicts = (
        "the claims vary more than a Poisson model allows.",
        "the claims vary no more than a Poisson model allows.",
    )
    return one_sided_test(_TITLES[method], statistic, *verdicts, **details)
