"""Pictures of new prices against old ones."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.double_lift import COLUMNS
from jaxglm.actuarial.tariff.impact import BANDS, NO_CHANGE, Impact
from jaxglm.errors import InputError
from jaxglm.output.plot.canvas import BLUE, GREY, ORANGE, axes_for, literal
from jaxglm.output.plot.levels import exposure_bars, legend_above, over_exposure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLATE = "#4a5568"
# Each has its own marker and line, so that they differ in black and white too.
_STYLES: dict[str, dict[str, Any]] = {
    "actual": {"color": ORANGE, "marker": "x", "linestyle": "none", "markeredgewidth": 1.6, "zorder": 5},
    "current": {"color": _SLATE, "marker": "s", "linestyle": "--", "markerfacecolor": "none"},
    "proposed": {"color": BLUE, "marker": "o", "linestyle": "-", "zorder": 4},
    "capped": {"color": "#2f855a", "marker": "^", "linestyle": ":", "zorder": 3},
}
_APART = 0.16
_MOST_TICKS = 31
_MOST_TICKS_ON_A_LINE = 20
_MOST_LEVEL_CHARACTERS = 42
_MOST_SLANTED_CHARACTERS = 260
_MOST_LEGEND_CHARACTERS = 36
_TALLEST_ACTUAL = 2.5
"""Times the highest premium rate. One large claim must not flatten the picture."""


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


def _colour(band: str) -> str:
    place = BANDS.index(band)
    return BLUE if place < NO_CHANGE else ORANGE if place > NO_CHANGE else GREY


def _by_band(table: pd.DataFrame, ax: Axes | None) -> Axes:
    occupied = np.flatnonzero(table.rows)
    places = np.arange(occupied[0], occupied[-1] + 1)
    shares = 100 * table.rows.iloc[places] / table.rows.sum()
    ax = axes_for(ax)
    bars = ax.barh(shares.index, shares, color=list(map(_colour, shares.index)))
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


def draw_changes(shares: pd.DataFrame, *, ax: Axes) -> None:
    """The share of `policies` in each band of change, and in outline that `before` the cap."""
    ax = axes_for(ax)
    percent = 100 * shares
    ax.barh(percent.index, percent.policies, color=list(map(_colour, percent.index)))
    if "before" in percent:
        ax.barh(
            percent.index,
            percent.before,
            fill=False,
            edgecolor=_SLATE,
            linestyle="--",
            label="Without the cap",
        )
        legend_above(ax)
    for place, (own, longest) in enumerate(zip(percent.policies, percent.max(axis=1), strict=True)):
        if own:
            text = f"{own:.1f}%"
            ax.annotate(text, (longest, place), (3, 0), textcoords="offset points", va="center")
    ax.margins(x=0.14, y=0.02)
    ax.invert_yaxis()
    ax.set(xlabel="Share of policies (%)", ylabel="Change in premium")


def are_crowded(levels: pd.Index) -> bool:
    """Whether their names need to be slanted."""
    return len(levels) * (max(len(literal(level)) for level in levels) + 1) > _MOST_LEVEL_CHARACTERS


def _name_levels(ax: Axes, levels: pd.Index, is_line: bool) -> None:
    step = math.ceil(len(levels) / (_MOST_TICKS_ON_A_LINE if is_line else _MOST_TICKS))
    texts = [literal(level, 26) for level in levels[::step]]
    is_dense = len(texts) > _MOST_TICKS_ON_A_LINE or sum(map(len, texts)) > _MOST_SLANTED_CHARACTERS
    slanted = (
        {"rotation": 90, "fontsize": 8}
        if is_dense
        else {"rotation": 50, "fontsize": 9, "ha": "right", "rotation_mode": "anchor"}
    )
    ax.set_xticks(range(0, len(levels), step), texts, **(slanted if are_crowded(levels) else {}))
    ax.set_xlim(-0.6, len(levels) - 0.4)


def _mark_above(ax: Axes, x: np.ndarray, top: float) -> None:
    if len(x):
        arrow = {"marker": r"$\uparrow$", "markersize": 9, "color": ORANGE, "linestyle": "none"}
        ax.plot(x, np.full(len(x), top), clip_on=False, label="Actual, off the scale", **arrow)


def draw_rates(rates: pd.DataFrame, names: Mapping[str, str], xlabel: str, joined: int, *, ax: Axes) -> None:
    """Those of the actual, current, proposed and capped rates that `rates` has, over any exposure.

    A line runs through the first `joined` levels.
    """
    ax = axes_for(ax)
    is_line = joined > 0
    x = np.arange(len(rates), dtype=float)
    drawn = rates[[name for name in _STYLES if name in rates]]
    highest = np.nan_to_num(drawn.drop(columns="actual", errors="ignore").max(axis=None))
    top = 1.08 * min(np.nan_to_num(drawn.max(axis=None)), _TALLEST_ACTUAL * highest or np.inf) or 1
    if "exposure" in rates and rates.exposure.any():
        exposure_bars(ax, x, rates.exposure.to_numpy())
        ax.figure.axes[-1].set_axis_off()  # the table has the figures, and a second scale would mislead
    # Side by side at a level, so that equal rates do not hide each other.
    shifts = (
        np.zeros(drawn.shape[1])
        if is_line
        else _APART * (np.arange(drawn.shape[1]) - (drawn.shape[1] - 1) / 2)
    )
    for shift, (name, rate) in zip(shifts, drawn.items(), strict=True):
        style = {**_STYLES[name], "markersize": 5.5 if len(x) <= _MOST_TICKS_ON_A_LINE else 3.5}
        ax.plot(x[:joined], rate.iloc[:joined], label=names[name] if is_line else None, **style)
        apart = {**style, "linestyle": "none"}
        ax.plot(x[joined:] + shift, rate.iloc[joined:], label=None if is_line else names[name], **apart)
    if "actual" in drawn:
        _mark_above(ax, (x + shifts[0])[drawn.actual > top], top)
    if not is_line:
        ax.vlines(x[1:] - 0.5, 0, top, color=GREY, linewidth=0.4, zorder=0)
    _name_levels(ax, rates.index, is_line)
    ax.set(
        xlabel=xlabel,
        ylabel="Rate",
        ylim=(min(0, 1.08 * np.nan_to_num(drawn.min(axis=None))), top),
    )
    ax.yaxis.set_major_formatter("{x:,.10g}")
    ax.legend(
        frameon=False,
        ncols=2 if len("".join(ax.get_legend_handles_labels()[1])) > _MOST_LEGEND_CHARACTERS else 3,
        loc="lower left",
        bbox_to_anchor=(-0.1, 1),
        columnspacing=1,
        handletextpad=0.4,
        fontsize=9.5,
    )
