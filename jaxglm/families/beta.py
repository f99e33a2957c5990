"""The beta family, for rates strictly between 0 and 1. A prior weight multiplies the precision."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.families.base import Distribution, Family, Support, scipy_law, with_slope
from jaxglm.families.links import LINKS, Mean
from jaxglm.families.parameters import Parameter, Theta
from jaxglm.families.special import LOG_TWO_PI, stirling_error

_NEWTON_STEPS = 30


class _OpenBeta:
    """SciPy's beta, whose draws round to 0 or 1 at a small shape. These stay where a refit takes them."""

    def __init__(self, first: np.ndarray, second: np.ndarray) -> None:
        self._law = scipy_law("beta", first, second)
        self.cdf = self._law.cdf
        self.sf = self._law.sf

    def rvs(self, random_state: np.random.Generator) -> np.ndarray:
        draws = self._law.rvs(random_state=random_state)
        return np.clip(draws, np.finfo(float).tiny, np.nextafter(1.0, 0.0))


class Beta(Family):
    """The shapes are mu p and (1 - mu) p, for the precision p. The variance is mu (1 - mu) / (1 + p)."""

    name = "beta"
    support = Support(0.0, 1.0, includes_low=False, includes_high=False)
    default_link = "logit"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("precision", 10.0, 0.0, math.inf),)

    @property
    def has_expected_information(self) -> bool:
        return False

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        """The whole log-density, in Stirling's form: differences of `lgamma` cancel at a high precision."""
        precision = w * theta[0]
        first = precision * mean.value
        second = precision * jnp.exp(mean.log_complement)
        log_y = jnp.log(y)
        log_complement = jnp.log1p(-y)
        divergence = first * (mean.log - log_y) + second * (mean.log_complement - log_complement)
        scale = (jnp.log(precision) + mean.log + mean.log_complement - LOG_TWO_PI) / 2
        correction = stirling_error(precision) - stirling_error(first) - stirling_error(second)
        return scale + correction - divergence - log_y - log_complement

    def log_density(self, y: Array, mean: Mean, w: Array, theta: Theta, dispersion: Array) -> Array:
        return self.log_kernel(y, mean, w, theta)

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        """From each row's own best mean, which is near y but not at it."""

        def density(logit: Array) -> Array:
            return self.log_kernel(y, LINKS["logit"].mean(logit), w, theta)

        def improve(_: int, logit: Array) -> Array:
            (_, slope), (_, curvature) = with_slope(lambda at: with_slope(density, at), logit)
            return logit + jnp.clip(slope / jnp.abs(curvature), -1.0, 1.0)

        precision = w * theta[0]
        start = jnp.log((y * precision + 0.5) / ((1 - y) * precision + 0.5))
        best = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, start)
        return 2 * (density(best) - self.log_kernel(y, mean, w, theta))

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        return jnp.exp(mean.log + mean.log_complement) / (1 + w * theta[0])

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> Distribution:
        precision = w * np.asarray(theta[0], float)
        return Distribution(_OpenBeta(mu * precision, (1 - mu) * precision))
