"""How much memory this process could have at most, and what becomes of that which it frees."""

import contextlib
import functools
import math
import os
from pathlib import Path

import numpy as np

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_FREED_BYTES = 16 << 20


@functools.cache
def memory_bytes() -> float:
    """The machine's memory, or its container's if that is less. Infinite where neither can be read."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # without a limit, the file holds "max"
            limits.append(int(Path(path).read_text(encoding="ascii")))
    return min(limit for limit in limits if limit > 0)


@functools.cache
def keep_freed_memory() -> None:
    """For work that takes and frees some megabytes at every step.

    glibc hands free memory back to the system beyond twice the largest array yet freed, and each page then
    faults anew: a tenth of such a fit's time. So free one large array, as any work on a long table would.
    """
    np.empty(_FREED_BYTES, np.uint8)
