"""A picture of the random effects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxglm.actuarial.credibility.components import random_effects
from jaxglm.errors import InputError, listing
from jaxglm.models.fit import Fit, model_of
from jaxglm.models.glmm import posterior_of
from jaxglm.output.plot.canvas import BLUE, GREY, ORANGE, axes_for, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 30
_MOST_INTERVALS = 150


def _chosen(table: pd.DataFrame, argument: str, name: str | None) -> tuple[str, pd.DataFrame]:
    known = list(table.index.unique(argument))
    if name is None:
        name = known[0]
    if name not in known:
        choices = listing(f"`{own}`" for own in known)
        raise InputError(f"`{name}` is no {argument} of these random effects. Choose from {choices}.")
    return name, table.xs(name, level=argument)


def draw_effects(table: pd.DataFrame, group: str | None, term: str | None, *, ax: Axes | None) -> Axes:
    """From the `table` of `random_effects`."""
    group, table = _chosen(table, "group", group)
    term, table = _chosen(table, "term", term)
    table = table.sort_values("estimate", kind="stable")
    count = len(table)
    ranks = np.arange(1, count + 1)
    # More intervals than this would merge into one block, whose edge only the widest of them would set.
    shown = np.unique(np.linspace(0, count - 1, _MOST_INTERVALS).round().astype(int))
    is_labelled = count <= _MOST_LABELS
    ax = axes_for(ax)
    ax.axvline(0, color=ORANGE, linewidth=1)
    ax.hlines(
        ranks[shown],
        table.lower.iloc[shown],
        table.upper.iloc[shown],
        color=BLUE if is_labelled else GREY,
        linewidth=1,
        zorder=1,
    )
    ax.plot(table.estimate, ranks, "o", color=BLUE, markersize=4 if is_labelled else 2)
    ax.set_xlabel(f"random effect on {literal(term)}, with 95% interval")
    if is_labelled:
        ax.set_yticks(ranks, [literal(level, 24) for level in table.index], fontsize="small")
        ax.set_ylabel(literal(group))
    else:
        thinned = f"\n(intervals for {len(shown)} of them)" if len(shown) < count else ""
        ax.set_ylabel(f"rank among {count:,} levels of {literal(group, 24)}{thinned}")
    return ax


def effects(fit: Fit, group: str | None = None, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw each level's random effect with its 95% interval, from the lowest to the highest.

    The figures are those of `jg.random_effects`, on the scale of the linear predictor. Up to 30 levels are
    named. Of more than 150, every effect is drawn, and the intervals of 150 at even ranks.

    Parameters
    ----------
    fit : Fit
        A fit from `glmm`. A saved one must have been saved with `posterior=True`.
    group : str, optional
        A grouping factor, as `jg.variance_components` names it. By default it is the first.
    term : str, optional
        "Intercept", or one of the group's slopes. By default it is the group's first.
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
    >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
    >>> ax = jg.plot.effects(jg.glmm("y ~ (1 | g)", rows), ax=Figure().subplots())
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['c', 'a', 'b']
    """
    model_of(fit, "plot.effects")
    posterior_of(fit, "plot.effects")
    return draw_effects(random_effects(fit), group, term, ax=ax)
