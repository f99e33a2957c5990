"""The loading that brings a portfolio's premiums to a total."""

import numpy as np
import pandas as pd

from jaxglm.data.table import Block, Table
from jaxglm.errors import InputError, counted
from jaxglm.runtime.parts import Parts


def _sum_and_gaps(values: np.ndarray) -> np.ndarray:
    is_known = np.isfinite(values)
    return np.array([values[is_known].sum(), np.count_nonzero(~is_known)])


def _column_total(table: Table, name: str) -> float:
    def of(block: Block) -> np.ndarray:
        column = block[name]
        if not isinstance(column, np.ndarray) or column.dtype.kind not in "fiu":
            raise InputError(f"`total` names `{name}`, which must be a column of numbers.")
        return _sum_and_gaps(column.astype(float))

    total, gaps = table.blocks([name]).sum(of)
    if gaps:
        raise InputError(f"`{name}` is missing or infinite in {counted(gaps, 'row')}. Fill or drop them.")
    if total <= 0:
        raise InputError(f"`{name}` sums to {total:g}, and `total` must be above 0.")
    return float(total)


def loading_to(total: float | str, premiums: Parts[pd.Series], table: Table) -> tuple[float, float]:
    """The loading, and the total that it reaches."""
    wanted = _column_total(table, total) if isinstance(total, str) else total
    present, gaps = premiums.sum(lambda own: _sum_and_gaps(own.to_numpy()))
    if gaps:
        raise InputError(
            f"The tariff has no price for {counted(gaps, 'row')}, so their total is unknown. Find them with "
            "`predict`, and fill in or drop them."
        )
    if present <= 0:
        raise InputError("The premiums on these rows sum to 0, so no loading brings them to `total`.")
    return float(wanted / present), wanted
