"""A tariff: what it holds, and its methods, which the files beside this one carry out."""

import dataclasses
import functools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.adjustments import (
    Adjustment,
    ChangedRows,
    ChangedTerm,
    Changes,
    adjustment,
    changed_effect,
    changed_terms,
    positive,
)
from jaxglm.actuarial.tariff.axes import Curve
from jaxglm.actuarial.tariff.keys import computing_note
from jaxglm.actuarial.tariff.listing import Listing, RateTable
from jaxglm.actuarial.tariff.notes import model_notes, row_notes, warn_of_gaps
from jaxglm.actuarial.tariff.per_claim import PerClaim, per_claim
from jaxglm.actuarial.tariff.pricing import Pricer
from jaxglm.actuarial.tariff.product import as_product
from jaxglm.actuarial.tariff.random_effect import (
    Effect,
    adjusting,
    effects_of,
    log_effect,
    titled,
)
from jaxglm.actuarial.tariff.rate_table import joined
from jaxglm.actuarial.tariff.rating import Rating
from jaxglm.actuarial.tariff.rebalancing import loading_to
from jaxglm.actuarial.tariff.saving import TARIFF_FORMAT, TARIFF_VERSION, tariff_body
from jaxglm.actuarial.tariff.sql import rates_to_sql
from jaxglm.actuarial.tariff.tabled import carrier
from jaxglm.actuarial.tariff.totals import ALONE, FREQUENCY
from jaxglm.data.files.writing import write_csv, write_workbook
from jaxglm.data.opening import as_table
from jaxglm.data.table import Table
from jaxglm.design.roles import Roles, column_node
from jaxglm.display import Document, Printable, format_number
from jaxglm.errors import InputError, check_choice
from jaxglm.models.fit import Fit, has_rows, model_of, rows_of, totals_of
from jaxglm.models.model import Model
from jaxglm.models.predict import Request, normal_quantile, unchecked_predictions
from jaxglm.models.questions import check_suits
from jaxglm.models.rows import Rows, RowSource
from jaxglm.models.saving import write_body
from jaxglm.runtime.parts import Parts

_MOST_PRINTED_GROUPS = 100
_OUTSIDE_THE_RANGE = (
    "A number outside its curve's points has no price in the table. "
    "Widen the curve with `ranges=` in `tariff`."
)


@dataclass(frozen=True, repr=False, eq=False)
class Tariff(Printable):
    """A pure premium for one unit of exposure: `base_premium` times a relativity from each term.

    `tariff` and `read_tariff` return it. Intervals take the two fits as independent.

    Attributes
    ----------
    frequency : Fit or None
        The fit of claim counts, or the only fit. It is None in a tariff that was read from a table.
    severity : Fit or None
        The fit of claim amounts. It is None in a tariff from one fit.
    level : float
        The confidence level of the intervals.
    values : mapping or None
        The points at which numbers are listed, as given to `tariff`.
    predicted_cost : float
        The tariff's total over the frequency fit's rows. It is NaN if that fit has no rows, or if the
        severity fit cannot read them.
    actual_cost : float
        The total cost that the severity fit saw, or the total response of the only fit.
    notes : tuple of str
        What a user of the prices must know, the warnings included.
    ranges : mapping or None
        The ranges to which curves are widened, as given to `tariff`.
    posterior : bool
        Whether the two fits' random effects are in the prices.
    adjustments : tuple
        The steps of `adjust` and `rebalance` that led to this tariff. `notes` has them in words.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> rows["cost"] = [0, 500, 300, 0, 3000, 1800]
    >>> frequency = jg.glm("N ~ zone", rows, exposure="t")
    >>> severity = jg.glm("cost / N ~ zone", rows, "gamma", weights="N")
    >>> prices = jg.tariff(frequency, severity)
    >>> round(prices.predicted_cost), round(prices.actual_cost)
    (5600, 5600)
    """

    frequency: Fit | None
    severity: Fit | None
    level: float
    values: Mapping[str, Any] | None
    predicted_cost: float
    actual_cost: float
    notes: tuple[str, ...]
    ranges: Mapping[str, Any] | None = None
    posterior: bool = False
    adjustments: tuple[Adjustment, ...] = ()
    _rates: pd.DataFrame | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which can hold rows that the fits leave behind."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _models(self) -> list[Model]:
        if self.frequency is None:
            return [carrier(self._rates)]
        first = as_product(model_of(self.frequency))
        if self.severity is None:
            return [_alone(first)]
        return [_for_whole_exposure(first), per_claim_of(self.frequency, self.severity).model]

    @functools.cached_property
    def _rating(self) -> Rating:
        return Rating(self._models, self.values, self.ranges, by_columns=True)

    @functools.cached_property
    def _effects(self) -> list[Effect]:
        if self.frequency is None or not self.posterior:
            return []
        fitted = effects_of(self.frequency, self.severity)
        if not self.adjustments:  # it then prices even if no table can list its terms
            return fitted
        return [changed_effect(*pair, self.adjustments) for pair in self._titled(fitted).items()]

    def _titled(self, effects: list[Effect]) -> dict[str, Effect]:
        return titled(effects, {term.title for term in self._rating.all_terms})

    @property
    def _titled_effects(self) -> dict[str, Effect]:
        return self._titled(self._effects)

    @functools.cached_property
    def _changed(self) -> dict[str, ChangedTerm | ChangedRows]:
        return changed_terms(self._rating, self.adjustments) if self.adjustments else {}

    @property
    def _loading(self) -> float:
        return math.prod(step.loading for step in self.adjustments)

    @functools.cached_property
    def _changes(self) -> Changes:
        return Changes(self._changed.values(), self._loading)

    def _source(self) -> RowSource | None:
        if self.frequency is None or not has_rows(self.frequency):
            return None
        return rows_of(self.frequency, ALONE if self.severity is None else FREQUENCY)

    @property
    def _listing(self) -> Listing:
        return Listing(
            rating=self._rating,
            changed=self._changed,
            effects=self._titled_effects,
            loading=self._loading,
            quantile=np.nan if self.adjustments else normal_quantile(self.level),
            source=self._source(),
            read=self._rates,
        )

    @property
    def relativities(self) -> pd.DataFrame:
        """The rate table's relativities, with each curve at a few of its points.

        Returns
        -------
        pandas.DataFrame
            Indexed by term and level, with the columns:

            - `relativity`, `lower`, `upper`: the factor on the premium, with its interval.
            - `frequency`, `severity`: the two relativities whose product it is.
            - `exposure`, `claims`: the frequency fit's totals, or NaN if it is a saved model.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> rows["cost"] = [0, 500, 300, 0, 3000, 1800]
        >>> frequency = jg.glm("N ~ zone", rows, exposure="t")
        >>> severity = jg.glm("cost / N ~ zone", rows, "gamma", weights="N")
        >>> prices = jg.tariff(frequency, severity)
        >>> table = prices.relativities[["relativity", "frequency", "severity"]]
        >>> table.round(2)  # doctest: +NORMALIZE_WHITESPACE
                    relativity  frequency  severity
        term level
        zone a             1.0        1.0       1.0
             b             6.0        3.0       2.0
        """
        return self._listing.relativities()

    @property
    def base(self) -> pd.Series:
        """The premium for one unit of exposure where every relativity is 1, with its interval.

        Returns
        -------
        pandas.Series
            The `estimate`, its limits `lower` and `upper`, and the `frequency` and `severity` whose product
            it is.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> rows["cost"] = [0, 500, 300, 0, 3000, 1800]
        >>> frequency = jg.glm("N ~ zone", rows, exposure="t")
        >>> severity = jg.glm("cost / N ~ zone", rows, "gamma", weights="N")
        >>> prices = jg.tariff(frequency, severity)
        >>> prices.base[["estimate", "frequency", "severity"]].round(2).tolist()
        [200.0, 2.0, 100.0]
        """
        return pd.Series(self._listing.base(), name="base").rename({"relativity": "estimate"})

    @property
    def base_premium(self) -> float:
        """The premium for one unit of exposure where every relativity is 1.

        Returns
        -------
        float
            The `estimate` of `base`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> rows["cost"] = [0, 500, 300, 0, 3000, 1800]
        >>> frequency = jg.glm("N ~ zone", rows, exposure="t")
        >>> severity = jg.glm("cost / N ~ zone", rows, "gamma", weights="N")
        >>> prices = jg.tariff(frequency, severity)
        >>> round(prices.base_premium, 2)
        200.0
        """
        return float(self.base["estimate"])

    def predict(
        self, data: Any, type: str = "response", se: bool = False, unseen: str = "raise"
    ) -> pd.Series | pd.DataFrame:
        """Each row's pure premium: its expected claims times the expected amount of one claim.

        Every imposed offset is in it. The variance of its logarithm is the sum of those from the two fits,
        and the interval is symmetric on that scale. A number far outside the fitted range gets a warning.

        Parameters
        ----------
        data : table
            The rows to price, with the rating factors of both fits. A dict of single values is one row.
        type : {"response", "rate"}, default "response"
            Whether the price is for the row's own exposure, or for one unit.
        se : bool, default False
            Whether to add standard errors and intervals. A tariff with `posterior=True` or a lasso has none.
        unseen : {"raise", "nan"}, default "raise"
            Whether a level that a fit did not see is an error, or gives NaN.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The `premium` of each row. With `se`, a table of `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> rows["cost"] = [0, 500, 300, 0, 3000, 1800]
        >>> frequency = jg.glm("N ~ zone", rows, exposure="t")
        >>> severity = jg.glm("cost / N ~ zone", rows, "gamma", weights="N")
        >>> prices = jg.tariff(frequency, severity)
        >>> prices.predict({"zone": ["a", "b"], "t": [0.5, 0.5]}).round(2).tolist()
        [100.0, 600.0]
        >>> prices.predict({"zone": ["a", "b"]}, type="rate").round(2).tolist()
        [200.0, 1200.0]
        """
        check_choice("type", type, ("response", "rate"))
        if se and self.frequency is None:
            raise InputError("A tariff that was read from a table has no standard errors. Leave out `se`.")
        if se and self.adjustments:
            raise InputError("An adjusted tariff has no standard errors. Leave out `se`.")
        for model in self._models if se else []:
            check_suits("predict(se=True)", model)
        if se and self.posterior:
            raise InputError("A tariff with `posterior=True` has no standard errors. Leave out `se`.")
        return self._pricer.predict(data, type, se, unseen)

    @functools.cached_property
    def _pricer(self) -> Pricer:
        return Pricer(
            self._models, self._effects, self.level, self._changes if self.adjustments else None, self.ranges
        )

    def adjust(
        self,
        relativities: Mapping[str, Mapping[Any, float]] | None = None,
        *,
        loading: float = 1,
        digits: int | None = None,
    ) -> "Tariff":
        """A new tariff with some relativities set by hand, the base loaded, or the relativities rounded.

        The changes are in `predict`, the tables, the exports and the saved file, and `notes` records each.
        The new tariff has no intervals, and its columns `frequency` and `severity` stay those of the fits.

        Parameters
        ----------
        relativities : mapping, optional
            New relativities by term or column and level, as in `{"zone": {"a": 1.1}}`. An interaction's cell
            is a tuple of levels. A curve can be set only if the table lists each of its whole numbers.
        loading : float, default 1
            The factor on the base premium.
        digits : int, optional
            The decimals to which the relativities are then rounded, with a half going up as in a spreadsheet.
            The base and imposed offsets are not.

        Returns
        -------
        Tariff
            The adjusted tariff. This one stays as it is.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> prices = jg.tariff(jg.glm("N ~ zone", rows, exposure="t"))
        >>> prices.adjust({"zone": {"b": 2.5}}, loading=1.1).predict(rows, "rate").round(2).tolist()
        [2.2, 2.2, 2.2, 5.5, 5.5, 5.5]
        """
        step = adjustment(relativities, loading, digits, self._rating, self._titled_effects)
        return self._after(step, step.notes())

    def rebalance(self, data: Any, total: float | str) -> "Tariff":
        """A new tariff whose premiums on `data` sum to `total`. Only the base premium changes.

        Parameters
        ----------
        data : table
            The portfolio, with its exposure. Each row must have a price. If the first fit has
            `freq_weights` and the data has that column, each row counts so many times.
        total : float or str
            The total wanted, or a column whose sum it is, such as the current premiums.

        Returns
        -------
        Tariff
            The rebalanced tariff, which is an adjusted one: see `adjust`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> prices = jg.tariff(jg.glm("N ~ zone", rows, exposure="t"))
        >>> round(prices.rebalance(rows, 64).base_premium, 2)
        4.0
        """
        table = as_table(data)
        wanted = total if isinstance(total, str) else positive("`total`", total)
        premiums = self._pricer.premiums(table, "response", False, "raise")
        loading, reached = loading_to(wanted, premiums, table, self._models[0].options.freq_weights)
        step = Adjustment(loading=loading)
        return self._after(
            step, [f"The premiums were rebalanced to a total of {reached:,.2f}.", *step.notes()]
        )

    def _after(self, step: Adjustment, notes: list[str]) -> "Tariff":
        if step == Adjustment():
            return dataclasses.replace(self, notes=(*self.notes, *notes))
        new = dataclasses.replace(self, adjustments=(*self.adjustments, step), notes=(*self.notes, *notes))
        _ = new._changed, new._effects  # noqa: SLF001  (a level that the tariff lacks is refused now)
        is_only_loaded = not step.settings and step.digits is None
        predicted = self.predicted_cost * step.loading if is_only_loaded else new._cost_again()  # noqa: SLF001
        return dataclasses.replace(new, predicted_cost=predicted)

    def _cost_again(self) -> float:
        source = self._source()
        if source is None or np.isnan(self.predicted_cost):
            return np.nan
        if self.severity is None:
            sizes = source.frames.map(lambda frame: np.ones(len(frame.index)))
        else:
            request = adjusting(self._effects, "severity", Request("rate", unseen="nan"))
            sizes = unchecked_predictions(self._models[1], source.table, request)
        effects = self._effects

        def cost(rows: Rows, size: np.ndarray) -> float:
            claims = rows.expected * np.exp(log_effect(effects, "frequency", rows.frame))
            return np.nansum(rows.frame.counted(claims * rows.frame.keep(size)))

        return float(source.sum(cost, self._changes.applied(sizes, source.table, lenient=True)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole tariff as one JSON file, with no rows in it. `load` reads it.

        The file holds the fits, the adjustments and the notes. With `posterior=True` it also holds each
        group's label and posterior, and the labels may identify customers.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an old file stays as it was.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> prices = jg.tariff(jg.glm("N ~ zone", rows, exposure="t"))
        >>> prices.save("tariff.json")
        >>> jg.load("tariff.json").predict({"zone": ["b"], "t": [0.5]}).round(2).tolist()
        [3.0]
        """
        write_body(path, TARIFF_FORMAT, TARIFF_VERSION, body_of(self))

    def rate_table(self) -> pd.DataFrame:
        """The whole tariff as one table, which a rating engine can apply without jaxglm.

        A premium is the exposure, times the base premium, times one relativity from each term. There is a
        warning if a row has no price, or if a curve cannot be listed to within 0.01% of the model.

        Returns
        -------
        pandas.DataFrame
            The base premium in the first row, and then every term in full detail, with the columns:

            - `term`, `level`: the term, and the level's name or the curve's point.
            - `rule`: "multiply" for the base, "lookup", or "interpolate", which asks for the log relativity
              to be interpolated linearly in `value`.
            - `relativity`, `lower`, `upper`, `frequency`, `severity`, `exposure`, `claims`: as in
              `relativities`. Where several rows lead to one level, only the first has `level`, `exposure`
              and `claims`.
            - `column`, `match`: the policy's column to look at, and how its row is found: by "label",
              "band" or "value", or as "missing" or "otherwise".
            - `label`, `value`, `from`, `to`, `closed`: the label, the point, or the band's edges and which
              of them belong to it. These and the two above recur with `_2`, `_3` for a cell's other columns.
            - `error`: the largest share by which interpolating the term misses the model.
            - `exposure_column`: the name of the exposure, in the first row.
            - `note`: what to know of the row, or in the first row of the whole table.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> rows["cost"] = [0, 500, 300, 0, 3000, 1800]
        >>> frequency = jg.glm("N ~ zone", rows, exposure="t")
        >>> severity = jg.glm("cost / N ~ zone", rows, "gamma", weights="N")
        >>> prices = jg.tariff(frequency, severity)
        >>> prices.rate_table()[["term", "rule", "column", "label", "relativity"]].round(2)
                   term      rule column label  relativity
        0  base premium  multiply    NaN   NaN       200.0
        1          zone    lookup   zone     a         1.0
        2          zone    lookup   zone     b         6.0
        """
        table, coarse = self._rate_table()
        warn_of_gaps(table, coarse)
        return table

    def _rate_table(self) -> RateTable:
        return self._listing.rate_table(self._table_notes())

    def _table_notes(self) -> list[str]:
        steps = [note for step in self.adjustments for note in step.notes()]
        if self._rates is not None:
            return [*self._rates.note[:1].dropna(), *steps]
        notes = [*model_notes(self._models, self.posterior), *steps]
        unit = self._models[0].unit
        if unit is not None and unit.kind != "name":
            notes.append(computing_note(unit.title))
        has_curves = any(isinstance(axis, Curve) for term in self._rating.terms for axis in term.axes)
        return [*notes, _OUTSIDE_THE_RANGE] if has_curves else notes

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `rate_table` as a CSV file.

        Text that a spreadsheet would run, such as =1+1, gets an apostrophe before it.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an old file stays as it was.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> rows["cost"] = [0, 500, 300, 0, 3000, 1800]
        >>> frequency = jg.glm("N ~ zone", rows, exposure="t")
        >>> severity = jg.glm("cost / N ~ zone", rows, "gamma", weights="N")
        >>> prices = jg.tariff(frequency, severity)
        >>> prices.to_csv("rates.csv")
        >>> jg.read_table("rates.csv").relativity.round(2).tolist()
        [200.0, 1.0, 6.0]
        """
        write_csv(path, [self.rate_table()])

    def to_sql(
        self, table: str | tuple[str, ...] = "policies", dialect: str = "sqlite", *, name: str = "premium"
    ) -> str:
        """One SELECT that gives a table's rows with their premiums, by applying `rate_table`.

        The premium is that of `predict`, to within the rate table's `error` for a curve. It is NULL for an
        unseen level, a missing value, or a number outside a curve's range.

        Parameters
        ----------
        table : str or tuple of str, default "policies"
            The name of the table or view, or its schema and its name.
        dialect : {"sqlite", "duckdb", "postgresql"}, default "sqlite"
            The database that will run the query.
        name : str, default "premium"
            The name of the new column. Choose one that the table does not have.

        Returns
        -------
        str
            The query, with no closing semicolon.

        Examples
        --------
        >>> import sqlite3
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> rows["cost"] = [0, 500, 300, 0, 3000, 1800]
        >>> frequency = jg.glm("N ~ zone", rows, exposure="t")
        >>> severity = jg.glm("cost / N ~ zone", rows, "gamma", weights="N")
        >>> query = jg.tariff(frequency, severity).to_sql()
        >>> database = sqlite3.connect(":memory:")
        >>> _ = database.execute("CREATE TABLE policies AS SELECT 'b' AS zone, 0.5 AS t")
        >>> round(database.execute(query).fetchone()[-1], 2)
        600.0
        >>> database.close()
        """
        columns = {column for model in self._models for column in model.schema.types}
        columns.update(*(model.recipe.prior.columns for model in self._models if model.recipe.prior))
        return rates_to_sql(self.rate_table(), columns, table, dialect, name)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write `rate_table` as an Excel workbook.

        The sheet "Rates" holds the table, and "About" has the formulas, the notes and how to use it.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an old file stays as it was.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
        >>> rows["cost"] = [0, 500, 300, 0, 3000, 1800]
        >>> frequency = jg.glm("N ~ zone", rows, exposure="t")
        >>> severity = jg.glm("cost / N ~ zone", rows, "gamma", weights="N")
        >>> prices = jg.tariff(frequency, severity)
        >>> prices.to_excel("rates.xlsx")
        >>> jg.read_table("rates.xlsx", sheet="Rates").relativity.round(2).tolist()
        [200.0, 1.0, 6.0]
        """
        table = self.rate_table()
        unit = table.exposure_column[0]
        exposure = "" if pd.isna(unit) else f"the exposure, {unit}, times "
        use = (
            f"The premium is {exposure}the base premium times one relativity from each term. A policy's row "
            "is the one whose `label` it holds in `column`, or whose band from `from` to `to` it lies in. "
            "Where the rule is to interpolate, interpolate the logarithm of the relativity in `value`."
        )
        notes = dict.fromkeys([*self.notes, *self._table_notes(), *row_notes(table)])
        about = [*self._facts(), ("Use", use), *(("Note", note) for note in notes)]
        write_workbook(path, {"Rates": table, "About": pd.DataFrame(about, columns=["item", "value"])})

    def _facts(self, with_base: bool = True) -> list[tuple[str, str]]:
        if self.frequency is None:
            facts = [("Model", "none, as the rates were read from a table")]
        elif self.severity is None:
            facts = [("Model", self.frequency.formula)]
        else:
            facts = [("Frequency", self.frequency.formula), ("Severity", self.severity.formula)]
        if with_base:
            base = self.base
            estimate, lower, upper = map(format_number, base[["estimate", "lower", "upper"]])
            facts.append(
                ("Base premium", estimate if np.isnan(base.lower) else f"{estimate} ({lower} to {upper})")
            )
        if np.isfinite(self.predicted_cost) and self.actual_cost > 0:
            share = self.predicted_cost / self.actual_cost
            total = f"{self.predicted_cost:,.0f} predicted, {self.actual_cost:,.0f} actual ({share:.1%})"
            facts.append(("Total" if self.severity is None else "Total cost", total))
        return facts

    def _document(self) -> Document:
        try:
            table = self.relativities
        except InputError as error:  # the tariff still prices
            return Document("Tariff", self._facts(with_base=False), [], [*self.notes, str(error)])
        notes = list(self.notes)
        if self.severity is None:
            table = table.drop(columns=["frequency", "severity"])
        if self.frequency is None:
            table = table.dropna(axis="columns", how="all")
        for title, effect in self._titled_effects.items():
            if (levels := len(effect.posterior.means)) > _MOST_PRINTED_GROUPS:
                table = table[table.index.get_level_values(0) != title]
                notes.append(f"The {levels:,} relativities of `{title}` are not printed.")
        return Document("Tariff", self._facts(), [("Relativities", table)], notes)


def _as_lists(points: Mapping[str, Any] | None) -> dict[str, list[float]] | None:
    return None if points is None else {name: list(map(float, own)) for name, own in points.items()}


def body_of(prices: Tariff) -> dict[str, Any]:
    settings = {
        "level": prices.level,
        "values": _as_lists(prices.values),
        "predicted_cost": prices.predicted_cost,
        "actual_cost": prices.actual_cost,
        "notes": prices.notes,
        "ranges": _as_lists(prices.ranges),
        "posterior": prices.posterior,
        "adjustments": prices.adjustments,
    }
    fits = [fit for fit in (prices.frequency, prices.severity) if fit is not None]
    return tariff_body(fits, prices._rates, prices.posterior, settings)  # noqa: SLF001  (its own module's)


def premiums_of(prices: Tariff, table: Table, unseen: str, type: str = "response") -> Parts[pd.Series]:
    return prices._pricer.premiums(table, type, False, unseen)  # noqa: SLF001


def models_of(prices: Tariff) -> list[Model]:
    return prices._models  # noqa: SLF001


def rates_of(prices: Tariff) -> pd.DataFrame:
    """As `rate_table`, with no warnings."""
    return prices._rate_table().table  # noqa: SLF001


def tariff_from_table(rates: pd.DataFrame, notes: Sequence[str] = ()) -> Tariff:
    """From a rate table that has been checked."""
    return Tariff(None, None, 0.95, None, np.nan, np.nan, tuple(notes), _rates=joined([rates]))


def rating_of(prices: Tariff) -> Rating:
    return prices._rating  # noqa: SLF001


def _for_whole_exposure(frequency: Model) -> Model:
    """The model that predicts a row's number of claims, even if it was fitted to their rate."""
    return frequency.with_roles(Roles(frequency.unit, frequency.recipe.roles.imposed))


def _alone(model: Model) -> Model:
    """A ready-made pure premium is a rate for each unit of its weights, as it is in `validate`."""
    if model.unit is None and model.recipe.weights is not None:
        return model.with_roles(Roles(column_node(model.recipe.weights), model.recipe.roles.imposed))
    return _for_whole_exposure(model)


def per_claim_of(frequency: Fit, severity: Fit) -> PerClaim:
    return per_claim(
        as_product(model_of(severity)), totals_of(severity), model_of(frequency), totals_of(frequency)
    )
