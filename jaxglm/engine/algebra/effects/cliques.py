"""Columns of a triangular factor that have equally many entries, taken together.

Eliminating a column changes the matrix at every pair of the column's entries, and the column's part of the
inverse needs the inverse at those same pairs.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

# Gives the places, in a flat vector, of a symmetric matrix's entries at some rows and columns.
Slots = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A batch has about this many pairs, so that its temporary arrays stay in the cache.
BATCH_PAIRS = 2**17
PAIR_BYTES = 8


class Cliques(NamedTuple):
    columns: np.ndarray  # (m,)
    entries: np.ndarray  # (degree, m): where the columns' values are
    slots: np.ndarray  # (degree * (degree + 1) / 2, m): where the pairs are, by rows of a lower triangle

    def subtract_squares(self, values: np.ndarray, matrix: np.ndarray) -> None:
        """Take the outer products of the columns' values, of shape (width, entries), from the matrix."""
        own = values.take(self.entries, axis=1)
        products = np.empty(self.slots.shape)
        for i in range(len(self.entries)):
            start = i * (i + 1) // 2
            np.einsum("km,kjm->jm", own[:, i], own[:, : i + 1], out=products[start : start + i + 1])
        np.subtract.at(matrix, self.slots.ravel(), products.ravel())

    def times(self, values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The matrix times each column, at the column's own entries: (width, degree, m)."""
        steps = np.arange(len(self.entries))
        later = np.maximum.outer(steps, steps)
        square = later * (later + 1) // 2 + np.minimum.outer(steps, steps)
        return np.einsum("ijm,kjm->kim", matrix.take(self.slots)[square], values.take(self.entries, axis=1))


def pair_count(degrees: np.ndarray) -> float:
    return float(np.sum(degrees * (degrees + 1.0)) / 2)


def batches(starts: np.ndarray, rows: np.ndarray, stages: np.ndarray, slots: Slots) -> Iterator[Cliques]:
    """The columns of a compressed pattern in order of `stages`. No batch spans two stages."""
    degrees = np.diff(starts)
    if not len(degrees):
        return
    kinds = stages * (degrees.max() + 1) + degrees
    order = np.argsort(kinds, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1):
        degree = degrees[alike[0]]
        later, earlier = np.tril_indices(degree)
        step = BATCH_PAIRS // (len(later) + 1) + 1
        for start in range(0, len(alike), step):
            columns = alike[start : start + step]
            entries = starts[columns] + np.arange(degree)[:, None]
            own = rows[entries]
            yield Cliques(columns, entries, slots(own[later], own[earlier]))
