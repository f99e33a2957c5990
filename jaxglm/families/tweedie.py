"""Tweedie families: variance mu^power."""

import functools
import importlib
import math
from collections.abc import Mapping
from typing import Any

import jax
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
from jaxglm.families.special import (
    LOG_TWO_PI,
    half_poisson_deviance,
    positive,
    stirling_error,
    with_two_slopes,
)
from jaxglm.runtime import chores

_SERIES_TERMS = 96
_TERMS_AT_ONCE = 8
_RATIOS = 5
_NEGLIGIBLE_TERM = -40.0
_START_TOLERANCE = 1e-2
POWER_RANGE = (1.01, 1.99)
# The general formulas divide by zero at the powers 1 and 2, and these four have closed forms.
_CLOSED_FORMS = {0.0: Gaussian, 1.0: QuasiPoisson, 2.0: Gamma, 3.0: InverseGaussian}


def _load_optimizer() -> None:
    importlib.import_module("scipy.optimize")


def _log_terms(counts: Array, claims: Array, shape: Array) -> Array:
    deviance = half_poisson_deviance(counts, claims)
    return -(1 + shape) * deviance - stirling_error(counts) - stirling_error(counts * shape)


def _term_ratios(counts: Array, claims: Array, shape: Array) -> list[Array]:
    """A term's derivatives in the log of `claims` and in `shape`, over the term: two first, three second."""
    excess = counts - claims
    by_claims = (1 + shape) * excess
    by_shape = -half_poisson_deviance(counts, claims) - counts * stirling_error(counts * shape, order=1)
    return [
        by_claims,
        by_shape,
        by_claims**2 - (1 + shape) * claims,
        by_claims * by_shape + excess,
        by_shape**2 - counts**2 * stirling_error(counts * shape, order=2),
    ]


@functools.partial(jax.jit, static_argnums=0)
def _sum_series(with_ratios: bool, claims: Array, shape: Array, first: Array, stride: Array) -> Array:
    """The log of the sum over the counts `first`, `first` + `stride`, ..., until the terms have died away.

    Any further rows are the means of `_term_ratios`, weighted by the terms.
    """

    def add_terms(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, old_peak, sums, _ = state
        counts = (
            first[:, None] + stride[:, None] * (done + jnp.arange(_TERMS_AT_ONCE, dtype=claims.dtype))[None]
        )
        logs = _log_terms(counts, claims[:, None], shape)
        # The sums are in units of the largest term so far, since the terms themselves may underflow.
        peak = jnp.maximum(old_peak, lax.stop_gradient(logs).max(axis=1))
        goes_on = ((counts[:, -1] < claims) | (logs[:, -1] - peak > _NEGLIGIBLE_TERM)).any()
        terms = jnp.exp(logs - peak[:, None])
        factors = _term_ratios(counts, claims[:, None], shape) if with_ratios else []
        parts = jnp.stack([terms, *(terms * factor for factor in factors)])
        return done + _TERMS_AT_ONCE, peak, sums * jnp.exp(old_peak - peak)[None] + parts.sum(axis=2), goes_on

    empty = jnp.zeros((1 + _RATIOS if with_ratios else 1, len(claims)))
    start: tuple[Array, ...] = (jnp.zeros(()), jnp.full_like(claims, -jnp.inf), empty, jnp.array(True))
    _, peak, sums, _ = lax.while_loop(lambda state: state[3] & (state[0] < _SERIES_TERMS), add_terms, start)
    # As one array, since JAX would make another loop for each choice of results that is used.
    return jnp.concatenate([peak[None] + jnp.log(sums[:1]), sums[1:] / sums[:1]])


def _series_value(log_claims: Array, shape: Array, claims: Array, first: Array, stride: Array) -> Array:
    return _sum_series(False, claims, shape, first, stride)[0]


@jax.jit
def _series_slopes(
    log_claims: Array, shape: Array, claims: Array, first: Array, stride: Array
) -> tuple[Array, ...]:
    value, by_claims, by_shape, *second = _sum_series(True, claims, shape, first, stride)
    products = (by_claims**2, by_claims * by_shape, by_shape**2)
    return value, by_claims, by_shape, *(mean - part for mean, part in zip(second, products, strict=True))


_log_series = with_two_slopes(_series_value, _series_slopes)


@jax.jit
def _half_deviance_slopes(log_mu: Array, power: Array, mu: Array, y: Array) -> tuple[Array, ...]:
    """Half the unit deviance at a power between 1 and 2, in the order of `with_two_slopes`."""
    excess = jnp.log(positive(y)) - log_mu

    def box_cox(exponent: Array) -> tuple[Array, Array, Array]:
        """((y / mu)^exponent - 1) / exponent, with two derivatives in the power."""
        growth = jnp.where(y > 0, jnp.expm1(exponent * excess), -1.0)
        inverse = 1 / exponent
        value = growth * inverse
        slope = (value - excess * (1 + growth)) * inverse
        return value, slope, (2 * slope + excess**2 * (1 + growth)) * inverse

    pairs = zip(box_cox(1 - power), box_cox(2 - power), strict=True)
    gap, slope, curvature = (y * first - mu * second for first, second in pairs)
    unscaled = (
        gap,
        mu - y,
        slope - log_mu * gap,
        (2 - power) * mu - (1 - power) * y,
        log_mu * (y - mu),
        curvature - 2 * log_mu * slope + log_mu**2 * gap,
    )
    scale = jnp.exp((1 - power) * log_mu)
    return tuple(scale * part for part in unscaled)


_half_deviance = with_two_slopes(lambda *values: _half_deviance_slopes(*values)[0], _half_deviance_slopes)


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
    saturated_is_series = True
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
        log_claims = jnp.log(w) + (2 - power) * jnp.log(amount) - jnp.log(2 - power)
        series = _log_series(log_claims, shape, claims, first, stride)
        series += jnp.log(stride / amount) + jnp.log(shape) / 2 - LOG_TWO_PI
        return jnp.where(y > 0, series, 0.0)

    def distribution(self, mu: np.ndarray, w: np.ndarray, theta: Theta, dispersion: float) -> Distribution:
        return Distribution(_CompoundLaw(np.maximum(mu, 1e-300), dispersion / w, float(theta[0])))

    @property
    def joint(self) -> Family:
        return PowerAndDispersion(self.link)

    def pilot(self, guess: tuple[float, ...]) -> HeldFamily:
        chores.offer(_load_optimizer)  # `start` will need it, and it is slow to import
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
        # Without this, XLA rewrites each derivative's parameters differently, and cannot share their series.
        theta = lax.optimization_barrier(theta)
        return super().saturated(y, w / theta[1], theta)

    def joint_log_kernel(self, y: Array, mean: Mean, w: Array, theta: Theta) -> Array:
        return -w * _half_deviance(mean.log, theta[0], mean.value, y) * (1 / theta[1])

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
