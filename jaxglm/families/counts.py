"""Families for claim counts. With a prior weight w, the count is w y and its mean is w mu."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.families import special
from jaxglm.families.base import Distribution, Family, Parameter, Support, Theta, scipy_law
from jaxglm.families.links import Mean


class Poisson(Family):
    name = "poisson"
    support = Support(0.0)
    canonical_link = "log"
    counts_claims = True

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return w * (y * mean.log - mean.value)

    def saturated(self, y: Array, w: Array, theta: Theta) -> Array:
        return special.saturated_poisson(w * y)

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return 2 * w * special.half_poisson_deviance(y, mean.value)

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        return mean.value / w

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> Distribution:
        return Distribution(scipy_law("poisson", w * mu), w, discrete=True)


class QuasiPoisson(Poisson):
    name = "quasipoisson"
    has_dispersion = True

    @property
    def has_likelihood(self) -> bool:
        return False


class NegativeBinomial(Family):
    """A gamma mixture of Poissons. The two forms differ in how the gamma's shape follows the mean."""

    support = Support(0.0)
    counts_claims = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("alpha", 1.0, 0.0, math.inf),)

    def size(self, expected: Array, alpha: Array) -> Array:
        raise NotImplementedError

    def log_density(self, y: Array, mean: Mean, w: Array, theta: Theta, dispersion: Array) -> Array:
        count, expected = w * y, w * mean.value
        size = self.size(expected, theta[0])
        density = special.saturated_negative_binomial(count, size)
        density -= special.half_negative_binomial_deviance(count, expected, size)
        return jnp.where(expected >= 0, density, jnp.nan)

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        return mean.value / w + mean.value**2 / self.size(w * mean.value, theta[0])

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> Distribution:
        expected = np.maximum(w * mu, 1e-300)
        size = self.size(expected, theta[0])  # type: ignore[arg-type]
        return Distribution(scipy_law("nbinom", size, size / (size + expected)), w, discrete=True)


class NB2(NegativeBinomial):
    """Variance mu + alpha mu^2."""

    name = "nb2"

    def size(self, expected: Array, alpha: Array) -> Array:
        return 1 / alpha

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return w * y * mean.log - (w * y + 1 / theta[0]) * jnp.log1p(theta[0] * w * mean.value)

    def joint_log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        """Less the `saturated` part, which the solver sums over the distinct counts."""
        return jnp.where(mean.value >= 0, -self.deviance(y, mean, w, theta) / 2, jnp.nan)

    def saturated(self, y: Array, w: Array, theta: Theta) -> Array:
        return special.saturated_negative_binomial(w * y, 1 / theta[0])

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return 2 * special.half_negative_binomial_deviance(w * y, w * mean.value, 1 / theta[0])


class NB1(NegativeBinomial):
    """Variance (1 + alpha) mu."""

    name = "nb1"

    @property
    def has_expected_information(self) -> bool:
        return False

    def size(self, expected: Array, alpha: Array) -> Array:
        return expected / alpha

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return self.joint_log_kernel(y, mean, w, theta)

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        saturated = special.saturated_negative_binomial(w * y, special.positive(w * y) / theta[0])
        return 2 * (saturated - self.log_kernel(y, mean, w, theta))
