"""Frames and their coding become the engine's design: a few fused codes and blocks of numbers."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxglm.design.arrangement import Arrangement, cell_count
from jaxglm.design.coding import Codes, Coding, product_of
from jaxglm.design.curves import find_curves
from jaxglm.design.frames import Frame
from jaxglm.design.levels import codes_of
from jaxglm.design.limits import check_cost, refusing_if_memory_runs_out
from jaxglm.design.standardization import (
    SAMPLE_ROWS,
    Standardization,
    Whitening,
    exact_whitening,
    learn_whitening,
    triangle_of,
)
from jaxglm.design.survey import Cross
from jaxglm.engine.matrix.chunks import CAPACITY, Chunk, Columns, buffer, code_type, padded, spans
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.layout import rounded_width
from jaxglm.engine.matrix.placement import Placement
from jaxglm.runtime.blas import serial_blas
from jaxglm.runtime.parts import Parts

_MOST_SAMPLE_ROWS = 8 * SAMPLE_ROWS


class _Description(NamedTuple):
    """A sample of a block's rows, as columns by rows; and each column's least and greatest value."""

    sample: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _raw_columns(arrangement: Arrangement, position: int, frame: Frame, span: slice) -> list[np.ndarray]:
    """A block of numbers, in pieces that are columns by rows."""
    variables = arrangement.coding.variables
    wanted = {v.key: variables[v.key] for inputs in arrangement.inputs(position) for v in inputs}
    codes = codes_of(wanted, frame, span)
    rows = span.stop - span.start
    if position == arrangement.dense:
        return [term.dense(codes, rows) for term in arrangement.blocks[position]]
    return [product_of(term.numerics, codes, rows) for term in arrangement.blocks[position]]


def _describe(arrangement: Arrangement, position: int, frame: Frame) -> _Description | None:
    if not frame.size:
        return None
    stride = max(1, frame.size // SAMPLE_ROWS)
    pieces = _raw_columns(arrangement, position, frame, slice(0, frame.size))
    summaries = [(piece[:, ::stride], piece.min(axis=1), piece.max(axis=1)) for piece in pieces]
    return _Description(*(np.concatenate(part) for part in zip(*summaries, strict=True)))


def _described(arrangement: Arrangement, position: int, frames: Parts[Frame]) -> _Description:
    by_block = frames.gather(functools.partial(_describe, arrangement, position))
    samples, lows, highs = zip(*filter(None, by_block), strict=True)
    sample = np.hstack(samples)
    thinned = sample[:, :: max(1, sample.shape[1] // _MOST_SAMPLE_ROWS)]
    return _Description(thinned, np.min(lows, axis=0), np.max(highs, axis=0))


def _triangles(arrangement: Arrangement, position: int, frame: Frame) -> list[np.ndarray]:
    triangles = []
    for span in spans(frame.size):
        columns = [np.ones(span.stop - span.start), *_raw_columns(arrangement, position, frame, span)]
        triangles.append(triangle_of(np.vstack(columns).T))
    return triangles


def _whitening(arrangement: Arrangement, position: int, frames: Parts[Frame]) -> Whitening:
    centred = arrangement.coding.formula.intercept
    if not arrangement.nearly_aliased:
        return learn_whitening(*_described(arrangement, position, frames), centred)
    by_block = frames.gather(functools.partial(_triangles, arrangement, position))
    return exact_whitening(triangle_of(np.vstack([one for block in by_block for one in block])), centred)


def _column_sizes(arrangement: Arrangement, frames: Parts[Frame]) -> np.ndarray:
    sizes = np.ones(arrangement.coding.size)
    for loading in arrangement.layout.loadings:
        position = loading.group.values
        if loading.matrix is not None:
            sizes[loading.columns] = np.abs(loading.matrix).max(axis=0)
        elif position is not None and position != arrangement.dense:
            _, low, high = _described(arrangement, position, frames)
            largest = np.maximum(np.abs(low), np.abs(high))
            sizes[loading.columns] = largest[np.asarray(loading.cells) % loading.group.width]
    return np.where(sizes > 0, sizes, 1)


@dataclass(frozen=True)
class _Encoder:
    """`sources` says where each code and block already stands in older chunks of the same rows."""

    arrangement: Arrangement
    whitening: Whitening | None
    sources: list[int | None]

    def _axis_codes(self, cross: Cross, frame: Frame, span: slice) -> Codes:
        curves = self.arrangement.curves
        codes = codes_of({axis.key: axis for axis in cross if axis.key not in curves}, frame, span)
        values: dict[str, Any] = frame.values
        return codes | {
            axis.key: curves[axis.key].codes(values[axis.key][span]) for axis in cross if axis.key in curves
        }

    def _code_column(self, cross: Cross, frame: Frame, span: slice) -> np.ndarray:
        codes = self._axis_codes(cross, frame, span)
        result = buffer(code_type(cell_count(cross)))
        filled = result[: span.stop - span.start]
        for factor in reversed(cross):
            if factor is not cross[-1]:
                filled *= factor.size
            np.add(filled, codes[factor.key], out=filled, casting="unsafe", dtype=filled.dtype)
        return result

    def _value_block(self, position: int, frame: Frame, span: slice) -> np.ndarray:
        is_dense = position == self.arrangement.dense
        pieces = _raw_columns(self.arrangement, position, frame, span)
        width = sum(map(len, pieces))
        result = buffer(width=rounded_width(width) if is_dense else width)
        filled = result[:width, : span.stop - span.start]
        np.concatenate(pieces, out=filled)
        if is_dense and self.whitening is not None:
            self.whitening.apply(filled)
        return result

    def _made(self, place: int, frame: Frame, span: slice) -> np.ndarray:
        crosses = self.arrangement.codes
        if place < len(crosses):
            return self._code_column(crosses[place], frame, span)
        return self._value_block(place - len(crosses), frame, span)

    def __call__(self, frame: Frame, old: list[Chunk] | None = None) -> list[Chunk]:
        count = len(self.arrangement.codes)
        chunks = []
        for number, span in enumerate(spans(frame.size)):
            held = () if old is None else old[number].columns.codes + old[number].columns.values
            arrays = tuple(
                self._made(place, frame, span) if source is None else held[source]
                for place, source in enumerate(self.sources)
            )
            if old is not None:
                chunks.append(old[number].replace(codes=arrays[:count], values=arrays[count:]))
                continue
            outcome: Any = (
                None if column is None else padded(column[span])
                for column in (frame.response, frame.weight, frame.offset, frame.repeats)
            )
            chunks.append(Chunk(span.stop - span.start, Columns(arrays[:count], arrays[count:], *outcome)))
        return chunks


@dataclass(frozen=True)
class Encoded:
    design: Design
    standardization: Standardization
    arrangement: Arrangement
    whitening: Whitening | None
    constant_columns: np.ndarray


@serial_blas()
def encode(
    frames: Parts[Frame],
    coding: Coding,
    rows: int,
    placement: Placement,
    before: Encoded | None = None,
    nearly_aliased: frozenset[str] = frozenset(),
) -> Encoded:
    """`before` is a design on the same rows and response, whose columns are shared where they fit."""
    # A fit's rows are those that it read, so no result for them may come from a second run of the source.
    frames.derivation = None
    placement = Placement(on_workers=True) if frames.on_cluster else placement
    curves = find_curves(frames, coding, rows)
    arrangement = Arrangement(coding, curves, nearly_aliased, before.arrangement.codes if before else [])
    check_cost(coding, arrangement.layout, frames, rows)
    row_bytes = 8 * (4 + sum(group.width for group in arrangement.layout.groups))
    with refusing_if_memory_runs_out(coding):
        return _encode_rows(frames, arrangement, placement.holding(rows * row_bytes), before, rows)


def _encode_rows(
    frames: Parts[Frame], arrangement: Arrangement, placement: Placement, before: Encoded | None, rows: int
) -> Encoded:
    coding = arrangement.coding
    held = before.arrangement.identities() if before else []
    sources = [held.index(item) if item in held else None for item in arrangement.identities()]
    whitening = None
    dense_columns = np.arange(0)
    constant_columns = np.arange(0)
    if (dense := arrangement.dense) is not None:
        is_held = sources[len(arrangement.codes) + dense] is not None
        whitening = before.whitening if before and is_held else _whitening(arrangement, dense, frames)
        assert whitening is not None
        terms = arrangement.blocks[dense]
        dense_columns = np.concatenate([term.positions for term in terms])
        in_cells = np.concatenate([np.full(len(term.positions), bool(term.factors)) for term in terms])
        constant_columns = dense_columns[whitening.constant & ~in_cells]
    standardization = Standardization.of(whitening, dense_columns, coding.formula.intercept)
    ones = coding.constant()
    design = Design(
        layout=arrangement.layout,
        parts=frames.map(
            _Encoder(arrangement, whitening, sources), *([before.design.parts] if before else [])
        ),
        scale=_column_sizes(arrangement, frames),
        constant=None if ones is None else standardization.to_working(ones),
        placement=placement,
        factors=tuple(own for own in coding.simple_factors() if not np.isin(own, dense_columns).any()),
        is_small=rows <= CAPACITY,
    )
    return Encoded(design, standardization, arrangement, whitening, constant_columns)
