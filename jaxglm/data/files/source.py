"""What every kind of file offers: named columns that come in batches."""

import copy
import dataclasses
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

EXACT_IN_A_FLOAT = 2**53


@dataclass(frozen=True)
class Expected:
    """The columns whose type is not to be guessed. `text` has the labels that a model knows for each."""

    text: Mapping[str, Collection[str]] = field(default_factory=dict)
    numbers: frozenset[str] = frozenset()
    verbatim: frozenset[str] = frozenset()


def narrowed(numbers: Any) -> Any:
    """Doubles as integers if all are whole, for programs that store every number as a double."""
    is_whole = pc.and_(
        pc.equal(numbers, pc.floor(numbers)), pc.less(pc.abs(numbers), float(EXACT_IN_A_FLOAT))
    )
    return numbers.cast(pa.int64()) if pc.all(is_whole, min_count=0).as_py() else numbers


def _is_too_long_for_floats(integers: Any) -> bool:
    ends = pc.min_max(integers).as_py()
    return max(-(ends["min"] or 0), ends["max"] or 0) >= EXACT_IN_A_FLOAT


def _nullable(integers: Any) -> Any:
    wide = integers if integers.type == pa.uint64() else integers.cast(pa.int64())
    return wide.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get).array


class Source:
    """A source that is not `is_large` has been read into memory. `rows` is None until it is known.

    `row_labels` are the columns that only name the rows, as R and pandas write them.
    """

    names: list[str]
    is_large = False
    rows: int | None = None
    row_labels: frozenset[str] = frozenset()
    expected = Expected()

    def batches(self, names: list[str]) -> Iterator[Any]:
        """Arrow tables."""
        raise NotImplementedError

    def view(self, **expected: Any) -> Self:
        """The same file under other expectations. It shares what has been read."""
        view = copy.copy(self)
        view.expected = dataclasses.replace(self.expected, **expected)
        return view

    def to_frame(self, table: Any) -> pd.DataFrame:
        frame = table.to_pandas(ignore_metadata=True, date_as_object=False)
        for name, column in zip(table.column_names, table.columns, strict=True):
            has_gaps = pa.types.is_integer(column.type) and column.null_count
            if has_gaps and (name in self.expected.verbatim or _is_too_long_for_floats(column)):
                frame[name] = _nullable(column)
        return frame

    def read(self, names: list[str]) -> pd.DataFrame:
        tables = list(self.batches(names))
        if not tables:
            return pd.DataFrame(columns=names)
        return self.to_frame(pa.concat_tables(tables, promote_options="permissive"))
