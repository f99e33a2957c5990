"""Axes along a term's levels or values, with the exposure behind them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxglm.errors import is_number
from jaxglm.output.plot.canvas import GREY, axes_for, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MOST_LABELS = 100
_MOST_BARS = 300
_MOST_SEPARATE_POINTS = 12
"""More numbers than this, in rising order, are drawn as a curve."""
MOST_ROOMY_LEVELS = 40
_MOST_LEVEL_CHARACTERS = 60
"""Labels that together are longer than this are set upright."""
MOST_LINES = 20
MOST_DISTINCT_COLOURS = 10
_EXPOSURE_SCALE_INCHES = 0.9


def exposure_bars(ax: Axes, x: np.ndarray, exposure: np.ndarray) -> None:
    bars = ax.twinx()
    width = 0.8 * (np.median(np.diff(x)) if len(x) > 1 else 1)
    if len(x) > _MOST_BARS:
        bars.fill_between(x, exposure, step="mid", color=GREY, linewidth=0)
    else:
        bars.bar(x, exposure, width, color=GREY)
    bars.set(ylim=(0, 3 * exposure.max()), ylabel="exposure (bars)")
    bars.spines["top"].set_visible(False)
    ax.set_zorder(bars.get_zorder() + 1)
    ax.patch.set_visible(False)


def is_curve(labels: list[Any]) -> bool:
    return len(labels) > _MOST_SEPARATE_POINTS and all(map(is_number, labels)) and labels == sorted(labels)


def mark_numbers(axis: Axis, labels: list[Any]) -> None:
    """Numbered classes get no mark at 2.5."""
    from matplotlib.ticker import MaxNLocator

    is_whole = all(float(label).is_integer() for label in labels)
    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=is_whole))


def mark_levels(ax: Axes, labels: list[Any]) -> None:
    """Name the places 0, 1 and so on along the axes, or as many of them as fit."""
    count = len(labels)
    step = math.ceil(count / _MOST_LABELS)
    texts = [literal(label, 24) for label in labels]
    upright = sum(len(text) + 2 for text in texts) > _MOST_LEVEL_CHARACTERS
    ax.set_xticks(
        np.arange(count, dtype=float)[::step],
        texts[::step],
        rotation=90 if upright else 0,
        fontsize=7 if count > MOST_ROOMY_LEVELS else 9,
    )


def over_exposure(ax: Axes | None, term: str, table: pd.DataFrame) -> tuple[Axes, np.ndarray, str]:
    """Axes with the exposure bars behind them, the levels' places, and the line style that suits."""
    labels = table.index.tolist()
    count = len(table)
    ax = axes_for(ax, float(np.clip(1.5 + 0.13 * count, 6.4, 14.5)))
    along_curve = is_curve(labels)
    x = np.array(labels, float) if along_curve else np.arange(count, dtype=float)
    if table.exposure.notna().any():
        exposure_bars(ax, x, table.exposure.fillna(0).to_numpy())
    if along_curve:
        mark_numbers(ax.xaxis, labels)
    else:
        mark_levels(ax, labels)
    ax.set_xlabel(literal(term, 70))
    ax.margins(x=0.01 if count > MOST_ROOMY_LEVELS else 0.05)
    return ax, x, "-" if along_curve else "none"


def legend_beside(ax: Axes, handles: list[Any], levels: list[Any], title: str) -> Axes:
    ax.legend(
        handles,
        [literal(level, 24) for level in levels],
        title=literal(title, 24),
        frameon=False,
        fontsize=9 if len(levels) <= MOST_DISTINCT_COLOURS else 7,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
    )
    if len(ax.get_shared_x_axes().get_siblings(ax)) > 1:
        from matplotlib.transforms import ScaledTranslation

        clear_of_bars = ScaledTranslation(_EXPOSURE_SCALE_INCHES, 0, ax.figure.dpi_scale_trans)
        ax.get_legend().set_bbox_to_anchor((1, 1), ax.transAxes + clear_of_bars)
    return ax


def legend_above(ax: Axes, columns: int = 3) -> Axes:
    ax.legend(frameon=False, ncols=columns, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def line_colours(count: int) -> list[Any]:
    from matplotlib import colormaps

    if count <= MOST_DISTINCT_COLOURS:
        return [colormaps["tab10"](place) for place in range(count)]
    return list(colormaps["turbo"](np.linspace(0, 1, count)))
