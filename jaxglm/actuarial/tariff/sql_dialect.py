"""How SQLite, DuckDB and PostgreSQL write a name, a constant, and a column read as some type."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from jaxglm.errors import InputError

DIALECTS = ("sqlite", "duckdb", "postgresql")
ALIAS = "p"
# The series of exp(x / 64) to this degree, to the power of 64, is right to 12 digits for |x| up to 32.
_SERIES_DEGREE = 12
_SERIES_POWER = 64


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


@dataclass(frozen=True)
class Dialect:
    name: str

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
        return Reading(f"CAST({source} AS TEXT)", f"{source} IS NOT NULL", f"{source} IS NULL")

    def as_number(self, source: str) -> Reading:
        if self.name == "sqlite":
            # Any column can hold text here, which a cast turns into 0 unless it spells a number.
            value = f"CAST({source} AS REAL)"
            return Reading(value, f"{value} = {source}", f"{source} IS NULL")
        # These two sort NaN above every number, which would put it in the top band.
        value = f"CAST({source} AS DOUBLE PRECISION)"
        return Reading(value, f"{value} <> 'NaN'", f"({source} IS NULL OR {value} = 'NaN')")

    def as_date(self, source: str) -> Reading:
        if self.name == "sqlite":
            # A bare number would be read as a Julian day.
            return Reading(f"julianday({source})", f"{source} LIKE '____-__-__%'", f"{source} IS NULL")
        return self.as_text(source)._replace(value=f"CAST({source} AS TIMESTAMP)")

    def exp(self, power: str) -> str:
        """Plain arithmetic for SQLite, which may be built without its maths functions."""
        if self.name != "sqlite":
            return f"exp(CAST({power} AS DOUBLE PRECISION))"
        series = "1"
        for degree in range(_SERIES_DEGREE, 0, -1):
            series = f"1 + x / {degree} * ({series})"
        product = "*".join(["y"] * _SERIES_POWER)
        scaled = f"SELECT ({power}) / {self.number(_SERIES_POWER)} AS x"
        return f"(SELECT {product} FROM (SELECT {series} AS y FROM ({scaled})))"
