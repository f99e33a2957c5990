"""A tariff's figures as tables: its base, its relativities, and the whole rate table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.adjustments import ChangedRows, ChangedTerm
from jaxglm.actuarial.tariff.experience import experience
from jaxglm.actuarial.tariff.inherited import Inherited
from jaxglm.actuarial.tariff.notes import is_coarse
from jaxglm.actuarial.tariff.random_effect import Effect, effect_figures, effect_rows
from jaxglm.actuarial.tariff.rate_table import FIGURES, joined, list_term, term_rows
from jaxglm.actuarial.tariff.rating import Rating, RatingTerm, by_term, with_interval
from jaxglm.models.rows import RowSource

_LogEstimate = tuple[np.ndarray | float, np.ndarray | float]
"""Logarithms, and their variances."""


class RateTable(NamedTuple):
    """`coarse` names the terms whose curves it cannot hold to the usual tolerance."""

    table: pd.DataFrame
    coarse: list[str]


@dataclass(frozen=True)
class Listing:
    """`quantile` is that of the intervals, and NaN if there are none.

    A tariff that was read from a table has it in `read`, and keeps the figures beside its relativities.
    """

    rating: Rating
    changed: Mapping[str, ChangedTerm | ChangedRows]
    effects: Mapping[str, Effect]
    loading: float
    quantile: float
    source: RowSource | None
    read: pd.DataFrame | None

    def _product(self, frequency: _LogEstimate, severity: _LogEstimate = (0.0, 0.0)) -> dict[str, np.ndarray]:
        with np.errstate(invalid="ignore", over="ignore"):
            both = with_interval(frequency[0] + severity[0], frequency[1] + severity[1], self.quantile)
            return {**both, "frequency": np.exp(frequency[0]), "severity": np.exp(severity[0])}

    def _as_read(self, rows: pd.DataFrame) -> pd.DataFrame:
        figures = rows[FIGURES].reset_index(drop=True)
        return figures.assign(lower=np.nan, upper=np.nan) if np.isnan(self.quantile) else figures

    def base(self) -> dict[str, np.ndarray]:
        if self.read is None:
            figures = self._product(*map(self.rating.log_base, range(len(self.rating.models))))
        else:
            figures = self._as_read(self.read[:1]).drop(columns=["exposure", "claims"]).iloc[0].to_dict()
        return {**figures, "relativity": figures["relativity"] * self.loading}

    def _of_term(self, term: RatingTerm | Inherited, seen: pd.DataFrame) -> pd.DataFrame:
        if isinstance(term, RatingTerm):
            numbers = range(len(self.rating.models))
            return seen.assign(**self._product(*(self.rating.log_relativities(term, n) for n in numbers)))
        if self.read is not None:
            return self._as_read(term.tabled.rows.iloc[term.tabled.first_rows])
        parts = {"frequency": 1.0, "severity": 1.0, ("frequency", "severity")[term.number]: term.relativities}
        return seen.assign(relativity=term.relativities, lower=np.nan, upper=np.nan, **parts)[FIGURES]

    def _figures(self, terms: Sequence[RatingTerm | Inherited]) -> list[pd.DataFrame]:
        tables = list(map(self._of_term, terms, experience(terms, self.source)))
        for term, table in zip(terms, tables, strict=True):
            changed = self.changed.get(term.title)
            if isinstance(changed, ChangedRows):
                table["relativity"] = changed.now
            elif changed is not None and isinstance(term, RatingTerm):
                table["relativity"] = changed.at(term)
        return tables

    def relativities(self) -> pd.DataFrame:
        more = {title: effect_figures(effect, self.source) for title, effect in self.effects.items()}
        return by_term(self.rating, self._figures(self.rating.all_terms), FIGURES, more)

    def rate_table(self, notes: Sequence[str]) -> RateTable:
        rating = self.rating
        listed = [list_term(rating, term) for term in rating.terms]
        figures = iter(self._figures([*(item.term for item in listed), *rating.inherited]))
        pieces = [term_rows(rating, item, next(figures)) for item in listed]
        pieces += [term.rows(next(figures)) for term in rating.inherited]
        pieces += [effect_rows(title, effect, self.source) for title, effect in self.effects.items()]
        unit = rating.models[0].unit
        base = {
            "term": "base premium",
            "level": "",
            "rule": "multiply",
            **self.base(),
            "exposure_column": None if unit is None else unit.title,
            "note": " ".join(notes) or None,
        }
        coarse = [item.term.title for item in listed if is_coarse(item.term, item.error)]
        return RateTable(joined([pd.DataFrame([base]), *pieces]), coarse)
