"""Experience by two factors, as a grid with margins."""

from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.rating import MOST_CELLS
from jaxglm.actuarial.tariff.relativities import experience_by, with_ratios
from jaxglm.data.opening import as_table
from jaxglm.data.table import Table
from jaxglm.errors import InputError, check_choice
from jaxglm.models.rows import nodes_for

_OF_CLAIMS = ("frequency", "exposure", "claims")
_OF_COST = ("pure_premium", "severity", "cost")


def check_two_factors(table: Table, by: Any) -> None:
    nodes = [] if by is None else nodes_for(table, by, "by")
    if len(nodes) != 2 or nodes[0].key == nodes[1].key:
        raise InputError(f'`by` must name two different factors, as in ["zone", "age"], not {by!r}.')


def as_grid(column: pd.Series, empty: float) -> pd.DataFrame:
    """A figure by cell, with the first factor's levels down and the second's across, in their own order."""
    down, across = column.index.levels
    if len(down) * len(across) > MOST_CELLS:
        raise InputError(
            f"`{down.name}` by `{across.name}` has over {MOST_CELLS:,} cells. Band a number with `cut()`, "
            "or list the occupied cells with `one_way`."
        )
    values = np.full((len(down), len(across)), empty)
    # A missing value has the code -1, and its level is the last.
    values[tuple(column.index.codes)] = column.to_numpy()
    return pd.DataFrame(values, down, across)


def _with_margin(levels: pd.Index) -> pd.Index:
    labels = levels.tolist()
    margin = "all"
    while margin in labels:
        margin = f"({margin})"
    return pd.Index([*labels, margin], object, name=levels.name, tupleize_cols=False)


def _with_totals(grid: pd.DataFrame) -> pd.DataFrame:
    values = np.column_stack([grid, grid.sum(axis=1)])
    values = np.vstack([values, values.sum(axis=0)])
    return pd.DataFrame(values, _with_margin(grid.index), _with_margin(grid.columns))


def two_way(
    data: Any,
    by: Any,
    claims: str,
    exposure: str | None = None,
    cost: str | None = None,
    *,
    show: str | None = None,
    freq_weights: str | None = None,
) -> pd.DataFrame:
    """Claim frequencies by two factors, as a grid with margins, with no model.

    A margin is the ratio of its totals, not the mean of its cells. The rows count as in `one_way`, which
    lists the same cells in a long table.

    Parameters
    ----------
    data : table
        The policies or cells.
    by : list of str, or str
        Two columns or expressions, in a list or as "a:b". The first goes down the grid and the second across.
    claims : str
        The column with the number of claims.
    exposure : str, optional
        The column of exposures. By default each row counts as 1.
    cost : str, optional
        The column with each row's total cost. A missing cost counts as 0 where there is no claim.
    show : {"frequency", "exposure", "claims", "pure_premium", "severity", "cost"}, optional
        The column of `one_way` to show. By default it is "frequency", or with `cost`, "pure_premium".
    freq_weights : str, optional
        The column that says how often each row occurs, as in `glm`.

    Returns
    -------
    pandas.DataFrame
        A row and a column for each level, and last the margins, "all". If a level has that name, the margin
        is "(all)". A cell with no rows has totals of 0, and ratios that are NaN.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> jg.two_way(rows, ["zone", "t"], "N", "t")  # doctest: +NORMALIZE_WHITESPACE
    t       1    2  all
    zone
    a     3.0  1.0  2.0
    b     7.0  5.0  6.0
    all   5.0  3.0  4.0
    """
    if show is None:
        show = "frequency" if cost is None else "pure_premium"
    check_choice("show", show, _OF_CLAIMS + _OF_COST)
    if show in _OF_COST and cost is None:
        raise InputError(f'show="{show}" needs `cost`, the column with the total cost of each row.')
    table = as_table(data)
    check_two_factors(table, by)
    sums = experience_by(table, by, claims, exposure, cost, freq_weights, "`two_way`")
    grids = {name: _with_totals(as_grid(sums[name], 0.0)) for name in sums.columns}
    figures = with_ratios(pd.DataFrame({name: grid.to_numpy().ravel() for name, grid in grids.items()}))
    layout = grids["claims"]
    return pd.DataFrame(figures[show].to_numpy().reshape(layout.shape), layout.index, layout.columns)
