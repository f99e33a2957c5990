"""Blocks kept in a temporary file, so that memory stays bounded whatever their number."""

import os
import pickle
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import pyarrow as pa

from jaxglm.errors import InputError
from jaxglm.runtime.parts import Parts, core_count, derivation_of

T = TypeVar("T")
U = TypeVar("U")

_MOST_WRITERS = 4  # each holds a batch, so this bounds memory on a machine with many cores


def writer_count() -> int:
    return min(core_count(), _MOST_WRITERS)


class Spool(Parts[T]):
    """`items` says where each block lies, and its packed and whole sizes.

    The file has no name, so nothing else can write what is unpickled.
    """

    in_memory = False

    def __init__(self) -> None:
        self.items: list[tuple[int, int, int]] = []
        self.file = tempfile.TemporaryFile(prefix="jaxglm-")  # noqa: SIM115
        self.lock = threading.Lock()
        weakref.finalize(self, self.file.close)

    def store(self, block: T) -> tuple[int, int, int]:
        whole = pickle.dumps(block, pickle.HIGHEST_PROTOCOL)
        packed = pa.compress(whole, "lz4_raw")
        try:
            with self.lock:
                start = self.file.seek(0, os.SEEK_END)
                size = self.file.write(packed)
                self.file.flush()
                return start, size, len(whole)
        except OSError as error:
            raise InputError(
                f"Cannot keep the rows in {tempfile.gettempdir()}: {error}. Set TMPDIR to a disk with room."
            ) from error

    def extend(self, make: Callable[[U], T], sources: Iterable[U]) -> None:
        """Make and store a block from each source while the next are read, with only a few in memory."""
        writers = writer_count()
        waiting: deque[Future[tuple[int, int, int]]] = deque()
        with ThreadPoolExecutor(writers, thread_name_prefix="jaxglm-spool") as pool:
            for source in sources:
                waiting.append(pool.submit(lambda item: self.store(make(item)), source))
                if len(waiting) > writers:
                    self.items.append(waiting.popleft().result())
            self.items.extend(future.result() for future in waiting)

    def _read(self, start: int, size: int) -> bytes:
        if hasattr(os, "pread"):  # forked processes share the file's position, but not the lock
            return os.pread(self.file.fileno(), size, start)
        with self.lock:
            self.file.seek(start)
            return self.file.read(size)

    def load(self, position: int) -> T:
        start, size, whole = self.items[position]
        return pickle.loads(pa.decompress(self._read(start, size), whole, "lz4_raw"))

    def map(self, function: Callable[..., U], *others: Parts[Any]) -> "Spool[U]":
        result: Spool[U] = Spool()

        def run(_: int, blocks: Iterator[tuple[Any, ...]]) -> list[tuple[int, int, int]]:
            return [result.store(function(*block)) for block in blocks]

        result.items = [place for places in self.runs(run, *others) for place in places]
        result.derivation = derivation_of(function, self, *others)
        return result
