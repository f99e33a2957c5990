"""Pieces of log-densities that stay accurate where differences of `lgamma` cancel."""

import math

import jax.numpy as jnp
from jax import Array

LOG_TWO_PI = math.log(2 * math.pi)
_STIRLING_SERIES = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SHIFT = 8


def stirling_error(x: Array) -> Array:
    """lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, for x > 0.

    Logs and ratios only, so its derivatives are cheap too.
    """
    small = x < _SHIFT
    low = jnp.where(small, x, 1.0)
    inverse = 1 / jnp.where(small, x + _SHIFT, x)
    series = jnp.zeros_like(inverse)
    for coefficient in _STIRLING_SERIES:
        series = series * inverse**2 + coefficient
    # (x + 1)(x + 2)...(x + 7), with the factors paired about x + 4.
    centre = low + 4
    rising = centre * (centre**2 - 1) * (centre**2 - 4) * (centre**2 - 9)
    top = low + _SHIFT
    correction = (low + 0.5) * jnp.log(top / low) + jnp.log(top**7 / rising) - _SHIFT
    return series * inverse + jnp.where(small, correction, 0.0)


def log_ratio(top: Array, bottom: Array, difference: Array) -> Array:
    """log(top / bottom), accurate near 1 and far from it, given top - bottom."""
    rises = difference >= 0
    size = jnp.log1p(jnp.where(rises, difference, -difference) / jnp.where(rises, bottom, top))
    return jnp.where(rises, size, -size)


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
    excess = stirling_error(count + size) - stirling_error(size) - jnp.log1p(count / size) / 2
    return saturated_poisson(y) + jnp.where(y > 0, excess, 0.0)
