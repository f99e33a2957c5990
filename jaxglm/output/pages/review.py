"""The figures of a tariff's review. Each tariff prices the rows once, and all else is summed from that."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.capping import Cap
from jaxglm.actuarial.tariff.double_lift import double_lift
from jaxglm.actuarial.tariff.impact import NO_CHANGE, impact
from jaxglm.actuarial.tariff.lift import lift_and_gini
from jaxglm.actuarial.tariff.premiums import Premiums, Prices, read_numbers, read_premiums, rows_named
from jaxglm.actuarial.tariff.tariff import Tariff
from jaxglm.actuarial.tariff.validation import rounded
from jaxglm.actuarial.totals import sum_by
from jaxglm.data.table import Table
from jaxglm.errors import InputError, warn

_SAME_RATE_BITS = 40
_GROUPS = 10
_OTHER_UNITS = 20
_SAME_PREMIUM = 1e-10


class Changes(NamedTuple):
    """Who pays more. `bands` is the table of `impact`, and `premium` is each row's after any cap.

    `raised` and `lowered` count the policies that the cap holds at its least and its greatest change.
    """

    compared: np.ndarray
    premium: np.ndarray
    bands: pd.DataFrame
    uncapped_bands: pd.DataFrame
    least: float
    greatest: float
    cap: Cap | None
    factor: float
    raised: float
    lowered: float

    @property
    def paying_more(self) -> pd.Series:
        return self.bands.iloc[NO_CHANGE + 1 :].sum()

    @property
    def paying_less(self) -> pd.Series:
        return self.bands.iloc[:NO_CHANGE].sum()

    @property
    def unchanged(self) -> pd.Series:
        return self.bands.iloc[NO_CHANGE]


class Score(NamedTuple):
    """One set of premiums against the actual totals, as in `validate`."""

    policies: float
    actual: float
    expected: float
    gini: float
    lift: pd.DataFrame

    @property
    def ratio(self) -> float:
        return self.actual / (self.expected or np.nan)


class Check(NamedTuple):
    """`proposed` is on every row that can be checked. `rivals` are on those that have a current premium."""

    observed: np.ndarray
    checked: np.ndarray
    proposed: Score
    rivals: dict[str, Score]
    double_lift: pd.DataFrame | None


@dataclass(frozen=True)
class Review:
    """In `rows`, the `first` premiums are the proposed ones and the `second` the current ones."""

    rows: Premiums
    changes: Changes | None
    check: Check | None

    @property
    def priced(self) -> np.ndarray:
        return ~np.isnan(self.rows.first)

    @property
    def left_out(self) -> float:
        """The number of policies that are not in the total premium."""
        return self.policies(~(self.priced if self.changes is None else self.changes.compared))

    def policies(self, chosen: np.ndarray) -> float:
        return float(self.rows.repeats[chosen].sum())

    def total(self, amounts: np.ndarray, chosen: np.ndarray) -> float:
        return float(np.nansum((amounts * self.rows.repeats)[chosen]))


def _totals(rows: Premiums, chosen: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """Each chosen row's amounts, times the number of policies that it stands for."""
    return pd.DataFrame({name: (column * rows.repeats)[chosen] for name, column in columns.items()})


def _changes(rows: Premiums, cap: Cap | None) -> Changes:
    compared = ~np.isnan(rows.first) & (rows.second > 0) & (rows.repeats > 0)
    if not compared.any():
        raise InputError("No row has both a proposed premium and a current one above 0. Check `current`.")
    totals = _totals(rows, compared, new=rows.first, old=rows.second, policies=np.ones(len(compared)))
    # With the policies in place of the exposure, the bands count them even where a row stands for several.
    uncapped = impact("new", "old", totals, exposure="policies")
    result = uncapped if cap is None else impact("new", "old", totals, exposure="policies", cap=cap)
    premium = rows.first.copy()
    premium[compared] = result.premium.to_numpy() / rows.repeats[compared]
    moved = (result.premium - result.factor * totals.new) / totals.old
    bands = [own.table[["exposure", "old", "new"]] for own in (result, uncapped)]
    return Changes(
        compared,
        premium,
        bands[0].rename(columns={"exposure": "policies"}),
        bands[1].rename(columns={"exposure": "policies"}),
        result.change.min(),
        result.change.max(),
        cap,
        result.factor,
        totals.policies[moved > _SAME_PREMIUM].sum(),
        totals.policies[moved < -_SAME_PREMIUM].sum(),
    )


def _score(rows: Premiums, chosen: np.ndarray, premium: np.ndarray, observed: np.ndarray) -> Score:
    totals = _totals(rows, chosen, exposure=rows.exposure, actual=observed, expected=premium)
    rate = rounded(premium[chosen] / rows.exposure[chosen], _SAME_RATE_BITS)
    by_rate = sum_by(rate, dict(totals))
    lift, gini = lift_and_gini(by_rate, _GROUPS)
    return Score(rows.repeats[chosen].sum(), by_rate.actual.sum(), by_rate.expected.sum(), gini, lift)


def _check(rows: Premiums, actual: str, changes: Changes | None) -> Check | None:
    """None if no row can be checked."""
    observed = read_numbers(rows.table, actual, "actual")
    if (infinite := np.isinf(observed)).any():
        raise InputError(
            f"`{actual}` is infinite in {rows_named(infinite, rows.index)}. Correct or drop them."
        )
    checked = ~np.isnan(rows.first) & ~np.isnan(observed) & (rows.exposure > 0) & (rows.repeats > 0)
    if not checked.any():
        return None
    proposed = _score(rows, checked, rows.first, observed)
    shared = checked & (rows.first + rows.second > 0)
    if changes is None or not shared.any():
        return Check(observed, checked, proposed, {}, None)
    totals = _totals(rows, shared, a=rows.first, b=rows.second, actual=observed, exposure=rows.exposure)
    is_all = np.array_equal(shared, checked)
    rivals = {
        "current": _score(rows, shared, rows.second, observed),
        "proposed": proposed if is_all else _score(rows, shared, rows.first, observed),
    }
    if changes.cap is not None:
        rivals["capped"] = _score(rows, shared, changes.premium, observed)
    return Check(
        observed, checked, proposed, rivals, double_lift("a", "b", totals, "actual", exposure="exposure")
    )


def _warn_of_units(proposed: np.ndarray, others: dict[str, np.ndarray | None]) -> None:
    for name, other in others.items():
        if other is None:
            continue
        both = ~np.isnan(proposed + other)
        totals = sorted([proposed[both].sum(), other[both].sum()])
        if 0 < _OTHER_UNITS * totals[0] < totals[1]:
            warn(
                f"The totals of the proposed premiums and of {name} differ over {_OTHER_UNITS} times, so "
                "they may be in different units. A tariff with no severity gives numbers of claims, not "
                "money."
            )


def review(
    proposed: Tariff, table: Table, current: Prices | None, actual: str | None, cap: Cap | None
) -> Review:
    def nothing() -> np.ndarray:
        return np.full(table.blocks(table.names[:1]).sum(len), np.nan)

    sides = {"tariff": proposed, "current": nothing() if current is None else current}
    rows = read_premiums("report", sides, table, None, "nan")
    if not (~np.isnan(rows.first) & (rows.repeats > 0)).any():
        raise InputError("The tariff has a price for none of these rows. Check them with `predict`.")
    changes = None if current is None else _changes(rows, cap)
    check = None if actual is None else _check(rows, actual, changes)
    _warn_of_units(rows.first, {"current premiums": rows.second, f"`{actual}`": check and check.observed})
    return Review(rows, changes, check)
