"""Cells of text become a column of a type that is already settled."""

import contextlib
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from jaxglm.data.amounts import PADDING, to_numbers, trimmed
from jaxglm.data.dates import are_dates, local_times

Reader = Callable[[Any], Any]
"""From an Arrow array of cells to an Arrow array of values."""


def clean(label: str) -> str:
    return unicodedata.normalize("NFC", label.strip(PADDING))


def cleaned(distinct: Any) -> Any:
    """Trimmed, in one Unicode form, and without the quotes that a space before them hid from the parser."""
    if pc.any(pc.match_substring(distinct, '"')).as_py():
        distinct = pc.replace_substring_regex(distinct, r'^\s+"(.*)"\s*$', r"\1")
    values = trimmed(distinct)
    if pc.all(pc.string_is_ascii(values)).as_py() is False:
        return pa.array(map(clean, values.to_pylist()), pa.string())
    return values


def is_among(values: Any, marks: tuple[str, ...]) -> Any:
    return pc.is_in(values, pa.array(marks, pa.string()))


@dataclass(frozen=True)
class TextReader:
    """`marks` stand for a missing value. Each distinct cell is converted once."""

    marks: tuple[str, ...]

    def convert(self, values: Any) -> Any:
        return values

    def __call__(self, cells: Any) -> Any:
        encoded = pc.dictionary_encode(cells)
        values = cleaned(encoded.dictionary)
        return self.convert(pc.if_else(is_among(values, self.marks), None, values)).take(encoded.indices)


class TruthReader(TextReader):
    def convert(self, values: Any) -> Any:
        return pc.equal(pc.utf8_lower(values), "true")


@dataclass(frozen=True)
class NumberReader(TextReader):
    decimal: str
    whole: bool

    def convert(self, values: Any) -> Any:
        return to_numbers(values, self.decimal, self.whole)

    def __call__(self, cells: Any) -> Any:
        has_thousands = self.decimal == "," and pc.any(pc.match_substring(cells, ".")).as_py()
        if not has_thousands and not pc.any(is_among(cells, self.marks)).as_py():
            plain = cells if self.decimal == "." else pc.replace_substring(cells, ",", ".")
            with contextlib.suppress(pa.ArrowInvalid):  # most columns need no cleaning
                return plain.cast(pa.int64() if self.whole else pa.float64())
        return super().__call__(cells)


@dataclass(frozen=True)
class DateReader(TextReader):
    name: str
    dayfirst: bool
    zone: str | None

    def convert(self, values: Any) -> Any:
        times, offsets, _ = local_times(values.drop_null(), self.name, self.dayfirst)
        if offsets is not None:
            times = times - offsets.astype("timedelta64[m]")
        kind = pa.timestamp("us", self.zone)
        return pc.replace_with_mask(pa.nulls(len(values), kind), values.is_valid(), pa.array(times, kind))


class DateSurvey:
    """Whether all of a column's texts are dates, and in which time zones."""

    def __init__(self, name: str, dayfirst: bool) -> None:
        self.name = name
        self.dayfirst = dayfirst
        self.count = 0
        self.has_other_text = False
        self.zoned: dict[str, str] = {}
        """An example of each way to write a time zone, or to leave it out."""

    def add(self, texts: Any) -> None:
        if self.has_other_text or not len(texts):
            return
        self.count += len(texts)
        self.has_other_text = not pc.all(are_dates(texts)).as_py()
        if not self.has_other_text:
            zones = pc.replace_substring_regex(texts, r"(?i)^.*:\d\d.*?(z|utc|gmt|[-+][\d:]+)$|^.*$", r"\1")
            for zone in pc.unique(zones).to_pylist():
                self.zoned.setdefault(zone, texts[pc.index(zones, zone).as_py()].as_py())

    def reader(self, marks: tuple[str, ...]) -> DateReader | None:
        if self.has_other_text or not self.count:
            return None
        _, offsets, _ = local_times(pa.array(list(self.zoned.values())), self.name, self.dayfirst)
        if offsets is None:
            zone = None
        elif offsets.any() and len(set(offsets)) == 1:
            hours, minutes = divmod(abs(offsets[0]), 60)
            zone = f"{'-' if offsets[0] < 0 else '+'}{hours:02}:{minutes:02}"
        else:  # a column has only one time zone
            zone = "UTC"
        return DateReader(marks, self.name, self.dayfirst, zone)
