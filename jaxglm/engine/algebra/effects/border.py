"""The border of H: the widest factor's effects by all the others.

Its pattern has a row for each level of the widest factor. Values on it have the shape (width, entries),
with a line for each of that level's effects.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from jaxglm.engine.algebra.effects.cliques import Slots, batches
from jaxglm.engine.algebra.effects.dense import square

# A dense border is made this many cells at a time, so it takes no memory to speak of.
PANEL_CELLS = 2**18
# BLAS needs this many rows in a panel to reach its speed.
FEWEST_PANEL_ROWS = 256


class DenseBorder:
    """Products by BLAS, for a dense Schur complement."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        levels, self.size = pattern.shape
        step = max(PANEL_CELLS // self.size, FEWEST_PANEL_ROWS)
        self.panels = []
        for start in range(0, levels, step):
            starts = pattern.indptr[start : start + step + 1]
            count = len(starts) - 1
            entries = slice(starts[0], starts[-1])
            cells = np.repeat(np.arange(count) * self.size, np.diff(starts)) + pattern.indices[entries]
            self.panels.append((entries, cells, count))

    def subtract_squares(self, values: np.ndarray, matrix: np.ndarray) -> None:
        """Take B'B from the matrix."""
        target = square(matrix, self.size)
        for entries, cells, count in self.panels:
            for line in values:
                panel = self._panel(line[entries], cells, count)
                blas.dsyrk(-1.0, panel, beta=1.0, c=target, lower=True, overwrite_c=True)

    def times(self, values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """B times the matrix, on B's pattern."""
        symmetric = square(matrix, self.size)
        result = np.empty(values.shape)
        for entries, cells, count in self.panels:
            for line, target in zip(values, result, strict=True):
                product = blas.dsymm(1.0, symmetric, self._panel(line[entries], cells, count), lower=True)
                target[entries] = product.ravel(order="F").take(cells)
        return result

    def _panel(self, values: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
        """Some rows of B, transposed, which is Fortran's order."""
        panel = np.zeros(count * self.size)
        panel[cells] = values
        return panel.reshape(count, self.size).T


class SparseBorder:
    """The same products, over only the pairs of entries that share a row."""

    def __init__(self, pattern: sparse.csr_array, slots: Slots) -> None:
        stages = np.zeros(pattern.shape[0], np.intp)
        self.cliques = list(batches(pattern.indptr, pattern.indices, stages, slots))

    def subtract_squares(self, values: np.ndarray, matrix: np.ndarray) -> None:
        for batch in self.cliques:
            batch.subtract_squares(values, matrix)

    def times(self, values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        result = np.empty(values.shape)
        for batch in self.cliques:
            for target, product in zip(result, batch.times(values, matrix), strict=True):
                target[batch.entries] = product
        return result
