"""How the unexplained variance grows with the premium (the appendix of Hössjer et al.)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.totals import merged, sum_by
from jaxglm.display import Document, Printable, format_number
from jaxglm.errors import InputError, check_choice, check_count, listing, warn
from jaxglm.formula.scan import Scan
from jaxglm.models.fit import Fit, rows_of
from jaxglm.models.rows import Rows


@dataclass(frozen=True, repr=False, eq=False)
class VariancePower(Printable):
    """The fit of excess variance = `scale` rate^`power` to premium groups. `variance_power` returns it.

    With fewer than two groups in the regression, its four numbers are NaN.

    Attributes
    ----------
    power : float
        The slope of the regression. Near 1 it points to the family `nb1`, and near 2 to `nb2`.
    power_se : float
        Its standard error, from the groups' scatter about the line. It needs three groups.
    scale : float
        The excess variance at a rate of 1.
    linear_scale : float
        The scale if the power is held at 1.
    table : pandas.DataFrame
        By group: the breaks `lower` and `upper`, the mean fitted `rate`, the `excess` variance, the totals
        `policies`, `exposure` and `claims`, and whether the regression `used` it.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> growth = jg.variance_power(fit, groups=2)
    >>> growth.table[["rate", "excess", "used"]].round(2)  # doctest: +NORMALIZE_WHITESPACE
           rate  excess  used
    group
    1       2.0    3.75  True
    2       6.0   20.75  True
    """

    power: float
    power_se: float
    scale: float
    linear_scale: float
    table: pd.DataFrame

    def _document(self) -> Document:
        facts = [
            ("power", f"{format_number(self.power)} (se {format_number(self.power_se)})"),
            ("scale", format_number(self.scale)),
        ]
        meaning = (
            f"The unexplained variance grows as the rate to the power {self.power:.2f}: 1 suggests NB1, "
            "and 2 NB2."
        )
        note = (
            meaning if np.isfinite(self.power) else "Too few groups show an excess variance to give a power."
        )
        return Document("Power of the variance function", facts, [("Premium groups", self.table)], [note])


def regress(table: pd.DataFrame) -> VariancePower:
    """log `excess` on log `rate` over the `used` groups, weighted by `exposure`."""
    used = table[table.used]
    if len(used) < 2:
        warn("Fewer than two premium groups have an excess variance above 0, so the power is undefined.")
        return VariancePower(np.nan, np.nan, np.nan, np.nan, table)
    x = np.log(used.rate)
    y = np.log(used.excess)
    w = used.exposure / used.exposure.sum()
    centred = x - w @ x
    power = (w * centred) @ y / (w @ centred**2)
    intercept = w @ (y - power * x)
    spread = w @ (y - intercept - power * x) ** 2 / (len(used) - 2) if len(used) > 2 else np.nan
    se = np.sqrt(spread / (w @ centred**2))
    return VariancePower(float(power), float(se), float(np.exp(intercept)), float(np.exp(w @ (y - x))), table)


def _rate(rows: Rows) -> np.ndarray:
    # Rounded, so that one tariff cell cannot straddle a break.
    return (rows.expected / rows.exposure).astype(np.float32).astype(float)


def variance_power(
    fit: Fit, groups: int | Sequence[float] = 10, use: Iterable[int] | None = None, noise: str = "observed"
) -> VariancePower:
    """Estimate how the unexplained variance grows with the fitted rate.

    The policies are grouped by fitted rate. For the claims N, their fitted mean mu and the exposure t, a
    group's excess variance is the sum of ((N - mu)^2 - N) / t over the sum of t. Its log is regressed on the
    log of the group's mean rate, weighted by exposure. The slope is the `power` to give `decompose`.

    Parameters
    ----------
    fit : Fit
        A fit of claim counts, with its rows and without a random effect.
    groups : int or sequence of float, default 10
        The number of groups, which are equally large as far as tied rates allow. Or three or more rising
        breaks in the rate; rows outside them are left out, with a warning.
    use : iterable of int, optional
        The groups for the regression, numbered from 1. By default it takes all. One whose excess is not
        above 0 is always left out, with a warning.
    noise : {"observed", "fitted"}, default "observed"
        "fitted" subtracts mu from the squared residual in place of N, as in `decompose`.

    Returns
    -------
    VariancePower
        The `power` and `scale`, with the `table` of groups.

    References
    ----------
    Hössjer, O., Eriksson, B., Järnmalm, K. and Ohlsson, E. (2009). Assessing individual unexplained
    variation in non-life insurance. *ASTIN Bulletin* 39(1), 249–273.
    The method is in their appendix.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> round(jg.variance_power(fit, groups=2).power, 2)
    1.56
    """
    source = rows_of(fit, "variance_power")
    check_choice("noise", noise, ("observed", "fitted"))
    if isinstance(groups, Integral | float | str):
        check_count("groups", groups, 2)
        rates = Scan(source.map(_rate), lambda rates: rates)
        breaks = np.array([0, *np.unique(rates.quantiles(np.linspace(0, 1, int(groups) + 1)[1:]))])
    else:
        breaks = np.asarray(groups, float)
        if breaks.ndim != 1 or len(breaks) < 3 or not (np.diff(breaks) > 0).all():
            raise InputError("`groups` must be a number of groups, or three or more rising breaks.")

    def sums(rows: Rows) -> pd.DataFrame:
        t = rows.exposure
        rate = _rate(rows)
        squares = (
            (rows.claims - rows.expected) ** 2 - (rows.claims if noise == "observed" else rows.expected)
        ) / t
        columns: dict[str, Any] = {
            "rate": rows.expected,
            "excess": squares,
            "policies": 1,
            "exposure": t,
            "claims": rows.claims,
        }
        return sum_by(np.searchsorted(breaks, rate) + (rate == breaks[0]), columns)

    table = merged(source.gather(sums)).rename_axis("group")
    if outside := table.policies.reindex([0, len(breaks)]).sum():
        warn(f"{outside:,.0f} rows have a fitted rate outside the breaks in `groups`, and are left out.")
    table = table.loc[1 : len(breaks) - 1]
    table = table.assign(rate=table.rate / table.exposure, excess=table.excess / table.exposure)
    table.insert(0, "lower", breaks[table.index - 1])
    table.insert(1, "upper", breaks[table.index])
    chosen = table.index if use is None else list(use)
    if unknown := set(chosen) - set(range(1, len(breaks))):
        raise InputError(
            f"`use` names group {listing(unknown)}, but the groups run from 1 to {len(breaks) - 1}."
        )
    result = regress(table.assign(used=table.index.isin(chosen) & (table.excess > 0)))
    if np.isfinite(result.power) and len(lost := table.index[table.index.isin(chosen) & (table.excess <= 0)]):
        warn(
            f"Group {listing(lost)} has no excess variance and is left out, which biases the power. "
            "Use fewer groups."
        )
    return result
