"""Rows packed into tiles of whole groups, so that memory grows with the rows alone."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxglm.engine.matrix.chunks import Chunk, Columns, buffer
from jaxglm.engine.matrix.design import Design
from jaxglm.runtime.parts import Parts, core_count

_SMALLEST_TILE = 1024
_TILE_GROWTH = 4
"""Each tiling compiles its own passes, so their sizes come in long steps."""
_SMALL_TILE_SLOTS = 256
_LARGE_TILE_SLOTS = _TILE_GROWTH
_TILES_FOR_ONE_CORE = 4
NODE_CAPACITY = 32 * _SMALLEST_TILE
"""A chunk's rows, where each is evaluated at several nodes."""


class Tiling(NamedTuple):
    """A tile's rows, its slots for groups, and a chunk's rows. Only groups too large for one get the next."""

    rows: int
    slots: int
    capacity: int

    @property
    def most_groups(self) -> int:
        """In a chunk of this capacity, whatever its tiles."""
        return self.capacity // _SMALLEST_TILE * _SMALL_TILE_SLOTS


class Claimed(NamedTuple):
    """The `rows` that have `claims`, and each one's `share` of its group's."""

    rows: np.ndarray
    claims: np.ndarray
    share: np.ndarray


@dataclass(frozen=True, eq=False)
class PanelChunk:
    """A chunk whose tiles hold whole groups, each in one run of rows.

    `slot` is each row's slot in its tile, and `groups` each slot's group, or -1. The rows that pad a tile
    have `repeats` 0, and count among those of its last group.
    """

    tiling: Tiling
    chunk: Chunk
    slot: np.ndarray
    groups: np.ndarray
    bounds: np.ndarray
    """Where the rows of each group start, and where the last one's end."""

    @property
    def tiles(self) -> int:
        return self.chunk.rows // self.tiling.rows

    @property
    def used(self) -> np.ndarray:
        """Which slots hold a group."""
        return self.groups >= 0

    @functools.cached_property
    def rows(self) -> Columns:
        return self.chunk.trimmed()

    @functools.cached_property
    def group(self) -> np.ndarray:
        """Each row's place among the groups of this chunk."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    @functools.cached_property
    def claims(self) -> np.ndarray:
        return self.rows.weight * self.rows.response

    @functools.cached_property
    def group_claims(self) -> np.ndarray:
        return self.sum_by_group(self.claims)

    @functools.cached_property
    def with_claims(self) -> Claimed:
        rows = np.flatnonzero(self.claims > 0)
        claims = self.claims[rows]
        return Claimed(rows, claims, claims / self.group_claims[self.group[rows]])

    def sum_by_group(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, values)

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """Each group's value, repeated for its rows."""
        return values.take(self.group)


def _tile_starts(sizes: np.ndarray, tiling: Tiling) -> np.ndarray:
    """The first group of each tile, and then the number of groups."""
    ends = np.cumsum(sizes)
    starts = [0]
    while (first := starts[-1]) < len(sizes):
        fits = ends.searchsorted(ends[first] - sizes[first] + tiling.rows, "right")
        starts.append(min(int(fits), first + tiling.slots))
    return np.array(starts)


def _chunk_count(tiles: int, tiling: Tiling) -> int:
    """Enough to hold the tiles, and the same number for each core."""
    lanes = core_count() if tiles > _TILES_FOR_ONE_CORE else 1
    return lanes * math.ceil(tiles * tiling.rows / (tiling.capacity * lanes))


def _chunk_of(
    columns: Columns,
    rows: np.ndarray,
    groups: np.ndarray,
    sizes: np.ndarray,
    starts: np.ndarray,
    tiling: Tiling,
) -> PanelChunk:
    """`rows` lists the rows of `groups`, group by group, and `starts` says where each tile's groups start."""
    tiles = len(starts) - 1
    tile = np.repeat(np.arange(tiles), np.diff(starts))
    slot = np.arange(len(groups)) - starts[tile]
    first_row = np.cumsum(sizes) - sizes
    padding_before = tile * tiling.rows - first_row[starts[tile]]
    target = np.arange(len(rows)) + np.repeat(padding_before, sizes)
    bounds = np.append(first_row + padding_before, tiles * tiling.rows)

    source = np.full(bounds[-1], -1)
    source[target] = rows
    padding = np.flatnonzero(source < 0)

    def spread(column: np.ndarray) -> np.ndarray:
        result = buffer(column.dtype, None if column.ndim == 1 else len(column), tiling.capacity)
        for values, own in zip(np.atleast_2d(column), np.atleast_2d(result), strict=True):
            values.take(source, out=own[: len(source)], mode="clip")  # the default mode makes a copy first
        result[..., padding] = 0
        return result

    repeats = buffer(rows=tiling.capacity)
    repeats[: len(source)] = source >= 0
    packed = jax.tree.map(spread, columns)._replace(repeats=repeats)
    row_slots = buffer(np.uint8, rows=tiling.capacity)
    row_slots[: bounds[-1]] = np.repeat(slot, np.diff(bounds))
    labels = np.full(tiles * tiling.slots, -1)
    labels[tile * tiling.slots + slot] = groups
    return PanelChunk(tiling, Chunk(tiles * tiling.rows, packed), row_slots, labels, bounds)


def _chunks_of(
    columns: Columns, rows: np.ndarray, groups: np.ndarray, sizes: np.ndarray, tiling: Tiling
) -> Iterator[PanelChunk]:
    starts = _tile_starts(sizes, tiling)
    first_row = np.append(0, np.cumsum(sizes))
    tiles = len(starts) - 1
    for own in filter(len, np.array_split(np.arange(tiles), _chunk_count(tiles, tiling))):
        own_starts = starts[own[0] : own[-1] + 2]
        members = slice(own_starts[0], own_starts[-1])
        own_rows = rows[first_row[members.start] : first_row[members.stop]]
        yield _chunk_of(
            columns, own_rows, groups[members], sizes[members], own_starts - members.start, tiling
        )


def pack(columns: Columns, group: np.ndarray, capacity: int = NODE_CAPACITY) -> list[PanelChunk]:
    """`group` numbers each row's group. A row with a negative number is left out."""
    order = np.argsort(group, kind="stable")
    order = order[np.count_nonzero(group < 0) :]
    in_order = group.take(order)
    firsts = np.flatnonzero(np.diff(in_order, prepend=-1) != 0)
    groups = in_order[firsts]
    sizes = np.diff(firsts, append=len(order))
    steps = np.ceil(np.log2(np.maximum(sizes / _SMALLEST_TILE, 1)) / np.log2(_TILE_GROWTH)).astype(int)
    chunks: list[PanelChunk] = []
    for step in np.unique(steps).tolist():
        own = steps == step
        slots = _LARGE_TILE_SLOTS if step else _SMALL_TILE_SLOTS
        rows = _SMALLEST_TILE * _TILE_GROWTH**step
        tiling = Tiling(rows, slots, max(rows, capacity))
        chunks += _chunks_of(columns, order[np.repeat(own, sizes)], groups[own], sizes[own], tiling)
    return chunks


def _joined(*columns: np.ndarray) -> np.ndarray:
    return columns[0] if len(columns) == 1 else np.concatenate(columns, axis=-1)


def _repack(capacity: int, chunks: list[Chunk], group: np.ndarray) -> list[PanelChunk]:
    if not chunks:
        return []
    pieces = (chunk.trimmed()._replace(aux_columns=()) for chunk in chunks)
    rows = jax.tree.map(_joined, *pieces)
    return pack(rows._replace(repeats=None), np.where(rows.repeats > 0, group, -1), capacity)


def panel_of(design: Design, groups: Parts[np.ndarray], capacity: int) -> Parts[list[PanelChunk]]:
    """On a cluster, each block must already hold whole groups."""
    if design.parts.on_cluster:
        return design.parts.map(functools.partial(_repack, capacity), groups)
    chunks = [chunk for block in design.parts.gather(lambda block: block) for chunk in block]
    return Parts([[chunk] for chunk in _repack(capacity, chunks, np.concatenate(groups.gather(np.asarray)))])
