"""The compound Poisson's given derivatives, beside autodiff of its definition as a mixture of gammas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

from jaxglm.families.links import LINKS
from jaxglm.families.tweedie import PowerAndDispersion

AMOUNTS = np.array([0.0, 1e-3, 0.4, 1.0, 3.0, 40.0])
WEIGHTS = np.array([0.5, 2.0, 1.0, 30.0, 0.1, 1.0])


def by_definition(at):
    eta, power, dispersion = at
    scale = dispersion / WEIGHTS
    claims = jnp.exp((2 - power) * eta) / (scale * (2 - power))
    claim_scale = scale * (power - 1) * jnp.exp((power - 1) * eta)
    counts = np.arange(1.0, 8000)[:, None]
    chances = counts * jnp.log(claims)[None] - claims[None] - special.gammaln(counts + 1)
    shapes = counts * (2 - power) / (power - 1)
    sizes = stats.gamma.logpdf(AMOUNTS[None, 1:], shapes, scale=claim_scale[None, 1:])
    return jnp.append(-claims[0], special.logsumexp(chances[:, 1:] + sizes, axis=0))


def by_family(at):
    family = PowerAndDispersion(LINKS["log"])
    mean = family.link.mean(jnp.full(len(AMOUNTS), at[0]))
    return family.joint_log_kernel(AMOUNTS, mean, WEIGHTS, at[1:]) + family.saturated(
        AMOUNTS, WEIGHTS, at[1:]
    )


def with_derivatives(density):
    return jax.jit(lambda at: (density(at), jax.jacfwd(density)(at), jax.jacfwd(jax.jacfwd(density))(at)))


def test_the_density_and_its_first_two_derivatives():
    ours = with_derivatives(by_family)
    theirs = with_derivatives(by_definition)
    with jax.enable_x64(True):
        for at in np.array([[0.3, 1.5, 1.0], [-2.0, 1.02, 0.7], [1.0, 1.98, 3.0], [0.0, 1.3, 0.02]]):
            for found, expected in zip(ours(at), theirs(at), strict=True):
                assert np.asarray(found) == pytest.approx(np.asarray(expected), rel=1e-6, abs=1e-6)
