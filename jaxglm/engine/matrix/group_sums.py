"""Outer products of sums by group: what rows that share an effect add to X'WX, without X."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxglm.engine.algebra.information import Information
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.layout import CoefficientMap, Layout


class GroupProducts(NamedTuple):
    """S'S in blocks, where S has a row for each group: the sum of v x over that group's rows.

    A group meets few of the levels of a large factor, so those columns of S are sparse.
    `border` is sparse columns by dense ones.
    """

    dense: np.ndarray
    border: np.ndarray
    sparse: sparse.csr_array


def _is_sparse(loading: CoefficientMap) -> bool:
    return loading.group.code is not None and loading.matrix is None


def _coefficients(layout: Layout, are_sparse: bool) -> np.ndarray:
    chosen = [loading.columns for loading in layout.loadings if _is_sparse(loading) == are_sparse]
    return np.concatenate([np.arange(0), *chosen])


def _dense_sums(loading: CoefficientMap, rows: Columns, bounds: np.ndarray, v: np.ndarray) -> np.ndarray:
    block = loading.group
    if loading.matrix is not None:
        return _table_sums(loading, rows, bounds, v, len(loading.matrix)) @ loading.matrix
    values = np.ones((1, len(v))) if block.values is None else rows.values[block.values]
    return np.add.reduceat(values[loading.cells] * v, bounds[:-1], axis=1).T


def _sparse_sums(
    loading: CoefficientMap, rows: Columns, bounds: np.ndarray, v: np.ndarray
) -> sparse.csr_array:
    entries = loading.group.size * loading.group.width
    sums = _table_sums(loading, rows, bounds, v, entries)[:, loading.cells]
    sums.eliminate_zeros()
    sums.sum_duplicates()
    return sums


def _table_sums(
    loading: CoefficientMap, rows: Columns, bounds: np.ndarray, v: np.ndarray, entries: int
) -> sparse.csr_array:
    """Groups by the entries of the block's flat table. Entries that repeat stand for their sum."""
    block = loading.group
    assert block.code is not None
    entry = rows.codes[block.code].astype(np.intp)
    if block.values is not None:
        v = (rows.values[block.values] * v).T.ravel()
        entry = (entry[:, None] * block.width + np.arange(block.width)).ravel()
    return sparse.csr_array((v, entry, bounds * block.width), shape=(len(bounds) - 1, entries))


def group_products(layout: Layout, rows: Columns, bounds: np.ndarray, v: np.ndarray) -> GroupProducts:
    """Group g has the rows from `bounds[g]` up to `bounds[g + 1]`, and none is empty."""
    dense_blocks = [np.zeros((len(bounds) - 1, 0))]
    sparse_blocks = []
    for loading in layout.loadings:
        if _is_sparse(loading):
            sparse_blocks.append(_sparse_sums(loading, rows, bounds, v))
        else:
            dense_blocks.append(_dense_sums(loading, rows, bounds, v))
    dense = np.hstack(dense_blocks)
    if not sparse_blocks:
        return GroupProducts(dense.T @ dense, np.zeros((0, dense.shape[1])), sparse.csr_array((0, 0)))
    levels = sparse.hstack(sparse_blocks, format="csr")
    return GroupProducts(dense.T @ dense, levels.T @ dense, (levels.T @ levels).tocsr())


def subtract_products(information: Information, layout: Layout, products: GroupProducts) -> Information:
    """`information` less S'S. The wide factor stays a diagonal unless some group has two of its levels."""
    in_dense = _coefficients(layout, are_sparse=False)
    in_sparse = _coefficients(layout, are_sparse=True)
    is_wide = np.isin(in_sparse, information.wide)
    pairs = products.sparse.tocoo()
    if (is_wide[pairs.row] & is_wide[pairs.col] & (pairs.row != pairs.col)).any():
        information = Information.of(information.matrix())
        is_wide[:] = False

    place = np.empty(layout.size, int)
    place[information.narrow] = np.arange(len(information.narrow))
    place[information.wide] = np.arange(len(information.wide))
    dense_places = place[in_dense]
    narrow_places = place[in_sparse[~is_wide]]
    wide_places = place[in_sparse[is_wide]]

    dense = information.dense.copy()
    border = information.border.copy()
    diagonal = information.diagonal.copy()
    dense[np.ix_(dense_places, dense_places)] -= products.dense
    dense[np.ix_(narrow_places, dense_places)] -= products.border[~is_wide]
    dense[np.ix_(dense_places, narrow_places)] -= products.border[~is_wide].T
    border[np.ix_(wide_places, dense_places)] -= products.border[is_wide]

    row = place[in_sparse[pairs.row]]
    column = place[in_sparse[pairs.col]]
    both_narrow = ~is_wide[pairs.row] & ~is_wide[pairs.col]
    wide_by_narrow = is_wide[pairs.row] & ~is_wide[pairs.col]
    both_wide = is_wide[pairs.row] & is_wide[pairs.col]
    dense[row[both_narrow], column[both_narrow]] -= pairs.data[both_narrow]
    border[row[wide_by_narrow], column[wide_by_narrow]] -= pairs.data[wide_by_narrow]
    diagonal[row[both_wide]] -= pairs.data[both_wide]
    return Information(information.narrow, information.wide, dense, border, diagonal)
