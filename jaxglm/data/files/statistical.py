"""The files of SAS and Stata, read by pandas."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.source import narrowed
from jaxglm.data.files.streams import damage_named, unpacked, warn_of_code_page
from jaxglm.data.labels import label_text
from jaxglm.errors import InputError

_SAS_EPOCH = np.datetime64("1960-01-01", "us")
_SAS_SECONDS = r"DATETIME|DATEAMPM|[BE]8601D[TXZ]|IS8601D[TZ]"
_SAS_DAYS = r"DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|[BE]8601DA|IS8601DA|MONYY|WEEKDATE|WORDDATE"
_TRANSPORT_CARD = 80
_TRANSPORT_MEMBER = b"HEADER RECORD*******MEMBER  HEADER RECORD"
_TRANSPORT_ZERO = 16.0**-65
"""What pandas makes of a zero in a transport file."""


def _content(path: Path) -> bytes:
    with unpacked(path) as stream:
        return stream.read()


def _decoded(cells: pd.Series, path: Path, encoding: str | None) -> pd.Series:
    try:
        return cells.str.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"`{cells.name}` in `{path.name}` is not {encoding} text. "
                "Name its code page in the `encoding` option."
            ) from error
    warn_of_code_page(path)
    return _decoded(cells, path, "cp1252")


def _column(cells: pd.Series, path: Path, encoding: str | None) -> Any:
    if isinstance(cells.dtype, pd.CategoricalDtype):  # a code that has no label stays a number
        return pa.array(cells.cat.rename_categories(label_text))
    if pd.api.types.infer_dtype(cells) == "bytes":
        cells = _decoded(cells, path, encoding)
    if pd.api.types.infer_dtype(cells) == "string":  # both programs write missing text as empty
        return pa.array(cells.where(cells != ""), pa.string(), from_pandas=True)
    column = pa.array(cells, from_pandas=True)
    return narrowed(column) if column.type == pa.float64() else column


def _table(frame: pd.DataFrame, path: Path, encoding: str | None) -> Any:
    return pa.table({str(name): _column(frame[name], path, encoding) for name in frame.columns})


def read_stata(path: Path, options: ReadOptions) -> Any:
    """Value labels become the levels of a factor, in the order of their codes."""
    with damage_named(path, "Stata"):
        return _table(pd.read_stata(io.BytesIO(_content(path)), order_categoricals=False), path, None)


def read_sas(path: Path, options: ReadOptions) -> Any:
    with damage_named(path, "SAS"):
        content = io.BytesIO(_content(path))
        with pd.read_sas(content, format="sas7bdat", iterator=True, encoding=None) as reader:
            stated = reader.inferred_encoding
            frame = reader.read()
        frame.columns = [name.decode("latin-1") if isinstance(name, bytes) else name for name in frame]
        return _table(frame, path, options.encoding or (None if stated.startswith("unknown") else stated))


def _transport_rows(body: bytes, width: int) -> int:
    """pandas takes blanks that end a short last row for padding, and so can lose that row."""
    rows = len(body) // width
    while rows and len(body) - (rows - 1) * width < _TRANSPORT_CARD:
        if body[(rows - 1) * width : rows * width].strip(b" "):
            break
        rows -= 1
    return rows


def _sas_times(numbers: pd.Series, seconds_each: int) -> np.ndarray:
    return _SAS_EPOCH + (numbers.to_numpy() * seconds_each * 1e6).round().astype("timedelta64[us]")


def read_sas_transport(path: Path, options: ReadOptions) -> Any:
    content = _content(path)
    if content.count(_TRANSPORT_MEMBER) > 1:
        raise InputError(f"`{path.name}` holds several SAS data sets. Export the one you need by itself.")
    if len(content) % _TRANSPORT_CARD:
        raise InputError(f"`{path.name}` is a SAS transport file that is cut off. Copy it again.")
    with damage_named(path, "SAS"):
        with pd.read_sas(io.BytesIO(content), format="xport", iterator=True, encoding=None) as reader:
            reader.nobs = _transport_rows(content[reader.record_start :], reader.record_length)
            frame = reader.read() if reader.nobs else pd.DataFrame(columns=reader.columns)
        for name, field in zip(reader.columns, reader.fields, strict=True):
            if field["ntype"] != "numeric":
                continue
            frame[name] = frame[name].mask(frame[name].abs() == _TRANSPORT_ZERO, 0.0).astype(float)
            for formats, seconds_each in (_SAS_DAYS, 86_400), (_SAS_SECONDS, 1):
                if re.fullmatch(formats, field["nform"].decode().upper()):
                    frame[name] = _sas_times(frame[name], seconds_each)
        return _table(frame, path, options.encoding)
