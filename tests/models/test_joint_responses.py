"""Residuals, statistics and simulation of joint models, against SciPy's distributions and closed forms."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import jaxglm as jg
from jaxglm.models.fit import rows_of
from jaxglm.models.residuals import distribution

COUNTS = np.arange(80)[:, None]


@pytest.fixture(scope="module")
def rows():
    generator = np.random.default_rng(3)
    x = generator.normal(size=600)
    g = generator.integers(30, size=600)
    h = generator.integers(12, size=600)
    effect = generator.normal(0, 0.5, 30)[g] + generator.normal(0, 0.4, 30)[g] * x
    mean = np.exp(0.7 + 0.3 * x)
    shape = np.exp(1 + 0.5 * x)
    return pd.DataFrame({"x": x, "g": g, "h": h}).assign(
        n=generator.poisson(mean) * (generator.random(600) > 0.3),
        m=generator.poisson(mean * np.exp(effect + generator.normal(0, 0.4, 12)[h])),
        size=generator.gamma(shape, 100 * mean / shape),
    )


def best_truncated(count):
    def misfit(eta):
        return stats.poisson.logsf(0, np.exp(eta)) - stats.poisson.logpmf(count, np.exp(eta))

    return -optimize.minimize_scalar(misfit, bounds=(-25, 5), options={"xatol": 1e-9}).fun if count else 0.0


@pytest.mark.parametrize("part", ["zero", "hurdle"])
def test_a_model_of_zeros_against_its_listed_chances(rows, part):
    fit = jg.glm("n ~ x", rows, **{part: "~ x"})
    zero = fit.predict(type="zero").to_numpy()
    own = stats.poisson.pmf(COUNTS, fit.predict(type="count").to_numpy())
    if part == "hurdle":
        own = (COUNTS > 0) * own / (1 - own[0])
    chances = (COUNTS == 0) * zero + (1 - zero) * own
    mean = (COUNTS * chances).sum(axis=0)
    variance = ((COUNTS - mean) ** 2 * chances).sum(axis=0)
    n = rows.n.to_numpy()
    seen = chances[n, rows.index]
    best = (
        rows.n.map({k: best_truncated(k) for k in set(n)}) if part == "hurdle" else stats.poisson.logpmf(n, n)
    )
    (law,) = rows_of(fit, "fitted").gather(lambda block: distribution(block).law)
    assert law.pmf(COUNTS) == approx(chances, abs=1e-12)
    assert fit.residuals("pearson").to_numpy() == approx((n - mean) / np.sqrt(variance))
    assert fit.residuals().to_numpy() ** 2 == approx(np.array(2 * (best - np.log(seen))), abs=1e-7)
    table = jg.goodness_of_fit(fit).value
    assert table["deviance"] == approx(2 * (best.sum() - fit.loglik))
    assert table["pearson"] == approx(((n - mean) ** 2 / variance).sum())
    upper = chances.cumsum(axis=0)[n, rows.index]
    place = (upper - stats.norm.cdf(fit.residuals("quantile"))) / seen
    assert place.min() > -1e-9 and place.max() < 1 + 1e-9
    assert stats.kstest(place, "uniform").pvalue > 0.001
    drawn = np.bincount(jg.simulate(fit, 50).to_numpy(int).ravel(), minlength=9)[:9]
    expected = 50 * chances.sum(axis=1)[:9]
    assert (np.abs(drawn - expected) < 4 * np.sqrt(expected)).all()
    assert jg.validate(fit, rows).expected == approx(mean.sum())


def test_each_row_has_its_own_dispersion(rows):
    fit = jg.glm("size ~ x", rows, "gamma", dispersion="~ x")
    dispersion = fit.predict(type="dispersion").to_numpy()
    size = rows["size"].to_numpy()
    law = stats.gamma(1 / dispersion, scale=fit.fitted * dispersion)
    best = stats.gamma.logpdf(size, 1 / dispersion, scale=size * dispersion)
    assert fit.residuals("pearson").to_numpy() == approx((size - law.mean()) / law.std())
    assert fit.residuals("quantile").to_numpy() == approx(stats.norm.ppf(law.cdf(size)))
    assert jg.goodness_of_fit(fit).value["scaled_deviance"] == approx(2 * (best - law.logpdf(size)).sum())
    assert stats.kstest(law.cdf(jg.simulate(fit, 20).to_numpy().T).ravel(), "uniform").pvalue > 0.001


def test_every_random_term_is_in_the_variance_and_is_shared_in_the_draws(rows):
    fit = jg.glmm("m ~ x + (1 + x | g) + (1 | h)", rows)
    slopes, intercept = (term.covariance for term in rows_of(fit, "fitted").model.joint.terms)

    def covariance(policies):
        z = np.c_[np.ones(len(policies)), policies.x]
        g, h = (policies[name].to_numpy() for name in "gh")
        logs = (g == g[:, None]) * (z @ slopes @ z.T) + (h == h[:, None]) * intercept[0, 0]
        mean = fit.predict(policies).to_numpy()
        return np.diag(mean) + np.outer(mean, mean) * np.expm1(logs)

    spread = np.sqrt(covariance(rows).diagonal())
    assert fit.residuals().to_numpy() == approx(((rows.m - fit.fitted) / spread).to_numpy())
    new = pd.DataFrame({"x": [1.0, 1.0, -1.0, 0.0], "g": [90, 90, 90, 91], "h": [1, 2, 3, 1]})
    draws = jg.simulate(fit, 6000, data=new).to_numpy()
    expected = covariance(new)
    scale = np.sqrt(expected.diagonal())
    assert draws.mean(axis=1) == approx(fit.predict(new).to_numpy(), rel=0.06)
    assert np.corrcoef(draws) == approx(expected / scale / scale[:, None], abs=0.06)
    assert np.isnan(fit.deviance)
