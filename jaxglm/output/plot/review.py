"""Pictures of new prices against old ones."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.double_lift import COLUMNS
from jaxglm.actuarial.tariff.impact import NO_CHANGE, Impact
from jaxglm.errors import InputError
from jaxglm.output.plot.canvas import BLUE, GREY, ORANGE, axes_for, literal
from jaxglm.output.plot.levels import legend_above, over_exposure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def double_lift(
    result: pd.DataFrame, *, labels: tuple[str, str] = ("a", "b"), ax: Axes | None = None
) -> Axes:
    """Draw the actual rate and those of two sets of prices, by tenths of exposure in order of their ratio.

    Parameters
    ----------
    result : pandas.DataFrame
        The table from `jg.double_lift`.
    labels : tuple of str, default ("a", "b")
        What to call the two sets of prices.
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
    >>> rows = {"new": [50, 150], "old": [100, 100], "cost": [40, 170]}
    >>> table = jg.double_lift("new", "old", rows, "cost")
    >>> jg.plot.double_lift(table, ax=Figure().subplots()).get_legend_handles_labels()[1]
    ['a', 'b', 'actual']
    """
    if not isinstance(result, pd.DataFrame) or not set(COLUMNS) <= set(result.columns):
        raise InputError(
            f"This plot needs the table from `jg.double_lift`, not this {type(result).__name__}."
        )
    if not isinstance(labels, tuple | list) or len(labels) != 2:
        raise InputError(f'`labels` must be two names, such as ("proposed", "current"), not {labels!r}.')
    first, second = map(literal, labels)
    rates = result.div(result.exposure, axis=0)
    ax = axes_for(ax)
    ax.plot(rates.index, rates.a, "o-", color=BLUE, markersize=4, label=first)
    ax.plot(rates.index, rates.b, "s--", color="grey", markersize=4, label=second)
    ax.plot(rates.index, rates.actual, "x", color=ORANGE, markersize=6, label="actual")
    ax.set(xticks=rates.index, xlabel=f"tenth of exposure, in order of {first} over {second}", ylabel="rate")
    ax.set_ylim(min(0, rates.actual.min()), 1.05 * ax.get_ylim()[1])
    return legend_above(ax)


def _by_band(table: pd.DataFrame, ax: Axes | None) -> Axes:
    occupied = np.flatnonzero(table.rows)
    places = np.arange(occupied[0], occupied[-1] + 1)
    shares = 100 * table.rows.iloc[places] / table.rows.sum()
    colours = [BLUE if place < NO_CHANGE else ORANGE if place > NO_CHANGE else GREY for place in places]
    ax = axes_for(ax)
    bars = ax.barh(shares.index, shares, color=colours)
    ax.bar_label(bars, [f"{share:.1f}%" if share else "" for share in shares], padding=3, fontsize=9)
    ax.margins(x=0.1)
    ax.set(xlabel="share of rows (%)", ylabel="change in premium")
    return ax


def impact(result: Impact, by: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the share of rows in each band of change, or the change at each level of a column.

    Parameters
    ----------
    result : Impact
        The result of `jg.impact`.
    by : str, optional
        A column or an expression, as `Impact.by` takes. Each level's change is drawn over bars of exposure.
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
    >>> changes = jg.impact("new", "old", {"new": [80, 100, 120], "old": [100, 100, 100]})
    >>> jg.plot.impact(changes, ax=Figure().subplots()).get_ylabel()
    'change in premium'
    """
    if not isinstance(result, Impact):
        raise InputError(f"This plot needs the result of `jg.impact`, not a {type(result).__name__}.")
    if by is None:
        return _by_band(result.table, ax)
    table = result.by(by)
    ax, x, line = over_exposure(ax, by, table)
    ax.axhline(0, color="grey", linewidth=0.7)
    ax.plot(x, 100 * table.change, "o", linestyle=line, color=BLUE, markersize=4)
    ax.set_ylabel("change in premium (%)")
    return ax
