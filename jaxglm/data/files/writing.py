"""Tables written in the format that a file's ending names. Numbers keep every digit, and text stays text."""

import bz2
import contextlib
import functools
import gzip
import lzma
import os
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from numbers import Number
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxglm.data.atomic import replacing
from jaxglm.data.columns import as_text, widen
from jaxglm.data.files.writing_excel import require_xlsxwriter, write_workbook
from jaxglm.errors import InputError

Writer = Callable[[str | os.PathLike[str], Iterable[pd.DataFrame]], None]

# Apostrophes before such text are guarded too, so that taking one off always gives the text back.
_STARTS_A_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_SIGNED_NUMBER = re.compile(r" *[+-]([.,]?[0-9][0-9.,]*([eE][+-]?[0-9]+)? ?%?)? *")
_LOOKS_TYPED = re.compile(r"[-+]?[0-9]|(?i:true|false)$")

_COMPRESSORS: dict[str, Callable[[IO[bytes]], Any]] = {
    # With no name of its own, gzip would record the draft's.
    ".gz": lambda file: gzip.GzipFile("", "wb", fileobj=file),
    ".bz2": functools.partial(bz2.BZ2File, mode="wb"),
    ".xz": functools.partial(lzma.LZMAFile, mode="wb"),
}
_PARQUET_ENDINGS = (".parquet", ".pq")
_TAB_ENDINGS = (".tsv", ".tab")
# CSV under one of these names would mislead whatever opens it. Any other ending, such as .out, gets CSV.
_OTHER_FORMATS = re.compile(
    r"\.(xls[xbm]?|ods|numbers|parquet|pq|feather|arrow|ipc|orc|avro|(nd)?json|jsonl|xml|html?|pdf|docx?"
    r"|zip|zst|lz4|7z|rar|tar|tgz|sas7bdat|xpt|dta|sav|rds|rda|rdata|pkl|pickle|npy|npz|h5|hdf5|db|sqlite)"
)


def writer_for(path: str | os.PathLike[str]) -> Writer:
    """Ask before the work is done, since this refuses a format that cannot be written."""
    name = Path(Path(path).name.lower())
    if name.suffix == ".xlsx":
        require_xlsxwriter()
        return _write_sheet
    if name.suffix in _PARQUET_ENDINGS:
        return _write_parquet
    ending = Path(name.stem).suffix if name.suffix in _COMPRESSORS else name.suffix
    if _OTHER_FORMATS.fullmatch(ending):
        raise InputError(
            f"Cannot write `{Path(path).name}` in the format that its ending names. "
            "End it in .csv, .tsv, .csv.gz, .xlsx or .parquet."
        )
    return functools.partial(write_csv, sep="\t" if ending in _TAB_ENDINGS else ",", typed=False)


def write_csv(
    path: str | os.PathLike[str], tables: Iterable[pd.DataFrame], sep: str = ",", typed: bool = True
) -> None:
    """If `typed`, quotes tell text such as "1" or "True" from the number, date or truth value."""
    with replacing(path) as draft, open(draft, "wb") as file:
        compressed = _COMPRESSORS.get(Path(path).suffix.lower(), contextlib.nullcontext)
        with compressed(file) as stream:
            for text in _csv_pieces(tables, sep, typed):
                stream.write(text.encode())


def print_csv(stream: IO[str], tables: Iterable[pd.DataFrame]) -> None:
    stream.writelines(_csv_pieces(tables, ","))


def _csv_pieces(tables: Iterable[pd.DataFrame], sep: str, typed: bool = False) -> Iterable[str]:
    """Python's own writer leaves a lone carriage return unquoted, and a spreadsheet starts a row there."""
    for number, table in enumerate(tables):
        if number == 0:
            yield _lines([[_text_cell(str(name), sep) for name in table.columns]], sep)
        yield _lines(zip(*(_cells(column, sep, typed) for _, column in table.items()), strict=True), sep)


def _lines(rows: Iterable[Iterable[str]], sep: str) -> str:
    # Readers skip a blank line, which would move every later row up.
    return "".join([(sep.join(row) or '""') + "\n" for row in rows])


def _cells(column: pd.Series, sep: str, typed: bool) -> list[str]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        levels = np.array([*_cells(pd.Series(column.cat.categories), sep, typed), ""], object)
        return levels.take(column.cat.codes).tolist()
    known = column.dropna()
    if column.dtype.kind == "f":
        cells = list(map(repr, widen(known.to_numpy()).tolist()))
    elif column.dtype.kind in "iub":
        cells = list(map(str, known.tolist()))
    elif column.dtype.kind == "M":
        cells = known.astype(str).tolist()
    else:
        cells = [_cell(value, sep, typed) for value in known.tolist()]
    if len(known) == len(column):
        return cells
    remaining = iter(cells)
    return ["" if missing else next(remaining) for missing in column.isna().tolist()]


def _cell(value: Any, sep: str, typed: bool) -> str:
    if isinstance(value, str):
        return _text_cell(value, sep, quoted=typed and _LOOKS_TYPED.match(value) is not None)
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, Number):
        return str(value)
    return _text_cell(as_text(value) if isinstance(value, bytes) else str(value), sep)


def _text_cell(text: str, sep: str, quoted: bool = False) -> str:
    if _STARTS_A_FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text):
        text = f"'{text}"
    if quoted or sep in text or '"' in text or "\n" in text or "\r" in text:
        return '"' + text.replace('"', '""') + '"'
    return text


def unguarded(text: str) -> str:
    """A cell of a CSV file, without the apostrophe that keeps a spreadsheet from running it."""
    return text[1:] if text.startswith("'") and _STARTS_A_FORMULA.match(text, 1) else text


def _write_sheet(path: str | os.PathLike[str], tables: Iterable[pd.DataFrame]) -> None:
    write_workbook(path, {"Sheet1": pd.concat(tables)})


def _write_parquet(path: str | os.PathLike[str], tables: Iterable[pd.DataFrame]) -> None:
    from pyarrow import parquet

    # A column that is empty in the first table shows its type only in a later one.
    pieces = [pa.Table.from_pandas(table, preserve_index=False) for table in tables]
    whole = pa.concat_tables(pieces, promote_options="permissive")
    # Given a path, Arrow would delete a device or a pipe after a failure.
    with replacing(path) as draft, open(draft, "wb") as file:
        parquet.write_table(whole, file)
