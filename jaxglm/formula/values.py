"""What an expression can be, and R's operators on it.

A value is a column (numbers, a matrix or a factor) or a constant. A tuple is a constant vector.
"""

import math
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.amounts import parse_numbers
from jaxglm.data.columns import Factor, factorize, is_missing, logical
from jaxglm.data.dates import is_date, parse_dates
from jaxglm.data.labels import positions
from jaxglm.errors import listing

_MAX_SEQUENCE = 100_000
_STEP_ROUNDING = 1e-10  # so that rounding does not lose a sequence's last number
Value = Any
Pairs = tuple[tuple[Value, Value], ...]
"""A dict from `env`, as a constant."""
_PERCENTAGE = re.compile(r"\s*[-+]?\d[\d.,]*\s*%\s*")


class Misuse(Exception):
    """A wrong argument. The evaluator adds which expression it was in."""


def is_column(value: Value) -> bool:
    return isinstance(value, np.ndarray | Factor)


def as_vector(value: Value) -> tuple[Any, ...]:
    if is_column(value):
        raise Misuse("a constant is needed here, not a column")
    return value if isinstance(value, tuple) else (value,)


def flag(name: str, value: Value) -> bool:
    if not isinstance(value, int | float) or math.isnan(value):
        raise Misuse(f"`{name}` must be TRUE or FALSE")
    return bool(value)


def is_text(value: Value) -> bool:
    return isinstance(value, str) or isinstance(value, Factor) and value.kind != "logical"


def is_percentages(value: Value) -> bool:
    """Labels such as 5%, which stay labels until a number is needed."""
    if not isinstance(value, Factor) or not value.labels:
        return False
    return all(isinstance(label, str) and _PERCENTAGE.fullmatch(label) for label in value.labels)


def not_a_number(label: Any) -> bool:
    try:
        float(label)
    except (TypeError, ValueError):
        return True
    return False


def numbers(value: Value) -> np.ndarray:
    """As float64. TRUE is 1, and NA is NaN."""
    if isinstance(value, Factor):
        if value.kind == "logical" or (value.codes < 0).all():
            return np.where(value.codes < 0, np.nan, value.codes)
        if is_percentages(value):
            return value.lookup(parse_numbers(value.labels, "a column of percentages"), np.nan)
        present = value.present()
        examples = listing(map(repr, [label for label in present if not_a_number(label)] or present), 3)
        raise Misuse(
            f"numbers are needed, but it holds labels such as {examples}; convert the column to numbers"
        )
    if any(isinstance(item, str) for item in (() if is_column(value) else as_vector(value))):
        raise Misuse(f"numbers are needed, not the text {value!r}")
    return np.asarray(value, float)


def elementwise(function: Callable[..., Any], *values: Value) -> Value:
    arrays = [numbers(value) for value in values]
    if not any(map(is_column, values)):
        if len({array.size for array in arrays} - {1}) > 1:
            raise Misuse("the vectors have different lengths")
        result = np.asarray(function(*arrays))
        return tuple(result.tolist()) if result.ndim else result.item()
    if any(isinstance(value, tuple) and len(value) != 1 for value in values):
        raise Misuse("a column cannot be combined with several constants; to match any of them, use `%in%`")
    if any(array.ndim == 2 for array in arrays):
        arrays = [array[:, None] if array.ndim == 1 else array for array in arrays]
    return function(*arrays)


def truth(function: Callable[..., Any], *values: Value) -> Value:
    """`function` gives 1, 0 or NaN."""
    result = elementwise(function, *values)
    if is_column(result):
        if result.ndim > 1:
            raise Misuse("a matrix cannot be compared")
        return logical(result == 1, np.isnan(result))
    known = tuple(None if np.isnan(item) else bool(item) for item in as_vector(result))
    return known if isinstance(result, tuple) else known[0]


def _either(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((np.abs(a) > 0) | (np.abs(b) > 0), 1.0, 0 * np.sign(a) * np.sign(b))


def _both(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((a == 0) | (b == 0), 0.0, np.abs(np.sign(a) * np.sign(b)))


def negation(value: Value) -> Value:
    return truth(lambda a: 1 - np.abs(np.sign(a)), value)


def as_labels(value: Value, rows: int) -> Factor:
    if is_column(value):
        return factorize(value)
    if isinstance(value, tuple):
        raise Misuse("one value is needed here; to match any of several, use `%in%`")
    return Factor(
        np.full(rows, -1 if value is None else 0, np.int8), [] if value is None else [value], "text"
    )


def _like(value: Value, other: Value) -> Value:
    """Text as a date where `other` holds dates, and percentages as numbers where it holds numbers."""
    if isinstance(value, tuple):
        return tuple(_like(item, other) for item in value)
    if isinstance(value, str) and isinstance(other, Factor) and other.kind == "date" and is_date(value):
        # A fit refuses a constant whose order is in doubt. Format 1 read it with the month first.
        return parse_dates([value], value, usual=False)[0][0]
    others = (other,) if is_column(other) else as_vector(other)
    if isinstance(value, Factor) and not any(map(is_text, others)) and is_percentages(value):
        return numbers(value)
    return value


def _compare(test: Callable[[Any, Any], Any], left: Value, right: Value) -> Value:
    left, right = _like(left, right), _like(right, left)
    if not is_text(left) and not is_text(right):
        return truth(lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b)), left, right)
    rows = next((len(side) for side in (left, right) if is_column(side)), None)
    if rows is None:
        return bool(test(str(left), str(right)))
    a = as_labels(left, rows)
    b = as_labels(right, rows)
    missing = is_missing(a) | is_missing(b)
    if test in (operator.eq, operator.ne):
        return logical(test(a.codes, b.codes_in(a.labels)), missing)
    for ordered in (a, b):
        if ordered.kind == "declared" and (positions(a.labels + b.labels, ordered.labels) >= 0).all():
            return logical(test(a.codes_in(ordered.labels), b.codes_in(ordered.labels)), missing)
    try:
        both = [pd.Timestamp(label) if "date" in (a.kind, b.kind) else label for label in a.labels + b.labels]
        rank = {label: i for i, label in enumerate(sorted(set(both)))}
    except (TypeError, ValueError):
        raise Misuse("labels and numbers have no common order; convert the column to numbers") from None
    ranks = [rank[label] for label in both]
    return logical(test(a.lookup(ranks[: len(a.labels)], -1), b.lookup(ranks[len(a.labels) :], -1)), missing)


def _member(value: Value, choices: Value) -> Value:
    wanted = list(as_vector(_like(choices, value)))
    value = _like(value, choices)
    if not is_column(value):
        return value in wanted
    if not is_text(value) and not any(isinstance(choice, str) for choice in wanted):
        return logical(np.isin(numbers(value), numbers(tuple(wanted))))
    factor = factorize(value)
    return logical(factor.lookup(positions(factor.labels, wanted) >= 0, None in wanted))


def _range(first: Value, last: Value) -> tuple[float, ...]:
    if is_column(first) or is_column(last):
        raise Misuse(
            "inside a call, `:` makes a range of numbers; to cross factors there, use `interaction()`"
        )
    return sequence(first, last)


def sequence(from_: Any = None, to: Any = None, by: Any = None, length_out: Any = None) -> tuple[float, ...]:
    if length_out is not None:
        return _sequence_of_length(from_, to, by, math.ceil(length_out))
    if to is None:
        to = 1.0 if from_ is None else from_
        from_ = None
    first = 1.0 if from_ is None else from_
    step = by if by is not None else 1.0 if to >= first else -1.0
    count = (to - first) / step + 1 + _STEP_ROUNDING if step else 0
    _check_length(count)
    return tuple((first + step * np.arange(int(count))).tolist())


def _check_length(count: float) -> None:
    if not 1 <= count <= _MAX_SEQUENCE:
        raise Misuse(f"a sequence must have from 1 to {_MAX_SEQUENCE:,} numbers")


def _sequence_of_length(first: Any, last: Any, by: Any, count: int) -> tuple[float, ...]:
    _check_length(count)
    if first is not None and last is not None:
        if by is not None:
            raise Misuse("`from`, `to`, `by` and `length.out` are one too many; leave one out")
        return tuple(np.linspace(first, last, count).tolist())
    steps = (1.0 if by is None else by) * np.arange(count)
    return tuple(((1.0 if first is None else first) + steps if last is None else last - steps[::-1]).tolist())


_ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS = {
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def binary(symbol: str, left: Value, right: Value) -> Value:
    if symbol in _ARITHMETIC:
        return elementwise(_ARITHMETIC[symbol], left, right)
    if symbol in _COMPARISONS:
        return _compare(_COMPARISONS[symbol], left, right)
    if symbol[0] in "&|":
        return truth(_both if symbol[0] == "&" else _either, left, right)
    if symbol == "~":
        raise Misuse("`~` has no meaning here")
    return _member(left, right) if symbol == "%in%" else _range(left, right)


def ifelse(test: Value, yes: Value, no: Value) -> Value:
    if not is_column(test) and not isinstance(test, tuple):
        return yes if test else no
    both_logical = all(
        isinstance(v, bool) or isinstance(v, Factor) and v.kind == "logical" for v in (yes, no)
    )
    if not is_text(yes) and not is_text(no):
        choose = truth if both_logical else elementwise
        return choose(lambda t, a, b: np.where(np.isnan(t), np.nan, np.where(t != 0, a, b)), test, yes, no)
    chosen = numbers(test)
    a = as_labels(yes, len(test))
    b = as_labels(no, len(test))
    labels = list(dict.fromkeys(a.labels + b.labels))
    codes = np.where(chosen != 0, a.codes_in(labels), b.codes_in(labels))
    return Factor(np.where(np.isnan(chosen), -1, codes), labels, "text")
