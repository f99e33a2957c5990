"""One column of a term in a rate table, cut into atoms: the values that no row's key tells apart."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.keys import WHOLE, Key
from jaxglm.data.columns import Column, Factor, factorize, is_missing
from jaxglm.data.matching import match_labels
from jaxglm.data.schema import ColumnType
from jaxglm.errors import InputError, is_number

MISSING = 0
UNLISTED = 1
_FIRST = 2
_EARLIEST = np.iinfo(np.int64).min
_LATEST = np.iinfo(np.int64).max


def _label_type(labels: Sequence[Any]) -> ColumnType:
    if labels and all(isinstance(label, bool) for label in labels):
        return ColumnType("boolean")
    if labels and all(isinstance(label, pd.Timestamp) for label in labels):
        return ColumnType("date")
    if labels and all(map(is_number, labels)):
        return ColumnType("number", numbers_are_labels=True)
    return ColumnType("text" if all(isinstance(label, str) for label in labels) else "other")


class Slot:
    """Its atoms are `MISSING`, `UNLISTED`, and then its own. `type` is how the policy's column is read."""

    column: str
    type: ColumnType
    size: int
    labels: list[Any] | None = None

    def of_values(self, column: Column) -> np.ndarray:
        raise NotImplementedError

    def _spans(self, keys: Sequence[Key]) -> Iterable[tuple[int, int]]:
        raise NotImplementedError

    def takes(self, keys: Sequence[Key]) -> bool:
        """Whether another table's keys can be placed among the atoms."""
        raise NotImplementedError

    def spans(self, keys: Sequence[Key]) -> np.ndarray:
        """For each key, the first atom that it holds and the one after its last."""
        fixed = {"missing": (MISSING, UNLISTED), "otherwise": (UNLISTED, self.size)}
        own = iter(self._spans([key for key in keys if key.match not in fixed]))
        return np.array([fixed.get(key.match) or next(own) for key in keys], np.int64).reshape(-1, 2)

    def neighbours(self, column: Column, hold_ends: bool) -> list[tuple[np.ndarray, np.ndarray | float]]:
        """Each row's atoms, with their shares."""
        return [(self.of_values(column), 1.0)]


class Labels(Slot):
    labels: list[Any]

    def __init__(self, column: str, keys: Sequence[Key]) -> None:
        self.column = column
        self.labels = list(dict.fromkeys(key.label for key in keys if key.match == "label"))
        self.type = _label_type(self.labels)
        self.size = _FIRST + len(self.labels)

    def of_values(self, column: Column) -> np.ndarray:
        factor = factorize(column)
        return np.where(is_missing(factor), MISSING, factor.codes_in(self.labels).astype(np.int64) + _FIRST)

    def takes(self, keys: Sequence[Key]) -> bool:
        return all(key.match in ("label", "missing") for key in keys)

    def _spans(self, keys: Sequence[Key]) -> Iterable[tuple[int, int]]:
        labels = list(dict.fromkeys(key.label for key in keys))
        atoms = dict(zip(labels, match_labels(labels, self.labels, self.column) + _FIRST, strict=True))
        return [(atoms[key.label], atoms[key.label] + 1) for key in keys]


def _ends(key: Key) -> tuple[Any, Any, str | None]:
    """A single number is a band that holds only itself."""
    if key.match == "band":
        return key.low, key.high, key.closed
    point = key.label if key.match == "label" else key.value
    return point, point, "both"


class Bands(Slot):
    """Its own atoms are the stretch below the first edge, that edge, the stretch above it, and so on."""

    def __init__(self, column: str, keys: Sequence[Key]) -> None:
        self.column = column
        ends = [end for key in keys if key.match in ("band", "label") for end in _ends(key)[:2]]
        self.is_dated = any(isinstance(end, pd.Timestamp) for end in ends)
        self.type = ColumnType("date" if self.is_dated else "number")
        self.edges = np.unique(self._places(ends))
        self.size = _FIRST + 2 * len(self.edges) + 1

    def _has_place(self, end: Any) -> bool:
        is_open = isinstance(end, float) and np.isinf(end)
        return is_open or (isinstance(end, pd.Timestamp) if self.is_dated else is_number(end))

    def takes(self, keys: Sequence[Key]) -> bool:
        return all(self._has_place(end) for key in keys if key.match != "missing" for end in _ends(key)[:2])

    def _places(self, ends: Sequence[Any]) -> np.ndarray:
        """Dates are whole nanoseconds, which floats would round."""
        for end in ends:
            if not self._has_place(end):
                raise InputError(f"`{self.column}` has bands, and {end!r} has no place among them.")
        if not self.is_dated:
            return np.array(ends, float)
        open_ends = {-np.inf: _EARLIEST, np.inf: _LATEST}
        return np.array(
            [open_ends[end] if isinstance(end, float) else _nanoseconds(end) for end in ends], np.int64
        )

    def _atoms(self, places: np.ndarray) -> np.ndarray:
        return _FIRST + np.searchsorted(self.edges, places) + np.searchsorted(self.edges, places, "right")

    def of_values(self, column: Column) -> np.ndarray:
        if isinstance(column, Factor):
            return column.lookup(self._atoms(self._places(column.labels)), MISSING).astype(np.int64)
        return np.where(np.isnan(column), MISSING, self._atoms(column))

    def _spans(self, keys: Sequence[Key]) -> Iterable[tuple[int, int]]:
        if not keys:
            return []
        lows, highs, closed = zip(*map(_ends, keys), strict=True)
        first = self._atoms(self._places(lows))
        last = self._atoms(self._places(highs))
        # An odd atom is an edge, which an open end leaves out.
        first += (first % 2) * ~np.isin(closed, ("left", "both"))
        last -= (last % 2) * ~np.isin(closed, ("right", "both"))
        return zip(first, last + 1, strict=True)


def _nanoseconds(date: pd.Timestamp) -> int:
    """A date such as 9999-12-31 stands for no end, and has no count of nanoseconds."""
    date = date.tz_localize(None)
    if date > pd.Timestamp.max:
        return _LATEST - 1
    return _EARLIEST + 1 if date < pd.Timestamp.min else date.value


class Points(Slot):
    """A curve. Its own atoms are its points."""

    def __init__(self, column: str, keys: Sequence[Key]) -> None:
        self.column = column
        self.type = ColumnType("number")
        self.points = np.unique([key.value for key in keys if key.match == "value"])
        self.size = _FIRST + len(self.points)
        self.is_whole = any(key.closed == WHOLE for key in keys)

    def of_values(self, column: Column) -> np.ndarray:
        """Each row's nearest point."""
        values = np.asarray(column, float)
        nearest = np.searchsorted((self.points[1:] + self.points[:-1]) / 2, values)
        return np.where(np.isnan(values), MISSING, nearest + _FIRST)

    def takes(self, keys: Sequence[Key]) -> bool:
        return all(key.match == "missing" or is_number(key.label) for key in keys)

    def _spans(self, keys: Sequence[Key]) -> Iterable[tuple[int, int]]:
        atoms = dict(zip(self.points.tolist(), itertools.count(_FIRST)))
        found = (atoms.get(key.value if key.match == "value" else key.label, UNLISTED) for key in keys)
        return [(atom, atom + 1) for atom in found]

    def neighbours(self, column: Column, hold_ends: bool) -> list[tuple[np.ndarray, np.ndarray | float]]:
        values = np.asarray(column, float)
        beyond = None if hold_ends else UNLISTED
        position = np.interp(values, self.points, np.arange(_FIRST, self.size), beyond, beyond)
        if self.is_whole and not hold_ends:
            position[values != np.rint(values)] = UNLISTED
        position[np.isnan(values)] = MISSING
        below = position.astype(np.int64)
        share = position - below
        return [(below, 1 - share), (below + (share > 0), share)] if share.any() else [(below, 1.0)]


def slot_for(keys: Sequence[Key]) -> Slot:
    matches = {key.match for key in keys}
    kind = Points if "value" in matches else Bands if "band" in matches else Labels
    return kind(keys[0].column, keys)
