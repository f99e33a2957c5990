"""Is there more variation than Poisson's? Charpentier's checks."""

from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.totals import CLAIM_COUNTS, read_columns, totals
from jaxglm.data.columns import Factor
from jaxglm.design.frames import Frame
from jaxglm.display import explained, format_number
from jaxglm.errors import InputError
from jaxglm.formula.syntax import parse
from jaxglm.inference.result import TestResult, chi_square_test
from jaxglm.models.fit import Fit, model_of, rows_of
from jaxglm.models.grouping import Grouping
from jaxglm.models.predict import normal_quantile
from jaxglm.runtime.parts import Parts


def _moments(frame: Frame) -> dict[str, np.ndarray]:
    n = np.asarray(frame.response)
    t = np.ones(frame.size) if frame.exposure is None else frame.exposure
    return {"n": n, "t": t, "nn": n * n, "nt": n * t, "tt": t * t}


def _mean_and_variance(sums: pd.DataFrame) -> pd.DataFrame:
    mean = sums.n / sums.t
    variance = (sums.nn - 2 * mean * sums.nt + mean**2 * sums.tt).clip(lower=0) / sums.t
    return pd.DataFrame({"mean": mean, "variance": variance, "exposure": sums.t})


def _is_ordered(data: Any, frames: Parts[Frame], grouping: Grouping | None) -> bool:
    """Are the levels those of one number or date, of bands, or of an ordered factor?"""
    if grouping is None or len(grouping.nodes) > 1:
        return False
    (node,) = grouping.nodes

    def kind_of(frame: Frame) -> str:
        value = frame.values[node.key]
        return value.kind if isinstance(value, Factor) else "plain numbers"

    kinds = set(frames.gather(kind_of))
    if kinds & {"plain numbers", "date"}:
        return True
    if node.kind == "call":
        return node.calls("cut") or node.calls("ordered")
    if "declared" not in kinds:
        return "number" in kinds
    # Any pandas categorical declares its levels, but only its dtype says whether they have an order.
    dtypes = getattr(data, "dtypes", None)
    dtype = dtypes.get(node.names[0]) if isinstance(dtypes, pd.Series) else None
    return bool(getattr(dtype, "ordered", True))


def mean_variance(
    data: Any, claims: str, exposure: str | None = None, by: Any = None, *, freq_weights: str | None = None
) -> pd.DataFrame:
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
    freq_weights : str, optional
        The column that says how often each row occurs, as in `glm`.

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
    frames, grouping = read_columns(
        data, "`mean_variance`", claims, exposure, by, CLAIM_COUNTS, freq_weights=freq_weights
    )
    sums = totals(frames, grouping, _moments)
    mean, variance, _ = _mean_and_variance(sums.sum().to_frame().T).iloc[0]
    ratio = format_number(variance / mean, 3) if mean else "undefined"
    meaning = (
        f"Overall the mean is {format_number(mean)} and the variance {format_number(variance)}: their ratio "
        f"is {ratio}, where Poisson's is 1."
    )
    table = explained(_mean_and_variance(sums), meaning)
    table.attrs["ordered"] = _is_ordered(data, frames, grouping)
    return table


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
