"""`C()` and its contrasts. The matrices and the coefficients are R's."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg
from tests import rating_engine

NUMBER = np.arange(72)
ROWS = pd.DataFrame(
    {
        "f": np.array(list("pqrs"))[NUMBER % 4],
        "g": np.array(list("abc"))[NUMBER // 4 % 3],
        "x": NUMBER * 7 % 11 / 10,
        "y": NUMBER**2 % 13 + NUMBER % 4 * (NUMBER // 4 % 3),
    }
).assign(o=lambda rows: pd.Categorical(rows.f, ordered=True), cost=lambda rows: 50 + rows.y**2)
LINEAR = np.array([-3, -1, 1, 3]) / 20**0.5
CROSSED = "y ~ C(f, sum) * C(g, contr.helmert)"


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("C(o)", {"o[q]": [0, 1, 0, 0], "o[r]": [0, 0, 1, 0], "o[s]": [0, 0, 0, 1]}),
        ("C(f, base = 3)", {"f[p]": [1, 0, 0, 0], "f[q]": [0, 1, 0, 0], "f[s]": [0, 0, 0, 1]}),
        ("C(f, contr.SAS)", {"f[p]": [1, 0, 0, 0], "f[q]": [0, 1, 0, 0], "f[r]": [0, 0, 1, 0]}),
        ("C(f, contr.treatment(4, base = 2), 2)", {"f[p]": [1, 0, 0, 0], "f[r]": [0, 0, 1, 0]}),
        ("C(f, contr.sum)", {"f[S.p]": [1, 0, 0, -1], "f[S.q]": [0, 1, 0, -1], "f[S.r]": [0, 0, 1, -1]}),
        ("C(f, helmert)", {"f[H.q]": [-1, 1, 0, 0], "f[H.r]": [-1, -1, 2, 0], "f[H.s]": [-1, -1, -1, 3]}),
        ("C(relevel(f, 'r'), helmert, 1)", {"f[H.p]": [1, 0, -1, 0]}),
        ("C(f, poly, how.many = 2)", {"f[.L]": LINEAR, "f[.Q]": [0.5, -0.5, -0.5, 0.5]}),
        ("C(f, poly, 1, scores = c(1, 2, 4, 9))", {"f[.L]": np.array([-3, -2, 0, 5]) / 38**0.5}),
        ("C(o, , 1)", {"o[.L]": LINEAR}),
        ("C(factor(f, ordered = TRUE), , 1)", {"f[.L]": LINEAR}),
        ("C(ordered(f), , 1)", {"f[.L]": LINEAR}),
        ("C(f, , 1)", {"f[q]": [0, 1, 0, 0]}),
        ("C(f, c('s', 'r', 'q', 'p'), c('B', 'B', 'A', 'A'))", {"f[A]": [1, 1, 0, 0]}),
    ],
)
def test_columns(term, columns):
    matrix = jg.model_matrix(f"~ {term}", ROWS[:4]).drop(columns="Intercept")
    assert list(matrix) == list(columns)
    assert matrix.values == approx(pd.DataFrame(columns).values)


def test_a_factor_without_its_margin_has_every_level():
    assert list(jg.model_matrix("~ 0 + C(f, sum) + C(g, poly)", ROWS))[3:] == ["f[s]", "g[.L]", "g[.Q]"]
    assert list(jg.model_matrix("~ C(f, sum) / g", ROWS))[3:5] == ["f[S.r]", "f[p]:g[b]"]


@pytest.fixture(scope="module")
def fit():
    return jg.glm(CROSSED, ROWS)


def test_coefficients_are_contrasts_of_the_cells_log_means(fit):
    cells = np.log(ROWS.pivot_table("y", "f", "g"))
    assert fit.coef["Intercept"] == approx(cells.values.mean())
    assert fit.coef["f[S.q]"] == approx(cells.loc["q"].mean() - cells.values.mean())
    assert fit.coef["g[H.b]"] == approx((cells.b - cells.a).mean() / 2)


@pytest.mark.parametrize("terms", ["{f} * {g}", "{f} / {g}", "{f} * x + {g}", "x * {g} * {f}"])
def test_the_coding_changes_no_table(terms):
    coded = jg.glm("y ~ " + terms.format(f="C(f, sum)", g="C(g, poly)"), ROWS)
    plain = jg.glm("y ~ " + terms.format(f="f", g="g"), ROWS)
    pd.testing.assert_frame_equal(jg.anova(coded), jg.anova(plain), atol=1e-6)
    widest = jg.anova(plain).index[-1]
    combined = [jg.relativities(fit).combined[widest].values for fit in (coded, plain)]
    assert combined[0] == approx(combined[1], rel=1e-5)


def test_levels_are_compared_and_counted_as_with_any_coding():
    coded = jg.glm("y ~ C(f, sum) + C(g, poly)", ROWS)
    plain = jg.glm("y ~ f + g", ROWS)
    pd.testing.assert_frame_equal(jg.relativities(coded), jg.relativities(plain))
    pd.testing.assert_frame_equal(jg.compare_levels(coded, "f"), jg.compare_levels(plain, "f"))
    pd.testing.assert_frame_equal(jg.claims_needed(coded).levels, jg.claims_needed(plain).levels)


def test_saving_and_new_rows(fit, tmp_path):
    fit.save(tmp_path / "model.json")
    loaded = jg.load(tmp_path / "model.json")
    assert loaded.predict({"f": ["s"], "g": ["c"]}).item() == approx(ROWS.y[11::12].mean())
    assert np.isnan(loaded.predict({"f": [None, "p"], "g": ["c", "c"]})).tolist() == [True, False]
    with pytest.raises(jg.InputError, match="`f` has a level that the fit did not see"):
        loaded.predict({"f": ["t"], "g": ["c"]})


def test_a_file_without_the_order_keeps_the_linear_contrast(tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    again = jg.glm("y ~ C(o, , 1)", ROWS).refit(tmp_path / "rows.csv").update(". ~ . + x")
    by_score = jg.glm("y ~ score + x", ROWS.assign(score=LINEAR[NUMBER % 4]))
    assert again.coef.values == approx(by_score.coef.values)


def test_blocks_that_each_lack_levels(fit):
    import dask.dataframe as dd

    blocks = dd.from_pandas(ROWS.sort_values("f", ascending=False, ignore_index=True), npartitions=3)
    assert jg.glm(CROSSED, blocks).coef.values == approx(fit.coef.values)


@pytest.mark.parametrize("severity", ["f + C(o, , 1):x", "C(f, poly, 1)"])
def test_one_price(fit, severity):
    amounts = jg.glm(f"cost ~ {severity}", ROWS, "gamma", weights="y")
    rows = jg.tariff(fit, amounts).rate_table().to_dict("records")
    rows = [{name: None if pd.isna(cell) else cell for name, cell in row.items()} for row in rows]
    assert rating_engine.premiums(rows, ROWS) == approx((fit.fitted * amounts.predict(ROWS)).values, rel=1e-4)


def test_a_level_without_claims():
    rows = ROWS.assign(y=ROWS.y * (ROWS.f != "p"))
    with pytest.warns(jg.FitWarning, match="no claims"):
        fit = jg.glm("y ~ C(f, sum)", rows)
    means = rows.groupby("f").y.mean().values
    assert fit.fitted.values[:4] == approx(means)
    assert jg.relativities(fit).relativity.values == approx(means / means[1])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("C(f, base = 5)", "the base is level 5, but the rows used have 4 levels"),
        ("C(f, sum, base = 2)", "`base` belongs to `contr.treatment`"),
        ("C(f, contr.sum(3))", "is for 3 levels"),
        ("C(f, contr.sdif)", "`contr.sdif` is not supported"),
        ("C(f, poly, scores = 1:3)", "3 scores"),
        ("C(f, sum, 0)", "how.many"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(jg.InputError, match=message):
        jg.model_matrix(f"~ {term}", ROWS)
