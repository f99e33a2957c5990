"""`offset=`, `subset=`, `start=`, `tol=` and `max_iter=`."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg
from jaxglm.cli import main

MIXED = "n ~ a + b + (1 | policy)"


def test_an_offset_is_the_formulas_own(book, tmp_path):
    book = book.assign(**{"log index": book.x / 5})
    written = jg.glm("n ~ a + b + offset(log(t)) + offset(`log index`)", book, exposure="age")
    for formula, offset in [("offset(log(t))", "log index"), ("offset(`log index`)", "log(t)")]:
        fit = jg.glm(f"n ~ a + b + {formula}", book, offset=offset, exposure="age")
        fit.save(tmp_path / "model")
        loaded = jg.load(tmp_path / "model")
        assert f"Offset:            {offset}" in fit.summary()
        for model in (
            fit,
            loaded,
            loaded.refit(book),
            loaded.update(data=book),
            fit.update("n ~ a + b + " + formula),
        ):
            assert model.predict(book[:9]).tolist() == approx(written.predict(book[:9]).tolist())


def test_the_offset_can_be_the_exposure_and_be_changed(book):
    fit = jg.glm("n ~ a + b", book, offset="log(t)")
    named = jg.glm("n ~ a + b", book, exposure="t")
    assert fit.predict(book[["a", "b"]], "rate").tolist() == approx(named.predict(book, "rate").tolist())
    assert fit.update("n ~ 1").coef.item() == approx(np.log(book.n.sum() / book.t.sum()))
    assert fit.update("n ~ 1", offset=None).coef.item() == approx(np.log(book.n.mean()))
    assert fit.update("n ~ 1", offset="log(age)").coef.item() == approx(np.log(book.n.sum() / book.age.sum()))
    assert fit.update("n ~ offset(log(t))", offset=None).coef.item() == approx(
        np.log(book.n.sum() / book.t.sum())
    )
    assert jg.score_test(fit, "x").statistic == approx(jg.score_test(named, "x").statistic)


def test_one_price(book, tmp_path):
    severity = jg.glm("cost / n ~ b", book, "gamma", weights="n")
    expected = jg.tariff(jg.glm("n ~ a", book, exposure="t"), severity).predict(book)
    fits = [
        jg.glm("n ~ a", book, offset="log(t)"),
        jg.glm("cost ~ b", book, "gamma", weights="n", offset="log(n)", subset="n > 0"),
    ]
    for number, fit in enumerate(fits):
        fit.save(tmp_path / str(number))
    for pair in (fits, [jg.load(tmp_path / name) for name in "01"]):
        assert jg.tariff(*pair).predict(book[["a", "b", "t"]]).tolist() == approx(expected.tolist())


@pytest.mark.parametrize("response", ["cost", "cost / n"])
def test_rows_outside_the_subset_cause_no_complaint(book, response):
    book.loc[book.n == 0, ["a", "t"]] = ["none", -1.0]
    book.loc[book.index[book.n == 0][0], "b"] = None
    formula = f"{response} ~ a + b"
    fit = jg.glm(formula, book, "gamma", subset="n > 0", exposure="t", missing="raise")
    expected = jg.glm(formula, book[book.n > 0], "gamma", exposure="t")
    assert fit.coef.to_dict() == approx(expected.coef.to_dict())
    assert fit.fitted.index.equals(expected.fitted.index)
    assert "Subset:            n > 0" in fit.summary()
    assert f"{(book.n == 0).sum():,} rows outside the subset" in fit.summary()
    pd.testing.assert_frame_equal(jg.relativities(fit), jg.relativities(expected))


def test_the_subset_is_for_fitting_alone(book, tmp_path):
    fit = jg.glm("n ~ a + b", book, subset="age > limit", env={"limit": 40})
    fit.save(tmp_path / "model")
    new = book[:1000]
    for model in (fit, jg.load(tmp_path / "model")):
        assert model.predict(new.drop(columns="age")).notna().all()
        assert jg.validate(model, new.drop(columns="age")).rows == jg.validate(model, new).rows == 1000
        assert len(jg.simulate(model, data=new.drop(columns="age"))) == 1000
        assert model.refit(new).nobs == model.update(data=new).nobs == (new.age > 40).sum()
    assert fit.update(". ~ . - b").nobs == fit.nobs
    assert fit.update(subset=None).nobs == len(book)


def test_a_missing_condition_drops_the_row(tiny):
    rows = tiny.assign(use=pd.array([True, None, True, False]))
    fit = jg.glm("y ~ 1", rows, subset="use")
    assert np.exp(fit.coef.item()) == approx(3.5)
    assert "2; 1 row outside the subset dropped; 1 row with missing values dropped" in fit.summary()
    with pytest.raises(jg.InputError, match="`use` is missing in 1 row"):
        jg.glm("y ~ 1", rows, subset="use", missing="raise")


def test_a_refit_compares_categories_in_their_fitted_order(tiny, tmp_path):
    sizes = ["small", "medium", "large", "small"]
    rows = tiny.assign(size=pd.Categorical(sizes, sizes[:3], ordered=True))
    fit = jg.glm("y ~ 1", rows, subset="size < 'medium'")
    fit.save(tmp_path / "model")
    for model in (fit, jg.load(tmp_path / "model")):
        assert model.refit(tiny.assign(size=sizes)).fitted.index.tolist() == [0, 3]


def test_a_subset_of_dates(tiny):
    rows = tiny.assign(day=["2020-12-31", "2021-01-01", "2022-05-05", "2019-01-01"])
    assert jg.glm("y ~ 1", rows, subset="day >= '2021-01-01'").fitted.to_dict() == approx({1: 4, 2: 4})


def test_as_in_r_knots_come_before_the_subset_and_a_dot_keeps_the_columns():
    rows = {"y": [1, 3, 2, 5, 4, 7, 9], "x": [1, 2, 3, 4, 5, 6, 20], "t": [1, 2, 1, 3, 2, 1, 2]}
    fit = jg.glm("y ~ ns(x, 2)", rows, subset="x < 10")
    given = jg.glm("y ~ ns(x, knots = 4, Boundary.knots = c(1, 20))", pd.DataFrame(rows)[:6])
    assert fit.coef.tolist() == approx(given.coef.tolist())
    assert jg.glm("y ~ .", rows, offset="log(t)", subset="x < 10").coef.index.tolist() == [
        "Intercept",
        "x",
        "t",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": "e"}, "`subset` must be a condition .* `e` is not"),
        ({"subset": "g"}, "`subset` must be a condition"),
        ({"subset": "c(1, 2)"}, "`subset` must be a condition"),
        ({"subset": [True] * 4}, "`subset` must be a column's name"),
        ({"subset": "y > 100"}, "`subset` is true in no row"),
        ({"subset": "z > 1"}, "no column `z`"),
        ({"subset": "y >"}, "`subset` is neither"),
        ({"offset": np.ones(4)}, "`offset` must be a column's name"),
        ({"offset": "~ log(e)"}, "Leave the `~` out"),
        ({"offset": "log(e)", "exposure": "e"}, "twice"),
        ({"start": [0.0]}, "`start` has 1 value, but the model has 2"),
        ({"start": {"g[c]": 1}}, r"`start` names `g\[c\]`"),
        ({"start": [0, np.nan]}, r"finite numbers.*`g\[b\]`"),
        ({"start": "first"}, "`start` must be a dict"),
        ({"start": [1e4, 0]}, "`start` gives no finite"),
        ({"start": [1, -2], "link": "identity"}, "`start` gives no finite"),
        ({"start": [1e4, 0], "family": "nb2"}, "`start` gives no finite"),
        ({"tol": 0}, "`tol` must be"),
        ({"tol": None}, "`tol` must be"),
        ({"max_iter": 0}, "`max_iter` must be"),
        ({"max_iter": 2.5}, "`max_iter` must be"),
    ],
)
def test_wrong_arguments_are_refused(tiny, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.glm("y ~ g", tiny, **options)


def test_one_offset_in_both_places_is_refused(tiny):
    with pytest.raises(jg.InputError, match="an offset twice"):
        jg.glm("y ~ offset(log(e))", tiny, offset="log( e )")


def test_every_form_of_start_is_used(book):
    fit = jg.glm("n ~ a + b + x", book)
    assert fit.iterations > 2
    for start in (fit, fit.coef, fit.coef[::-1].to_dict(), fit.coef.tolist(), fit.coef.to_numpy()):
        again = jg.glm(fit.formula, book, start=start)
        assert again.iterations <= 1
        assert again.settings["start"] == approx(fit.coef.to_dict())


def test_one_step_from_a_start_is_newtons(tiny):
    with pytest.warns(jg.FitWarning, match="did not converge"):
        fit = jg.glm("y ~ 1", tiny, start=[1.3], max_iter=1)
    assert fit.coef.item() == approx(1.3 + 3 / np.exp(1.3) - 1)


def test_the_settings_last(book, tmp_path):
    options = {"start": {"Intercept": -1.0, "a[q]": 0.5}, "tol": 1e-3, "max_iter": 30}
    fit = jg.glm("n ~ a + b", book, **options)
    fit.save(tmp_path / "model")
    loaded = jg.load(tmp_path / "model")
    again = jg.glm(fit.formula, book, **fit.settings)
    for model in (again, loaded, loaded.refit(book), loaded.update(data=book), fit.update(". ~ . - b")):
        assert {name: model.settings[name] for name in options} == options
    for changed in (fit.update(". ~ b"), fit.update(base={"a": "q"}), fit.update(link="identity")):
        assert changed.converged and changed.settings["start"] is None
    with pytest.raises(jg.InputError, match="`start` names"):
        fit.update(". ~ b", start=options["start"])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("n ~ a + b + x", {}),
        ("n ~ a + b + x", {"solver": "lbfgs"}),
        ("n ~ a + b", {"family": "nb2"}),
        (MIXED, {"mixing": "gamma"}),
    ],
)
def test_the_solver_stops_as_told(panel, formula, options):
    fitter = jg.glmm if "|" in formula else jg.glm
    full = fitter(formula, panel, exposure="t", **options)
    loose = full.update(tol=0.05)
    assert loose.converged and loose.iterations < full.iterations
    for limit in (1, full.iterations - 2):
        with pytest.warns(jg.FitWarning, match="did not converge"):
            short = full.update(max_iter=limit)
        assert not short.converged and short.iterations <= limit


def test_a_random_effect_takes_them_too(panel):
    expected = jg.glmm(MIXED, panel[panel.age > 30], exposure="t", mixing="gamma")
    fit = jg.glmm(MIXED, panel, offset="log(t)", subset="age > 30", mixing="gamma", start=expected)
    assert (fit.loglik, fit.groups) == approx((expected.loglik, expected.groups))
    assert jg.glmm(MIXED, panel, **fit.settings).loglik == approx(fit.loglik)
    with pytest.raises(jg.InputError, match="`start` gives no finite"):
        fit.update(start={"Intercept": 1e4})


def test_the_command_line(tiny, tmp_path, capsys):
    tiny.assign(times=[1, 2, 3, 4]).to_csv(tmp_path / "rows.csv", index=False)
    command = ["fit", "y ~ 1", str(tmp_path / "rows.csv"), "--json", "--offset", "log(e)"]
    command += ["--subset", "y > 1", "--freq-weights", "times"]
    saved = str(tmp_path / "model.json")
    for start in ("--start=-0.5", "--start=Intercept=1", f"--start={saved}"):
        assert main([*command, start, "--tol", "1e-9", "--max-iter", "20", "--save", saved]) == 0
        result = json.loads(capsys.readouterr().out)
        assert (result["nobs"], result["coef"]["Intercept"]) == approx((9, np.log(34 / 16)))
    settings = jg.load(saved).settings
    assert (settings["tol"], settings["max_iter"], settings["start"]) == (1e-9, 20, approx(result["coef"]))
    assert main([*command, "--start", "nowhere.json"]) == 1
    assert "--start takes" in capsys.readouterr().err
    assert main(["claims-needed", "y ~ g", *command[2:]]) == 0
    assert json.loads(capsys.readouterr().out)["observed"] == 34


@pytest.mark.parametrize(
    "options", [{"subset": "k > 0"}, {"subset": "code != '950'"}, {"freq_weights": "k"}], ids=str
)
def test_labels_outside_the_subset_need_match_nothing(options, tmp_path):
    rows = pd.DataFrame({"code": ["0950", "0950", "1200", "950"], "n": [1, 3, 6, 50], "k": [1, 1, 1, 0]})
    fit = jg.glm("n ~ code", rows, **options)
    fit.save(tmp_path / "model")
    rows.to_csv(tmp_path / "rows.csv", index=False)
    for again in (fit.refit(rows), jg.load(tmp_path / "model").refit(tmp_path / "rows.csv")):
        assert np.exp(again.coef).tolist() == approx([2, 3])
    assert jg.relativities(jg.glm("n ~ factor(substr(code, 1, 2))", rows, **options)).claims.tolist() == [
        4,
        6,
    ]
    with pytest.raises(jg.InputError, match="with every zero"):
        fit.refit(rows.assign(code=rows.code.str.lstrip("0")))
