"""A term of a rate table as an expression: a CASE if it is small, and else a search of lists."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.keys import Key, keys_of
from jaxglm.actuarial.tariff.sql_arrays import Cut, cuts_passed, look_up, pick
from jaxglm.actuarial.tariff.sql_columns import Columns
from jaxglm.actuarial.tariff.sql_dialect import Dialect, case
from jaxglm.actuarial.tariff.sql_keys import MOST_BRANCHES, Matcher
from jaxglm.errors import InputError

# Beyond these, a database can take minutes to plan the query.
_MOST_RAGGED_ROWS = 2_500
_MOST_EDGES = 50_000
# A curve is searched in runs of this many pieces. Halving would nest deeper than SQLite's parser goes.
_RUN = 50
# A list may have so many places for each cell of a term that has only some combinations of its keys.
_MOST_PADDING = 3


class Cell(NamedTuple):
    keys: tuple[Key, ...]
    figure: float


def cells_by_term(rates: pd.DataFrame) -> dict[str, list[Cell]]:
    """Each row after the base, with its relativity as the figure."""
    return {
        title: list(map(Cell, zip(*keys_of(rows), strict=True), rows.relativity.tolist()))
        for title, rows in rates.iloc[1:].groupby("term", sort=False)
    }


def is_curve(cells: Sequence[Cell]) -> bool:
    return any(key.match == "value" for cell in cells for key in cell.keys)


def _pieces(dialect: Dialect, x: str, points: list[tuple[float, str]]) -> tuple[str, str]:
    """The test that `x` is on the curve, and the line through the two points beside it."""
    number = dialect.number
    pieces = []
    for (low, below), (high, above) in itertools.pairwise(points):
        share = f"({x} - {number(low)}) / {number(high - low)}"
        pieces.append((f"{x} < {number(high)}", f"(1 - {share}) * {below} + {share} * {above}"))
    pieces.append((f"{x} <= {number(points[-1][0])}", points[-1][1]))
    while len(pieces) > _RUN:
        runs = [pieces[start : start + _RUN] for start in range(0, len(pieces), _RUN)]
        pieces = [(run[-1][0], case(run)) for run in runs]
    return f"{x} BETWEEN {number(points[0][0])} AND {number(points[-1][0])}", case(pieces)


def _as_case(columns: Columns, cells: Sequence[Cell], otherwise: str | None = None) -> str:
    """`otherwise` is the figure of a new level, from an earlier column."""
    dialect = columns.dialect
    if not cells[0].keys:
        return dialect.number(cells[0].figure)
    groups: dict[Key, list[Cell]] = defaultdict(list)
    for cell in cells:
        groups[cell.keys[0]].append(Cell(cell.keys[1:], cell.figure))
    matcher = Matcher(dialect, columns.source(cells[0].keys[0].column), list(groups))
    reading = matcher.reading
    for key in groups:
        if key.match == "otherwise":
            otherwise = _as_case(columns, groups[key], otherwise)
    results = {
        key: _as_case(columns, own, None if key.match == "missing" else otherwise)
        for key, own in groups.items()
    }
    if points := sorted((key.value, result) for key, result in results.items() if key.match == "value"):
        otherwise = case([_pieces(dialect, reading.value, points)], "", otherwise)
    branches = [(reading.is_missing, result) for key, result in results.items() if key.match == "missing"]
    known = matcher.choose(results, otherwise)
    return case(branches if known is None else [*branches, (reading.is_valid, known)])


class _Slot:
    """One column of a term. Its places are those of its keys or points, then any other value, then none."""

    def __init__(self, columns: Columns, keys: Sequence[Key]) -> None:
        distinct = list(dict.fromkeys(keys))
        self.dialect = columns.dialect
        self.matcher = Matcher(self.dialect, columns.source(keys[0].column), distinct)
        points = sorted((key for key in distinct if key.match == "value"), key=lambda key: key.value)
        self.points = [key.value for key in points]
        known = {key: place for place, key in enumerate(points or self.matcher.known)}
        self.other = len(known)
        self.missing = self.other + 1
        self.size = self.other + 2
        self.places = np.array(
            [known.get(key, self.missing if key.match == "missing" else self.other) for key in keys]
        )
        is_one_column = all(key.column == keys[0].column for key in distinct)
        is_mixed = bool(points) and any(key.match not in ("value", "missing") for key in distinct)
        self.is_regular = is_one_column and not is_mixed and self.matcher.has_places

    def place(self) -> str:
        """On a curve, that of the last point that the value has reached."""
        reading = self.matcher.reading
        if self.points:
            first, last = map(self.dialect.number, (self.points[0], self.points[-1]))
            is_valid = f"{reading.is_valid} AND {reading.value} BETWEEN {first} AND {last}"
            found = cuts_passed(self.dialect, [Cut(x, False) for x in self.points[1:]], reading.value)
        else:
            is_valid = reading.is_valid
            found = f"COALESCE({self.matcher.place()}, {self.other})"
        return case([(reading.is_missing, str(self.missing)), (is_valid, found)])

    def share(self, place: str) -> str:
        """The part of the way to the next point."""
        start = pick(self.dialect, self.points, place)
        width = pick(self.dialect, [*np.diff(self.points).tolist(), 1.0], place)
        return (
            f"CASE WHEN {place} < {self.other} THEN ({self.matcher.reading.value} - {start}) / {width} ELSE "
            "0 END"
        )


def _flat(places: Sequence[str], shape: Sequence[int]) -> str:
    return (
        " + ".join(f"({place}) * {math.prod(shape[axis + 1 :])}" for axis, place in enumerate(places)) or "0"
    )


def _sparse_group(dialect: Dialect, slots: Sequence[_Slot], groups: np.ndarray, places: Sequence[str]) -> str:
    """The number of a policy's row of `groups`. A label goes before `otherwise`, column by column."""
    patterns: dict[tuple[bool, ...], dict[str, int]] = defaultdict(dict)
    for number, group in enumerate(groups.tolist()):
        is_open = tuple(place == slot.other for slot, place in zip(slots, group, strict=True))
        patterns[is_open][":".join(map(str, group))] = number
    found = []
    for pattern, numbers in sorted(patterns.items()):
        parts = [
            f"CASE WHEN {place} < {slot.missing} THEN '{slot.other}' END"
            if is_open
            else f"CAST({place} AS TEXT)"
            for slot, place, is_open in zip(slots, places, pattern, strict=True)
        ]
        found.append(look_up(dialect, numbers, " || ':' || ".join(parts)))
    return f"COALESCE({', '.join(found)}, NULL)"


class _Lists:
    """A term's figures in one list: by `group` of labels and bands, and then by point of each curve."""

    def __init__(self, columns: Columns, cells: Sequence[Cell]) -> None:
        self.dialect = columns.dialect
        self.figures = np.array([cell.figure for cell in cells])
        slots = [_Slot(columns, keys) for keys in zip(*(cell.keys for cell in cells), strict=True)]
        self.steps = [slot for slot in slots if not slot.points]
        self.curves = [slot for slot in slots if slot.points]
        places = np.array([slot.places for slot in self.steps], int).reshape(len(self.steps), len(cells))
        self.groups, self.group = np.unique(places.T, axis=0, return_inverse=True)
        on_grid = np.ones(len(cells), bool)
        for slot in self.curves:
            on_grid &= slot.places < slot.other
        grid = math.prod(slot.other for slot in self.curves)
        is_whole = set(np.bincount(self.group.ravel()[on_grid]).tolist()) <= {0, grid}
        self.is_regular = is_whole and all(slot.is_regular for slot in slots)

    def expression(self) -> str:
        dialect = self.dialect
        steps = self.steps
        sizes = [slot.size for slot in steps]
        has_fallback = len(steps) > 1 and any((slot.places == slot.other).any() for slot in steps)
        is_sparse = has_fallback or math.prod(slot.other for slot in steps) > _MOST_PADDING * len(self.groups)
        shape = [*([len(self.groups)] if is_sparse else sizes), *(slot.size for slot in self.curves)]
        group = [self.group.ravel()] if is_sparse else [slot.places for slot in steps]
        figures = np.full(shape, np.nan)
        figures[(*group, *(slot.places for slot in self.curves))] = self.figures

        def from_places(*places: str) -> str:
            own = list(places[: len(steps)])
            if is_sparse:
                own = [_sparse_group(dialect, steps, self.groups, own)]
            along = places[len(steps) :]
            first = _flat([*own, *along], shape)
            if not self.curves:
                return pick(dialect, figures.ravel().tolist(), first)
            shares = [slot.share(place) for slot, place in zip(self.curves, along, strict=True)]
            return dialect.let(self._interpolation(figures), first, *shares)

        return dialect.let(from_places, *(slot.place() for slot in steps + self.curves))

    def _interpolation(self, figures: np.ndarray) -> Callable[..., str]:
        values = figures.ravel().tolist()
        strides = [
            math.prod(slot.size for slot in self.curves[axis + 1 :]) for axis in range(len(self.curves))
        ]

        def from_shares(first: str, *shares: str) -> str:
            corners = []
            for corner in itertools.product((0, 1), repeat=len(shares)):
                weight = " * ".join(
                    share if is_next else f"(1 - {share})"
                    for share, is_next in zip(shares, corner, strict=True)
                )
                figure = pick(self.dialect, values, f"{first} + {np.dot(corner, strides)}")
                # At a point itself, the next one need have no figure.
                corners.append(f"CASE WHEN {weight} = 0 THEN 0 ELSE {weight} * {figure} END")
            return f"({' + '.join(corners)})"

        return from_shares


def term_figure(columns: Columns, title: str, cells: Sequence[Cell]) -> str:
    """The figure of a policy's cell, interpolated along any curves. It is NULL where there is none."""
    if len(cells) > MOST_BRANCHES or is_curve(cells):
        lists = _Lists(columns, cells)
        if lists.is_regular:
            for slot in lists.steps + lists.curves:
                if len(slot.points or slot.matcher.bands) > _MOST_EDGES:
                    raise InputError(
                        f"`{title}` has {slot.other:,} bands or points in one column, and a query can hold "
                        f"{_MOST_EDGES:,}. Merge its bands, or choose fewer points with `values=` in "
                        "`tariff`."
                    )
            return lists.expression()
    if len(cells) > _MOST_RAGGED_ROWS:
        raise InputError(
            f"`{title}` has {len(cells):,} rows, whose bands or points differ from level to level. A query "
            f"can hold {_MOST_RAGGED_ROWS:,} such rows. Give every level the same bands or points."
        )
    return _as_case(columns, cells)
