"""What an integral over the effects depends on, and what it gives back."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.families import special
from jaxglm.families.base import Family, Theta
from jaxglm.families.links import plain_mean
from jaxglm.families.mixing import VARIANCE, Mixing


class Integrand(NamedTuple):
    """The rows' likelihood given the log effect u, times its prior. It keys the compiled passes.

    Its parameters are on their free scales: the variance first, then the family's.
    """

    family: Family
    mixing: Mixing

    def theta(self, free: Sequence[Array]) -> Theta:
        """From the family's own free parameters."""
        pairs = zip(self.family.parameters, free, strict=True)
        return jnp.array([parameter.constrain(value) for parameter, value in pairs])

    def log_prior(self, u: Array, free_variance: Array) -> Array:
        return self.mixing.log_density(u, VARIANCE.constrain(free_variance))

    def log_kernel(self, y: Array, eta: Array, w: Array, theta: Theta) -> Array:
        return self.family.log_kernel(y, self.family.link.mean(eta), w, theta)

    def saturated_kernel(self, y: Array, w: Array, theta: Theta) -> Array:
        """The kernel at a mean equal to y. A count of 0 is then certain."""
        count = special.positive(y)
        return jnp.where(y > 0, self.family.log_kernel(count, plain_mean(count), w, theta), 0.0)


class MarginalTerms(NamedTuple):
    """A chunk's marginal log-likelihood, less the saturated model's, and its derivatives.

    With X the chunk's design, the coefficients' gradient is X' `score`. Their information is
    X' diag(`weight`) X less S'S for each v in `factors`, where S sums v x by group.

    The other parameters have their own `gradient` and `information`, and X' `cross[i]` is the information
    between the i-th and the coefficients.
    """

    value: float
    score: np.ndarray
    weight: np.ndarray
    factors: Iterable[np.ndarray]
    cross: list[np.ndarray]
    gradient: np.ndarray
    information: np.ndarray
