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
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.sweep import RowTerms

_ALIASED = 1e-11
"""The share of a column's sum of squares that must be its own."""
_CLEARLY_DISTINCT = 1e-7


@dataclass(frozen=True)
class NullSpace:
    """`empty` columns are all zero. X times each column of `vectors` is zero too.

    A vector is 1 at its own pivot and 0 at the others and after it: of aliased columns, the last goes.
    """

    empty: np.ndarray
    pivots: np.ndarray
    vectors: np.ndarray

    @staticmethod
    def of_empty(empty: np.ndarray) -> "NullSpace":
        return NullSpace(empty, np.arange(0), np.zeros((len(empty), 0)))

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
    design: Design, information: Information | np.ndarray, constraints: Constraints
) -> NullSpace:
    """`information` settles the usual case. If in doubt, look at X'X, whose counts are exact.

    From the diagonal alone, only the empty columns can be found.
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
    counts = constraints.resized(size).add_curvature(design.sweep(_count_rows, np.zeros(size)).information)
    empty = free[mean] & (counts.main_diagonal() == 0)
    reduced = counts.eliminate(free[mean] & ~empty)
    factor, order, rank, _ = lapack.dpstrf(reduced.schur, tol=_ALIASED)
    rank = rank if reduced.schur.diagonal().max(initial=0) > _ALIASED else 0
    vectors = np.zeros((len(order), len(order) - rank))
    vectors[order[rank:] - 1] = np.eye(len(order) - rank)
    if rank:
        vectors[order[:rank] - 1] = -solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    pivots, vectors = _echelon(reduced.lift(vectors) * design.scale[:, None])
    return NullSpace(empty, pivots, vectors / design.scale[:, None] * design.scale[pivots])


def _echelon(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Jordan elimination from the last row up."""
    vectors = vectors / np.abs(vectors).max(axis=0)
    pivots, waiting = np.zeros(vectors.shape[1], int), np.ones(vectors.shape[1], bool)
    for row in range(len(vectors) - 1, -1, -1):
        entries = np.abs(vectors[row]) * waiting
        if entries.max(initial=0) < 1e-5:
            vectors[row, waiting] = 0
            continue
        column = int(entries.argmax())
        vectors[:, column] /= vectors[row, column]
        others = np.flatnonzero((vectors[row] != 0) & (np.arange(len(waiting)) != column))
        vectors[:, others] -= np.outer(vectors[:, column], vectors[row, others])
        pivots[column], waiting[column] = row, False
    vectors[np.abs(vectors) < 1e-9] = 0
    return pivots[~waiting], vectors[:, ~waiting]
