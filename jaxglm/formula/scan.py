"""Whole-table statistics of one expression, from its blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from jaxglm.data.columns import factorize, has_own_order, is_missing, merge_levels
from jaxglm.data.labels import positions
from jaxglm.formula.values import Misuse, Value, numbers
from jaxglm.runtime.parts import Parts

T = TypeVar("T")

_PIVOTS = 512
_MERGED_PIVOTS = 16 * _PIVOTS


@dataclass(frozen=True)
class Scan:
    """Missing and infinite values are left out of every statistic."""

    blocks: Parts[Any]
    value: Callable[[Any], Value]

    def gather(self, function: Callable[[Value], T]) -> list[T]:
        value = self.value
        return self.blocks.gather(lambda block: function(value(block)))

    def sum(self, function: Callable[[np.ndarray], T]) -> T:
        value = self.value
        return self.blocks.sum(lambda block: function(_finite(value(block))))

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

    def range(self) -> tuple[float, float]:
        ends = self.sum(lambda x: _Pile([x.min(), x.max()] if len(x) else [])).values
        if not len(ends):
            raise Misuse("it has no values that are not missing")
        return float(ends.min()), float(ends.max())

    def mean(self) -> float:
        count, total = self.sum(lambda x: np.array([len(x), x.sum()]))
        return float(total / count) if count else np.nan

    def spread(self, about: float) -> float:
        """The root mean square about a point, on n - 1 degrees of freedom."""
        count, squares = self.sum(lambda x: np.array([len(x), ((x - about) ** 2).sum()]))
        return float(np.sqrt(squares / max(count - 1, 1)))

    def quantiles(
        self, shares: Sequence[float] | np.ndarray, low: float = -np.inf, high: float = np.inf
    ) -> list[float]:
        """R's default quantiles of the values from `low` to `high`. Exact, in bounded memory."""

        def inside(x: np.ndarray) -> np.ndarray:
            return np.sort(x[(x >= low) & (x <= high)])

        if not len(shares):
            return []
        # Pivots from every block cut the range into stretches that are short enough to fetch.
        pivots = np.unique(self.sum(lambda x: _Pile(_evenly(inside(x), _PIVOTS))).values)
        if not len(pivots):
            raise Misuse("it has no values in range")
        pivots = _evenly(pivots, _MERGED_PIVOTS)
        below, through = self.sum(lambda x: _counts(inside(x), pivots))
        place = np.asarray(shares) * (through[-1] - 1)
        ranks = np.concatenate([np.floor(place), np.ceil(place)]).astype(int)
        above = np.searchsorted(through, ranks, side="right")
        wanted = sorted(set(above[ranks < below[above]].tolist()))
        between = self.sum(lambda x: {i: _Pile(x[(x > pivots[i - 1]) & (x < pivots[i])]) for i in wanted})
        found = [
            pivots[i] if rank >= below[i] else np.sort(between[i].values)[rank - through[i - 1]]
            for rank, i in zip(ranks, above, strict=True)
        ]
        lower, upper = np.split(np.array(found), 2)
        share = place - np.floor(place)
        return np.where(lower == upper, lower, (1 - share) * lower + share * upper).tolist()


class _Pile:
    """Numbers that add up by concatenation."""

    def __init__(self, values: Sequence[float] | np.ndarray) -> None:
        self.values = np.asarray(values, float)

    def __add__(self, other: "_Pile") -> "_Pile":
        return _Pile(np.concatenate([self.values, other.values]))


def _finite(value: Value) -> np.ndarray:
    x = numbers(value).ravel()
    return x[np.isfinite(x)]


def _evenly(ordered: np.ndarray, count: int) -> np.ndarray:
    return ordered if len(ordered) <= count else ordered[np.linspace(0, len(ordered) - 1, count).astype(int)]


def _counts(ordered: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    return np.stack([np.searchsorted(ordered, pivots, "left"), np.searchsorted(ordered, pivots, "right")])
