"""Who pays more and who pays less under new prices."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.capping import Cap, as_cap, rebalancing_factor
from jaxglm.actuarial.tariff.premiums import Prices, read_premiums, rows_named
from jaxglm.actuarial.tariff.sql_impact import impact_to_sql
from jaxglm.actuarial.totals import sum_by
from jaxglm.data.table import Block, Table
from jaxglm.design.findings import Findings
from jaxglm.design.frames import Frame
from jaxglm.design.reading import with_variables
from jaxglm.design.recipe import Recipe
from jaxglm.display import Document, Printable, format_number
from jaxglm.errors import InputError, counted, warn
from jaxglm.formula.terms import Formula
from jaxglm.models.grouping import find_grouping
from jaxglm.models.rows import nodes_for

_EDGES = (0, 5, 10, 15, 20, 30, 50)
"""Of the bands of change, in percent, on either side of 0."""
_PERCENT_DIGITS = 8
"""A change is rounded to these before it is banded, since 110 / 100 - 1 is a little more than 0.1."""
BANDS = [
    f"below -{_EDGES[-1]}%",
    *(f"-{far}% to {-near}%" for near, far in reversed(list(itertools.pairwise(_EDGES)))),
    "no change",
    *(f"{'+' if near else ''}{near}% to +{far}%" for near, far in itertools.pairwise(_EDGES)),
    f"above +{_EDGES[-1]}%",
]
NO_CHANGE = BANDS.index("no change")


def _bands(change: np.ndarray) -> np.ndarray:
    percent = np.round(100 * change, _PERCENT_DIGITS)
    return NO_CHANGE + np.sign(percent).astype(int) * np.searchsorted(_EDGES, np.abs(percent))


def _with_change(sums: pd.DataFrame) -> pd.DataFrame:
    return sums.astype({"rows": np.int64}).assign(change=sums.new / sums.old - 1)


def _bare_frame(block: Block) -> Frame:
    return Frame(block.index, None, len(block), {}, None, None, None, None, Findings())


@dataclass(frozen=True, repr=False, eq=False)
class Impact(Printable):
    """New premiums against old ones. `impact` returns it.

    Its tables hold the rows that have a change. Their columns are the number of `rows`; the totals
    `exposure`, `old` and `new`, the last after any cap; and `change`, which is `new` over `old`, less 1.

    Attributes
    ----------
    premium : pandas.Series
        Each row's new premium, after any cap. It is NaN where the new prices give none.
    change : pandas.Series
        Each row's `premium` over its old one, less 1. It is NaN if either is missing, or the old one is 0.
    table : pandas.DataFrame
        The table by band of change, with every band. A change on an edge is in the band nearer to 0.
    cap : tuple of float or None
        The least and the greatest change allowed.
    factor : float
        What the new premiums were multiplied by before they were capped. It is 1 without a cap.
    notes : tuple of str
        What was left out of the comparison.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"new": [80, 100, 120], "old": [100, 100, 100]}
    >>> jg.impact("new", "old", rows).table.query("rows > 0").new.to_dict()
    {'-20% to -15%': 80.0, 'no change': 100.0, '+15% to +20%': 120.0}
    """

    premium: pd.Series
    change: pd.Series
    table: pd.DataFrame
    cap: tuple[float, float] | None
    factor: float
    notes: tuple[str, ...]
    _data: Table
    _compared: np.ndarray
    _amounts: dict[str, np.ndarray]
    _sides: tuple[Prices, Prices]

    def by(self, column: str, *others: str) -> pd.DataFrame:
        """The old and new premiums by any columns, in the tariffs or not.

        Parameters
        ----------
        column, *others : str
            Columns of the data, or expressions in them such as `"cut(age, 4)"`.

        Returns
        -------
        pandas.DataFrame
            The columns of `table`, with a row for each occupied cell. A missing value has a row too.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"zone": list("aab"), "new": [80, 100, 120], "old": [100, 100, 100]}
        >>> jg.impact("new", "old", rows).by("zone").change.round(2).to_dict()
        {'a': -0.1, 'b': 0.2}
        """
        data = self._data
        nodes = nodes_for(data, [column, *others] if others else column, "column")
        formula = Formula("", None, tuple((node,) for node in nodes), True, (), ())
        recipe = Recipe.resolve(formula, data, None, None, None)
        bare = data.blocks(recipe.scope.columns(nodes, learning=False)).map(_bare_frame)
        frames = with_variables(recipe, data, bare, nodes, allow_missing=True)
        grouping = find_grouping(frames, nodes)
        sums = sum_by(np.concatenate(frames.gather(grouping.cells))[self._compared], self._amounts)
        return _with_change(sums).set_axis(grouping.index(sums.index.to_numpy(np.intp)))

    def to_sql(
        self, table: str | tuple[str, ...] = "policies", dialect: str = "sqlite", *, name: str = "premium"
    ) -> str:
        """One SELECT that gives a table's rows with their new premiums, after any cap.

        The query holds `factor` as it was found on the data. It gives `premium`, to within the rate table's
        `error` for a curve, and NULL for a number outside a curve's range in either set of prices. A column
        of premiums must have been given to `impact` by its name.

        Parameters
        ----------
        table : str or tuple of str, default "policies"
            The name of the table or view, or its schema and its name.
        dialect : {"sqlite", "duckdb", "postgresql"}, default "sqlite"
            The database that will run the query.
        name : str, default "premium"
            The name of the new column. If `new` or `old` is a column of that name, the query lists the data's
            columns one by one, and gives that one as `premium_before`, or likewise.

        Returns
        -------
        str
            The query, with no closing semicolon.

        Examples
        --------
        >>> import sqlite3
        >>> import jaxglm as jg
        >>> rows = {"new": [70, 100, 130], "old": [100, 100, 100]}
        >>> query = jg.impact("new", "old", rows, cap=(-0.1, 0.15)).to_sql()
        >>> database = sqlite3.connect(":memory:")
        >>> _ = database.execute("CREATE TABLE policies AS SELECT 130 AS new, 100 AS old")
        >>> round(database.execute(query).fetchone()[-1], 2)
        115.0
        >>> database.close()
        """
        cap = None if self.cap is None else Cap(*self.cap)
        return impact_to_sql(self._sides, cap, self.factor, self._data, table, dialect, name)

    def _document(self) -> Document:
        table = self.table
        rows = table.rows.sum()
        old = table.old.sum()
        new = table.new.sum()
        facts = [
            ("Rows", f"{rows:,}"),
            ("Old premium", format_number(old, 7)),
            ("New premium", f"{format_number(new, 7)} ({new / old - 1:+z.1%})"),
            ("Pay more", f"{table.rows.iloc[NO_CHANGE + 1 :].sum() / rows:.1%} of rows"),
            ("Pay less", f"{table.rows.iloc[:NO_CHANGE].sum() / rows:.1%} of rows"),
        ]
        if self.cap is not None:
            facts.append(
                ("Cap", f"{Cap(*self.cap).describe()}, after a factor of {format_number(self.factor)}")
            )
        return Document("Impact", facts, [("By band of change", table[table.rows > 0])], self.notes)


def impact(
    new: Prices,
    old: Prices,
    data: object,
    *,
    cap: tuple[float | None, float | None] | None = None,
    exposure: str | None = None,
    unseen: str = "raise",
) -> Impact:
    """Compare each policy's new premium with its old one, and limit the changes if asked.

    A row that lacks either premium, or whose old one is 0, has no change. It is left out of the tables and
    of the cap, with a warning, and keeps its new premium as it is. If a model has `freq_weights` and the
    data has that column, each row counts so many times.

    Parameters
    ----------
    new, old : Tariff, Fit, str, pandas.Series or numpy.ndarray
        A tariff, a fit, or a column of premiums, by its name or its values. A premium is for the row's own
        exposure, so a column must be too. A fit of a rate is multiplied by its weights.
    data : table
        The policies. A Dask frame is refused.
    cap : tuple of float, optional
        The least and the greatest change, such as (-0.1, 0.15), with None for no limit. All new premiums are
        first multiplied by one factor, such that the capped ones have the total of the uncapped. It is an
        error if no factor does that.
    exposure : str, optional
        The column of exposures for the tables. By default it is the exposure of `new`, or else of `old`, and
        1 for each row if both are columns. It changes no premium.
    unseen : {"raise", "nan"}, default "raise"
        Whether a level that has no price is an error, or leaves its row without a premium.

    Returns
    -------
    Impact
        Each row's premium and change, and their totals by band of change or by any column.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"new": [70, 100, 130], "old": [100, 100, 100]}
    >>> capped = jg.impact("new", "old", rows, cap=(-0.1, 0.15))
    >>> capped.premium.round(2).tolist(), round(capped.factor, 2)
    ([90.0, 95.0, 115.0], 0.95)
    """
    limits = None if cap is None else as_cap(cap)
    priced = read_premiums("impact", {"new": new, "old": old}, data, exposure, unseen)
    premium = priced.first.copy()
    before = priced.second
    repeats = priced.repeats
    has_change = ~np.isnan(premium) & (before > 0)
    compared = has_change & (repeats > 0)
    if not compared.any():
        raise InputError("No row has both a new premium and an old one above 0. Check `new` and `old`.")
    gaps = {
        "no new premium": np.isnan(premium),
        "no old premium": ~np.isnan(premium) & np.isnan(before),
        "an old premium of 0": (premium > 0) & (before == 0),
    }
    notes = [
        f"`impact` leaves out {rows_named(lost, priced.index)} with {reason}."
        for reason, rows in gaps.items()
        if (lost := rows & (repeats > 0)).any()
    ]
    if (unmeasured := compared & np.isnan(priced.exposure)).any():
        notes.append(f"The exposure is missing in {counted(unmeasured.sum(), 'row')}, and counts as 0 there.")
    factor = 1.0
    if limits is not None:
        factor = rebalancing_factor((premium * repeats)[compared], (before * repeats)[compared], limits)
        premium[has_change] = limits.apply(factor * premium[has_change], before[has_change])
    change = premium / np.where(has_change, before, np.nan) - 1
    if limits is not None:
        change = np.clip(change, *limits)  # the division can round to just beyond a limit
    for note in notes:
        warn(note)
    columns = {"rows": 1, "exposure": np.nan_to_num(priced.exposure), "old": before, "new": premium}
    amounts = {name: (column * repeats)[compared] for name, column in columns.items()}
    sums = sum_by(_bands(change[compared]), amounts).reindex(range(len(BANDS)), fill_value=0)
    return Impact(
        pd.Series(premium, priced.index, name="premium"),
        pd.Series(change, priced.index, name="change"),
        _with_change(sums).set_axis(pd.Index(BANDS, name="band")),
        None if limits is None else (limits.lower, limits.upper),
        factor,
        tuple(notes),
        priced.table,
        compared,
        amounts,
        (new, old),
    )
