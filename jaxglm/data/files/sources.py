"""A path becomes the source that suits its kind of file."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxglm.data.files.delimited import Delimited
from jaxglm.data.files.excel import ExcelSource
from jaxglm.data.files.feather import FeatherSource
from jaxglm.data.files.formats import find_format
from jaxglm.data.files.header import row_labels
from jaxglm.data.files.json_records import read_json
from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.parquet import ParquetSource
from jaxglm.data.files.source import Source
from jaxglm.data.files.statistical import read_sas, read_sas_transport, read_stata
from jaxglm.data.files.streams import is_packed
from jaxglm.data.files.text_source import TextSource
from jaxglm.data.files.typed_source import WholeSource
from jaxglm.errors import InputError, nearest

_PACKING_RATIO = 6  # a guess at how much a compressed table grows
LARGE_TEXT_BYTES = 100_000_000
LARGE_PARQUET_CELLS = 20_000_000

_READ_WHOLE = {"SAS": read_sas, "SAS transport": read_sas_transport, "Stata": read_stata, "JSON": read_json}
_WITH_A_CODE_PAGE = ("SAS", "SAS transport", "JSON")


class CsvSource(TextSource):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.file = Delimited(path, options)
        super().__init__(self.file.names, self.file.separator, options)
        self.row_labels = row_labels(self.names, self.file.header)
        self.is_large = path.stat().st_size * (_PACKING_RATIO if is_packed(path) else 1) > LARGE_TEXT_BYTES
        self.kept = None if self.is_large else list(self.file.text_tables())
        self.rows = None if self.kept is None else sum(map(len, self.kept))

    def text_tables(self) -> Iterable[Any]:
        return self.file.text_tables() if self.kept is None else self.kept


def locate(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A file's path is needed, not a {type(path).__name__}.")
    found = Path(path).expanduser().absolute()
    if not os.path.exists(found):
        close = nearest(found.name, os.listdir(found.parent)) if os.path.isdir(found.parent) else ""
        raise InputError(
            f"There is no file `{path}`. {close if close.startswith('Did') else 'Check the path.'}"
        )
    if not os.access(found, os.R_OK) or not (found.is_file() or found.is_dir()):
        raise InputError(f"Cannot read `{path}`: it is not an ordinary file that you may open.")
    return found


def _check_options_of_typed(path: Path, kind: str, options: ReadOptions) -> None:
    allowed = ("dayfirst", "encoding") if kind in _WITH_A_CODE_PAGE else ("dayfirst",)
    for field in dataclasses.fields(options):
        if field.name not in allowed and getattr(options, field.name) != field.default:
            raise InputError(
                f"`{path.name}` is {kind}, whose columns have their own types. "
                f"Leave out the reading options, such as `{field.name}`."
            )


def open_source(path: Path, options: ReadOptions) -> Source:
    kind = find_format(path)
    if kind == "CSV":
        return CsvSource(path, options)
    if kind == "Excel":
        return ExcelSource(path, options)
    _check_options_of_typed(path, kind, options)
    if kind == "Parquet":
        return ParquetSource(path, options, LARGE_PARQUET_CELLS)
    if kind == "Feather":
        return FeatherSource(path, options, LARGE_TEXT_BYTES)
    return WholeSource(path.name, _READ_WHOLE[kind](path, options), options)
