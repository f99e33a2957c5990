"""Tables for spreadsheets, in which users' text stays text."""

import gzip
import os
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxglm.data.atomic import replacing
from jaxglm.data.labels import label_text
from jaxglm.errors import InputError, missing_extra

_RUNS = re.compile(r"\s*[=+\-@]|[\t\r]")
_SHEET_ROWS = 1_048_575


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _RUNS.match(value) else value


def print_csv(stream: IO[str], tables: Iterable[pd.DataFrame]) -> None:
    for number, table in enumerate(tables):
        texts = {name: column.map(_inert) for name, column in table.items() if column.dtype.kind == "O"}
        table.assign(**texts).rename(columns=_inert).to_csv(
            stream, index=False, header=number == 0, lineterminator="\n"
        )


def write_csv(path: str | os.PathLike[str], tables: Iterable[pd.DataFrame]) -> None:
    opener: Any = gzip.open if str(path).endswith(".gz") else open
    with replacing(path) as draft, opener(draft, "wt", encoding="utf-8", newline="") as stream:
        print_csv(stream, tables)


def write_workbook(path: str | os.PathLike[str], sheets: Mapping[str, pd.DataFrame]) -> None:
    try:
        import xlsxwriter
    except ImportError as error:
        raise missing_extra("Writing Excel", "xlsxwriter", "excel") from error
    if max(map(len, sheets.values())) > _SHEET_ROWS:
        raise InputError(
            f"An Excel sheet holds {_SHEET_ROWS:,} rows, and this table has more. Write CSV instead."
        )
    with replacing(path) as draft, xlsxwriter.Workbook(draft) as book:
        bold = book.add_format({"bold": True, "bottom": 1})
        for name, table in sheets.items():
            sheet = book.add_worksheet(name)
            for column, (title, values) in enumerate(table.items()):
                sheet.write_string(0, column, str(title), bold)
                for row, value in enumerate(values, 1):
                    if isinstance(value, bool):
                        sheet.write_boolean(row, column, value)
                    elif isinstance(value, Real) and np.isfinite(float(value)):
                        sheet.write_number(row, column, value)
                    elif not pd.isna(value):
                        sheet.write_string(row, column, label_text(value))
            sheet.freeze_panes(1, 0)
            sheet.autofit()
