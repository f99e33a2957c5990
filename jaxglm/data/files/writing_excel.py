"""Tables as an Excel workbook, whose cells hold exactly what the tables do."""

import datetime
import io
import math
import os
from collections.abc import Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.atomic import replacing
from jaxglm.data.columns import as_text, widen
from jaxglm.data.files.cell_types import DATE_AS_TEXT, INTEGER_AS_TEXT, WHOLE_FLOAT
from jaxglm.errors import InputError, missing_extra

_SHEET_ROWS = 1_048_575
_CELL_CHARACTERS = 32_767
# Excel shows 15 digits, so a longer id would look like its neighbours.
_LONGEST_INTEGER = 10**15 - 1
# Excel takes 1900 for a leap year, and has no dates before it.
_FIRST_DATE = datetime.datetime(1900, 3, 1)
_TIME_FORMAT = "yyyy-mm-dd hh:mm:ss"


def require_xlsxwriter() -> Any:
    try:
        import xlsxwriter
    except ImportError as error:
        raise missing_extra("Writing Excel", "xlsxwriter", "excel") from error
    return xlsxwriter


def write_workbook(path: str | os.PathLike[str], sheets: Mapping[str, pd.DataFrame]) -> None:
    xlsxwriter = require_xlsxwriter()
    if max(map(len, sheets.values())) > _SHEET_ROWS:
        raise InputError(
            f"An Excel sheet holds {_SHEET_ROWS:,} rows, and this table has more. Write CSV instead."
        )
    with replacing(path) as draft:
        # On a full disk, xlsxwriter would leave its own temporary files behind.
        content = io.BytesIO()
        book = xlsxwriter.Workbook(content, {"in_memory": True})
        for name, table in sheets.items():
            _Sheet(book, name).fill(table)
        book.close()
        draft.write_bytes(content.getvalue())


def _exact_worksheet() -> type:
    from xlsxwriter.worksheet import Worksheet

    class ExactWorksheet(Worksheet):
        def _xml_number_element(self, number: float, attributes: Any = ()) -> None:
            """xlsxwriter's own has 16 digits. A double needs 17, or a band's edge moves."""
            marks = "".join(f' {key}="{value}"' for key, value in attributes)
            digits = repr(float(number)).removesuffix(".0").upper()
            self.fh.write(f"<c{marks}><v>{digits}</v></c>")

    return ExactWorksheet


class _Sheet:
    def __init__(self, book: Any, name: str) -> None:
        self.sheet = book.add_worksheet(name, worksheet_class=_exact_worksheet())
        self.title_format = book.add_format({"bold": True, "bottom": 1})
        self.date_format = book.add_format({"num_format": "yyyy-mm-dd"})
        self.time_format = book.add_format({"num_format": _TIME_FORMAT})
        self.type_formats = {
            code: book.add_format({"num_format": code})
            for code in (DATE_AS_TEXT, INTEGER_AS_TEXT, WHOLE_FLOAT)
        }
        self.titles: list[str] = []
        self.date_columns: set[int] = set()

    def fill(self, table: pd.DataFrame) -> None:
        self.titles = [str(title) for title in table.columns]
        for column, (_, values) in enumerate(table.items()):
            self._text(0, column, self.titles[column], self.title_format)
            known = values.dropna()
            rows = np.flatnonzero(values.notna()) + 1
            cells = widen(known.to_numpy()) if known.dtype.kind == "f" else known
            for row, value in zip(rows.tolist(), cells.tolist(), strict=True):
                self._cell(row, column, value, is_mixed=values.dtype == object)
        self.sheet.freeze_panes(1, 0)
        self.sheet.autofit()
        for column in self.date_columns:  # `autofit` leaves them so narrow that they show ####
            self.sheet.set_column(column, column, len(_TIME_FORMAT))

    def _cell(self, row: int, column: int, value: Any, is_mixed: bool) -> None:
        if isinstance(value, bool | np.bool_):
            self.sheet.write_boolean(row, column, bool(value))
        elif isinstance(value, datetime.date | np.datetime64):
            self._date(row, column, pd.Timestamp(value))
        elif _fits_a_number_cell(value):
            is_whole_float = is_mixed and isinstance(value, float) and value.is_integer()
            style = self.type_formats[WHOLE_FLOAT] if is_whole_float else None
            self.sheet.write_number(row, column, float(value), style)
        elif isinstance(value, Integral):
            self._text(row, column, str(value), self.type_formats[INTEGER_AS_TEXT])
        else:
            self._text(row, column, as_text(value))

    def _date(self, row: int, column: int, stamp: pd.Timestamp) -> None:
        """A date cell has no time zone and counts in milliseconds. What it cannot hold becomes text."""
        if stamp.tz is not None or stamp < _FIRST_DATE or stamp.microsecond % 1000 or stamp.nanosecond:
            self._text(row, column, str(stamp), self.type_formats[DATE_AS_TEXT])
            return
        style = self.date_format if stamp.time() == datetime.time() else self.time_format
        self.sheet.write_datetime(row, column, stamp.to_pydatetime(), style)
        self.date_columns.add(column)

    def _text(self, row: int, column: int, text: str, style: Any = None) -> None:
        """xlsxwriter escapes control characters as Excel does, but cuts long text short."""
        length = len(text.encode("utf-16-le")) // 2
        if length > _CELL_CHARACTERS:
            raise InputError(
                f"`{self.titles[column][:60]}` holds text of {length:,} characters, and an Excel cell takes "
                f"{_CELL_CHARACTERS:,}. Shorten it, or write CSV instead."
            )
        if text.startswith("<r>") and text.endswith("</r>"):  # older versions would take it for markup
            self.sheet.write_rich_string(row, column, text[0], text[1], text[2:])
        else:
            self.sheet.write_string(row, column, text, style)


def _fits_a_number_cell(value: Any) -> bool:
    if isinstance(value, Integral):
        return abs(int(value)) <= _LONGEST_INTEGER
    if isinstance(value, Decimal):
        return abs(value) <= _LONGEST_INTEGER and Decimal(repr(float(value))) == value
    return isinstance(value, Real) and math.isfinite(value)
