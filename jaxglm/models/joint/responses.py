"""What a joint model says of each row's response: its distribution, its variance and its deviance."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxglm.engine.matrix.rowwise import apply_rows
from jaxglm.errors import InputError
from jaxglm.families.base import Distribution, with_slope
from jaxglm.families.joint import JointDensity
from jaxglm.families.links import LINKS
from jaxglm.families.special import softplus
from jaxglm.models.joint.rows import FAR, JointRows, normal_nodes

_HALVINGS = 50
_LEAST_LOG_MEAN = -30.0
"""Here a truncated count is 1 to rounding error."""
_LOG_MEAN_ABOVE_COUNT = 10.0


@dataclass(frozen=True)
class _WithZeros:
    """0 with the chance whose logit is `zero`, and else one of the `counts`, which may be `truncated`."""

    counts: Any
    zero: np.ndarray
    truncated: bool

    def _given_above_zero(self, chance: np.ndarray, in_the_limit: np.ndarray) -> np.ndarray:
        """As its mean falls to 0, a truncated count becomes 1."""
        above = self.counts.sf(np.zeros(len(self.zero)))
        return np.where(above > 0, chance / np.where(above > 0, above, 1.0), in_the_limit)

    def _own_sf(self, k: np.ndarray) -> np.ndarray:
        return self._given_above_zero(self.counts.sf(k), k < 1) if self.truncated else self.counts.sf(k)

    def pmf(self, k: np.ndarray) -> np.ndarray:
        own = self.counts.pmf(k)
        if self.truncated:
            own = np.where(k == 0, 0.0, self._given_above_zero(own, k == 1))
        return np.where(k == 0, special.expit(self.zero), 0.0) + special.expit(-self.zero) * own

    def cdf(self, k: np.ndarray) -> np.ndarray:
        own = 1 - self._own_sf(k) if self.truncated else self.counts.cdf(k)
        return np.where(k < 0, 0.0, special.expit(self.zero) + special.expit(-self.zero) * own)

    def sf(self, k: np.ndarray) -> np.ndarray:
        return np.where(k < 0, 1.0, special.expit(-self.zero) * self._own_sf(k))

    def _truncated_draws(self, generator: np.random.Generator) -> np.ndarray:
        """By inversion, since at a small mean drawing again until a count is above 0 would never end."""
        tail = 1 - generator.random(len(self.zero))
        low = np.zeros(len(tail))
        high = np.ones(len(tail))
        while (is_short := self._own_sf(high) >= tail).any():
            low = np.where(is_short, high, low)
            high = np.where(is_short, 2 * high, high)
        for _ in range(int(np.log2(high.max()))):
            middle = np.ceil((low + high) / 2)
            is_short = self._own_sf(middle) >= tail
            low = np.where(is_short, middle, low)
            high = np.where(is_short, high, middle)
        return high

    def rvs(self, random_state: np.random.Generator) -> np.ndarray:
        own = (
            self._truncated_draws(random_state)
            if self.truncated
            else self.counts.rvs(random_state=random_state)
        )
        return np.where(random_state.random(len(own)) < special.expit(self.zero), 0, own)


def joint_distribution(
    rows: JointRows, weight: np.ndarray, effects: np.ndarray | float = 0.0
) -> Distribution:
    """Given the sum of each row's random `effects`."""
    family = rows.model.family
    law = rows.law(effects)
    mean = family.link.invert(law.eta)
    is_outside = (mean < family.support.low) | (mean > family.support.high)
    if rows.joint.terms and (is_outside | (law.eta < family.link.least_predictor)).any():
        raise InputError(
            f"With the {family.link.name} link, a random effect that was drawn puts a mean outside the range "
            f"of the {rows.model.name} family. Fit with a link that cannot, such as the log or the logit."
        )
    own = family.distribution(mean, weight, law.theta, law.dispersion)  # type: ignore[arg-type]
    if law.zero is None:
        return own
    return Distribution(_WithZeros(own.law, law.zero, rows.model.density.zeros == "hurdle"), own.scale, True)


@dataclass(frozen=True)
class _Variance:
    """The mean of the variance given the effects, plus the variance of the mean given them."""

    density: JointDensity
    has_effects: bool

    def __call__(self, w: Array, variance: Array, eta: Array, *rest: Any) -> Array:
        family = self.density.family
        others = (*rest[:-1], *rest[-1])
        own_weight = jnp.ones_like(w) if family.weights_repeat else w

        def given(eta: Array) -> tuple[Array, Array]:
            law = self.density.law((eta, *others))
            mean = family.link.mean(eta)
            share = self.density.share_above_zero((eta, *others), w)
            own = law.dispersion * family.variance(mean, own_weight, law.theta)  # type: ignore[arg-type]
            return share * mean.value, share * (own + (1 - share) * mean.value**2)

        if not self.has_effects:
            return given(eta)[1] * own_weight / w
        points, weights = normal_nodes(family.link)
        means, variances = jax.vmap(lambda point: given(eta + jnp.sqrt(variance) * point))(points)
        # A far node can leave the range of the means, where the response has no variance to add.
        within = weights @ jnp.where(variances > 0, variances, 0.0)
        return (within + weights @ (means - (weights @ means)[None]) ** 2) * own_weight / w


def joint_variance(rows: JointRows, weight: np.ndarray) -> np.ndarray:
    """A priori, and with the dispersion in it."""
    function = _Variance(rows.model.density, bool(rows.joint.terms))
    return apply_rows(function, weight, rows.effects.variance, *rows.arguments(), shared=rows.joint.scalars)


@dataclass(frozen=True)
class _Deviance:
    """The saturated model gives each row its best mean and chance of a zero, and keeps its dispersion."""

    density: JointDensity

    def _best_truncated(self, y: Array, w: Array, others: tuple[Array, ...]) -> Array:
        """The kernel at the best mean, which lies below the count."""
        family = dataclasses.replace(self.density.family, link=LINKS["log"])
        density = dataclasses.replace(self.density, family=family)

        def kernel(eta: Array) -> Array:
            return density.kernel((eta, jnp.full_like(y, -FAR), *others), y, w)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            rises = with_slope(kernel, middle)[1] > 0
            return jnp.where(rises, middle, ends[0]), jnp.where(rises, ends[1], middle)

        ends = (jnp.full_like(y, _LEAST_LOG_MEAN), jnp.log1p(y) + _LOG_MEAN_ABOVE_COUNT)
        return kernel(jax.lax.fori_loop(0, _HALVINGS, halve, ends)[0])

    def __call__(self, y: Array, w: Array, *rest: Any) -> Array:
        at = (*rest[:-1], *rest[-1])
        density = self.density
        family = density.family
        if density.zeros == "hurdle":
            return 2 * (jnp.where(y == 0, 0.0, self._best_truncated(y, w, at[2:])) - density.kernel(at, y, w))
        law = density.law(at)
        own = family.deviance(y, family.link.mean(law.eta), w, law.theta)  # type: ignore[arg-type]
        if density.zeros is None:
            return own / law.dispersion
        repeats = w if family.weights_repeat else 1.0
        return jnp.where(y == 0, -2 * density.kernel(at, y, w), own + 2 * repeats * softplus(law.zero))


def joint_deviance(rows: JointRows, response: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Over each row's own dispersion. It is for a model without random effects."""
    function = _Deviance(rows.model.density)
    return apply_rows(function, response, weight, *rows.arguments(), shared=rows.joint.scalars)
