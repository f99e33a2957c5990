"""Families for amounts. A prior weight divides the dispersion."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.families.base import Distribution, Family, Measure, Support, scipy_law
from jaxglm.families.links import Mean
from jaxglm.families.parameters import Theta
from jaxglm.families.special import LOG_TWO_PI, log_ratio, stirling_error


class Gaussian(Family):
    name = "gaussian"
    default_link = "identity"
    canonical_link = "identity"
    has_dispersion = True

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return -self.deviance(y, mean, w, theta) / 2

    def saturated(self, y: Array, w: Array, theta: Theta) -> Array:
        return (jnp.log(w) - LOG_TWO_PI) / 2

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return w * (y - mean.value) ** 2

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        return 1 / w

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> Distribution:
        return Distribution(scipy_law("norm", mu, np.sqrt(dispersion / w)))


class Gamma(Family):
    name = "gamma"
    measure = Measure.AMOUNT
    support = Support(0.0, includes_low=False)
    canonical_link = "inverse"
    concave_links = ("log",)
    has_dispersion = True

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return -w * (y * jnp.exp(-mean.log) + mean.log)

    def saturated(self, y: Array, w: Array, theta: Theta) -> Array:
        return (jnp.log(w) - LOG_TWO_PI) / 2 - stirling_error(w) - jnp.log(y)

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        residual = y - mean.value
        return 2 * w * (residual / mean.value - log_ratio(y, mean.value, residual))

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        return mean.value**2 / w

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> Distribution:
        return Distribution(scipy_law("gamma", w / dispersion, scale=mu * dispersion / w))


class InverseGaussian(Family):
    name = "invgauss"
    canonical_link = "1/mu^2"
    concave_links = ("inverse",)
    survives_infinite_mean = True
    measure = Measure.AMOUNT
    support = Support(0.0, includes_low=False)
    has_dispersion = True

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        inverse = jnp.exp(-mean.log)
        return w * inverse * (1 - y * inverse / 2)

    def saturated(self, y: Array, w: Array, theta: Theta) -> Array:
        return (jnp.log(w) - LOG_TWO_PI - 3 * jnp.log(y)) / 2

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return w * (y - mean.value) ** 2 / (y * mean.value**2)

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        return mean.value**3 / w

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> Distribution:
        return Distribution(scipy_law("invgauss", mu * dispersion / w, scale=w / dispersion))
