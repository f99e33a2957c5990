"""What the engine needs to know about a response distribution."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.families.links import Link, Mean

Theta = Any
"""The family's extra parameters, in order: a JAX or NumPy vector."""


class Parameter(NamedTuple):
    """An extra parameter. The solver moves it on a scale without bounds."""

    name: str
    start: float
    low: float = -math.inf
    high: float = math.inf

    def constrain(self, free: Any, xp: Any = jnp) -> Any:
        if self.low > -math.inf and self.high < math.inf:
            return self.low + (self.high - self.low) / (1 + xp.exp(-free))
        if self.low > -math.inf:
            return self.low + xp.exp(free)
        return self.high - xp.exp(-free) if self.high < math.inf else free

    def unconstrain(self, value: float) -> float:
        if self.low == -math.inf and self.high == math.inf:
            return value
        above = math.log(value - self.low) if self.low > -math.inf else 0.0
        return above - (math.log(self.high - value) if self.high < math.inf else 0.0)

    def slope(self, value: float) -> float:
        """d value / d free, to carry a standard error back."""
        gaps = [gap for gap in (value - self.low, self.high - value) if gap < math.inf]
        return math.prod(gaps) / (self.high - self.low if len(gaps) == 2 else 1.0)


class Support(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = True


@dataclass(frozen=True)
class Family:
    """A log-density and a variance function. Instances are hashable: they key the compiled passes.

    In every method `y` is the response and `w` the prior weight of each row.
    """

    link: Link

    name: ClassVar[str]
    support: ClassVar[Support] = Support()
    canonical_link: ClassVar[str | None] = None
    has_dispersion: ClassVar[bool] = False
    counts_claims: ClassVar[bool] = False

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return ()

    @property
    def has_variance(self) -> bool:
        return True

    @property
    def has_expected_information(self) -> bool:
        return True

    @property
    def has_likelihood(self) -> bool:
        return True

    @property
    def has_cdf(self) -> bool:
        return self.has_likelihood

    @property
    def has_sampler(self) -> bool:
        return self.has_likelihood

    @property
    def boundaries(self) -> tuple[float | None, float | None]:
        """The responses that are fitted best by an infinite linear predictor."""
        low, high = self.link.limits
        reaches_low = self.support.includes_low and low == self.support.low
        return (low if reaches_low else None, high if high == self.support.high else None)

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        """The log-density at unit dispersion, less terms that do not hold the mean."""
        raise NotImplementedError

    def joint_log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        """The same, keeping the terms that hold an extra parameter."""
        return self.log_density(y, mean, w, theta, jnp.ones(()))

    def log_density(self, y: Array, mean: Mean, w: Array, theta: Theta, dispersion: Array) -> Array:
        return self.saturated(y, w / dispersion, theta) - self.deviance(y, mean, w, theta) / (2 * dispersion)

    def saturated(self, y: Array, w: Array, theta: Theta) -> Array:
        """The log-density of y at mean y."""
        return jnp.full_like(y, jnp.nan)

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        raise NotImplementedError

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        """Var(y) at unit dispersion."""
        raise NotImplementedError

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> "Distribution":
        """Only for a family that `has_cdf` or `has_sampler`."""
        raise NotImplementedError


class Distribution(NamedTuple):
    """The law of `scale` times the response. `law` has SciPy's `cdf`, `sf` and `rvs`."""

    law: Any
    scale: np.ndarray | float = 1.0
    discrete: bool = False


def scipy_law(name: str, *shape: Any, **options: Any) -> Any:
    from scipy import stats  # slow to import, and only residuals and simulation need it

    return getattr(stats, name)(*shape, **options)


def with_slope(function: Any, x: Array) -> tuple[Any, Any]:
    """A row-by-row function's values and derivatives."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))
