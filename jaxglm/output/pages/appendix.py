"""The end of a tariff's report: its relativities, and its fits' coefficients."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglm.models.fit import Fit, model_of
from jaxglm.output.pages.by_level import LARGEST_LEVELS, MOST_LEVELS, largest
from jaxglm.output.pages.tables import Grid, figure, grid, relativity, sized_for

_LEAST_FIXED = 0.001


class Listing(NamedTuple):
    """A table under its heading, with what to know of it."""

    heading: str
    notes: list[str]
    table: Grid
    formula: str | None = None


def _relativity(value: float) -> str:
    return relativity(value) if 0 < value < np.inf else "no price"


def _term(title: str, rows: pd.DataFrame) -> Listing:
    notes = []
    if len(rows) > MOST_LEVELS:
        span = f"from {relativity(rows.relativity.min())} to {relativity(rows.relativity.max())}"
        notes.append(f"Its {len(rows):,} relativities run {span}, and the rate table has them all.")
        if rows.exposure.notna().any():
            notes.append(f"These are the {LARGEST_LEVELS} with most exposure.")
            rows = rows[largest(rows.exposure, LARGEST_LEVELS)]
        else:
            notes.append(f"These {LARGEST_LEVELS} are taken at even steps.")
            rows = rows.iloc[np.linspace(0, len(rows) - 1, LARGEST_LEVELS).round().astype(int)]
    columns = [
        ("relativity", "Relativity", _relativity),
        ("lower", "Lower limit", relativity),
        ("upper", "Upper limit", relativity),
        ("exposure", "Fitted exposure", sized_for(rows.exposure.sum())),
    ]
    is_known = [name == "relativity" or rows[name].notna().any() for name in rows]
    return Listing(title, notes, grid(rows.loc[:, is_known], "Level", columns))


def relativity_listings(relativities: pd.DataFrame) -> list[Listing]:
    return [_term(title, rows.droplevel(0)) for title, rows in relativities.groupby(level=0, sort=False)]


def _coefficient(value: float) -> str:
    """Fixed decimals, so that the points line up, unless that would hide a value's digits."""
    return figure(".2e" if 0 < abs(value) < _LEAST_FIXED else "z,.4f")(value)


def _pvalue(value: float) -> str:
    return f"<{_LEAST_FIXED}" if value < _LEAST_FIXED else figure(".3f")(value)


def coefficient_listing(name: str, fit: Fit) -> Listing:
    table = fit.summary().table
    notes = [f"The family is {fit.family}, with the {fit.link} link, on {fit.nobs:,} rows."]
    if model_of(fit).recipe.prior is not None:
        notes.append("It started from a prior tariff, so its coefficients are the changes from that.")
    if table.se.isna().all():
        table = table[["estimate"]]
        notes.append("It has no standard errors.")
    if fit.strength is not None and (is_zero := table.estimate == 0).any():
        notes.append(
            f"The penalty holds {is_zero.sum():,} of its {len(table):,} coefficients at 0. Here are the rest."
        )
        table = table[~is_zero]
    if len(table) > 2 * MOST_LEVELS:
        notes.append(f"These are the first {MOST_LEVELS} of {len(table):,}. The fit's summary has them all.")
        table = table.head(MOST_LEVELS)
    columns = [
        ("estimate", "Estimate", _coefficient),
        ("se", "Standard error", _coefficient),
        ("pvalue", "p-value", _pvalue),
    ]
    return Listing(f"The {name}", notes, grid(table, "Coefficient", columns), fit.formula)
