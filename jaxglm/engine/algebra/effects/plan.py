"""The choice between dense and sparse algebra, made from the border's pattern and the memory allowed."""

import numpy as np
from scipy import sparse

from jaxglm.engine.algebra.effects.border import DenseBorder, SparseBorder
from jaxglm.engine.algebra.effects.cliques import PAIR_BYTES, pair_count
from jaxglm.engine.algebra.effects.dense import DenseRest
from jaxglm.engine.algebra.effects.ordering import ENTRY_BYTES, Afford, eliminate
from jaxglm.engine.algebra.effects.superlu import SparseRest

# A Schur complement of up to this many columns is dense, if it fits, whatever its pattern.
DENSE_COLUMNS = 1000
# So is a larger one whose dense tail would have more than this share of the columns.
DENSE_SHARE = 0.5
# The time that a pair of sparse entries and a cell of a dense border take, in BLAS's multiplications.
PAIR_COST = 150
CELL_COST = 20


def plan(
    border: sparse.csr_array, room: float, afford: Afford
) -> tuple[DenseBorder | SparseBorder, DenseRest | SparseRest]:
    """`afford` raises for anything more than `room` bytes."""
    levels, size = border.shape
    pairs = pair_count(np.diff(border.indptr))
    pair_bytes = PAIR_BYTES * pairs
    dense_bytes = DenseRest.CELL_BYTES * size**2
    dense = DenseRest(size)
    afford(min(dense_bytes, pair_bytes), border.indices)
    is_filled = levels * size * (size + CELL_COST) <= PAIR_COST * pairs
    if dense_bytes <= room and is_filled:
        return DenseBorder(border), dense

    if size > DENSE_COLUMNS or dense_bytes > room:
        # What the sparse way cannot afford is refused only if the dense way cannot either.
        def afford_either(needed: float, columns: np.ndarray) -> None:
            afford(min(needed, dense_bytes), columns)

        pattern = _shared_levels(border, afford_either)
        elimination = eliminate(pattern, afford_either)
        tail = elimination.order[len(elimination.depths) :]
        sparse_bytes = pair_bytes + elimination.head_bytes + ENTRY_BYTES * len(tail) ** 2
        afford_either(sparse_bytes, tail if len(tail) else elimination.order)
        if sparse_bytes <= room and (len(tail) <= DENSE_SHARE * size or dense_bytes > room):
            rest = SparseRest(pattern, elimination)
            return SparseBorder(border, rest.slots), rest

    if dense_bytes + pair_bytes <= room:
        return SparseBorder(border, dense.slots), dense
    return DenseBorder(border), dense


def _shared_levels(border: sparse.csr_array, afford: Afford) -> sparse.csc_array:
    """The Schur complement's pattern.

    Two effects that share a row also share a level of the widest factor.
    """
    pattern = (border.T @ border).tocsc()
    afford(ENTRY_BYTES * pattern.nnz / 2, pattern.indices)
    return pattern
