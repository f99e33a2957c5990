"""A seeded split into rows to fit and rows to test."""

import os
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.files.tables import read_table
from jaxglm.data.opening import as_table
from jaxglm.data.table import MemoryTable
from jaxglm.errors import InputError, check_fraction
from jaxglm.models.fit import check_seed
from jaxglm.models.rows import nodes_for, table_groups


def split(data: Any, test: float = 0.25, seed: int | None = 0, *, group: Any = None) -> tuple[Any, Any]:
    """Two tables: the rest, and the share `test` of the rows, or of the values of `group` with all their
    rows.

    >>> train, test = split({"policy": [1, 1, 2, 2, 3, 3, 4, 4]}, group="policy")
    >>> len(train), test.policy.nunique()
    (6, 1)
    """
    check_fraction("test", test)
    check_seed(seed)
    if isinstance(data, str | os.PathLike):
        data = read_table(data)
    table = as_table(data)
    if not isinstance(table, MemoryTable):
        raise InputError(
            "`split` cannot be distributed. Use the Dask frame's `random_split`, "
            "or filter on a hash of the group."
        )
    units = (
        np.arange(len(table.index))
        if group is None
        else table_groups(table, nodes_for(table, group, "group"))
    )
    count = units.max(initial=-1) + 1
    if not 0 < round(test * count) < count:
        raise InputError(
            f"A share of {test} of {count:,} leaves one side empty. Change `test`, or bring more rows."
        )
    chosen = (np.random.default_rng(seed).permutation(count) < round(test * count))[units]
    whole = table.source
    if isinstance(whole, pd.DataFrame):
        # Without the copy, pandas 2 warns when a column is added to either side.
        return whole[~chosen].copy(deep=False), whole[chosen].copy(deep=False)
    return whole.filter(~chosen), whole.filter(chosen)
