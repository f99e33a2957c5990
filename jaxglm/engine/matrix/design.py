"""A design's encoded rows, and a pass over them."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglm.engine.matrix.chunks import Chunk, Columns, padded, spans
from jaxglm.engine.matrix.layout import FUSED_CELLS, Layout, SweepTotals
from jaxglm.engine.matrix.placement import Placement
from jaxglm.engine.matrix.sweep import (
    ColumnBlock,
    Expansion,
    Operand,
    RowFunction,
    RowTerms,
    add_to_predictor,
    row_terms,
)
from jaxglm.engine.matrix.table_sums import Accumulator, rounded_size
from jaxglm.runtime.blas import serial_blas
from jaxglm.runtime.memory import keep_freed_memory
from jaxglm.runtime.parts import Parts, add, default_device, total

_CODES_AT_ONCE = 3


def _padded_table(table: np.ndarray, block: ColumnBlock) -> np.ndarray:
    if block.code is None:
        return table
    result = np.zeros((rounded_size(block.size), *table.shape[1:]))
    result[: len(table)] = table
    return result


def _predictor_batches(layout: Layout, coefficients: np.ndarray) -> list[tuple[Any, ...]]:
    """Blocks and their tables, as the kernel takes them. Small codes go together, in sets of one size."""
    pairs = list(
        zip(layout.groups, map(_padded_table, layout.tables(coefficients), layout.groups), strict=True)
    )
    small = [pair for pair in pairs if pair[0].is_plain and pair[0].size <= FUSED_CELLS]
    batches = [[pair] for pair in pairs if not (pair[0].is_plain and pair[0].size <= FUSED_CELLS)]
    while len(small) % _CODES_AT_ONCE:
        small.append((small[-1][0], np.zeros_like(small[-1][1])))
    batches += [small[i : i + _CODES_AT_ONCE] for i in range(0, len(small), _CODES_AT_ONCE)]
    return [tuple(zip(*batch, strict=True)) for batch in batches]


class LinearPredictor:
    """X `coefficients` + offset, chunk by chunk."""

    def __init__(self, layout: Layout, coefficients: np.ndarray) -> None:
        self.batches = _predictor_batches(layout, coefficients)

    def __call__(self, rows: np.int32, columns: Columns) -> jax.Array:
        # The kernel would use up an offset that lies on the device.
        eta: Any = columns.offset if isinstance(columns.offset, np.ndarray) else columns.offset.copy()
        for batch, tables in self.batches:
            eta = add_to_predictor(eta, rows, tuple(block.operand(columns) for block in batch), tables)
        return eta


class DesignSums:
    """X'v and X'WX over a run of chunks, from each one's row terms."""

    def __init__(self, layout: Layout, cross_products: bool, lane: int) -> None:
        self.layout = layout
        self.cross_products = cross_products
        self.lane = lane
        self.loadings = tuple(map(_padded_table, layout.expansions, layout.expanded))
        self.accumulator: Accumulator | None = None

    def add(self, rows: int, columns: Columns, terms: RowTerms) -> None:
        if self.accumulator is None:
            self.accumulator = Accumulator(self.layout.groups, terms, self.cross_products, self.lane)
        self.accumulator.add(np.int32(rows), self.operands(columns), terms)

    def operands(self, columns: Columns) -> list[Operand | Expansion]:
        return self.layout.operands(columns, self.loadings)

    def totals(self, scalars: np.ndarray) -> SweepTotals | None:
        if self.accumulator is None:
            return None
        sums = self.accumulator.totals(scalars)
        return self.layout.fold(sums, self.cross_products and bool(sums.blocks))


class Sweep(NamedTuple):
    """What to sum: `function(X coefficients + offset, rows, shared)`.

    One that `is_brief` in use is compiled quickly.
    """

    function: RowFunction
    coefficients: np.ndarray
    shared: Any = ()
    cross_products: bool = True
    is_brief: bool = False


class _RunningSweep:
    def __init__(self, sweep: Sweep, layout: Layout, placement: Placement, lane: int) -> None:
        self.sweep = sweep
        self.sums = DesignSums(layout.for_kernel(placement), sweep.cross_products, lane)
        self.predictor = LinearPredictor(layout, sweep.coefficients)
        self.scalars: Any = None

    def add(self, count: int, columns: Columns) -> None:
        sweep = self.sweep
        rows = np.int32(count)
        eta = self.predictor(rows, columns)
        own, terms = row_terms.for_size(sweep.is_brief)(
            sweep.function, rows, eta, columns._replace(codes=(), values=()), sweep.shared
        )
        self.sums.add(count, columns, terms)
        # Waiting here keeps the queue, and so the memory, to about one chunk.
        self.scalars = add(self.scalars, np.array(own))


def sweep_run(
    layout: Layout,
    placement: Placement,
    sweeps: Sequence[Sweep],
    lane: int,
    blocks: Iterator[tuple[list[Chunk]]],
) -> list[SweepTotals | None]:
    """The sums over one run of blocks."""
    keep_freed_memory()
    placement = placement.here()
    running = [_RunningSweep(sweep, layout, placement, lane) for sweep in sweeps]
    with default_device(placement.device(lane)):
        for chunk in (chunk for (chunks,) in blocks for chunk in chunks):
            columns = placement.columns(chunk, lane)
            for own in running:
                own.add(chunk.rows, columns)
    return [own.sums.totals(own.scalars) for own in running]


@dataclass(frozen=True)
class Design:
    """`scale` is each column's typical size. X times `constant` is all ones, where that is known.

    Each of `factors` lists the indicator columns of one factor, beside an intercept in column 0.
    """

    layout: Layout
    parts: Parts[list[Chunk]]
    scale: np.ndarray
    constant: np.ndarray | None
    placement: Placement
    factors: tuple[np.ndarray, ...] = ()
    is_small: bool = False

    @property
    def size(self) -> int:
        return self.layout.size

    def sweep(
        self,
        function: RowFunction,
        coefficients: np.ndarray,
        shared: Any = (),
        cross_products: bool = True,
        briefly: bool = False,
    ) -> SweepTotals:
        """One pass: sum `function(X coefficients + offset, rows, shared)` over all rows.

        A function that is used only `briefly` is compiled with less care, if the design `is_small`.
        """
        return self.sweeps(
            [Sweep(function, coefficients, shared, cross_products, briefly and self.is_small)]
        )[0]

    def sweeps(self, sweeps: Sequence[Sweep]) -> list[SweepTotals]:
        """Several in one pass, which reads each row once."""
        run = functools.partial(sweep_run, self.layout, self.placement, sweeps)
        return total(self.parts.runs(run, lanes=self.placement.lanes))

    def host_work(self) -> AbstractContextManager[None]:
        """For the algebra between passes."""
        return serial_blas(len(self.layout.narrow))

    def sum_on_host(self, function: Callable[[Columns], Any]) -> Any:
        return self.parts.sum(lambda chunks: total(function(chunk.trimmed()) for chunk in chunks))

    def with_chunks(self, function: Callable[..., list[Chunk]], *others: Parts[Any]) -> "Design":
        return dataclasses.replace(self, parts=self.parts.map(function, *others))

    def with_repeats(self, function: Callable[[Columns], np.ndarray]) -> "Design":
        def change(chunks: list[Chunk]) -> list[Chunk]:
            return [chunk.replace(repeats=padded(function(chunk.trimmed()))) for chunk in chunks]

        return self.with_chunks(change)

    def with_columns(self, function: Callable[..., dict[str, Any]], *others: Parts[Any]) -> "Design":
        """Replace columns with those that `function` makes from each block of `others`."""

        def change(chunks: list[Chunk], *blocks: Any) -> list[Chunk]:
            columns = function(*blocks)
            rows = sum(chunk.rows for chunk in chunks)
            return [
                chunk.replace(**jax.tree.map(lambda column, span=span: padded(column[span]), columns))
                for chunk, span in zip(chunks, spans(rows), strict=True)
            ]

        return self.with_chunks(change, *others)
