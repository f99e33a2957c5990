"""Distributions of a shared random effect, as densities of its logarithm u."""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxglm.families import special
from jaxglm.families.base import Parameter

VARIANCE = Parameter("variance", 0.5, 0.0, math.inf)


@dataclass(frozen=True)
class Mixing:
    """The effect has mean 1 and the given variance, unless a subclass says otherwise."""

    name: ClassVar[str]
    short_tails: ClassVar[bool] = False
    """Whether the log-density falls exponentially in u on both sides."""

    def log_density(self, u: Array, variance: Array) -> Array:
        raise NotImplementedError

    def slope_and_curvature(self, u: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
        """The log-density's first derivative, and minus its second."""
        raise NotImplementedError

    def draw(self, generator: np.random.Generator, variance: float, count: int) -> np.ndarray:
        """Effects, scaled to mean 1."""
        raise NotImplementedError

    def log_mean(self, variance: float) -> float:
        return 0.0

    def theta_variance(self, variance: float) -> float:
        """The variance of the effect scaled to mean 1."""
        return variance

    def variance_for(self, theta_variance: float) -> float:
        return theta_variance

    def has_closed_form(self, most_claims: float, whole: bool) -> bool:
        return False

    def log_poisson_mixture(self, claims: Array, log_mean: Array, variance: Array) -> Array:
        """The log-probability of the claims, over what it would be at a Poisson mean equal to them."""
        raise NotImplementedError


class Normal(Mixing):
    """u has mean 0 and the given variance."""

    name = "normal"

    def log_density(self, u: Array, variance: Array) -> Array:
        return -(u**2 / variance + jnp.log(variance) + special.LOG_TWO_PI) / 2

    def slope_and_curvature(self, u: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
        return -u / variance, np.full_like(u, 1 / variance)

    def draw(self, generator: np.random.Generator, variance: float, count: int) -> np.ndarray:
        return generator.lognormal(-variance / 2, math.sqrt(variance), count)

    def log_mean(self, variance: float) -> float:
        return variance / 2

    def theta_variance(self, variance: float) -> float:
        return math.expm1(min(variance, 700))

    def variance_for(self, theta_variance: float) -> float:
        return math.log1p(theta_variance)


class GammaMixing(Mixing):
    name = "gamma"

    def log_density(self, u: Array, variance: Array) -> Array:
        constant = (jnp.log(variance) + special.LOG_TWO_PI) / 2 + special.stirling_error(1 / variance)
        return (u - jnp.expm1(u)) / variance - constant

    def slope_and_curvature(self, u: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
        return -np.expm1(u) / variance, np.exp(u) / variance

    def draw(self, generator: np.random.Generator, variance: float, count: int) -> np.ndarray:
        return generator.gamma(1 / variance, variance, count)

    def has_closed_form(self, most_claims: float, whole: bool) -> bool:
        return True

    def log_poisson_mixture(self, claims: Array, log_mean: Array, variance: Array) -> Array:
        peak = special.saturated_negative_binomial(claims, 1 / variance) - special.saturated_poisson(claims)
        return peak - special.half_negative_binomial_deviance(claims, jnp.exp(log_mean), 1 / variance)


class InverseGaussianMixing(Mixing):
    name = "invgauss"
    short_tails = True

    def log_density(self, u: Array, variance: Array) -> Array:
        return (jnp.expm1(u) * jnp.expm1(-u) / variance - u - jnp.log(variance) - special.LOG_TWO_PI) / 2

    def slope_and_curvature(self, u: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
        return -np.sinh(u) / variance - 0.5, np.cosh(u) / variance

    def draw(self, generator: np.random.Generator, variance: float, count: int) -> np.ndarray:
        return generator.wald(1, 1 / variance, count)

    def has_closed_form(self, most_claims: float, whole: bool) -> bool:
        return whole and most_claims <= 2000  # the recurrence takes a step for each claim

    def log_poisson_mixture(self, claims: Array, log_mean: Array, variance: Array) -> Array:
        mean = jnp.exp(log_mean)
        root = jnp.sqrt(1 + 2 * variance * mean)

        def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """The ratio of Bessel functions K at the orders j + 1/2 and j - 1/2."""
            order = jnp.asarray(j, float)
            ratio = 1 / state[0] + (2 * order - 1) * variance / root
            return ratio, state[1] + jnp.where(order < claims - 0.5, jnp.log(ratio), 0.0)

        steps = jnp.rint(claims.max()).astype(jnp.int32)
        _, bessel = lax.fori_loop(jnp.int32(1), steps, step, (jnp.ones_like(mean), jnp.zeros_like(mean)))
        return (
            claims * (1 + log_mean - jnp.log(root * special.positive(claims)))
            - 2 * mean / (1 + root)
            + bessel
        )


MIXINGS = {mixing.name: mixing for mixing in (Normal(), GammaMixing(), InverseGaussianMixing())}
