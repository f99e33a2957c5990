"""One view of every kind of table: named columns, served in blocks of rows."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.columns import Column, as_column, settle_type
from jaxglm.engine.chunks import CAPACITY
from jaxglm.errors import InputError, listing, nearest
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

    def blocks(self, names: Iterable[str]) -> Parts[Block]:
        raise NotImplementedError

    def assemble(self, parts: Parts[Any], pick: Callable[[Any], Any]) -> Any:
        """One pandas object from the piece that `pick` makes of each block."""
        pieces = parts.gather(pick)
        return pieces[0] if len(pieces) == 1 else pd.concat(pieces)

    def together(self, names: list[str] | None) -> "Table":
        """The same rows, with each group of these columns on one machine. None stands for an expression."""
        return self

    def require(self, names: Iterable[Any]) -> list[str]:
        wanted, counts = list(dict.fromkeys(map(str, names))), Counter(self.names)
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
        arrow = hasattr(source, "column_names")
        self.names = [str(name) for name in (source.column_names if arrow else source.columns)]
        self.index = source.index if isinstance(source, pd.DataFrame) else pd.RangeIndex(len(source))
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
            return self.source[self.source.columns[position]]
        if hasattr(self.source, "column_names"):
            return self.source.column(position).to_pandas()
        return _from_polars(self.source.to_series(position))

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


def _from_polars(series: Any) -> pd.Series:
    """Without Arrow, which Polars does not require."""
    import polars as pl

    if series.dtype in (pl.String, pl.Categorical):  # a Polars Categorical sorts as its text does
        series = series.cast(pl.String)
        series = series.cast(pl.Enum(series.drop_nulls().unique().sort()))
    if isinstance(series.dtype, pl.Enum):
        codes = series.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, series.dtype.categories.to_list(), validate=False))
    return pd.Series(series.to_numpy(), copy=False)


def from_mapping(columns: Mapping[Any, Any]) -> pd.DataFrame:
    for name, column in columns.items():
        if isinstance(column, str) or not hasattr(column, "__len__") or getattr(column, "ndim", 1) != 1:
            raise InputError(
                f"`{name}` must be a column with one value for each row, not {type(column).__name__}."
            )
    if len({len(column) for column in columns.values()}) > 1:
        lengths = listing(f"`{name}` has {len(column):,}" for name, column in columns.items())
        raise InputError(f"The columns must be equally long, but {lengths}.")
    indexes = [column.index for column in columns.values() if isinstance(column, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The Series in `data` have different indexes. Align them, or pass their values.")

    def values(column: Any) -> Any:
        if type(column).__module__.startswith("polars"):
            return _from_polars(column).array
        if type(column).__module__.startswith("pyarrow"):
            return column.to_pandas().array
        return np.asarray(column) if type(column).__module__.startswith("jax") else column

    return pd.DataFrame({name: values(column) for name, column in columns.items()})
