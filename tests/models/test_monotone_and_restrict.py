"""`monotone` and `restrict` beside closed forms and a general solver."""

import numpy as np
import pandas as pd
import pytest

import jaxglm as jg
from tests.models.by_hand import poisson_means, portfolio

ROWS = portfolio()
FORMULA = "y ~ a + b + offset(log(e))"
RISING = {"a": "increasing"}


def rises(coefficients):
    return np.diff(coefficients["a"])


def test_levels_that_fall_are_pooled():
    rows = {"y": [1, 4, 2, 6], "e": [1, 1, 2, 2], "x": [1, 2, 3, 4]}
    fit = jg.glm("y ~ factor(x) + offset(log(e))", rows, monotone={"x": "increasing"})
    np.testing.assert_allclose(fit.predict(rows, "rate"), [1, 2, 2, 3])
    assert fit.edf == 3


def test_the_summary_joins_runs_of_tied_levels():
    rows = {"y": [4, 3, 2, 5, 9, 8], "x": [1, 2, 3, 4, 5, 6]}
    summary = str(jg.glm("y ~ factor(x)", rows, monotone={"x": "increasing"}).summary())
    assert "is level from 1 to 3 and from 5 to 6." in " ".join(summary.split())


def test_a_bound_on_a_slope_is_in_the_units_of_the_data():
    rows = {"y": [1, 2, 6, 3], "e": [1, 1, 2, 2], "x": [1, 2, 4, 3]}
    fit = jg.glm("y ~ x + offset(log(e))", rows, restrict={"x": (None, np.exp(0.1))})
    np.testing.assert_allclose(fit.coef, [0.40422, 0.1], atol=1e-5)


@pytest.mark.parametrize("penalty", [None, jg.lasso(0.1)])
@pytest.mark.parametrize("term", ["ns(x, 5)", "bs(x, 5)"])
def test_a_curve_never_falls_between_its_knots(term, penalty):
    grid = {"x": np.linspace(ROWS.x.min(), ROWS.x.max(), 2000)}
    assert np.diff(jg.glm(f"y ~ {term}", ROWS, penalty=penalty).predict(grid)).min() < -1e-5
    prices = jg.glm(f"y ~ {term}", ROWS, penalty=penalty, monotone={"x": "increasing"}).predict(grid)
    assert np.diff(prices).min() > -1e-9
    assert np.ptp(prices) > 0.5


@pytest.mark.filterwarnings("ignore:.*no claims:jaxglm.FitWarning")
@pytest.mark.parametrize("term", ["a", "steps(a)", "C(a, contr.sum)"])
@pytest.mark.parametrize("claimless", ["p", "r", "t", "pq"])
def test_levels_without_claims_keep_their_order(term, claimless):
    rows = portfolio(claimless)
    rows["y"] *= np.where(rows.a == "t", 3, 1)
    fit = jg.glm(f"y ~ {term} + b + offset(log(e))", rows, monotone=RISING)
    np.testing.assert_allclose(fit.fitted, poisson_means(rows, "a b", slacks=rises), atol=1e-4)


@pytest.mark.parametrize("strength", [None, 2])
def test_both_kinds_of_constraint_hold_together(strength):
    def slacks(coefficients):
        b = coefficients["b"]
        a = coefficients["a"]
        return [*rises(coefficients), a[2] - a[0] - np.log(1.5), np.log(0.4) - b[1] + b[0]]

    restrict = {"a": {"r": (1.5, None)}, "b": {"v": 0.4}}
    fit = jg.glm(FORMULA, ROWS, monotone=RISING, restrict=restrict, penalty=strength and jg.lasso(strength))
    np.testing.assert_allclose(fit.fitted, poisson_means(ROWS, "1", "a b", strength or 0, 1, slacks), 1e-4)


@pytest.mark.filterwarnings("ignore:.*the fit had no such rows:jaxglm.FitWarning")
@pytest.mark.parametrize(
    ("term", "penalty"), [("steps(k)", None), ("factor(k)", jg.lasso(0.5)), ("cut(k, 0:6)", jg.lasso(0.5))]
)
def test_a_refit_keeps_a_level_without_rows_in_order(term, penalty):
    fit = jg.glm(f"y ~ {term}", ROWS, monotone={"k": "increasing"}, penalty=penalty)
    for lacking in (1, 3, 6):
        refit = fit.refit(ROWS[ROWS.k != lacking])
        assert refit.converged
        assert np.diff(refit.predict(pd.DataFrame({"k": range(1, 7)}))).min() > -1e-9


def test_a_dropped_term_takes_its_constraints_with_it():
    fit = jg.glm(FORMULA, ROWS, monotone=RISING, restrict={"a": {"q": 1.1}})
    np.testing.assert_allclose(fit.update(". ~ . - a").coef, jg.glm("y ~ b + offset(log(e))", ROWS).coef)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"monotone": RISING, "restrict": {"a": {"r": 0.9}}}, "on `a` contradict"),
        ({"restrict": {"a": {"r": (1.2, 1.1)}}}, "`a` r contradict"),
        ({"restrict": {"a": {"z": 1.1}}}, "level 'z', which `a` lacks"),
        ({"restrict": {"a": {"p": 1.1}}}, "the base level"),
        ({"restrict": {"a": 1.1}}, "`a` is a factor"),
        ({"monotone": {"x": "increasing"}}, "`x`, which has no term"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.glm(FORMULA, ROWS, **options)
