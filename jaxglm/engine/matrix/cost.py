"""What a fit would take in arithmetic and in memory, judged from its layout alone."""

import itertools
from collections.abc import Iterable

from jaxglm.engine.matrix.chunks import CAPACITY, TILE
from jaxglm.engine.matrix.layout import Layout
from jaxglm.engine.matrix.sweep import ColumnBlock

FACTORED_COLUMNS = 10_000
"""Past this many columns beside the widest factor, the information matrix is never formed."""
_TABLE_ENTRIES = 100_000_000
_PASSES = {"newton": 6, "lbfgs": 500}
_MATRIX_PRODUCT_SPEEDUP = 100
"""How much faster a product is inside a matrix product than scattered into a table by a code."""
_WHITENING_ROWS = 2_000
"""Making the dense block orthogonal costs about as much as scattering its products for this many rows."""
_TABLE_COPIES = 2
"""The kernel's result, and the running sum on the host."""
_NUMBER_BYTES = 8


def can_factor(layout: Layout) -> bool:
    return len(layout.narrow) <= FACTORED_COLUMNS and layout.table_entries <= _TABLE_ENTRIES


def _pairs(layout: Layout, solver: str) -> Iterable[tuple[ColumnBlock, ColumnBlock]]:
    """The groups whose products a pass sums. L-BFGS takes only those of each group with itself."""
    if solver == "lbfgs":
        return [(group, group) for group in layout.groups]
    return itertools.combinations_with_replacement(layout.groups, 2)


def _is_scattered(first: ColumnBlock, second: ColumnBlock) -> bool:
    return first.code is not None or second.code is not None


def fit_products(layout: Layout, rows: int, solver: str) -> float:
    """The work of a whole fit, in scattered products. One core does some 200 million of them a second."""
    per_row = sum(
        first.width * second.width / (1 if _is_scattered(first, second) else _MATRIX_PRODUCT_SPEEDUP)
        for first, second in _pairs(layout, solver)
    )
    whitening = sum(
        _WHITENING_ROWS * len(item.columns) ** 2 for item in layout.loadings if item.group.code is None
    )
    return per_row * max(rows, TILE) * _PASSES[solver] + whitening


def least_bytes(layout: Layout, rows: int, solver: str, in_memory: bool) -> float:
    """Memory that the fit cannot do without: its columns of numbers, one tile's products, and their sums."""
    held_rows = rows if in_memory else min(rows, CAPACITY)
    widths = [
        min(item.group.width, len(item.columns)) for item in layout.loadings if item.group.values is not None
    ]
    columns = held_rows * sum(widths)
    tile = 0
    tables = 0
    for first, second in _pairs(layout, solver):
        products = first.width * second.width
        cells = first.size if first is second else first.size * second.size
        tables += cells * products
        if _is_scattered(first, second):
            tile = max(tile, TILE * products)
    return _NUMBER_BYTES * (columns + tile + _TABLE_COPIES * tables)
