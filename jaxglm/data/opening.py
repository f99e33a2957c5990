"""Whatever a user passes as `data` becomes a table."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxglm.data.adapters import from_mapping, is_arrow, library_of
from jaxglm.data.dask_table import DaskTable
from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.tables import open_table
from jaxglm.data.one_row import OneRow, is_single
from jaxglm.data.table import MemoryTable, Table
from jaxglm.errors import InputError

_ALWAYS_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def _snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """Before pandas 3, an edit in place shows in shallow copies, unless an option stays on throughout."""
    return frame.copy(deep=not _ALWAYS_COPIES_ON_WRITE)


def as_table(data: Any) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        return MemoryTable(_snapshot(data))
    if isinstance(data, Mapping):
        return OneRow(data) if any(map(is_single, data.values())) else MemoryTable(from_mapping(data))
    if isinstance(data, str | os.PathLike):
        return open_table(data, ReadOptions())
    library = library_of(data)
    if library == "polars" and hasattr(type(data), "lazy"):
        return MemoryTable(data.collect() if hasattr(type(data), "collect") else data.clone())
    if library.startswith("dask") and hasattr(type(data), "to_delayed") and hasattr(type(data), "iterrows"):
        return DaskTable(data)
    if is_arrow(data):
        return MemoryTable(data)
    raise InputError(
        "`data` must be a pandas, Polars, Arrow or Dask table, a dict of columns or of one row's values, "
        f"or a file's path, not {type(data).__name__}."
    )
