"""The Schur complement as a sparse matrix: SuperLU's factor, and the inverse on that factor's pattern."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import SuperLU, splu

from jaxglm.engine.algebra.effects.blocks import are_pivots
from jaxglm.engine.algebra.effects.cliques import batches
from jaxglm.engine.algebra.effects.dense import square
from jaxglm.engine.algebra.effects.ordering import Elimination

# Most columns are short, and SuperLU's wider defaults spend their time on padding.
SUPERNODES = {"relax": 1, "panel_size": 4}


class SparseRest:
    """A symmetric matrix as a flat vector, with a slot for each entry of its triangular factor.

    The head's entries below the diagonal come first, then the head's diagonal, and then the tail as a square.
    """

    def __init__(self, pattern: sparse.csc_array, elimination: Elimination) -> None:
        self.order = elimination.order
        self.places = np.argsort(self.order)
        self.size = len(self.order)
        self.head = len(elimination.depths)
        self.tail = self.size - self.head
        self.diagonal_start = len(elimination.rows)
        self.tail_start = self.diagonal_start + self.head
        self.length = self.tail_start + self.tail**2
        columns = np.repeat(np.arange(self.head, dtype=np.int64), np.diff(elimination.starts))
        self.keys = np.sort(columns * self.size + elimination.rows)
        rows = self.keys % self.size
        self.cliques = list(batches(elimination.starts, rows, elimination.depths, self.ordered_slots))
        self.pattern = _with_c_indices(pattern[self.order][:, self.order].tocsc())
        self.pattern.sort_indices()
        self.pattern_slots = self.ordered_slots(*self.pattern.tocoo().coords)

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.ordered_slots(self.places[rows], self.places[columns])

    def ordered_slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """As `slots`, for rows and columns numbered in the order of elimination."""
        earlier = np.minimum(rows, columns).astype(np.int64)
        later = np.maximum(rows, columns)
        slots = self.tail_start + (earlier - self.head) * self.tail + (later - self.head)
        in_head = earlier < self.head
        earlier = earlier[in_head]
        later = later[in_head]
        below = np.searchsorted(self.keys, earlier * self.size + later)
        slots[in_head] = np.where(earlier == later, self.diagonal_start + earlier, below)
        return slots

    def factorise(self, values: np.ndarray) -> "SparseFactor | None":
        if not np.isfinite(values).all():
            return None
        parts = (values[self.pattern_slots], self.pattern.indices, self.pattern.indptr)
        matrix = sparse.csc_array(parts, shape=self.pattern.shape)
        try:
            lu = splu(matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}, **SUPERNODES)
        except RuntimeError as error:
            if "singular" in str(error):
                return None
            raise
        # SuperLU leaves the diagonal only where a pivot is 0.
        if not np.array_equal(lu.perm_r, lu.perm_c):
            return None
        pivots = lu.U.diagonal()[lu.perm_c]
        return SparseFactor(self, lu, pivots) if are_pivots(pivots) else None


class SparseFactor:
    """L D L', where L has a unit diagonal and D holds the `pivots`."""

    def __init__(self, rest: SparseRest, lu: SuperLU, pivots: np.ndarray) -> None:
        self.rest = rest
        self.lu = lu
        self.pivots = pivots
        self.log_determinant = float(np.log(pivots).sum())

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.lu.solve(b[self.rest.order])[self.rest.places]

    def inverse(self) -> np.ndarray:
        """The inverse Z, in the matrix's own slots.

        Takahashi's recursion: with l a column of L below the diagonal, that column of Z is -Z l, and its
        diagonal entry is 1 / pivot + l'Z l. It needs only the column's ancestors, so a whole depth of the
        elimination tree is done at once.
        """
        rest = self.rest
        lower = self._lower()
        inverse = np.zeros(rest.length)
        if rest.tail:
            root = square(lower[rest.tail_start :], rest.tail) * np.sqrt(self.pivots[rest.head :])
            inverse[rest.tail_start :] = lapack.dpotri(root, lower=True, overwrite_c=True)[0].ravel(order="F")
        for batch in rest.cliques:
            products = batch.times(lower[None], inverse)[0]
            inverse[batch.entries] = -products
            quadratic = np.einsum("im,im->m", products, lower[batch.entries])
            inverse[rest.diagonal_start + batch.columns] = 1 / self.pivots[batch.columns] + quadratic
        return inverse

    def _lower(self) -> np.ndarray:
        """L in the matrix's slots. SuperLU's own pattern depends on which entries happen to be 0."""
        found = self.lu.L.tocoo()
        kept = found.data != 0
        original = np.argsort(self.lu.perm_c)
        slots = self.rest.ordered_slots(original[found.row[kept]], original[found.col[kept]])
        lower = np.zeros(self.rest.length)
        lower[slots] = found.data[kept]
        return lower


def _with_c_indices(matrix: sparse.csc_array) -> sparse.csc_array:
    """SuperLU takes no 64-bit indices."""
    parts = (matrix.data, matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc))
    return sparse.csc_array(parts, shape=matrix.shape)
