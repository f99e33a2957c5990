"""Whatever a user passes as `data` becomes a table."""

import copy
import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxglm.data.dask_table import DaskTable
from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.tables import open_table
from jaxglm.data.table import MemoryTable, Table, from_mapping
from jaxglm.errors import InputError


def as_table(data: Any) -> Table:
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        return MemoryTable(data.copy(deep=False))
    if isinstance(data, Mapping):
        return MemoryTable(from_mapping(data))
    if isinstance(data, str | os.PathLike):
        return open_table(data, ReadOptions())
    if library == "polars" and hasattr(data, "columns" if not hasattr(data, "collect") else "collect"):
        return MemoryTable(data.collect() if hasattr(data, "collect") else copy.copy(data))
    if library.startswith("dask") and hasattr(data, "to_delayed") and hasattr(data, "columns"):
        return DaskTable(data)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return MemoryTable(data)
    raise InputError(
        "`data` must be a pandas, Polars, Arrow or Dask table, a dict of columns or a file's path, "
        f"not {type(data).__name__}."
    )
