"""Pictures of relativities and of model against actual."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff import relativities as tables
from jaxglm.actuarial.tariff.tariff import Tariff
from jaxglm.actuarial.tariff.two_way import as_grid, check_two_factors
from jaxglm.actuarial.tariff.validation import Validation, compared_by, source_of, validate
from jaxglm.errors import InputError, nearest
from jaxglm.models.fit import Fit, rows_of
from jaxglm.output.plot.canvas import BLUE, ORANGE, axes_for, expect
from jaxglm.output.plot.cells import cells_in
from jaxglm.output.plot.interactions import draw_rates, draw_relativities, rate_lines
from jaxglm.output.plot.levels import MOST_LINES, MOST_ROOMY_LEVELS, legend_above, over_exposure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LIFT_TICKS = 20


def _one_term(table: pd.DataFrame, term: str | None) -> tuple[str, pd.DataFrame]:
    terms = table.index.get_level_values(0)
    if term is None and len(terms):
        term = terms[0]
    if term not in set(terms):
        raise InputError(f"There is no term `{term}` to draw. {nearest(term, terms.unique())}")
    return str(term), table[terms == term].droplevel(0)


def _axis_name(table: pd.DataFrame, term: str) -> str:
    return table.attrs.get("axes", {}).get(term, term)


def relativities(
    result: Fit | Tariff | pd.DataFrame,
    term: str | None = None,
    *,
    ax: Axes | None = None,
    combined: bool = True,
) -> Axes:
    """Draw one term's relativities with their intervals, over bars of exposure.

    The one-way relativities are drawn too, where the table has them and they are comparable.

    An interaction has its longest factor or number along the axis, and a line for each level or cell of the
    others. If that would take more than 8 lines, it is a heat map, in which red is above 1 and blue below.

    Parameters
    ----------
    result : Fit, Tariff or pandas.DataFrame
        A log-link fit, a tariff, or the table from `jg.relativities`.
    term : str, optional
        The term, as that table names it. By default it is the first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default they are those of a new pyplot figure.
    combined : bool, default True
        Whether an interaction is multiplied by its main effects, to show each cell's whole effect. Otherwise
        it is only the correction to them, and its lines have intervals. The axis says which it is.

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
    >>> jg.plot.relativities(fit, "zone", ax=Figure().subplots()).get_xlabel()
    'zone'
    """
    if isinstance(result, Fit):
        whole = tables.relativities(result)
    elif isinstance(result, Tariff):
        whole = result.relativities
    else:
        whole = result
    expect(whole, pd.DataFrame, "relativities")
    term, table = _one_term(whole, term)
    if len(cells := cells_in(table)):
        return draw_relativities(ax, whole, term, cells, combined)
    ax, x, line = over_exposure(ax, _axis_name(whole, term), table)
    ax.axhline(1, color="grey", linewidth=0.7)
    ax.plot(
        x,
        table.relativity,
        "o",
        linestyle=line,
        color=BLUE,
        markersize=4 if len(x) <= MOST_ROOMY_LEVELS else 2.5,
        label="model",
    )
    if line == "-":
        ax.fill_between(x, table.lower, table.upper, color=BLUE, alpha=0.2, linewidth=0)
    else:
        ax.vlines(x, table.lower, table.upper, color=BLUE, linewidth=1)
    # One wide interval or one thin level must not flatten the rest.
    top = min(1.1 * ax.get_ylim()[1], 2 * np.nanmax(table.relativity.replace(np.inf, np.nan).fillna(1)))
    if "one_way" in table and (
        "combined" not in table or np.allclose(table.combined, table.relativity, equal_nan=True)
    ):
        ax.plot(x, table.one_way, "x", color=ORANGE, markersize=4, label="one-way")
    ax.set(ylim=(0, top), ylabel="relativity")
    return legend_above(ax)


def _validated(result: Validation | Fit) -> Validation:
    result = validate(result) if isinstance(result, Fit) else result
    expect(result, Validation, "validate")
    return result


def _rates(ax: Axes, x: np.ndarray | pd.Index, table: pd.DataFrame, line: str) -> Axes:
    ax.plot(x, table.model_rate, "o", linestyle=line, color=BLUE, markersize=4, label="model")
    ax.plot(x, table.actual_rate, "x", color=ORANGE, markersize=5, label="actual")
    ax.set(ylim=(min(0, table.actual_rate.min()), 1.08 * ax.get_ylim()[1]), ylabel="rate")
    return legend_above(ax)


def actual_vs_expected(result: Validation | Fit, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the actual and model rates at each level of one term, over bars of exposure.

    An interaction is drawn as `two_way` draws it. If that would take more than 8 pairs of lines, it is a heat
    map of the actual total over the model's.

    Parameters
    ----------
    result : Validation or Fit
        The result of `jg.validate`, or a fit, which is validated on its own rows.
    term : str, optional
        The term, as `Validation.levels` names it. By default it is the first.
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
    >>> ax = jg.plot.actual_vs_expected(fit, "zone", ax=Figure().subplots())
    >>> ax.get_legend_handles_labels()[1]
    ['model', 'actual']
    """
    whole = _validated(result).levels
    term, table = _one_term(whole, term)
    if len(cells := cells_in(table)):
        return draw_rates(ax, whole, term, cells)
    ax, x, line = over_exposure(ax, _axis_name(whole, term), table)
    return _rates(ax, x, table, line)


def two_way(result: Validation | Fit, by: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the actual and model rates by one factor, in a colour for each level of another.

    The model's lines are solid and the actual ones dotted. Without an interaction, a multiplicative model's
    lines are about proportional, so actual lines of different shapes suggest one.

    Parameters
    ----------
    result : Validation or Fit
        A fit with its rows, or the result of `jg.validate`, which also serves a hold-out or a saved model.
    by : list of str, or str
        Two columns or expressions, in the model or not, in a list or as "a:b". The first goes along the
        axis. The second may have up to 20 levels.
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
    >>> ax = jg.plot.two_way(fit, ["zone", "t"], ax=Figure().subplots())
    >>> [line.get_ydata().round(2).tolist() for line in ax.lines[:2]]
    [[2.0, 6.0], [3.0, 7.0]]
    """
    source = rows_of(result, "plot.two_way") if isinstance(result, Fit) else source_of(_validated(result))
    check_two_factors(source.table, by)
    cells = compared_by(*source.grouped(by, "by", allow_missing=True))
    along, across = cells.index.names
    count = len(cells.index.levels[1])
    if count > MOST_LINES:
        raise InputError(
            f"`{across}` has {count:,} levels, and at most {MOST_LINES} lines can be told apart. "
            "Put it first in `by`, or merge its levels with `cut()` or `group()`."
        )
    model = as_grid(cells.model_rate, np.nan)
    actual = as_grid(cells.actual_rate, np.nan)
    exposure = as_grid(cells.exposure, 0.0).sum(axis=1)
    ax, x, _ = over_exposure(ax, along, exposure.to_frame("exposure"))
    return rate_lines(ax, x, model.to_numpy().T, actual.to_numpy().T, model.columns.tolist(), across)


def lift(result: Validation | Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the actual and model rates by equal shares of exposure, from the lowest model rate to the highest.

    The actual rates should follow the model's. The steeper they climb, the better the model ranks the risks.

    Parameters
    ----------
    result : Validation or Fit
        The result of `jg.validate`, or a fit, which is validated on its own rows.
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
    >>> jg.plot.lift(fit, ax=Figure().subplots()).get_xlabel()
    "decile of the model's rate (Gini 0.250)"
    """
    result = _validated(result)
    ax = axes_for(ax)
    ax.set(
        xlabel=f"{result.lift.index.name} of the model's rate (Gini {result.gini:.3f})",
        xticks=result.lift.index[:: math.ceil(len(result.lift) / _MOST_LIFT_TICKS)],
    )
    return _rates(ax, result.lift.index, result.lift, "-")
