"""One view of every kind of table: named columns, served in blocks of rows."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxglm.data.adapters import declares_order, from_arrow, from_polars, is_arrow
from jaxglm.data.columns import Column, as_column, settle_type
from jaxglm.engine.matrix.chunks import CAPACITY
from jaxglm.errors import InputError, nearest
from jaxglm.runtime.parts import Parts

_ROWS_WORTH_A_THREAD = 16_384


@dataclass
class Block:
    index: pd.Index
    arrays: dict[str, Any]
    converted: dict[str, Column] = field(default_factory=dict)

    @staticmethod
    def of(frame: pd.DataFrame) -> "Block":
        return Block(frame.index, {str(name): settle_type(frame[name]) for name in frame.columns})

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> Column:
        if name not in self.converted:
            self.converted[name] = as_column(self.arrays[name], name)
        return self.converted[name]


class Table:
    """Blocks fall on the same rows whichever columns are asked for."""

    names: list[str]
    row_labels: frozenset[str] = frozenset()
    """Columns that only hold row names, which a formula's `.` leaves out."""
    on_cluster = False

    def blocks(self, names: Iterable[str]) -> Parts[Block]:
        raise NotImplementedError

    def assemble(self, parts: Parts[Any], pick: Callable[[Any], Any]) -> Any:
        """One pandas object from the piece that `pick` makes of each block."""
        pieces = parts.gather(pick)
        return pieces[0] if len(pieces) == 1 else pd.concat(pieces)

    def together(self, names: list[str] | None) -> "Table":
        """The same rows, with each group of these columns on one machine. None stands for an expression."""
        return self

    def expecting(self, text: Mapping[str, Collection[str]], numbers: Collection[str]) -> "Table":
        """The same rows, where a file's columns are not guessed: `text` has the labels that a model knows."""
        return self

    def verbatim(self, names: Collection[str]) -> "Table":
        """The same rows, where these columns of a text file hold their cells as written."""
        return self

    def require(self, names: Iterable[Any]) -> list[str]:
        wanted = list(dict.fromkeys(map(str, names)))
        counts = Counter(self.names)
        for name in wanted:
            if not counts[name]:
                raise InputError(f"The data has no column `{name}`. {nearest(name, self.names)}")
            if counts[name] > 1:
                raise InputError(
                    f"The data has {counts[name]} columns named `{name}`. Rename or drop all but one."
                )
        return wanted


class MemoryTable(Table):
    """A snapshot. It shares memory with the user's table until either is written to."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.names = [str(name) for name in (source.column_names if is_arrow(source) else source.columns)]
        if isinstance(source, pd.DataFrame):
            self.index = source.index
            self.row_labels = frozenset(source.attrs.get("row_labels") or ())
        else:
            self.index = pd.RangeIndex(len(source))
        self._arrays: dict[str, Any] = {}
        # Equal blocks that cores can share evenly. They are the same on every machine, as seeded draws need.
        count = max(1, -(-len(self.index) // CAPACITY))
        lanes = (
            8 if count > 4 else 4 if count > 1 else 2 if len(self.index) >= 2 * _ROWS_WORTH_A_THREAD else 1
        )
        count += -count % lanes
        self.spans = [
            slice(i * len(self.index) // count, (i + 1) * len(self.index) // count) for i in range(count)
        ]

    def series(self, name: str) -> pd.Series:
        position = self.names.index(name)
        if isinstance(self.source, pd.DataFrame):
            label = self.source.columns[position]
            is_plain = isinstance(label, str) and self.source.columns.is_unique
            return self.source[label] if is_plain else self.source.iloc[:, position]  # by name is quicker
        if is_arrow(self.source):
            return from_arrow(self.source.column(position), declares_order(self.source.field(position)))
        return from_polars(self.source.to_series(position))

    def blocks(self, names: Iterable[str]) -> Parts[Block]:
        wanted = self.require(names)
        for name in wanted:
            if name not in self._arrays:
                self._arrays[name] = settle_type(self.series(name))
        return Parts(
            [
                Block(self.index[span], {name: self._arrays[name][span] for name in wanted})
                for span in self.spans
            ]
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_arrays": {}}
