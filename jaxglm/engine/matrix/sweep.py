"""The jitted kernels of a pass over one chunk: X b, a row function, and sums of X'v and X'WX, without X.

Each kernel takes one block of columns, or one pair. So it depends on no formula, and is compiled once.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxglm.engine.matrix.chunks import TILE, Columns
from jaxglm.engine.matrix.product import BlockProduct, Numbers, linear_predictor
from jaxglm.runtime.kernels import kernel

T = TypeVar("T")

_UNROLLED_WIDTH = 16
_DENSE_TILE = 1024
"""Rows of a block of numbers that stay in the fastest cache while all its sums are taken."""


class ColumnBlock(NamedTuple):
    """Design columns that are the indicators of one code, of `size` cells, times one block of numbers.

    `code` and `values` are positions in the chunk. Either may be None, which stands for ones.
    """

    code: int | None
    size: int
    values: int | None
    width: int

    @property
    def is_plain(self) -> bool:
        return self.code is not None and self.values is None

    def operand(self, columns: Columns) -> "Operand":
        return Operand(
            None if self.code is None else columns.codes[self.code],
            None if self.values is None else columns.values[self.values],
        )


class Operand(NamedTuple):
    """A block's arrays in one chunk."""

    code: Any = None
    values: Any = None

    def tile(self, index: Array) -> "Operand":
        code, values = tile_of(self, index)
        return Operand(None if code is None else code.astype(jnp.int32), values)


class Expansion(NamedTuple):
    """Blocks that are multiplied out, a tile at a time. Each loading is cells x width x columns."""

    operands: tuple[Operand, ...]
    loadings: tuple[Any, ...]

    def tile(self, index: Array) -> Operand:
        pieces = []
        for operand, loading in zip(self.operands, self.loadings, strict=True):
            code, values = operand.tile(index)
            if code is None:
                pieces.append((jnp.ones((1, TILE)) if values is None else values).T @ loading[0])
            elif values is None:
                pieces.append(take(loading[:, 0], code))
            else:
                pieces.append((take(loading, code) * values.T[:, :, None]).sum(axis=1))
        return Operand(None, functools.reduce(jnp.add, pieces).T)


class RowTerms(NamedTuple):
    """What a row function returns: columns to sum, columns v for X'v, and w for X'WX."""

    scalars: tuple[Array, ...] = ()
    vectors: tuple[Numbers, ...] = ()
    weight: Numbers | None = None


RowFunction = Callable[[Array, Columns, Any], RowTerms]
"""Of the linear predictor with its offset, a tile without the design, and shared numbers.

It must be hashable.
"""


def take(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter(table: Array, index: Array, rows: Array) -> Array:
    return table.at[index].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)


def tile_of(arrays: T, index: Array, size: int = TILE) -> T:
    def cut(array: Array) -> Array:
        return lax.dynamic_slice_in_dim(
            array, index * size, size, array.ndim - 1, allow_negative_indices=False
        )

    return jax.tree.map(cut, arrays)


def is_row(index: Array, rows: Array) -> Array:
    """Which places of a tile lie within a chunk's `rows`."""
    return index * TILE + lax.iota(jnp.int32, TILE) < rows


def _with_tile(column: Array, tile: Array, index: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(column, tile, index * TILE, 0, allow_negative_indices=False)


def over_tiles(rows: Array, step: Callable[[Array, T], T], first: T, size: int = TILE) -> T:
    """Only the tiles that hold rows are visited, so that one program serves any number of them."""
    return lax.fori_loop(jnp.int32(0), lax.div(rows + (size - 1), jnp.int32(size)), step, first)


def block_products(
    blocks: tuple[ColumnBlock, ...], tables: Sequence[Numbers], rows: Columns
) -> Iterator[BlockProduct]:
    for block, table in zip(blocks, tables, strict=True):
        yield BlockProduct(table, *block.operand(rows))


@kernel(accumulates=True)
def add_to_predictor(
    eta: Array, rows: Array, operands: tuple[Operand, ...], tables: tuple[Array, ...]
) -> Array:
    """Some blocks' part of X b. Their `tables` have the coefficients, by cell and value."""

    def step(index: Array, eta: Array) -> Array:
        blocks = [BlockProduct(table, *own.tile(index)) for own, table in zip(operands, tables, strict=True)]
        return _with_tile(
            eta, jnp.asarray(linear_predictor(tile_of(eta, index), blocks, take, _UNROLLED_WIDTH)), index
        )

    return over_tiles(rows, step, eta)


@kernel(static=1)
def row_terms(
    function: RowFunction, rows: Array, eta: Array, columns: Columns, shared: Any
) -> tuple[Array, RowTerms]:
    """The sums of a row function's scalars, and its other columns. A row counts as often as it repeats."""

    @jax.jit  # traced once, though it is used twice
    def of_tile(index: Array) -> RowTerms:
        tile = tile_of(columns, index)
        is_live = is_row(index, rows) & (tile.repeats > 0)
        terms = function(tile_of(eta, index), tile, shared)
        return jax.tree.map(lambda column: lax.select(is_live, column * tile.repeats, jnp.zeros(TILE)), terms)

    def step(index: Array, state: tuple[tuple[Array, ...], RowTerms]) -> tuple[tuple[Array, ...], RowTerms]:
        terms = of_tile(index)
        sums = tuple(before + own for before, own in zip(state[0], terms.scalars, strict=True))
        return sums, jax.tree.map(
            functools.partial(_with_tile, index=index), state[1], terms._replace(scalars=())
        )

    shapes = jax.eval_shape(of_tile, jnp.int32(0))
    blank = jax.tree.map(lambda _: jnp.zeros_like(eta), shapes._replace(scalars=()))
    sums, terms = over_tiles(rows, step, (tuple(jnp.zeros(TILE) for _ in shapes.scalars), blank))
    return jnp.stack(sums).sum(axis=1) if sums else jnp.zeros(0), terms


@kernel(accumulates=True)
def add_products(
    table: Array,
    rows: Array,
    first: Operand | Expansion,
    second: Operand | Expansion,
    strides: Array,
    weights: tuple[Array, ...],
) -> Array:
    """Add each row's weight, times the outer product of its two blocks' values, to its cell of `table`.

    The cell is the sum of the codes times their `strides`. Two weights go in as one complex number: a scatter
    costs about the same for that as for a real one, and it is most of a pass.
    """

    def step(index: Array, table: Array) -> Array:
        tiles = (first.tile(index), second.tile(index))
        weight, *imaginary = tile_of(weights, index)
        cells = [tile.code * strides[i] for i, tile in enumerate(tiles) if tile.code is not None]
        values = [tile.values for tile in tiles if tile.values is not None]
        if not cells:
            if not values:
                return table + weight.sum()
            products = values[0] @ weight if len(values) == 1 else (values[0] * weight[None]) @ values[1].T
            return table + products.reshape(table.shape)
        update = lax.complex(weight, *imaginary) if imaginary else weight
        if values:
            update = update[:, None] * values[0].T
        if len(values) == 2:
            update = (update[:, :, None] * values[1].T[:, None, :]).reshape(TILE, -1)
        return scatter(table, functools.reduce(jnp.add, cells), update)

    return over_tiles(rows, step, table)


@kernel(accumulates=True)
def add_dense_products(
    tables: tuple[Array, ...],
    rows: Array,
    values: Array,
    codes: tuple[Array, ...],
    weight: Array,
    vector: Array,
) -> tuple[Array, ...]:
    """As `add_products`, for all that a block of numbers X takes part in, so that it is read only once.

    The first table is X'WX with X'v as a last row. The others are the sums of w x by each of the `codes`.
    """

    def step(index: Array, tables: tuple[Array, ...]) -> tuple[Array, ...]:
        x, own_codes, w, v = tile_of((values, codes, weight, vector), index, _DENSE_TILE)
        weighted = jnp.concatenate([x * w[None], v[None]])
        by_code = [
            scatter(table, code.astype(jnp.int32), weighted[:-1].T)
            for table, code in zip(tables[1:], own_codes, strict=True)
        ]
        return tables[0] + weighted @ x.T, *by_code

    return over_tiles(rows, step, tables, _DENSE_TILE)
