"""Poisson rows summed by tariff cell. The sums have the same estimate, and far fewer rows."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from jaxglm.engine.matrix.chunks import Chunk, Columns, code_type, padded, spans
from jaxglm.engine.matrix.design import Design
from jaxglm.runtime.parts import Parts, total

_FEWEST_ROWS = 300_000
_MOST_CELLS = 4_000_000


def _add_up(shape: list[int], _: int, blocks: Iterator[tuple[list[Chunk]]]) -> np.ndarray:
    claims, exposure = table = np.zeros((2, math.prod(shape)))
    for chunk in (chunk for (chunks,) in blocks for chunk in chunks):
        rows = chunk.trimmed()
        cell = rows.codes[0].astype(np.int32)
        for code, size in zip(rows.codes[1:], shape[1:], strict=True):
            cell *= size
            cell += code
        cell = cell.astype(np.intp)
        some = np.flatnonzero(rows.response != 0)
        time = np.exp(rows.offset)
        if chunk.columns.weight is not None or chunk.columns.repeats is not None:
            time *= rows.weight * rows.repeats
        counts = rows.response[some] * rows.weight[some] * rows.repeats[some]
        # An unpickled array has its own copy of the dtype, with which `at` is twenty times as slow.
        np.add.at(exposure, cell, time.view(time.dtype.type))
        np.add.at(claims, cell[some], counts.view(counts.dtype.type))
    return table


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
    if not np.isfinite(table.sum()) or not len(occupied := np.flatnonzero(table[1] > 0)):
        return None
    sums = table[:, occupied]
    codes = np.unravel_index(occupied, shape)
    kinds = [code_type(size) for size in shape]

    def chunk(span: slice) -> list[Chunk]:
        own = tuple(padded(code[span], kind) for code, kind in zip(codes, kinds, strict=True))
        return [
            Chunk(
                span.stop - span.start,
                Columns(own, (), padded(sums[0, span]), offset=padded(np.log(sums[1, span]))),
            )
        ]

    return dataclasses.replace(design, parts=Parts(list(spans(len(occupied)))).map(chunk))
