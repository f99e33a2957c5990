"""What is drawn is checked against `predict`, `relativities` and sums by pandas."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx

import jaxglm as jg


def axes():
    return Figure().subplots()


def bar_heights(ax):
    return [bar.get_height() for bar in ax.figure.axes[1].patches]


def reloaded(fit, folder):
    fit.save(folder / "model.json")
    return jg.load(folder / "model.json")


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(14)
    size = 2_000
    frame = pd.DataFrame(
        {
            "age": random.integers(20, 50, size),
            "x": random.uniform(1, 9, size),
            "g": random.choice(["p", "q"], size),
            "area": random.choice(list("abcde"), size),
            "t": random.uniform(0.5, 1.5, size),
        }
    )
    eta = 0.6 * (frame.age < 30) + 0.1 * frame.x * (frame.g == "q") + 0.4 * (frame.area == "b")
    return frame.assign(n=random.poisson(frame.t * np.exp(eta)))


@pytest.fixture(scope="module")
def additive(rows):
    formula = 'n ~ g + s(log(x), by = g, bs = "cr", k = 6) + s(area, bs = "re")'
    return jg.glm(formula, rows, exposure="t")


@pytest.fixture(scope="module")
def banded(rows):
    penalty = jg.lasso([300, 30, 3, 0], folds=3)
    return jg.glm("n ~ steps(age) + g", rows, exposure="t", penalty=penalty, monotone={"age": "decreasing"})


def test_a_curve_and_its_band_are_the_predictions(rows):
    # Without an intercept, the smooth is the whole prediction, and so is its band.
    fit = jg.glm('n ~ 0 + s(age, bs = "cr", k = 6, sp = 500)', rows, exposure="t")
    ax = jg.plot.smooth(fit, "age", ax=axes())
    age, drawn = ax.lines[0].get_data()
    expected = fit.predict({"age": age, "t": np.ones(len(age))}, se=True)
    assert (age[0], age[-1]) == (20, 49)
    assert drawn == approx(expected.iloc[:, 0].to_numpy())
    band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    assert band.min().tolist() == approx(expected.lower.tolist())
    assert band.max().tolist() == approx(expected.upper.tolist())
    assert bar_heights(ax) == approx(rows.groupby("age").t.sum().tolist())


def test_each_level_of_by_has_a_line(additive, rows, tmp_path):
    for fit in (additive, reloaded(additive, tmp_path)):
        for level, line in zip("pq", jg.plot.smooth(fit, ax=axes()).lines, strict=False):
            x = np.exp(line.get_xdata())
            assert (x[0], x[-1]) == approx((rows.x.min(), rows.x.max()))
            x = x.clip(rows.x.min(), rows.x.max())
            expected = fit.predict(pd.DataFrame({"x": x, "g": level, "area": "a", "t": 1})).to_numpy()
            assert line.get_ydata() / line.get_ydata()[0] == approx(expected / expected[0])
    alone = jg.plot.smooth(additive, "s(log(x)):g[q]", ax=axes())
    assert alone.lines[0].get_ydata() == approx(line.get_ydata())
    assert sum(bar_heights(alone)) == approx(rows.t[rows.g == "q"].sum())


def test_random_effects_are_drawn_by_level(additive, rows):
    ax = jg.plot.smooth(additive, "area", ax=axes())
    assert [label.get_text() for label in ax.get_xticklabels()] == list("abcde")
    assert ax.lines[0].get_ydata() == approx(np.exp(additive.coef.filter(like="s(area)")).tolist())
    assert bar_heights(ax) == approx(rows.groupby("area").t.sum().tolist())


def test_a_surface_is_the_predictions_and_is_blank_far_from_the_rows(rows, tmp_path):
    kept = rows[(rows.age < 35) | (rows.x < 5)]
    fit = jg.glm("n ~ te(age, x, k = 3, sp = 1)", kept, exposure="t")
    drawn = jg.plot.surface(fit, ax=axes()).collections[0].get_array()
    corners = {"age": [20, 49, 20], "x": [kept.x.min(), kept.x.min(), kept.x.max()], "t": [1, 1, 1]}
    expected = fit.predict(corners) / np.exp(fit.coef["Intercept"])
    assert [drawn[0, 0], drawn[-1, 0], drawn[0, -1]] == approx(expected.tolist())
    assert drawn.mask[-1, -1]
    jg.report(reloaded(fit, tmp_path), tmp_path / "report.html")
    assert 'alt="te(age, x)"' in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_path(banded):
    ax = jg.plot.path(banded, ax=axes())
    assert ax.lines[0].get_xydata() == approx(banded.path[["strength", "cv_deviance"]].to_numpy())
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == approx(
        (banded.path.cv_deviance + banded.path.cv_se).max()
    )
    assert ax.lines[1].get_xdata()[0] == banded.strength
    assert ax.figure.axes[1].lines[0].get_ydata() == approx(banded.path.df.tolist())
    assert ax.get_xlim()[0] <= 0
    by_bic = banded.update(penalty=jg.lasso([300, 30, 0], rule="bic"))
    assert jg.plot.path(by_bic, ax=axes()).lines[0].get_ydata() == approx(by_bic.path.deviance.tolist())


def test_bands_over_the_one_way_rates(banded, rows):
    ax = jg.plot.bands(banded, ax=axes())
    steps, one_way, adjusted = (line.get_ydata() for line in ax.lines)
    sums = rows.assign(expected=banded.fitted).groupby("age")[["n", "t", "expected"]].sum()
    rates = banded.predict(pd.DataFrame({"age": sums.index, "g": "p", "t": 1})).to_numpy()
    assert ax.lines[0].get_xdata().tolist() == list(range(20, 51))
    assert steps[:-1] == approx(rates * rows.n.sum() / (rates @ sums.t))
    assert one_way == approx((sums.n / sums.t).tolist())
    assert adjusted == approx((steps[:-1] * sums.n / sums.expected).tolist())
    assert bar_heights(ax) == approx(sums.t.tolist())


def test_bands_of_a_factor_count_frequency_weights():
    cells = {"size": list("abc"), "n": [2, 4, 9], "times": [3, 1, 2]}
    ax = jg.plot.bands(jg.glm("n ~ steps(size)", cells, freq_weights="times"), "size", ax=axes())
    assert ax.lines[0].get_ydata() == approx([2, 4, 9, 9])
    assert bar_heights(ax) == [3, 1, 2]


def test_what_the_pictures_refuse(additive, banded):
    for draw, fit, term, message in [
        (jg.plot.smooth, additive, ["g"], r"`g` is no smooth of one column.*`s\(area\)`"),
        (jg.plot.bands, banded, ["g"], r"`g` is no `steps` term.*`steps\(age\)`"),
        (jg.plot.smooth, banded, [], "needs a smooth of one column"),
        (jg.plot.surface, additive, [], "needs a smooth of two columns"),
        (jg.plot.path, additive, [], "needs a lasso with a path"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            draw(fit, *term, ax=axes())


@pytest.mark.parametrize(
    ("kind", "headings", "text"),
    [
        ("additive", ["Smooths"], 'alt="s(log(x)):g"'),
        ("banded", ["Lasso path", "Bands", "Constraints"], 'alt="steps(age)"'),
    ],
)
def test_the_report_holds_what_suits_a_penalised_fit(request, tmp_path, kind, headings, text):
    jg.report(request.getfixturevalue(kind), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page) == [
        "Summary",
        *headings,
        "Relativities",
        "Validation",
        "Distribution",
    ]
    assert text in page
    assert 'class="absent"' not in page
