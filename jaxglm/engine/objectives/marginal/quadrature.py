"""Adaptive Gauss-Hermite quadrature over each group's log effect u, bent to the skew of its posterior."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy import special

NODE_COUNTS = (8, 16, 32, 64, 128, 256)

_MODE_TOLERANCE = 1e-4
"""On Newton's step, in units of the posterior's width or of u, whichever is less."""
_MAX_MODE_STEPS = 200
_SHORT_TAIL_WIDTH = 0.8
"""Where both tails are short, plain nodes drawn in this much need half the count that bent ones do."""
_LEAST_SKEW = 1e-6
_SERIES_IS_EXACT = 0.03
"""Below this signed root, iterating on the series would only add rounding."""
_SERIES_RANGE = (-2.5, 3.0)
_NODE_STEPS = 3
_POLYNOMIAL_RANGE = 3.5
_POLYNOMIAL_DEGREE = 25
_U_RANGE = (-600.0, 100.0)
"""Within it, neither the effect nor its square overflows or is 0."""


@functools.cache
def hermite_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the integral of f(z) dz."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights * np.exp(nodes**2 / 2)


class Shape(NamedTuple):
    """Each group's log posterior at its `mode`: its `width`, and its `skew` on the scale of u."""

    mode: Array
    width: Array
    skew: Array

    def bend(self, node: ArrayLike, weight: ArrayLike) -> tuple[Array, Array]:
        """A node of `hermite_rule` as a value of u, and its weight.

        They are exact for a log-gamma posterior with this skew, whose long tail defeats a plain shift
        and scale: the node is the signed root of its fall from the peak.
        """
        root = node * self.width * self.skew
        is_near = jnp.abs(root).max() < _POLYNOMIAL_RANGE
        step, slope = lax.cond(is_near, _step_by_polynomial, _step_by_newton, root)
        return jnp.clip(self.mode + step / self.skew, *_U_RANGE), weight * self.width * slope


def _step_by_newton(root: Array) -> tuple[Array, Array]:
    """The step with exp(step) - 1 - step = root^2 / 2 and the sign of the root; and its slope in the root."""
    fall = root**2 / 2
    series = root * (
        1 + root * (-1 / 6 + root * (1 / 36 + root * (-1 / 270 + root * (1 / 4320 + root / 17010))))
    )
    step = jnp.where(root < _SERIES_RANGE[0], -1 - fall, series)
    step = jnp.where(root > _SERIES_RANGE[1], jnp.log(1 + fall + 2 * jnp.sqrt(jnp.abs(root))), step)
    for _ in range(_NODE_STEPS):
        slope = jnp.exp(step) - 1
        step -= (slope - step - fall) / slope
    step = jnp.where(jnp.abs(root) < _SERIES_IS_EXACT, series, step)
    return step, root / (step + fall)


@functools.cache
def _slope_polynomial() -> np.ndarray:
    """The step's slope in the root, to about 1e-9. The step is -W(-exp(-1 - fall)) - 1 - fall."""

    def slope(root: np.ndarray) -> np.ndarray:
        return -root / (1 + special.lambertw(-np.exp(-1 - root**2 / 2), np.where(root > 0, -1, 0)).real)

    ends = [-_POLYNOMIAL_RANGE, _POLYNOMIAL_RANGE]
    return (
        np.polynomial.Chebyshev.interpolate(slope, _POLYNOMIAL_DEGREE, ends)
        .convert(kind=np.polynomial.Polynomial)
        .coef
    )


def _step_by_polynomial(root: Array) -> tuple[Array, Array]:
    """The same, several times as fast. Any map gives a valid rule, so long as the slope is the map's own."""
    step = slope = jnp.zeros_like(root)
    for power, coefficient in reversed(list(enumerate(_slope_polynomial().tolist()))):
        slope = slope * root + coefficient
        step = (step + coefficient / (power + 1)) * root
    return step, slope


def first_mode(claims: np.ndarray, expected: np.ndarray, variance: float) -> np.ndarray:
    """Where the search starts: the mode for Poisson claims and a gamma effect."""
    return np.log((1 + variance * claims) / (1 + variance * expected))


class _Search(NamedTuple):
    mode: Array
    second: Array
    third: Array
    last_step: Array
    steps: Array


def find_shape(
    slopes: Callable[[Array], tuple[Array, Array, Array]], start: Array, short_tails: bool
) -> Shape:
    """Newton's method, given the log posterior's first three `slopes`.

    Every posterior here is log-concave, and steps of at most 1 converge on it.
    """

    def improve(search: _Search) -> _Search:
        first, second, third = slopes(search.mode)
        step = jnp.clip(-first / second, -1.0, 1.0)
        longest = jnp.max(jnp.abs(step) * jnp.sqrt(jnp.maximum(-second, 1.0)))
        return _Search(search.mode + step, second, third, longest, search.steps + 1)

    def goes_on(search: _Search) -> Array:
        return (search.last_step > _MODE_TOLERANCE) & (search.steps < _MAX_MODE_STEPS)

    found = lax.while_loop(goes_on, improve, _Search(start, start, start, jnp.float64(jnp.inf), jnp.int32(0)))
    width = lax.rsqrt(-found.second)
    if short_tails:
        return Shape(found.mode, _SHORT_TAIL_WIDTH * width, jnp.full_like(width, _LEAST_SKEW))
    skew = found.third / found.second
    return Shape(found.mode, width, jnp.where(jnp.abs(skew) < _LEAST_SKEW, _LEAST_SKEW, skew))
