"""Faults that users of other GLM tools have met."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pytest import approx

import jaxglm as jg


def test_offset_follows_the_new_rows(tiny):
    fit = jg.glm("y ~ offset(log(e))", tiny)
    assert fit.predict(tiny).tolist() == approx([2, 2, 4, 4])
    assert fit.predict({"e": [10]}).tolist() == approx([20])
    assert fit.predict({"g": ["a"]}, type="rate").tolist() == approx([2])
    with pytest.raises(jg.InputError, match="`e`"):
        fit.predict({"g": ["a"]})


def test_null_model_keeps_the_offset(tiny):
    assert jg.glm("y ~ g + offset(log(e))", tiny).null_deviance == approx(1.7532, abs=5e-5)


def test_rate_offset_and_exposure_are_one_model(tiny):
    fits = [
        jg.glm("y ~ g + offset(log(e))", tiny),
        jg.glm("y / e ~ g", tiny, weights="e"),
        jg.glm("y ~ g", tiny, exposure="e"),
    ]
    for fit in fits:
        assert fit.predict(tiny, type="rate").tolist() == approx([7 / 3, 5 / 3] * 2)
        assert (fit.loglik, fit.deviance, *fit.se) == approx((fits[0].loglik, fits[0].deviance, *fits[0].se))


def test_zero_exposure_without_a_claim_is_dropped_and_counted(tiny):
    fit = jg.glm("y ~ g + offset(log(e))", pd.concat([tiny, pd.DataFrame({"y": [0], "e": 0, "g": "a"})]))
    assert fit.nobs == 4
    assert "1 row with zero exposure dropped" in fit.summary()


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("e", 0),
        ("e", -1),
        ("y", -1),
        ("w", -1),
        ("x", 0),
        ("x", -1),
        ("x", np.inf),
        ("y", np.inf),
        ("e", np.inf),
    ],
)
def test_impossible_rows_are_named(tiny, column, value):
    frame = tiny.assign(w=1.0, x=[1.0, 2, 3, 5]).astype({column: float}).set_axis(list("pqrs"))
    frame.loc[["q", "s"], column] = value
    with pytest.raises(jg.InputError, match=rf"`(log\()?{column}\)?`.* 2 rows \(first: row 'q'\)"):
        jg.glm("y ~ log(x) + offset(log(e))", frame, weights="w")


def test_unseen_level(tiny):
    fit = jg.glm("y ~ g", tiny)
    with pytest.raises(jg.InputError, match="`g`.*'z'"):
        fit.predict({"g": ["z"]})
    assert fit.predict({"g": ["z", "b"]}, unseen="nan").tolist() == approx([np.nan, 2.5], nan_ok=True)


def test_levels_are_matched_by_value(tiny):
    fit = jg.glm("y ~ g + factor(e)", tiny)
    other = tiny.assign(g=pd.Categorical(tiny.g, ["z", "b", "a"]), e=tiny.e.astype(float))
    assert fit.predict(other).tolist() == fit.fitted.tolist()


@pytest.mark.parametrize(
    "term", ["poly(x, 3)", "ns(x, 4)", "bs(x, 5)", "scale(x)", "cut(x, 2)", "I(x - mean(x))"]
)
def test_one_new_row_gets_its_fitted_value(book, term):
    fit = jg.glm(f"n ~ {term}", book)
    assert fit.predict(book.iloc[[17]]).item() == fit.fitted[17]


@pytest.mark.parametrize("term", ["bs(x, 5)", "cut(x, 2)"])
def test_beyond_the_training_range_warns(book, term):
    fit = jg.glm(f"n ~ {term}", book)
    with pytest.warns(jg.FitWarning, match=term[:2]):
        assert np.isnan(fit.predict({"x": [5.0]}).item()) == term.startswith("cut")


def test_missing_values():
    frame = {"y": [1, np.nan, 3, 5], "w": [1, 100, 1, 2]}
    fit = jg.glm("y ~ 1", frame, weights="w")
    assert (fit.nobs, *fit.fitted) == approx((3, 3.5, 3.5, 3.5))
    with pytest.raises(jg.InputError, match="`y` is missing in 1 row"):
        jg.glm("y ~ 1", frame, missing="raise")


def test_prediction_keeps_rows_with_missing_values(book):
    found = jg.glm("n ~ x", book).predict(pd.DataFrame({"x": [1, np.nan, 3]}, [7, 7, 2]), se=True)
    assert found.index.tolist() == [7, 7, 2]
    assert found.isna().sum(axis=1).tolist() == [0, 4, 0]


TABLES = {
    "object": lambda d: d.astype(object),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow types": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda d: d.astype({"n": "uint8", "age": "int8", "a": "category"}),
    "float32": lambda d: d.astype({"n": "float32", "age": "float16"}),
    "repeated index": lambda d: d.set_axis(["k"] * len(d)),
    "multi index": lambda d: d.set_index(["policy", "b"]),
    "polars": pl.from_pandas,
    "lazy polars": lambda d: pl.from_pandas(d).lazy(),
    "arrow": pa.Table.from_pandas,
    "dict": lambda d: d.to_dict("list"),
}


@pytest.mark.parametrize("kind", TABLES)
def test_column_types(book, kind):
    formula, frame = "n ~ a + old + I(age^2) + offset(log(t))", book.assign(old=book.x > 0)
    plain, fit = jg.glm(formula, frame), jg.glm(formula, TABLES[kind](frame))
    assert fit.coef.to_dict() == approx(plain.coef.to_dict(), rel=1e-10)
    assert plain.predict(TABLES[kind](frame)).tolist() == approx(plain.fitted.tolist())


def test_numbers_held_as_text(book):
    with pytest.raises(jg.InputError, match="`x` holds numbers as text, and 'n/a'"):
        jg.glm("n ~ x", book.assign(x=["n/a", *book.x[1:].astype(str)]))


def test_awkward_names(book):
    frame = book.rename(columns={"a": "class", "b": "veh.type", "x": "veh type", "age": "ålder"})
    fit = jg.glm("n ~ class + veh.type + `veh type` + log(ålder)", frame)
    assert fit.coef.tolist() == approx(jg.glm("n ~ a + b + x + log(age)", book).coef.tolist())
    with pytest.raises(jg.InputError, match="Did you mean `veh.type`"):
        jg.glm("n ~ veh.typo", frame)


def test_the_later_aliased_column_goes(tiny):
    frame = tiny.assign(z=(tiny.g == "b") * 1.0)
    fit = jg.glm("y ~ g + z", frame)
    assert fit.coef.tolist() == approx([np.log(3.5), np.log(2.5 / 3.5), np.nan], nan_ok=True)
    assert "Aliased, so not estimated (1 coefficient): `z`" in fit.summary()
    assert jg.glm("y ~ z + g", frame).coef.isna().tolist() == [False, False, True]


def test_empty_cell(book):
    fit = jg.glm("n ~ a * b", book.query("not (a == 'q' and b == 'w')"))
    assert fit.coef.index[fit.coef.isna()].tolist() == ["a[q]:b[w]"]
    with pytest.warns(jg.FitWarning, match=r"a\[q\]:b\[w\]"):
        fit.predict({"a": ["q"], "b": ["w"]})


def test_level_with_no_claims():
    with pytest.warns(jg.FitWarning, match=r"g\[a\]"):
        fit = jg.glm("y ~ g", {"y": [0, 0, 2, 3], "g": list("aabb")})
    assert fit.coef.to_dict() == approx({"Intercept": np.log(2.5), "g[a]": -np.inf})
    assert fit.se.tolist() == approx([5**-0.5, np.nan], nan_ok=True)
    assert fit.converged
    with pytest.warns(jg.FitWarning, match="no claims"):
        assert fit.predict({"g": ["a", "b"]}).tolist() == approx([0, 2.5])


def test_no_claims_beyond_a_threshold_of_a_number(book):
    frame = book.assign(n=book.n * (book.age < 70))
    with pytest.warns(jg.FitWarning, match="pmax"):
        fit = jg.glm("n ~ x + pmax(age - 69, 0)", frame)
    assert fit.coef.tolist() == approx([*jg.glm("n ~ x", frame.query("age < 70")).coef, -np.inf])


def test_no_claims_at_all():
    with pytest.warns(jg.FitWarning, match="no claims"):
        assert jg.glm("y ~ g", {"y": [0] * 4, "g": list("aabb")}).fitted.tolist() == [0] * 4


def test_policy_number_as_a_factor(motor):
    with pytest.raises(jg.InputError, match=r"\(1 \| policy\)"):
        jg.glm("N ~ factor(policy)", motor.assign(policy=np.arange(len(motor))))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[:0], "no rows"),
        (lambda d: d.assign(g=np.nan), "`g` is missing"),
        (lambda d: d.assign(g="a"), "`g` has only one level"),
    ],
)
def test_nothing_to_fit(tiny, change, message):
    with pytest.raises(jg.InputError, match=message):
        jg.glm("y ~ g", change(tiny))


def test_constant_column(tiny):
    with pytest.warns(jg.FitWarning, match="`c` is constant"):
        assert np.isnan(jg.glm("y ~ c + g", tiny.assign(c=0.1)).coef["c"])


def test_later_edits_do_not_reach_the_fit(tiny):
    frame = tiny.astype({"y": float})
    fit = jg.glm("y ~ 1", frame)
    frame.loc[0, "y"], frame["g"] = 99, "a"
    assert fit.residuals("response").tolist() == approx([-2, -1, 3, 0])
    assert fit.update(". ~ . + g").fitted.tolist() == approx([3.5, 2.5] * 2)


def test_a_fit_that_did_not_converge_says_so(book):
    with pytest.warns(jg.FitWarning, match="did not converge"):
        fit = jg.glm("n ~ a + x", book, max_iter=1)
    assert not fit.converged
    assert "DID NOT CONVERGE" in fit.summary()
