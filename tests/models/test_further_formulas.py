"""`zero=`, `hurdle=` and `dispersion=`, against closed forms, SciPy's densities and finite differences."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from pytest import approx
from scipy import optimize, special, stats

import jaxglm as jg

EIGHT = pd.DataFrame({"y": [0, 0, 0, 0, 1, 1, 2, 4], "e": 1.0})


@pytest.fixture(scope="module")
def rows():
    """`y` has extra zeros, `wide` is overdispersed too, and `narrow` has fewer zeros than a Poisson."""
    rng = np.random.default_rng(1)
    size = 900
    x = rng.normal(size=size)
    e = rng.uniform(0.2, 2, size)
    mean = e * np.exp(0.5 + 0.3 * x)
    is_open = rng.random(size) > 0.3
    return pd.DataFrame(
        {
            "g": rng.choice(list("abc"), size),
            "x": x,
            "e": e,
            "days": e * 365.25,
            "year": rng.integers(2010, 2020, size),
            "w": rng.integers(1, 4, size),
            "y": rng.poisson(mean) * is_open,
            "wide": rng.poisson(3 * mean * rng.gamma(2, 0.5, size)) * is_open,
            "narrow": rng.binomial(3, 0.3, size),
        }
    )


@pytest.fixture(scope="module")
def fit(rows):
    return jg.glm("y ~ x", rows, zero="~ g", exposure="e")


def assert_same(first, second):
    assert first.loglik == approx(second.loglik, rel=1e-9)
    np.testing.assert_allclose(first.coef, second.coef, atol=1e-6)
    np.testing.assert_allclose(first.se, second.se, rtol=1e-5)


def test_a_hurdles_mean_allows_for_the_truncation():
    fit = jg.glm("y ~ 1", EIGHT, hurdle="~ 1")
    assert fit.predict(type="count")[0] == approx(1.59362, abs=1e-5)
    assert fit.predict()[0] == approx(1)
    assert fit.loglik == approx(-11.15424, abs=1e-5)


def test_the_zero_part_is_predicted_on_the_new_rows():
    fit = jg.glm("y ~ 1", EIGHT, zero="~ 1", exposure="e")
    assert fit.predict({"e": [2, 10]}, "zero").tolist() == approx([0.3725, 0.3725], abs=1e-5)
    assert fit.predict({"e": [2, 10]}).tolist() == approx([2, 10])


@pytest.mark.parametrize("argument", ["zero", "hurdle"])
def test_each_prediction_and_its_error_follow_from_the_coefficients(rows, argument):
    fit = jg.glm("wide ~ x", rows, "nb2", exposure="e", dispersion="~ x", **{argument: "~ log(e)"})

    def by_hand(b, x, e):
        count = e * np.exp(b[0] + b[1] * x)
        zero = special.expit(b[2] + b[3] * np.log(e))
        alpha = np.exp(b[4] + b[5] * x)
        above = 1 - (1 + alpha * count) ** (-1 / alpha) if argument == "hurdle" else 1
        mean = (1 - zero) * count / above
        return {"count": count, "link": np.log(count), "zero": zero, "dispersion": alpha, "response": mean}

    new = rows[:4]
    b = fit.coef.to_numpy()
    for kind in ["response", "rate", "count", "link", "zero", "dispersion"]:
        key = "response" if kind == "rate" else kind
        at = (new.x.to_numpy(), 1.0 if kind == "rate" else new.e.to_numpy())
        steps = 1e-6 * np.eye(6)
        slopes = np.array([by_hand(b + h, *at)[key] - by_hand(b - h, *at)[key] for h in steps]) / 2e-6
        found = fit.predict(new, kind, se=True)
        np.testing.assert_allclose(found.estimate, by_hand(b, *at)[key], rtol=1e-9)
        np.testing.assert_allclose(found.se**2, np.diag(slopes.T @ fit.vcov().to_numpy() @ slopes), rtol=1e-5)


def test_a_users_family_gives_the_built_in_fit(rows, fit):
    own = jg.family(lambda y, mu: y * jnp.log(mu) - mu - gammaln(y + 1), discrete=True)
    assert_same(jg.glm("y ~ x", rows, own, zero="~ g", exposure="e"), fit)


def test_a_constant_dispersion_is_the_plain_fit(rows):
    plain = jg.glm("wide ~ x", rows, "nb2")
    fit = jg.glm("wide ~ x", rows, "nb2", dispersion="~ 1")
    assert fit.aic == approx(plain.aic)
    assert np.exp(fit.coef["dispersion:Intercept"]) == approx(plain.params.iloc[0, 0])


def test_with_no_extra_zeros_the_fit_is_the_poissons(rows):
    plain = jg.glm("narrow ~ x", rows)
    with pytest.warns(jg.FitWarning, match="`zero:Intercept` infinite"):
        fit = jg.glm("narrow ~ x", rows, zero="~ 1")
    assert fit.coef["zero:Intercept"] == -np.inf
    assert fit.loglik == approx(plain.loglik)
    np.testing.assert_allclose(fit.predict(rows, se=True), plain.predict(rows, se=True), rtol=1e-5)


@pytest.mark.parametrize("argument", ["zero", "hurdle"])
def test_a_level_that_is_certain_of_a_zero_has_no_price(rows, argument):
    with pytest.warns(jg.FitWarning, match="infinite"):
        fit = jg.glm("y ~ x", rows.assign(y=rows.y * (rows.g != "c")), **{argument: "~ g"})
    assert fit.loglik == approx(jg.glm("y ~ x", rows[rows.g != "c"], **{argument: "~ g"}).loglik)
    with pytest.warns(jg.FitWarning, match=r"`zero:g\[c\]`.*no price"):
        assert fit.predict({"g": ["c"], "x": [0]})[0] == 0


def test_a_hurdle_with_single_claims_is_a_logistic_regression(rows):
    single = rows.assign(y=rows.y.clip(upper=1))
    with pytest.warns(jg.FitWarning, match="`Intercept` infinite"):
        fit = jg.glm("y ~ 1", single, hurdle="~ x")
    np.testing.assert_allclose(fit.predict(), jg.glm("y ~ x", single, "binomial").predict(), rtol=1e-6)


def test_a_hurdle_whose_alpha_has_no_end_is_a_log_series(rows):
    y = np.where(rows.y > 0, np.where(rows.x > 1.5, 30, 1), 0)
    with pytest.warns(jg.FitWarning, match="infinite|edge of its range"):
        fit = jg.glm("y ~ 1", rows.assign(y=y), "nb2", hurdle="~ 1")
    claims = y[y > 0]
    p = optimize.brentq(lambda p: stats.logser.mean(p) - claims.mean(), 0.01, 0.999)
    hurdle = stats.bernoulli.logpmf(y > 0, (y > 0).mean()).sum()
    assert fit.loglik == approx(hurdle + stats.logser.logpmf(claims, p).sum())
    assert fit.predict()[0] == approx(y.mean(), rel=1e-5)


def test_an_aliased_term_of_the_zeros_is_a_guess_on_other_rows(rows):
    fit = jg.glm("y ~ x", rows.assign(twice=2 * rows.x), zero="~ x + twice")
    assert np.isnan(fit.coef["zero:twice"])
    with pytest.warns(jg.FitWarning, match="aliased `zero:twice`"):
        fit.predict({"x": [1], "twice": [5]})


def test_years_and_their_squares(rows):
    raw, centred = (jg.glm("y ~ x", rows, zero=own) for own in ("~ year + I(year^2)", "~ poly(year, 2)"))
    np.testing.assert_allclose(raw.predict(se=True), centred.predict(se=True), rtol=1e-5)


def test_zeros_that_either_part_could_explain_are_not_converged(rows):
    coin = jg.family(lambda y, mu: y * jnp.log(mu) + (1 - y) * jnp.log1p(-mu), link="logit", discrete=True)
    with pytest.warns(jg.FitWarning, match="did not converge|does not determine"):
        assert not jg.glm("y ~ 1", rows.assign(y=rows.y.clip(upper=1)), coin, zero="~ 1").converged


def test_a_formula_with_no_coefficients(rows):
    fit = jg.glm("y ~ 0 + offset(log(e))", rows, zero="~ 0 + offset(x)")
    zero = special.expit(rows.x)
    chances = zero * (rows.y == 0) + (1 - zero) * stats.poisson.pmf(rows.y, rows.e)
    assert fit.loglik == approx(np.log(chances).sum())


@pytest.mark.parametrize(
    "hurdle", ["~ log(days)", "~ offset(-log(days / 365.25))", "~ cut(days, c(0, 200, 800))"]
)
def test_a_rate_is_the_mean_for_one_year(rows, hurdle):
    fit = jg.glm("y ~ x + offset(log(days / 365.25))", rows, hurdle=hurdle)
    expected = fit.predict(rows.assign(days=365.25))
    for data in (None, rows, rows[["x"]], rows.assign(days=0)):
        np.testing.assert_allclose(fit.predict(data, "rate"), expected, rtol=1e-12)


def test_no_exposure_gives_no_claims_beyond_a_hurdle(rows):
    assert jg.glm("y ~ x", rows, hurdle="~ e", exposure="e").predict({"x": [0], "e": [0]})[0] == 0


def test_gaps_and_new_levels_in_a_further_formula(rows, fit):
    gaps = rows.assign(g=rows.g.where(rows.x < 2))
    assert_same(fit.refit(gaps), fit.refit(gaps.dropna()))
    new = {"x": [0, 0, 0], "e": [1, 1, 1], "g": ["a", "new", None]}
    assert fit.predict(new, unseen="nan").isna().tolist() == [False, True, True]
    with pytest.raises(jg.InputError, match="`g` has a level"):
        fit.predict(new)


def test_order_units_and_base_change_nothing(rows, fit):
    other = jg.glm("y ~ I(x * 1e6)", rows[::-1], zero="~ g", exposure="days", base={"g": "c"})
    np.testing.assert_allclose(other.predict(rows, se=True), fit.predict(rows, se=True), rtol=1e-6)


def test_weights_repeats_and_subsets(rows, fit):
    assert_same(jg.glm("y / e ~ x", rows, zero="~ g", weights="e"), fit)
    assert_same(fit.update(freq_weights="w"), fit.refit(rows.loc[rows.index.repeat(rows.w)]))
    assert_same(fit.update(subset="x < 1"), fit.refit(rows[rows.x < 1]))
    assert_same(fit.update(start=fit.coef), fit)


def test_update_changes_a_further_formula(rows, fit):
    assert_same(fit.update(zero="~ . + x"), jg.glm("y ~ x", rows, zero="~ g + x", exposure="e"))
    assert_same(fit.update(". ~ . + g"), jg.glm("y ~ x + g", rows, zero="~ g", exposure="e"))
    assert_same(fit.update(base={"g": "c"}).update(zero=None), jg.glm("y ~ x", rows, exposure="e"))


def test_a_dot_and_a_spline_survive_saving(rows, tmp_path):
    fit = jg.glm("y ~ x", rows[["y", "x", "g"]], zero="~ . - x + ns(x, 2)")
    fit.save(tmp_path / "model")
    for copy in (jg.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))):
        assert copy.predict(rows[:9], se=True).equals(fit.predict(rows[:9], se=True))
        assert_same(copy.refit(rows), fit)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"zero": "~ 1", "hurdle": "~ 1"}, "`zero` and `hurdle`"),
        ("e ~ x", {"zero": "~ 1", "family": "gamma"}, "`zero` needs a family of counts"),
        ("y ~ x", {"hurdle": "~ 1", "family": "quasipoisson"}, "`hurdle` needs a likelihood"),
        ("w ~ x", {"hurdle": "~ 1"}, "`w` has no zeros"),
        ("y ~ x", {"dispersion": "~ g"}, "`dispersion` needs a family"),
        ("y ~ x", {"dispersion": "~ g", "family": "nb2", "alpha": 1}, "also fixed"),
        ("y ~ x", {"zero": "y ~ g"}, "no response"),
        ("y ~ x", {"zero": "~ y"}, "`zero` holds the response `y`"),
        ("y ~ x", {"zero": "~ (1 | g)"}, "cannot hold a random effect"),
    ],
)
def test_bad_input(rows, formula, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.glm(formula, rows, **options)


def test_a_wide_factor_in_two_formulas_is_refused():
    number = np.arange(240_000)
    with pytest.raises(jg.InputError, match="too large.*`code`"):
        jg.glm("y ~ factor(code)", {"y": number % 7, "code": number // 20}, zero="~ factor(code)")


def test_an_infinite_slope_leaves_its_intercept_finite():
    """Only the rows at x = 0 have extra zeros, so the intercept is that of those rows alone."""
    y = [0] * 12 + [1, 2, 2, 3, 3, 4] + [1, 2, 2, 3, 3, 4]
    rows = {"y": y, "x": [0] * 18 + [1, 1, 2, 2, 3, 3]}
    with pytest.warns(jg.FitWarning, match="`zero:x` infinite"):
        fit = jg.glm("y ~ 1", rows, zero="~ x")
    mean = np.exp(fit.coef["Intercept"])
    chance = (2 / 3 - np.exp(-mean)) / -np.expm1(-mean)
    assert fit.coef["zero:Intercept"] == pytest.approx(np.log(chance / (1 - chance)), abs=1e-6)
    assert fit.coef["zero:x"] == -np.inf
