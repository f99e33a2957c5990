"""Pictures of how well the fitted distribution describes the responses."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from jaxglm.actuarial.totals import merged, sum_by
from jaxglm.errors import check_count, counted
from jaxglm.models.fit import Fit, check_seed, rows_of
from jaxglm.models.residuals import residual_series
from jaxglm.output.expected_counts import expected_rows
from jaxglm.output.plot.canvas import BLUE, GREY, ORANGE, axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TAIL_POINTS = 200
_MOST_BARS = 40


def qq(fit: Fit, seed: int | None = 0, *, ax: Axes | None = None) -> Axes:
    """Draw the sorted quantile residuals against normal quantiles.

    The residual of rank i among n stands at the normal quantile of (i - 0.5) / n, and the points follow the
    diagonal if the fitted distribution is right. The 200 in each tail are all drawn, and some between.

    Parameters
    ----------
    fit : Fit
        A fit with its rows and without a random effect, whose family has a distribution function.
    seed : int or None, default 0
        The seed for the residuals of a discrete response, which are randomized.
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
    >>> jg.plot.qq(fit, ax=Figure().subplots()).get_ylabel()
    'quantile residual'
    """
    source = rows_of(fit, "plot.qq")
    check_seed(seed)
    residuals = np.sort(residual_series(source, "quantile", seed).to_numpy())
    count = len(residuals)
    ax = axes_for(ax, 5.2)
    between = count * special.ndtr(np.linspace(-5, 5, 1000))
    ranks = np.unique(
        np.concatenate([np.arange(_TAIL_POINTS), between, count - 1 - np.arange(_TAIL_POINTS)])
        .clip(0, count - 1)
        .astype(int)
    )
    ax.axline((0, 0), slope=1, color=ORANGE)
    ax.plot(special.ndtri((ranks + 0.5) / count), residuals[ranks], ".", color=BLUE, markersize=4)
    ax.set(xlabel="normal quantile", ylabel="quantile residual")
    return ax


def rootogram(fit: Fit, most: int | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the observed numbers of rows with 0, 1, 2 or more claims, hung from the expected numbers.

    The expected number for a count is the sum of its fitted probabilities over the rows. Both are on a
    square-root scale, and each bar ends at zero if the distribution fits.

    Parameters
    ----------
    fit : Fit
        A fit with its rows, whose family is a distribution of counts. Its extra zeros, hurdle and varying
        dispersion count, and its random effects, which need the log link, are integrated out.
    most : int, optional
        The largest count to draw. By default it is one more than the largest observed, up to 40.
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
    >>> jg.plot.rootogram(fit, most=8, ax=Figure().subplots()).get_xlabel()
    'claims (2 rows have more)'
    """
    source = rows_of(fit, "plot.rootogram")
    if most is not None:
        check_count("most", most)
    observed = merged(source.gather(lambda rows: sum_by(np.rint(rows.claims), {"rows": 1}))).rows
    counts = np.arange(1 + int(most or min(observed.index.max() + 1, _MOST_BARS)))
    expected = np.sqrt(expected_rows(source, counts))
    seen = np.sqrt(observed.reindex(counts, fill_value=0))
    ax = axes_for(ax)
    ax.bar(counts, seen, bottom=expected - seen, color=GREY, label="observed")
    ax.plot(counts, expected, "o-", color=BLUE, markersize=4, label="expected")
    ax.axhline(0, color=ORANGE, linewidth=1)
    beyond = observed[observed.index > counts[-1]].sum()
    verb = "has" if beyond == 1 else "have"
    ax.set(
        xlabel=f"claims ({counted(beyond, 'row')} {verb} more)" if beyond else "claims",
        ylabel="root of the number of rows",
    )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.use_sticky_edges = False
    ax.legend(frameon=False)
    return ax
