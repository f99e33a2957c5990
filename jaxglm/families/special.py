"""Pieces of log-densities that stay accurate where differences of `lgamma` cancel.

Their own derivatives are given, since autodiff of their branches would take seconds to compile.
Each is jitted so that it is traced once, however many derivatives use it.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LOG_TWO_PI = math.log(2 * math.pi)
_STIRLING_SERIES = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SHIFT = 8
_MANTISSA_BITS = 52
_ROOT_HALF_BITS = int(np.array(math.sqrt(0.5)).view(np.int64))
_LAST_ARTANH_POWER = 21


def _log_slope(order: int, inverse: Array) -> Array:
    """A derivative of log z, from 1 / z."""
    return (-1) ** (order - 1) * math.factorial(order - 1) * inverse**order


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _stirling_error(order: int, x: Array) -> Array:
    """Its derivative of that `order`. Stirling's series serves from 8 up, and a recurrence below."""
    small = x < _SHIFT
    low = jnp.where(small, x, 1.0)
    top = low + _SHIFT
    inverse = 1 / jnp.where(small, top, x)
    powers = range(2 * len(_STIRLING_SERIES) - 1, 0, -2)
    coefficients = [
        (-1) ** order * math.perm(power + order - 1, order) * coefficient
        for power, coefficient in zip(powers, _STIRLING_SERIES, strict=True)
    ]
    series = jnp.zeros_like(x)
    for coefficient in coefficients:
        series = series * inverse**2 + coefficient
    series *= inverse ** (order + 1)
    if order == 0:
        # (x + 1)(x + 2)...(x + 7), with the factors paired about x + 4.
        centre = low + 4
        rising = centre * (centre**2 - 1) * (centre**2 - 4) * (centre**2 - 9)
        correction = (low + 0.5) * jnp.log(top / low) + jnp.log(top**7 / rising) - _SHIFT
    else:
        steps = [1 / (low + k) for k in range(_SHIFT + 1)]
        slopes = [_log_slope(order, step) for step in steps]
        ends = (
            jnp.log(top / low)
            if order == 1
            else _log_slope(order - 1, steps[-1]) - _log_slope(order - 1, steps[0])
        )
        correction = ends - (slopes[0] + slopes[-1]) / 2 - sum(slopes[1:-1])
    return series + jnp.where(small, correction, 0.0)


@_stirling_error.defjvp
def _stirling_slope(order: int, values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    return _stirling_error(order, *values), _stirling_error(order + 1, *values) * changes[0]


def stirling_error(x: Array, order: int = 0) -> Array:
    """lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, for x > 0, or its derivative of that `order`."""
    return _stirling_error(order, x)


@jax.custom_jvp
@jax.jit
def log1p(x: Array) -> Array:
    """log(1 + x) to rounding error. XLA's own is not vectorised, and takes six times as long.

    With 1 + x = 2^k m for an m near 1, it is k log 2 + 2 artanh((m - 1) / (m + 1)), taken as a series.
    """
    bits = lax.bitcast_convert_type(1 + x, jnp.int64)
    k = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    excess = jnp.where(k == 0, x, lax.bitcast_convert_type(bits - (k << _MANTISSA_BITS), jnp.float64) - 1)
    ratio = excess / (2 + excess)
    square = ratio**2
    series = jnp.zeros_like(x)
    for power in range(_LAST_ARTANH_POWER, 0, -2):
        series = series * square + 2 / power
    result = k.astype(jnp.int32).astype(x.dtype) * math.log(2) + ratio * series
    return jnp.where((x > -1) & (x < jnp.inf), result, jnp.where(x >= -1, x * jnp.inf, jnp.nan))


@log1p.defjvp
def _log1p_slope(values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    return log1p(*values), changes[0] * (1 / (1 + values[0]))


@jax.custom_jvp
@jax.jit
def log_ratio(top: Array, bottom: Array, difference: Array) -> Array:
    """log(top / bottom), accurate near 1 and far from it, given top - bottom."""
    rises = difference >= 0
    size = log1p(jnp.abs(difference) / jnp.where(rises, bottom, top))
    return jnp.where(rises, size, -size)


@log_ratio.defjvp
def _log_ratio_slope(values: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    """Through the smaller of the two, as the value is, so that nothing cancels."""
    top, bottom, difference = values
    rises = difference >= 0
    smaller = jnp.where(rises, changes[1], changes[0]) / jnp.where(rises, bottom, top)
    return log_ratio(*values), (changes[2] - difference * smaller) / jnp.where(rises, top, bottom)


@jax.custom_jvp
def _logistic(x: Array) -> Array:
    smaller = jnp.exp(-jnp.abs(x))
    return jnp.where(x >= 0, 1.0, smaller) / (1 + smaller)


@_logistic.defjvp
def _logistic_slope(values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    chance = _logistic(*values)
    return chance, chance * _logistic(-values[0]) * changes[0]


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x)).

    Unlike those of `logaddexp`, its higher derivatives keep their digits in both tails.
    """
    return jnp.maximum(x, 0.0) + log1p(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_slope(values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    return softplus(*values), _logistic(*values) * changes[0]


def with_two_slopes(
    value: Callable[..., Array], slopes: Callable[..., Sequence[Array]]
) -> Callable[..., Array]:
    """`value`, with its first two derivatives in its first two arguments, a and b, taken from `slopes`.

    That gives the value, the derivatives in a and in b, and those in aa, ab and bb. Any further argument must
    be constant or follow from a and b. Autodiff would repeat the costly steps for each pair of parameters.
    """

    @jax.custom_jvp
    def function(*values: Array) -> Array:
        return value(*values)

    @jax.custom_jvp
    def with_first(*values: Array) -> tuple[Array, ...]:
        return tuple(slopes(*values)[:3])

    @function.defjvp
    def first(values: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
        result, by_a, by_b = with_first(*values)
        return result, by_a * changes[0] + by_b * changes[1]

    @with_first.defjvp
    def second(
        values: tuple[Array, ...], changes: tuple[Array, ...]
    ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        result, by_a, by_b, by_aa, by_ab, by_bb = slopes(*values)
        gradients = [(by_a, by_b), (by_aa, by_ab), (by_ab, by_bb)]
        return (result, by_a, by_b), tuple(one * changes[0] + other * changes[1] for one, other in gradients)

    return function


def positive(y: Array) -> Array:
    """`y`, with 1 standing in where a formula for y > 0 is about to be discarded."""
    return jnp.where(y > 0, y, 1.0)


def half_poisson_deviance(y: Array, mu: Array) -> Array:
    """y log(y / mu) - (y - mu)."""
    return jnp.where(y > 0, y * log_ratio(positive(y), mu, positive(y) - mu), 0.0) - (y - mu)


def saturated_poisson(y: Array) -> Array:
    """The Poisson log-probability of y at mean y."""
    return jnp.where(y > 0, -stirling_error(positive(y)) - (LOG_TWO_PI + jnp.log(positive(y))) / 2, 0.0)


def half_negative_binomial_deviance(y: Array, mu: Array, size: Array) -> Array:
    count = positive(y)
    claims = count * log_ratio(count * (mu + size), mu * (count + size), size * (count - mu))
    return jnp.where(y > 0, claims, 0.0) - size * log_ratio(y + size, mu + size, y - mu)


def saturated_negative_binomial(y: Array, size: Array) -> Array:
    """The negative binomial log-probability of y at mean y."""
    count = positive(y)
    excess = stirling_error(count + size) - stirling_error(size) - log1p(count / size) / 2
    return saturated_poisson(y) + jnp.where(y > 0, excess, 0.0)
