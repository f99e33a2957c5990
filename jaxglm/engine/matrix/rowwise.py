"""A JAX function of a few columns, for figures that are wanted row by row."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxglm.engine.matrix.chunks import TILE
from jaxglm.runtime.fork import require_unforked
from jaxglm.runtime.kernels import kernel


@kernel(static=1)
def _apply(function: Callable[..., Any], columns: tuple[jax.Array, ...], shared: Any) -> Any:
    return function(*columns, shared)


def apply_rows(function: Callable[..., Any], *columns: np.ndarray, shared: Any = ()) -> Any:
    """`function(*columns, shared)` in float64, a tile at a time, on JAX's default device.

    `function` keys the compiled code.
    """
    require_unforked()
    rows = len(columns[0])
    pieces = []
    with jax.enable_x64(True):
        for start in range(0, max(rows, 1), TILE):
            tiles = np.ones((len(columns), TILE))
            for tile, column in zip(tiles, columns, strict=True):
                tile[: min(TILE, rows - start)] = column[start : start + TILE]
            pieces.append(_apply(function, tuple(tiles), shared))
        return jax.tree.map(lambda *tiles: np.concatenate(tiles)[:rows], *pieces)
