"""Keeping Python's garbage collector out of short jobs that make very many small objects."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Such a job sets off full collections, and each walks all of JAX and pandas in a tenth of a second.

    Only the one who found the collector on turns it on again, so nesting and threads leave it as it was.
    """
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
