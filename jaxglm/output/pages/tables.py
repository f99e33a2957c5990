"""The tables of a tariff's report, with every figure as the text that a reader sees."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.data.labels import label_text

Format = Callable[[Any], str]
NOTHING = "–"
_MOST_DECIMALS = 8


class Grid(NamedTuple):
    """The first heading and the first cell of each row name it. A `total` row comes last."""

    headings: list[str]
    rows: list[list[str]]
    total: list[str] | None = None


def figure(spec: str) -> Format:
    return lambda value: NOTHING if np.isnan(value) else format(value, spec)


count = figure(",.0f")
share = figure("z,.1%")
relativity = figure(",.3f")


def change(value: float) -> str:
    text = figure("+z,.1%")(value)
    return "0.0%" if text == "+0.0%" else text


def sized_for(typical: float) -> Format:
    """One number of decimals for a column, such that its `typical` figure has four digits or more."""
    if not 0 < abs(typical) < math.inf:
        return count
    decimals = int(np.clip(3 - math.floor(math.log10(abs(typical))), 0, _MOST_DECIMALS))
    return figure(f"z,.{2 if decimals == 1 else decimals}f")


def grid(
    table: pd.DataFrame, corner: str, columns: Iterable[tuple[str, str, Format]], has_total: bool = False
) -> Grid:
    """`columns` gives the name, heading and format of each. Those that `table` lacks are left out."""
    present = [column for column in columns if column[0] in table]
    cells = [list(map(text, table[name])) for name, _, text in present]
    rows = [list(row) for row in zip(map(label_text, table.index), *cells, strict=True)]
    headings = [corner, *(heading for _, heading, _ in present)]
    return Grid(headings, rows[:-1], rows[-1]) if has_total else Grid(headings, rows)


def with_total(table: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([table, table.sum().to_frame("All").T])
