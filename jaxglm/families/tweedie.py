"""Tweedie families: variance mu^power."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy  # which loads `optimize` only when it is used
from jax import Array, lax
from scipy import special as scipy_special

from jaxglm.errors import InputError, is_number
from jaxglm.families.base import Distribution, Family, FittedRows, HeldFamily, Measure, Support
from jaxglm.families.continuous import Gamma, Gaussian, InverseGaussian
from jaxglm.families.counts import QuasiPoisson
from jaxglm.families.links import LINKS, Mean
from jaxglm.families.parameters import Parameter, Theta
from jaxglm.families.special import LOG_TWO_PI, half_poisson_deviance, positive, stirling_error

_SERIES_TERMS = 96
_TERMS_AT_ONCE = 8
_NEGLIGIBLE_TERM = -40.0
_START_TOLERANCE = 1e-2
POWER_RANGE = (1.01, 1.99)
# The general formulas divide by zero at the powers 1 and 2, and these four have closed forms.
_CLOSED_FORMS = {0.0: Gaussian, 1.0: QuasiPoisson, 2.0: Gamma, 3.0: InverseGaussian}


def _log_series(claims: Array, shape: Array, first: Array, stride: Array) -> Array:
    """The log of the sum over the counts `first`, `first` + `stride`, ..., until the terms have died away."""

    def log_terms(counts: Array, claims: Array, shape: Array) -> Array:
        deviance = half_poisson_deviance(counts, claims)
        return -(1 + shape) * deviance - stirling_error(counts) - stirling_error(counts * shape)

    # The largest term is at a count next to the expected one. Near a power of 1, the other is far smaller.
    fixed_claims, fixed_shape = lax.stop_gradient((claims[:, None], shape))
    neighbours = jnp.maximum(jnp.floor(fixed_claims) + jnp.arange(2.0)[None], 1.0)
    peak = log_terms(neighbours, fixed_claims, fixed_shape).max(axis=1, keepdims=True)

    def add_terms(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, total, _ = state
        counts = (
            first[:, None] + stride[:, None] * (done + jnp.arange(_TERMS_AT_ONCE, dtype=claims.dtype))[None]
        )
        terms = log_terms(counts, claims[:, None], shape) - peak
        goes_on = ((counts[:, -1] < claims) | (terms[:, -1] > _NEGLIGIBLE_TERM)).any()
        return done + _TERMS_AT_ONCE, total + jnp.exp(terms).sum(axis=1), goes_on

    start = (jnp.zeros(()), jnp.zeros_like(claims), jnp.array(True))
    _, total, _ = lax.while_loop(lambda state: state[2] & (state[0] < _SERIES_TERMS), add_terms, start)
    return peak[:, 0] + jnp.log(total)


class Tweedie(Family):
    """A power above 2. The subclasses differ in the responses that they allow."""

    name = "tweedie"
    support = Support(0.0, includes_low=False)
    measure = Measure.AMOUNT
    options = ("power",)
    has_dispersion = True
    survives_infinite_mean = True

    def holding(self, given: Mapping[str, float]) -> HeldFamily:
        power = given["power"]
        if not is_number(power) or 0 < power < 1:
            raise InputError(f"`power` must be a number that is at most 0 or at least 1, not {power!r}.")
        if power in _CLOSED_FORMS:
            return HeldFamily(_CLOSED_FORMS[power](self.link), ())
        kind = NegativePower if power < 0 else CompoundPoisson if power < 2 else Tweedie
        return HeldFamily(kind(self.link), (float(power),))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("power", 1.5, *POWER_RANGE),)

    @property
    def has_likelihood(self) -> bool:
        return False

    def log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        power = theta[0]
        return w * jnp.exp((1 - power) * mean.log) * (y / (1 - power) - mean.value / (2 - power))

    def deviance(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        power = theta[0]
        excess = jnp.log(positive(y)) - mean.log
        first = y * jnp.expm1((1 - power) * excess) / (1 - power)
        second = mean.value * jnp.expm1((2 - power) * excess) / (2 - power)
        above_zero = w * jnp.exp((1 - power) * mean.log) * (first - second)
        return 2 * jnp.where(y > 0, above_zero, -self.log_kernel(y, mean, w, theta))

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        return jnp.exp(theta[0] * mean.log) / w


class NegativePower(Tweedie):
    support = Support()
    measure = Measure.COST
    needs_positive_mean = True
    survives_infinite_mean = False


class CompoundPoisson(Tweedie):
    """A power between 1 and 2: a Poisson number of gamma claims."""

    support = Support(0.0)
    measure = Measure.COST
    concave_links = ("log",)
    survives_infinite_mean = False

    @property
    def has_likelihood(self) -> bool:
        return True

    def saturated(self, y: Array, w: Array, theta: Theta) -> Array:
        """Dunn and Smyth's series over the number of claims, summed in logs about its largest term.

        A wide series is a smooth bell, so every k-th term times k gives its sum to rounding error.
        """
        power = theta[0]
        amount = positive(y)
        shape = (2 - power) / (power - 1)
        claims = w * amount ** (2 - power) / (2 - power)
        centre = lax.stop_gradient(claims)
        stride = jnp.maximum(1.0, jnp.floor(jnp.sqrt(centre * lax.stop_gradient(power - 1)) / 2.5))
        first = jnp.maximum(1.0, jnp.round(centre) - stride * (_SERIES_TERMS // 2 - 4))
        series = _log_series(claims, shape, first, stride)
        series += jnp.log(stride / amount) + jnp.log(shape) / 2 - LOG_TWO_PI
        return jnp.where(y > 0, series, 0.0)

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> Distribution:
        return Distribution(_CompoundLaw(np.maximum(mu, 1e-300), dispersion / w, float(theta[0])))

    @property
    def joint(self) -> Family:
        return PowerAndDispersion(self.link)

    def pilot(self, guess: tuple[float, ...]) -> HeldFamily:
        return HeldFamily(self, guess[:1] or (self.parameters[0].start,))

    def start(self, pilot: FittedRows, guess: tuple[float, ...]) -> tuple[float, ...]:
        return pilot.theta[0], self._best_dispersion(pilot, _START_TOLERANCE)[0]

    def log_likelihood(self, fitted: FittedRows) -> float:
        """At the maximum-likelihood dispersion."""
        return self._best_dispersion(fitted)[1]

    def _best_dispersion(self, fitted: FittedRows, tolerance: float = 1e-9) -> tuple[float, float]:
        """The dispersion that is best at a fit's means, and the log-likelihood there."""
        # The series holds no mean, so one compiled pass serves every link.
        saturated = fitted.saturated(PowerAndDispersion(LINKS["log"]))
        guess = np.log(max(fitted.deviance, 1e-300) / fitted.count)

        def loss(log_dispersion: float) -> float:
            dispersion = np.exp(log_dispersion)
            return float(fitted.deviance / (2 * dispersion) - saturated(np.append(fitted.theta, dispersion)))

        best = scipy.optimize.minimize_scalar(loss, bracket=(guess, guess + 1), options={"xtol": tolerance})
        return float(np.exp(best.x)), -float(best.fun)


class PowerAndDispersion(CompoundPoisson):
    """The part of the compound Poisson likelihood that holds the mean, for estimating the power.

    The rest, `saturated`, is costly and is zero without a claim, so it is summed over the claims alone.
    """

    has_dispersion = False
    sums_saturated_apart = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*super().parameters, Parameter("dispersion", 1.0, 0.0, math.inf))

    def at(self, theta: np.ndarray) -> HeldFamily:
        return HeldFamily(CompoundPoisson(self.link), (float(theta[0]),))

    def saturated(self, y: Array, w: Array, theta: Theta) -> Array:
        return super().saturated(y, w / theta[1], theta)

    def joint_log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return -self.deviance(y, mean, w, theta) / (2 * theta[1])

    def variance(self, mean: Mean, w: Array, theta: Theta) -> Array:
        return theta[1] * super().variance(mean, w, theta)


class _CompoundLaw:
    def __init__(self, mu: np.ndarray, dispersion: np.ndarray, power: float) -> None:
        self.claims = mu ** (2 - power) / (dispersion * (2 - power))
        self.shape = (2 - power) / (power - 1)
        self.scale = dispersion * (power - 1) * mu ** (power - 1)

    def rvs(self, random_state: np.random.Generator) -> np.ndarray:
        return random_state.gamma(self.shape * random_state.poisson(self.claims), self.scale)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return np.where(y < 0, 0.0, np.exp(-self.claims) + self._mix(y, scipy_special.gammainc, 0.0))

    def sf(self, y: np.ndarray) -> np.ndarray:
        return np.where(y < 0, 1.0, self._mix(y, scipy_special.gammaincc, -np.expm1(-self.claims)))

    def _mix(self, y: np.ndarray, tail: Any, at_zero: Any) -> np.ndarray:
        """A gamma tail, averaged over one claim or more."""
        result = np.broadcast_to(at_zero, y.shape).copy()
        rows = y > 0
        claims = self.claims[rows]
        amount = (y / self.scale)[rows]
        stride = np.maximum(1, np.floor(np.sqrt(claims * min(1, 1 / self.shape)) / 2.5))
        count = np.maximum(1, np.floor(claims - 9 * np.sqrt(claims)))
        last = claims + 9 * np.sqrt(claims) + 30
        total = np.zeros(len(claims))
        while (count <= last).any():
            chance = np.exp(scipy_special.xlogy(count, claims) - claims - scipy_special.gammaln(count + 1))
            total += stride * chance * tail(count * self.shape, amount)
            count = count + stride
        result[rows] = total
        return result
