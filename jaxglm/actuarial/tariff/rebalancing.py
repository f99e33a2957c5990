"""The loading that brings a portfolio's premiums to a total."""

import functools

import numpy as np
import pandas as pd

from jaxglm.data.table import Block, Table
from jaxglm.design.selection import is_count
from jaxglm.errors import InputError, counted
from jaxglm.runtime.parts import Parts


def _numbers(block: Block, name: str, argument: str) -> np.ndarray:
    column = block[name]
    if not isinstance(column, np.ndarray) or column.dtype.kind not in "fiu":
        raise InputError(f"`{argument}` names `{name}`, which must be a column of numbers.")
    return column.astype(float)


def _repeats(name: str | None, block: Block) -> np.ndarray:
    if name is None:
        return np.ones(len(block))
    repeats = _numbers(block, name, "freq_weights")
    if not is_count(repeats).all():
        raise InputError(f"`freq_weights` must be whole numbers from 0, but `{name}` is not. Correct it.")
    return repeats


def _sum_and_gaps(values: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    is_known = np.isfinite(values)
    return np.array([(values[is_known] * repeats[is_known]).sum(), np.count_nonzero(repeats[~is_known])])


def _column_total(table: Table, name: str, repeats: Parts[np.ndarray]) -> float:
    blocks = table.blocks([name])
    total, gaps = blocks.sum(lambda block, own: _sum_and_gaps(_numbers(block, name, "total"), own), repeats)
    if gaps:
        raise InputError(f"`{name}` is missing or infinite in {counted(gaps, 'row')}. Fill or drop them.")
    if total <= 0:
        raise InputError(f"`{name}` sums to {total:g}, and `total` must be above 0.")
    return float(total)


def loading_to(
    total: float | str, premiums: Parts[pd.Series], table: Table, freq_weights: str | None
) -> tuple[float, float]:
    """The loading, and the total that it reaches.

    A table without `freq_weights` is one of single policies.
    """
    names = [name for name in table.names if name == freq_weights]
    repeats = table.blocks(names).map(functools.partial(_repeats, freq_weights if names else None))
    wanted = _column_total(table, total, repeats) if isinstance(total, str) else total
    present, gaps = premiums.sum(lambda own, counts: _sum_and_gaps(own.to_numpy(), counts), repeats)
    if gaps:
        raise InputError(
            f"The tariff has no price for {counted(gaps, 'row')}, so their total is unknown. Find them with "
            "`predict`, and fill in or drop them."
        )
    if present <= 0:
        raise InputError("The premiums on these rows sum to 0, so no loading brings them to `total`.")
    return float(wanted / present), wanted
