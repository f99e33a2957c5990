"""Refusing JAX work in a forked process, where it would wait for ever on threads that were not copied."""

import os

from jax._src import xla_bridge

from jaxglm.errors import InputError


class _Process:
    started_jax = False
    inherited_jax = False


def _before_fork() -> None:
    # The caller's own code may have started JAX. Only a private function tells, so it may be absent.
    if getattr(xla_bridge, "backends_are_initialized", bool)():
        _Process.started_jax = True


def _in_child() -> None:
    _Process.inherited_jax = _Process.started_jax


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def require_unforked() -> None:
    """Call this before any work that JAX compiles or runs."""
    if _Process.inherited_jax:
        raise InputError(
            "This process was forked after JAX had started, and JAX would hang in it. Start processes with "
            '"spawn", as in `multiprocessing.get_context("spawn").Pool()`, or use threads.'
        )
    _Process.started_jax = True
