"""What the jitted passes over groups share: a loop over tiles."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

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
