"""A family's log-density as a function of the linear predictors of its mean, zeros and dispersion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxglm.families.base import Family
from jaxglm.families.links import plain_mean
from jaxglm.families.parameters import Parameter
from jaxglm.families.special import softplus

DISPERSION = Parameter("dispersion", 1.0, 0.0, math.inf)
_LEAST_CHANCE = 1e-300


class Law(NamedTuple):
    """Each row's distribution. `zero` is the logit of the chance of a zero, if that is modelled."""

    eta: Any
    zero: Any
    theta: tuple[Any, ...]
    dispersion: Any


@dataclass(frozen=True)
class JointDensity:
    """Its arguments, `at`, are the `predictors`, each a column, and then the `scalars` on their free scales.

    `zeros` says how the chance of a zero acts. If the dispersion `varies`, a predictor gives its log: that of
    the family's own dispersion, or else of its one parameter. `fixed` holds the family's parameters, or is
    None.
    """

    family: Family
    fixed: tuple[float, ...] | None
    zeros: Literal["zero", "hurdle"] | None = None
    varies: bool = False

    @property
    def predictors(self) -> tuple[str, ...]:
        return ("mean", *(["zero"] if self.zeros else []), *(["dispersion"] if self.varies else []))

    @property
    def scalars(self) -> tuple[Parameter, ...]:
        """The family's parameters that no formula gives, and then any dispersion."""
        own = self.family.parameters if self.fixed is None else ()
        if self.family.has_dispersion:
            return own if self.varies else (*own, DISPERSION)
        return () if self.varies else own

    def law(self, at: Sequence[Any], xp: Any = jnp) -> Law:
        count = len(self.predictors)
        values = [
            parameter.constrain(free, xp) for parameter, free in zip(self.scalars, at[count:], strict=True)
        ]
        if self.varies:
            values.append(xp.exp(at[count - 1]))
        dispersion = values.pop() if self.family.has_dispersion else 1.0
        theta = tuple(values) if self.fixed is None else tuple(xp.asarray(value) for value in self.fixed)
        return Law(at[0], at[1] if self.zeros else None, theta, dispersion)

    def _own_kernel(self, law: Law, y: Array, w: Array) -> Array:
        """Of the family alone. At a count of 0 it is the whole log-density."""
        family = self.family
        mean = family.link.mean(law.eta)
        theta: Any = law.theta
        if family.has_dispersion:
            return -family.deviance(y, mean, w, theta) / (2 * law.dispersion)
        return (
            family.joint_log_kernel(y, mean, w, theta)
            if family.parameters
            else family.log_kernel(y, mean, w, theta)
        )

    def kernel(self, at: Sequence[Array], y: Array, w: Array) -> Array:
        """The log-density less `rest`."""
        law = self.law(at)
        if self.zeros is None:
            return self._own_kernel(law, y, w)
        repeats = w if self.family.weights_repeat else 1.0
        own = self._own_kernel(law, y, self._own_weight(w))
        log_zero = -softplus(-law.zero)
        above = own - softplus(law.zero)
        if self.zeros == "hurdle":
            return repeats * jnp.where(y == 0, log_zero, above - self._log_above_zero(law, w))
        # The likelier source of a zero is taken out of the sum, so that no derivative cancels.
        log_odds = law.zero - own
        is_extra = log_odds > 0
        either = jnp.where(is_extra, log_zero, above) + softplus(jnp.where(is_extra, -log_odds, log_odds))
        return repeats * jnp.where(y == 0, either, above)

    def _own_weight(self, w: Array) -> Array:
        """A weight that repeats a row multiplies the whole log-density, and is no part of the family's."""
        return jnp.ones_like(w) if self.family.weights_repeat else w

    def _log_above_zero(self, law: Law, w: Array) -> Array:
        at_zero = self._own_kernel(law, jnp.zeros_like(w), self._own_weight(w))
        return jnp.log(-jnp.expm1(jnp.minimum(at_zero, -_LEAST_CHANCE)))

    def rest(self, at: Sequence[Array], y: Array, w: Array) -> Array:
        """The part of the log-density that does not depend on the mean. It can be costly."""
        family = self.family
        law = self.law(at)
        theta: Any = law.theta
        if family.has_dispersion or family.sums_saturated_apart:
            return family.saturated(y, w / law.dispersion, theta)
        if family.parameters or family.weights_repeat:  # the kernel is the whole log-density
            return jnp.zeros_like(y)
        # The mean cancels, so one that every family allows serves, however wild the predictor is.
        mean = plain_mean(jnp.full_like(y, 0.5))
        return family.log_density(y, mean, w, theta, jnp.ones(())) - family.log_kernel(y, mean, w, theta)

    @property
    def rest_varies(self) -> bool:
        """Whether `rest` holds anything that is estimated."""
        is_apart = self.family.has_dispersion or self.family.sums_saturated_apart
        return is_apart and (self.varies or bool(self.scalars))

    def share_above_zero(self, at: Sequence[Array], w: Array) -> Array:
        """What the family's own moments are multiplied by."""
        law = self.law(at)
        if self.zeros is None:
            return jnp.ones_like(w)
        log_share = -softplus(law.zero)
        return jnp.exp(log_share if self.zeros == "zero" else log_share - self._log_above_zero(law, w))

    def mean(self, at: Sequence[Array], w: Array) -> Array:
        return self.family.link.mean(at[0]).value * self.share_above_zero(at, w)
