"""Adaptive Gauss-Hermite quadrature over each group's log effect, bent to the skew of its posterior."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxglm.families.base import with_slope

NODE_COUNTS = (8, 16, 32, 64, 128, 256)


class Rule(NamedTuple):
    """The first `count` nodes and weights for the integral of f(z) dz. One shape, so one compile."""

    count: Any
    nodes: Any
    weights: Any


@functools.cache
def rule(count: int) -> Rule:
    nodes, weights = special.roots_hermitenorm(count)
    padding = (0, NODE_COUNTS[-1] - count)
    return Rule(np.int32(count), np.pad(nodes, padding), np.pad(weights * np.exp(nodes**2 / 2), padding))


Derivatives = Callable[[Array], tuple[Array, Array, Array, Array]]


def materialize(function: Callable[[], Any], never_negative: Array) -> Any:
    """`function()`, kept in memory.

    XLA would else work it out again for every row or column that reads it.
    """
    function = jax.jit(function)
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(function))
    return lax.cond(never_negative >= 0, function, lambda: blank)


def three_slopes(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array, Array]:
    """A function's values with its first three derivatives."""
    ((value, first), (_, second)), (_, (_, third)) = with_slope(
        lambda x: with_slope(lambda x: with_slope(function, x), x), at
    )
    return value, first, second, third


class Shape(NamedTuple):
    """Each group's log posterior at its `mode`: its `peak`, its `width`, and `skew` on the scale of u."""

    mode: Array
    peak: Array
    width: Array
    skew: Array

    def node(self, points: Rule, k: Array) -> tuple[Array, Array, Array]:
        return materialize(lambda: self._node(points, k), points.count)

    def _node(self, points: Rule, k: Array) -> tuple[Array, Array, Array]:
        """The k-th node u, the effect exp(u), and the weight.

        They are exact for a log-gamma posterior with this skew, whose long tail defeats a plain shift
        and scale: z is the signed root of its fall from the peak.
        """
        root = points.nodes[k] * self.width * self.skew
        series = root * (
            1 + root * (-1 / 6 + root * (1 / 36 + root * (-1 / 270 + root * (1 / 4320 + root / 17010))))
        )
        fall, near = root**2 / 2, jnp.abs(root) < 0.03  # where the iteration would only add rounding
        step = jnp.where(
            root > 3,
            jnp.log(1 + fall + 2 * jnp.sqrt(jnp.abs(root))),
            jnp.where(root < -2.5, -1 - fall, series),
        )
        for _ in range(3):
            slope = jnp.exp(step) - 1
            step -= (slope - step - fall) / slope
        step = jnp.where(near, series, step)
        u = jnp.clip(self.mode + step / self.skew, -600.0, 100.0)
        return u, jnp.exp(u), points.weights[k] * self.width * root / (step + fall)


def find_shape(derivatives: Derivatives, start: Array, short_tails: bool) -> Shape:
    """Newton's method. Every posterior here is log-concave, and steps of at most 1 converge on it.

    Where both tails are short, plain nodes drawn in a little need half the count that bent ones do.
    """

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, first, second, _ = derivatives(state[0])
        step = jnp.clip(-first / second, -1.0, 1.0)
        return state[0] + step, jnp.max(jnp.abs(step) * jnp.sqrt(jnp.maximum(-second, 1.0))), state[2] + 1

    initial = (start, jnp.float64(jnp.inf), jnp.int32(0))
    mode = lax.while_loop(lambda state: (state[1] > 1e-4) & (state[2] < 200), improve, initial)[0]
    peak, _, second, third = derivatives(mode)
    width, skew = lax.rsqrt(-second), third / second
    if short_tails:
        width, skew = 0.8 * width, jnp.zeros_like(skew)
    return Shape(mode, peak, width, jnp.where(jnp.abs(skew) < 1e-6, 1e-6, skew))


def integrate(shape: Shape, points: Rule, log_integrand: Callable[[Array, Array], Array]) -> Array:
    """The log of each group's integral. Forward derivatives pass through it, with the nodes held."""

    def add(k: Array, total: Array) -> Array:
        u, effect, weight = shape.node(points, k)
        return total + weight * jnp.exp(log_integrand(u, effect) - shape.peak)

    return shape.peak + jnp.log(lax.fori_loop(jnp.int32(0), points.count, add, jnp.zeros_like(shape.peak)))
