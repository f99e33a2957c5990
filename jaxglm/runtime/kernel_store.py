"""The folder of compiled kernels. Whatever goes wrong with it only costs a compile."""

import contextlib
import hashlib
import os
import pickle
import stat
import tempfile
import zlib
from pathlib import Path

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

MOST_BYTES = 200 << 20
_SUFFIX = ".kernel"
_DRAFT = ".kernel-draft"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_chosen: Path | None = None


def default_folder() -> Path:
    if os.path.isabs(shared_with_jax := os.environ.get("JAX_COMPILATION_CACHE_DIR", "")):
        return Path(shared_with_jax)
    home = os.environ.get("XDG_CACHE_HOME", "")
    return Path(home if os.path.isabs(home) else Path.home() / ".cache", "jaxglm")


def choose_folder(folder: Path) -> None:
    global _chosen
    _chosen = folder


def _is_private(status: os.stat_result) -> bool:
    """An entry is code that will be run, so nobody else may have been able to write it."""
    if not hasattr(os, "geteuid"):  # Windows keeps a profile's folders to their user
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def usable_folder() -> Path | None:
    if _chosen is None and os.environ.get("JAXGLM_NO_CACHE"):
        return None
    try:
        folder = _chosen or default_folder()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        return folder if folder == _chosen or _is_private(folder.stat()) else None
    except (OSError, RuntimeError):
        return None


def load(folder: Path, name: str, device: jax.Device) -> Compiled | None:
    path = folder / (name + _SUFFIX)
    try:
        with open(path, "rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum = file.read(_CHECKSUM_BYTES)
            packed = file.read()
        if checksum != hashlib.sha256(name.encode() + packed).digest():
            return None
        code, inputs, outputs = pickle.loads(zlib.decompress(packed))
        program = serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
    except Exception:  # the entry is then compiled again, and replaced
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return program


def save(folder: Path, name: str, program: Compiled) -> None:
    # A full disk, a read-only home, or a device whose programs cannot be stored.
    with contextlib.suppress(
        OSError, ValueError, NotImplementedError, pickle.PicklingError, jax.errors.JaxRuntimeError
    ):
        packed = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
        descriptor, draft = tempfile.mkstemp(_DRAFT, dir=folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(hashlib.sha256(name.encode() + packed).digest() + packed)
            os.replace(draft, folder / (name + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Remove the entries that were used longest ago."""
    entries = []
    for entry in os.scandir(folder):
        if entry.name.endswith((_SUFFIX, _DRAFT)):
            with contextlib.suppress(FileNotFoundError):  # another process may be trimming too
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    excess = sum(size for _, size, _ in entries) - MOST_BYTES
    for _, size, path in sorted(entries):
        if excess <= 0:
            break
        Path(path).unlink(missing_ok=True)
        excess -= size
