"""Small blocks of H = I + A'WA: one for each level, and for each pair of levels that share a row.

A stack of blocks has the shape (rows, columns, blocks), so that NumPy's loops run along the long axis.
"""

from typing import NamedTuple

import numpy as np


class Pairs(NamedTuple):
    """The pairs of levels of two factors that occur, and which of them each row has."""

    first: np.ndarray
    second: np.ndarray
    of_row: np.ndarray


def pairs_of(first: np.ndarray, second: np.ndarray, second_levels: int) -> Pairs:
    keys, of_row = np.unique(first.astype(np.int64) * second_levels + second, return_inverse=True)
    return Pairs(keys // second_levels, keys % second_levels, of_row)


def is_constant(loading: np.ndarray) -> bool:
    return loading.shape[1] == 1


def sums(cells: np.ndarray, count: int, loading: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each cell's sum of loading times value, of shape (width, count)."""
    if is_constant(loading):
        return loading * np.bincount(cells, values, count)
    return np.array([np.bincount(cells, line * values, count) for line in loading])


def summed_blocks(pairs: Pairs, left: np.ndarray, right: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each pair's sum of weight times the outer product of two loadings."""
    count = len(pairs.first)
    if is_constant(left):
        return left[:, None] * sums(pairs.of_row, count, right, weight)
    return np.array([sums(pairs.of_row, count, right, line * weight) for line in left])


def row_products(blocks: np.ndarray, cells: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """Each row's block times its loading, of shape (the blocks' rows, n)."""
    if is_constant(loading):
        return np.einsum("abp,b->ap", blocks, loading[:, 0]).take(cells, axis=1)
    return np.einsum("abn,bn->an", blocks.take(cells, axis=2), loading)


def inverse_roots(blocks: np.ndarray) -> np.ndarray | None:
    """The inverse of each block's lower Cholesky factor, or None unless all are positive definite."""
    width = len(blocks)
    remainder = blocks.copy()
    roots = np.zeros(blocks.shape)
    for j in range(width):
        pivot = remainder[j, j]
        if not are_pivots(pivot):
            return None
        scale = 1 / np.sqrt(pivot)
        roots[j, :j] *= scale
        roots[j, j] = scale
        below = remainder[j + 1 :, j] * scale
        remainder[j + 1 :, j + 1 :] -= below[:, None] * below
        roots[j + 1 :, : j + 1] -= below[:, None] * roots[j, : j + 1]
    return roots


def are_pivots(values: np.ndarray) -> bool:
    """Whether a positive definite matrix could have these pivots. NaN fails both comparisons."""
    return bool(values.min() > 0 and values.max() < np.inf)
