"""Writing a file whole, or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from jaxglm.errors import InputError

# A name may have 255 bytes, and a character four.
_NAME_KEPT_IN_DRAFT = 60


def _is_stream(path: Path) -> bool:
    """A device or a pipe, which must be written to and not replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


def output_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A file's path is needed, not a {type(path).__name__}.")
    target = Path(path).expanduser()
    if _is_stream(target):  # /dev/stdout may resolve to a name that cannot be opened
        return target
    target = target.resolve()
    if target.is_dir():
        raise InputError(f"Cannot write `{path}`: it is a folder.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write `{path}`: its folder does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write `{path}`: its folder is read-only. Choose another folder.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write `{path}`: it is read-only. Choose another name.")
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft beside `path`, with the same ending. It takes the place of `path` if all goes well."""
    target = output_path(path)
    if _is_stream(target):
        yield target
        return
    draft = target.with_name(f".{secrets.token_hex(4)}.{target.name[-_NAME_KEPT_IN_DRAFT:]}")
    try:
        draft.touch()
        if target.exists():  # first, so that the draft of a private file is private too
            shutil.copymode(target, draft)
        yield draft
        with open(draft, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, draft, str(draft)):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error  # the user knows of no draft
    finally:
        draft.unlink(missing_ok=True)
