"""Each family against SciPy's densities, maximised by a general optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import betainc, gammaln
from pytest import approx
from scipy import optimize, special, stats

import jaxglm as jg
from tests.shared import portfolio, reference

INVERSE_LINKS = {
    "log": np.exp,
    "identity": lambda eta: eta,
    "inverse": lambda eta: 1 / eta,
    "sqrt": np.square,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}


def compound_poisson(y, mu, dispersion, power):
    claims, shape = mu ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    k = np.arange(1, 400)[:, None]
    scale = dispersion * (power - 1) * mu ** (power - 1)
    terms = stats.poisson.logpmf(k, claims) + stats.gamma.logpdf(y + (y == 0), k * shape, scale=scale)
    return np.where(y == 0, -claims, special.logsumexp(terms, axis=0))


DENSITIES = {
    "poisson": ("n", lambda y, mu, _: stats.poisson.logpmf(y, mu)),
    "nb2": ("n", lambda y, mu, a: stats.nbinom.logpmf(y, 1 / a, 1 / (1 + a * mu))),
    "nb1": ("n", lambda y, mu, a: stats.nbinom.logpmf(y, mu / a, 1 / (1 + a))),
    "gamma": ("amount", lambda y, mu, d: stats.gamma.logpdf(y, 1 / d, scale=mu * d)),
    "invgauss": ("amount", lambda y, mu, d: stats.invgauss.logpdf(y, mu * d, scale=1 / d)),
    "gaussian": ("amount", lambda y, mu, d: stats.norm.logpdf(y, mu, d**0.5)),
    "binomial": ("any", lambda y, mu, _: stats.bernoulli.logpmf(y, mu)),
}
PAIRS = """poisson:identity poisson:sqrt nb2:log nb2:identity nb1:log gamma:inverse gamma:identity
invgauss:log gaussian:log gaussian:inverse binomial:probit binomial:cloglog binomial:log"""


@pytest.mark.parametrize(("family", "link"), [pair.split(":") for pair in PAIRS.split()])
def test_the_fit_is_the_maximum(book, family, link):
    response, density = DENSITIES[family]
    fit, x = (
        jg.glm(f"{response} ~ a + t", book, family, link=link),
        jg.model_matrix("~ a + t", book).to_numpy(),
    )
    second = fit.alpha or fit.deviance / fit.nobs

    def loss(z):
        mean = INVERSE_LINKS[link](x @ (fit.coef + z[:-1] * fit.se))
        return -density(book[response] * 1.0, mean, second * np.exp(z[-1] / 20 * bool(fit.alpha))).sum()

    assert fit.converged
    assert fit.loglik == approx(-loss(np.zeros(5)), rel=1e-10)
    assert optimize.approx_fprime(np.zeros(5), loss, 1e-5) == approx(0, abs=1e-3)


def test_nb1_is_glmmtmbs():
    expected = reference("inference")["datacar_nb1"]
    fit = jg.glm(expected["formula"], portfolio("datacar"), "nb1")
    assert [fit.loglik, fit.alpha, *fit.coef] == approx(
        [expected["loglik"], expected["sigma"], *expected["coef"].values()], abs=1e-4
    )
    assert "observed information" in fit.summary()


def test_tweedie_power_is_glmmtmbs():
    expected = reference("inference")["lgpif_tweedie_ml"]
    fit = jg.glm(expected["formula"], portfolio("lgpif"), "tweedie")
    assert [fit.loglik, fit.power, *fit.coef] == approx(
        [expected["loglik"], expected["power"], *expected["coef"].values()], abs=1e-3
    )


def test_tweedie_likelihood_by_brute_force(book):
    frame = book[:300]
    fit = jg.glm("cost ~ x", frame, "tweedie", power=1.3, weights="t")
    y, mu, w = frame.cost.to_numpy(), fit.fitted.to_numpy(), frame.t.to_numpy()
    best = optimize.minimize_scalar(lambda d: -compound_poisson(y, mu, np.exp(d) / w, 1.3).sum(), (3, 4))
    assert fit.loglik == approx(-best.fun, rel=1e-9)


@pytest.mark.parametrize("power", [-1, 0, 1, 1.2, 2, 2.5, 3, 4])
def test_any_tweedie_power_solves_its_equations(book, power):
    fit, x = jg.glm("amount ~ a + x", book, "tweedie", power=power), jg.model_matrix("~ a + x", book)
    assert (
        x.T @ ((book.amount - fit.fitted) * fit.fitted ** (1 - power)) / (fit.fitted ** (2 - power)).sum()
    ).tolist() == approx([0] * 4, abs=1e-9)


@pytest.mark.parametrize("family", ["nb2", "nb1"])
def test_a_weighted_rate_is_the_offset_model(book, family):
    rate, count = (
        jg.glm("n / t ~ a + x", book, family, weights="t"),
        jg.glm("n ~ a + x", book, family, exposure="t"),
    )
    assert [*rate.coef, *rate.se, rate.alpha, rate.loglik] == approx(
        [*count.coef, *count.se, count.alpha, count.loglik], rel=1e-7
    )


@pytest.mark.parametrize("family", ["nb2", "nb1"])
def test_alpha_on_the_boundary(family):
    fit, poisson = (jg.glm("y ~ 1", {"y": [2, 3] * 3}, name) for name in (family, "poisson"))
    assert (fit.alpha, fit.loglik, *fit.se) == approx((0, poisson.loglik, *poisson.se))
    assert "boundary" in fit.summary()


def test_large_values():
    y = np.array([1e8, 2e8, 6e8, 3e8])
    fit = jg.glm("y ~ 1", {"y": y}, "nb2")
    shape, _, scale = stats.gamma.fit(y, floc=0)  # the limit of large counts
    assert (fit.fitted[0], fit.alpha, fit.loglik) == approx(
        (3e8, 1 / shape, stats.gamma.logpdf(y, shape, scale=scale).sum())
    )
    y = np.array([9990, 10000, 10010, 10005])
    assert jg.glm("y ~ 1", {"y": y}, "tweedie", power=1.5).loglik == approx(
        stats.norm.logpdf(y, y.mean(), y.std()).sum(), abs=0.01
    )


def test_tiny_alpha_gives_the_poisson_likelihood(book):
    assert jg.glm("n ~ x", book, "nb2", alpha=1e-13).loglik == approx(jg.glm("n ~ x", book).loglik, rel=1e-11)


def test_binomial_forms_agree(book):
    cells = book.groupby(["a", "b"], as_index=False).agg(yes=("any", "sum"), trials=("any", "size"))
    rows = jg.glm("any ~ a + b", book, "binomial")
    for fit in (
        jg.glm("cbind(yes, trials - yes) ~ a + b", cells, "binomial"),
        jg.glm("yes / trials ~ a + b", cells, "binomial", weights="trials"),
    ):
        assert [*fit.coef, *fit.se] == approx([*rows.coef, *rows.se], rel=1e-7)
        assert fit.loglik == approx(stats.binom.logpmf(cells.yes, cells.trials, fit.fitted).sum())


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ g"])
def test_separation(link, formula):
    frame = {"y": [0, 0, 0, 1, 1, 1], "x": [1, 2, 3, 3, 5, 6], "g": list("aabbcc")}
    with pytest.warns(jg.FitWarning, match="Separation"):
        assert jg.glm(formula, frame, "binomial", link=link).fitted.tolist() == approx([0, 0, 0.5, 0.5, 1, 1])


@pytest.mark.parametrize(
    ("family", "value"), [("gamma", 0), ("invgauss", -1), ("binomial", 2), ("tweedie", -1), ("nb2", -1)]
)
def test_response_out_of_range(family, value):
    with pytest.raises(jg.InputError, match=r"`y` must be .* 1 row \(first: row 2\)"):
        jg.glm("y ~ 1", {"y": [1, 1, value]}, family)


@pytest.mark.parametrize(("family", "response"), [("nb2", "n"), ("nb1", "n"), ("tweedie", "cost")])
def test_extra_parameters_beside_a_level_with_no_claims(book, family, response):
    frame = book.assign(**{response: book[response] * (book.b != "u")})
    with pytest.warns(jg.FitWarning, match=r"b\[u\]"):
        fit = jg.glm(f"{response} ~ b + x", frame, family)
    rest = jg.glm(fit.formula, frame.query("b != 'u'"), family)
    assert [fit.loglik, *fit.params.estimate] == approx([rest.loglik, *rest.params.estimate])


def negative_binomial(y, mu, alpha):
    r = 1 / alpha
    return (
        gammaln(y + r)
        - gammaln(r)
        - gammaln(y + 1)
        + y * jnp.log(alpha * mu)
        - (y + r) * jnp.log1p(alpha * mu)
    )


def negative_binomial_cdf(y, mu, alpha):
    return jnp.where(y < 0, 0.0, betainc(1 / alpha, jnp.maximum(y, 0.0) + 1, 1 / (1 + alpha * mu)))


def negative_binomial_sample(key, mu, alpha):
    for_risk, for_claims = jax.random.split(key)
    risk = alpha * jax.random.gamma(for_risk, 1 / alpha, mu.shape)
    return jax.random.poisson(for_claims, risk * mu)


def test_a_custom_family_gives_the_built_in_fit(book):
    family = jg.family(
        negative_binomial,
        params={"alpha": (1.0, 0, None)},
        variance=lambda mu, alpha: mu + alpha * mu**2,
        cdf=negative_binomial_cdf,
        sample=negative_binomial_sample,
    )
    custom, built_in = (jg.glm("n ~ a + x", book, each, exposure="t") for each in (family, "nb2"))
    for figures in (
        lambda fit: [*fit.coef, *fit.se, fit.alpha, fit.aic, fit.deviance],
        lambda fit: jg.anova(fit).chisq.tolist(),
    ):
        assert figures(custom) == approx(figures(built_in), rel=1e-6)
    assert jg.score_test(custom, "b").statistic == approx(jg.score_test(built_in, "b").statistic, rel=0.05)
    np.testing.assert_allclose(custom.residuals("quantile"), built_in.residuals("quantile"), atol=1e-5)

    drawn = jg.simulate(custom, 20, seed=1).to_numpy()
    mu = built_in.fitted.to_numpy()[:, None]
    standardized = (drawn - mu) / np.sqrt(mu + built_in.alpha * mu**2)
    # Each bound is some four standard errors of these 60,000 draws.
    assert standardized.mean() == approx(0, abs=0.016)
    assert standardized.var() == approx(1, abs=0.05)
    no_claims = stats.nbinom.pmf(0, 1 / built_in.alpha, 1 / (1 + built_in.alpha * mu))
    assert (drawn == 0).mean() == approx(no_claims.mean(), abs=0.008)
    assert np.corrcoef(standardized[:, 0], standardized[:, 1])[0, 1] == approx(0, abs=0.07)


NORMAL_WITH_A_SMALL_SPREAD = jg.family(
    lambda y, mu, spread: jax.scipy.stats.norm.logpdf(y, mu, spread),
    link="identity",
    params={"spread": (0.5, 0, 1)},
    cdf=lambda y, mu, spread: jax.scipy.stats.norm.cdf(y, mu, spread),
)


def test_a_continuous_cdf_gives_residuals_that_are_not_randomised(book):
    y = book.x / 3
    fit = jg.glm("y ~ 1", {"y": y}, NORMAL_WITH_A_SMALL_SPREAD)
    np.testing.assert_allclose(fit.residuals("quantile"), stats.zscore(y), atol=1e-6)


def test_a_custom_parameter_at_its_edge_is_held_there(book):
    y = 2 * book.x
    with pytest.warns(jg.FitWarning, match="`spread` ran to the edge"):
        fit = jg.glm("y ~ 1", {"y": y}, NORMAL_WITH_A_SMALL_SPREAD)
    assert fit.params.estimate["spread"] == approx(1)
    assert np.isnan(fit.params.se["spread"])
    assert [*fit.coef, *fit.se] == approx([y.mean(), len(y) ** -0.5])
    assert fit.loglik == approx(stats.norm.logpdf(y, y.mean()).sum())


# Amounts with no zeros are a gamma's, of power 2, and counts are a Poisson's, of power 1.
@pytest.mark.parametrize(("response", "edge"), [("amount", 1.99), ("n", 1.01)])
def test_a_tweedie_power_at_its_edge_is_held_there(book, response, edge):
    with pytest.warns(jg.FitWarning, match="`power` ran to the edge"):
        fit = jg.glm(f"{response} ~ a + x", book[:200], "tweedie")
    assert fit.power == approx(edge)
    assert np.isnan(fit.params.se["power"])
    held = fit.update(power=edge)
    assert [*fit.coef, *fit.se] == approx([*held.coef, *held.se], rel=1e-5)


def test_a_best_mean_on_the_edge_of_its_range_is_reported():
    # The best line gives the first row a mean of exactly 0, where the likelihood still has a slope.
    fit = jg.glm("y ~ x", {"y": [0, 0, 0, 1, 5, 9], "x": range(6)}, link="identity")
    assert fit.converged
    assert fit.fitted.tolist() == approx([0, 1, 2, 3, 4, 5], abs=1e-9)
    assert "edge of the valid means" in fit.summary()


def test_a_coefficient_that_grows_without_bound_is_reported():
    # Level b has a mean of 0, which a log link reaches only in the limit.
    with pytest.warns(jg.FitWarning, match="did not converge: .* grow without bound"):
        fit = jg.glm("y ~ g", {"y": [3, 5, -1, 1], "g": list("aabb")}, "gaussian", link="log")
    assert not fit.converged
    assert "without bound" in fit.summary()
    assert fit.fitted.tolist() == approx([4, 4, 0, 0], abs=1e-6)


def test_a_family_without_a_variance_uses_observed_information(book):
    custom = jg.glm("n ~ a + x", book, jg.family(negative_binomial, params={"alpha": (1.0, 0, None)}))
    np.testing.assert_allclose(custom.vcov(), jg.glm("n ~ a + x", book, "nb2").vcov("observed"), rtol=1e-5)
    assert "observed information" in custom.summary()
    with pytest.raises(jg.InputError, match="`variance`"):
        custom.residuals("pearson")
    with pytest.raises(jg.InputError, match="`cdf`"):
        custom.residuals("quantile")
