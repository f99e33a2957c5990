"""What the jitted passes over groups share: a loop over tiles, and derivatives."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxglm.families.base import with_slope

T = TypeVar("T")


def materialize(function: Callable[[], T], never_negative: Array) -> T:
    """`function()`, kept in memory.

    XLA would else work it out again for every row or node that reads it. It cannot fuse across a branch.
    """
    function = jax.jit(function)  # traced once, though it is used twice
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(function))
    return lax.cond(never_negative >= 0, function, lambda: blank)


def map_tiles(function: Callable[..., T], count: Array, *arguments: Any) -> T:
    """`function` of the first `count` tiles, which run along the first axis of every array.

    The other tiles' results are 0. So the shapes are fixed, yet a short chunk takes little time.
    """
    function = jax.jit(function)  # traced once, though it is used twice
    capacity = len(jax.tree.leaves(arguments)[0])

    def fill(index: Array, results: T) -> T:
        tile = jax.tree.map(lambda array: lax.dynamic_index_in_dim(array, index, keepdims=False), arguments)
        found = materialize(lambda: function(*tile), count)
        return jax.tree.map(
            lambda array, own: lax.dynamic_update_index_in_dim(array, own, index, 0), results, found
        )

    shapes = jax.eval_shape(function, *jax.tree.map(lambda array: array[0], arguments))
    zeros = jax.tree.map(lambda shape: jnp.zeros((capacity, *shape.shape), shape.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), count, fill, zeros)


def three_slopes(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    """The first three derivatives of a function that acts on each entry alone."""

    def slope(x: Array) -> Array:
        return with_slope(function, x)[1]

    (first, second), (_, third) = with_slope(lambda x: with_slope(slope, x), at)
    return first, second, third


class WithSlopes(NamedTuple):
    """A log-density with its derivative in each parameter, and its second derivative in each pair i <= j."""

    value: Array
    first: list[Array]
    second: dict[tuple[int, int], Array]

    def flat(self) -> list[Array]:
        """The pairs come in the order of `numpy.triu_indices`."""
        return [self.value, *self.first, *(self.second[pair] for pair in sorted(self.second))]

    def ratios(self) -> list[Array]:
        """The density's own first and second derivatives, over the density. These are what integrate."""
        pairs = sorted(self.second)
        return [*self.first, *(self.second[i, j] + self.first[i] * self.first[j] for i, j in pairs)]


def _partial_slope(function: Callable[[tuple[Array, ...]], Any], position: int, at: tuple[Array, ...]) -> Any:
    """A function's value, and its derivative in one of its parameters."""
    return with_slope(lambda x: function((*at[:position], x, *at[position + 1 :])), at[position])


def two_slopes(function: Callable[[tuple[Array, ...]], Array], at: tuple[Array, ...]) -> WithSlopes:
    """Of a function that acts on each entry alone. XLA works out what the pairs share only once."""
    if not at:
        return WithSlopes(function(at), [], {})
    function = jax.jit(function)  # traced once for all pairs
    first = {}
    second = {}
    for i, j in itertools.combinations_with_replacement(range(len(at)), 2):
        (value, first[i]), (_, second[i, j]) = _partial_slope(
            functools.partial(_partial_slope, function, i), j, at
        )
    return WithSlopes(value, list(first.values()), second)
