"""The part of a log-likelihood that holds no mean. It is costly, but only rows with a claim have it."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.engine.matrix.chunks import Chunk
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.placement import Placement
from jaxglm.engine.objectives.likelihood import constrain
from jaxglm.engine.objectives.slopes import symmetric, two_slopes
from jaxglm.families.base import Family
from jaxglm.runtime.kernels import kernel
from jaxglm.runtime.parts import default_device, total

_ROWS = 128
_FEW_TILES = 64


@kernel(static=2)
def _tile_sum(family: Family, with_slopes: bool, shared: Array, tile: Array) -> Any:
    response, weight, repeats = tile
    if not with_slopes:
        return (repeats * family.saturated(response, weight, shared)).sum()

    def density(free: tuple[Array, ...]) -> Array:
        return family.saturated(response, weight, constrain(family.parameters, free))

    return jnp.stack(two_slopes(density, tuple(shared)).flat()) @ repeats


def _sum_run(
    family: Family,
    is_small: bool,
    placement: Placement,
    with_slopes: bool,
    shared: np.ndarray,
    lane: int,
    blocks: Iterator[tuple[list[np.ndarray]]],
) -> Any:
    tile_sum = _tile_sum.for_size(is_small)

    def sum_block(tiles: list[np.ndarray]) -> Any:
        # All of a block's tiles are queued before any is fetched, so the device is waited for once.
        queued = [tile_sum(family, with_slopes, shared, tile) for tile in tiles]
        return total(jax.device_get(queued))

    with default_device(placement.here().device(lane)):
        return total(sum_block(tiles) for (tiles,) in blocks)


def _pack(counts: bool, chunks: list[Chunk]) -> list[np.ndarray]:
    tiles = []
    for rows in (chunk.trimmed() for chunk in chunks):
        some = np.flatnonzero((rows.response > 0) & (rows.repeats > 0))
        claims = np.stack([rows.response[some], rows.weight[some], rows.repeats[some]])
        if counts:  # only a few different ones
            values, which = np.unique(claims[0] * claims[1], return_inverse=True)
            claims = np.stack([values, np.ones(len(values)), np.bincount(which, claims[2], len(values))])
        filler = np.tile([[1.0], [1.0], [0.0]], -claims.shape[1] % _ROWS)
        tiles += list(np.hstack([claims, filler]).reshape(3, -1, _ROWS).swapaxes(0, 1))
    return tiles


class Saturated:
    """The sum of the family's log-density at a mean equal to each response."""

    def __init__(self, design: Design, family: Family) -> None:
        self.family = family
        self.placement = design.placement
        self.tiles = design.parts.map(functools.partial(_pack, family.counts_claims))
        self.is_small = self.tiles.sum(len) <= _FEW_TILES

    def _sum(self, with_slopes: bool, shared: np.ndarray) -> Any:
        run = functools.partial(_sum_run, self.family, self.is_small, self.placement, with_slopes, shared)
        return total(self.tiles.runs(run, lanes=self.placement.lanes))

    def value(self, theta: np.ndarray) -> float:
        return float(self._sum(False, theta) or 0)

    def __call__(self, free: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """With its gradient and Hessian, in the free parameters."""
        found = self._sum(True, free)
        if found is None:
            return 0.0, np.zeros(len(free)), np.zeros((len(free),) * 2)
        (value,), gradient, upper = np.split(found, [1, 1 + len(free)])
        return value, gradient, symmetric(upper, len(free))
