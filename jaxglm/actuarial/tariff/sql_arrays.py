"""Long lists of constants, written so that each database plans and searches them quickly.

All are expressions of one policy. A join could drop or double a policy, and would change the rows' order.
"""

import itertools
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxglm.actuarial.tariff.sql_dialect import Dialect

# Halving would nest deeper than SQLite's parser goes.
_BRANCHES = 40
_LABELS_IN_A_RUN = 50
_DUCKDB_BRANCHES = 8
# SQLite checks each constant of a comparison against all earlier ones, but not a function's argument.
_MOST_COMPARED = 2_500


class Cut(NamedTuple):
    """A place between numbers or dates: just before the `edge`, or just after it."""

    edge: Any
    is_after: bool


def _digits(value: float, nan: str, infinity: str) -> str:
    if math.isinf(value):
        return infinity if value > 0 else f"-{infinity}"
    return nan if math.isnan(value) else repr(value)


def _postgresql_array(items: Sequence[str], type: str) -> str:
    return f"CAST('{{{','.join(items)}}}' AS {type}[])"


def pick(dialect: Dialect, values: Sequence[float], place: str) -> str:
    """The value at a place, counted from 0. NaN gives NULL."""
    if dialect.name == "duckdb":
        items = ",".join(_digits(value, "NULL", "inf") for value in values)
        return f"CAST('[{items}]' AS DOUBLE[])[{place} + 1]"
    if dialect.name == "postgresql":
        # An array that holds a NULL is walked from its start.
        array = _postgresql_array([_digits(value, "NaN", "Infinity") for value in values], "DOUBLE PRECISION")
        return f"NULLIF(({array})[{place} + 1], 'NaN')"
    # SQLite has no arrays, but goes straight to a byte of a blob. A character has two in a UTF-16 file.
    fields = [_digits(value, "", "9e999") for value in values]
    width = max(map(len, fields)) + 1
    blob = f"CAST('{''.join(field.ljust(width) for field in fields)}' AS BLOB)"
    size = f"length(CAST('{' ' * width}' AS BLOB))"
    return f"CAST(NULLIF(trim(substr({blob}, ({place}) * {size} + 1, {size})), '') AS REAL)"


def pick_place(dialect: Dialect, places: Sequence[float], place: str) -> str:
    if list(places) == list(range(len(places))):
        return place
    return f"CAST({pick(dialect, places, place)} AS INTEGER)"


def _first(tests: Sequence[str], results: Sequence[str]) -> str:
    """The result of the first test that holds, or else the last result. Each test implies the next."""
    if not tests:
        return results[0]
    size = math.ceil(len(results) / _BRANCHES)
    *starts, last = range(0, len(results), size)
    branches = "".join(
        f" WHEN {tests[start + size - 1]} THEN "
        + _first(tests[start : start + size - 1], results[start : start + size])
        for start in starts
    )
    return f"CASE{branches} ELSE {_first(tests[last:], results[last:])} END"


def _threshold(dialect: Dialect, cut: Cut) -> str:
    """The least value beyond a cut, as text for an array."""
    if isinstance(cut.edge, pd.Timestamp):
        dialect.date(cut.edge)  # which refuses a time that the database cannot hold
        return (cut.edge + pd.Timedelta(microseconds=int(cut.is_after))).isoformat()
    return _digits(math.nextafter(cut.edge, math.inf) if cut.is_after else cut.edge, "NaN", "Infinity")


def _duckdb_search(dialect: Dialect, thresholds: Sequence[str], type: str, x: str) -> str:
    """First among every eighth threshold, and so on. DuckDB is slow to run a large CASE within `let`."""
    size = _DUCKDB_BRANCHES
    listed = f"CAST('[{','.join(thresholds)}]' AS {type}[])"

    def from_start(start: str) -> str:
        is_passed = f"{listed}[{start} + jaxglm_next] <= {x}"
        return f"{start} + len([1 FOR jaxglm_next IN range(1, {size}) IF {is_passed}])"

    if len(thresholds) < size:
        return f"({from_start('0')})"
    coarse = _duckdb_search(dialect, thresholds[size - 1 :: size], type, x)
    return dialect.let(from_start, f"{size} * {coarse}")


def cuts_passed(dialect: Dialect, cuts: Sequence[Cut], x: str) -> str:
    """The number of the sorted `cuts` that lie below `x`, which is not NULL."""
    if not cuts:
        return "0"
    if dialect.name != "sqlite":
        type = "TIMESTAMP" if isinstance(cuts[0].edge, pd.Timestamp) else "DOUBLE PRECISION"
        thresholds = [_threshold(dialect, cut) for cut in cuts]
        if dialect.name == "postgresql":
            return f"width_bucket({x}, {_postgresql_array(thresholds, type)})"
        return dialect.let(lambda x: _duckdb_search(dialect, thresholds, type, x), x)

    def is_below(x: str, cut: Cut) -> str:
        edge = dialect.constant(cut.edge)
        if len(cuts) <= _MOST_COMPARED:
            return f"{x} {'<=' if cut.is_after else '<'} {edge}"
        return f"min({x}, {edge}) = {x}" if cut.is_after else f"max({x}, {edge}) > {x}"

    def search(x: str) -> str:
        tests = [is_below(x, cut) for cut in cuts]
        return _first(tests, list(map(str, range(len(cuts) + 1))))

    return dialect.let(search, x)


def _sqlite_look_up(dialect: Dialect, places: dict[str, int], text: str) -> str:
    """The texts are in runs of fields of one width, each between two marks that none of them holds."""
    used = set("".join(places))
    marks = (mark for mark in map(chr, itertools.count(ord("["))) if mark not in used)
    opening = next(marks)
    closing = next(marks)
    fields = sorted(opening + label + closing for label in places)
    starts = range(0, len(fields), _LABELS_IN_A_RUN)

    def in_run(start: int, x: str) -> str:
        own = fields[start : start + _LABELS_IN_A_RUN]
        width = max(map(len, own))
        run = dialect.text("".join(field.ljust(width) for field in own))
        return f"{start} + (NULLIF(instr({run}, {x}), 0) - 1) / {width}"

    def search(x: str) -> str:
        # This collation sorts as Python does, even in a UTF-16 file.
        tests = [f"{x} COLLATE RTRIM < {dialect.text(fields[start])}" for start in starts[1:]]
        found = _first(tests, [in_run(start, x) for start in starts])
        return f"CASE WHEN instr({x}, {dialect.text(closing)}) = length({x}) THEN {found} END"

    found = dialect.let(search, f"{dialect.text(opening)} || {text} || {dialect.text(closing)}")
    return pick_place(dialect, [places[field[1:-1]] for field in fields], found)


def look_up(dialect: Dialect, places: dict[str, int], text: str) -> str:
    """The place that belongs to a text, or NULL."""
    if dialect.name == "postgresql":
        for label in places:
            dialect.text(label)  # which refuses what JSON would only hide
        members = dialect.text(json.dumps(places, ensure_ascii=False, separators=(",", ":")))
        return f"CAST(CAST({members} AS JSONB) ->> ({text}) AS INTEGER)"
    if dialect.name == "duckdb":
        members = ", ".join(map(dialect.text, places))
        found = f"CAST(enum_code(TRY_CAST({text} AS ENUM({members}))) AS INTEGER)"
        return pick_place(dialect, list(places.values()), found)
    return _sqlite_look_up(dialect, places, text)
