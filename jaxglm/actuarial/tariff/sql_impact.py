"""The capped premiums of `impact` as one SELECT."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.capping import Cap
from jaxglm.actuarial.tariff.keys import Key
from jaxglm.actuarial.tariff.premiums import Prices, read_numbers
from jaxglm.actuarial.tariff.sql import check_names, premium, select
from jaxglm.actuarial.tariff.sql_columns import Columns
from jaxglm.actuarial.tariff.sql_dialect import ALIAS, Dialect, case, column, identifier
from jaxglm.actuarial.tariff.sql_fit import prediction
from jaxglm.actuarial.tariff.sql_terms import Cell, cells_by_term, term_figure
from jaxglm.actuarial.tariff.tariff import Tariff
from jaxglm.data.table import Table
from jaxglm.errors import InputError, counted, warn
from jaxglm.models.fit import Fit, model_of


def _premium(columns: Columns, prices: Prices, argument: str) -> tuple[str, pd.DataFrame | None]:
    """With the table of terms that it applies, if `predict` may price more policies than that does."""
    if isinstance(prices, Tariff):
        rates = prices.rate_table()
        return premium(columns, rates), None if prices.frequency is None else rates
    if isinstance(prices, Fit):
        value, rates = prediction(columns, prices)
        if (weights := model_of(prices).recipe.rate_weights) is not None:
            value = f"{value} * {columns.dialect.as_number(column(weights)).or_null}"
        return value, rates
    if isinstance(prices, str):
        return columns.dialect.as_number(column(prices)).or_null, None
    raise InputError(
        f"`{argument}` was given to `impact` as values, which a query cannot read. Make them a column of the "
        "data and of the database's table, and give `impact` its name."
    )


def _ends(cells: Sequence[Cell]) -> dict[str, tuple[float, float]]:
    """Of each column in which a term is a curve."""
    ends: dict[str, tuple[float, float]] = {}
    for key in (key for cell in cells for key in cell.keys if key.match == "value"):
        low, high = ends.get(key.column, (math.inf, -math.inf))
        ends[key.column] = (min(low, key.value), max(high, key.value))
    return ends


def _warn_beyond_curves(rates: pd.DataFrame, argument: str, data: Table) -> None:
    for title, cells in cells_by_term(rates).items():
        for name, (low, high) in _ends(cells).items():
            values = read_numbers(data, name, argument) if name in data.names else np.zeros(0)
            if beyond := int(np.count_nonzero((values < low) | (values > high))):
                warn(
                    f"The query gives NULL in {counted(beyond, 'row')} of the data, where `{name}` is "
                    f"outside {low:g} to {high:g}, the range of the term `{title}` of `{argument}`. Widen "
                    "it with "
                    "`ranges=` in `tariff`."
                )


def _anywhere(key: Key) -> Key:
    return (
        Key(key.column, "band", low=-math.inf, high=math.inf, closed="both") if key.match == "value" else key
    )


def _unlisted(columns: Columns, rates: pd.DataFrame) -> Iterator[str]:
    """The tests that a policy has no row in a table, although `predict` may have a price for it."""
    number = columns.dialect.number
    for title, cells in cells_by_term(rates).items():
        for name, (low, high) in _ends(cells).items():
            x = columns.dialect.as_number(columns.source(name))
            yield f"{x.is_valid} AND {x.value} NOT BETWEEN {number(low)} AND {number(high)}"
        gaps = dict.fromkeys(
            Cell(tuple(map(_anywhere, keys)), 1.0) for keys, figure in cells if not math.isfinite(figure)
        )
        if gaps:
            yield f"{term_figure(columns, title, list(gaps))} = 1"


def _capped(dialect: Dialect, cap: Cap, factor: float, new: str, old: str, unlisted: Sequence[str]) -> str:
    number = dialect.number
    scaled = f"{number(factor)} * {new}"
    floor = f"{old} * {number(1 + cap.lower)}"
    ceiling = f"{old} * {number(1 + cap.upper)}"
    # A cap that cannot be worked out gives no price, and not the uncapped one.
    unknown = [f"{old} IS NULL AND ({' OR '.join(unlisted)})"] if unlisted else []
    is_no_amount = [f"NOT ({x} >= 0 AND {x} < {number(math.inf)})" for x in (new, old)]
    branches = [(test, "NULL") for test in (*is_no_amount, *unknown)]
    branches.append((f"{old} IS NULL OR {old} = 0", new))
    branches.append((f"{scaled} < {floor}", floor))
    if cap.upper < math.inf:
        branches.append((f"{scaled} > {ceiling}", ceiling))
    return case(branches, "", scaled)


def _kept(data: Table, sides: Sequence[Prices], name: str) -> str:
    """The table's columns. Of two with one name, a later query would silently take the first."""
    taken = {own.casefold() for own in data.names}
    if name.casefold() not in taken:
        return f"{ALIAS}.*"
    if not any(isinstance(side, str) and side.casefold() == name.casefold() for side in sides):
        warn(
            f"The data has a column `{name}` already. If the database's table has too, choose another `name`."
        )
        return f"{ALIAS}.*"
    before = f"{name}_before"
    while before.casefold() in taken:
        before += "_"
    return ", ".join(
        f"{column(own)} AS {identifier(before if own.casefold() == name.casefold() else own)}"
        for own in data.names
    )


def impact_to_sql(
    sides: tuple[Prices, Prices],
    cap: Cap | None,
    factor: float,
    data: Table,
    table: str | Sequence[str],
    dialect: str,
    name: str,
) -> str:
    check_names(table, name)
    language = Dialect(dialect)
    columns = Columns(language, set(data.names))
    needed = {"new": sides[0]} if cap is None else {"new": sides[0], "old": sides[1]}
    values, rates = zip(
        *(_premium(columns, side, argument) for argument, side in needed.items()), strict=True
    )
    for argument, own in zip(needed, rates, strict=True):
        if own is not None:
            _warn_beyond_curves(own, argument, data)
    if cap is None:
        value = language.let(
            lambda new: f"CASE WHEN {new} >= 0 AND {new} < {language.number(math.inf)} THEN {new} END",
            *values,
        )
    else:
        unlisted = [] if rates[1] is None else list(dict.fromkeys(_unlisted(columns, rates[1])))
        value = language.let(lambda new, old: _capped(language, cap, factor, new, old, unlisted), *values)
    return select(language, value, table, name, _kept(data, sides, name))
