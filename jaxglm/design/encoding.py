"""Frames and their coding become the engine's design: a few fused codes and blocks of numbers."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxglm.design.coding import CodedTerm, Codes, Coding, Variable, cell_of, product_of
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
from jaxglm.engine.matrix.chunks import Chunk, Columns, buffer, code_type, padded, spans
from jaxglm.engine.matrix.design import (
    FUSED_CELLS,
    CoefficientMap,
    Design,
    Layout,
    rounded_width,
)
from jaxglm.engine.matrix.placement import Placement
from jaxglm.engine.matrix.sweep import ColumnBlock
from jaxglm.runtime.blas import serial_blas
from jaxglm.runtime.parts import Parts

# Beside a very wide factor, small codes keep the tables of pairs small.
_VERY_WIDE_CELLS = 16 * FUSED_CELLS
_SMALL_CODE_CELLS = 32
_MOST_SAMPLE_ROWS = 8 * SAMPLE_ROWS

ValueBlock = tuple[tuple[Variable, ...], ...]
"""Products of numeric variables, side by side."""


def _cells(cross: Cross) -> int:
    return math.prod(factor.size for factor in cross)


def _identity(variables: tuple[Variable, ...]) -> Hashable:
    return tuple((variable.key, tuple(variable.levels or ())) for variable in variables)


def _covers(cross: Cross, term: CodedTerm) -> bool:
    return term.keys <= {factor.key for factor in cross}


def _fuse(terms: list[CodedTerm], limit: int, existing: list[Cross]) -> list[Cross]:
    """First-fit packing, largest term first. A code that is already encoded is used as it is."""
    kept = [cross for cross in existing if any(_covers(cross, term) for term in terms)]
    fresh: list[Cross] = []
    for term in sorted(terms, key=lambda term: -len(term.columns)):
        if any(_covers(cross, term) for cross in kept + fresh):
            continue
        merged = (cross + tuple(f for f in term.factors if f not in cross) for cross in fresh)
        place, cross = next(
            ((i, c) for i, c in enumerate(merged) if _cells(c) <= limit), (len(fresh), term.factors)
        )
        fresh[place : place + 1] = [cross]
    return sorted(kept + fresh, key=lambda cross: -_cells(cross))


def _fused_loading(code: int, cross: Cross, terms: list[CodedTerm], intercept: bool) -> CoefficientMap:
    cells = _cells(cross)
    levels = np.unravel_index(np.arange(cells), [factor.size for factor in cross], order="F")
    codes = {factor.key: level for factor, level in zip(cross, levels, strict=True)}
    hits = [term.columns[cell_of(term.factors, codes, cells), 0] for term in terms]
    if intercept:
        hits.append(np.zeros(cells, int))
    columns = np.setdiff1d(np.concatenate(hits), [-1])
    matrix = sum((hit[:, None] == columns).astype(float) for hit in hits)
    return CoefficientMap(ColumnBlock(code, cells, None, 1), columns, matrix=np.asarray(matrix))


def _selecting(group: ColumnBlock, columns: np.ndarray) -> CoefficientMap:
    """`columns` is cells by value columns, with -1 for none."""
    cell, value = np.nonzero(columns >= 0)
    return CoefficientMap(group, columns[cell, value], cell * group.width + value)


@dataclass
class Encoder:
    """Which codes and value blocks a chunk holds. Terms without factors share the `dense` block.

    So do any terms that are named as `nearly_aliased`, and the block is then made orthogonal on all rows.
    """

    variables: dict[str, Variable]
    nearly_aliased: frozenset[str] = frozenset()
    dense_terms: list[CodedTerm] = field(default_factory=list)
    codes: list[Cross] = field(default_factory=list)
    blocks: list[ValueBlock] = field(default_factory=list)
    dense: int | None = None
    centred: bool = False
    whitening: Whitening | None = None

    def code(self, cross: Cross) -> int:
        if cross not in self.codes:
            self.codes.append(cross)
        return self.codes.index(cross)

    def arrange(self, coding: Coding, before: "Encoder | None") -> Layout:
        self.dense_terms = [t for t in coding.terms if not t.factors or t.name in self.nearly_aliased]
        coded = [term for term in coding.terms if term not in self.dense_terms]
        plain = [term for term in coded if not term.numerics]
        small = [term for term in plain if len(term.columns) <= FUSED_CELLS]
        limit = (
            _SMALL_CODE_CELLS if any(len(term.columns) > _VERY_WIDE_CELLS for term in plain) else FUSED_CELLS
        )
        existing = [
            tuple(coding.variables.get(factor.key, factor) for factor in cross)
            for cross in (before.codes if before else [])
            if _cells(cross) <= FUSED_CELLS
            and all(_identity((f,)) == _identity((coding.variables.get(f.key, f),)) for f in cross)
        ]
        loadings = []
        intercept = coding.formula.intercept
        for cross in _fuse(small, limit, existing):
            own = [t for t in small if _covers(cross, t)]
            small = [t for t in small if not _covers(cross, t)]
            if own:
                loadings.append(_fused_loading(self.code(cross), cross, own, intercept))
                intercept = False
        if intercept:
            loadings.append(_selecting(ColumnBlock(None, 1, None, 1), np.zeros((1, 1), int)))
        for term in coded:
            if term.numerics or len(term.columns) > FUSED_CELLS:
                cells, width = term.columns.shape
                values = None
                if term.numerics:
                    values = len(self.blocks)
                    self.blocks.append((term.numerics,))
                loadings.append(
                    _selecting(ColumnBlock(self.code(term.factors), cells, values, width), term.columns)
                )
        if self.dense_terms:
            columns = np.concatenate([term.positions for term in self.dense_terms])[None]
            self.dense = len(self.blocks)
            self.centred = coding.formula.intercept
            self.blocks.append(tuple(term.variables for term in self.dense_terms))
            loadings.append(
                _selecting(ColumnBlock(None, 1, self.dense, rounded_width(columns.size)), columns)
            )
        # A model of offsets alone still needs one group, for the kernel to have something to sum.
        return Layout(
            coding.size, tuple(loadings or [_selecting(ColumnBlock(None, 1, None, 1), np.full((1, 1), -1))])
        )

    def identities(self) -> list[Hashable]:
        """Equal for two codes or blocks that hold the same numbers on the same rows."""
        blocks: list[Hashable] = [
            (i == self.dense, self.centred, self.nearly_aliased, *map(_identity, block))
            for i, block in enumerate(self.blocks)
        ]
        return [_identity(cross) for cross in self.codes] + blocks

    def _pieces(self, position: int, codes: Codes, span: slice) -> list[np.ndarray]:
        """A value block's raw columns, by rows."""
        rows = span.stop - span.start
        block = self.blocks[position]
        own = {variable.key: codes[variable.key][span] for product in block for variable in product}
        if position == self.dense:
            return [term.dense(own, rows) for term in self.dense_terms]
        return [product_of(product, own, rows) for product in block]

    def triangles(self, frame: Frame) -> list[np.ndarray]:
        """For each chunk, R in the QR factorisation of a column of ones and the dense block."""
        assert self.dense is not None
        codes = codes_of(self.variables, frame)
        triangles = []
        for span in spans(frame.size):
            columns = [np.ones(span.stop - span.start), *self._pieces(self.dense, codes, span)]
            triangles.append(triangle_of(np.vstack(columns).T))
        return triangles

    def describe(self, frame: Frame) -> list[tuple[np.ndarray, ...]] | None:
        """For each value block: a sample of its rows, and its least and greatest values."""
        codes = codes_of({v.key: v for block in self.blocks for product in block for v in product}, frame)
        stride = max(1, frame.size // SAMPLE_ROWS)
        described = []
        for position in range(len(self.blocks) if frame.size else 0):
            pieces = self._pieces(position, codes, slice(0, frame.size))
            summaries = [(piece[:, ::stride], piece.min(axis=1), piece.max(axis=1)) for piece in pieces]
            described.append(tuple(np.concatenate(part) for part in zip(*summaries, strict=True)))
        return described or None

    def _code_column(self, cross: Cross, codes: Codes, span: slice) -> np.ndarray:
        result = buffer(code_type(_cells(cross)))
        filled = result[: span.stop - span.start]
        for factor in reversed(cross):
            if factor is not cross[-1]:
                filled *= factor.size
            np.add(filled, codes[factor.key][span], out=filled, casting="unsafe", dtype=filled.dtype)
        return result

    def _value_block(self, position: int, codes: Codes, span: slice) -> np.ndarray:
        rows = span.stop - span.start
        pieces = self._pieces(position, codes, span)
        width = sum(map(len, pieces))
        result = buffer(width=rounded_width(width) if position == self.dense else width)
        np.concatenate(pieces, out=result[:width, :rows])
        if position == self.dense and self.whitening is not None:
            self.whitening.apply(result[:width, :rows])
        return result

    def encode(self, sources: list[int | None], frame: Frame, old: list[Chunk] | None = None) -> list[Chunk]:
        """`sources` says where each code and block already stands in the `old` chunks of the same rows."""
        codes = codes_of(self.variables, frame)
        chunks = []
        for number, span in enumerate(spans(frame.size)):
            held = () if old is None else old[number].columns.codes + old[number].columns.values
            made = [
                held[source]
                if source is not None
                else self._code_column(self.codes[i], codes, span)
                if i < len(self.codes)
                else self._value_block(i - len(self.codes), codes, span)
                for i, source in enumerate(sources)
            ]
            own = {"codes": tuple(made[: len(self.codes)]), "values": tuple(made[len(self.codes) :])}
            if old is not None:
                chunks.append(old[number].replace(**own))
                continue
            outcome: Any = (
                None if c is None else padded(c[span])
                for c in (frame.response, frame.weight, frame.offset, frame.repeats)
            )
            chunks.append(Chunk(span.stop - span.start, Columns(own["codes"], own["values"], *outcome)))
        return chunks


@dataclass(frozen=True)
class Encoded:
    design: Design
    standardization: Standardization
    encoder: Encoder
    constant_columns: np.ndarray


@serial_blas()
def encode(
    frames: Parts[Frame],
    coding: Coding,
    rows: int,
    placement: Placement,
    before: Encoded | None = None,
    like: Encoder | None = None,
    nearly_aliased: frozenset[str] = frozenset(),
) -> Encoded:
    """`before` is a design on the same rows and response, whose columns are shared where they fit.

    `like` encoded other rows. Its codes are kept, and with them its compiled passes.
    """
    # A fit's rows are those that it read, so no result for them may come from a second run of the source.
    frames.derivation = None
    placement = Placement(on_workers=True) if frames.on_cluster else placement
    encoder = Encoder(coding.variables, nearly_aliased)
    layout = encoder.arrange(coding, before.encoder if before else like)
    check_cost(coding, layout, frames, rows)
    with refusing_if_memory_runs_out(coding):
        return _encode_rows(frames, coding, rows, placement, before, encoder, layout)


def _encode_rows(
    frames: Parts[Frame],
    coding: Coding,
    rows: int,
    placement: Placement,
    before: Encoded | None,
    encoder: Encoder,
    layout: Layout,
) -> Encoded:
    held = before.encoder.identities() if before else []
    sources = [held.index(item) if item in held else None for item in encoder.identities()]
    described = [item for item in frames.gather(encoder.describe) if item] if encoder.blocks else []
    scale = np.ones(coding.size)
    dense_columns = np.arange(0)
    for loading in (item for item in layout.loadings if item.group.values is not None):
        position = int(loading.group.values or 0)
        samples, lows, highs = zip(*(item[position] for item in described), strict=True)
        sample = np.hstack(samples)
        low = np.min(lows, axis=0)
        high = np.max(highs, axis=0)
        if position != encoder.dense:
            size = np.maximum(np.abs(low), np.abs(high))
            scale[loading.columns] = np.where(size > 0, size, 1)[
                np.asarray(loading.cells) % loading.group.width
            ]
        elif encoder.nearly_aliased:
            triangles = [triangle for block in frames.gather(encoder.triangles) for triangle in block]
            dense_columns = loading.columns
            encoder.whitening = exact_whitening(triangle_of(np.vstack(triangles)), encoder.centred)
        elif before and sources[len(encoder.codes) + position] is not None:
            dense_columns = loading.columns
            encoder.whitening = before.encoder.whitening
        else:
            sample = sample[:, :: max(1, sample.shape[1] // _MOST_SAMPLE_ROWS)]
            dense_columns = loading.columns
            encoder.whitening = learn_whitening(sample, low, high, encoder.centred)
    parts = frames.map(
        lambda *blocks: encoder.encode(sources, *blocks), *([before.design.parts] if before else [])
    )
    row_bytes = 8 * (4 + sum(group.width for group in layout.groups))
    standardization = Standardization.of(encoder.whitening, dense_columns, coding.formula.intercept)
    ones = coding.constant()
    design = Design(
        layout=layout,
        parts=parts,
        scale=scale,
        constant=None if ones is None else standardization.to_working(ones),
        placement=placement.holding(rows * row_bytes),
        factors=tuple(own for own in coding.simple_factors() if not np.isin(own, dense_columns).any()),
    )
    constant = dense_columns if encoder.whitening is None else dense_columns[encoder.whitening.constant]
    in_cells = [position for term in encoder.dense_terms if term.factors for position in term.positions]
    return Encoded(design, standardization, encoder, np.setdiff1d(constant, in_cells).astype(int))
