"""Deviance tables without an intercept, and with nested factors."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg

NUMBER = np.arange(72)
ROWS = pd.DataFrame(
    {
        "f": np.array(list("pqrs"))[NUMBER % 4],
        "g": np.array(list("abc"))[NUMBER // 4 % 3],
        "h": np.array(list("uv"))[NUMBER % 7 % 2],
        "y": NUMBER**2 % 13 + NUMBER % 4 * (NUMBER // 4 % 3),
    }
)


@pytest.mark.parametrize(
    ("terms", "in_r"),
    [
        ("0 + f + g", [[4, 113.884667756], [2, 112.205414737]]),
        ("0 + f + g:h", [[3, 20.300781607], [5, 114.366803430]]),
    ],
)
def test_type_2_without_an_intercept_is_drop1(terms, in_r):
    table = jg.anova(jg.glm(f"y ~ {terms}", ROWS), 2)
    assert table[["df", "deviance"]].values == approx(np.array(in_r))


@pytest.mark.parametrize("labels", ["ppqqppqq", "ppqqrrss"])
def test_type_3_of_a_nested_factor(labels):
    rows = {"y": [3, 5, 8, 6, 2, 4, 14, 18], "a": list("aaaabbbb"), "c": list(labels)}
    table = jg.anova(jg.glm("y ~ a / c", rows))
    assert table.df.tolist() == [1, 2]
    assert table.deviance["a"] == approx(0.72597, abs=1e-5)


@pytest.mark.parametrize("terms", ["g / {f} / {h}", "{h} * (g / {f})"])
def test_type_3_does_not_depend_on_whether_nested_labels_repeat(terms):
    rows = ROWS.assign(own_f=ROWS.g + ROWS.f, own_h=ROWS.g + ROWS.f + ROWS.h)
    unique = terms.format(f="own_f", h="own_h" if terms.endswith("{h}") else "h")
    repeated = jg.anova(jg.glm("y ~ " + terms.format(f="f", h="h"), rows))
    assert jg.anova(jg.glm(f"y ~ {unique}", rows)).values == approx(repeated.values, abs=1e-6)


def test_type_3_averages_over_the_nested_levels_that_occur():
    rows = ROWS[(ROWS.g != "b") | (ROWS.f > "q")]
    cells = rows.groupby(["g", "f"]).y.agg(["mean", "size"])
    # In least squares, each parent's mean of cell means has a variance that the counts give.
    means = cells["mean"].groupby("g").mean()
    precision = cells.groupby("g").size() ** 2 / (1 / cells["size"]).groupby("g").sum()
    squares = precision @ (means - np.average(means, weights=precision)) ** 2
    table = jg.anova(jg.glm("y ~ g / f", rows, "gaussian"))
    assert table.loc["g", ["df", "deviance"]].tolist() == approx([2, squares])
