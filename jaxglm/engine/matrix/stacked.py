"""One pass over several designs on the same rows, each with its own linear predictor."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxglm.engine.algebra.information import Information
from jaxglm.engine.matrix.chunks import Chunk, Columns
from jaxglm.engine.matrix.design import Design, DesignSums, LinearPredictor
from jaxglm.engine.matrix.layout import Layout, SweepTotals
from jaxglm.engine.matrix.placement import Placement
from jaxglm.engine.matrix.sweep import RowTerms, row_terms
from jaxglm.engine.matrix.table_sums import CrossAccumulator
from jaxglm.runtime.memory import keep_freed_memory
from jaxglm.runtime.parts import add, default_device, total


class StackedTerms(NamedTuple):
    """Columns to sum, as many columns v for each design's X'v, and w for X_i'W X_j of each pair i <= j."""

    scalars: tuple[Array, ...]
    vectors: tuple[tuple[Array, ...], ...]
    weights: dict[tuple[int, int], Array]


StackedFunction = Callable[[tuple[Array, ...], Columns, Any], StackedTerms]
"""Of the linear predictors with their offsets, a tile of the first design's rows, and shared numbers.

It must be hashable.
"""


@dataclasses.dataclass(frozen=True)
class _AsRowFunction:
    """The predictors after the first reach the kernel as the last `others` of the further columns."""

    function: StackedFunction
    others: int

    def __call__(self, eta: Array, rows: Columns, shared: Any) -> StackedTerms:
        own = len(rows.aux_columns) - self.others
        predictors = (eta, *rows.aux_columns[own:])
        return self.function(predictors, rows._replace(aux_columns=rows.aux_columns[:own]), shared)


class _Pass(NamedTuple):
    layouts: tuple[Layout, ...]
    placement: Placement
    function: _AsRowFunction
    coefficients: list[np.ndarray]
    shared: Any


class _RunTotals(NamedTuple):
    scalars: np.ndarray
    own: list[SweepTotals | None]
    between: dict[tuple[int, int], np.ndarray]


def _stacked_run(work: _Pass, lane: int, blocks: Iterator[tuple[list[Chunk], ...]]) -> _RunTotals | None:
    """The sums over one run of blocks."""
    keep_freed_memory()
    placement = work.placement.here()
    predictors = list(map(LinearPredictor, work.layouts, work.coefficients))
    layouts = [layout.for_kernel(placement) for layout in work.layouts]
    own = [DesignSums(layout, True, lane) for layout in layouts]
    between = {
        (i, j): CrossAccumulator(layouts[i].groups, layouts[j].groups)
        for i, j in itertools.combinations(range(len(layouts)), 2)
    }
    scalars = None
    with default_device(placement.device(lane)):
        for chunks in (chunks for block in blocks for chunks in zip(*block, strict=True)):
            count = chunks[0].rows
            if any(chunk.rows != count for chunk in chunks):
                raise ValueError("Stacked designs must have the same rows in the same blocks.")
            rows = np.int32(count)
            columns = [placement.columns(chunk, lane) for chunk in chunks]
            eta, *others = (of(rows, part) for of, part in zip(predictors, columns, strict=True))
            first = columns[0]._replace(codes=(), values=(), aux_columns=(*columns[0].aux_columns, *others))
            sums, terms = row_terms(work.function, rows, eta, first, work.shared)
            for i, running in enumerate(own):
                running.add(count, columns[i], RowTerms((), terms.vectors[i], terms.weights[i, i]))
            for (i, j), pair in between.items():
                pair.add(rows, own[i].operands(columns[i]), own[j].operands(columns[j]), terms.weights[i, j])
            # Waiting here keeps the queue, and so the memory, to about one chunk.
            scalars = add(scalars, np.array(sums))
    if scalars is None:
        return None
    return _RunTotals(
        scalars,
        [running.totals(np.zeros(0)) for running in own],
        {(i, j): layouts[i].fold_with(layouts[j], pair.totals()) for (i, j), pair in between.items()},
    )


def _joined(own: Sequence[Information], between: dict[tuple[int, int], np.ndarray]) -> Information:
    """Only the widest factor stays a diagonal, since those of two designs share rows."""
    widest = max(range(len(own)), key=lambda i: len(own[i].wide))
    kept = own[widest]
    own = [part if part is kept else Information.of(part.matrix()) for part in own]
    starts = np.cumsum([0, *map(len, own)])

    def crossed(i: int, j: int) -> np.ndarray:
        return between[i, j] if i < j else between[j, i].T

    def with_narrow(i: int, rows: np.ndarray, itself: np.ndarray) -> np.ndarray:
        return np.hstack(
            [itself if i == j else crossed(i, j)[np.ix_(rows, part.narrow)] for j, part in enumerate(own)]
        )

    return Information(
        np.concatenate([starts[i] + part.narrow for i, part in enumerate(own)]),
        starts[widest] + kept.wide,
        np.vstack([with_narrow(i, part.narrow, part.dense) for i, part in enumerate(own)]),
        with_narrow(widest, kept.wide, kept.border),
        kept.diagonal,
    )


def stacked_sweep(
    designs: Sequence[Design], function: StackedFunction, coefficients: np.ndarray, shared: Any = ()
) -> SweepTotals:
    """One pass. The `coefficients`, and the totals' vectors and information, run over the designs in order.

    The response, weight and repeats are those of the first design.
    """
    first = designs[0]
    placement = dataclasses.replace(
        first.placement, resident=all(design.placement.resident for design in designs)
    )
    work = _Pass(
        tuple(design.layout for design in designs),
        placement,
        _AsRowFunction(function, len(designs) - 1),
        np.split(coefficients, np.cumsum([design.size for design in designs[:-1]], dtype=int)),
        shared,
    )
    others = (design.parts for design in designs[1:])
    sums = total(first.parts.runs(functools.partial(_stacked_run, work), *others, lanes=placement.lanes))
    return SweepTotals(
        sums.scalars,
        np.hstack([own.vectors for own in sums.own]),
        _joined([own.information for own in sums.own], sums.between),
    )
