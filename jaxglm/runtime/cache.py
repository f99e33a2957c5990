"""Keeping compiled passes on disk, so that a new process starts sooner."""

import contextlib
import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxglm.errors import InputError


def enable_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled code on disk, so that the first fit of a later process starts sooner.

    This turns on JAX's compilation cache for the whole process. Call it in each process, before the first
    fit. A damaged entry is made again.

    Parameters
    ----------
    directory : str or path, optional
        The folder, which is made if need be. It holds machine code that will be run, so use one that only you
        can write to. The default is `JAX_COMPILATION_CACHE_DIR`, or else `jaxglm` in `XDG_CACHE_HOME` or
        `~/.cache`.

    Returns
    -------
    pathlib.Path
        The folder's absolute path.

    Raises
    ------
    InputError
        If the folder cannot be made or written to.

    Examples
    --------
    The setting lasts as long as the process, so this example starts one of its own.

    >>> import subprocess, sys
    >>> script = "import jaxglm as jg; print(jg.enable_cache('compiled').name)"
    >>> subprocess.check_output([sys.executable, "-c", script], text=True).strip()
    'compiled'
    """
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = (
            Path(directory or os.environ.get("JAX_COMPILATION_CACHE_DIR") or Path(home, "jaxglm"))
            .expanduser()
            .absolute()
        )
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"{folder} cannot be written to")
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot keep a compilation cache: {error}. Give another `directory`.") from error
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # If a later JAX moves the private parts that healing needs, its own cache still serves.
    with contextlib.suppress(ImportError, AttributeError, TypeError, RuntimeError):
        from jaxglm.runtime.cache_entries import install

        install(folder, jax.config.values["jax_compilation_cache_max_size"])
    return folder
