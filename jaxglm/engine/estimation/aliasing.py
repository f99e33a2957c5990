"""Columns that the rows cannot tell apart."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import lapack, solve_triangular

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.information import Information, inverse_root
from jaxglm.engine.algebra.parameters import ParameterLayout
from jaxglm.engine.algebra.penalty import QuadraticPenalty
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.sweep import RowTerms

_ALIASED = 1e-11
"""The share of a column's sum of squares that must be its own."""
_CLEARLY_DISTINCT = 1e-7
_ROUNDING = 1e-13
"""What a true alias leaves of its columns' size."""
_TAKES_PART = 1e-5
_CANCELLED = 1e-9


@dataclass(frozen=True)
class NullSpace:
    """`empty` columns are all zero. X times each column of `vectors` is zero too.

    A vector is 1 at its own pivot and 0 at the others and after it: of aliased columns, the last goes.
    It `is_clear` if no combination of columns came anywhere near zero.
    """

    empty: np.ndarray
    pivots: np.ndarray
    vectors: np.ndarray
    is_clear: bool = False

    @staticmethod
    def of_empty(empty: np.ndarray) -> "NullSpace":
        return NullSpace(empty, np.arange(0), np.zeros((len(empty), 0)), is_clear=True)

    @property
    def aliased(self) -> np.ndarray:
        result = self.empty.copy()
        result[self.pivots] = True
        return result

    def remove(self, coefficients: np.ndarray) -> np.ndarray:
        """The same fit, with every aliased coefficient at zero."""
        result = coefficients - self.vectors @ coefficients[self.pivots]
        result[self.aliased] = 0
        return result


def _count_rows(eta: Array, rows: Columns, shared: Any) -> RowTerms:
    return RowTerms(weight=jnp.ones_like(eta))


def find_null_space(
    design: Design,
    information: Information | np.ndarray,
    constraints: Constraints,
    penalty: QuadraticPenalty | None = None,
) -> NullSpace:
    """`information` settles the usual case. If in doubt, look at X'X, whose counts are exact.

    From the diagonal alone, only the empty columns can be found. What a `penalty` tells apart is not aliased.
    """
    size = design.size
    mean = ParameterLayout(size).mean
    if not isinstance(information, Information):
        return NullSpace.of_empty(information[mean] == 0)
    information = constraints.add_curvature(information)
    free = ~constraints.fixed & (np.arange(len(information)) < size)
    empty = free & (information.main_diagonal() == 0)
    with np.errstate(all="ignore"):
        root = inverse_root(information.eliminate(free & ~empty).schur)
    if root is not None and (root**2).sum(axis=1).max(initial=0) < 1 / _CLEARLY_DISTINCT:
        return NullSpace.of_empty(empty[mean])
    counts = design.sweep(_count_rows, np.zeros(size)).information
    counts = constraints.resized(size).add_curvature(
        counts if penalty is None else penalty.shape().added_to(counts)
    )
    empty = free[mean] & (counts.main_diagonal() == 0)
    pivots, vectors = _echelon(_nearly_null(counts, free[mean] & ~empty, _ALIASED) * design.scale[:, None])
    return NullSpace(empty, pivots, vectors / design.scale[:, None] * design.scale[pivots])


def _nearly_null(counts: Information, columns: np.ndarray, share: float) -> np.ndarray:
    """Combinations of `columns` that leave less than this `share` of a column's sum of squares."""
    reduced = counts.eliminate(columns)
    factor, order, rank, _ = lapack.dpstrf(reduced.schur, tol=share)
    rank = rank if reduced.schur.diagonal().max(initial=0) > share else 0
    vectors = np.zeros((len(order), len(order) - rank))
    vectors[order[rank:] - 1] = np.eye(len(order) - rank)
    if rank:
        vectors[order[:rank] - 1] = -solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    return reduced.lift(vectors)


def nearly_aliased(design: Design, numeric: np.ndarray) -> np.ndarray:
    """Columns that are too close to a combination of others for X'X to tell, and yet are no true alias.

    Only `numeric` columns can cause that, since the counts of indicators are exact.
    """
    counts = design.sweep(_count_rows, np.zeros(design.size)).information
    lengths = np.sqrt(counts.main_diagonal())
    vectors = _nearly_null(counts, lengths > 0, _CLEARLY_DISTINCT)
    sizes = np.abs(vectors) * lengths[:, None]
    takes_part = sizes > _TAKES_PART * sizes.max(axis=0, initial=0)
    doubtful = takes_part[numeric].any(axis=0)
    if not doubtful.any():
        return np.zeros(design.size, bool)
    # On the rows themselves nothing is squared, so twice the digits are left. One blend tries all at once.
    blend = vectors[:, doubtful] @ (np.sqrt(1.0 + np.arange(doubtful.sum())) / sizes.sum(axis=0)[doubtful])
    layout = design.layout
    squares = design.sum_on_host(
        lambda rows: (layout.multiply(layout.tables(blend), rows) ** 2) @ rows.repeats
    )
    is_true_alias = np.sqrt(squares) < _ROUNDING * np.abs(blend) @ lengths
    return takes_part[:, doubtful].any(axis=1) & ~is_true_alias


def _echelon(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Jordan elimination from the last row up."""
    vectors = vectors / np.abs(vectors).max(axis=0)
    pivots = np.zeros(vectors.shape[1], int)
    waiting = np.ones(vectors.shape[1], bool)
    for row in range(len(vectors) - 1, -1, -1):
        entries = np.abs(vectors[row]) * waiting
        if entries.max(initial=0) < _TAKES_PART:
            vectors[row, waiting] = 0
            continue
        column = int(entries.argmax())
        vectors[:, column] /= vectors[row, column]
        others = np.flatnonzero((vectors[row] != 0) & (np.arange(len(waiting)) != column))
        vectors[:, others] -= np.outer(vectors[:, column], vectors[row, others])
        pivots[column] = row
        waiting[column] = False
    vectors[np.abs(vectors) < _CANCELLED] = 0
    return pivots[~waiting], vectors[:, ~waiting]
