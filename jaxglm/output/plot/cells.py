"""An interaction's cells, as a grid to draw."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.labels import label_text
from jaxglm.output.plot.levels import is_curve

_MOST_LINES = 8


def cells_in(table: pd.DataFrame) -> pd.DataFrame:
    """A term's rows that are an interaction's cells. A nested random effect also has one for a new level."""
    return table[[isinstance(label, tuple) and len(label) > 1 for label in table.index]]


def _axes_of(whole: pd.DataFrame) -> dict[str, str]:
    """For each term, the names of its axes with colons between them."""
    known = whole.attrs.get("axes", {})
    return {term: known.get(term, term) for term in whole.index.unique(0)}


def axis_names(whole: pd.DataFrame, term: str, count: int) -> list[str]:
    """A name may hold a colon too, as `cut(x, 1:3)` does, so the likeliest split is taken."""
    axes = _axes_of(whole)
    pieces = axes[term].split(":")
    splits = [
        [":".join(pieces[start:end]) for start, end in itertools.pairwise((0, *cuts, len(pieces)))]
        for cuts in itertools.combinations(range(1, len(pieces)), count - 1)
    ]

    def likeness(names: list[str]) -> int:
        return sum((name in axes.values()) + (name.count("(") == name.count(")")) for name in names)

    return max(splits, key=likeness, default=[f"{term} ({place + 1})" for place in range(count)])


def with_margins(whole: pd.DataFrame, term: str, table: pd.DataFrame) -> np.ndarray:
    """Each cell's relativity, times those of the terms whose axes lie within its own."""
    if "combined" in table:
        return table.combined.to_numpy()
    count = len(table.index[0])
    names = axis_names(whole, term, count)
    terms = {axes: name for name, axes in reversed(_axes_of(whole).items())}
    cells = [tuple(map(label_text, cell)) for cell in table.index]
    product = table.relativity.to_numpy()
    for size in range(1, count):
        for places in itertools.permutations(range(count), size):
            if (margin := terms.get(":".join(names[place] for place in places))) is None:
                continue
            own = whole.relativity[whole.index.get_level_values(0) == margin].droplevel(0)
            by_cell = {
                tuple(map(label_text, level if isinstance(level, tuple) else [level])): value
                for level, value in own.items()
            }
            factors = [by_cell.get(tuple(cell[place] for place in places), np.nan) for cell in cells]
            with np.errstate(invalid="ignore"):  # 0 times infinity is no price
                product = product * factors
    return product


@dataclass(frozen=True)
class Grid:
    """One factor or number goes `along` the picture. Each row is a level, or a cell, of those `across` it."""

    along: str
    across: str
    columns: list[Any]
    rows: list[Any]
    _places: tuple[np.ndarray, np.ndarray]

    @property
    def suits_lines(self) -> bool:
        return len(self.rows) <= _MOST_LINES

    def of(self, values: Any) -> np.ndarray:
        """A value for each cell, in rows and columns. It is NaN where the table has no such cell."""
        grid = np.full((len(self.rows), len(self.columns)), np.nan)
        grid[self._places] = values
        return grid


def _numbered(labels: Sequence[Any]) -> tuple[list[Any], np.ndarray]:
    place = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return list(place), np.array([place[label] for label in labels])


def as_grid(names: list[str], cells: Sequence[tuple[Any, ...]]) -> Grid:
    levels, codes = zip(*map(_numbered, zip(*cells, strict=True)), strict=True)
    sizes = list(map(len, levels))
    # The longest goes along, which leaves the fewest lines. Of two as long, a curve does, or else the last.
    along = max(range(len(names)), key=lambda place: (sizes[place], is_curve(levels[place]), place))
    others = [place for place in range(len(names)) if place != along]
    shape = [sizes[place] for place in others]
    if len(others) == 1:
        rows = levels[others[0]]
    else:
        texts = [[label_text(level) for level in levels[place]] for place in others]
        rows = [", ".join(cell) for cell in itertools.product(*texts)]
    row_codes = np.ravel_multi_index(tuple(codes[place] for place in others), shape)
    across = ", ".join(names[place] for place in others)
    return Grid(names[along], across, levels[along], rows, (row_codes, codes[along]))
