"""A name for a compiled kernel, which changes with anything that its machine code depends on."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import platform
import sys
import types
from pathlib import Path

import jax
import jaxlib
import numpy as np

_PACKAGE = Path(__file__).parents[1]


class _Foreign(Exception):
    """Code from outside the package, such as a user's family. It may change without a trace."""


def _described(item: object) -> object:
    if item is None or isinstance(item, str | int | float | np.generic):
        return repr(item)
    if isinstance(item, np.ufunc):  # such as a link's inverse, which no kernel runs
        return item.__name__
    if isinstance(item, functools.partial):
        return _described((item.func, item.args, tuple(item.keywords.items())))
    if type(item) is tuple:
        return [_described(part) for part in item]
    owner = item if isinstance(item, types.FunctionType) else type(item)
    # A function's `__module__` is None if `exec` made it, and another's after `functools.wraps`.
    module = owner.__globals__.get("__name__") if isinstance(owner, types.FunctionType) else owner.__module__
    if not str(module).startswith("jaxglm."):
        raise _Foreign
    parts: tuple[object, ...]
    if isinstance(item, types.FunctionType):
        cells = tuple(cell.cell_contents for cell in item.__closure__ or ())
        parts = (item.__code__.co_firstlineno, cells, item.__defaults__)
    elif dataclasses.is_dataclass(item):
        parts = tuple(getattr(item, field.name) for field in dataclasses.fields(item))
    elif isinstance(item, tuple):
        parts = tuple(item)
    else:
        raise _Foreign
    return [module, owner.__qualname__, _described(parts)]


def _processor() -> str:
    """Machines may share a home folder, but not code that uses instructions which one of them lacks."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="ascii", errors="replace") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def _source() -> str | None:
    digest = hashlib.sha256()
    paths = sorted(_PACKAGE.rglob("*.py"))
    for path in paths:
        digest.update(path.read_bytes())
    return digest.hexdigest() if paths else None


# At import, since an upgrade may replace the files under a process that goes on with the old code.
_SOURCE = _source()


@functools.cache
def _environment(device: jax.Device) -> str:
    versions = (_SOURCE, sys.version, jax.__version__, jaxlib.__version__, np.__version__)
    machine = (platform.machine(), _processor(), os.environ.get("XLA_FLAGS"))
    return repr((versions, machine, device.id, device.device_kind, device.client.platform_version))


def fingerprint(*items: object, device: jax.Device) -> str | None:
    """None if the `items` hold code that is not the package's own."""
    try:
        described = repr(_described(items))
    except _Foreign:
        return None
    return _SOURCE and hashlib.sha256((_environment(device) + described).encode()).hexdigest()
