"""The report of a tariff, for the manager who must approve it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.capping import Cap
from jaxglm.actuarial.tariff.from_fits import tariff
from jaxglm.actuarial.tariff.premiums import Prices
from jaxglm.actuarial.tariff.tariff import Tariff
from jaxglm.data.opening import as_table
from jaxglm.errors import InputError, listing
from jaxglm.models.fit import Fit
from jaxglm.output.pages import tables
from jaxglm.output.pages.appendix import coefficient_listing, relativity_listings
from jaxglm.output.pages.by_level import (
    LARGEST_LEVELS,
    MOST_LEVELS,
    as_listed,
    largest,
    level_rates,
    level_totals,
)
from jaxglm.output.pages.doubts import gaps, notes_of, policies
from jaxglm.output.pages.engine import noting, render
from jaxglm.output.pages.factors import MISSING, RatingFactor, levels_of, rating_factors
from jaxglm.output.pages.fitted_rows import fits_of, fitted_policies
from jaxglm.output.pages.review import Changes, Check, Review, review
from jaxglm.output.pages.tables import Format, Grid, change, count, grid, share, sized_for, with_total
from jaxglm.output.pictures import Picture, Pictures
from jaxglm.output.plot.canvas import require_matplotlib
from jaxglm.output.plot.review import are_crowded, draw_changes, draw_rates

_WIDTH = 4.6
"""In inches, and small, so that the lettering is still legible on a phone."""
_HEIGHT = 3.3
_TALL = 4.0
_MOVERS = 5
_LEAST_MOVER_SHARE = 0.01
"""Of the policies. A smaller group's change would head the list without mattering."""
_LEAST_MOVE = 0.0005


class Exhibit(NamedTuple):
    """A picture beside its table."""

    picture: Picture | None
    table: Grid


class FactorPart(NamedTuple):
    """`rates` has every level, and `exhibit` is None if the factor could not be read."""

    name: str
    is_proposed: bool
    is_current: bool
    is_curve: bool
    notes: list[str]
    rates: pd.DataFrame
    exhibit: Exhibit | None


@dataclass(frozen=True)
class _Exhibits:
    """Makes them all in the same words and to the same decimals. `pictures` is None without matplotlib."""

    review: Review
    pictures: Pictures | None

    @functools.cached_property
    def _premium(self) -> float:
        return self.review.total(self.review.rows.first, self.review.priced)

    @functools.cached_property
    def _exposure(self) -> float:
        return self.review.total(self.review.rows.exposure, self.review.priced)

    @property
    def amount(self) -> Format:
        return sized_for(self._premium)

    @property
    def rate(self) -> Format:
        return sized_for(self._premium / (self._exposure or np.nan))

    @property
    def _has_cap(self) -> bool:
        return self.review.changes is not None and self.review.changes.cap is not None

    @property
    def names(self) -> dict[str, str]:
        proposed = "Proposed, before cap" if self._has_cap else "Proposed"
        return {
            "actual": "Actual",
            "current": "Current",
            "proposed": proposed,
            "capped": "Proposed, after cap",
        }

    def _picture(
        self, draw: Callable[..., object], *arguments: object, caption: str, height: float = _HEIGHT
    ) -> Picture | None:
        return (
            None
            if self.pictures is None
            else self.pictures.add(draw, *arguments, caption=caption, size=(_WIDTH, height))
        )

    def _rates(self, rates: pd.DataFrame, corner: str, has_total: bool = False) -> Grid:
        columns = [
            ("change", "Change after cap" if self._has_cap else "Change", change),
            *((name, heading, self.rate) for name, heading in self.names.items()),
            ("ratio", "Actual / expected", tables.figure("z,.0%")),
            ("exposure", "Exposure", sized_for(self._exposure)),
            ("left_out", "Policies left out", count),
        ]
        return grid(rates, corner, columns, has_total)

    def bands(self, changes: Changes) -> Exhibit:
        both = changes.bands.assign(before=changes.uncapped_bands.policies)
        occupied = np.flatnonzero(both.policies + both.before)
        both = both.iloc[occupied[0] : occupied[-1] + 1]
        shares = both[["policies", "before"] if self._has_cap else ["policies"]] / both.policies.sum()
        table = with_total(both[both.policies + both.before > 0])
        table = table.assign(share=table.policies / both.policies.sum())
        table.loc[table.policies == 0, ["policies", "share", "old", "new"]] = np.nan
        columns = [
            ("policies", "Policies", count),
            ("share", "Share", share),
            *([("before", "Policies without cap", count)] if self._has_cap else []),
            ("old", "Current premium", self.amount),
            ("new", "Proposed, after cap" if self._has_cap else "Proposed premium", self.amount),
        ]
        picture = self._picture(
            draw_changes, shares, caption="The share of policies in each band of change", height=_TALL
        )
        return Exhibit(picture, grid(table, "Change", columns, has_total=True))

    def _tenths(self, totals: pd.DataFrame, order: str, caption: str) -> Exhibit:
        rates = totals.drop(columns="exposure").div(totals.exposure, axis=0)
        picture = self._picture(
            draw_rates, rates, self.names, f"Tenth of exposure, {order}", len(rates), caption=caption
        )
        if "current" not in rates:  # beside two tariffs, it would not be plain whose it is
            rates = rates.assign(ratio=rates.actual / rates.proposed.where(rates.proposed > 0))
        return Exhibit(picture, self._rates(rates, "Tenth"))

    def lift(self, check: Check) -> Exhibit:
        totals = check.proposed.lift.rename(columns={"expected": "proposed"})
        return self._tenths(totals, "by proposed rate", "Lift")

    def double_lift(self, totals: pd.DataFrame) -> Exhibit:
        totals = totals.rename(columns={"a": "proposed", "b": "current"})
        return self._tenths(totals, "by proposed over current", "Double lift")

    def scores(self, check: Check) -> Grid:
        scores = check.rivals or {"proposed": check.proposed}
        table = pd.DataFrame(
            [(score.actual, score.expected, score.ratio, score.gini) for score in scores.values()],
            [self.names[name] for name in scores],
            ["actual", "expected", "ratio", "gini"],
        )
        columns = [
            ("ratio", "Actual / expected", share),
            ("gini", "Gini", tables.figure("z.3f")),
            ("actual", "Actual", self.amount),
            ("expected", "Expected", self.amount),
        ]
        return grid(table, "Premiums", columns)

    def factor(self, factor: RatingFactor) -> FactorPart:
        part = functools.partial(
            FactorPart, factor.name, "proposed" in factor.users, "current" in factor.users, factor.is_curve
        )
        try:
            levels = levels_of(factor, self.review.rows.table)
        except InputError as error:
            return part([f"Not shown. {error}"], pd.DataFrame(), None)
        totals = level_totals(self.review, levels)
        drawn = rates = level_rates(totals, self._has_cap)
        notes = []
        if (is_lost := totals.policies == 0).any():
            notes.append(f"No policy has a proposed premium at {listing(totals.index[is_lost])}.")
        if "current" in totals and (is_new := (totals.current == 0) & ~is_lost).any():
            notes.append(
                f"No policy has a current premium at {listing(totals.index[is_new])}, so the last row leaves "
                "those out."
            )
        is_long = len(totals) > MOST_LEVELS
        if is_long or len(totals) > LARGEST_LEVELS and not levels.ordered:
            drawn = rates[largest(rates.exposure, LARGEST_LEVELS)]
            rest = "The table has the others together in one row." if is_long else "The table has them all."
            notes.append(
                f"Of its {len(totals):,} levels, the picture has the {LARGEST_LEVELS} with most exposure. "
                f"{rest}"
            )
        listed = level_rates(as_listed(totals), self._has_cap)
        if not is_lost.any():  # the column helps only at a factor that may be the cause
            listed = listed.drop(columns="left_out")
        joined = (drawn.index != MISSING).sum() if levels.ordered and not is_long else 0
        picture = self._picture(
            draw_rates,
            drawn,
            self.names,
            "",
            joined,
            caption=f"Rates by {factor.name}",
            height=_TALL if are_crowded(drawn.index) else _HEIGHT,
        )
        return part(notes, rates, Exhibit(picture, self._rates(listed, "Level", True)))


def _movers(parts: list[FactorPart], changes: Changes) -> dict[str, Grid]:
    """The sizeable groups whose premiums rise most and fall most."""
    groups = [part.rates.rename(f"{part.name}: ".__add__) for part in parts if len(part.rates) > 1]
    if not groups:
        return {}
    table = pd.concat(groups).sort_values("change", kind="stable")
    table = table[table.policies >= _LEAST_MOVER_SHARE * changes.bands.policies.sum()]
    ends = {
        "Largest rises": table[table.change >= _LEAST_MOVE][::-1],
        "Largest cuts": table[table.change <= -_LEAST_MOVE],
    }
    columns = [("change", "Change", change), ("policies", "Policies", count)]
    return {heading: grid(own.head(_MOVERS), heading, columns) for heading, own in ends.items() if len(own)}


def _closer_tenths(double_lift: pd.DataFrame) -> dict[str, int]:
    """In how many tenths each tariff is nearer to the actual cost, once both are scaled to its total."""
    shares = double_lift / double_lift.sum().where(double_lift.sum() != 0)
    lead = ((shares.b - shares.actual).abs() - (shares.a - shares.actual).abs()).round(9)
    return {"proposed": int((lead > 0).sum()), "current": int((lead < 0).sum())}


def _rate_table(prices: Prices | None, doubts: list[str]) -> pd.DataFrame | None:
    """None for a column of premiums, and for prices that no table can list."""
    if not isinstance(prices, Tariff | Fit):
        return None
    with noting(doubts):
        try:
            return (prices if isinstance(prices, Tariff) else tariff(prices)).rate_table()
        except InputError as error:
            doubts.append(f"Its rating factors cannot be listed. {error}")
            return None


def _can_draw(doubts: list[str]) -> bool:
    try:
        require_matplotlib()
    except ImportError:
        doubts.append("The pictures are left out, because matplotlib is not installed.")
        return False
    return True


def _comparison(exhibits: _Exhibits, parts: list[FactorPart]) -> dict[str, Any]:
    changes = exhibits.review.changes
    return {} if changes is None else {"bands": exhibits.bands(changes), "movers": _movers(parts, changes)}


def _results(exhibits: _Exhibits) -> dict[str, Any]:
    check = exhibits.review.check
    if check is None:
        return {}
    results = {"scores": exhibits.scores(check), "lift": exhibits.lift(check)}
    if check.double_lift is None:
        return results
    return {
        **results,
        "double_lift": exhibits.double_lift(check.double_lift),
        "closer": _closer_tenths(check.double_lift),
    }


def tariff_page(
    proposed: Tariff,
    data: object,
    title: str,
    current: Prices | None,
    actual: str | None,
    cap: Cap | None,
    raised: list[str],
) -> str:
    """`raised` holds the warnings so far."""
    doubts = {"These policies": [], **notes_of(proposed), "The current tariff": [], "This report": []}
    doubts["The proposed tariff"] += [text for text in raised if text not in proposed.notes]
    with noting(doubts["These policies"]):
        figures = review(proposed, as_table(data), current, actual, cap)
    doubts["These policies"][:0] = gaps(figures, actual)
    found = {
        "proposed": _rate_table(proposed, doubts["The proposed tariff"]),
        "current": _rate_table(current, doubts["The current tariff"]),
    }
    rate_tables = {user: rates for user, rates in found.items() if rates is not None}
    with noting(doubts["This report"]), Pictures(sharp=True) as pictures:
        exhibits = _Exhibits(figures, pictures if _can_draw(doubts["This report"]) else None)
        parts = list(map(exhibits.factor, rating_factors(rate_tables)))
        values = {
            "factors": parts,
            "comparison": _comparison(exhibits, parts),
            "results": _results(exhibits),
            "fitted": fitted_policies(proposed, figures),
            "relativities": relativity_listings(proposed.relativities) if "proposed" in rate_tables else None,
            "coefficients": [coefficient_listing(*pair) for pair in fits_of(proposed).items()],
        }
        pictures.render()
    return render(
        "tariff.html",
        title=title,
        review=figures,
        actual=actual,
        level=proposed.level,
        bases={user: rates.iloc[0].dropna().to_dict() for user, rates in rate_tables.items()},
        doubts={about: texts for about, texts in doubts.items() if texts},
        amount=exhibits.amount,
        rate=exhibits.rate,
        policies=policies,
        tables=tables,
        infinity=np.inf,
        **values,
    )
