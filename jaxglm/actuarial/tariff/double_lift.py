"""Two sets of prices against the actual cost, where they disagree."""

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.premiums import Prices, read_numbers, read_premiums, rows_named
from jaxglm.errors import InputError, warn

COLUMNS = ["exposure", "actual", "a", "b"]
_GROUPS = 10
_SAME_RATIO = 1e-11
"""Ratios this close differ by rounding alone, as those of one cell's policies with different exposures do."""


def _by_tenths(ratio: np.ndarray, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    order = np.argsort(ratio)
    ratio = ratio[order]
    ends_a_tie = np.append(ratio[1:] > ratio[:-1] * (1 + _SAME_RATIO), True)
    running = {name: np.append(0, column[order].cumsum()[ends_a_tie]) for name, column in columns.items()}
    exposure = running["exposure"]
    ends = np.linspace(0, exposure[-1], _GROUPS + 1)
    return pd.DataFrame(
        {name: np.diff(np.interp(ends, exposure, sums)) for name, sums in running.items()},
        pd.RangeIndex(1, _GROUPS + 1, name="decile"),
    )


def double_lift(
    a: Prices, b: Prices, data: object, actual: str, *, exposure: str | None = None, unseen: str = "raise"
) -> pd.DataFrame:
    """Compare two sets of prices with the actual cost, by tenths of exposure in order of `a` over `b`.

    The better prices follow the actual totals in the first and last tenths, where the two disagree most.
    Rows with one ratio are spread evenly over the tenths that they span, so the order of the rows does not
    matter. Rows with a missing value, no exposure or two premiums of 0 are left out, with a warning.

    Parameters
    ----------
    a, b : Tariff, Fit, str, pandas.Series or numpy.ndarray
        The prices, each in any of the forms that `impact` takes. Neither is rescaled.
    data : table
        The policies, best a hold-out. A Dask frame is refused.
    actual : str
        The column of each row's actual total: its cost, or its claims for two fits of frequency.
    exposure : str, optional
        The column of exposures. By default it is the exposure of `a`, or else of `b`, and 1 for each row if
        both are columns. It changes no premium.
    unseen : {"raise", "nan"}, default "raise"
        Whether a level that has no price is an error, or leaves its row out.

    Returns
    -------
    pandas.DataFrame
        The totals `exposure`, `actual`, `a` and `b`, for tenths numbered from 1 in rising order of the ratio.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"new": [50, 150], "old": [100, 100], "cost": [40, 170]}
    >>> jg.double_lift("new", "old", rows, "cost").loc[[1, 10]].round(2)  # doctest: +NORMALIZE_WHITESPACE
            exposure  actual     a     b
    decile
    1            0.2     8.0  10.0  20.0
    10           0.2    34.0  30.0  20.0
    """
    priced = read_premiums("double_lift", {"a": a, "b": b}, data, exposure, unseen)
    observed = read_numbers(priced.table, actual, "actual")
    if (infinite := np.isinf(observed)).any():
        raise InputError(
            f"`{actual}` is infinite in {rows_named(infinite, priced.index)}. Correct or drop them."
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.abs(priced.first / priced.second)  # a premium of -0.0 must not turn the order round
    counts = priced.repeats > 0
    kept = counts & (priced.exposure > 0) & ~np.isnan(ratio) & ~np.isnan(observed)
    reasons = "a missing premium or value, no exposure, or two premiums of 0"
    if not kept.any():
        raise InputError(f"`double_lift` has nothing to compare: every row has {reasons}. Check the data.")
    is_empty = (priced.first == 0) & (priced.second == 0) & (observed == 0) & (priced.exposure == 0)
    if (lost := counts & ~kept & ~is_empty).any():
        total = np.nansum((observed * priced.repeats)[lost])
        warn(
            f"`double_lift` leaves out {rows_named(lost, priced.index)} with {reasons}, and with them a "
            f"total of {total:,.8g} in `{actual}`."
        )
    values = [priced.exposure, observed, priced.first, priced.second]
    columns = {name: (column * priced.repeats)[kept] for name, column in zip(COLUMNS, values, strict=True)}
    return _by_tenths(ratio[kept], columns)
