"""A file whose columns have types of their own."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxglm.data.amounts import MISSING_NUMBER
from jaxglm.data.files.cells import DateSurvey, Reader, cleaned, is_among
from jaxglm.data.files.header import unique_names
from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.source import Source
from jaxglm.errors import InputError

_HIDDEN_INDEX = ("__index_level_", "__null_dask_")


def plain_type(kind: Any) -> Any:
    """A type that Arrow can compute with, and that the same column in another file will share."""
    if pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_large_list(kind):
        return pa.large_list(plain_type(kind.value_type))
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), plain_type(kind.value_type), kind.ordered)
    return kind


def as_type(column: Any, kind: Any) -> Any:
    if not (pa.types.is_dictionary(column.type) and pa.types.is_dictionary(kind)):
        return column.cast(kind)
    labels = column.dictionary.cast(kind.value_type)
    codes = column.indices.cast(kind.index_type)
    if labels.null_count:  # pandas has no missing category
        codes = pc.index_in(labels, labels.drop_null()).take(codes)
        labels = labels.drop_null()
    return pa.DictionaryArray.from_arrays(codes, labels, ordered=kind.ordered)


def _enum_levels(described: bytes) -> list[str]:
    """Polars writes each level as its length in bytes, a semicolon, and its text."""
    levels = []
    end = 0
    while length := re.compile(rb"(\d+);").match(described, end):
        end = length.end() + int(length[1])
        levels.append(described[length.end() : end].decode())
    return levels


def find_categories(schema: Any) -> dict[str, list[str] | None]:
    """The categorical columns whose levels are not simply the file's dictionary. None stands for sorted."""
    found: dict[str, list[str] | None] = {}
    # Parquet gives back only text as categories, which would turn numbered classes into numbers.
    for column in (schema.pandas_metadata or {}).get("columns", []):
        name = column.get("field_name")
        is_dictionary = name in schema.names and pa.types.is_dictionary(schema.field(name).type)
        if column["pandas_type"] == "categorical" and not is_dictionary:
            found[name] = None
    for field in schema:
        for key, value in (field.metadata or {}).items():
            if key.startswith(b"_PL_CATEGORICAL"):  # its dictionary is in the order of appearance
                found[field.name] = None
            elif key.startswith(b"_PL_ENUM_VALUES"):
                found[field.name] = _enum_levels(value)
    return found


class TypedSource(Source):
    """Only text that holds dates changes its type, and only if the user gives `dayfirst`."""

    def __init__(self, source: str, schema: Any, options: ReadOptions) -> None:
        unique_names(schema.names, source)
        self.names = [name for name in schema.names if not name.startswith(_HIDDEN_INDEX)]
        if not self.names:
            raise InputError(f"`{source}` holds no columns. Check the path.")
        self.types = {field.name: plain_type(field.type) for field in schema}
        self.categories = find_categories(schema)
        self.dayfirst = options.dayfirst
        self.date_readers: dict[str, Reader | None] = {}
        self.kept: list[Any] | None = None

    def stored(self, names: list[str]) -> Iterable[Any]:
        """Arrow record batches from the file, with at least these columns."""
        raise NotImplementedError

    def keep(self) -> None:
        self.kept = list(self.stored(self.names))
        self.rows = sum(map(len, self.kept))

    def _columns(self, names: list[str]) -> Iterator[dict[str, Any]]:
        for batch in self.stored(names) if self.kept is None else self.kept:
            yield {name: as_type(batch[name], self.types[name]) for name in names}

    def _date_reader(self, name: str) -> Reader | None:
        is_text = self.types[name] in (pa.string(), pa.large_string()) and name not in self.categories
        is_fixed = name in self.expected.text or name in self.expected.verbatim
        if self.dayfirst is None or is_fixed or not is_text:
            return None
        if name not in self.date_readers:
            survey = DateSurvey(name, self.dayfirst)
            for columns in self._columns([name]):
                texts = cleaned(pc.unique(columns[name]).drop_null().cast(pa.string()))
                survey.add(texts.filter(pc.invert(is_among(texts, MISSING_NUMBER))))
                if survey.has_other_text:
                    break
            self.date_readers[name] = survey.reader(MISSING_NUMBER)
        return self.date_readers[name]

    def batches(self, names: list[str]) -> Iterator[Any]:
        readers = {name: reader for name in names if (reader := self._date_reader(name))}
        for columns in self._columns(names):
            dates = {name: reader(columns[name].cast(pa.string())) for name, reader in readers.items()}
            yield pa.table(columns | dates)

    def to_frame(self, table: Any) -> pd.DataFrame:
        frame = super().to_frame(table)
        for name in self.categories.keys() & set(frame.columns):
            column = frame[name].astype("category")
            levels = self.categories[name] or column.cat.categories.sort_values()
            frame[name] = column.cat.set_categories(levels)
        return frame


class WholeSource(TypedSource):
    """A file that another library has read in one go."""

    def __init__(self, source: str, table: Any, options: ReadOptions) -> None:
        super().__init__(source, table.schema, options)
        self.kept = table.to_batches()
        self.rows = len(table)
