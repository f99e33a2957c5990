"""Rows packed into tiles of whole groups, so that memory grows with the rows alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxglm.engine.matrix.chunks import Chunk, Columns, buffer
from jaxglm.engine.matrix.design import Design
from jaxglm.runtime.parts import Parts, core_count

_SMALLEST_TILE = 1024
_BATCH_ROWS = 32 * _SMALLEST_TILE


class Tiling(NamedTuple):
    """A tile's rows, and its slots for groups. Only groups too large for one tiling get the next."""

    rows: int
    slots: int

    @property
    def capacity(self) -> int:
        return max(self.rows, _BATCH_ROWS)


@dataclass(frozen=True)
class Batch:
    """The response is a count, and any weight is in the offset. The last code is the row's slot.

    Padding has `repeats` 0. `groups` gives each slot's group, or -1.
    """

    tiling: Tiling
    chunk: Chunk
    groups: np.ndarray

    @property
    def tiles(self) -> int:
        return self.chunk.rows // self.tiling.rows


def _tile_starts(sizes: np.ndarray, tiling: Tiling) -> np.ndarray:
    ends, starts = np.cumsum(sizes), [0]
    while (first := starts[-1]) < len(sizes):
        fits = np.searchsorted(ends, ends[first] - sizes[first] + tiling.rows, "right")
        starts.append(min(int(fits), first + tiling.slots))
    return np.array(starts)


def _batches(
    columns: Columns, rows: np.ndarray, groups: np.ndarray, sizes: np.ndarray, tiling: Tiling
) -> Iterator[Batch]:
    """`rows` lists the rows of `groups`, group by group."""
    starts, first_row = _tile_starts(sizes, tiling), np.concatenate([[0], np.cumsum(sizes)])
    tiles, lanes = len(starts) - 1, core_count()
    count = (
        lanes * -(-tiles * tiling.rows // (tiling.capacity * lanes))
        if tiles > 4
        else -(-tiles * tiling.rows // tiling.capacity)
    )
    for own in filter(len, np.array_split(np.arange(tiles), count)):
        members = np.arange(starts[own[0]], starts[own[-1] + 1])
        tile = np.repeat(own, np.diff(starts)[own])
        slot, positions = members - starts[tile], np.arange(first_row[members[0]], first_row[members[-1] + 1])
        target = positions + np.repeat(
            (tile - own[0]) * tiling.rows - first_row[starts[tile]], sizes[members]
        )

        def spread(values: np.ndarray, target: np.ndarray = target) -> np.ndarray:
            result = buffer(values.dtype, None if values.ndim == 1 else len(values), tiling.capacity)
            result[..., target] = values
            return result

        packed = jax.tree.map(lambda column, source=rows[positions]: spread(column[..., source]), columns)
        slots, live = spread(np.repeat(slot, sizes[members]).astype(np.uint8)), spread(np.ones(len(target)))
        labels = np.full(len(own) * tiling.slots, -1)
        labels[(tile - own[0]) * tiling.slots + slot] = groups[members]
        packed = packed._replace(codes=(*packed.codes, slots), weight=live, repeats=live)
        yield Batch(tiling, Chunk(len(own) * tiling.rows, packed), labels)


def pack(columns: Columns, group: np.ndarray) -> list[Batch]:
    """`group` numbers each row's group. A row with a negative number is left out."""
    order = np.argsort(group, kind="stable")
    order = order[group[order] >= 0]
    firsts = np.flatnonzero(np.diff(group[order], prepend=-1))
    groups, sizes = group[order[firsts]], np.diff(firsts, append=len(order))
    steps = np.ceil(np.log2(np.maximum(sizes / _SMALLEST_TILE, 1)) / 2).astype(int)
    batches: list[Batch] = []
    for step in np.unique(steps).tolist():
        own, tiling = steps == step, Tiling(_SMALLEST_TILE * 4**step, 4 if step else 256)
        batches += _batches(columns, order[np.repeat(own, sizes)], groups[own], sizes[own], tiling)
    return batches


def _pack_chunks(chunks: list[Chunk], group: np.ndarray) -> list[Batch]:
    if not chunks:
        return []
    rows = jax.tree.map(
        lambda *pieces: np.concatenate(pieces, axis=-1), *(chunk.trimmed() for chunk in chunks)
    )
    counts = Columns(
        rows.codes, rows.values, rows.response * rows.weight, offset=rows.offset + np.log(rows.weight)
    )
    return pack(counts, np.where(rows.repeats > 0, group, -1))


def panel_of(design: Design, groups: Parts[np.ndarray]) -> Parts[list[Batch]]:
    """On a cluster, each block must already hold whole groups."""
    if design.parts.on_cluster:
        return design.parts.map(_pack_chunks, groups)
    chunks = [chunk for block in design.parts.gather(lambda block: block) for chunk in block]
    return Parts([[batch] for batch in _pack_chunks(chunks, np.concatenate(groups.gather(np.asarray)))])
