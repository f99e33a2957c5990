"""Poisson rows summed by tariff cell. The sums have the same estimate, and far fewer rows."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxglm.engine.matrix.chunks import Chunk, Columns, code_type, padded, spans
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.sweep import is_row, over_tiles, scatter, tile_of
from jaxglm.runtime.kernels import kernel
from jaxglm.runtime.parts import Parts, total

_FEWEST_ROWS = 300_000
_MOST_CELLS = 4_000_000
_CELL_STEP = 1 << 17
"""Tables come in few sizes, since each size is compiled."""


@kernel(accumulates=True)
def add_to_cells(table: Array, rows: Array, columns: Columns, strides: Array) -> Array:
    """Each cell's claims and exposure, as one complex number."""

    def step(index: Array, table: Array) -> Array:
        tile = tile_of(columns, index)
        cell = sum(code.astype(jnp.int32) * strides[i] for i, code in enumerate(tile.codes))
        weight = jnp.where(is_row(index, rows), tile.weight * tile.repeats, 0.0)
        return scatter(
            table, jnp.asarray(cell), lax.complex(weight * tile.response, weight * jnp.exp(tile.offset))
        )

    return over_tiles(rows, step, table)


def _add_up(shape: list[int], _: int, blocks: Iterator[tuple[list[Chunk]]]) -> np.ndarray:
    cells = math.prod(shape)
    strides = (cells // np.cumprod(shape)).astype(np.int32)
    table: Any = np.zeros(cells + -cells % _CELL_STEP, complex)
    for chunk in (chunk for (chunks,) in blocks for chunk in chunks):
        # Waiting keeps the queue, and so the memory, to one chunk.
        table = add_to_cells(table, np.int32(chunk.rows), chunk.columns.filled(), strides).block_until_ready()
    return np.asarray(table)[:cells]


def summed_by_cell(design: Design, rows: float) -> Design | None:
    """None unless the design has only factors, and many more rows than cells."""
    loadings = sorted(design.layout.loadings, key=lambda loading: loading.group.code or 0)
    if [loading.group.code for loading in loadings if loading.group.is_plain] != list(range(len(loadings))):
        return None
    shape = [loading.group.size if loading.matrix is None else len(loading.matrix) for loading in loadings]
    if (
        rows < _FEWEST_ROWS
        or math.prod(shape) > min(rows / 2, _MOST_CELLS)
        or design.parts.on_cluster
        or design.placement.devices
    ):
        return None
    table = total(design.parts.runs(functools.partial(_add_up, shape)))
    if not np.isfinite(table.sum()) or not len(occupied := np.flatnonzero(table.imag > 0)):
        return None
    sums = table[occupied]
    codes = np.unravel_index(occupied, shape)
    kinds = [code_type(size) for size in shape]

    def chunk(span: slice) -> list[Chunk]:
        own = tuple(padded(code[span], kind) for code, kind in zip(codes, kinds, strict=True))
        return [
            Chunk(
                span.stop - span.start,
                Columns(own, (), padded(sums.real[span]), offset=padded(np.log(sums.imag[span]))),
            )
        ]

    return dataclasses.replace(design, parts=Parts(list(spans(len(occupied)))).map(chunk))
