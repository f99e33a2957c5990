"""A random-effect fit's information, against the Hessian of a brute-force likelihood on a dense design."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import special, stats
from pytest import approx

import jaxglm as jg

GRID_STEP = 0.06
GRID = np.arange(-5.5, 5.5, GRID_STEP)
AREAS = 260  # just enough to count as a wide factor


def uneven_panel(policies: int, years: int) -> pd.DataFrame:
    """A policy's rows have very different means, so their scores' covariance is far from rank one."""
    generator = np.random.default_rng(3)
    policy = np.repeat(np.arange(policies), years)
    rows = len(policy)
    frame = pd.DataFrame(
        {
            "policy": policy,
            "home": policy % AREAS,
            "visited": generator.permutation(rows) % AREAS,
            "a": generator.choice(list("pqr"), rows),
            "x": generator.normal(size=rows),
            "t": generator.uniform(0.5, 2, rows),
        }
    )
    effect = generator.lognormal(0, 0.8, policies)[policy]
    noise = generator.gamma(3, 1 / 3, rows)
    return frame.assign(n=generator.poisson(8 * frame.t * np.exp(frame.x) * effect * noise))


def brute_force_hessian(fit, frame):
    """The log-likelihood, its gradient and its Hessian in the coefficients, log variance and log alpha."""
    x = jg.model_matrix(fit.formula, frame).to_numpy()
    n = frame.n.to_numpy(float)[:, None]
    policy = frame.policy.to_numpy()
    size = x.shape[1]

    def loglik(at):
        mean = jnp.exp((x @ at[:size] + np.log(frame.t.to_numpy()))[:, None] + GRID[None])
        if fit.alpha:
            shape = jnp.exp(-at[-1])
            rows = special.gammaln(n + shape) - special.gammaln(shape) - special.gammaln(n + 1)
            rows += n * jnp.log(mean / shape) - (n + shape) * jnp.log1p(mean / shape)
        else:
            rows = stats.poisson.logpmf(n, mean)
        joint = jax.ops.segment_sum(rows, policy, policy.max() + 1)
        joint += stats.norm.logpdf(GRID[None], scale=jnp.exp(at[size] / 2))
        return (special.logsumexp(joint, axis=1) + np.log(GRID_STEP)).sum()

    others = [fit.random["variance"], fit.alpha] if fit.alpha else [fit.random["variance"]]
    at = np.concatenate([fit.coef, np.log(others)])
    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(loglik))(at)
        hessian = jax.jit(lambda at: jax.lax.map(jax.linearize(jax.grad(loglik), at)[1], jnp.eye(len(at))))(
            at
        )
        return float(value), np.asarray(gradient), np.asarray(hessian)


@pytest.mark.parametrize(
    ("terms", "policies", "years"),
    [
        ("a * x", 60, 12),
        ("a + x + factor(home)", 2 * AREAS, 3),  # the wide factor's block stays diagonal
        ("a * x + factor(visited)", 2 * AREAS, 3),  # it does not
    ],
)
def test_the_covariance_is_the_inverse_of_the_hessian(terms, policies, years):
    frame = uneven_panel(policies, years)
    fit = jg.glmm(f"n ~ {terms} + offset(log(t)) + (1 | policy)", frame, "nb2")
    loglik, gradient, hessian = brute_force_hessian(fit, frame)
    covariance = np.linalg.inv(-hessian)
    se = np.sqrt(covariance.diagonal())
    size = len(fit.coef)
    assert fit.loglik == approx(loglik, abs=1e-5)
    assert np.abs(covariance @ gradient / se).max() < 1e-5
    assert (
        np.abs((fit.vcov() - covariance[:size, :size]) / np.outer(se[:size], se[:size])).max(axis=None) < 1e-6
    )
    assert fit.random["se"] == approx(fit.random["variance"] * se[size], rel=1e-6)


def test_pooled_rows_give_the_same_hessian():
    frame = uneven_panel(2 * AREAS, 3)
    frame["n"] = np.minimum(frame.n, 8) + 1  # wide posteriors, which the grid resolves
    frame["t"] = 1.0
    frame["n"] *= 1 + frame.policy % 3
    fit = jg.glmm("n ~ a * x + factor(visited) + offset(log(t)) + (1 | policy)", frame)
    loglik, _, hessian = brute_force_hessian(fit, frame)
    assert fit.loglik == approx(loglik, abs=1e-5)
    np.testing.assert_allclose(fit.se, np.sqrt(np.linalg.inv(-hessian).diagonal()[:-1]), rtol=1e-6)


def test_thousands_of_coefficients():
    """With one row for each group, a gamma effect is the negative binomial."""
    generator = np.random.default_rng(0)
    rows = 40_000
    frame = pd.DataFrame(
        {"policy": range(rows), "area": np.arange(rows) % 4_000, "x": generator.normal(size=rows)}
    )
    frame["n"] = generator.poisson(5 * np.exp(frame.x / 3) * generator.gamma(2, 0.5, rows))
    fit = jg.glmm("n ~ factor(area) + x + (1 | policy)", frame, mixing="gamma")
    plain = jg.glm("n ~ factor(area) + x", frame, "nb2")
    assert [fit.loglik, fit.random["variance"]] == approx([plain.loglik, plain.alpha], rel=1e-7)
    np.testing.assert_allclose(fit.coef, plain.coef, atol=1e-6)
    np.testing.assert_allclose(fit.se, np.sqrt(np.diag(plain.vcov("observed"))), rtol=1e-5)
