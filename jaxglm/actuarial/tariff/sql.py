"""A rate table as one SELECT. Each term is an expression, so that no join can drop or double a policy."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from jaxglm.actuarial.tariff.sql_columns import Columns
from jaxglm.actuarial.tariff.sql_dialect import ALIAS, Dialect, identifier
from jaxglm.actuarial.tariff.sql_maths import exp, guarded_exp
from jaxglm.actuarial.tariff.sql_terms import Cell, cells_by_term, is_curve, term_figure
from jaxglm.errors import InputError


def check_names(table: str | Sequence[str], name: str) -> None:
    parts: list[Any] = list(table) if isinstance(table, tuple | list) else [table]
    if not parts or not all(isinstance(part, str) and part for part in parts):
        raise InputError(f"`table` must be a name, or a schema and a name in a tuple, not {table!r}.")
    if not isinstance(name, str) or not name:
        raise InputError(f"`name` must be the name of the new column, not {name!r}.")


def select(
    dialect: Dialect, value: str, table: str | Sequence[str], name: str, kept: str = f"{ALIAS}.*"
) -> str:
    source = ".".join(map(identifier, [table] if isinstance(table, str) else table))
    return (
        f"SELECT {kept},\n  CAST({dialect.close(value)} AS DOUBLE PRECISION) AS {identifier(name)}\nFROM "
        f"{source} AS {ALIAS}"
    )


def _finite(relativity: float) -> float:
    return relativity if relativity < math.inf else math.nan


def _relativity(columns: Columns, title: str, cells: Sequence[Cell]) -> str:
    if not is_curve(cells):
        return term_figure(columns, title, [Cell(keys, _finite(figure)) for keys, figure in cells])
    dialect = columns.dialect
    logs = [Cell(keys, -math.inf if figure == 0 else math.log(_finite(figure))) for keys, figure in cells]
    power = term_figure(columns, title, logs)
    if all(figure != 0 for _, figure in cells):
        return exp(dialect, power)
    infinity = dialect.number(math.inf)
    return dialect.let(lambda x: f"CASE WHEN {x} < {infinity} THEN {guarded_exp(dialect, x)} END", power)


def rate(columns: Columns, rates: pd.DataFrame) -> str:
    """The premium for one unit of exposure."""
    factors = [columns.dialect.number(_finite(rates.relativity.iloc[0]))]
    factors += [_relativity(columns, title, cells) for title, cells in cells_by_term(rates).items()]
    return "\n  * ".join(factors)


def premium(columns: Columns, rates: pd.DataFrame) -> str:
    exposure = rates.exposure_column.iloc[0]
    if not isinstance(exposure, str):
        return rate(columns, rates)
    return f"{columns.amount(columns.source(exposure))}\n  * {rate(columns, rates)}"


def rates_to_sql(
    rates: pd.DataFrame, columns: Collection[str], table: str | Sequence[str], dialect: str, name: str
) -> str:
    """`columns` are the fits' raw columns, which tell the expression `a / b` from a column of that name."""
    check_names(table, name)
    language = Dialect(dialect)
    return select(language, premium(Columns(language, columns), rates), table, name)
