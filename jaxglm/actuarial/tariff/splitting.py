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
    """Split a table at random into rows to fit and rows to test.

    Parameters
    ----------
    data : table or path
        A table in memory, or a file, which is read whole. A Dask table is refused.
    test : float, default 0.25
        The share of the rows, or of the groups, for the second table. It is rounded to a whole number of
        them, which must leave neither table empty.
    seed : int or None, default 0
        The seed of the draw. None gives a new split each time.
    group : str or list of str, optional
        Columns or expressions, such as the policyholder, whose rows stay together.

    Returns
    -------
    train, test : table
        The two tables, with the rows in their old order. A Polars or Arrow table gives two of its kind, and
        anything else two pandas tables.

    Examples
    --------
    >>> import jaxglm as jg
    >>> train, test = jg.split({"policy": [1, 1, 2, 2, 3, 3, 4, 4]}, group="policy")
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
