"""Which devices take the chunks, and which kernel suits them."""

import contextlib
import dataclasses
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import jax

from jaxglm.engine.matrix.chunks import Chunk, Columns
from jaxglm.errors import InputError
from jaxglm.runtime.fork import require_unforked
from jaxglm.runtime.parts import core_count, default_device

_SHARE_FOR_DATA = 0.5


def _devices(device: Any) -> list[Any]:
    if isinstance(device, list | tuple) and device:
        return [found for item in device for found in _devices(item)]
    if isinstance(device, jax.Device):
        return [device]
    if isinstance(device, str):
        platform, _, number = device.partition(":")
        try:
            found = jax.local_devices(backend=platform)
            return [found[int(number)]] if number else found
        except (RuntimeError, ValueError, IndexError):
            pass
    raise InputError(
        f"`device` {device!r} is not available; JAX sees {jax.local_devices()}. Give a JAX device, a list of "
        'them, or a name such as "cpu" or "gpu:0". An NVIDIA GPU needs jaxglm\'s `cuda` extra.'
    )


def on_device(device: Any) -> AbstractContextManager[Any]:
    """Inside, work that has no `Placement` runs on a fit's `device`, or on the first of several.

    That holds in the threads of `Parts` too. None leaves JAX's default as it is.
    """
    return default_device(None if device is None else _devices(device)[0])


@contextlib.contextmanager
def computing_on(device: Any) -> Iterator[None]:
    """For JAX work in the calling thread that is no pass over rows: in float64, on a fit's `device`."""
    require_unforked()
    with jax.enable_x64(True), on_device(device):
        yield


def free_bytes(device: Any) -> float:
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", float("inf")) - stats.get("bytes_in_use", 0)


def prefers_products(device: Any) -> bool:
    return bool(device.platform != "cpu")


@dataclass(frozen=True)
class Placement:
    """No `devices` means the default CPU, which reads the chunks where they lie.

    `resident` chunks stay on their device between passes. Others stream through it.
    `on_workers` leaves the choice to each worker of a cluster, as their devices may differ.
    """

    devices: tuple[Any, ...] = ()
    uses_products: bool = False
    resident: bool = True
    on_workers: bool = False

    @staticmethod
    def choose(device: Any) -> "Placement":
        require_unforked()
        if device is None:
            device = jax.default_device.value
        devices = jax.local_devices()[:1] if device is None else list(dict.fromkeys(_devices(device)))
        products = any(prefers_products(item) for item in devices)
        return Placement(() if device is None and not products else tuple(devices), products)

    def here(self) -> "Placement":
        """For the process that is about to run a pass."""
        require_unforked()
        if not self.on_workers:
            return self
        # A worker cannot tell how many partitions it will be given, so they stream.
        return dataclasses.replace(Placement.choose(None), resident=False)

    def device(self, lane: int = 0) -> Any:
        return self.devices[lane % len(self.devices)] if self.devices else None

    def holding(self, data_bytes: float) -> "Placement":
        room = sum(free_bytes(device) for device in self.devices) * _SHARE_FOR_DATA
        return dataclasses.replace(self, resident=data_bytes <= room)

    @property
    def lanes(self) -> int:
        """Threads that feed the devices. Two keep an accelerator busy while sums come back."""
        count = len(self.devices) or 1
        return 2 * count if self.uses_products else -(-core_count() // count) * count

    def columns(self, chunk: Chunk, lane: int) -> Columns:
        if not self.devices:
            return chunk.columns.filled()
        return chunk.on(self.device(lane), self.resident)
