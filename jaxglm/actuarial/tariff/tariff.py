"""Frequency times severity."""

import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.axes import FOR_PRICING, FOR_READING
from jaxglm.actuarial.tariff.rating import Rating, require_multiplicative, with_interval
from jaxglm.actuarial.tariff.relativities import source_of
from jaxglm.data.files.writing import write_csv, write_workbook
from jaxglm.data.labels import label_text
from jaxglm.data.opening import as_table
from jaxglm.display import Document, Printable, figure
from jaxglm.errors import InputError, check_choice, listing, warn
from jaxglm.models.fit import Fit, model_of, rows_of
from jaxglm.models.predict import Request, normal_quantile, predict_blocks, rates_by_block
from jaxglm.models.rows import Rows

_COLUMNS = ["relativity", "lower", "upper", "frequency", "severity", "exposure", "claims"]


@dataclass(frozen=True, repr=False, eq=False)
class Tariff(Printable):
    """A pure premium for one unit of exposure: `base_premium` times a relativity from each term.

    Intervals take the two fits as independent. `predicted_cost` is over the frequency fit's rows, and
    `actual_cost` is what the severity fit saw.
    """

    frequency: Fit
    severity: Fit
    level: float
    values: Mapping[str, Any] | None
    predicted_cost: float
    actual_cost: float
    notes: tuple[str, ...]

    def _rating(self, detail: Any) -> Rating:
        return Rating(
            [model_of(self.frequency), model_of(self.severity)],
            source_of(self.frequency, None),
            detail,
            self.values,
        )

    @functools.cached_property
    def _for_reading(self) -> Rating:
        return self._rating(FOR_READING)

    def _row(self, first: tuple[Any, Any], second: tuple[Any, Any]) -> dict[str, Any]:
        with np.errstate(invalid="ignore"):
            both = with_interval(first[0] + second[0], first[1] + second[1], normal_quantile(self.level))
        return {**both, "frequency": np.exp(first[0]), "severity": np.exp(second[0])}

    def _table(self, rating: Rating) -> pd.DataFrame:
        pairs = zip(rating.components, rating.experience(), strict=True)
        tables = [
            seen.assign(**self._row(rating.log_relativities(c, 0), rating.log_relativities(c, 1)))
            for c, seen in pairs
        ]
        return rating.stacked(tables, _COLUMNS)

    @property
    def relativities(self) -> pd.DataFrame:
        """By term and level: the combined `relativity` with its interval, and its two parts."""
        return self._table(self._for_reading)

    @property
    def base(self) -> pd.Series:
        """The premium at every base level: an `estimate` with its interval, and its two parts."""
        rating = self._for_reading
        return pd.Series(self._row(rating.log_base(0), rating.log_base(1)), name="base").rename(
            {"relativity": "estimate"}
        )

    @property
    def base_premium(self) -> float:
        return float(self.base["estimate"])

    def predict(self, data: Any, type: str = "response", se: bool = False, unseen: str = "raise") -> Any:
        """The expected cost for each row's exposure, or with `type="rate"` for one unit.

        `se` gives an estimate table.
        """
        check_choice("type", type, ("response", "rate"))
        table, quantile = as_table(data), normal_quantile(self.level)
        claims = predict_blocks(model_of(self.frequency), table, Request(type, se, unseen))
        sizes = predict_blocks(model_of(self.severity), table, Request("rate", se, unseen))
        return table.assemble(
            claims.map(functools.partial(_premium, quantile), sizes), lambda premium: premium
        )

    def rate_table(self) -> pd.DataFrame:
        """What is exported: the base premium, and then every relativity in full detail.

        The `rule` is "lookup" for a level. For a number it is "interpolate": look it up, or else interpolate
        the log relativity between its neighbours.
        """
        rating = self._rating(FOR_PRICING)
        table = self._table(rating).reset_index()
        rules = {
            c.title: "interpolate" if any(axis.is_curve for axis in c.axes) else "lookup"
            for c in rating.components
        }
        table.insert(2, "rule", table.term.map(rules))
        base = pd.DataFrame(
            [
                {
                    "term": "base premium",
                    "level": "",
                    "rule": "multiply",
                    **self._row(rating.log_base(0), rating.log_base(1)),
                }
            ]
        )
        table = pd.concat([base, table], ignore_index=True) if len(table) else base
        table["level"] = pd.Series(
            [label_text(label) if isinstance(label, tuple) else label for label in table.level], dtype=object
        )
        if len(unknown := table[table.relativity.isna()]):
            cells = listing(
                f"{term} {label_text(level)}" for term, level in zip(unknown.term, unknown.level, strict=True)
            )
            warn(
                f"The rate table has no relativity for {cells}: one of the fits had no rows there. "
                "Merge levels with `group()`."
            )
        return table

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `rate_table`.

        Text that a spreadsheet would run, such as =1+1, gets an apostrophe before it.
        """
        write_csv(path, [self.rate_table()])

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write `rate_table` as a workbook, with a second sheet that says how to use it."""
        document = self._document()
        use = "The premium is the exposure times the base premium times one relativity from each term."
        about = [*document.facts, ("Use", use), *(("Note", note) for note in document.notes)]
        write_workbook(
            path, {"Rates": self.rate_table(), "About": pd.DataFrame(about, columns=["item", "value"])}
        )

    def _document(self) -> Document:
        base = self.base
        facts = [("Frequency", self.frequency.formula), ("Severity", self.severity.formula)]
        facts.append(
            (
                "Base premium",
                f"{figure(base['estimate'])} ({figure(base['lower'])} to {figure(base['upper'])})",
            )
        )
        if np.isfinite(self.predicted_cost):
            share = self.predicted_cost / self.actual_cost
            facts.append(
                (
                    "Total cost",
                    f"{self.predicted_cost:,.0f} predicted, {self.actual_cost:,.0f} actual ({share:.1%})",
                )
            )
        return Document("Tariff", facts, [("Relativities", self.relativities)], self.notes)


def _premium(quantile: float, claims: Any, size: Any) -> Any:
    if claims.ndim == 1:
        return (claims * size).rename("premium")
    spread = np.hypot(claims.se / claims.estimate, size.se / size.estimate)
    premium, factor = claims.estimate * size.estimate, np.exp(quantile * spread)
    return claims.assign(
        estimate=premium, se=premium * spread, lower=premium / factor, upper=premium * factor
    )


def _costs(frequency: Fit, severity: Fit, doubts: list[str]) -> tuple[float, float]:
    policies = rows_of(frequency, "")
    actual, sized = rows_of(severity, "").sum(lambda rows: np.array([rows.claims.sum(), rows.exposure.sum()]))

    def cost(rows: Rows, size: np.ndarray) -> np.ndarray:
        size = rows.frame.keep(size)
        return np.array([np.nansum(rows.expected * size), np.isnan(size).sum(), rows.claims.sum()])

    try:
        sizes = rates_by_block(model_of(severity), policies.table)
    except InputError as error:
        raise InputError(
            f"The frequency fit's table must also hold the severity's rating factors. {error}"
        ) from error
    predicted, unpriced, counted = policies.map(cost, sizes).sum(lambda sums: sums)
    if abs(counted - sized) >= 0.5:
        doubts.append(
            f"The frequency fit saw {counted:,.0f} claims and the severity fit {sized:,.0f}, "
            "so the premium level may be off by "
            f"{counted / sized - 1:+.1%}. Count the same claims in both, "
            "and weight an average claim by its number of claims."
        )
    if unpriced:
        doubts.append(
            f"The severity fit cannot price {unpriced:,.0f} of the frequency fit's rows, "
            "for a level it did not see or a missing value."
        )
    return float(predicted), float(actual)


def tariff(
    frequency: Fit, severity: Fit, level: float = 0.95, *, values: Mapping[str, Any] | None = None
) -> Tariff:
    """Combine a fit of claim counts with a fit of the amount of one claim. Their formulas may differ.

    `values` gives the points at which to list a number, as in `relativities`.
    """
    counts, amounts = model_of(frequency), model_of(severity)
    normal_quantile(level)
    if not counts.family.counts_claims or amounts.family.counts_claims and not amounts.family.has_dispersion:
        raise InputError(
            f"`tariff` takes a fit of counts and then one of amounts, not {counts.name} and {amounts.name}."
        )
    notes: list[str] = []
    for model in (counts, amounts):
        require_multiplicative(model, "`tariff`")
        model.require_exposure("`tariff`")
        notes += [
            f"The table leaves out the offset: multiply by exp({node.text})."
            for node in model.recipe.other_offsets
        ]
    doubts: list[str] = []
    saved = frequency._training is None or severity._training is None
    costs = (np.nan, np.nan) if saved else _costs(frequency, severity, doubts)
    notes += [
        "A saved model holds no rows, so the total cost and the numbers of claims were not checked."
    ] * saved
    for doubt in doubts:
        warn(doubt)
    return Tariff(frequency, severity, level, values, *costs, (*doubts, *notes))
