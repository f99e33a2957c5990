"""The order in which a sparse matrix's columns are eliminated, and the entries that this fills in."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from jaxglm.engine.algebra.effects.cliques import PAIR_BYTES
from jaxglm.engine.algebra.effects.dense import DenseRest

# Raises unless there is room for so many bytes, which the given columns are to blame for.
Afford = Callable[[float, np.ndarray], None]

# A column of the factor with more entries than this joins the dense tail, as do its ancestors.
MOST_SPARSE_ENTRIES = 100
# Minimum degree takes quadratic time over a column that meets most others. One with more entries than
# this many times the root of the size goes last unexamined.
CROWDED = 10
# An entry of the factor: SuperLU's two triangles, SciPy's copies of them, the inverse and the indices.
ENTRY_BYTES = 80


class Elimination(NamedTuple):
    """The sparse head's columns come first in `order`, and the dense tail's last."""

    order: np.ndarray
    starts: np.ndarray  # of each column of the head, in `rows`
    rows: np.ndarray  # the head's entries below the diagonal, by their place in `order`
    depths: np.ndarray  # how many ancestors in the head each of its columns has
    head_bytes: float


def minimum_degree(pattern: sparse.csc_array) -> np.ndarray:
    size = pattern.shape[0]
    is_crowded = np.diff(pattern.indptr) > CROWDED * np.sqrt(size)
    order = np.flatnonzero(~is_crowded)
    if len(order):
        # SciPy gives SuperLU's order only with a factor. An incomplete one that drops everything is cheap.
        dominant = pattern[order][:, order].astype(float) + size**2 * sparse.eye_array(len(order))
        options = {"SymmetricMode": True}
        places = spilu(
            for_superlu(dominant.tocsc()),
            drop_tol=1,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options=options,
        ).perm_c
        order = order[np.argsort(places)]
    return np.concatenate([order, np.flatnonzero(is_crowded)])


def for_superlu(matrix: sparse.csc_array) -> sparse.csc_array:
    parts = (matrix.data, matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc))
    return sparse.csc_array(parts, shape=matrix.shape)


def eliminate(pattern: sparse.csc_array, afford: Afford) -> Elimination:
    """Find the factor's pattern, and stop as soon as it is known not to fit."""
    order = minimum_degree(pattern)
    size = len(order)
    lower = sparse.tril(pattern[order][:, order], -1, format="csc")
    lower.sort_indices()
    in_tail = np.zeros(size, bool)
    inherited: dict[int, list[np.ndarray]] = {}
    head: dict[int, np.ndarray] = {}
    head_bytes = 0.0
    most_entries = 0
    for column in range(size):
        # A column has its own entries and those of its children, whose first entry it is.
        rows = lower.indices[lower.indptr[column] : lower.indptr[column + 1]]
        if column in inherited:
            rows = np.unique(np.concatenate([rows, *inherited.pop(column)]))
        if len(rows) > 1:
            inherited.setdefault(int(rows[0]), []).append(rows[1:])
        if len(rows) > most_entries:
            most_entries = len(rows)
            afford(DenseRest.CELL_BYTES * most_entries**2, order[rows])
        if in_tail[column] or len(rows) > MOST_SPARSE_ENTRIES:
            in_tail[column] = True
            in_tail[rows[:1]] = True
        else:
            head[column] = rows
            head_bytes += (len(rows) + 1) * (ENTRY_BYTES + PAIR_BYTES * len(rows) / 2)

    depths = np.full(size, -1)
    for column, rows in reversed(head.items()):
        depths[column] = depths[rows[0]] + 1 if len(rows) else 0
    # Children still come before their parents, so moving the tail to the end fills in nothing more.
    moved = np.argsort(in_tail, kind="stable")
    starts = np.cumsum([0, *map(len, head.values())])
    rows = np.argsort(moved)[np.concatenate([np.arange(0), *head.values()])]
    return Elimination(order[moved], starts, rows, depths[~in_tail], head_bytes)
