"""The decomposition's standard errors against the true spread of its estimates.

Measuring a spread to 1% takes thousands of portfolios, too many to fit one by one. With one rating factor
the fitted rates are weighted means, so NumPy makes the estimates for all of them at once, from the formulas
of docs/variation.md. jaxglm then takes many of the portfolios stacked as one. It must give the same
estimates as those formulas, and errors that are the spread over the root of the number stacked.
"""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg

RUNS = 3000
ROWS = 900
STACKED = 140
TOLERANCE = 0.06
"""The spread and the errors are each measured to about 1.3%."""

LEVEL = np.random.default_rng(0).integers(3, size=ROWS)
EXPOSURE = np.random.default_rng(1).uniform(0.5, 2, ROWS)
CLAIMS = 1 + np.arange(ROWS) % 4
RATE = np.array([2.0, 3.0, 4.5])[LEVEL]
XI = 0.125


def stack(column):
    """One long portfolio, of a single run."""
    return np.broadcast_to(column, (RUNS, ROWS))[:STACKED].reshape(1, -1)


def mean(values, weight):
    return (values * weight).sum(axis=1) / np.broadcast_to(weight, values.shape).sum(axis=1)


def fitted_rates(level, observed, weight):
    rates = np.zeros(observed.shape)
    for code in range(3):
        rates += (level == code) * mean(observed, weight * (level == code))[:, None]
    return rates


def figures(rate, total, noise, weight):
    """`total` is each row's variance about its rate, and `noise` the part of it that is chance."""
    centre = mean(rate, weight)
    explained = mean(rate**2, weight) - centre**2
    chance = mean(noise, weight)
    unexplained = mean(total, weight) - chance
    return pd.DataFrame(
        {
            "mean": centre,
            "explained": explained,
            "unexplained": unexplained,
            "noise": chance,
            "r2": explained / (explained + unexplained + chance),
            "cid": explained / (explained + unexplained),
            "xi": unexplained / mean(rate**2, weight),
            "phi": 1 + unexplained / chance,
        }
    )


def assert_errors_are_the_spread(table, estimator, columns):
    stacked = estimator(**{name: stack(column) for name, column in columns.items()}).iloc[0]
    table = table.loc[stacked.index]
    assert table.estimate.to_dict() == approx(stacked.to_dict(), rel=1e-6)
    spread = estimator(**columns).std()
    assert (table.se * STACKED**0.5).to_dict() == approx(spread.to_dict(), rel=TOLERANCE)


def assert_near_the_truth(table, truth):
    truth = truth.iloc[0]
    distances = (table.estimate - truth) / table.se
    assert distances[truth.index].abs().max() < 3.5


def as_table(columns):
    return pd.DataFrame({name: stack(column)[0] for name, column in columns.items()})


def risks(generator):
    """With mean 1 and variance XI. Light tails keep the errors themselves steady."""
    return 1 + XI**0.5 * generator.choice([-1, 1], (RUNS, ROWS))


def amounts(generator, claims):
    """The total and the sum of squares of claims of 0.5 or 1.5, which have mean 1 and variance 0.25."""
    large = generator.binomial(claims, 0.5, (RUNS, ROWS))
    return 0.5 * claims + large, 0.25 * claims + 2 * large


@pytest.fixture(scope="module")
def portfolios():
    generator = np.random.default_rng(2)
    claims = generator.poisson(EXPOSURE * RATE * risks(generator))
    cost, squares = amounts(generator, claims)
    return {"level": LEVEL, "t": EXPOSURE, "n": claims, "cost": cost, "squares": squares}


@pytest.mark.parametrize("weights", ["exposure", "inverse_variance", "given"])
def test_claim_counts(portfolios, weights):
    def estimator(level, t, n, given, **_):
        rate = fitted_rates(level, n / t, t)
        weight = {"exposure": t, "inverse_variance": t / rate, "given": given}[weights]
        return figures(rate, (n / t - rate) ** 2, n / t**2, weight)

    columns = portfolios | {"given": CLAIMS}
    fit = jg.glm("n ~ factor(level)", as_table(columns), exposure="t")
    assert_errors_are_the_spread(jg.decompose(fit, 2, weights).table, estimator, columns)


def test_overdispersed_counts():
    def estimator(level, t, n):
        rate = fitted_rates(level, n / t, t)
        phi = ((n - t * rate) ** 2 / (t * rate)).mean(axis=1, keepdims=True)
        return figures(rate, phi * rate / t, rate / t, t).drop(columns="xi")

    claims = np.random.default_rng(3).negative_binomial(EXPOSURE * RATE / 0.5, 1 / 1.5, (RUNS, ROWS))
    columns = {"level": LEVEL, "t": EXPOSURE, "n": claims}
    fit = jg.glm("n ~ factor(level)", as_table(columns), "quasipoisson", exposure="t")
    assert_errors_are_the_spread(jg.decompose(fit, overdispersed=True).table, estimator, columns)


@pytest.mark.parametrize(
    ("response", "options", "exponent"),
    [
        ("cost", {"family": "quasipoisson", "exposure": "t"}, 1),
        # With exposure as an offset, Tweedie's equations weigh a rate by t^(2 - power).
        ("cost", {"family": "tweedie", "power": 1.6, "exposure": "t"}, 0.4),
        ("cost / t", {"family": "tweedie", "power": 1.6, "weights": "t"}, 1),
    ],
)
def test_claim_cost(portfolios, response, options, exponent):
    def estimator(level, t, cost, squares, **_):
        rate = fitted_rates(level, cost / t, t**exponent)
        return figures(rate, (cost / t - rate) ** 2, squares / t**2, t)

    fit = jg.glm(f"{response} ~ factor(level)", as_table(portfolios), **options)
    table = jg.decompose(fit, 2, squares="squares").table
    assert_errors_are_the_spread(table, estimator, portfolios)
    rate = RATE[None]
    noise = 1.25 * rate / EXPOSURE
    assert_near_the_truth(table, figures(rate, XI * rate**2 + noise, noise, EXPOSURE))


@pytest.mark.parametrize("family", ["gamma", "invgauss"])
def test_average_claim(family):
    def estimator(level, n, cost, squares):
        rate = fitted_rates(level, cost / n, n)
        psi = ((squares - cost**2 / n) / rate**2).sum(axis=1, keepdims=True) / (n - 1).sum()
        return figures(rate, (cost / n - rate) ** 2, psi * rate**2 / n, n)

    generator = np.random.default_rng(4)
    size = RATE * risks(generator)
    cost, squares = amounts(generator, CLAIMS)
    columns = {"level": LEVEL, "n": CLAIMS, "cost": size * cost, "squares": size**2 * squares}
    fit = jg.glm("cost / n ~ factor(level)", as_table(columns), family, weights="n")
    table = jg.decompose(fit, 2, squares="squares").table
    assert_errors_are_the_spread(table, estimator, columns)
    rate = RATE[None]
    noise = 0.25 * (1 + XI) * rate**2 / CLAIMS
    assert_near_the_truth(table, figures(rate, XI * rate**2 + noise, noise, CLAIMS))


@pytest.mark.parametrize("by", ["policy", "period"])
def test_policies_with_three_periods(by):
    def in_policies(rows):
        return rows.reshape(*rows.shape[:-1], -1, 3)

    def estimator(level, t, n):
        rate = fitted_rates(level, n / t, t)
        result = figures(rate, (n / t - rate) ** 2, n / t**2, t)
        xi = result["xi"]
        expected = in_policies(t * rate)
        residual = in_policies(n) - expected
        if by == "policy":
            time = in_policies(t).sum(axis=-1)
            total = (residual.sum(axis=-1) / time) ** 2
            noise = in_policies(n).sum(axis=-1) / time**2
            result = figures(expected.sum(axis=-1) / time, total, noise, time).assign(xi=xi)
        for lag in (1, 2):
            products = (residual[..., lag:] * residual[..., :-lag]).sum(axis=(1, 2))
            scale = (expected[..., lag:] * expected[..., :-lag]).sum(axis=(1, 2))
            result[lag] = products / (xi * scale)
        return result

    generator = np.random.default_rng(5)
    risk = in_policies(risks(generator))
    for year in (1, 2):
        kept = generator.random(risk.shape[:2]) < 0.6
        risk[..., year] = np.where(kept, risk[..., year - 1], risk[..., year])
    # Many claims, because a ratio to xi is far from linear in a small portfolio with few.
    claims = generator.poisson(4 * EXPOSURE * RATE * risk.reshape(RUNS, ROWS))
    columns = {"level": LEVEL, "t": EXPOSURE, "n": claims}
    frame = as_table(columns)
    frame = frame.assign(id=frame.index // 3, year=frame.index % 3)
    fit = jg.glm("n ~ factor(level)", frame, exposure="t")
    result = jg.decompose(fit, 2, policy="id", period="year", by=by)
    assert_errors_are_the_spread(pd.concat([result.table, result.autocorrelation]), estimator, columns)
