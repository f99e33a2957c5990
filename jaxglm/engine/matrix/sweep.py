"""The jitted pass over one chunk: X b, a row function, then X'v and X'WX, without X."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxglm.engine.matrix.chunks import TILE, Columns
from jaxglm.engine.matrix.product import BlockProduct, Numbers, linear_predictor

_PACKED_CELLS = 256 * 256
_UNROLLED_WIDTH = 16


class ColumnBlock(NamedTuple):
    """Design columns that are the indicators of one code times one block of numbers.

    `code` and `values` are positions in the chunk. Either may be None, which stands for ones.
    """

    code: int | None
    size: int
    values: int | None
    width: int

    @property
    def is_plain(self) -> bool:
        return self.code is not None and self.values is None


class RowTerms(NamedTuple):
    """What a row function returns: columns to sum, columns v for X'v, and w for X'WX."""

    scalars: tuple[Array, ...] = ()
    vectors: tuple[Array, ...] = ()
    weight: Array | None = None


RowFunction = Callable[[Array, Columns, Any], RowTerms]
"""Of the linear predictor with its offset, a tile, and shared numbers. It must be hashable."""


class Plan(NamedTuple):
    """What a compiled pass depends on. `expanded` groups are multiplied out into one last value block."""

    groups: tuple[ColumnBlock, ...]
    expanded: tuple[ColumnBlock, ...] = ()
    cross_products: bool = True


class TableSums(NamedTuple):
    scalars: Any
    vectors: dict[tuple[int, int], Any]
    blocks: dict[tuple[int, int], Any]


def take(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter(table: Array, index: Array | None, rows: Array) -> Array:
    if index is None:
        return table + rows.sum(axis=0, keepdims=True)
    return table.at[index].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)


def tile_at(columns: Columns, start: Array, rows: int = TILE) -> Columns:
    def cut(array: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, start, rows, array.ndim - 1, allow_negative_indices=False)

    tile = jax.tree.map(cut, columns)
    return tile._replace(codes=tuple(code.astype(jnp.int32) for code in tile.codes))


def expand(groups: tuple[ColumnBlock, ...], loadings: tuple[Array, ...], tile: Columns) -> Array:
    """One tile of the design matrix, rows by columns. A loading is size x width x columns."""
    pieces = []
    for group, loading in zip(groups, loadings, strict=True):
        if group.code is None:
            ones = jnp.ones((1, len(tile.response)))
            pieces.append((ones if group.values is None else tile.values[group.values]).T @ loading[0])
        elif group.values is None:
            pieces.append(take(loading[:, 0], tile.codes[group.code]))
        else:
            values = tile.values[group.values].T[:, :, None]
            pieces.append((take(loading, tile.codes[group.code]) * values).sum(axis=1))
    return functools.reduce(jnp.add, pieces)


def block_products(
    blocks: tuple[ColumnBlock, ...], tables: Sequence[Numbers], rows: Columns
) -> Iterator[BlockProduct]:
    for block, table in zip(blocks, tables, strict=True):
        code = None if block.code is None else rows.codes[block.code]
        yield BlockProduct(table, code, None if block.values is None else rows.values[block.values])


def predictor(blocks: tuple[ColumnBlock, ...], tables: tuple[Array, ...], tile: Columns) -> Array:
    return jnp.asarray(
        linear_predictor(tile.offset, block_products(blocks, tables, tile), take, _UNROLLED_WIDTH)
    )


def _packed_pairs(groups: tuple[ColumnBlock, ...]) -> list[tuple[int, int]]:
    """Small tables that take the weight and the first vector in one complex scatter.

    A scatter costs the same for a complex number as for a real one, and it is most of the pass.
    Each plain group then reads its own sums off a margin.
    """
    plain = [g for g, group in enumerate(groups) if group.is_plain]
    pairs = [
        p for p in itertools.combinations(plain, 2) if groups[p[0]].size * groups[p[1]].size <= _PACKED_CELLS
    ]
    return pairs + [(g, g) for g in plain if not any(g in pair for pair in pairs)]


def _cell(groups: tuple[ColumnBlock, ...], tile: Columns, g: int, h: int) -> Array | None:
    first, second = (None if (code := groups[i].code) is None else tile.codes[code] for i in (g, h))
    if g == h or second is None:
        return first
    return second if first is None else first * groups[h].size + second


def _updates(plan: Plan, tile: Columns, terms: RowTerms) -> dict[tuple[str, int, int], tuple[Any, ...]]:
    """For each table: its number of cells, each row's cell, and the factors of the row's update."""
    groups, weight = plan.groups, terms.weight
    values = [None if group.values is None else tile.values[group.values] for group in groups]
    packed = _packed_pairs(groups) if weight is not None and terms.vectors and plan.cross_products else []
    covered = {g for pair in packed for g in pair}
    updates: dict[tuple[str, int, int], tuple[Any, ...]] = {}
    for (v, vector), (g, group) in itertools.product(enumerate(terms.vectors), enumerate(groups)):
        if v > 0 or g not in covered:
            updates["vector", v, g] = (group.size, _cell(groups, tile, g, g), vector, values[g], None)
    if weight is None:
        return updates
    for g, h in itertools.combinations_with_replacement(range(len(groups)), 2):
        cells = groups[g].size * (1 if g == h else groups[h].size)
        if (g, h) in packed:
            both = lax.complex(weight, terms.vectors[0])
            updates["packed", g, h] = (cells, _cell(groups, tile, g, h), both, None, None)
        elif g not in covered if g == h else plan.cross_products:
            updates["block", g, h] = (cells, _cell(groups, tile, g, h), weight, values[g], values[h])
    return updates


def _add_rows(
    table: Array | None, cells: int, cell: Array | None, row: Array, *blocks: Array | None
) -> Array:
    present = [block for block in blocks if block is not None]
    if cell is None and present:
        update = present[0] @ row if len(present) == 1 else (present[0] * row[None, :]) @ present[1].T
        update = update.reshape(1, -1)
        return update if table is None else table + update
    if present:
        update = row[:, None] * present[0].T
        if len(present) == 2:
            update = (update[:, :, None] * present[1].T[:, None, :]).reshape(len(row), -1)
    else:
        update = row
    return scatter(
        jnp.zeros((cells, *update.shape[1:]), update.dtype) if table is None else table, cell, update
    )


def _unpack(
    groups: tuple[ColumnBlock, ...], scalars: Any, tables: dict[tuple[str, int, int], Array]
) -> TableSums:
    vectors = {key[1:]: table for key, table in tables.items() if key[0] == "vector"}
    blocks = {key[1:]: table for key, table in tables.items() if key[0] == "block"}
    for (kind, g, h), table in tables.items():
        if kind != "packed":
            continue
        blocks[g, h] = table.real
        square = table.reshape(groups[g].size, -1)
        for group, axis in {h: 0, g: 1}.items():
            if (0, group) not in vectors:
                margin = square.sum(axis=axis)
                vectors[0, group], blocks[group, group] = margin.imag, margin.real
    return TableSums(scalars, vectors, blocks)


@functools.partial(jax.jit, static_argnums=(0, 1))
def sweep_chunk(
    plan: Plan,
    function: RowFunction,
    rows: Array,
    columns: Columns,
    tables: tuple[Array, ...],
    loadings: tuple[Array, ...],
    shared: Any,
) -> TableSums:
    """Sum a row function over the first `rows` rows, each as often as it repeats."""

    @jax.jit  # each of these two is traced once, though it is used twice
    def fetch(index: Array) -> tuple[Columns, Array]:
        tile = tile_at(columns, index * TILE)
        live = index * TILE + jnp.arange(TILE, dtype=jnp.int32) < rows
        tile = tile._replace(repeats=jnp.where(live, tile.repeats, 0.0))
        if plan.expanded:
            tile = tile._replace(values=(*tile.values, expand(plan.expanded, loadings, tile).T))
        return tile, predictor(plan.groups, tables, tile)

    @jax.jit
    def add(tile: Columns, eta: Array, sums: Any) -> Any:
        terms = function(eta, tile, shared)
        terms = jax.tree.map(lambda column: jnp.where(tile.repeats > 0, column * tile.repeats, 0.0), terms)
        scalars = (0.0,) * len(terms.scalars) if sums is None else sums[0]
        before: dict[Any, Array] = {} if sums is None else sums[1]
        after = {key: _add_rows(before.get(key), *rest) for key, rest in _updates(plan, tile, terms).items()}
        return tuple(a + b for a, b in zip(scalars, terms.scalars, strict=True)), after

    def step(index: Array, state: Any) -> Any:
        # Carried to the next round, the tile is a plain array. Sliced in place, XLA would not vectorise the
        # sums.
        return fetch(index + 1), add(*state[0], state[1])

    first = fetch(jnp.int32(0))
    zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(add, *first, None))
    _, (scalars, sums) = lax.fori_loop(jnp.int32(0), (rows + TILE - 1) // TILE, step, (first, zeros))
    return _unpack(plan.groups, jnp.stack(scalars).sum(axis=1) if scalars else jnp.zeros(0), sums)
