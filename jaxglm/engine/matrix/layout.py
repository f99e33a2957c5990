"""The maps from a design's small tables to its coefficients."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxglm.engine.algebra.information import Information
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.placement import Placement
from jaxglm.engine.matrix.product import linear_predictor
from jaxglm.engine.matrix.sweep import (
    ColumnBlock,
    Expansion,
    Operand,
    block_products,
)
from jaxglm.engine.matrix.table_sums import TableSums

FUSED_CELLS = 256
"""The most cells of a fused code. A factor with more levels counts as wide."""


def rounded_width(columns: int) -> int:
    step = 1 << max(1, (columns - 1).bit_length() - 2)
    return -(-columns // step) * step


@dataclass(frozen=True)
class CoefficientMap:
    """Links a group's flat table to its coefficients, `columns`.

    Either each has one entry, `cells`, or the table's first entries are `matrix` times them.
    """

    group: ColumnBlock
    columns: np.ndarray
    cells: np.ndarray | None = None
    matrix: np.ndarray | None = None

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        """size x width, and further axes if `coefficients` has them."""
        own = coefficients[self.columns]
        result = np.zeros((self.group.size * self.group.width, *own.shape[1:]))
        if self.matrix is None:
            result[self.cells] = own
        else:
            result[: len(self.matrix)] = self.matrix @ own
        return result.reshape(self.group.size, self.group.width, *own.shape[1:])

    def fold(self, sums: np.ndarray) -> np.ndarray:
        return sums[self.cells] if self.matrix is None else self.matrix.T @ sums[: len(self.matrix)]

    def fold_pair(self, other: "CoefficientMap", sums: np.ndarray) -> np.ndarray:
        """This group's coefficients by those of `other`, from the table of the pair."""
        a, b = self.group, other.group
        table = sums.reshape(a.size, b.size, a.width, b.width).swapaxes(1, 2)
        return other.fold(self.fold(table.reshape(a.size * a.width, -1)).T).T

    def fold_diagonal(self, sums: np.ndarray) -> np.ndarray:
        if self.matrix is not None:
            return (self.matrix**2).T @ sums[: len(self.matrix)]
        width = self.group.width
        return self.fold(sums.reshape(-1, width * width)[:, :: width + 1].ravel())

    def fold_square(self, sums: np.ndarray) -> np.ndarray:
        if self.matrix is not None:
            return self.matrix.T @ (self.matrix * sums[: len(self.matrix), None])
        width = self.group.width
        code, value = np.divmod(np.asarray(self.cells), width)
        return sums.reshape(-1, width, width)[code[:, None], value[:, None], value] * (code[:, None] == code)


class SweepTotals(NamedTuple):
    """A row function's totals. `information` is only the diagonal if cross products were left out."""

    scalars: np.ndarray
    vectors: np.ndarray
    information: Any


@dataclass(frozen=True)
class Layout:
    """Everything about a design but its rows. Each of the `size` coefficients is in one loading."""

    size: int
    loadings: tuple[CoefficientMap, ...]
    expanded: tuple[ColumnBlock, ...] = ()
    expansions: tuple[np.ndarray, ...] = ()

    @functools.cached_property
    def groups(self) -> tuple[ColumnBlock, ...]:
        return tuple(loading.group for loading in self.loadings)

    @functools.cached_property
    def wide_group(self) -> int | None:
        wide = [(group.size, g) for g, group in enumerate(self.groups) if group.is_plain]
        wide = [(size, g) for size, g in wide if self.loadings[g].matrix is None and size > FUSED_CELLS]
        return max(wide)[1] if wide else None

    @functools.cached_property
    def wide(self) -> np.ndarray:
        return np.arange(0) if self.wide_group is None else self.loadings[self.wide_group].columns

    @functools.cached_property
    def narrow(self) -> np.ndarray:
        return np.delete(np.arange(self.size), self.wide)

    @functools.cached_property
    def _places(self) -> list[np.ndarray]:
        return [np.searchsorted(self.narrow, loading.columns) for loading in self.loadings]

    @property
    def table_entries(self) -> int:
        """The memory that one pass with cross products takes, with room for its tables being rounded up."""
        sizes = [(1 << (group.size - 1).bit_length()) * group.width for group in self.groups]
        return (sum(sizes) ** 2 - sum(size**2 for size in sizes)) // 2

    def for_products(self) -> "Layout":
        """The same design with its small groups multiplied out into one dense block.

        Scatters into a small table contend on an accelerator, where matrix products are cheap.
        """
        small = [item for item in self.loadings if item.group.size <= FUSED_CELLS or item.matrix is not None]
        if not small:
            return self
        columns = np.sort(np.concatenate([item.columns for item in small]))
        width = rounded_width(max(len(columns), 8))
        selection = np.zeros((self.size, width))
        selection[columns, np.arange(len(columns))] = 1
        dense = CoefficientMap(ColumnBlock(None, 1, -1, width), columns, np.arange(len(columns)))
        rest = [item for item in self.loadings if not any(item is other for other in small)]
        expansions = tuple(item.table(selection) for item in small)
        return Layout(self.size, (*rest, dense), tuple(item.group for item in small), expansions)

    @functools.cached_property
    def _product_layout(self) -> "Layout":
        return self.for_products()

    def for_kernel(self, placement: Placement) -> "Layout":
        return self._product_layout if placement.uses_products else self

    def operands(self, columns: Columns, loadings: tuple[np.ndarray, ...]) -> list[Operand | Expansion]:
        """`loadings` are the `expansions`, as the kernel takes them."""
        if not self.expanded:
            return [block.operand(columns) for block in self.groups]
        expansion = Expansion(tuple(block.operand(columns) for block in self.expanded), loadings)
        return [*(block.operand(columns) for block in self.groups[:-1]), expansion]

    def tables(self, coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(loading.table(coefficients) for loading in self.loadings)

    def multiply(self, tables: tuple[np.ndarray, ...], columns: Columns) -> np.ndarray:
        """X b on the host, without the offset."""
        blocks = block_products(self.groups, tables, columns)
        return np.asarray(linear_predictor(np.zeros(len(columns.response)), blocks))

    def rows_at(self, columns: Columns, which: np.ndarray) -> np.ndarray:
        """A few rows of X."""
        result = np.zeros((len(which), self.size))
        for loading in self.loadings:
            block = loading.group
            entries = np.zeros((block.size, block.width, len(which)))
            code = 0 if block.code is None else columns.codes[block.code][which]
            values = 1.0 if block.values is None else columns.values[block.values][:, which].T
            entries[code, :, np.arange(len(which))] = values
            result[:, loading.columns] = loading.fold(entries.reshape(-1, len(which))).T
        return result

    def fold(self, sums: TableSums, cross_products: bool) -> SweepTotals:
        vectors = np.zeros((1 + max((v for v, _ in sums.vectors), default=-1), self.size))
        for (v, g), table in sums.vectors.items():
            vectors[v, self.loadings[g].columns] = self.loadings[g].fold(table.ravel())
        if cross_products:
            return SweepTotals(sums.scalars, vectors, self._fold_blocks(sums.blocks))
        diagonal = np.zeros(self.size)
        for (g, _), table in sums.blocks.items():
            diagonal[self.loadings[g].columns] = self.loadings[g].fold_diagonal(table)
        return SweepTotals(sums.scalars, vectors, diagonal)

    def fold_with(self, other: "Layout", tables: dict[tuple[int, int], np.ndarray]) -> np.ndarray:
        """X'WZ for the design Z of `other`, from the table of each group here with each group there."""
        result = np.zeros((self.size, other.size))
        for (g, h), table in tables.items():
            first, second = self.loadings[g], other.loadings[h]
            result[np.ix_(first.columns, second.columns)] = first.fold_pair(second, table)
        return result

    def _fold_blocks(self, blocks: dict[tuple[int, int], np.ndarray]) -> Information:
        dense = np.zeros((len(self.narrow),) * 2)
        border = np.zeros((len(self.wide), len(self.narrow)))
        diagonal = np.zeros(len(self.wide))
        places = self._places
        for (g, h), table in blocks.items():
            first, second = self.loadings[g], self.loadings[h]
            if g == h == self.wide_group:
                diagonal = first.fold_diagonal(table)
            elif g == h:
                dense[places[g][:, None], places[g]] = first.fold_square(table)
            else:
                block = first.fold_pair(second, table)
                if self.wide_group in (g, h):
                    border[:, places[g + h - self.wide_group]] = block if g == self.wide_group else block.T
                else:
                    dense[places[g][:, None], places[h]] = block
                    dense[places[h][:, None], places[g]] = block.T
        return Information(self.narrow, self.wide, dense, border, diagonal)
