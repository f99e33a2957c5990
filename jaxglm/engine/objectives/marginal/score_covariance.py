"""The posterior covariance of the rows' scores within each group, as a few outer products.

The scores of a group's rows are smooth and similar functions of its one effect, so their covariance is
nearly of low rank. A pivoted Cholesky factorisation finds that rank, and knows what it has left out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxglm.engine.objectives.marginal.panel import PanelChunk

_ROUNDING = 1e-13
"""A variance below this share of the mean square is what subtraction leaves of nothing."""


class RowScores(NamedTuple):
    """`at_nodes` is rows by nodes, in pieces of a few nodes. The others are posterior means."""

    at_nodes: list[np.ndarray]
    mean: np.ndarray
    mean_square: np.ndarray

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        return np.hstack([piece.take(rows, axis=0) for piece in self.at_nodes])

    def times(self, by_group: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Each row's product with its `group`'s row of `by_group`. As a block matrix it copies nothing."""
        result = np.zeros(len(group))
        one_each = np.arange(len(group) + 1, dtype=group.dtype)
        for piece, own in zip(self.at_nodes, np.hsplit(by_group, len(self.at_nodes)), strict=True):
            blocks = sparse.bsr_array((piece[:, None, :], group, one_each), shape=(len(group), own.size))
            result += blocks @ own.ravel()
        return result


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("gk,gk->g", first, second)


def _largest_in_group(panel: PanelChunk, values: np.ndarray) -> np.ndarray:
    """The row of each group's largest value."""
    result = panel.bounds[:-1].copy()
    largest = np.flatnonzero(values == panel.to_rows(np.maximum.reduceat(values, result)))
    result[panel.group[largest]] = largest
    return result


def covariance_factors(
    panel: PanelChunk, probability: np.ndarray, scores: RowScores, weight: np.ndarray, tolerance: float
) -> Iterator[np.ndarray]:
    """Columns v such that the scores of rows i and j of one group have the covariance sum(v[i] v[j]).

    `probability` is by group and node. The columns end when, in every group, what is left is at most the
    share `tolerance` of what the group tells of its own level: its rows' `weight` less its score's variance.
    """
    groups, nodes = probability.shape
    left = scores.mean_square - scores.mean**2
    information = panel.sum_by_group(weight)
    # Orthonormal functions of each group's effect, at its nodes; and those times the probabilities.
    basis: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(nodes - 1):
        left = np.where(left < _ROUNDING * scores.mean_square, 0.0, left)
        # At worst, what is left of the rows' scores is perfectly correlated.
        unsettled = panel.sum_by_group(np.sqrt(left)) ** 2 > tolerance * np.abs(information)
        if not unsettled.any():
            return
        pivot = _largest_in_group(panel, left)
        function = scores.of_rows(pivot)
        for earlier, weighted in basis:
            function -= earlier * _dot(weighted, function)[:, None]
        # Last, so that rounding leaves no share of the scores' means in their covariance.
        function -= _dot(probability, function)[:, None]
        weighted = probability * function
        length = np.sqrt(_dot(weighted, function))
        scale = np.divide(1, length, out=np.zeros(groups), where=(left[pivot] > 0) & (length > 0))[:, None]
        function *= scale
        weighted *= scale
        basis.append((function, weighted))

        factor = scores.times(weighted, panel.group)
        yield factor
        left -= factor**2
        information -= panel.sum_by_group(factor) ** 2
