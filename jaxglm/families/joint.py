"""A family's log-density as a function of several linear predictors: its mean, its zeros and its dispersion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxglm.families.base import Family
from jaxglm.families.parameters import Parameter

DISPERSION = Parameter("dispersion", 1.0, 0.0, math.inf)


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
        repeats, w = (w, jnp.ones_like(w)) if self.family.weights_repeat else (1.0, w)
        log_zero = -jnp.logaddexp(0.0, -law.zero)
        above = self._own_kernel(law, y, w) - jnp.logaddexp(0.0, law.zero)
        if self.zeros == "zero":
            return repeats * jnp.where(y == 0, jnp.logaddexp(log_zero, above), above)
        return repeats * jnp.where(y == 0, log_zero, above - self._log_above_zero(law, w))

    def _log_above_zero(self, law: Law, w: Array) -> Array:
        return jnp.log(-jnp.expm1(jnp.minimum(self._own_kernel(law, jnp.zeros_like(w), w), -1e-300)))

    def rest(self, at: Sequence[Array], y: Array, w: Array) -> Array:
        """The part of the log-density that does not depend on the mean. It can be costly."""
        family = self.family
        law = self.law(at)
        theta: Any = law.theta
        if family.has_dispersion or family.sums_saturated_apart:
            return family.saturated(y, w / law.dispersion, theta)
        if family.parameters:
            return jnp.zeros_like(y)
        return family.log_density(y, family.link.mean(law.eta), w, theta, jnp.ones(())) - self._own_kernel(
            law, y, w
        )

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
        log_share = -jnp.logaddexp(0.0, law.zero)
        return jnp.exp(log_share if self.zeros == "zero" else log_share - self._log_above_zero(law, w))

    def mean(self, at: Sequence[Array], w: Array) -> Array:
        return self.family.link.mean(at[0]).value * self.share_above_zero(at, w)
