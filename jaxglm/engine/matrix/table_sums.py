"""Which small tables a pass sums its rows into, and reading X'v and X'WX off them."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxglm.engine.matrix.chunks import buffer
from jaxglm.engine.matrix.sweep import (
    ColumnBlock,
    Expansion,
    Operand,
    RowTerms,
    add_dense_products,
    add_products,
)

_PACKED_CELLS = 8192
"""A larger table is beyond the cache, where twice the bytes would cost twice the time."""
_REAL_CELLS = 256 * 256
_SMALL_CODE = 256
_SHARED_CELLS = 1 << 19
"""The small tables of a large code take this size, and so share a compiled kernel with its usual ones."""
_WEIGHT = -1


class TableSums(NamedTuple):
    """`vectors` are keyed by the vector and the block, and `blocks` by the pair of blocks."""

    scalars: np.ndarray
    vectors: dict[tuple[int, int], np.ndarray]
    blocks: dict[tuple[int, int], np.ndarray]


def rounded_size(cells: int) -> int:
    """Tables come in few sizes, since each size is compiled."""
    return 256 if cells <= 256 else max(4096, 1 << (cells - 1).bit_length())


class _Table(NamedTuple):
    """Sums of `columns`, the vectors by number or the weight, over the cells of one block or a pair."""

    first: int
    second: int | None
    columns: tuple[int, ...]


def _cells(blocks: tuple[ColumnBlock, ...], table: _Table) -> int:
    is_pair = table.second is not None and table.second != table.first
    return blocks[table.first].size * (blocks[table.second or 0].size if is_pair else 1)


def _plain_tables(blocks: tuple[ColumnBlock, ...], columns: list[int], cross_products: bool) -> list[_Table]:
    """For blocks of indicators alone. Each reads its own sums off the margins of its pairs, where it can."""
    plain = [g for g, block in enumerate(blocks) if block.is_plain]
    lacking = {g: [column for column in columns if column != _WEIGHT] for g in plain}
    tables = []
    pairs = itertools.combinations(plain, 2)
    for g, h in pairs if cross_products and _WEIGHT in columns else ():
        is_small = blocks[g].size * blocks[h].size <= _PACKED_CELLS
        vector = max(lacking[g], lacking[h], key=len)[:1] if is_small else []
        tables.append(_Table(g, h, (_WEIGHT, *vector)))
        for own in (g, h):
            lacking[own] = [column for column in lacking[own] if column not in vector]
    for g in plain:
        wanted = lacking[g]
        pairs_of_g = [table for table in tables if g in table[:2] and table.second is not None]
        pair = min(pairs_of_g, key=lambda table: _cells(blocks, table), default=None)
        if blocks[g].size > _SMALL_CODE and pair is not None and _cells(blocks, pair) <= _REAL_CELLS:
            # The margin of a pair needs no kernel of its own, as a large code alone would.
            tables += [pair._replace(columns=(column,)) for column in wanted]
            continue
        if _WEIGHT in columns and not any(g in table[:2] for table in tables):
            wanted = [_WEIGHT, *wanted]
        tables += [_Table(g, None, tuple(wanted[i : i + 2])) for i in range(0, len(wanted), 2)]
    return tables


@functools.lru_cache(maxsize=256)
def _tables(
    blocks: tuple[ColumnBlock, ...], vectors: int, has_weight: bool, cross_products: bool
) -> list[_Table]:
    tables = _plain_tables(blocks, [*([_WEIGHT] if has_weight else []), *range(vectors)], cross_products)
    tables += [
        _Table(g, None, (v,)) for g, block in enumerate(blocks) if not block.is_plain for v in range(vectors)
    ]
    for g, h in itertools.combinations_with_replacement(range(len(blocks)), 2) if has_weight else ():
        if not (blocks[g].is_plain and blocks[h].is_plain) and (g == h or cross_products):
            tables.append(_Table(g, h, (_WEIGHT,)))
    return tables


@functools.lru_cache(maxsize=32)
def _zeros(cells: int, width: int | None, is_complex: bool) -> np.ndarray:
    """Never written to, so it takes no memory: a kernel copies an array that is NumPy's."""
    flat = buffer(np.complex128 if is_complex else np.float64, rows=cells * (width or 1))
    return flat if width is None else flat.reshape(cells, width)


class _Sum:
    """One table's running sum, which stays on the device until the pass ends."""

    def __init__(self, blocks: tuple[ColumnBlock, ...], table: _Table) -> None:
        self.table = table
        first = blocks[table.first]
        second = ColumnBlock(None, 1, None, 1) if table.second is None else blocks[table.second]
        second_size = 1 if table.second == table.first else second.size
        self.cells = _cells(blocks, table)
        self.strides = np.array([second_size, table.second not in (None, table.first)], np.int32)
        self.is_plain = first.is_plain and (table.second is None or second.is_plain)
        # One compiled kernel serves all the small tables of indicators, if they are all complex.
        self.is_complex = self.is_plain and (self.cells <= _PACKED_CELLS or len(table.columns) == 2)
        has_values = first.values is not None or second.values is not None
        if self.is_plain:
            is_shared = max(first.size, second.size) > _SMALL_CODE and self.cells <= _REAL_CELLS
            least = _PACKED_CELLS if self.is_complex else _SHARED_CELLS if is_shared else _REAL_CELLS
            self.sums: Any = _zeros(rounded_size(max(self.cells, least)), None, self.is_complex)
        elif first.code is None and second.code is None:
            self.sums = _zeros(1, first.width * second.width, False)
        else:
            self.sums = _zeros(
                rounded_size(self.cells), first.width * second.width if has_values else None, False
            )

    def add(self, rows: np.int32, operands: Sequence[Operand | Expansion], terms: RowTerms) -> None:
        table = self.table
        weights = tuple(
            terms.weight if column == _WEIGHT else terms.vectors[column] for column in table.columns
        )
        if self.is_complex:
            weights = (weights[0], weights[-1])
        first = operands[table.first]
        second = operands[table.second] if table.second is not None else first if self.is_plain else Operand()
        self.sums = add_products(self.sums, rows, first, second, self.strides, weights)

    def results(self) -> dict[int, np.ndarray]:
        sums = np.asarray(self.sums)[: self.cells]
        return dict(
            zip(self.table.columns, (sums.real, sums.imag) if self.is_complex else (sums,), strict=False)
        )


def _margin(square: np.ndarray, axis: int) -> np.ndarray:
    ones = np.ones(square.shape[axis])
    return square @ ones if axis else ones @ square  # BLAS is several times as quick as `sum`


class _DenseSum:
    """All the sums of the block of numbers `dense`: with itself, the first vector and each `plain` block."""

    def __init__(self, blocks: tuple[ColumnBlock, ...], dense: int, plain: list[int]) -> None:
        self.blocks = blocks
        self.dense = dense
        self.plain = plain
        width = blocks[dense].width
        by_code = (_zeros(rounded_size(blocks[g].size), width, False) for g in plain)
        self.sums: tuple[Any, ...] = (_zeros(width + 1, width, False), *by_code)

    def covers(self, table: _Table) -> bool:
        if table.second is None:
            return table == _Table(self.dense, None, (0,))
        return table.second == self.dense and table.first in (self.dense, *self.plain)

    def add(self, rows: np.int32, operands: Sequence[Any], terms: RowTerms) -> None:
        codes = tuple(operands[g].code for g in self.plain)
        vector = terms.vectors[0] if terms.vectors else terms.weight
        self.sums = add_dense_products(
            self.sums, rows, operands[self.dense].values, codes, terms.weight, vector
        )

    def read_into(self, found: TableSums, has_vector: bool) -> None:
        square, *by_code = map(np.asarray, self.sums)
        found.blocks[self.dense, self.dense] = square[:-1].reshape(1, -1)
        if has_vector:
            found.vectors[0, self.dense] = square[-1]
        for g, sums in zip(self.plain, by_code, strict=True):
            found.blocks[g, self.dense] = sums[: self.blocks[g].size]


class Accumulator:
    """The sums of one run of chunks. `lane` says which of the runs that go side by side it is."""

    def __init__(
        self, blocks: tuple[ColumnBlock, ...], terms: RowTerms, cross_products: bool, lane: int
    ) -> None:
        self.blocks = blocks
        self.has_vector = bool(terms.vectors)
        tables = _tables(blocks, len(terms.vectors), terms.weight is not None, cross_products)
        self.dense = None
        last = blocks[-1]
        if terms.weight is not None and last.code is None and last.values is not None and last.values >= 0:
            plain = [g for g, block in enumerate(blocks) if block.is_plain and cross_products]
            self.dense = _DenseSum(blocks, len(blocks) - 1, plain)
            tables = [table for table in tables if not self.dense.covers(table)]
        self.sums = [_Sum(blocks, table) for table in tables]
        # In a first pass, lanes that go opposite ways compile different kernels at the same time.
        self.order: list[Any] = [*self.sums, *filter(None, [self.dense])][:: -1 if lane % 2 else 1]

    def add(self, rows: np.int32, operands: Sequence[Operand | Expansion], terms: RowTerms) -> None:
        for running in self.order:
            running.add(rows, operands, terms)

    def totals(self, scalars: np.ndarray) -> TableSums:
        found = TableSums(scalars, {}, {})
        if self.dense is not None:
            self.dense.read_into(found, self.has_vector)
        for running in self.sums:
            g, h, _ = running.table
            for column, sums in running.results().items():
                if column == _WEIGHT and h is not None:
                    found.blocks[g, h] = sums
                if running.is_plain or h is None:
                    self._read_margins(found, g, h, column, sums)
        return found

    def _read_margins(self, found: TableSums, g: int, h: int | None, column: int, sums: np.ndarray) -> None:
        into = found.blocks if column == _WEIGHT else found.vectors
        for block, axis in [(g, 1)] if h is None else [(g, 1), (h, 0)]:
            if (key := (block if column == _WEIGHT else column, block)) not in into:
                into[key] = sums if h is None else _margin(sums.reshape(self.blocks[g].size, -1), axis)


class CrossAccumulator:
    """The sums for X'WZ over one run of chunks: a table for each block of X with each block of Z."""

    def __init__(self, first: tuple[ColumnBlock, ...], second: tuple[ColumnBlock, ...]) -> None:
        self.sums = {
            (g, h): _Sum((*first, *second), _Table(g, len(first) + h, (_WEIGHT,)))
            for g, h in itertools.product(range(len(first)), range(len(second)))
        }

    def add(
        self,
        rows: np.int32,
        first: Sequence[Operand | Expansion],
        second: Sequence[Operand | Expansion],
        weight: Array,
    ) -> None:
        for running in self.sums.values():
            running.add(rows, (*first, *second), RowTerms(weight=weight))

    def totals(self) -> dict[tuple[int, int], np.ndarray]:
        return {pair: running.results()[_WEIGHT] for pair, running in self.sums.items()}
