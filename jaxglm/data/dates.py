"""Dates as people type them. The order of day and month is proven or given, and never guessed."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxglm.data.amounts import first, matches, trimmed
from jaxglm.errors import InputError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAMED_MONTH = (
    "(?P<month>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_UP_TO_31 = r"0?[1-9]|[12]\d|3[01]"
_DAY = f"(?P<day>{_UP_TO_31})"
_NTH_DAY = rf"{_DAY}(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_TIME = (
    r"(?:(?:[T:]|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
# Here `day` is only the first number and `month` the second, until their order is known.
_EITHER_ORDER = rf"{_DAY}(?:[-/]|\. ?)(?P<month>{_UP_TO_31})(?:[-/]|\. ?){_YEAR}"
_SPELLINGS = [
    rf"(?P<year>\d{{4}})[-/.](?P<month>0?[1-9]|1[0-2])[-/.]{_DAY}",
    _EITHER_ORDER,
    rf"{_NTH_DAY}[-/ ]?{_NAMED_MONTH},?[-/ ]?{_YEAR}",
    rf"{_NAMED_MONTH}[-/ ]?{_NTH_DAY}(?:, ?|[-/ ]){_YEAR}",
]
_PATTERNS = {spelling: f"(?i)^{spelling}{_TIME}$" for spelling in _SPELLINGS}
_ANY_DATE = "|".join(f"(?:{pattern})" for pattern in _PATTERNS.values())
_FIELDS = ("year", "month", "day", "hour", "minute", "second", "fraction", "half", "zone")
_ORDER_OPTION = "the `dayfirst` option of `read_table`, or `--dayfirst` or `--monthfirst` on the command line"
_MINUTES_A_DAY = 24 * 60


def are_dates(texts: Any) -> Any:
    """Which of an Arrow array's trimmed texts look like dates."""
    return matches(texts, _ANY_DATE)


def is_date(text: str) -> bool:
    """Whether the text looks like a date. `parse_dates` may still refuse it, as it does 31/02/2024."""
    return are_dates(trimmed(pa.array([text], pa.string())))[0].as_py()


def _refuse(texts: Any, faulty: Any, name: str, problem: str) -> None:
    if (example := first(texts, pa.array(faulty, pa.bool_()))) is not None:
        raise InputError(f"`{name}` holds {example!r}, {problem}")


def _split(texts: Any, name: str) -> tuple[dict[str, Any], np.ndarray]:
    """Each field of the dates as text, and which dates leave the order of day and month open."""
    fields = dict.fromkeys(_FIELDS, pa.nulls(len(texts), pa.string()))
    either_order = np.zeros(len(texts), bool)
    for spelling, pattern in _PATTERNS.items():
        if not fields["year"].null_count:
            break
        found = pc.extract_regex(texts, pattern)
        fields = {key: pc.coalesce(known, pc.struct_field(found, key)) for key, known in fields.items()}
        if spelling == _EITHER_ORDER:
            either_order = np.asarray(found.is_valid())
    _refuse(texts, fields["year"].is_null(), name, "which is not a date. Write it like 2024-07-20.")
    short_year = pc.equal(pc.utf8_length(fields["year"]), 2)
    _refuse(texts, short_year, name, "whose year could be in any century. Write years with four digits.")
    return fields, either_order


def _integers(digits: Any) -> np.ndarray:
    return pc.utf8_lpad(digits, 1, "0").cast(pa.int64()).to_numpy()


def _month_numbers(months: Any) -> np.ndarray:
    place = pc.index_in(pc.utf8_lower(pc.utf8_slice_codeunits(months, 0, 3)), pa.array(_MONTHS))
    return _integers(pc.coalesce(pc.add(place, 1).cast(pa.string()), months))


def _find_order(
    texts: Any, leading: np.ndarray, second: np.ndarray, name: str, dayfirst: bool | None, usual: bool | None
) -> bool | None:
    """Whether the day comes first in `texts`, whose first two numbers are given."""
    day_first = first(texts, pa.array(leading > 12))
    month_first = first(texts, pa.array(second > 12))
    _refuse(texts, (leading > 12) & (second > 12), name, "which is not in the calendar. Correct it.")
    if day_first and month_first:
        raise InputError(
            f"`{name}` mixes dates with the day first, as {day_first!r}, and with the month first, "
            f"as {month_first!r}. Write them all like 2024-07-20."
        )
    if (leading == second).all():
        return None
    if dayfirst is not None:
        if contrary := month_first if dayfirst else day_first:
            raise InputError(
                f"`{name}` holds {contrary!r}, which cannot have the {'day' if dayfirst else 'month'} first. "
                f"Correct it, or change {_ORDER_OPTION}."
            )
        return dayfirst
    if day_first or month_first:
        return bool(day_first)
    if usual is None:
        advice = f"which may have the day or the month first. Say which with {_ORDER_OPTION}."
        _refuse(texts, leading != second, name, advice)
    return usual


def _time_of_day(texts: Any, fields: dict[str, Any], name: str) -> np.ndarray:
    hour, minute, second = (_integers(fields[key]) for key in ("hour", "minute", "second"))
    half = pc.utf8_lower(fields["half"])
    has_half = np.asarray(pc.not_equal(half, ""))
    impossible = (hour > np.where(has_half, 12, 23)) | (minute > 59) | (second > 59)
    _refuse(texts, impossible, name, "whose time is not on the clock. Correct it.")
    hour = np.where(has_half, hour % 12, hour) + np.where(np.asarray(pc.equal(half, "pm")), 12, 0)
    micros = _integers(pc.utf8_slice_codeunits(pc.utf8_rpad(fields["fraction"], 6, "0"), 0, 6))
    return (((hour * 60 + minute) * 60 + second) * 1_000_000 + micros).astype("timedelta64[us]")


def _offsets(texts: Any, zones: Any, name: str) -> np.ndarray | None:
    """Minutes east of UTC, or None if the dates have no time zone."""
    if not (zoned := first(texts, pc.not_equal(zones, ""))):
        return None
    advice = f"which has no time zone, beside {zoned!r}. Give all of them one, or none."
    _refuse(texts, pc.equal(zones, ""), name, advice)
    clock = _integers(pc.utf8_rpad(pc.replace_substring_regex(zones, r"\D", ""), 4, "0"))
    minutes = clock // 100 * 60 + clock % 100
    _refuse(texts, minutes >= _MINUTES_A_DAY, name, "whose time zone does not exist. Correct it.")
    return np.where(np.asarray(pc.starts_with(zones, "-")), -minutes, minutes)


def local_times(
    texts: Any, name: str, dayfirst: bool | None, usual: bool | None = None
) -> tuple[np.ndarray, np.ndarray | None, bool | None]:
    """For an Arrow array of trimmed texts: the times as written, their offsets in minutes, and the order."""
    fields, either_order = _split(texts, name)
    year = _integers(fields["year"])
    month = _month_numbers(fields["month"])
    day = _integers(fields["day"])
    order = _find_order(
        texts.filter(pa.array(either_order)), day[either_order], month[either_order], name, dayfirst, usual
    )
    if order is False:
        day, month = np.where(either_order, month, day), np.where(either_order, day, month)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    impossible = (days.astype("datetime64[M]") != months) | (year == 0)
    _refuse(texts, impossible, name, "which is not in the calendar. Correct it.")
    return days + _time_of_day(texts, fields, name), _offsets(texts, fields["zone"], name), order


def parse_dates(
    texts: Sequence[str], name: str, dayfirst: bool | None = None, usual: bool | None = None
) -> tuple[list[pd.Timestamp], bool | None]:
    """The timestamps of a column's texts, and whether the day came first (None if that did not matter).

    `dayfirst` is binding. `usual` is the order to fall back on if the texts prove neither.
    """
    times, offsets, order = local_times(trimmed(pa.array(list(texts), pa.string())), name, dayfirst, usual)
    if offsets is None:
        return list(pd.DatetimeIndex(times)), order
    stamps = np.empty(len(times), object)
    for minutes in np.unique(offsets):
        zone = datetime.timezone(datetime.timedelta(minutes=int(minutes)))
        chosen = offsets == minutes
        stamps[chosen] = pd.DatetimeIndex(times[chosen]).tz_localize(zone).astype(object)
    return stamps.tolist(), order
