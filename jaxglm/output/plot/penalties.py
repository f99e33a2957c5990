"""Pictures of smooths, of a lasso's path, and of the bands that `steps` finds."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy  # which loads `ndimage` only when it is used

from jaxglm.data.labels import label_text
from jaxglm.errors import InputError
from jaxglm.models.fit import Fit, has_rows, model_of, rows_of
from jaxglm.models.penalties.record import SmoothSummary
from jaxglm.output.plot.canvas import BLUE, ORANGE, axes_for, literal
from jaxglm.output.plot.levels import MOST_LINES, exposure_bars, legend_above, line_colours, over_exposure
from jaxglm.output.term_effects import Smooth, bands_of, find_smooth, find_steps, points_along, saved_range

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 200
_SURFACE_POINTS = 60
_TOO_FAR = 0.1
"""From the nearest row, as a share of the axes. A surface is left blank there."""
_DOTS_ACROSS = 20
_LEAST_SPAN = 0.01
"""Of a surface's colours on the link's scale, so that rounding does not look like a pattern."""
_WIDTH_OF_LEVEL = 0.6
_THIN = 0.002
"""A point with less of the exposure than this does not set the scale."""


def _is_multiplier(smooth: Smooth) -> bool:
    return smooth.model.family.link.name == "log"


def _shown(smooth: Smooth, effect: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        return effect.apply(np.exp) if _is_multiplier(smooth) else effect


def _scale_name(smooth: Smooth) -> str:
    name = "multiplier" if _is_multiplier(smooth) else f"effect on the {smooth.model.family.link.name} scale"
    units = " × ".join(literal(slope.name) for slope in smooth.slopes)
    return f"{name} for each unit of {units}" if units else name


def _line_name(smooth: Smooth, part: SmoothSummary) -> str:
    by = smooth.by
    if by is None or by.levels is None:
        return literal(part.label)
    return f"{literal(by.name, 12)} {literal(by.levels[part.cell], 12)}"


def _curve_axes(fit: Fit, smooth: Smooth, ax: Axes | None) -> tuple[Axes, np.ndarray]:
    (along,) = smooth.inputs
    ax = axes_for(ax)
    if has_rows(fit):
        source = rows_of(fit, "plot.smooth").having(along)
        points = points_along(source, along)
        exposure_bars(ax, points, smooth.exposure(source, [points]))
    else:
        points = saved_range(smooth.model, along)
    ax.set_xlabel(literal(along.title, 70))
    return ax, np.linspace(points[0], points[-1], _CURVE_POINTS)


def _level_axes(fit: Fit, smooth: Smooth, ax: Axes | None) -> tuple[Axes, np.ndarray]:
    factors = smooth.own_factors
    cells = itertools.product(*(factor.levels or [] for factor in reversed(factors)))
    # As text, since areas that are numbered lie on no axis.
    labels = [":".join(map(label_text, reversed(cell))) or "slope" for cell in cells]
    exposure = smooth.exposure(rows_of(fit, "plot.smooth")) if has_rows(fit) else np.nan
    title = ":".join(smooth.inputs[0].title if factor.kind == "smooth" else factor.name for factor in factors)
    return over_exposure(ax, title, pd.DataFrame({"exposure": exposure}, labels))[:2]


def smooth(fit: Fit, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a smooth of one column with its 95% band, over bars of exposure.

    With the log link the curve is the factor by which the smooth multiplies the mean. With another link it is
    the smooth's part of the linear predictor. It is centred as it was fitted, and not on a base as in
    `relativities`. The band is Bayesian and holds at each point, given the smoothness.

    A factor in `by` gives a line for each level, up to 20. With a number in `by`, the curve is the effect of
    one unit of it. The bases "re" and "mrf" give a point and an interval for each level.

    Parameters
    ----------
    fit : Fit
        A fit with a smooth. A saved one has no bars.
    term : str, optional
        The smooth, such as "s(age)", or its column. A row of `jg.smooths`, such as "s(age):sex[F]", picks one
        level of `by`. By default it is the first smooth of one column.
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
    >>> rows = {"age": range(20, 80, 5), "N": [30, 22, 15, 12, 10, 9, 9, 10, 11, 13, 16, 20]}
    >>> ax = jg.plot.smooth(jg.glm("N ~ s(age)", rows), ax=Figure().subplots())
    >>> ax.lines[0].get_xdata()[[0, -1]].tolist()
    [20.0, 75.0]
    """
    found = find_smooth(model_of(fit, "plot.smooth"), term, 1)
    count = len(found.parts)
    if count > MOST_LINES:
        raise InputError(
            f"`{found.term.name}` has {count:,} curves, and at most {MOST_LINES} can be told apart. "
            f"Name one, such as `{found.parts[0].label}`."
        )
    ax, x = (_curve_axes if found.is_curve else _level_axes)(fit, found, ax)
    shifts = _WIDTH_OF_LEVEL * (np.arange(count) - (count - 1) / 2) / count
    effects = [_shown(found, found.effect(part, [x])) for part in found.parts]
    colours = line_colours(count) if count > 1 else [BLUE]
    for part, effect, colour, shift in zip(found.parts, effects, colours, shifts, strict=True):
        label = f"{_line_name(found, part)}, {part.edf:.1f} df"
        if found.is_curve:
            ax.plot(x, effect.effect, color=colour, label=label)
            ax.fill_between(x, effect.lower, effect.upper, color=colour, alpha=0.2, linewidth=0)
        else:
            ax.plot(x + shift, effect.effect, "o", color=colour, markersize=3.5, label=label)
            ax.vlines(x + shift, effect.lower, effect.upper, color=colour, linewidth=1)
    ax.axhline(1 if _is_multiplier(found) else 0, color="grey", linewidth=0.7)
    if _is_multiplier(found):
        # A band that flares where the rows run out must not flatten the curve.
        highest = pd.concat(effects).effect.replace(np.inf, np.nan).fillna(1).max()
        ax.set_ylim(0, min(1.05 * ax.get_ylim()[1], 2 * highest))
    ax.set_ylabel(_scale_name(found))
    return legend_above(ax, columns=2)


def _exposure_dots(ax: Axes, grid: list[np.ndarray], exposure: np.ndarray) -> None:
    """Each dot stands for a square of the grid, at the centre of its exposure."""
    side = _SURFACE_POINTS // _DOTS_ACROSS

    def pooled(values: np.ndarray) -> np.ndarray:
        return values.reshape(_DOTS_ACROSS, side, _DOTS_ACROSS, side).sum(axis=(1, 3)).ravel()

    sizes = pooled(exposure)
    held = sizes > 0
    x, y = (pooled(exposure * places)[held] / sizes[held] for places in grid)
    ax.scatter(x, y, 30 * sizes[held] / sizes.max(), color="black", alpha=0.3, linewidths=0)


def surface(fit: Fit, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a smooth of two columns in colour, with contours, under dots whose areas show the exposure.

    The scale is that of `smooth`. Red raises the linear predictor and blue lowers it. The surface is left
    blank where the nearest row is over a tenth of the picture away, since it is a guess there. Only the term
    itself is drawn, so a `ti` shows the interaction without its main effects.

    Parameters
    ----------
    fit : Fit
        A fit with a term such as `te(x, z)`, `ti(x, z)` or `s(x, z)`. A saved one has no dots and no blanks.
    term : str, optional
        The smooth, such as "te(age, power)". By default it is the first of two columns. With a factor in
        `by`, name a row of `jg.smooths`, or else the first level is drawn.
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
    >>> cells = [(x, z, 5 + x * z) for x in range(6) for z in range(6)]
    >>> rows = dict(zip(["age", "power", "N"], map(list, zip(*cells))))
    >>> ax = jg.plot.surface(jg.glm("N ~ te(age, power)", rows), ax=Figure().subplots())
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('age', 'power')
    """
    found = find_smooth(model_of(fit, "plot.surface"), term, 2)
    found = found._replace(parts=found.parts[:1])
    (part,) = found.parts
    source = rows_of(fit, "plot.surface").having(*found.inputs) if has_rows(fit) else None
    ranges = [
        saved_range(found.model, x) if source is None else points_along(source, x) for x in found.inputs
    ]
    sides = [np.linspace(own[0], own[-1], _SURFACE_POINTS) for own in ranges]
    grid = list(np.meshgrid(*sides, indexing="ij"))
    effect = found.effect(part, [own.ravel() for own in grid]).effect.to_numpy().reshape(grid[0].shape)
    exposure = None if source is None else found.exposure(source, sides)
    if exposure is not None:
        distance = scipy.ndimage.distance_transform_edt(exposure == 0)
        effect = np.where(distance > _TOO_FAR * _SURFACE_POINTS, np.nan, effect)
    ax = axes_for(ax)
    _paint(ax, found, grid, np.ma.masked_invalid(effect))
    if exposure is not None:
        _exposure_dots(ax, grid, exposure)
    ax.set(xlabel=literal(found.inputs[0].title, 70), ylabel=literal(found.inputs[1].title))
    ax.set_title(f"{literal(part.label, 60)}, {part.edf:.1f} df", loc="left", fontsize=10)
    return ax


def _paint(ax: Axes, smooth: Smooth, grid: list[np.ndarray], effect: np.ma.MaskedArray) -> None:
    from matplotlib import colors, ticker

    span = max(np.abs(effect.filled(0)).max(), _LEAST_SPAN)
    is_multiplier = _is_multiplier(smooth)
    values = np.ma.exp(effect) if is_multiplier else effect
    norm = colors.LogNorm(np.exp(-span), np.exp(span)) if is_multiplier else colors.Normalize(-span, span)
    mesh = ax.pcolormesh(*grid, values, cmap="coolwarm", norm=norm, shading="nearest")
    marks = np.linspace(-span, span, 9)[1:-1]
    marks = np.unique(
        [float(f"{mark:.3g}") for mark in (np.exp(marks) if is_multiplier else marks.round(12))]
    )
    bar = ax.figure.colorbar(mesh, ax=ax, label=_scale_name(smooth), ticks=marks, format="%g")
    bar.ax.yaxis.set_minor_locator(ticker.NullLocator())
    if len(inside := marks[(marks > values.min()) & (marks < values.max())]):
        ax.clabel(ax.contour(*grid, values, inside, colors="black", linewidths=0.6), fmt="%g", fontsize=8)


def path(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the deviance and the degrees of freedom along a lasso's path, and mark the chosen strength.

    The deviance is the cross-validated one for each unit of exposure, with a band of one standard error. The
    rules "aic" and "bic" use no folds, so for them it is the deviance of the fit on all rows.

    Parameters
    ----------
    fit : Fit
        A fit whose `jg.lasso` had a list of strengths or none, or a saved one.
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
    >>> rows = {"y": [7, 8, 9], "zone": list("abc")}
    >>> fit = jg.glm("y ~ zone", rows, penalty=jg.lasso([2, 0.5], rule="aic"))
    >>> jg.plot.path(fit, ax=Figure().subplots()).lines[0].get_ydata().round(2).tolist()
    [0.25, 0.06]
    """
    penalty = model_of(fit, "plot.path").options.penalty
    table = fit.path
    assert penalty is not None and table is not None and fit.strength is not None
    ax = axes_for(ax)
    strengths = table.strength
    if penalty.rule in ("aic", "bic"):
        ax.plot(strengths, table.deviance, ".-", color=BLUE, markersize=3, label="deviance")
        ax.set_ylabel("deviance")
    else:
        ax.plot(strengths, table.cv_deviance, ".-", color=BLUE, markersize=3, label="deviance ± 1 se")
        lower = table.cv_deviance - table.cv_se
        upper = table.cv_deviance + table.cv_se
        ax.fill_between(strengths, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
        ax.set_ylabel("cross-validated deviance")
    ax.axvline(fit.strength, color=ORANGE, linestyle="--", label=f"{fit.strength:.4g}, by “{penalty.rule}”")
    if (strengths > 0).all():
        ax.set_xscale("log")
    elif (strengths > 0).any():  # a logarithmic axis has no place for 0
        ax.set_xscale("symlog", linthresh=strengths[strengths > 0].min())
    ax.set_xlabel("strength")
    ax.ticklabel_format(axis="y", useOffset=False)
    freedom = ax.twinx()
    freedom.plot(strengths, table.df, ":", color="grey")
    freedom.set(ylabel="degrees of freedom (dotted)", ylim=(0, None))
    freedom.spines["top"].set_visible(False)
    return legend_above(ax)


def bands(fit: Fit, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the fitted steps of a `steps` term over the raw one-way rates and bars of exposure.

    The steps are the term's relativities, scaled so that on the exposure they give the actual total. The
    one-way rates also carry the effects of whatever goes with the column. The adjusted rates have the
    model's other terms taken out, so they are what the steps should follow.

    A number with over 256 values has its rates pooled at 60 even points. A rate on very little exposure may
    lie above the picture.

    Parameters
    ----------
    fit : Fit
        A log-link fit with its rows, and with `steps` as a term of its own.
    term : str, optional
        The term, such as "steps(age)", or its column. By default it is the first.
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
    >>> rows = {"age": [20, 30, 40, 50], "N": [21, 23, 9, 7]}
    >>> fit = jg.glm("N ~ steps(age)", rows, penalty=jg.lasso(4))
    >>> jg.plot.bands(fit, ax=Figure().subplots()).lines[0].get_ydata().round(2).tolist()
    [20.0, 20.0, 10.0, 10.0, 10.0]
    """
    source = rows_of(fit, "plot.bands")
    steps = find_steps(source.model, term)
    found = bands_of(source, steps)
    seen = found.seen
    title = steps.variables[0].node.children[0].title
    if found.breaks is None:
        ax, x, _ = over_exposure(ax, title, seen.rename(index=label_text))
        edges = np.arange(len(x) + 1) - 0.5
    else:
        ax = axes_for(ax)
        x = seen.index.to_numpy()
        exposure_bars(ax, x, seen.exposure.to_numpy())
        ax.set_xlabel(literal(title, 70))
        # The last band may start at the greatest value, and still needs a width.
        end = max(x[-1], found.breaks[-1]) + (np.diff(x).min() if len(x) > 1 else 1)
        edges = np.concatenate([[min(x[0], found.breaks[0])], found.breaks, [end]])
    heights = np.append(found.rates, found.rates[-1])
    ax.plot(edges, heights, drawstyle="steps-post", color=BLUE, linewidth=2, label="steps", zorder=3)
    ax.plot(x, seen.one_way, "x", color=ORANGE, markersize=4, label="one-way")
    if len(source.model.coding.terms) > 1 or source.model.recipe.roles.imposed or source.model.recipe.prior:
        ax.plot(x, seen.adjusted, "o", color=BLUE, markersize=3, alpha=0.5, label="adjusted")
    solid = seen[seen.exposure >= _THIN * seen.exposure.sum()]
    rates = np.concatenate([found.rates, solid.one_way, solid.adjusted])
    ax.set(ylim=(0, 1.15 * rates[np.isfinite(rates)].max(initial=0) or None), ylabel="rate")
    return legend_above(ax)
