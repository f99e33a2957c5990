"""Rows in buffers of one fixed size, so that the row count never causes a compile."""

import functools
import math
import mmap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

TILE = 4096
"""Rows that a kernel takes at a time. It visits only the tiles that hold rows."""
CAPACITY = 32 * TILE
_WIDE_BUFFER = 128
_ALIGNMENT = 64


def _zero_bytes(size: int, width: int | None) -> np.ndarray:
    if width is None or width <= _WIDE_BUFFER:
        return np.zeros(size, np.uint8)
    # NumPy asks for huge pages, with which a few rows would take a megabyte for each column.
    try:
        return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), np.uint8)
    except OSError as error:
        raise MemoryError(f"Unable to allocate {size:,} bytes") from error


def _aligned(raw: np.ndarray, size: int) -> np.ndarray:
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size]


def buffer(dtype: Any = np.float64, width: int | None = None, rows: int = CAPACITY) -> np.ndarray:
    """Zeros, aligned so that JAX on a CPU reads them in place. Pages never written take no memory."""
    shape = (rows,) if width is None else (width, rows)
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return _aligned(_zero_bytes(size + _ALIGNMENT, width), size).view(dtype).reshape(shape)


def padded(values: np.ndarray, dtype: Any = np.float64, rows: int = CAPACITY) -> np.ndarray:
    """`values` at the start of a buffer. Those that `room` made already lie in one."""
    owner = values.base
    while type(owner) is np.ndarray:
        owner = owner.base
    if isinstance(owner, _Room) and rows == CAPACITY and owner.holds_just(values):
        return owner.column(CAPACITY)
    result = buffer(dtype, None if values.ndim == 1 else len(values), rows)
    result[..., : values.shape[-1]] = values
    return result


class _Room(np.ndarray):
    """The bytes of a column that was made where a chunk wants it. Only its first `rows` are in use."""

    rows = 0

    def column(self, rows: int) -> np.ndarray:
        return np.ndarray(rows, np.float64, self, -self.ctypes.data % _ALIGNMENT)

    def holds_just(self, values: np.ndarray) -> bool:
        return values.__array_interface__ == self.column(self.rows).__array_interface__


def room(rows: int) -> np.ndarray:
    """An empty column of floats that `padded` need not copy, so that a frame and its chunk share it."""
    if rows > CAPACITY:
        return np.empty(rows)
    memory = _Room(CAPACITY * 8 + _ALIGNMENT, np.uint8)
    memory.rows = rows
    memory.column(CAPACITY)[rows : rows + TILE] = 0
    return memory.column(rows)


@functools.cache
def constant(value: float) -> np.ndarray:
    """One shared column stands in for absent weights or offsets, so that they cause no compile."""
    return padded(np.full(CAPACITY, value))


def code_type(cells: int) -> Any:
    return np.uint8 if cells <= 256 else np.uint16 if cells <= 65_536 else np.int32


def spans(rows: int) -> Iterator[slice]:
    return (slice(start, min(start + CAPACITY, rows)) for start in range(0, rows, CAPACITY))


class Columns(NamedTuple):
    """The arrays of a chunk or of one of its tiles. Rows run along the last axis.

    `repeats` says how often each row counts; `aux_columns` are further columns for one statistic.
    """

    codes: tuple[Any, ...]
    values: tuple[Any, ...]
    response: Any
    weight: Any = None
    offset: Any = None
    repeats: Any = None
    aux_columns: tuple[Any, ...] = ()

    def filled(self) -> "Columns":
        return self._replace(
            weight=constant(1.0) if self.weight is None else self.weight,
            offset=constant(0.0) if self.offset is None else self.offset,
            repeats=constant(1.0) if self.repeats is None else self.repeats,
        )


@dataclass(frozen=True, eq=False)
class Chunk:
    rows: int
    columns: Columns
    placed: dict[tuple[int, Any], tuple[np.ndarray, jax.Array]] = field(default_factory=dict)

    def replace(self, **changes: Any) -> "Chunk":
        """A chunk that shares the other columns, on the host and on the device."""
        columns = self.columns._replace(**changes)
        kept = {id(array) for array in jax.tree.leaves(columns.filled())}
        return Chunk(self.rows, columns, {key: pair for key, pair in self.placed.items() if key[0] in kept})

    def trimmed(self) -> Columns:
        return jax.tree.map(lambda array: array[..., : self.rows], self.columns.filled())

    def on(self, device: Any, keep: bool) -> Columns:
        """The columns on `device`. With `keep`, each goes over once."""

        def place(array: np.ndarray) -> jax.Array:
            key = (id(array), device)
            if key in self.placed:
                return self.placed[key][1]
            moved = jax.device_put(array, device)
            if keep:
                self.placed[key] = (array, moved)
            return moved

        return jax.tree.map(place, self.columns.filled())

    def __reduce__(self) -> tuple[Any, ...]:
        used = jax.tree.map(lambda array: array[..., : self.rows], self.columns)
        return _restore, (self.rows, len(self.columns.response), used)


def _restore(rows: int, capacity: int, columns: Columns) -> Chunk:
    return Chunk(rows, jax.tree.map(lambda array: padded(array, array.dtype, capacity), columns))
