"""Four tests of a Poisson fit against overdispersion."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxglm.actuarial.variation.terms import SHORT_SHARE
from jaxglm.errors import InputError, check_choice, counted, warn
from jaxglm.formula.syntax import Node
from jaxglm.inference.result import TestResult, one_sided_test
from jaxglm.models.fit import Fit, rows_of, state_of
from jaxglm.models.rows import Rows, RowSource, node_for
from jaxglm.models.sandwich import unit_inverse

_METHODS = ("excess", "pearson", "nb1", "nb2")
_MOST_SHORT_PART = 0.5
"""The share of a statistic's sum past which short exposures dominate it."""
_MOST_SKEWNESS = 1.0
"""That of a Poisson count with the mean 1. A statistic that is more skewed turns on a claim or two."""

ByRow = Callable[[Rows], np.ndarray]


class _Outcome(NamedTuple):
    """`parts` gives each row's part in the statistic, for the rows of `source`."""

    title: str
    statistic: float
    details: dict[str, float]
    source: RowSource
    parts: ByRow


def _over(values: np.ndarray | float, divisor: np.ndarray, rows: Rows) -> np.ndarray:
    """The quotient, but 0 in a level with no claims, which has no part in any test."""
    return np.divide(values, divisor, out=np.zeros(len(rows)), where=rows.expected > 0)


def _squares(rows: Rows) -> np.ndarray:
    return (rows.claims - rows.expected) ** 2


def _require_residuals(source: RowSource, tested_rows: float) -> None:
    if tested_rows <= source.model.rank:
        raise InputError("No residual degrees of freedom are left to test. Use fewer terms or more rows.")


def _leverages(fit: Fit, adjust_df: bool) -> ByRow:
    """The share of a row's variance that the fit takes out of its residual, or 0 if that is to be ignored."""
    if not adjust_df:
        return lambda rows: np.zeros(len(rows))
    inverse = unit_inverse(state_of(fit, "dispersion_test"))
    return lambda rows: rows.expected * inverse.of_rows(rows.design)


def _excess(fit: Fit, adjust_df: bool) -> _Outcome:
    """Hössjer et al.'s equation 23."""
    source = rows_of(fit, 'dispersion_test(method="excess")')
    leverages = _leverages(fit, adjust_df)

    def parts(rows: Rows) -> np.ndarray:
        return _over(_squares(rows) - rows.claims, rows.exposure, rows)

    def sums(rows: Rows) -> dict[str, Any]:
        rate = rows.expected / rows.exposure
        return {
            "rows": (rows.expected > 0).sum(),
            "excess": (parts(rows) + rate * leverages(rows)).sum(),
            "variance": 2 * (rate**2).sum(),
            "noise": (rows.claims / rows.exposure).sum(),
        }

    total = source.sum(sums)
    _require_residuals(source, total["rows"])
    statistic = total["excess"] / np.sqrt(total["variance"])
    details = {"phi": 1 + total["excess"] / total["noise"]}
    return _Outcome("Excess variance test", statistic, details, source, parts)


def _by_inverse_variance(rows: Rows) -> np.ndarray:
    return _over(1.0, rows.expected, rows)


def _by_exposure(rows: Rows) -> np.ndarray:
    return _over(1.0, rows.exposure, rows)


def _by_column(node: Node, rows: Rows) -> np.ndarray:
    given = rows.numbers(node)
    if not (np.isfinite(given) & (given >= 0)).all():
        raise InputError(f"The weights `{node.title}` are negative or infinite in some rows. Correct them.")
    return _over(given, rows.exposure**2, rows)


def _weighting(source: RowSource, weights: str) -> tuple[RowSource, ByRow]:
    """The paper weights squared rates by w. This gives w / t^2, which does the same for squared counts."""
    named = {"inverse_variance": _by_inverse_variance, "exposure": _by_exposure}
    if isinstance(weights, str) and weights in named:
        return source, named[weights]
    node = node_for(source.table, weights, "weights")
    return source.having(node), functools.partial(_by_column, node)


def _check_skewness(source: RowSource, weight_of: ByRow, shift: np.ndarray, variance: float) -> None:
    """`shift` holds the coefficients of the part of the weights that the fit takes out."""
    third_moment = source.sum(lambda rows: rows.expected @ (weight_of(rows) - rows.design @ shift) ** 3)
    if third_moment > _MOST_SKEWNESS * variance**1.5:
        warn(
            "With these weights, a claim or two in rows that expect almost none would decide the test, so "
            'its p-value is unreliable. Drop or merge the shortest exposures, or use method="excess".'
        )


def _pearson(fit: Fit, adjust_df: bool, weights: str | None) -> _Outcome:
    """Hössjer et al.'s equation 30, over its standard error for means of any size."""
    source = rows_of(fit, "dispersion_test" if weights is None else "dispersion_test(weights=)")
    source, weight_of = _weighting(source, "inverse_variance" if weights is None else weights)
    inverse = unit_inverse(state_of(fit, "dispersion_test"))
    leverages = _leverages(fit, adjust_df)

    def parts(rows: Rows) -> np.ndarray:
        return weight_of(rows) * _squares(rows)

    def sums(rows: Rows) -> dict[str, Any]:
        weight = weight_of(rows)
        noise = weight * rows.expected
        left = 1 - leverages(rows)
        return {
            "rows": (weight > 0).sum(),
            "squares": parts(rows).sum(),
            "noise": (noise * left).sum(),
            "paper_variance": 2 * (noise**2 * left).sum(),
            "linear_variance": (weight * noise).sum(),
            "slope": rows.design.T @ noise,
        }

    total = source.sum(sums)
    if weights is not None and not total["rows"]:
        raise InputError(f"The weights `{weights}` leave no row to test. Give some rows a weight above 0.")
    _require_residuals(source, total["rows"])
    excess = total["squares"] - total["noise"]
    # A Poisson count's squared residual has the variance 2 mu^2 + mu, where the paper keeps 2 mu^2. The
    # second part moves with the residual itself, so fitting the coefficients takes some of it out.
    shift = inverse @ total["slope"]
    variance = total["paper_variance"] + total["linear_variance"] - total["slope"] @ shift
    statistic = excess / np.sqrt(variance)
    if weights is not None:
        _check_skewness(source, weight_of, shift, variance)
    details = {
        "phi": total["squares"] / total["noise"],
        "paper_statistic": excess / np.sqrt(total["paper_variance"]),
    }
    if weight_of is _by_inverse_variance:
        details = {"chisq": total["squares"], **details}
        return _Outcome("Pearson's test of overdispersion", statistic, details, source, parts)
    return _Outcome(f"Test of overdispersion, weighted by {weights}", statistic, details, source, parts)


def _cameron_trivedi(fit: Fit, power: int) -> _Outcome:
    """A regression through the origin, against the variance mu + alpha mu^`power`."""
    source = rows_of(fit, "dispersion_test")

    def parts(rows: Rows) -> np.ndarray:
        return _over(_squares(rows) - rows.claims, rows.expected, rows)

    def sums(rows: Rows) -> dict[str, Any]:
        x = _over(rows.expected**power, rows.expected, rows)
        y = parts(rows)
        return {
            "rows": (rows.expected > 0).sum(),
            "xx": (x * x).sum(),
            "xy": (x * y).sum(),
            "yy": (y * y).sum(),
        }

    total = source.sum(sums)
    _require_residuals(source, total["rows"])
    alpha = total["xy"] / total["xx"]
    residual_variance = (total["yy"] - alpha * total["xy"]) / (total["rows"] - 1)
    statistic = alpha / np.sqrt(residual_variance / total["xx"])
    title = f"Cameron and Trivedi's test against NB{power}"
    return _Outcome(title, statistic, {"alpha": alpha}, source, parts)


def _check_short_exposures(source: RowSource, parts: ByRow) -> None:
    limit = SHORT_SHARE * source.sum(lambda rows: rows.exposure.sum()) / source.model.nobs

    def shares(rows: Rows) -> np.ndarray:
        short = rows.exposure < limit
        values = np.nan_to_num(np.abs(parts(rows)))
        return np.array([short.sum(), values[short].sum(), values.sum()])

    count, short, whole = source.sum(shares)
    if short > _MOST_SHORT_PART * whole:
        warn(
            "Very short exposures dominate this test: "
            f"{counted(count, 'row')} under {SHORT_SHARE:.0%} of the mean "
            f"exposure give {short / whole:.0%} of its sum. Drop or merge them."
        )


def dispersion_test(
    fit: Fit, method: str | None = None, adjust_df: bool = False, *, weights: str | None = None
) -> TestResult:
    """A one-sided test of a Poisson fit against overdispersion.

    Below, each of the n rows has N claims, the fitted mean mu and the exposure t. There is a warning if very
    short exposures dominate the statistic.

    Parameters
    ----------
    fit : Fit
        A log-link Poisson or quasi-Poisson fit, with its rows and without a random effect.
    method : {"excess", "pearson", "nb1", "nb2"}, optional
        The statistic. By default it is "excess", or "pearson" if there are `weights`.

        - "excess": sum ((N - mu)^2 - N) / t, over the root of 2 sum (mu / t)^2.
        - "pearson": Pearson's chi-square less n, over the root of 2n + sum 1 / mu - c'(X'WX)^-1 c. X is the
          design, W holds the means, and c is the sum of X's rows.
        - "nb1", "nb2": Cameron and Trivedi's t statistic for alpha, from regressing ((N - mu)^2 - N) / mu on
          1, or on mu. The variance beyond Poisson's is alpha mu, or alpha mu^2.
    adjust_df : bool, default False
        Whether "excess" and "pearson" allow for the degrees of freedom that the coefficients use up.
    weights : str, optional
        The rows' weights w in "pearson", as in `decompose`: "exposure" for t, "inverse_variance" for
        t^2 / mu, or a column. With a = w / t^2, the statistic is sum a ((N - mu)^2 - mu), over the root of
        sum a^2 (2 mu^2 + mu) - c'(X'WX)^-1 c, where c sums X's rows times a mu. "inverse_variance" gives
        Pearson's own statistic, and is that method's default. There is a warning if a claim or two would
        decide the test.

    Returns
    -------
    TestResult
        A standard normal `statistic` with its one-sided `pvalue`. "excess" and "pearson" add `phi`, the
        variance as a multiple of Poisson's, and "nb1" and "nb2" add `alpha`. "pearson" also has
        `paper_statistic`, which keeps only 2 sum (a mu)^2 under the root and rejects too often when means are
        small. With its default weights that is 2n, and it has `chisq` too.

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
    >>> round(float(jg.dispersion_test(fit, weights="exposure").phi), 2)
    5.17
    """
    if method is None:
        method = "excess" if weights is None else "pearson"
    check_choice("method", method, _METHODS)
    if weights is not None and method != "pearson":
        raise InputError(f'method="{method}" has its own weights. Leave out `weights`, or use "pearson".')
    tests = {
        "excess": lambda: _excess(fit, adjust_df),
        "pearson": lambda: _pearson(fit, adjust_df, weights),
        "nb1": lambda: _cameron_trivedi(fit, 1),
        "nb2": lambda: _cameron_trivedi(fit, 2),
    }
    outcome = tests[method]()
    _check_short_exposures(outcome.source, outcome.parts)
    return one_sided_test(
        outcome.title,
        outcome.statistic,
        "the claims vary more than a Poisson model allows.",
        "the claims vary no more than a Poisson model allows.",
        **outcome.details,
    )
