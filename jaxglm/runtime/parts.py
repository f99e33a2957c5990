"""A sequence of row blocks, wherever it lives. Every estimate is a sum over one."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from jaxglm.runtime.blas import serial_blas

T = TypeVar("T")
U = TypeVar("U")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(max(core_count(), 8), thread_name_prefix="jaxglm")


def in_float64(function: Callable[..., U], *arguments: Any) -> U:
    """Both scopes hold for one thread only, so every task enters them for itself."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return function(*arguments)


def default_device(device: Any) -> contextlib.AbstractContextManager[Any]:
    """Make `device` JAX's default in this thread. None changes nothing."""
    return contextlib.nullcontext() if device is None else jax.default_device(device)


def add(left: Any, right: Any) -> Any:
    """Add nested tuples, lists and dicts of numbers. None is zero."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict):
        return {key: add(left.get(key), right.get(key)) for key in {**left, **right}}
    if isinstance(left, tuple | list):
        items = [add(a, b) for a, b in zip(left, right, strict=True)]
        return left._make(items) if hasattr(left, "_make") else type(left)(items)
    return left + right


def total(items: Iterable[Any]) -> Any:
    return functools.reduce(add, items, None)


def _derive(function: Callable[..., U], inputs: list[Callable[[Any], Any]], partition: Any) -> U:
    return in_float64(function, *(derivation(partition) for derivation in inputs))


def derivation_of(function: Callable[..., U], *inputs: "Parts[Any]") -> Callable[[Any], U] | None:
    """That of the blocks which `function` makes from `inputs`, if each of those has one."""
    known = [parts.derivation for parts in inputs if parts.derivation is not None]
    return functools.partial(_derive, function, known) if len(known) == len(inputs) else None


class Parts(Generic[T]):
    """Blocks held in memory, and worked on by a thread for each core.

    Results come back in block order, so a sum is the same bit for bit on every run.

    A Dask frame's blocks have a `derivation`, which makes a block from its partition alone.
    """

    in_memory = True
    on_cluster = False
    derivation: Callable[[Any], T] | None = None

    def __init__(self, items: Sequence[Any]) -> None:
        self.items = items

    def __len__(self) -> int:
        return len(self.items)

    def load(self, position: int) -> T:
        return self.items[position]

    def map(self, function: Callable[..., U], *others: "Parts[Any]") -> "Parts[U]":
        """`function` of each block and its partners in `others`, kept where the blocks are."""
        return Parts(self.gather(function, *others))

    def gather(self, function: Callable[..., U], *others: "Parts[Any]") -> list[U]:
        """The same, brought to the caller."""
        runs = self.runs(lambda _, blocks: [function(*block) for block in blocks], *others)
        return [result for run in runs for result in run]

    def sum(self, function: Callable[..., U], *others: "Parts[Any]") -> U:
        return total(self.runs(lambda _, blocks: total(function(*block) for block in blocks), *others))

    def first(self) -> "Parts[T]":
        """The first block alone, if it is on this machine, and else all of them."""
        return self if self.on_cluster else Parts([self.load(0)])

    def numbers(self) -> "Parts[int]":
        """Each block's position, to pass among `others`."""
        return Parts(range(len(self)))

    def runs(
        self, function: Callable[[int, Iterator[tuple[Any, ...]]], U], *others: "Parts[Any]", lanes: int = 0
    ) -> list[U]:
        """`function(lane, blocks)` for each run of neighbouring blocks, side by side."""
        lanes = max(1, min(lanes or core_count(), len(self)))
        device = jax.default_device.value  # the caller's choice holds for its own thread only

        def run(lane: int) -> U:
            positions = range(lane * len(self) // lanes, (lane + 1) * len(self) // lanes)
            blocks = (tuple(parts.load(i) for parts in (self, *others)) for i in positions)
            with default_device(device):
                return in_float64(function, lane, blocks)

        if lanes == 1:
            return [run(0)]
        with serial_blas():
            waiting = [_pool(os.getpid()).submit(run, lane) for lane in range(1, lanes)]
            return [run(0), *(future.result() for future in waiting)]
