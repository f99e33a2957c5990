"""Whether the rows that a tariff is checked on are ones that it was fitted to."""

import math

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.tariff import Tariff
from jaxglm.data.columns import Factor
from jaxglm.data.table import Block, Table
from jaxglm.design.frames import Frame
from jaxglm.errors import InputError
from jaxglm.models.fit import Fit, has_rows, model_of, rows_of
from jaxglm.output.pages.review import Check, Review

_SAME_TOTAL = 1e-9


def fits_of(prices: Tariff) -> dict[str, Fit]:
    """By what a reader would call them. A tariff that is only a table has none."""
    if prices.frequency is not None and prices.severity is not None:
        return {"frequency fit": prices.frequency, "severity fit": prices.severity}
    return {} if prices.frequency is None else {"fit": prices.frequency}


def _hashes(table: Table, names: list[str]) -> np.ndarray:
    """One number for each row, from its label and these columns."""

    def of_block(block: Block) -> np.ndarray:
        hashes = pd.util.hash_pandas_object(block.index).to_numpy()
        for name in names:
            column = block[name]
            if isinstance(column, Factor):
                own = column.lookup(
                    pd.util.hash_array(np.array(list(map(str, column.labels)), object)), np.uint64(0)
                )
            else:
                own = pd.util.hash_array(column.astype(float))
            hashes = pd.util.hash_array(hashes) ^ own
        return hashes

    return np.concatenate(table.blocks(names).gather(of_block))


def _fitted_labels(frame: Frame) -> pd.Series:
    return pd.Series(0, frame.index if frame.mask is None else frame.index[frame.mask])


def _shared_rows(fit: Fit, review: Review, check: Check) -> float:
    """Two tables can share labels by chance, so this counts only if every shared label has the same row."""
    source = rows_of(fit, "validate")
    if not source.frames.in_memory:
        return 0
    model = model_of(fit)
    table = review.rows.table
    names = [name for name in model.schema.types if name in table.names and name in source.table.names]
    labels = source.table.assemble(source.frames, _fitted_labels).index
    is_shared = review.rows.index.isin(labels)
    if not names or not is_shared.any():
        return 0
    ours = _hashes(model.schema.read(table), names)[is_shared]
    is_same = pd.Index(ours).isin(_hashes(model.schema.read(source.table), names))
    return review.policies(is_shared & check.checked) if is_same.all() else 0


def _has_the_fitted_totals(prices: Tariff, review: Review, check: Check) -> bool:
    """A saved tariff has no rows, but it has their totals. So has a table that was shuffled or relabelled."""
    everything = np.ones(len(review.priced), bool)
    if not math.isclose(review.total(check.observed, everything), prices.actual_cost, rel_tol=_SAME_TOTAL):
        return False
    if np.isnan(prices.predicted_cost):
        return any(review.policies(everything) == model_of(fit).nobs for fit in fits_of(prices).values())
    premium = review.total(review.rows.first, everything)
    return math.isclose(premium, prices.predicted_cost, rel_tol=_SAME_TOTAL)


def fitted_policies(prices: Tariff, review: Review) -> float:
    """How many of the policies that are checked are known to have been fitted. Some can go unnoticed."""
    fits = fits_of(prices).values()
    if review.check is None or not fits:
        return 0
    if _has_the_fitted_totals(prices, review, review.check):
        return review.policies(review.check.checked)
    try:
        return max((_shared_rows(fit, review, review.check) for fit in fits if has_rows(fit)), default=0)
    except InputError:  # the rows cannot be read as the fit's were, so they are others
        return 0
