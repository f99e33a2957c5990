"""The order in which a sparse matrix's columns are eliminated, and the entries that this fills in.

The order is by minimum degree, many columns at a time, and stops where the rest is better taken as dense.
SuperLU's own order goes on to the end, which takes longest on just the matrices that must be refused.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxglm.engine.algebra.effects.cliques import PAIR_BYTES, pair_count

# Raises unless there is room for so many bytes, which the given columns are to blame for.
Afford = Callable[[float, np.ndarray], None]

# When every column that is left has more entries than this, they make the dense tail.
MOST_SPARSE_ENTRIES = 100
# A round takes columns with up to twice the least degree and this many more. Fewer would need more rounds.
DEGREE_SLACK = 8
# How often a round looks for further columns that meet none of those it has.
SEARCHES = 3
# How often weak columns are peeled off before the search for a core is given up.
PEELINGS = 8
# An entry of the factor: SuperLU's two triangles, SciPy's copies of them, the inverse and the indices.
ENTRY_BYTES = 80


class Elimination(NamedTuple):
    """The sparse head's columns come first in `order`, and the dense tail's last."""

    order: np.ndarray
    starts: np.ndarray  # of each column of the head, in `rows`
    rows: np.ndarray  # the head's entries below the diagonal, by their place in `order`
    depths: np.ndarray  # of each column of the head: more than any of its ancestors' in the elimination tree
    head_bytes: float


def eliminate(pattern: sparse.csc_array, afford: Afford) -> Elimination:
    """Find the factor's pattern, and stop as soon as it is known not to fit.

    `pattern` has a full diagonal.
    """
    graph = pattern.T
    left = np.arange(pattern.shape[0])
    # Ties that went by position would let a chain lose only its ends in each round.
    ties = np.random.default_rng(0).permutation(len(left))
    nothing = np.arange(0)
    columns = [nothing]
    counts = [nothing]
    rows = [nothing]
    head_bytes = 0.0
    while len(left) and len(chosen := _next_round(graph, ties[left])):
        core = left[_core(graph)]
        afford(head_bytes + ENTRY_BYTES * len(core) ** 2, core)
        kept = np.delete(np.arange(len(left)), chosen)
        below = graph[chosen][:, kept]
        left_before = left
        left = left[kept]
        columns.append(left_before[chosen])
        counts.append(np.diff(below.indptr))
        rows.append(left[below.indices])
        head_bytes += ENTRY_BYTES * (below.nnz + len(chosen)) + PAIR_BYTES * pair_count(counts[-1])
        afford(head_bytes, left_before)
        graph = graph[kept][:, kept] + below.T.tocsr() @ below
        afford(head_bytes + ENTRY_BYTES * graph.nnz / 2, left_before)

    order = np.concatenate([*columns, left])
    starts = np.cumsum(np.concatenate([[0], *counts]))
    depths = np.repeat(np.arange(len(columns))[::-1], [len(each) for each in columns])
    return Elimination(order, starts, np.argsort(order)[np.concatenate(rows)], depths, head_bytes)


def _next_round(graph: sparse.csr_array, ties: np.ndarray) -> np.ndarray:
    """Columns of low degree, no two of which meet."""
    degrees = np.diff(graph.indptr).astype(np.int64) - 1
    most = min(MOST_SPARSE_ENTRIES, 2 * degrees.min() + DEGREE_SLACK)
    last = np.iinfo(np.int64).max
    ranks = np.where(degrees <= most, degrees * (ties.max() + 1) + ties, last)
    is_chosen = np.zeros(len(degrees), bool)
    for _ in range(SEARCHES):
        candidates = np.flatnonzero(ranks < last)
        if not len(candidates):
            break
        near = graph[candidates]
        winners = candidates[np.minimum.reduceat(ranks[near.indices], near.indptr[:-1]) == ranks[candidates]]
        is_chosen[winners] = True
        ranks[graph[winners].indices] = last
    return np.flatnonzero(is_chosen)


def _core(graph: sparse.csr_array) -> np.ndarray:
    """Columns that are sure to end in the tail, as each meets too many of the others. It may find none."""
    core = np.flatnonzero(np.diff(graph.indptr) - 1 > MOST_SPARSE_ENTRIES)
    for _ in range(PEELINGS):
        is_member = np.zeros(graph.shape[0], np.int32)
        is_member[core] = 1
        stays = graph[core] @ is_member - 1 > MOST_SPARSE_ENTRIES
        if stays.all():
            return core
        core = core[stays]
    return core[:0]
