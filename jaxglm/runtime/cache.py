"""`enable_cache`: a folder of the user's choice for compiled code, JAX's own cache included."""

import contextlib
import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxglm.errors import InputError
from jaxglm.runtime.kernel_store import choose_folder, default_folder


def enable_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Choose the folder for compiled code, and keep all of this process's JAX code there too.

    jaxglm keeps its own compiled code on disk without being asked, so most users never need this. It moves
    that cache, whatever `JAXGLM_NO_CACHE` says. It also turns on JAX's compilation cache for the whole
    process, which serves a family of your own. Call it before the first fit. A damaged entry is made again.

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
        chosen = directory or os.environ.get("JAX_COMPILATION_CACHE_DIR") or default_folder()
        folder = Path(chosen).expanduser().absolute()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"{folder} cannot be written to")
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot keep a compilation cache: {error}. Give another `directory`.") from error
    choose_folder(folder)
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # If a later JAX moves the private parts that healing needs, its own cache still serves.
    with contextlib.suppress(ImportError, AttributeError, TypeError, RuntimeError):
        from jaxglm.runtime.cache_entries import install

        install(folder, jax.config.values["jax_compilation_cache_max_size"])
    return folder
