"""Derivatives of functions that act on each row alone, by forward-mode autodiff."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxglm.families.base import with_slope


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


def symmetric(upper: np.ndarray, size: int) -> np.ndarray:
    """The matrix of second derivatives, from its pairs in the order of `WithSlopes.flat`."""
    result = np.zeros((size, size))
    result[np.triu_indices(size)] = upper
    return result + np.triu(result, 1).T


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
