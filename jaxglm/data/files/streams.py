"""A file's bytes: unpacked, and decoded."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxglm.errors import InputError, listing, warn

_SNIFFED_BYTES = 2000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ENCRYPTED = 0x1


def _only_member(path: Path) -> Any:
    archive = zipfile.ZipFile(path)
    members = [
        name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")
    ]
    if len(members) != 1:
        raise InputError(
            f"`{path.name}` holds {len(members)} files ({listing(members)}). Unpack it, and read one."
        )
    if archive.getinfo(members[0]).flag_bits & _ENCRYPTED:
        raise InputError(
            f"`{path.name}` is encrypted. Unpack it with its password, and read the file inside."
        )
    try:
        return archive.open(members[0])
    except NotImplementedError as error:
        raise InputError(
            f"`{path.name}` is packed by a method that Python lacks. Unpack it, and read the file inside."
        ) from error


_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(path, "zstd"),
    b"PK\x03\x04": _only_member,
}


def first_bytes(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(8)


def is_packed(path: Path) -> bool:
    return first_bytes(path).startswith(tuple(_UNPACKERS))


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Any]:
    start = first_bytes(path)
    opener = next((opener for mark, opener in _UNPACKERS.items() if start.startswith(mark)), None)
    try:
        with opener(path) if opener else open(path, "rb") as stream:
            yield stream
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"`{path.name}` is cut off or damaged ({error}). Copy it again.") from error


@contextlib.contextmanager
def damage_named(path: Path, kind: str, remedy: str = "Check it, or copy it again.") -> Iterator[None]:
    """Around another library's parser, which may meet a damaged file with any kind of exception."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
        raise InputError(f"Cannot read `{path.name}` as {kind}: {reason}. {remedy}") from error


def warn_of_code_page(path: Path) -> None:
    warn(
        f"`{path.name}` is not Unicode, so it is read as Windows-1252. If letters look wrong, "
        "set the `encoding` option."
    )


def settle_encoding(path: Path, given: str | None) -> str:
    if found := given or _find_encoding(path):
        return found
    warn_of_code_page(path)
    return "cp1252"


def _find_encoding(path: Path) -> str | None:
    """The Unicode encoding that the file has, if any."""
    with unpacked(path) as stream:
        block = stream.read(1 << 22)
        decoder = codecs.getincrementaldecoder("utf-8")()
        if marked := [name for mark, name in _MARKS.items() if block.startswith(mark)]:
            return marked[0]
        if block.startswith(codecs.BOM_UTF8):
            return "utf-8"
        even = block[:_SNIFFED_BYTES:2].count(0)
        odd = block[1:_SNIFFED_BYTES:2].count(0)
        # In UTF-16, most characters of a table have a zero byte, always on the same side.
        if max(even, odd) > len(block[:_SNIFFED_BYTES]) / 4 > 5 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
        if even or odd:
            raise InputError(
                f"`{path.name}` holds NUL bytes, so it is not text, nor any other format that can be read. "
                "Save it as CSV or Parquet."
            )
        try:
            while block:
                if not block.isascii() or decoder.getstate()[0]:
                    decoder.decode(block)
                block = stream.read(1 << 22)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return None
    return "utf-8"


@contextlib.contextmanager
def as_text(path: Path, encoding: str, newline: str | None = None) -> Iterator[io.TextIOWrapper]:
    """With every kind of line ending as a newline, unless `newline` is empty."""
    try:
        with unpacked(path) as stream:
            codec = "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding
            yield io.TextIOWrapper(stream, codec, newline=newline)
    except UnicodeError as error:
        raise InputError(
            f"`{path.name}` is not {encoding} text ({error}). Name its code page in the `encoding` option."
        ) from error
