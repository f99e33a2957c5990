"""Jitted functions whose machine code is kept on disk, so that a later process need not even trace them."""

import functools
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

from jaxglm.runtime import kernel_store
from jaxglm.runtime.chores import beside_chores
from jaxglm.runtime.fingerprint import fingerprint
from jaxglm.runtime.garbage import collector_paused
from jaxglm.runtime.parts import in_float64

STORED_MARK = "_stored_"
_MOST_PROGRAMS = 512
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 1}
"""A kernel is too small for splitting it among threads to pay."""
_QUICK_OPTIONS = {
    **_CPU_OPTIONS,
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
    # This pass gives equal steps different shapes, and each copy is then compiled and run.
    "xla_disable_hlo_passes": "reshape-mover",
}
"""These compile in a fifth of the time, and run about five times as long."""


def _device() -> jax.Device:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else _first_device(chosen)


@functools.cache
def _first_device(platform: str | None) -> jax.Device:
    return jax.local_devices(backend=platform)[0]


def _as_array(leaf: Any) -> Any:
    return leaf if hasattr(leaf, "dtype") else np.asarray(leaf)


class Kernel:
    """Like `jax.jit` for positional arguments, of which the first few are `static`.

    It runs on JAX's default device, and must be called with float64 on. If it `accumulates`, the first
    argument after the static ones is updated in place, and must not be used again unless it is NumPy's.
    """

    def __init__(
        self, function: Callable[..., Any], static: int, accumulates: bool, is_quick: bool = False
    ) -> None:
        functools.update_wrapper(self, function)
        self.name = f"{function.__module__}.{function.__name__}"
        self.static = static
        self.accumulates = accumulates
        self.is_quick = is_quick
        self._function = function
        self._programs: dict[Hashable, Compiled] = {}
        self._locks: dict[Hashable, threading.Lock] = defaultdict(threading.Lock)

    @functools.cached_property
    def _quick(self) -> "Kernel":
        return Kernel(self._function, self.static, self.accumulates, is_quick=True)

    def for_size(self, is_small: bool) -> "Kernel":
        """For a small problem, one that is compiled with less care: compiling would outlast all its runs.

        The choice must follow from the problem alone, since the two may round differently.
        """
        return self._quick if is_small else self

    def __reduce__(self) -> str:
        """By name, so that a worker uses its own."""
        return self.name.rpartition(".")[2]

    def __call__(self, *arguments: Any) -> Any:
        arrays = arguments[self.static :]
        leaves, structure = jax.tree_util.tree_flatten(arrays)
        try:
            shapes = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
        except AttributeError:  # Python's own numbers
            return self(*arguments[: self.static], *jax.tree.map(_as_array, arrays))
        key = (arguments[: self.static], structure, shapes, jax.default_device.value)
        return (self._programs.get(key) or self._make(key, arguments))(*arrays)

    def jitted(self, name_suffix: str = "") -> Any:
        """The plain JAX function."""

        def function(*arguments: Any) -> Any:
            return self._function(*arguments)

        function.__name__ = self._function.__name__ + name_suffix
        donated = (self.static,) if self.accumulates else ()
        return jax.jit(function, static_argnums=range(self.static), donate_argnums=donated)

    def _make(self, key: tuple[Any, ...], arguments: tuple[Any, ...]) -> Compiled:
        with self._locks[key]:
            if (program := self._programs.get(key)) is None:
                program = self._load_or_compile(key, arguments)
                if len(self._programs) >= _MOST_PROGRAMS:
                    self._programs = {}
                self._programs[key] = program
        self._locks.pop(key, None)
        return program

    def _load_or_compile(self, key: tuple[Any, ...], arguments: tuple[Any, ...]) -> Compiled:
        statics, structure, shapes, _ = key
        device = _device()
        name = fingerprint(self.name, self.is_quick, statics, str(structure), str(shapes), device=device)
        if name is None or (folder := kernel_store.usable_folder()) is None:
            return self._compile(self.jitted(), arguments, device)
        if (program := kernel_store.load(folder, name, device)) is None:
            # A program that came from JAX's own cache loses its code when it is stored again. Under a name
            # that was never used, it cannot come from there.
            program = self._compile(self.jitted(STORED_MARK + uuid.uuid4().hex[:12]), arguments, device)
            kernel_store.save(folder, name, program)
        return program

    @collector_paused()
    def _compile(self, jitted: Any, arguments: tuple[Any, ...], device: jax.Device) -> Compiled:
        sharding = jax.sharding.SingleDeviceSharding(device)
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding),
            arguments[self.static :],
        )
        lowered = jitted.lower(*arguments[: self.static], *shapes)
        options = _QUICK_OPTIONS if self.is_quick else _CPU_OPTIONS
        try:
            chosen = options if device.platform == "cpu" else None
            return beside_chores(lambda: in_float64(lowered.compile, chosen))
        except jax.errors.JaxRuntimeError:  # XLA drops options from time to time
            return lowered.compile()


def kernel(
    static: int = 0, accumulates: bool = False, is_quick: bool = False
) -> Callable[[Callable[..., Any]], Kernel]:
    return lambda function: Kernel(function, static, accumulates, is_quick)
