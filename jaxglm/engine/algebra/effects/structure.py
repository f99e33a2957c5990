"""H = I + A'WA for crossed and nested random effects: its pattern, its factor and parts of its inverse.

Row i of A has `loadings[g][:, i]` at the effects of its level of each grouping factor g. A loading of shape
(width, 1) holds for all rows. The widest factor's part of H is a block diagonal D, so with B the border and
C the rest, only the Schur complement C - B'D⁻¹B needs a general factorisation.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxglm.engine.algebra.effects.blocks import (
    Pairs,
    inverse_roots,
    pairs_of,
    row_products,
    summed_blocks,
    sums,
)
from jaxglm.engine.algebra.effects.dense import DenseFactor
from jaxglm.engine.algebra.effects.plan import plan
from jaxglm.engine.algebra.effects.superlu import SparseFactor

Loadings = Sequence[np.ndarray]
# A stack of blocks for each factor with itself and with each that comes later.
Blocks = dict[tuple[int, int], np.ndarray]

# An entry of a block: its indices, and its value in H, in the factor, in the inverse and in passing.
BLOCK_ENTRY_BYTES = 64
NUMBER_BYTES = 8


class Grouped(NamedTuple):
    """One grouping factor, with `width` effects for each level. Every level has a row."""

    members: np.ndarray
    levels: int
    width: int


class TooLarge(Exception):
    """The factorisation needs at least about `bytes`, and the factor at index `group` is most to blame."""

    def __init__(self, group: int, bytes: float) -> None:
        super().__init__(group, bytes)
        self.group = group
        self.bytes = bytes


class Structure:
    """All that depends only on which rows have which levels."""

    def __init__(self, groups: Sequence[Grouped], most_bytes: float) -> None:
        self.groups = list(groups)
        sizes = [int(group.levels * group.width) for group in groups]
        self.size = sum(sizes)
        self.spans = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self.widest = sizes.index(max(sizes))
        self.others = [g for g in range(len(groups)) if g != self.widest]
        self.rest_effects = np.delete(np.arange(self.size), self.spans[self.widest])
        self._most_bytes = most_bytes
        self._bytes = 0.0
        self.pairs: dict[tuple[int, int], Pairs] = {}
        self._find_pairs()
        if self.others:
            self._lay_out_border()
            self.border, self.rest = plan(self.pattern, most_bytes - self._bytes, self._afford)
            self.rest_slots = {
                (g, h): self.rest.slots(
                    self._columns(g, pairs.first)[:, None], self._columns(h, pairs.second)
                )
                for (g, h), pairs in self.pairs.items()
                if g != self.widest
            }

    def times(self, loadings: Loadings, u: np.ndarray) -> np.ndarray:
        """A u."""
        parts = (
            row_products(u[span].reshape(group.levels, group.width).T[None], group.members, loading)[0]
            for group, span, loading in zip(self.groups, self.spans, loadings, strict=True)
        )
        total = next(parts)
        for part in parts:
            total += part
        return total

    def transposed(self, loadings: Loadings, v: np.ndarray) -> np.ndarray:
        """A'v."""
        both = zip(self.groups, loadings, strict=True)
        return np.concatenate(
            [sums(each.members, each.levels, loading, v).T.ravel() for each, loading in both]
        )

    def factorise(self, loadings: Loadings, weight: np.ndarray) -> "Factor | None":
        """The factor of I + A' diag(weight) A, or None unless that is finite and positive definite."""
        with np.errstate(invalid="ignore", over="ignore"):
            blocks = {
                (g, h): summed_blocks(pairs, loadings[g], loadings[h], weight)
                for (g, h), pairs in self.pairs.items()
            }
            for g, group in enumerate(self.groups):
                blocks[g, g] = blocks[g, g] + np.eye(group.width)[:, :, None]
            roots = inverse_roots(blocks[self.widest, self.widest])
            if roots is None:
                return None
            if not self.others:
                return Factor(self, loadings, roots, None)
            whitened = self._whitened_border(blocks, roots)
            complement = np.zeros(self.rest.length)
            for key, slots in self.rest_slots.items():
                complement[slots] = blocks[key]
            self.border.subtract_squares(whitened, complement)
        rest = self.rest.factorise(complement)
        return None if rest is None else Factor(self, loadings, roots, _Coupling(whitened, rest))

    def _whitened_border(self, blocks: Blocks, roots: np.ndarray) -> np.ndarray:
        border = np.empty((len(roots), self.pattern.nnz))
        for h, entries in self.border_entries.items():
            for line, values in zip(border, blocks[self.widest, h], strict=True):
                line[entries] = values
        return row_products(roots, self.entry_levels, border)

    def _find_pairs(self) -> None:
        rows = len(self.groups[0].members)
        for g, group in enumerate(self.groups):
            # A factor's row solves come from a block for each row.
            row_bytes = NUMBER_BYTES * rows * group.width * (group.width + 1)
            self._reserve(row_bytes + BLOCK_ENTRY_BYTES * group.levels * group.width**2, g)
            levels = np.arange(group.levels)
            self.pairs[g, g] = Pairs(levels, levels, group.members)
        for g, h in combinations([self.widest, *self.others], 2):
            first = self.groups[g]
            second = self.groups[h]
            self._reserve(NUMBER_BYTES * rows, h)
            self.pairs[g, h] = pairs_of(first.members, second.members, second.levels)
            self._reserve(BLOCK_ENTRY_BYTES * len(self.pairs[g, h].first) * first.width * second.width, h)

    def _lay_out_border(self) -> None:
        """Put the entries of the widest factor's pairs in order of its level, and then of their column."""
        size = len(self.rest_effects)
        keys = {}
        for h in self.others:
            pairs = self.pairs[self.widest, h]
            keys[h] = pairs.first * size + self._columns(h, pairs.second)
        ordered = np.sort(np.concatenate([each.ravel() for each in keys.values()]), kind="stable")
        self.border_entries = {h: np.searchsorted(ordered, each) for h, each in keys.items()}
        self.entry_levels = ordered // size
        levels = self.groups[self.widest].levels
        starts = np.searchsorted(self.entry_levels, np.arange(levels + 1))
        self.pattern = sparse.csr_array((np.ones(len(ordered), bool), ordered % size, starts), (levels, size))

    def _columns(self, g: int, levels: np.ndarray) -> np.ndarray:
        """The Schur complement's columns for some levels of a factor: (width, len(levels))."""
        width = self.groups[g].width
        start = np.searchsorted(self.rest_effects, self.spans[g].start)
        return start + levels * width + np.arange(width)[:, None]

    def _reserve(self, needed: float, g: int) -> None:
        self._bytes += needed
        if self._bytes > self._most_bytes:
            raise TooLarge(g, self._bytes)

    def _afford(self, needed: float, columns: np.ndarray) -> None:
        if needed > self._most_bytes - self._bytes:
            ends = [span.stop for span in self.spans]
            owners = np.searchsorted(ends, self.rest_effects[np.unique(columns)], side="right")
            raise TooLarge(int(np.bincount(owners).argmax()), self._bytes + needed)


class _Coupling(NamedTuple):
    """With K'K = D⁻¹, the values of KB, and the factor of the Schur complement."""

    whitened: np.ndarray
    rest: DenseFactor | SparseFactor


class Factor:
    """H, factorised. The parts of its inverse are worked out once, when they are first needed."""

    def __init__(
        self, structure: Structure, loadings: Loadings, roots: np.ndarray, coupling: _Coupling | None
    ) -> None:
        self._structure = structure
        self._loadings = list(loadings)
        self._roots = roots
        self._coupling = coupling
        self.log_determinant = -2 * float(np.log(roots.diagonal()).sum())
        if coupling is not None:
            self.log_determinant += coupling.rest.log_determinant

    def solve(self, b: np.ndarray) -> np.ndarray:
        """H⁻¹b, for b of shape (q,) or (q, m)."""
        if not b.size:
            return np.zeros(b.shape)
        structure = self._structure
        span = structure.spans[structure.widest]
        width, _, levels = self._roots.shape
        columns = b.reshape(structure.size, -1)
        result = np.empty(columns.shape)
        wide = np.einsum("abl,lbm->alm", self._roots, columns[span].reshape(levels, width, -1))
        if self._coupling is not None:
            lines = list(zip(self._border_lines, wide, strict=True))
            explained = sum(border.T @ part for border, part in lines)
            rest = self._coupling.rest.solve(columns[structure.rest_effects] - explained)
            result[structure.rest_effects] = rest
            for border, part in lines:
                part -= border @ rest
        result[span] = np.einsum("abl,alm->lbm", self._roots, wide).reshape(levels * width, -1)
        return result.reshape(b.shape)

    def row_solves(self) -> list[np.ndarray]:
        """For each factor, each row's own entries of H⁻¹a, with a that row of A: (width, n)."""
        loadings = self._loadings
        pairs = self._structure.pairs
        solves = [
            row_products(self._inverse[g, g], pairs[g, g].of_row, loading)
            for g, loading in enumerate(loadings)
        ]
        for (g, h), blocks in self._inverse.items():
            if g != h:
                solves[g] += row_products(blocks, pairs[g, h].of_row, loadings[h])
                solves[h] += row_products(blocks.swapaxes(0, 1), pairs[g, h].of_row, loadings[g])
        return solves

    def level_blocks(self) -> list[np.ndarray]:
        """For each factor, the diagonal blocks of H⁻¹: (levels, width, width)."""
        return [self._inverse[g, g].transpose(2, 0, 1).copy() for g in range(len(self._loadings))]

    @cached_property
    def _border_lines(self) -> list[sparse.csr_array]:
        assert self._coupling is not None
        pattern = self._structure.pattern
        return [
            sparse.csr_array((line, pattern.indices, pattern.indptr), pattern.shape)
            for line in self._coupling.whitened
        ]

    @cached_property
    def _inverse(self) -> Blocks:
        """H⁻¹ on H's own pattern.

        With E = KB and Z the Schur complement's inverse, its border is -K'EZ and its corner K'(I + EZE')K.
        """
        structure = self._structure
        widest = structure.widest
        roots = self._roots
        if self._coupling is None:
            return {(widest, widest): np.einsum("cal,cbl->abl", roots, roots)}
        whitened = self._coupling.whitened
        rest = self._coupling.rest.inverse()
        inverse = {key: rest.take(slots) for key, slots in structure.rest_slots.items()}
        spread = structure.border.times(whitened, rest)
        border = row_products(-roots.swapaxes(0, 1), structure.entry_levels, spread)
        for h, entries in structure.border_entries.items():
            inverse[widest, h] = border.take(entries, axis=1)
        width, _, levels = roots.shape
        middle = np.array([sums(structure.entry_levels, levels, whitened, line) for line in spread])
        middle += np.eye(width)[:, :, None]
        inverse[widest, widest] = np.einsum("cal,cbl->abl", roots, np.einsum("cdl,dbl->cbl", middle, roots))
        return inverse
