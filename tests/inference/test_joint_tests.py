"""Tests on the terms of joint models, against separate fits and likelihoods written with SciPy."""

import itertools

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import jaxglm as jg


@pytest.fixture(scope="module")
def rows():
    generator = np.random.default_rng(3)
    size = 900
    frame = pd.DataFrame(
        {
            "a": generator.choice(["p", "q", "r"], size),
            "x": generator.normal(size=size),
            "z": generator.normal(size=size),
            "g": generator.integers(0, 30, size),
            "h": generator.integers(0, 12, size),
        }
    )
    mean = np.exp(0.8 + 0.2 * (frame.a == "q") + 0.1 * frame.x)
    frame["n"] = generator.poisson(mean) * (generator.random(size) > special.expit(-1 + 0.3 * frame.z))
    effects = generator.normal(0, 0.4, 30)[frame.g] + generator.normal(0, 0.08, 12)[frame.h]
    frame["m"] = generator.poisson(mean * np.exp(effects))
    frame["amount"] = generator.gamma(1, mean)
    return frame


@pytest.fixture(scope="module")
def inflated(rows):
    return jg.glm("n ~ a + x", rows, zero="~ z")


@pytest.fixture(scope="module")
def crossed(rows):
    return jg.glmm("m ~ x + (1 | g) + (1 | h)", rows)


def gain(small, large):
    return 2 * (large.loglik - small.loglik)


def last_test(*fits):
    return jg.compare(*fits).iloc[-1]


def brute_score(loglik, at, step=1e-4):
    steps = step * np.eye(len(at))
    gradient = np.array([loglik(at + one) - loglik(at - one) for one in steps]) / (2 * step)
    signs = list(itertools.product((1, -1), repeat=2))
    curvature = [[sum(i * j * loglik(at + i * a + j * b) for i, j in signs) for a in steps] for b in steps]
    return gradient @ np.linalg.solve(-np.array(curvature) / (4 * step**2), gradient)


def test_anova_has_a_row_for_each_term_of_each_formula(rows, inflated):
    table = jg.anova(inflated)
    assert table.df.to_dict() == {"a": 2, "x": 1, "zero:z": 1}
    without_x = jg.glm("n ~ a", rows, zero="~ z")
    assert table.chisq["x"] == approx(gain(without_x, inflated), abs=1e-6)
    assert table.chisq["zero:z"] == approx(gain(inflated.update(zero="~ 1"), inflated), abs=1e-6)
    assert jg.anova(inflated, 1).chisq["a"] == approx(gain(without_x.update(". ~ 1"), without_x), abs=1e-6)


def test_anova_of_a_hurdle_is_that_of_a_logistic_regression(rows):
    fit = jg.glm("n ~ x", rows, hurdle="~ a * z")
    logistic = jg.glm("I(n == 0) ~ a * z", rows, "binomial")
    for type in (1, 2, 3):
        table = jg.anova(fit, type).loc[["zero:a", "zero:z", "zero:a:z"]]
        assert table.to_numpy() == approx(jg.anova(logistic, type).to_numpy(), abs=1e-5)
    assert jg.wald_test(fit, "zero:a").statistic == approx(jg.wald_test(logistic, "a").statistic, rel=1e-5)
    assert jg.wald_test(fit, "zero:a[q] = zero:a[p]").pvalue == approx(
        jg.wald_test(logistic, "a[q]").pvalue, rel=1e-5
    )
    expected = jg.delta(logistic, "plogis(Intercept + z)").to_numpy()
    assert jg.delta(fit, "plogis(zero:Intercept + zero:z)").to_numpy() == approx(expected, rel=1e-5)
    assert jg.score_test(fit, "zero:x").statistic == approx(jg.score_test(logistic, "x").statistic, rel=1e-5)


def test_score_test_adds_to_several_formulas(rows, inflated):
    mean_design = np.column_stack([np.ones(len(rows)), rows.a == "q", rows.a == "r", rows.x, rows.z])

    def loglik(b):
        chance = special.expit(b[5] + b[6] * rows.z + b[7] * rows.x)
        own = stats.poisson.pmf(rows.n, np.exp(mean_design @ b[:5]))
        return np.log(chance * (rows.n == 0) + (1 - chance) * own).sum()

    test = jg.score_test(inflated, ["z", "zero:x"])
    assert test.df == 2
    assert test.statistic == approx(
        brute_score(loglik, np.insert(inflated.coef.to_numpy(), [4, 6], 0)), rel=1e-4
    )
    assert jg.score_test(inflated, "x", part="zero").statistic == jg.score_test(inflated, "zero:x").statistic
    with pytest.raises(jg.InputError, match="`dispersion` formula, since the fit has none"):
        jg.score_test(inflated, "dispersion:x")
    with pytest.raises(jg.InputError, match="only adds fixed terms"):
        jg.score_test(inflated, "offset(x)", part="zero")


def test_crossed_effects(rows, crossed):
    assert jg.anova(crossed).chisq["x"] == approx(gain(crossed.update(". ~ . - x"), crossed), abs=1e-5)
    # For so weak a term the likelihood is all but quadratic.
    ratio = gain(crossed, crossed.update(". ~ . + z"))
    assert jg.score_test(crossed, "z").statistic == approx(ratio, rel=0.01)
    lone = jg.glmm("m ~ x + (1 | g)", rows)
    test = last_test(lone, crossed)
    assert test.statistic == approx(gain(lone, crossed), abs=0.1)
    assert test.pvalue == approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert np.isnan(last_test(jg.glmm("m ~ x + (1 | a)", rows), crossed).pvalue)


def test_compare_tests_extra_zeros_only_where_that_is_honest(rows, inflated):
    plain = jg.glm("n ~ a + x", rows)
    constant = inflated.update(zero="~ 1")
    assert np.log(last_test(plain, constant).pvalue) == approx(
        np.log(stats.chi2.sf(gain(plain, constant), 1) / 2)
    )
    assert last_test(constant, inflated).pvalue == approx(stats.chi2.sf(gain(constant, inflated), 1))
    assert np.isnan(last_test(plain, inflated).pvalue)
    assert np.isnan(last_test(inflated, inflated.update(zero="~ a + x")).pvalue)
    assert np.isnan(last_test(constant, jg.glm("n ~ a + x", rows, hurdle="~ z")).pvalue)


def test_compare_takes_a_dispersion_at_its_maximum(rows):
    plain = jg.glm("amount ~ x", rows, "gamma")
    varying = jg.glm("amount ~ x", rows, "gamma", dispersion="~ z")
    shapes = np.linspace(0.8, 1.2, 801)[:, None]
    highest = (
        stats.gamma.logpdf(rows.amount, shapes, scale=plain.fitted.to_numpy() / shapes).sum(axis=1).max()
    )
    table = jg.compare(plain, varying)
    assert table.loglik[1] == approx(highest, abs=1e-3)
    assert table.aic[1] == approx(6 - 2 * highest, abs=1e-3)
    assert table.statistic[2] == approx(2 * (varying.loglik - highest), abs=1e-3)
    assert jg.anova(varying).pvalue["dispersion:z"] == approx(table.pvalue[2], rel=1e-4)
