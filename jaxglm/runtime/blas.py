"""Keeping BLAS to one thread.

After each small product its other threads spin, on the cores that a pass needs.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_WORTH_THREADS = 1000
_lock = threading.Lock()
_holders: list[Any] = []


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas(columns: int = 0) -> Iterator[None]:
    """Unless the matrices have so many `columns` that threads pay.

    The setting is put back when the last user leaves.
    """
    if columns >= _WORTH_THREADS:
        yield
        return
    with _lock:
        _holders.append(None if _holders else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (limit := _holders.pop()) is not None:
                limit.restore_original_limits()
