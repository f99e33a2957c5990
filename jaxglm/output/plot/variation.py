"""Pictures of overdispersion and unexplained variation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.variation import overdispersion
from jaxglm.actuarial.variation import variance_power as powers
from jaxglm.actuarial.variation.decomposition import Decomposition, decompose
from jaxglm.models.fit import Fit
from jaxglm.output.plot.canvas import BLUE, GREY, ORANGE, axes_for, expect, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 100
_LABELLED_OUTLIERS = 10
_MOST_ROOMY_LABELS = 25
_LABEL_ROOM = 0.02
"""Labels that are closer than this share of both axes overlap."""


def _legible(points: np.ndarray) -> np.ndarray:
    """Which labels to print in full black, so that none of those overlap. Earlier ones come first."""
    room = _LABEL_ROOM * np.ptp(points, axis=0)
    chosen = np.zeros(len(points), bool)
    for place, point in enumerate(points):
        chosen[place] = not (np.abs(points[chosen] - point) <= room).all(axis=1).any()
    return chosen


def mean_variance(
    data: Any,
    claims: str | None = None,
    exposure: str | None = None,
    by: Any = None,
    *,
    join: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each level's variance against its mean, as a circle whose area grows with its exposure.

    Levels above the diagonal vary more than Poisson counts do. Each circle has its level's name. Of more
    than 100 levels, only the 10 farthest from the diagonal do.

    Parameters
    ----------
    data : table
        The result of `jg.mean_variance`, or with `claims`, the policies to compute it from.
    claims : str, optional
        The column with the number of claims.
    exposure : str, optional
        The column of exposures. By default each row counts as 1.
    by : str or list of str, optional
        Columns or expressions to group by.
    join : bool, optional
        Whether a line joins the levels in their order, to show the path of ages, say. By default it does for
        a number, a date, the bands of `cut()` or an ordered categorical. Codes, such as zones, need False.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default they are those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    References
    ----------
    Charpentier, A. (2013). *Overdispersion with different exposures.* Freakonometrics blog.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> ax = jg.plot.mean_variance(rows, "N", "t", by="zone", ax=Figure().subplots())
    >>> ax.collections[0].get_offsets().tolist()
    [[2.0, 6.0], [6.0, 26.0]]
    """
    table = data if claims is None else overdispersion.mean_variance(data, claims, exposure, by)
    expect(table, pd.DataFrame, "mean_variance")
    if join is None:
        join = table.attrs.get("ordered", False)
    ax = axes_for(ax)
    mean = table["mean"]
    variance = table["variance"]
    is_crowded = len(table) > _MOST_ROOMY_LABELS
    area = 4 + (300 if is_crowded else 900) * table.exposure / table.exposure.max()
    ax.scatter(mean, variance, area, BLUE, alpha=0.25, edgecolors=BLUE)
    ax.axline((mean.min(), mean.min()), slope=1, color=ORANGE, label="Poisson: variance = mean")
    if join:
        ax.plot(mean, variance, color=BLUE, alpha=0.6, linewidth=0.7, label="levels in order")
    labelled = np.arange(len(table))
    if len(table) > _MOST_LABELS:
        labelled = np.argsort(-(variance - mean).abs().to_numpy())[:_LABELLED_OUTLIERS]
    points = np.column_stack([mean, variance])[labelled]
    for level, point, is_legible in zip(table.index[labelled], points, _legible(points), strict=True):
        ax.annotate(
            literal(level),
            tuple(point),
            ha="center",
            va="center",
            fontsize=6 if is_crowded else 8,
            alpha=1 if is_legible else 0.25,
        )
    ax.set(xlabel="mean", ylabel="variance", title="Mean and variance; area is exposure")
    ax.margins(0.12)
    ax.legend(frameon=False)
    return ax


def _decomposed(result: Decomposition | Fit) -> Decomposition:
    result = decompose(result) if isinstance(result, Fit) else result
    expect(result, Decomposition, "decompose")
    return result


def decomposition(result: Decomposition | Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the explained, unexplained and noise variances as shares of their total.

    The error bars are the variances' intervals, divided by the same total.

    Parameters
    ----------
    result : Decomposition or Fit
        The result of `jg.decompose`, or a fit, which is decomposed with the defaults.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default they are those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> jg.plot.decomposition(fit, ax=Figure().subplots()).get_title()
    'R² 20.51%, CID 24.6%'
    """
    table = _decomposed(result).table
    ax = axes_for(ax, height=2.8)
    parts = table.loc[["noise", "unexplained", "explained"]]
    parts = parts / parts.estimate.sum()
    ax.barh(
        parts.index, parts.estimate, xerr=parts.upper - parts.estimate, color=[GREY, ORANGE, BLUE], capsize=3
    )
    for place, (share, end) in enumerate(zip(parts.estimate, parts.upper, strict=True)):
        ax.annotate(f"{share:.2%}", (max(end, 0), place), (6, 0), textcoords="offset points", va="center")
    ax.set(
        xlabel="share of the total variance",
        title=f"R² {table.estimate['r2']:.2%}, CID {table.estimate['cid']:.1%}",
    )
    ax.margins(x=0.15)
    ax.xaxis.set_major_formatter("{x:.0%}")
    return ax


def r2_by_duration(
    result: Decomposition | Fit, longest: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw R² as it climbs towards CID with the time for which policies are observed.

    The curve is `Decomposition.r2_at`, and a point marks where it reaches half of CID.

    Parameters
    ----------
    result : Decomposition or Fit
        The result of `jg.decompose`, or a fit, which is decomposed with the defaults.
    longest : float, optional
        The longest duration to draw. By default it is four times that of the marked point.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default they are those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    References
    ----------
    Hössjer, O., Eriksson, B., Järnmalm, K. and Ohlsson, E. (2009). Assessing individual unexplained
    variation in non-life insurance. *ASTIN Bulletin* 39(1), 249–273.
    This is their figure 1.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> ax = jg.plot.r2_by_duration(fit, longest=5, ax=Figure().subplots())
    >>> ax.get_legend_handles_labels()[1]
    ['R²', 'CID', 'half of CID at 0.246']
    """
    result = _decomposed(result)
    half = result.duration_for(0.5)
    cid = result.table.estimate["cid"]
    ax = axes_for(ax)
    durations = np.linspace(0, longest or 4 * half, 400)[1:]
    ax.plot(durations, result.r2_at(durations), color=BLUE, label="R²")
    ax.axhline(cid, color=ORANGE, linestyle=":", label="CID")
    ax.plot([half], [cid / 2], "o", color=BLUE, label=f"half of CID at {half:.3g}")
    ax.set(xlabel="duration", ylabel="share explained", xlim=(0, durations[-1]), ylim=(0, 1.1 * cid))
    ax.yaxis.set_major_formatter("{x:.1%}")
    ax.legend(frameon=False, loc="lower right")
    return ax


def variance_power(result: powers.VariancePower | Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the premium groups' excess variance against their rate, with the fitted curves.

    One curve has the estimated power, and the other the power 1. Groups outside the regression are grey.

    Parameters
    ----------
    result : VariancePower or Fit
        The result of `jg.variance_power`, or a fit, which is given to it with the defaults.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default they are those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    References
    ----------
    Hössjer, O., Eriksson, B., Järnmalm, K. and Ohlsson, E. (2009). Assessing individual unexplained
    variation in non-life insurance. *ASTIN Bulletin* 39(1), 249–273.
    This is their figure 2.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> fit = jg.glm("N ~ zone", rows, exposure="t")
    >>> ax = jg.plot.variance_power(jg.variance_power(fit, groups=2), ax=Figure().subplots())
    >>> ax.get_legend_handles_labels()[1]
    ['premium groups', 'power 1', 'power 1.56']
    """
    result = powers.variance_power(result) if isinstance(result, Fit) else result
    expect(result, powers.VariancePower, "variance_power")
    table = result.table
    ax = axes_for(ax)
    used = table[table.used]
    others = table[~table.used]
    rates = np.linspace(0, 1.05 * (used if len(used) else table).rate.max(), 200)[1:]
    ax.plot(used.rate, used.excess, "o", color=BLUE, label="premium groups")
    ax.plot(rates, result.linear_scale * rates, color=ORANGE, label="power 1")
    ax.plot(rates, result.scale * rates**result.power, ":", color=BLUE, label=f"power {result.power:.2f}")
    if len(others):  # often wild, so they do not set the scale
        ax.plot(
            others.rate,
            others.excess,
            "o",
            color=GREY,
            label="not used",
            scalex=not len(used),
            scaley=not len(used),
        )
        ax.autoscale(False)
    ax.set(xlabel="fitted rate", ylabel="excess variance")
    ax.legend(frameon=False)
    return ax
