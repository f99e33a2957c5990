"""A command's output files, which are checked before the work and written all or none."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jaxglm as jg
from jaxglm.data.atomic import output_path, replacing


def _is_same(first: Path, second: Path) -> bool:
    """Where a disk ignores case, two names can be one file."""
    return first == second or first.is_file() and second.is_file() and os.path.samefile(first, second)


def check_outputs(inputs: Iterable[str | None], *outputs: str | None) -> None:
    taken = [Path(path).expanduser().resolve() for path in inputs if path is not None]
    for path in (output_path(output) for output in outputs if output is not None):
        if any(_is_same(path, other) for other in taken):
            raise jg.InputError(
                f"`{path.name}` is already used by this command, and would be overwritten. "
                "Choose another name."
            )
        taken.append(path)


@contextlib.contextmanager
def folder_for_outputs(name: str | None) -> Iterator[None]:
    """Make the folder if it is not there, and then take it away again if the command fails."""
    if name is None or (folder := Path(name).expanduser()).is_dir():
        yield
        return
    if folder.exists():
        raise jg.InputError(f"-o takes a folder, and `{name}` is a file. Choose another name.")
    output_path(name).mkdir()
    try:
        yield
    except BaseException:
        with contextlib.suppress(OSError):  # someone else has put a file in it
            folder.rmdir()
        raise


def write_together(writers: Mapping[str | None, Callable[[Path], Any]]) -> None:
    """Each writer gets a draft, and no file changes until all are done. A path of None was not asked for."""
    with contextlib.ExitStack() as drafts:
        for path, write in writers.items():
            if path is not None:
                write(drafts.enter_context(replacing(path)))
