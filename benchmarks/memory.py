"""Peak resident memory while a block of code runs."""

import contextlib
import ctypes
import gc
import re
import threading
from pathlib import Path

import psutil


class PeakMemory:
    """`peak` and `added` are in MB. Linux keeps the exact peak; elsewhere it is sampled."""

    def __enter__(self) -> "PeakMemory":
        gc.collect()
        self.exact = False
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL("libc.so.6").malloc_trim(0)  # or memory freed earlier would be reused unseen
            Path("/proc/self/clear_refs").write_text("5")
            self.exact = True
        self.before = self.peak = self._now()
        self.done = threading.Event()
        self.sampler = threading.Thread(target=self._sample)
        self.sampler.start()
        return self

    def _now(self) -> float:
        return psutil.Process().memory_info().rss / 1e6

    def _sample(self) -> None:
        while not self.exact and not self.done.wait(0.005):
            self.peak = max(self.peak, self._now())

    def __exit__(self, *_) -> None:
        self.done.set()
        self.sampler.join()
        if self.exact:
            self.peak = (
                int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
            )
        self.added = self.peak - self.before
