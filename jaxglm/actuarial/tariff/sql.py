"""A rate table as one SELECT. Each term is a CASE, so that no join can drop or double a policy."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from jaxglm.actuarial.tariff.keys import Key
from jaxglm.actuarial.tariff.sql_dialect import ALIAS, DIALECTS, Dialect, Reading, column, identifier
from jaxglm.data.labels import label_text, plain
from jaxglm.errors import InputError, check_choice, is_number
from jaxglm.formula.syntax import Node, parse

# Beyond this, a database can take minutes to plan the query.
_MOST_TERM_ROWS = 2_500
# A curve is searched in runs of this many pieces. Halving would nest deeper than SQLite's parser goes.
_RUN = 50
_LARGEST_EXACT_INTEGER = 2**53
_ARITHMETIC = {"+", "-", "*", "/"}


class _Cell(NamedTuple):
    """A row of a term, with the keys that are still to be matched."""

    keys: tuple[Key, ...]
    relativity: float


def _case(branches: Sequence[tuple[str, str]]) -> str:
    return "CASE" + "".join(f"\n    WHEN {test} THEN {result}" for test, result in branches) + "\n  END"


@dataclass(frozen=True)
class _Writer:
    """`columns` are the raw columns that the fits read. A curve's term is summed `in_logs`."""

    dialect: Dialect
    columns: Collection[str]
    in_logs: bool = False

    def source(self, title: str) -> str:
        if title in self.columns:
            return column(title)
        try:
            node = parse(title)
        except InputError:
            return column(title)
        is_computed = node.kind != "name" and (not node.names or any(n in self.columns for n in node.names))
        return self._arithmetic(node, title) if is_computed else column(title)

    def _arithmetic(self, node: Node, title: str) -> str:
        node = node.bare
        if node.kind == "name":
            return self.dialect.as_number(column(node.value)).or_null
        if not node.children and is_number(node.value):
            return self.dialect.number(node.value)
        if node.calls("I") and len(node.children) == 1:
            return self._arithmetic(node.children[0], title)
        if node.kind != "chain" or not set(node.labels) <= _ARITHMETIC:
            raise InputError(
                f"SQL cannot express `{title}`: `to_sql` computes only +, -, * and / of columns. Make it a "
                "column of the data, and use that column in the formula."
            )
        result, *others = (self._arithmetic(child, title) for child in node.children)
        for operator, other in zip(node.labels, others, strict=True):
            # PostgreSQL stops the whole query at a division by zero.
            operand = f"NULLIF({other}, 0)" if operator == "/" else other
            result = f"({result} {operator} {operand})"
        return result

    def _reading(self, keys: Sequence[Key]) -> Reading:
        """The column as the type of its keys. Labels of several types are all compared as text."""
        source = self.source(keys[0].column)
        labels = [key.label for key in keys if key.match == "label"]
        edges = [edge for key in keys if key.match == "band" for edge in (key.low, key.high)]
        if any(isinstance(edge, pd.Timestamp) for edge in edges) or _are_dates(labels):
            return self.dialect.as_date(source)
        if _are_numbers(labels) or any(key.match in ("band", "value") for key in keys):
            return self.dialect.as_number(source)
        return self.dialect.as_text(source)

    def _constant(self, value: float | pd.Timestamp) -> str:
        return self.dialect.date(value) if isinstance(value, pd.Timestamp) else self.dialect.number(value)

    def _test(self, key: Key, reading: Reading, is_typed: bool) -> str:
        if key.match == "band":
            above = ">=" if key.closed in ("left", "both") else ">"
            below = "<=" if key.closed in ("right", "both") else "<"
            is_dated = isinstance(key.low, pd.Timestamp) or isinstance(key.high, pd.Timestamp)
            return " AND ".join(
                f"{reading.value} {sign} {self._constant(edge)}"
                for sign, edge in ((above, key.low), (below, key.high))
                if isinstance(edge, pd.Timestamp) or not is_dated
            )
        if is_typed:
            return f"{reading.value} = {self._constant(key.label)}"
        text = self.dialect.as_text(self.source(key.column)).value
        if isinstance(key.label, bool):
            spellings = "'true', '1', '1.0'" if key.label else "'false', '0', '0.0'"
            return f"lower({text}) IN ({spellings})"
        return f"{text} = {self.dialect.text(label_text(key.label))}"

    def _figure(self, relativity: float) -> str:
        if self.in_logs:
            return self.dialect.number(math.log(relativity) if 0 < relativity < math.inf else math.nan)
        return self.dialect.number(relativity if relativity < math.inf else math.nan)

    def lookup(self, cells: Sequence[_Cell], otherwise: str | None = None) -> str:
        """The figure of a policy's cell. `otherwise` is that of a new level, from an earlier column."""
        if not cells[0].keys:
            return self._figure(cells[0].relativity)
        groups: dict[Key, list[_Cell]] = defaultdict(list)
        for cell in cells:
            groups[cell.keys[0]].append(_Cell(cell.keys[1:], cell.relativity))
        reading = self._reading(list(groups))
        for key in groups:
            if key.match == "otherwise":
                otherwise = self.lookup(groups[key], otherwise)
        results = {key: self.lookup(own, otherwise) for key, own in groups.items()}
        labels = [key.label for key in groups if key.match == "label"]
        is_typed = _are_numbers(labels) or _are_dates(labels)
        known = [
            (self._test(key, reading, is_typed), result)
            for key, result in results.items()
            if key.match in ("label", "band")
        ]
        points = sorted((key.value, result) for key, result in results.items() if key.match == "value")
        if points:
            known.append(self._curve(reading.value, points))
        if otherwise is not None:
            known.append(("1 = 1", otherwise))
        branches = [(reading.is_missing, result) for key, result in results.items() if key.match == "missing"]
        no_price = (f"NOT COALESCE({reading.is_valid}, 1 = 0)", self.dialect.number(math.nan))
        return _case([*branches, no_price, *known])

    def _curve(self, x: str, points: list[tuple[float, str]]) -> tuple[str, str]:
        """The test that `x` is on the curve, and the line through the two points beside it."""
        number = self.dialect.number
        pieces = []
        for (low, below), (high, above) in zip(points, points[1:], strict=False):
            share = f"({x} - {number(low)}) / {number(high - low)}"
            line = f"(1 - {share}) * {below} + {share} * {above}"
            pieces.append((f"{x} < {number(high)}", line))
        pieces.append((f"{x} <= {number(points[-1][0])}", points[-1][1]))
        while len(pieces) > _RUN:
            runs = [pieces[start : start + _RUN] for start in range(0, len(pieces), _RUN)]
            pieces = [(run[-1][0], _case(run)) for run in runs]
        return f"{x} BETWEEN {number(points[0][0])} AND {number(points[-1][0])}", _case(pieces)


def _are_numbers(labels: Sequence[object]) -> bool:
    """Longer integers, such as some identifiers, would run together as floats."""
    return bool(labels) and all(
        isinstance(label, float) or type(label) is int and abs(label) < _LARGEST_EXACT_INTEGER
        for label in labels
    )


def _are_dates(labels: Sequence[object]) -> bool:
    return bool(labels) and all(isinstance(label, pd.Timestamp) for label in labels)


def _key(row: dict[str, Any], suffix: str) -> Key:
    """Only the fields that the match uses, since a NaN would make equal keys differ."""
    key = Key(row[f"column{suffix}"], row[f"match{suffix}"])
    if key.match == "label":
        return key._replace(label=plain(row[f"label{suffix}"]))
    if key.match == "value":
        return key._replace(value=float(row[f"value{suffix}"]))
    if key.match == "band":
        return key._replace(low=row[f"from{suffix}"], high=row[f"to{suffix}"], closed=row[f"closed{suffix}"])
    return key


def _term(title: str, rows: list[dict[str, Any]], dialect: Dialect, columns: Collection[str]) -> str:
    if len(rows) > _MOST_TERM_ROWS:
        raise InputError(
            f"`{title}` has {len(rows):,} rows, and a query can hold {_MOST_TERM_ROWS:,} for a term. Merge "
            "its levels, or list its curves at fewer points with `values=` in `tariff`."
        )
    suffixes = [
        name.removeprefix("match")
        for name, match in rows[0].items()
        if name.startswith("match") and isinstance(match, str)
    ]
    cells = [_Cell(tuple(_key(row, suffix) for suffix in suffixes), row["relativity"]) for row in rows]
    is_curve = any(key.match == "value" for cell in cells for key in cell.keys)
    figure = _Writer(dialect, columns, is_curve).lookup(cells)
    return dialect.exp(figure) if is_curve else figure


def rates_to_sql(
    rates: pd.DataFrame, columns: Collection[str], table: str | Sequence[str], dialect: str, name: str
) -> str:
    """`columns` are the fits' raw columns, which tell the expression `a / b` from a column of that name."""
    check_choice("dialect", dialect, DIALECTS)
    parts: list[Any] = list(table) if isinstance(table, tuple | list) else [table]
    if not parts or not all(isinstance(part, str) and part for part in parts):
        raise InputError(f"`table` must be a name, or a schema and a name in a tuple, not {table!r}.")
    if not isinstance(name, str) or not name:
        raise InputError(f"`name` must be the name of the new column, not {name!r}.")
    language = Dialect(dialect)
    base, *rows = rates.to_dict("records")
    terms = defaultdict(list)
    for row in rows:
        terms[row["term"]].append(row)
    factors = [language.number(base["relativity"] if base["relativity"] < math.inf else math.nan)]
    if isinstance(exposure := base["exposure_column"], str):
        amount = language.as_number(_Writer(language, columns).source(exposure))
        factors.append(f"CASE WHEN {amount.is_valid} AND {amount.value} >= 0 THEN {amount.value} END")
    factors += [_term(title, own, language, columns) for title, own in terms.items()]
    product = "\n  * ".join(factors)
    return (
        f"SELECT {ALIAS}.*,\n  CAST({product} AS DOUBLE PRECISION) AS {identifier(name)}\n"
        f"FROM {'.'.join(map(identifier, parts))} AS {ALIAS}"
    )
