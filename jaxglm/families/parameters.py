"""The parameters of a family or a random effect, beside the coefficients."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

Theta = Array | np.ndarray
"""A family's parameters, in order."""


class Parameter(NamedTuple):
    """The solver moves a parameter on a scale without bounds."""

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


class ParameterEstimate(NamedTuple):
    value: float
    se: float = np.nan
    estimated: bool = True
