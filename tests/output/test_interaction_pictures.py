"""An interaction is drawn as lines or as a heat map."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx

import jaxglm as jg


def axes():
    return Figure().subplots()


def cells(**levels):
    """One row for each cell, so that a saturated fit's rate is its `N`."""
    rows = pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))
    return rows.assign(N=np.random.default_rng(0).integers(5, 50, len(rows)))


def drawn(ax):
    """Without the line at 1."""
    return np.array([line.get_ydata() for line in ax.lines[1:]])


def key(ax):
    return [text.get_text().strip("\N{ZERO WIDTH SPACE}") for text in ax.get_legend().get_texts()]


def colours(ax):
    return ax.collections[0].get_array().filled(np.nan)


@pytest.mark.parametrize("view", [lambda fit: fit, jg.relativities, jg.tariff])
def test_lines_show_each_cells_whole_effect(view):
    rows = cells(zone=list("abc"), sex=["F", "M"])
    counts = rows.N.to_numpy().reshape(3, 2).T
    result = view(jg.glm("N ~ zone * sex", rows))
    ax = jg.plot.relativities(result, "zone:sex", ax=axes())
    assert drawn(ax) == approx(counts / counts[0, 0])
    assert (ax.get_xlabel(), key(ax)) == ("zone", ["F", "M"])
    assert ax.get_ylabel() == "relativity, main effects included"
    ax = jg.plot.relativities(result, "zone:sex", ax=axes(), combined=False)
    assert drawn(ax) == approx(counts * counts[0, 0] / counts[:1] / counts[:, :1])
    assert ax.get_ylabel() == "relativity, interaction alone"


def test_an_adjusted_tariff_is_drawn_at_its_own_prices():
    rows = cells(flag=[False, True], kw=[1, 2, 3]).rename(columns={"flag": "a:b"})
    counts = rows.N.to_numpy().reshape(2, 3)
    prices = jg.tariff(jg.glm("N ~ `a:b` * cut(kw, 0:3)", rows))
    first, _, both = prices.relativities.index.unique("term")
    adjusted = prices.adjust({first: {True: 2 * counts[1, 0] / counts[0, 0]}})
    ax = jg.plot.relativities(adjusted, both, ax=axes())
    assert drawn(ax) == approx(counts / counts[0, 0] * np.array([[1], [2]]))


def test_three_factors_get_a_line_for_each_cell_of_the_smaller_two():
    rows = cells(sex=["F", "M"], use=["_own", "$work$"], zone=list("abc"))
    counts = rows.sort_values(["sex", "use", "zone"]).N.to_numpy().reshape(4, 3)
    ax = jg.plot.relativities(jg.tariff(jg.glm("N ~ sex * use * zone", rows)), "sex:use:zone", ax=axes())
    assert drawn(ax) == approx(counts / counts[0, 0])
    assert key(ax) == [r"F, \$work\$", "F, _own", r"M, \$work\$", "M, _own"]


def test_a_number_goes_along_and_every_level_is_in_the_legend():
    rows = cells(age=range(20, 40), use=["_own", "work"])
    rows["N"] = np.exp(np.where(rows.use == "work", 0.1, -0.05) * (rows.age - 20))
    ax = jg.plot.relativities(jg.glm("N ~ age * use", rows, "quasipoisson"), "age:use", ax=axes())
    assert ax.lines[1].get_xdata().tolist() == list(range(20, 40))
    assert np.diff(np.log(drawn(ax))) == approx(np.repeat([[-0.05], [0.1]], 19, axis=1))
    assert key(ax) == ["_own", "work"]


def test_many_levels_of_both_make_a_heat_map_with_blanks():
    rows = cells(make=list("abcdefghi"), zone=list("ABCDEFGHIJ"))
    counts = rows.N.to_numpy(float).reshape(9, 10)
    counts[8, 9] = np.nan
    fit = jg.glm("N ~ make * zone", rows[:-1])
    ax = jg.plot.relativities(fit, "make:zone", ax=axes())
    assert colours(ax) == approx(counts / counts[0, 0], nan_ok=True)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("zone", "make")

    ax = jg.plot.actual_vs_expected(jg.validate(fit, rows[:-1].assign(N=2 * rows.N)), "make:zone", ax=axes())
    assert colours(ax) == approx(2 * counts / counts, nan_ok=True)


def test_actual_and_model_rates_are_a_pair_of_lines_for_each_level():
    rows = cells(sex=["F", "M"], zone=list("abc"))
    counts = rows.N.to_numpy().reshape(2, 3)
    checked = jg.validate(jg.glm("N ~ sex * zone", rows), rows.assign(N=rows.N + 1))
    ax = jg.plot.actual_vs_expected(checked, "sex:zone", ax=axes())
    lines = np.array([line.get_ydata() for line in ax.lines])
    assert lines[::2] == approx(counts)
    assert lines[1::2] == approx(counts + 1)
