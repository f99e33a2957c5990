"""Other libraries' columns as pandas series, with nothing rounded or reordered on the way."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxglm.data.long_integers import LARGEST_EXACT
from jaxglm.errors import InputError, listing

# Polars marks an Enum in its field's metadata. Its later versions also mark the dictionary as ordered.
_POLARS_ENUM = (b"_PL_ENUM_VALUES", b"POLARS.CATEGORICAL_TYPE")
_PLAIN_TYPES = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}


def library_of(value: Any) -> str:
    """By type, since a frame answers `hasattr` for any of its columns' names."""
    libraries = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((name for name in libraries if name in ("polars", "pyarrow")), libraries[0])


def is_arrow(table: Any) -> bool:
    return isinstance(table, pa.Table | pa.RecordBatch)


def from_arrow(column: Any, declared: bool = True) -> pd.Series:
    """`declared` says that a dictionary's order is the order of its levels. See `declares_order`."""
    if isinstance(column, pa.Array):
        column = pa.chunked_array([column])
    kind = column.type
    if pa.types.is_dictionary(kind):
        return pd.Series(_categorical(column, declared or kind.ordered))
    if str(kind) in _PLAIN_TYPES:
        return from_arrow(_without_views(column))
    # Left to itself, Arrow would round these through float64 or make a Python object of each value.
    if pa.types.is_integer(kind) and column.null_count or pa.types.is_decimal(kind):
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    if pa.types.is_date(kind):
        return column.cast(pa.timestamp("ms")).to_pandas()
    return column.to_pandas()


def _without_views(column: Any) -> Any:
    plain = _PLAIN_TYPES.get(str(column.type))
    if plain is None:
        return column
    try:
        return column.cast(plain)
    except pa.ArrowNotImplementedError:  # before Arrow 18
        return pa.array(column.to_pylist(), plain)


def _categorical(column: Any, declared: bool) -> pd.Categorical:
    """Each chunk has its own dictionary, which may hold a null or repeat a value."""
    chunks = column.chunks or [pa.array([], column.type)]
    entries = pa.chunked_array([_without_views(chunk.dictionary) for chunk in chunks])
    places, levels = pd.factorize(from_arrow(entries), sort=not declared)
    code_type = np.min_scalar_type(-len(levels) - 1)
    codes = []
    start = 0
    for chunk in chunks:
        stop = start + len(chunk.dictionary)
        recoding = pa.array(places[start:stop].astype(code_type))
        if np.array_equal(places[start:stop], np.arange(stop - start)):
            recoded = chunk.indices.cast(recoding.type)
        else:
            recoded = recoding.take(chunk.indices)
        codes.append((recoded.fill_null(-1) if recoded.null_count else recoded).to_numpy())
        start = stop
    return pd.Categorical.from_codes(np.concatenate(codes), levels, column.type.ordered, validate=False)


def declares_order(field: Any) -> bool:
    """Whether an Arrow field's dictionary is in an order that someone chose.

    Pandas and R write their levels in order. A Polars Categorical lists them as they happened to come.
    """
    if not pa.types.is_dictionary(field.type):
        return False
    marks = field.metadata or {}
    if field.type.ordered or any(mark.startswith(_POLARS_ENUM) for mark in marks):
        return True
    if any(mark.startswith(b"_PL_CATEGORICAL") for mark in marks):
        return False
    # A lone array has lost its marks, but of the usual writers only Polars has these indices.
    return field.type.index_type != pa.uint32()


def from_polars(series: Any) -> pd.Series:
    import polars as pl

    if series.dtype == pl.Categorical:  # a Polars Categorical sorts as its text does
        series = series.cast(pl.String)
        series = series.cast(pl.Enum(series.drop_nulls().unique().sort()))
    if isinstance(series.dtype, pl.Enum):
        codes = series.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, series.dtype.categories.to_list(), validate=False))
    if series.dtype == pl.Object or str(series.dtype).endswith("Int128"):  # Arrow has no such type
        return pd.Series(series.to_list(), dtype=object)
    return from_arrow(series.to_arrow())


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
    return pd.DataFrame({name: _values(column) for name, column in columns.items()})


def _values(column: Any) -> Any:
    library = library_of(column)
    if library == "polars":
        return from_polars(column).array
    if library == "pyarrow":
        return from_arrow(column, declares_order(pa.field("", column.type))).array
    if library.startswith("jax"):
        return np.asarray(column)
    if isinstance(column, list | tuple):
        guessed = pd.Series(column)
        # Beside a None, pandas rounds long integers.
        if guessed.dtype.kind == "f" and guessed.abs().max() >= LARGEST_EXACT:
            return np.array(column, object)
        return guessed.array
    return column
