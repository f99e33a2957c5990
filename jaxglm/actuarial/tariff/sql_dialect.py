"""How SQLite, DuckDB and PostgreSQL write a name, a constant, and a column read as some type."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from jaxglm.errors import InputError, check_choice

DIALECTS = ("sqlite", "duckdb", "postgresql")
ALIAS = "p"
_NUMBER = "^ *[-+]?(([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]{1,2})?|Infinity) *$"


class Reading(NamedTuple):
    """A policy's value as one type. It means something only where `is_valid` holds."""

    value: str
    is_valid: str
    is_missing: str

    @property
    def or_null(self) -> str:
        return f"CASE WHEN {self.is_valid} THEN {self.value} END"


def _quoted(text: str, mark: str) -> str:
    if "\0" in text:
        raise InputError(f"SQL cannot hold the null character in {text!r}. Rename it.")
    return mark + text.replace(mark, mark * 2) + mark


def identifier(name: str) -> str:
    return _quoted(name, '"')


def column(name: str) -> str:
    """With the table's alias, without which SQLite takes a quoted name that it cannot find for text."""
    return f"{ALIAS}.{identifier(name)}"


def case(branches: Sequence[tuple[str, str]], subject: str = "", otherwise: str | None = None) -> str:
    """Each branch is a test and its result. With a `subject`, it has a value in place of the test."""
    lines = [f"CASE {subject}".rstrip(), *(f"  WHEN {test} THEN {result}" for test, result in branches)]
    return "\n  ".join([*lines, *([] if otherwise is None else [f"  ELSE {otherwise}"]), "END"])


class Dialect:
    """The writer of one query."""

    def __init__(self, name: str) -> None:
        check_choice("dialect", name, DIALECTS)
        self.name = name
        self._steps = itertools.count(1)
        self._names: dict[str, str] = {}
        self._stages: dict[str, int] = {}

    def let(self, result: Callable[..., str], *values: str) -> str:
        """The `result` of some `values`, each of which is written and computed once. It needs `close`."""
        if self.name == "sqlite":
            return f"({result(*map(self._staged, values))})"
        step = f"jaxglm_{next(self._steps)}"
        named = {f"v{place}": value for place, value in enumerate(values)}
        if self.name == "duckdb":
            # It would turn a subquery into a join, which changes the order of the rows.
            body = result(*(f"{step}['{name}']" for name in named))
            fields = ", ".join(f"'{name}': {value}" for name, value in named.items())
            return f"[{body} FOR {step} IN [{{{fields}}}]][1]"
        body = result(*(f"{step}.{name}" for name in named))
        fields = ", ".join(f"{value} AS {name}" for name, value in named.items())
        # Without an offset, PostgreSQL copies each value to every place where it is used.
        return f"(SELECT {body} FROM (SELECT {fields} OFFSET 0) AS {step})"

    def _staged(self, value: str) -> str:
        """SQLite's parser cannot nest deeply.

        Each value is computed in the stage after those that it reads.
        """
        if value not in self._names:
            name = self._names[value] = f"jaxglm_{next(self._steps)}"
            read = re.findall(r"jaxglm_\d+", value)
            self._stages[name] = 1 + max((self._stages.get(other, 0) for other in read), default=0)
        return self._names[value]

    def close(self, value: str) -> str:
        """The query's last expression, with all that `let` has named for it."""
        if not self._stages:
            return value
        stages = []
        for stage in range(1, max(self._stages.values()) + 1):
            own = [f"{text} AS {name}" for text, name in self._names.items() if self._stages[name] == stage]
            # The offset keeps SQLite from copying a stage into the next.
            rest = "" if stage == 1 else f", * FROM stage_{stage - 1} LIMIT 1 OFFSET 0"
            stages.append(f"\n  stage_{stage} AS (SELECT {', '.join(own)}{rest})")
        return f"(WITH{','.join(stages)}\n  SELECT {value} FROM stage_{len(stages)})"

    def constant(self, value: str | float | pd.Timestamp) -> str:
        if isinstance(value, str):
            return self.text(value)
        return self.date(value) if isinstance(value, pd.Timestamp) else self.number(value)

    def text(self, text: str) -> str:
        if self.name == "postgresql" and "\\" in text:
            # What a backslash means in a plain string depends on a setting of the server.
            return "E" + _quoted(text.replace("\\", "\\\\"), "'")
        return _quoted(text, "'")

    def number(self, value: float) -> str:
        """With an exponent, so that it is no integer to SQLite and no short decimal to DuckDB."""
        if math.isnan(value):
            return "NULL" if self.name == "sqlite" else "CAST(NULL AS DOUBLE PRECISION)"
        if math.isinf(value):
            infinity = "9e999" if self.name == "sqlite" else "CAST('Infinity' AS DOUBLE PRECISION)"
            return infinity if value > 0 else f"(-{infinity})"
        digits = repr(float(value))
        digits = digits if "e" in digits else f"{digits}e0"
        return f"({digits})" if digits.startswith("-") else digits

    def date(self, value: pd.Timestamp) -> str:
        # SQLite keeps a time to the millisecond.
        if value.tzinfo is not None or value != value.floor("ms" if self.name == "sqlite" else "us"):
            raise InputError(f"SQL cannot compare with the time {value} exactly. Use whole days.")
        text = self.text(value.isoformat(" "))
        return f"julianday({text})" if self.name == "sqlite" else f"CAST({text} AS TIMESTAMP)"

    def as_text(self, source: str) -> Reading:
        # A column may be declared to ignore capitals.
        exact = ' COLLATE "binary"' if self.name != "postgresql" else ""
        return Reading(f"CAST({source} AS TEXT){exact}", f"{source} IS NOT NULL", f"{source} IS NULL")

    def as_label(self, source: str) -> Reading:
        """As text, where a float's NaN is missing."""
        text = self.as_text(source)
        if self.name == "sqlite":
            return text
        spelling = "'nan', '-nan'" if self.name == "duckdb" else "'NaN'"
        is_missing = f"({text.is_missing} OR {text.value} IN ({spelling}) AND {self.holds_number(source)})"
        return Reading(text.value, f"NOT {is_missing}", is_missing)

    def holds_number(self, source: str) -> str:
        """Whether the value's type is a number's."""
        if self.name == "sqlite":
            return f"typeof({source}) IN ('integer', 'real')"
        if self.name == "duckdb":
            return f"regexp_matches(typeof({source}), 'INT|FLOAT|DOUBLE|DECIMAL')"
        return f"pg_typeof({source}) IN ('int2', 'int4', 'int8', 'float4', 'float8', 'numeric')"

    def spelt_number(self, source: str) -> str:
        """The number that a value of any type spells, or NULL."""
        if self.name == "sqlite":
            return self.as_number(source).or_null
        text = f"CAST({source} AS TEXT)"
        truth = (self._has_type(source, "BOOLEAN"), f"CASE {text} WHEN 'true' THEN 1 WHEN 'false' THEN 0 END")
        if self.name == "duckdb":
            return case([truth], otherwise=f"TRY_CAST({text} AS DOUBLE)")
        return case([truth, (f"{text} ~ '{_NUMBER}'", f"CAST({text} AS DOUBLE PRECISION)")])

    def _has_type(self, source: str, type: str) -> str:
        if self.name == "duckdb":
            return f"typeof({source}) = typeof(CAST(NULL AS {type}))"
        return f"pg_typeof({source}) = pg_typeof(CAST(NULL AS {type}))"

    def as_number(self, source: str) -> Reading:
        if self.name == "sqlite":
            # Any column can hold text here, which a cast turns into 0 unless it spells a number.
            value = f"CAST({source} AS REAL)"
            return Reading(value, f"{value} = {source}", f"{source} IS NULL")
        wide = value = f"CAST({source} AS DOUBLE PRECISION)"
        if source.startswith(f"{ALIAS}."):
            # A narrow float is the decimal that it prints as, or 1.1 would lie above the edge 1.1.
            printed = f"CAST(CAST({source} AS TEXT) AS DOUBLE PRECISION)"
            value = f"(CASE WHEN {self._has_type(source, 'REAL')} THEN {printed} ELSE {wide} END)"
        # These two sort NaN above every number, which would put it in the top band.
        return Reading(value, f"{wide} <> 'NaN'", f"({source} IS NULL OR {wide} = 'NaN')")

    def as_date(self, source: str) -> Reading:
        if self.name == "sqlite":
            # A bare number would be read as a Julian day.
            return Reading(f"julianday({source})", f"{source} LIKE '____-__-__%'", f"{source} IS NULL")
        return self.as_text(source)._replace(value=f"CAST({source} AS TIMESTAMP)")
