"""The numbers, dates and labels that a rate table's cells spell."""

import contextlib
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxglm.actuarial.tariff.reading.rows import Row, Sheet
from jaxglm.data.amounts import bare, fitting_marks, to_numbers
from jaxglm.data.dates import are_dates, parse_dates
from jaxglm.data.files.grid import Quoted
from jaxglm.data.files.options import ReadOptions
from jaxglm.errors import InputError

_PRICED = ("relativity", "value", "from", "to")
_FITTED = ("lower", "upper", "frequency", "severity", "error")
_MARK_NAMES = {".": "point", ",": "comma"}
_TRUTHS = {"true": True, "false": False}
_INTEGER = re.compile(r"0|-?[1-9][0-9]*")
_STAMP = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)?([-+]\d\d:\d\d)?")
_MARKED_NUMBER = re.compile(r"-?(?!0\d)[\d.,]*\d")


def _readings(texts: Iterable[str]) -> dict[str, dict[str, float]]:
    """For each text, its number under each decimal mark that makes it one."""
    found: dict[str, dict[str, float]] = {text: {} for text in texts}
    values = pa.array(list(found), pa.string())
    for mark, fits in fitting_marks(bare(values)).items():
        fitting = values.filter(fits)
        for text, number in zip(
            fitting.to_pylist(), to_numbers(fitting, mark, False).to_pylist(), strict=True
        ):
            found[text][mark] = number
    return found


def plain_label(text: str) -> Any:
    """The value that jaxglm writes as this text, or else the text."""
    if _INTEGER.fullmatch(text) and len(text) < 100:
        return int(text)
    if text.casefold() in _TRUTHS:
        return _TRUTHS[text.casefold()]
    with contextlib.suppress(ValueError):
        if _STAMP.fullmatch(text):
            return pd.Timestamp(text)
        if text[-1:].isdigit() and repr(float(text)) == text:
            return float(text)
    return str(text)


class Spellings:
    """One decimal mark serves the whole table. `decimal` is None while no cell has proved it."""

    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        self.separator = sheet.separator
        self.options = options
        read = {*_PRICED, *(_FITTED if sheet.is_export else ())}
        names = {name for name in sheet.names if name.partition("_")[0] in read}
        first_rows: dict[str, Row] = {}
        for row in sheet.rows:
            for name, cell in row.cells.items():
                if name in names and isinstance(cell, str):
                    first_rows.setdefault(cell, row)
        self.readings = _readings(first_rows)
        self.decimal = self._proven(first_rows)

    def _proven(self, first_rows: dict[str, Row]) -> str | None:
        mark = self.options.decimal
        witness = "the `decimal` option"
        for text, row in first_rows.items():
            if len(self.readings[text]) != 1:
                continue
            (own,) = self.readings[text]
            if mark is None:
                mark = own
                witness = f"{text!r} on {row.place}"
            elif own != mark:
                raise row.refuse(
                    f"has {text!r}, which does not have the decimal {_MARK_NAMES[mark]} of {witness}. "
                    "Write all the numbers in one way."
                )
        return mark

    def learn(self, cells: Iterable[Any]) -> None:
        """Many cells at once are far quicker than one at a time."""
        if new := [cell for cell in cells if isinstance(cell, str) and cell not in self.readings]:
            self.readings.update(_readings(new))

    def _mark(self, text: str) -> str | None:
        """Where commas separate the cells, 1.125 may be taken at its word. 1,125 and 1.125 € may not."""
        is_plain = self.separator in (",", None) and re.fullmatch(r"-?[\d.]+", text)
        return self.decimal or ("." if is_plain else None)

    def number(self, row: Row, cell: Any, is_factor: bool = False) -> float | None:
        """None for what is no number. A relativity `is_factor`, and so is unlikely to be in the thousands."""
        if not isinstance(cell, str):
            return float(cell) if isinstance(cell, Real | Decimal) and not isinstance(cell, bool) else None
        if cell not in self.readings:
            self.learn([cell])
        readings = self.readings[cell]
        if len(readings) == 1:
            return next(iter(readings.values()))
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), None)
        mark = self._mark(cell)
        if mark is None or is_factor and mark not in cell and self.options.decimal is None:
            raise row.refuse(
                f"has {cell!r}, in which the mark may separate decimals or thousands. Write it so that it "
                'has one meaning, or set the `decimal` option to "." or ",".'
            )
        return readings[mark]

    def dates(self, cells: Sequence[tuple[Row, str]]) -> dict[str, pd.Timestamp]:
        """Of these texts, the dates. They prove the order of day and month together."""
        rows = {text: row for row, text in reversed(cells)}
        candidates = pa.array(list(rows), pa.string())
        texts = candidates.filter(are_dates(candidates)).to_pylist()
        if not texts:
            return {}
        try:
            stamps, _ = parse_dates(texts, "from` or `to", self.options.dayfirst)
        except InputError as error:
            text = next((text for text in texts if repr(text) in str(error)), texts[0])
            reason = re.sub(r"of `read_table`.*line", "of `read_tariff`", str(error))
            raise rows[text].refuse(f"has a date that cannot be read: {reason}") from error
        return dict(zip(texts, stamps, strict=True))

    def labels(self, texts: Sequence[str]) -> list[Any]:
        """A column's labels are all of one type, so text stays text unless each spells that type."""
        distinct = list(dict.fromkeys(texts))
        values = None if any(isinstance(text, Quoted) for text in texts) else self._typed(distinct)
        by_text = dict(zip(distinct, values or map(str, distinct), strict=True))
        return [by_text[text] for text in texts]

    def _typed(self, texts: list[str]) -> list[Any] | None:
        values = list(map(plain_label, texts))
        types = set(map(type, values))
        if types == {int, float} and self.decimal != ",":
            return list(map(float, values))
        if len(types) == 1 and str not in types and not (types == {float} and self.decimal == ","):
            return values
        if all(map(_MARKED_NUMBER.fullmatch, texts)) and (
            self.decimal == "," or any("," in t for t in texts)
        ):
            self.learn(texts)
            numbers = [self.readings[text].get(self.decimal or "") for text in texts]
            if None not in numbers and len(set(numbers)) == len(texts):
                is_whole = all(number is not None and number.is_integer() for number in numbers)
                return [int(number or 0) for number in numbers] if is_whole else numbers
        if (
            all(text[:1].isdigit() for text in texts)
            and pc.all(are_dates(pa.array(texts, pa.string()))).as_py()
        ):
            # Dates of an unproven order stay text, which no date of a policy will match.
            with contextlib.suppress(InputError):
                return parse_dates(texts, "level", self.options.dayfirst)[0]
        return None
