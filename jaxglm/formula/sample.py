"""The fitted rows, as a call that learns from them alone sees them: a tally of its distinct inputs."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.data.columns import Factor
from jaxglm.formula.scan import Scan
from jaxglm.formula.tabled import few_distinct
from jaxglm.formula.values import Misuse, numbers
from jaxglm.runtime.parts import Parts

MOST_POINTS = 200_000
"""Of more distinct points, a tally keeps a sample that depends neither on the rows' order nor on blocks."""


@dataclass(frozen=True)
class Tally:
    """Distinct `points`, one in each row and sorted, with the `rows` and the `exposure` at each."""

    points: np.ndarray
    rows: np.ndarray
    exposure: np.ndarray

    @staticmethod
    def of(points: np.ndarray, rows: np.ndarray, exposure: np.ndarray) -> "Tally":
        """From points that may recur."""
        order = np.lexsort(points.T[::-1])
        points = points[order]
        is_first = np.append(True, (points[1:] != points[:-1]).any(axis=1))[: len(points)]
        place = np.cumsum(is_first) - 1
        whole = Tally(points[is_first], np.bincount(place, rows[order]), np.bincount(place, exposure[order]))
        return whole.thinned()

    def thinned(self) -> "Tally":
        if len(self.points) <= MOST_POINTS:
            return self
        hashes = pd.util.hash_pandas_object(pd.DataFrame(self.points + 0.0), index=False).to_numpy()
        ends = [*self.points.argmin(axis=0), *self.points.argmax(axis=0)]
        kept = np.union1d(np.argpartition(hashes, MOST_POINTS)[:MOST_POINTS], ends)
        return Tally(self.points[kept], self.rows[kept], self.exposure[kept])

    def __add__(self, other: "Tally") -> "Tally":
        return Tally.of(
            np.vstack([self.points, other.points]),
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.exposure, other.exposure]),
        )


class Partner(NamedTuple):
    """What a smooth is multiplied by."""

    is_number: bool
    is_ordered: bool


@dataclass(frozen=True)
class Sample:
    """`exposure` gives a block's, with each row as often as it counts, or None for 1 each.

    `by` reads the call's argument of that name, if it has one.
    """

    blocks: Parts[Any]
    exposure: Callable[[Any], np.ndarray | None]
    by: Scan | None

    def tally(self, columns: Sequence[Scan]) -> Tally:
        return self.blocks.sum(
            functools.partial(_tally_of, [c.value for c in columns], columns[0].repeats, self.exposure)
        )

    def partner(self) -> Partner | None:
        if self.by is None:
            return None
        shapes = self.by.gather(lambda value: value[:0])
        if any(shape.ndim > 1 for shape in shapes if not isinstance(shape, Factor)):
            raise Misuse("`by` must be one column")
        factors = [shape for shape in shapes if isinstance(shape, Factor)]
        return Partner(not factors, any(factor.ordered for factor in factors))


def holds_labels(column: Scan) -> bool:
    return any(column.gather(lambda value: isinstance(value, Factor)))


def _tally_of(
    values: list[Callable[[Any], Any]],
    repeats: Callable[[Any], np.ndarray | None],
    exposure: Callable[[Any], np.ndarray | None],
    block: Any,
) -> Tally:
    columns = [value(block) for value in values]
    if any(getattr(column, "ndim", 1) > 1 for column in columns):
        raise Misuse("one column is needed, not a matrix")
    counts = repeats(block)
    sizes = exposure(block)
    if len(columns) == 1 and isinstance(columns[0], np.ndarray) and (found := few_distinct(columns[0])):
        codes, distinct = found
        rows = np.bincount(codes, counts, len(distinct)).astype(float)
        sums = rows if sizes is None else np.bincount(codes, sizes, len(distinct))
        return Tally.of(distinct[rows > 0, None], rows[rows > 0], sums[rows > 0])
    points = np.column_stack([numbers(column) for column in columns])
    rows = np.ones(len(points)) if counts is None else counts.astype(float)
    return Tally.of(points, rows, rows if sizes is None else sizes)
