"""Whole-table statistics of one expression, from its blocks."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from jaxglm.data.columns import factorize, has_own_order, is_missing, merge_levels
from jaxglm.data.labels import positions
from jaxglm.formula.tabled import few_distinct
from jaxglm.formula.values import Misuse, Value, numbers
from jaxglm.runtime.parts import Parts, add, total

T = TypeVar("T")

_PIVOTS = 512
_MERGED_PIVOTS = 16 * _PIVOTS


def once(block: object) -> None:
    """The repeats of rows that have no frequency weights."""


@dataclass(frozen=True)
class Scan:
    """Missing and infinite values are left out of every statistic.

    `repeats` gives how often each row of a block counts, as whole numbers.
    """

    blocks: Parts[Any]
    value: Callable[[Any], Value]
    repeats: Callable[[Any], np.ndarray | None] = once

    def gather(self, function: Callable[[Value], T]) -> list[T]:
        """`function` sees each row that counts once, however often it repeats."""
        value = self.value
        repeats = self.repeats

        def look(block: Any) -> T:
            counts = repeats(block)
            return function(value(block) if counts is None else value(block)[counts > 0])

        return self.blocks.gather(look)

    def sum(self, function: Callable[[np.ndarray], T]) -> T:
        """`function` must be a sum over its rows."""
        return self._sum_counted(functools.partial(repeated_sum, function))

    def _sum_counted(self, function: Callable[[np.ndarray, np.ndarray | None], T]) -> T:
        value = self.value
        repeats = self.repeats
        return self.blocks.sum(lambda block: function(*_finite(value(block), repeats(block))))

    def levels(self) -> list[Any]:
        def look(value: Value) -> tuple[list[Any], list[Any], bool]:
            factor = factorize(value)
            return factor.labels, factor.present(), has_own_order(factor)

        orders, present, declared = zip(*self.gather(look), strict=True)
        return merge_levels(orders, set().union(*present), any(declared))

    def all_levels(self) -> list[Any]:
        """As R's `levels`: with those that a factor declares and no row has."""
        shapes = self.gather(lambda value: factorize(value)[:0])
        if any(shape.kind != "declared" or shape.drops_unused for shape in shapes):
            levels = self.levels()
        else:
            orders = [shape.labels for shape in shapes]
            levels = merge_levels(orders, set().union(*orders), True)
        base = -1 if shapes[0].base is None else positions([shapes[0].base], levels)[0]
        if base >= 0:
            levels.insert(0, levels.pop(base))
        return levels

    def has_missing(self) -> bool:
        return any(self.gather(lambda value: bool(is_missing(value).any())))

    @functools.cached_property
    def _tally(self) -> "_Pile | None":
        """Each distinct value with its count, if they are few. It gives the range and any quantile."""
        tallies = self._sum_counted(lambda *rows: _Tallies([_tally_of(*rows)])).piles
        return None if any(pile is None for pile in tallies) else total(tallies).in_order()

    def range(self) -> tuple[float, float]:
        ends = (
            self._tally or self._sum_counted(lambda x, _: _Pile([x.min(), x.max()] if len(x) else []))
        ).values
        if not len(ends):
            raise Misuse("it has no values that are not missing")
        return float(ends.min()), float(ends.max())

    def mean(self) -> float:
        count, summed = self.sum(lambda x: np.array([len(x), x.sum()]))
        return float(summed / count) if count else np.nan

    def spread(self, about: float) -> float:
        """The root mean square about a point, on n - 1 degrees of freedom."""
        count, squares = self.sum(lambda x: np.array([len(x), ((x - about) ** 2).sum()]))
        return float(np.sqrt(squares / max(count - 1, 1)))

    def quantiles(
        self, shares: Sequence[float] | np.ndarray, low: float = -np.inf, high: float = np.inf
    ) -> list[float]:
        """R's default quantiles of the values from `low` to `high`. Exact, in bounded memory."""

        def inside(x: np.ndarray, repeats: np.ndarray | None) -> _Pile:
            return _Pile(x, repeats).where((x >= low) & (x <= high)).in_order()

        def stretches(x: np.ndarray, repeats: np.ndarray | None) -> dict[int, _Pile]:
            return {i: _Pile(x, repeats).where((x > pivots[i - 1]) & (x < pivots[i])) for i in wanted}

        if not len(shares):
            return []
        if self._tally is not None:
            return self._tally.where((self._tally.values >= low) & (self._tally.values <= high)).quantiles(
                shares
            )
        # Pivots from every block cut the range into stretches that are short enough to fetch.
        pivots = np.unique(
            self._sum_counted(lambda *rows: _Pile(_evenly(inside(*rows).values, _PIVOTS))).values
        )
        if not len(pivots):
            raise Misuse("it has no values in range")
        pivots = _evenly(pivots, _MERGED_PIVOTS)
        below, through = self._sum_counted(lambda *rows: inside(*rows).counts(pivots))
        place = np.asarray(shares) * (through[-1] - 1)
        ranks = _ranks(place)
        above = np.searchsorted(through, ranks, side="right")
        wanted = sorted(set(above[ranks < below[above]].tolist()))
        between = self._sum_counted(stretches)
        found = [
            pivots[i] if rank >= below[i] else between[i].in_order().at(rank - through[i - 1])
            for rank, i in zip(ranks, above, strict=True)
        ]
        return _interpolated(place, found)


def _ranks(place: np.ndarray) -> np.ndarray:
    return np.concatenate([np.floor(place), np.ceil(place)]).astype(int)


def _interpolated(place: np.ndarray, at_ranks: list[float]) -> list[float]:
    lower, upper = np.split(np.array(at_ranks), 2)
    share = place - np.floor(place)
    return np.where(lower == upper, lower, (1 - share) * lower + share * upper).tolist()


class _Tallies:
    """Each block's tally, or None where it has too many distinct values."""

    def __init__(self, piles: "list[_Pile | None]") -> None:
        self.piles = piles

    def __add__(self, other: "_Tallies") -> "_Tallies":
        return _Tallies(self.piles + other.piles)


def _tally_of(x: np.ndarray, repeats: np.ndarray | None) -> "_Pile | None":
    if (found := few_distinct(x)) is None:
        return None
    codes, values = found
    counts = np.bincount(codes, repeats, len(values)).astype(np.int64)
    return _Pile(values, counts).where(counts > 0)


class _Pile:
    """Numbers that add up by concatenation. Each counts once, or as often as `repeats` says."""

    def __init__(self, values: Sequence[float] | np.ndarray, repeats: np.ndarray | None = None) -> None:
        self.values = np.asarray(values, float)
        self.repeats = repeats

    def __add__(self, other: "_Pile") -> "_Pile":
        values = np.concatenate([self.values, other.values])
        if self.repeats is None or other.repeats is None:
            return _Pile(values)
        return _Pile(values, np.concatenate([self.repeats, other.repeats]))

    def where(self, rows: np.ndarray) -> "_Pile":
        return _Pile(self.values[rows], None if self.repeats is None else self.repeats[rows])

    def in_order(self) -> "_Pile":
        return _Pile(np.sort(self.values)) if self.repeats is None else self.where(np.argsort(self.values))

    def at(self, rank: int) -> float:
        """In a pile that is in order."""
        place = rank if self.repeats is None else np.searchsorted(self.repeats.cumsum(), rank, "right")
        return float(self.values[place])

    def quantiles(self, shares: Sequence[float] | np.ndarray) -> list[float]:
        """Of a tally that is in order."""
        if self.repeats is None or not len(self.values):
            raise Misuse("it has no values in range")
        place = np.asarray(shares) * (self.repeats.sum() - 1)
        return _interpolated(place, [self.at(rank) for rank in _ranks(place)])

    def counts(self, pivots: np.ndarray) -> np.ndarray:
        """How many lie below each pivot, and how many up to it, in a pile that is in order."""
        places = np.stack([np.searchsorted(self.values, pivots, side) for side in ("left", "right")])
        return places if self.repeats is None else np.append(0, self.repeats.cumsum())[places]


def repeated_sum(function: Callable[[np.ndarray], T], rows: np.ndarray, repeats: np.ndarray | None) -> T:
    """A sum over the repeated `rows`, by doubling: one call for each binary digit of the counts."""
    if repeats is None:
        return function(rows)
    result = function(rows[:0])
    for digit in reversed(range(int(repeats.max(initial=0)).bit_length())):
        result = add(add(result, result), function(rows[(repeats >> digit) & 1 == 1]))
    return result


def _finite(value: Value, repeats: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    x = np.atleast_1d(numbers(value))
    if repeats is None:
        return x.ravel() if np.isfinite(x.sum()) else x[np.isfinite(x)], None
    repeats = np.broadcast_to(repeats, x.T.shape).T
    counts = np.isfinite(x) & (repeats > 0)
    return x[counts], repeats[counts]


def _evenly(ordered: np.ndarray, count: int) -> np.ndarray:
    return ordered if len(ordered) <= count else ordered[np.linspace(0, len(ordered) - 1, count).astype(int)]
