"""Fits that a plain Newton's method gets wrong. The figures are R's, a closed form's or brute force's."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, special, stats

import jaxglm as jg
from jaxglm.engine.algebra.constraints import Constraints, Inequalities
from jaxglm.engine.algebra.information import Information
from jaxglm.engine.algebra.quadratic import BoundedQuadratic
from jaxglm.engine.estimation import peaks

YEARS = pd.DataFrame(
    {
        "year": [*range(2015, 2023)] * 2,
        "g": list("a" * 8 + "b" * 8),
        "y": [10, 14, 19, 22, 23, 20, 15, 11, 30, 21, 16, 13, 12, 15, 22, 33],
    }
)
RISING = pd.DataFrame({"x": range(1, 9), "g": list("ab" * 4), "y": [0, 2, 0, 1, 2, 5, 4, 9]})


@pytest.mark.parametrize(
    "terms",
    ["g * (year + I(year^2))", "0 + g + g:year + g:I(year^2)", "g * poly(year, 2, raw = TRUE)"],
)
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (2018, 1), (-50_000, 1e-4), (0, 1e6)])
def test_years_and_their_squares_by_level(terms, origin, unit):
    rows = YEARS.assign(year=(YEARS.year - origin) * unit)
    fit = jg.glm(f"y ~ {terms}", rows)
    assert (fit.rank, fit.deviance) == (6, approx(0.389131, abs=1e-6))
    centred = jg.glm("y ~ g * (year + I(year^2))", YEARS.assign(year=YEARS.year - 2018))
    np.testing.assert_allclose(
        fit.predict(rows, se=True), centred.predict(YEARS.assign(year=YEARS.year - 2018), se=True), rtol=1e-5
    )


def test_nearly_aliased_terms_in_other_questions(tmp_path):
    formula = "y ~ g * (year + I(year^2))"
    fit = jg.glm(formula, YEARS)
    centred = jg.glm(formula, YEARS.assign(year=YEARS.year - 2018))
    np.testing.assert_allclose(jg.anova(fit, 1), jg.anova(centred, 1), rtol=1e-5, atol=1e-7)
    last = fit.coef.index[-1]
    limits = [own.confint(method="profile", coefficients=last) for own in (fit, centred)]
    np.testing.assert_allclose(*limits, rtol=1e-5)
    assert fit.vcov("HC3").loc[last, last] == approx(centred.vcov("HC3").loc[last, last], rel=1e-5)
    assert fit.refit(YEARS).deviance == approx(fit.deviance)
    assert jg.glm("y ~ g + year", YEARS).update(formula).deviance == approx(fit.deviance)
    fit.save(tmp_path / "years.json")
    np.testing.assert_allclose(jg.load(tmp_path / "years.json").predict(YEARS), centred.fitted, rtol=1e-8)


def test_a_true_alias_is_still_found(book):
    rows = book.assign(year=2015 + book.policy % 8)
    rows["born"] = rows.year - rows.age
    fit = jg.glm("n ~ a * (year + I(year^2)) + age + born", rows)
    assert fit.coef.index[fit.coef.isna()].tolist() == ["born"]
    assert fit.deviance == approx(jg.glm("n ~ a * poly(year, 2) + age", rows).deviance, rel=1e-10)


def test_a_level_with_no_claims_beside_nearly_aliased_terms():
    rows = pd.concat([YEARS, YEARS[:8].assign(g="c", y=0)], ignore_index=True)
    with pytest.warns(jg.FitWarning, match="no claims"):
        fit = jg.glm("y ~ g * (year + I(year^2))", rows)
    assert fit.deviance == approx(0.389131, abs=1e-6)
    assert (fit.fitted[16:] == 0).all()


def test_a_second_peak_of_alpha():
    fit = jg.glm("y ~ x", {"x": [*range(1, 12), 20], "y": [1, 1, 2, 4, 1, 4, 4, 2, 2, 0, 1, 300]}, "nb2")
    assert [fit.alpha, fit.loglik] == approx([0.807328, -30.578374], abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_highest_peak_of_a_skewed_identity_fit(seed):
    generator = np.random.default_rng(seed)
    x = np.linspace(0, 1, 15)
    y = generator.lognormal(0, 1.5, 15)
    ends = np.geomspace(1e-3, 100, 400)
    means = ends[:, None, None] * (1 - x) + ends[:, None] * x
    least = ((y - means) ** 2 / (y * means**2)).sum(axis=2).min()
    assert jg.glm("y ~ x", {"x": x, "y": y}, "invgauss", link="identity").deviance <= least


def test_an_ordinary_fit_tries_no_other_start(book, monkeypatch):
    monkeypatch.setattr(peaks, "_better", lambda *_: pytest.fail("another start was tried"))
    assert jg.glm("n ~ a + x + offset(log(t))", book, "nb2").converged
    assert jg.glm("amount ~ a + x", book, "invgauss").converged
    assert jg.glm("amount ~ a + x", book[:20], "gamma").converged


def test_a_mean_of_zero_under_the_identity_link(tmp_path):
    fit = jg.glm("y ~ x + g", RISING, link="identity")
    assert fit.converged and fit.deviance == approx(6.383873, abs=1e-6)
    assert fit.fitted[0] == 0 and (fit.fitted[1:] > 0).all()
    assert "edge of the valid means" in fit.summary()
    assert (fit.residuals() ** 2).sum() == approx(fit.deviance)
    assert fit.loglik == approx(stats.poisson.logpmf(RISING.y, fit.fitted).sum())
    fit.save(tmp_path / "edge.json")
    assert jg.load(tmp_path / "edge.json").predict(RISING).tolist() == fit.fitted.tolist()


def test_a_probability_of_one_under_the_log_link():
    rows = pd.DataFrame({"s": [2, 4, 8, 10], "x": range(4), "g": list("abcd")})
    by_level = jg.glm("cbind(s, 10 - s) ~ g", rows, "binomial", link="log")
    assert by_level.deviance == approx(0, abs=1e-9)
    assert by_level.fitted.tolist() == approx([0.2, 0.4, 0.8, 1])
    line = jg.glm("cbind(s, 10 - s) ~ x", rows, "binomial", link="log")
    assert [line.coef["x"], line.deviance] == approx([0.42551, 1.40081], abs=1e-5)


def test_a_profile_along_an_edge():
    fit = jg.glm("y ~ x", RISING, link="identity")

    def least_deviance(slope):
        def deviance(first):
            return 2 * special.kl_div(RISING.y, first + slope * (RISING.x - 1)).sum()

        return optimize.minimize_scalar(deviance, bounds=(0, 9), options={"xatol": 1e-10}).fun

    for slope in fit.confint(method="profile").loc["x"]:
        assert least_deviance(slope) - fit.deviance == approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


def test_many_levels_on_the_edge(book):
    rows = book.assign(area=book.policy % 40, n=book.n * (book.policy % 4 > 0))
    fit = jg.glm("n ~ factor(area)", rows, link="identity")
    np.testing.assert_allclose(fit.fitted, rows.groupby("area").n.transform("mean"), atol=1e-9)


def test_a_level_with_no_claims_under_the_inverse_link():
    with pytest.warns(jg.FitWarning, match="no claims"):
        fit = jg.glm("y ~ g", {"y": [2, 3, 0, 0], "g": list("aabb")}, link="inverse")
    assert fit.fitted.tolist() == approx([2.5, 2.5, 0, 0])


def test_the_profile_of_an_infinite_coefficient():
    with pytest.warns(jg.FitWarning, match="no claims"):
        fit = jg.glm("y ~ g", {"y": [2, 3, 0, 0], "g": list("aabb")})
    assert fit.confint(method="profile").loc["g[b]"].tolist() == approx([-np.inf, -0.75852], abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_a_bounded_step_against_a_general_solver(seed):
    generator = np.random.default_rng(seed)
    root = generator.normal(size=(9, 6))
    matrix = root.T @ root
    gradient = 5 * generator.normal(size=6)
    bounds = Inequalities(generator.normal(size=(12, 6)), -generator.uniform(0.01, 1, 12))
    equation = generator.normal(size=(1, 6))
    constraints = Constraints.of(equation, np.zeros(1)).within(bounds)
    quadratic = BoundedQuadratic(Information.of(matrix), gradient, np.zeros(6), np.ones(6, bool), np.ones(6))
    expected = optimize.minimize(
        lambda step: step @ matrix @ step / 2 - gradient @ step,
        np.zeros(6),
        constraints=[
            {"type": "ineq", "fun": bounds.slack},
            {"type": "eq", "fun": lambda step: equation @ step},
        ],
        tol=1e-13,
    )
    np.testing.assert_allclose(quadratic.maximise(constraints).step, expected.x, atol=1e-6)


@pytest.mark.parametrize("terms", ["g * (year + I(year^2))", "0 + g + g:year + g:I(year^2)"])
def test_a_level_with_no_claims_among_nearly_aliased_terms(terms):
    rows = pd.concat([YEARS, YEARS[:7].assign(g="c", y=0)], ignore_index=True)
    with pytest.warns(jg.FitWarning, match=r"singled out by `g\[c\]`\."):
        fit = jg.glm(f"y ~ {terms}", rows)
    without = jg.glm("y ~ g * (year + I(year^2))", YEARS.assign(year=YEARS.year - 2018))
    np.testing.assert_allclose(fit.fitted, [*without.fitted, *[0] * 7], rtol=1e-6)


def test_complete_separation_with_a_dispersion():
    rows = {"y": [0, 0, 0, 1, 1, 1], "x": range(6)}
    with pytest.warns(jg.FitWarning, match="Separation"):
        fit = jg.glm("y ~ x", rows, "quasibinomial")
    assert fit.converged and fit.fitted.tolist() == rows["y"]


def test_separation_beside_a_near_alias():
    generator = np.random.default_rng(1)
    rows = pd.DataFrame(
        {"x": generator.uniform(1, 9, 30), "g": list("abc" * 10), "noise": generator.normal(size=30)}
    )
    rows["y"] = (generator.random(30) < 0.5) | (rows.g == "c")
    rows["twin"] = rows.x + 1e-7 * rows.noise
    with pytest.warns(jg.FitWarning, match="Separation"):
        near, plain = (jg.glm(f"y ~ g:x + {other}", rows, "binomial") for other in ("twin", "noise"))
    np.testing.assert_allclose(near.fitted, plain.fitted, atol=1e-6)
