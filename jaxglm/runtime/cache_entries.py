"""The files of JAX's compilation cache, made safe against damage.

JAX writes an entry in place and never replaces it, so one that was cut short would warn for ever.
This builds on private parts of JAX: see `cache.py` for what happens if they move.
"""

import contextlib
import os
import tempfile
from pathlib import Path

from jax._src import compilation_cache
from jax._src.lru_cache import _CACHE_SUFFIX, LRUCache

from jaxglm.runtime.kernels import STORED_MARK


class HealingCache(LRUCache):
    """Keeps JAX's names and format, so that a process without jaxglm can share the folder."""

    def _file(self, key: str) -> Path:
        return Path(self.path, key + _CACHE_SUFFIX)

    def _remove(self, key: str) -> None:
        with contextlib.suppress(OSError):
            self._file(key).unlink()

    def get(self, key: str) -> bytes | None:
        try:
            entry = super().get(key)
            if entry is not None:
                compilation_cache.decompress_executable(entry)
        except Exception:  # each compressor has its own class of error
            self._remove(key)
            return None
        return entry

    def put(self, key: str, value: bytes) -> None:
        """JAX calls this only if it could not use the entry that is there, so that one is replaced."""
        if STORED_MARK in key:  # a kernel, which has an entry of its own
            return
        if self.eviction_enabled:  # JAX then writes under a lock, and keeps its own accounts
            self._remove(key)
            super().put(key, value)
            return
        descriptor, draft = tempfile.mkstemp(suffix=".draft", dir=self.path)
        try:
            with open(descriptor, "wb") as file:
                file.write(value)
            # Windows refuses while another process reads the entry, which is then there anyway.
            with contextlib.suppress(PermissionError):
                os.replace(draft, self._file(key))
        finally:
            Path(draft).unlink(missing_ok=True)


def install(folder: Path, max_size: int) -> None:
    """JAX makes a cache of its own only if it finds none here."""
    compilation_cache._cache = HealingCache(str(folder), max_size=max_size)  # noqa: SLF001
