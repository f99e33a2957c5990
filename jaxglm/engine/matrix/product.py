"""X b, without X. The jitted sweep, the checks on the host and prediction all compute it here."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jax import Array

Numbers = np.ndarray | Array


class BlockProduct(NamedTuple):
    """Columns of X that are the indicators of a `code` times some `values`. Either may be None, for ones.

    `table` has their coefficients, by code and value. `values` are columns by rows.
    """

    table: Numbers
    code: Numbers | None
    values: Numbers | None


def _take(table: Numbers, code: Numbers) -> Numbers:
    return table.take(code, axis=0)


def linear_predictor(
    offset: Numbers,
    blocks: Iterable[BlockProduct],
    take: Callable[..., Numbers] = _take,
    widest_unrolled: float = np.inf,
) -> Numbers:
    """Column by column, so that a row's sum has one order whatever rows come with it.

    A block of more than `widest_unrolled` columns is a matrix product, whose rounding may depend on them.
    """
    eta = offset
    for table, code, values in blocks:
        if values is None:
            eta = eta + (table[0, 0] if code is None else take(table[:, 0], code))
        elif len(values) > widest_unrolled:
            eta = eta + (table[0] @ values if code is None else (take(table, code) * values.T).sum(axis=1))
        else:
            for column in range(len(values)):
                eta = (
                    eta
                    + (table[0, column] if code is None else take(table[:, column], code)) * values[column]
                )
    return eta
