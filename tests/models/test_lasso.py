"""Lassos beside a general solver, their optimality conditions, and cross-validation by brute force."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import xlogy

import jaxglm as jg
from jaxglm.models.penalties import path
from tests.models.by_hand import columns_of, poisson_means, portfolio

pytestmark = pytest.mark.filterwarnings("ignore:The chosen strength:jaxglm.FitWarning")

ROWS = portfolio()
FORMULA = "y ~ a + b + offset(log(e))"
STRENGTHS = [40, 20, 10, 5, 2, 0.5]


def deviance(claims, means):
    return 2 * (xlogy(claims, claims / means) - claims + means).sum()


@pytest.mark.parametrize(
    ("terms", "free", "penalised"),
    [
        ("a * b", "1", "a b a:b"),
        ("a:b", "1", "a:b"),
        ("a / b", "1", "a a:b"),
        ("a * b", "b", "a a:b"),
        ("C(a, contr.sum) + b", "1", "a b"),
        ("b * x", "1", "b x b:x"),
        ("0 + a + b", "", "a b"),
        ("year + I(year^2)", "1", "years"),
        ("steps(k) * b", "1", "steps(k) b steps(k):b"),
        ("steps(a) + b", "1", "steps(a) b"),
    ],
)
def test_the_fit_is_that_on_all_levels_whatever_the_base(terms, free, penalised):
    for l1_ratio, claimless, base in [(1, "p", "first"), (0.5, "r", "largest"), (0, "", "first")]:
        rows = portfolio(claimless)
        penalty = jg.lasso(2, l1_ratio=l1_ratio, free=free.strip("1").split())
        fit = jg.glm(f"y ~ {terms} + offset(log(e))", rows, penalty=penalty, base=base)
        np.testing.assert_allclose(fit.predict(rows), poisson_means(rows, free, penalised, 2, l1_ratio), 1e-4)


def test_a_ridge_treats_every_level_alike():
    for base in "ac":
        rows = {"y": [1, 4, 10], "g": list("abc")}
        fit = jg.glm("y ~ g", rows, penalty=jg.lasso(1, l1_ratio=0), base={"g": base})
        np.testing.assert_allclose(fit.fitted, [1.807, 4.010, 9.182], atol=5e-4)


def test_units_and_row_order_change_nothing():
    formula = "y ~ b * x + offset(log(e))"
    fit = jg.glm(formula, ROWS, penalty=jg.lasso(2))
    other = jg.glm(formula, ROWS.assign(x=ROWS.x * 365)[::-1], penalty=jg.lasso(2))
    np.testing.assert_allclose(other.fitted[::-1], fit.fitted, 1e-7)


@pytest.mark.parametrize(("response", "family"), [("cost", "gamma"), ("y", "nb2")])
def test_no_level_has_a_score_above_the_strength(response, family):
    fit = jg.glm(f"{response} ~ a + b", ROWS, family, penalty=jg.lasso(1.5))
    variance_over_mean = fit.fitted if family == "gamma" else 1 + fit.alpha * fit.fitted
    scores = ((ROWS[response] - fit.fitted) / variance_over_mean).to_numpy() @ columns_of(ROWS)["a"]
    effects = np.array(fit._model.penalisation.effects["a"])
    assert effects.any()
    assert np.abs(scores).max() < 1.5 + 1e-6
    np.testing.assert_allclose(scores[effects != 0], 1.5 * np.sign(effects[effects != 0]), 1e-6)


def test_the_means_stay_valid_under_the_identity_link():
    # The first level would fall below 0. The last has 12 / mean - 1 = strength.
    rows = {"y": [0, 4, 4, 4, 12], "g": list("abbbc")}
    fit = jg.glm("y ~ g", rows, link="identity", penalty=jg.lasso(0.5))
    assert fit.converged
    np.testing.assert_allclose(fit.fitted, [0, 4, 4, 4, 8], atol=1e-6)


def test_strength_zero_is_the_plain_fit():
    np.testing.assert_allclose(
        jg.glm(FORMULA, ROWS, penalty=jg.lasso(0)).coef, jg.glm(FORMULA, ROWS).coef, 1e-7
    )


def test_a_free_level_without_claims_gets_a_rate_of_zero():
    rows = portfolio("p")
    with pytest.warns(jg.FitWarning, match="no claims"):
        fit = jg.glm(FORMULA, rows, penalty=jg.lasso(2, free="a"))
    np.testing.assert_allclose(fit.fitted, poisson_means(rows, "a", "b", 2), atol=1e-5)


def test_a_ridge_has_a_trace_for_its_degrees_of_freedom():
    fit = jg.glm(FORMULA, ROWS, penalty=jg.lasso(20, l1_ratio=0))
    matrix = np.hstack([columns_of(ROWS)[name] for name in "1ab"])
    information = matrix.T * fit.fitted.to_numpy() @ matrix
    ridge = np.diag([0] + [20] * 8)
    assert fit.edf == pytest.approx(np.trace(np.linalg.solve(information + ridge, information)))


def test_the_path_and_its_rules_match_separate_fits():
    fits = [jg.glm(FORMULA, ROWS, penalty=jg.lasso(strength)) for strength in STRENGTHS]
    exposures = ROWS.groupby("fold").e.sum()
    shares = (exposures / exposures.sum()).to_numpy()

    def held_out(strength, fold):
        penalty = jg.lasso(strength * (1 - shares[fold - 1]))
        rows = ROWS[ROWS.fold == fold]
        means = jg.glm(FORMULA, ROWS[ROWS.fold != fold], penalty=penalty).predict(rows)
        return deviance(rows.y, means) / exposures[fold]

    by_fold = np.array([[held_out(strength, fold) for fold in (1, 2, 3)] for strength in STRENGTHS])
    pooled = by_fold @ shares
    errors = np.sqrt((by_fold - pooled[:, None]) ** 2 @ shares / 2)
    deviances = np.array([fit.deviance for fit in fits])
    df = np.array([fit.edf for fit in fits])
    places = {
        "aic": (deviances + 2 * df).argmin(),
        "bic": (deviances + np.log(len(ROWS)) * df).argmin(),
        "min": pooled.argmin(),
        "1se": (pooled <= pooled.min() + errors[pooled.argmin()]).argmax(),
    }
    for rule, place in places.items():
        fit = jg.glm(FORMULA, ROWS, penalty=jg.lasso(STRENGTHS, rule=rule, folds="fold"))
        assert fit.strength == STRENGTHS[place]
        np.testing.assert_allclose(fit.fitted, fits[place].fitted, 1e-6)
    found = fit.path[["df", "deviance", "cv_deviance", "cv_se"]]
    np.testing.assert_allclose(found.T, [df, deviances, pooled, errors], 1e-5)


def test_a_fold_keeps_its_weights():
    rows = {"y": [1, 2, 6, 3], "e": [1, 1, 2, 2], "g": list("abab"), "fold": [0, 0, 1, 1]}
    fit = jg.glm("y / e ~ g", rows, weights="e", penalty=jg.lasso([100], folds="fold"))
    assert fit.path.cv_deviance[0] == pytest.approx((2 * 0.45350 + 4 * 0.57944) / 6, abs=1e-5)
    np.testing.assert_allclose(fit.fitted, 2)


def test_groups_stay_together_and_frequencies_repeat_rows():
    repeated = jg.glm(FORMULA, ROWS.loc[ROWS.index.repeat(ROWS.k)], penalty=jg.lasso([9, 3], folds="fold"))
    fit = jg.glm(FORMULA, ROWS, freq_weights="k", penalty=jg.lasso([9, 3], folds=3, group="fold"))
    pd.testing.assert_frame_equal(fit.path, repeated.path)


@pytest.mark.parametrize("monotone", [None, {"k": "increasing"}])
def test_the_first_strength_is_the_least_that_removes_all(monotone):
    formula = "y ~ factor(k) + offset(log(e))"
    fit = jg.glm(formula, ROWS, penalty=jg.lasso(rule="aic"), monotone=monotone)
    assert fit.path.df[0] == 1
    assert jg.glm(formula, ROWS, penalty=jg.lasso(fit.path.strength[0] * 0.9999), monotone=monotone).edf > 1


def test_steps_take_breaks_or_quantiles_of_many_values():
    fit = jg.glm("y ~ steps(k, breaks = c(5, 3))", ROWS)
    means = ROWS.y.groupby(np.digitize(ROWS.k, [3, 5])).transform("mean")
    np.testing.assert_allclose(fit.fitted, means)
    many = jg.glm("y ~ steps(x)", {"x": range(300), "y": [1] * 150 + [5] * 150}, penalty=jg.lasso(30))
    assert len(many.coef) == 100
    assert many.coef[many.coef != 0].to_dict() == pytest.approx(
        {"Intercept": np.log(1.2), "steps(x)[>=150]": np.log(4.8 / 1.2)}
    )


def test_a_lasso_is_saved_and_updated(tmp_path):
    fit = jg.glm(FORMULA, ROWS, penalty=jg.lasso([9, 3], free="b"))
    fit.save(tmp_path / "model.json")
    loaded = jg.load(tmp_path / "model.json")
    np.testing.assert_allclose(loaded.predict(ROWS), fit.fitted)
    assert str(loaded.summary()) == str(fit.summary())
    np.testing.assert_allclose(fit.update(penalty=None).coef, jg.glm(FORMULA, ROWS).coef)
    smaller = fit.update(". ~ . - b")
    np.testing.assert_allclose(smaller.fitted, poisson_means(ROWS, "1", "a", smaller.strength), 1e-4)


def test_the_weakest_strength_is_doubted():
    with pytest.warns(jg.FitWarning, match="90, is the weakest"):
        jg.glm(FORMULA, ROWS.assign(y=ROWS.y * 10), penalty=jg.lasso([1000, 90], rule="aic"))


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_terminal_gets_a_progress_bar(is_terminal, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    monkeypatch.setattr(sys, "stderr", Stream())
    monkeypatch.setattr(path, "_SECONDS_BEFORE_A_BAR", 0)
    jg.glm(FORMULA, ROWS, penalty=jg.lasso([9, 3], rule="aic"))
    assert ("Lasso path" in sys.stderr.getvalue()) == is_terminal


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ("a + b", {"strength": -1}, "`strength` must be"),
        ("a + b", {"free": "c"}, "`c`, which is no term"),
        ("0 + a + b", {"free": "b"}, "cannot leave `b` free"),
        ("a", {"free": "a"}, "no term to penalise"),
        ("a + b", {"folds": 4, "group": "fold"}, "fold 4 has no exposure"),
    ],
)
def test_bad_input_is_named(terms, arguments, message):
    with pytest.raises(jg.InputError, match=message):
        jg.glm(f"y ~ {terms}", ROWS, penalty=jg.lasso(**arguments))
