import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import jaxglm as jg

MODEL = """35.7 48.3 27.4 37.2 37.2 17.5 33.0  37.7 51.0 28.9 39.3 39.2 18.4 34.9
36.0 48.7 27.6 37.5 37.4 17.6 33.3  29.9 40.4 22.9 31.1 31.1 14.6 27.6  20.2 27.4 15.5 21.1 21.1 9.9 18.7"""
ACTUAL = """72.6 28.0 16.2 32.5 50.9 13.3 34.3  27.0 50.8 28.0 64.3 30.9 29.3 36.5
32.1 27.1 30.6 0.0 24.7 11.7 38.6  28.3 37.5 14.6 38.0 27.3 32.4 29.9  18.5 32.7 17.3 21.3 21.9 8.1 17.7"""


def test_the_lectures_frequency_tables():
    bus = jg.datasets.bus()
    cells = jg.validate(jg.glm("claims ~ zone + bus_age", bus, exposure="duration")).cells
    two_way = jg.one_way(bus, ["zone", "bus_age"], "claims", "duration", "cost")
    for found, printed in (
        (cells.model_rate, MODEL),
        (cells.actual_rate, ACTUAL),
        (two_way.frequency, ACTUAL),
    ):
        assert 100 * found.unstack("zone")[[1, 2, 3, 5, 6, 7, 4]].to_numpy().ravel() == approx(
            list(map(float, printed.split())), abs=0.051
        )
    assert two_way.loc[(1, 0), ["severity", "pure_premium"]].tolist() == approx([7766, 5638], abs=0.5)


def test_the_lorries():
    lorries = {
        "mileage": ["low", "low", "high", "high"],
        "age": ["new", "old"] * 2,
        "rate": [0.033, 0.025, 0.067, 0.049],
        "t": [47039, 190513, 56455, 28612],
    }
    table = jg.relativities(
        jg.glm("rate ~ mileage + age", lorries, "quasipoisson", weights="t", base={"mileage": "low"})
    )
    assert table.loc[("mileage", "high"), ["one_way", "relativity"]].tolist() == approx([2.3, 2.0], abs=0.05)
    assert table.loc[("mileage", "low"), ["relativity", "lower", "upper", "exposure"]].tolist() == [
        1,
        1,
        1,
        237552,
    ]


def test_a_missing_cost_is_zero_only_without_a_claim():
    rows = {"g": list("aab"), "n": [0, 1, 2], "cost": [np.nan, 5, 7]}
    assert jg.one_way(rows, "g", "n", cost="cost").pure_premium.to_dict() == {"a": 2.5, "b": 7}
    with pytest.warns(jg.FitWarning, match="1 row with missing"):
        jg.one_way({**rows, "n": [1, 1, 2]}, "g", "n", cost="cost")


def test_relativities_are_ratios_of_predictions(book):
    fit = jg.glm("n ~ a * b + ns(age, 3) + x + I(x^2) + any:t", book.assign(any=book.policy > 300))
    table, base = (
        jg.relativities(fit, values={"x": [-1, 0, 2]}),
        {"a": "p", "b": "u", "age": 40, "x": 0, "any": False, "t": 1},
    )

    def ratio(**changes):
        return np.divide(*fit.predict(pd.DataFrame([base | changes, base])))

    assert table.combined["a:b", ("q", "w")] == approx(ratio(a="q", b="w"))
    assert table.relativity["a:b", ("q", "w")] == approx(np.exp(fit.coef["a[q]:b[w]"]))
    assert table.relativity["ns(age, 3)", 70] / table.relativity["ns(age, 3)", 40] == approx(ratio(age=70))
    assert table.relativity["x + I(x^2)", 2] == approx(ratio(x=2))
    assert table.loc[("a", "r"), ["lower", "upper"]].tolist() == approx(
        np.exp(fit.confint().loc["a[r]"]).tolist()
    )
    assert table.claims.groupby("term").sum().tolist() == approx([book.n.sum()] * 6)


def test_relativities_of_unusual_fits(book, tmp_path):
    frame = book.assign(n=book.n * (book.b != "v")).query("not (a == 'q' and b == 'z')")
    with pytest.warns(jg.FitWarning):
        fit = jg.glm("n ~ a:b + log(t)", frame)
    table = jg.relativities(fit).relativity
    assert table["a:b", ("p", "v")] == 0
    assert np.isnan(table["a:b", ("q", "z")])
    fit.save(tmp_path / "model")
    loaded = jg.load(tmp_path / "model")
    curve = jg.relativities(loaded).relativity["log(t)"]
    assert curve[1] / curve[0.5] == approx(2 ** fit.coef["log(t)"])
    assert jg.relativities(loaded, data=frame).equals(jg.relativities(fit))
    np.testing.assert_allclose(
        jg.relativities(jg.glm("n ~ 0 + a", book)), jg.relativities(jg.glm("n ~ a", book))
    )
    assert jg.relativities(jg.glm("n ~ 1", book)).empty


def test_which_levels_differ(book):
    fit = jg.glm("n ~ a + x", book, exposure="t")
    pairs = jg.compare_levels(fit, "a")
    assert pairs.differ.to_dict() == {("p", "r"): False, ("p", "q"): True, ("q", "r"): True}
    assert pairs.pvalue["q", "r"] == approx(jg.wald_test(fit, "a[q] = a[r]").pvalue)


def test_validation_by_brute_force(book):
    train, test = jg.split(book, 0.3, seed=1, group="policy")
    fit = jg.glm("n ~ a + b", train, exposure="t")
    result, mean = jg.validate(fit, test), fit.predict(test)
    rate = fit.predict(test, type="rate").to_numpy()
    assert result.gini == approx(
        test.n @ np.sign(rate[:, None] - rate) @ test.t / test.n.sum() / test.t.sum()
    )
    assert result.deviance == approx(2 * (test.n * np.log(test.n.clip(lower=1) / mean) - test.n + mean).sum())
    assert result.lift.exposure.tolist() == approx([test.t.sum() / 10] * 10)
    assert result.lift.model_rate.round(9).is_monotonic_increasing
    assert result.levels.expected["a"].to_dict() == approx(mean.groupby(test.a).sum().to_dict())
    assert result.by("age > 50").actual.tolist() == test.n.groupby(test.age > 50).sum().tolist()


def test_split_keeps_policies_together(book):
    train, test = jg.split(book, seed=3, group="policy")
    assert not set(train.policy) & set(test.policy)
    assert len(train) + len(test) == len(book)
    assert set(jg.split(pl.from_pandas(book[::-1]), seed=3, group="policy")[1]["policy"]) == set(test.policy)
    assert len(jg.split(book, 0.1)[1]) == 300


@pytest.fixture
def priced(book):
    frame = book.assign(a=book.a.replace("q", "=1+1"))
    frequency = jg.glm("n ~ a + b + ns(age, 3) + log(t + 1) + offset(log(t))", frame, base="largest")
    severity = jg.glm(
        "cost / n ~ group(b, uv = c('u', 'v')) + a + age + cut(x, c(-Inf, 0, Inf))",
        frame,
        "gamma",
        weights="n",
    )
    return frame, frequency, severity, jg.tariff(frequency, severity)


def test_a_tariff_is_frequency_times_severity(priced):
    frame, frequency, severity, rates = priced
    np.testing.assert_allclose(rates.predict(frame), frequency.fitted * severity.predict(frame))
    assert (rates.predicted_cost, rates.actual_cost) == approx((rates.predict(frame).sum(), frame.cost.sum()))
    table = rates.relativities
    base = {
        term: rows.index[(rows.lower == 1) & (rows.upper == 1)][0][1] for term, rows in table.groupby("term")
    }
    found = rates.predict(pd.DataFrame([{**base, "x": -1}]), "rate", se=True).iloc[0]
    assert rates.base[["estimate", "lower", "upper"]].tolist() == approx(
        found[["estimate", "lower", "upper"]].tolist()
    )
    assert "Base premium" in repr(rates)


@pytest.mark.parametrize("kind", ["csv", "excel"])
def test_the_exported_table_reproduces_predict(priced, tmp_path, kind):
    frame, _, _, rates = priced
    path = tmp_path / ("rates.csv" if kind == "csv" else "rates.xlsx")
    getattr(rates, f"to_{kind}")(path)
    table = pd.read_csv(path) if kind == "csv" else pd.read_excel(path, engine="openpyxl")
    columns = {
        "log(t + 1)": np.log(frame.t + 1),
        "cut(x, c(-Inf, 0, Inf))": frame.x.gt(0).map({False: "(-Inf,0]", True: "(0,Inf]"}),
    }
    premium = frame.t * table.relativity[0]
    for (term, rule), rows in table[1:].groupby(["term", "rule"]):
        values = columns[term] if term in columns else frame[term]
        if rule == "lookup":
            premium *= values.map(dict(zip(rows.level.str.lstrip("'"), rows.relativity, strict=True)))
        else:
            premium *= np.exp(np.interp(values, rows.level.astype(float), np.log(rows.relativity)))
    np.testing.assert_allclose(premium, rates.predict(frame), rtol=1e-9)
    if kind == "csv":
        assert "'=1+1" in table.level.tolist()
    else:
        assert [
            cell.data_type for cell in openpyxl.load_workbook(path)["Rates"]["B"] if cell.value == "=1+1"
        ] == ["s"]


def test_fits_that_saw_different_claims(book):
    frequency, severity = (
        jg.glm("n ~ a + b", book),
        jg.glm("cost / n ~ b", book.query("b != 'u'"), "gamma", weights="n"),
    )
    with pytest.warns(jg.FitWarning) as caught:
        rates = jg.tariff(frequency, severity)
    assert f"saw {book.n.sum():,} claims" in str(caught[0].message)
    assert "cannot price" in str(caught[1].message)
    assert rates.relativities.relativity["b"].isna().tolist() == [True, False, False, False]
    with pytest.raises(jg.InputError, match="counts and then"):
        jg.tariff(severity, frequency)
