"""The binomial family. The response is a proportion, and the weight is its number of trials."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.errors import InputError
from jaxglm.families.base import Distribution, Family, Support, scipy_law
from jaxglm.families.links import Mean
from jaxglm.families.parameters import Theta
from jaxglm.families.special import positive, saturated_poisson


class Binomial(Family):
    name = "binomial"
    support = Support(0.0, 1.0)
    default_link = "logit"
    canonical_link = "logit"
    concave_links = ("probit", "cloglog")
    concave_powers = (0.0, 1.0)
    takes_trials = True

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return w * (y * mean.log + (1 - y) * mean.log_complement)

    def saturated(self, y: Array, w: Array, theta: Theta) -> Array:
        # Two Poisson counts, given their total.
        return saturated_poisson(w * y) + saturated_poisson(w * (1 - y)) - saturated_poisson(w)

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        best = y * jnp.log(positive(y)) + (1 - y) * jnp.log(positive(1 - y))
        return 2 * (w * best - self.log_kernel(y, mean, w, theta))

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        return jnp.exp(mean.log + mean.log_complement) / w

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> Distribution:
        trials = np.rint(w)
        if not np.allclose(trials, w):
            raise InputError("A binomial distribution needs whole numbers of trials in `weights`.")
        return Distribution(scipy_law("binom", trials.astype(np.int64), mu), trials, discrete=True)


class QuasiBinomial(Binomial):
    name = "quasibinomial"
    has_dispersion = True

    @property
    def has_likelihood(self) -> bool:
        return False
