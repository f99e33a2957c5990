"""Pictures of an interaction: a line for each level of its smaller factor, or else a heat map."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxglm.output.plot.canvas import axes_for, literal
from jaxglm.output.plot.cells import Grid, as_grid, axis_names, with_margins
from jaxglm.output.plot.levels import (
    MOST_ROOMY_LEVELS,
    is_curve,
    legend_beside,
    line_colours,
    mark_levels,
    mark_numbers,
    over_exposure,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROW_LABELS = 25
_MOST_DOTS = 2_500
_LEAST_SPAN = math.log(1.1)
_SHARE_ON_THE_SCALE = 0.98
"""Of the exposure. The figures of thin cells are mostly chance, and must not set the colours of the rest."""
_DODGE = 0.4
"""The share of a level's width over which its intervals are spread."""


def _grid(whole: pd.DataFrame, term: str, table: pd.DataFrame) -> Grid:
    return as_grid(axis_names(whole, term, len(table.index[0])), table.index.tolist())


def _along(ax: Axes | None, grid: Grid, exposure: np.ndarray) -> tuple[Axes, np.ndarray, bool]:
    totals = pd.DataFrame(exposure).sum(min_count=1).to_frame("exposure")
    ax, x, line = over_exposure(ax, grid.along, totals.set_axis(pd.Index(grid.columns, object)))
    return ax, x, line == "-"


def _held(values: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Which cells may set the scale: a corner with no policies can have any price."""
    return np.isfinite(values) & (exposure != 0)


def _span(values: np.ndarray, exposure: np.ndarray) -> float:
    """How far from 1 the colours reach, as a logarithm, to cover most of the exposure."""
    held = _held(values, exposure) & (values > 0)
    sizes = np.abs(np.log(values[held]))
    if not len(sizes):
        return _LEAST_SPAN
    weights = np.nan_to_num(exposure[held], nan=1)
    return max(np.quantile(sizes, _SHARE_ON_THE_SCALE, weights=weights, method="inverted_cdf"), _LEAST_SPAN)


def _places(labels: list[Any]) -> np.ndarray:
    return np.array(labels, float) if is_curve(labels) else np.arange(len(labels), dtype=float)


def _exposure_dots(ax: Axes, x: np.ndarray, y: np.ndarray, exposure: np.ndarray) -> None:
    rows, columns = np.nonzero(exposure > 0)
    sizes = exposure[rows, columns] / np.nanmax(exposure)
    largest = min(60, (150 / max(exposure.shape)) ** 2)
    ax.scatter(x[columns], y[rows], largest * sizes, color="black", alpha=0.35, linewidths=0)


def _heat_map(ax: Axes | None, grid: Grid, values: np.ndarray, exposure: np.ndarray, scale: str) -> Axes:
    from matplotlib import colors, ticker

    named = 0 if is_curve(grid.columns) else len(grid.columns)
    ax = axes_for(ax, float(np.clip(2.5 + 0.13 * named, 6.4, 14.5)), 4.8)
    x = _places(grid.columns)
    y = _places(grid.rows)
    span = _span(values, exposure)
    norm = colors.LogNorm(math.exp(-span), math.exp(span))
    # A logarithmic scale would leave a cell of 0 blank, as if it had no price.
    shown = np.ma.masked_invalid(np.clip(values, norm.vmin / 2, norm.vmax * 2))
    mesh = ax.pcolormesh(x, y, shown, cmap="coolwarm", norm=norm, shading="nearest")
    marks = np.unique([float(f"{mark:.3g}") for mark in np.exp(np.linspace(-span, span, 9)[1:-1])])
    bar = ax.figure.colorbar(mesh, ax=ax, label=scale, ticks=marks, format="%g", extend="both")
    bar.ax.yaxis.set_minor_locator(ticker.NullLocator())
    keys = ["blank cells have no value"] if np.isnan(values).any() else []
    if (exposure > 0).any() and exposure.size <= _MOST_DOTS:
        _exposure_dots(ax, x, y, exposure)
        keys.insert(0, "dots show the exposure")
    if is_curve(grid.columns):
        mark_numbers(ax.xaxis, grid.columns)
    else:
        mark_levels(ax, grid.columns)
    if is_curve(grid.rows):
        mark_numbers(ax.yaxis, grid.rows)
    else:
        step = math.ceil(len(y) / _MOST_ROW_LABELS)
        ax.set_yticks(y[::step], [literal(row, 24) for row in grid.rows[::step]], fontsize=8)
    ax.set(xlabel=literal(grid.along, 70), ylabel=literal(grid.across))
    ax.set_title(", and ".join(keys).capitalize(), loc="left", fontsize=10)
    return ax


def draw_relativities(
    ax: Axes | None, whole: pd.DataFrame, term: str, table: pd.DataFrame, combined: bool
) -> Axes:
    """`table` is the part of the `whole` table of relativities that belongs to `term`."""
    grid = _grid(whole, term, table)
    product = with_margins(whole, term, table)
    has_margins = not np.allclose(product, table.relativity, equal_nan=True)
    is_combined = combined and has_margins
    scale = "relativity"
    if has_margins:
        scale += ", main effects included" if combined else ", interaction alone"
    values = grid.of(product if is_combined else table.relativity)
    exposure = grid.of(table.exposure)
    if not grid.suits_lines:
        return _heat_map(ax, grid, values, exposure, scale)
    # The table's intervals are those of the term alone.
    lower, upper = (grid.of(np.nan if is_combined else table[name]) for name in ("lower", "upper"))
    ax, x, along_curve = _along(ax, grid, exposure)
    ax.axhline(1, color="grey", linewidth=0.7)
    count = len(grid.rows)
    dodge = 0 if along_curve or np.isnan(lower).all() else _DODGE / count
    is_crowded = len(x) > MOST_ROOMY_LEVELS
    # Lines through so many levels in no order would only hide the points.
    style = "o" if is_crowded and not along_curve else "o-"
    handles = []
    for row, colour in enumerate(line_colours(count)):
        own = x + dodge * (row - (count - 1) / 2)
        handles += ax.plot(own, values[row], style, color=colour, markersize=2.5 if is_crowded else 4)
        if along_curve:
            ax.fill_between(own, lower[row], upper[row], color=colour, alpha=0.15, linewidth=0)
        else:
            ax.vlines(own, lower[row], upper[row], color=colour, linewidth=1)
    # One wide interval must not flatten the rest.
    top = min(1.05 * ax.get_ylim()[1], 2 * values[_held(values, exposure)].max(initial=1))
    ax.set(ylim=(0, top), ylabel=scale)
    return legend_beside(ax, handles, grid.rows, grid.across)


def draw_rates(ax: Axes | None, whole: pd.DataFrame, term: str, table: pd.DataFrame) -> Axes:
    """`table` is the part of a validation's `whole` table of levels that belongs to `term`."""
    grid = _grid(whole, term, table)
    exposure = grid.of(table.exposure)
    if not grid.suits_lines:
        return _heat_map(ax, grid, grid.of(table.ratio), exposure, "actual over model")
    ax, x, _ = _along(ax, grid, exposure)
    return rate_lines(ax, x, grid.of(table.model_rate), grid.of(table.actual_rate), grid.rows, grid.across)


def rate_lines(
    ax: Axes, x: np.ndarray, model: np.ndarray, actual: np.ndarray, levels: list[Any], factor: str
) -> Axes:
    """`model` and `actual` have a row for each of the `levels` of `factor`."""
    handles = []
    for row, colour in enumerate(line_colours(len(levels))):
        handles += ax.plot(x, model[row], "o-", color=colour, markersize=3.5)
        ax.plot(x, actual[row], "x:", color=colour, markersize=5, linewidth=1)
    ax.set(ylim=(np.nanmin(actual, initial=0), 1.04 * ax.get_ylim()[1]), ylabel="rate")
    ax.set_title("Model (solid) and actual (dotted)", loc="left", fontsize=10)
    return legend_beside(ax, handles, levels, factor)
