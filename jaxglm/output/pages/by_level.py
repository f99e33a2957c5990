"""A review's totals and rates at each level of a factor."""

import numpy as np
import pandas as pd

from jaxglm.errors import counted
from jaxglm.output.pages.factors import Levels
from jaxglm.output.pages.review import Review

MOST_LEVELS = 100
LARGEST_LEVELS = 30


def level_totals(review: Review, levels: Levels) -> pd.DataFrame:
    """A row for each level that has policies.

    Its premiums are all of the same policies: those with a change, or if it has none, those with a price.
    """
    rows = review.rows

    def total(chosen: np.ndarray, amounts: np.ndarray | float = 1.0) -> np.ndarray:
        weights = np.where(chosen & ~np.isnan(amounts), amounts * rows.repeats, 0)
        return np.bincount(levels.places, weights, len(levels.names))

    shown = review.priced
    totals = {}
    if (changes := review.changes) is not None:
        shown = changes.compared | shown & (total(changes.compared) == 0)[levels.places]
        totals["compared_exposure"] = total(changes.compared, rows.exposure)
        totals["current"] = total(changes.compared, rows.second)
        totals["charged"] = total(changes.compared, changes.premium)
    if (check := review.check) is not None:
        checked = shown & check.checked
        totals["checked_exposure"] = total(checked, rows.exposure)
        totals["actual"] = total(checked, check.observed)
        totals["expected"] = total(checked, rows.first)
    totals["policies"] = total(shown)
    totals["left_out"] = total(~shown)
    totals["exposure"] = total(shown, rows.exposure)
    totals["proposed"] = total(shown, rows.first)
    table = pd.DataFrame(totals, levels.names)
    return table[table.policies + table.left_out > 0]


def largest(sizes: pd.Series, count: int) -> np.ndarray:
    """Which rows are the `count` largest."""
    return (sizes.fillna(0).rank(method="first", ascending=False) <= count).to_numpy()


def _summed(totals: pd.DataFrame, name: str) -> pd.DataFrame:
    """A level with no current premium is left out, so that the premiums stay of the same policies."""
    is_apart = totals.current == 0 if "current" in totals and totals.current.any() else totals.policies == 0
    sums = totals[~is_apart].sum()
    sums["left_out"] += (totals.policies + totals.left_out)[is_apart].sum()
    return sums.to_frame(name).T


def as_listed(totals: pd.DataFrame) -> pd.DataFrame:
    """With a last row for all. A long table has its largest levels, and one row for the others."""
    rows = [totals]
    if len(totals) > MOST_LEVELS:
        kept = largest(totals.exposure, LARGEST_LEVELS)
        rows = [totals[kept], _summed(totals[~kept], f"({counted((~kept).sum(), 'other level')})")]
    return pd.concat([*rows, _summed(totals, "All")])


def level_rates(totals: pd.DataFrame, has_cap: bool) -> pd.DataFrame:
    """For one unit of exposure. `proposed` is before the cap, and `change` after it."""

    def over(amount: str, base: str) -> np.ndarray:
        return totals[amount].to_numpy() / totals[base].where(totals[base] > 0).to_numpy()

    rates = totals[["policies", "left_out", "exposure"]].assign(proposed=over("proposed", "exposure"))
    if "actual" in totals:
        rates = rates.assign(actual=over("actual", "checked_exposure"), ratio=over("actual", "expected"))
    if "current" in totals:
        rates = rates.assign(
            current=over("current", "compared_exposure"), change=over("charged", "current") - 1
        )
    return rates.assign(capped=over("charged", "compared_exposure")) if has_cap else rates
