"""The exposure and claims behind each cell of a rate table."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.axes import Axis
from jaxglm.actuarial.tariff.inherited import Inherited
from jaxglm.actuarial.tariff.rating import RatingTerm
from jaxglm.data.table import Block
from jaxglm.formula.evaluate import Evaluator
from jaxglm.models.rows import Rows, RowSource

_SUMS = ["exposure", "claims", "expected"]


def _unknown(term: RatingTerm | Inherited) -> pd.DataFrame:
    return pd.DataFrame(np.nan, range(term.size), _SUMS)


def experience(terms: Sequence[RatingTerm | Inherited], source: RowSource | None) -> list[pd.DataFrame]:
    """For each term, each cell's `exposure`, `claims` and `expected` claims.

    NaN where the rows cannot say.
    """
    if source is None:
        return list(map(_unknown, terms))
    fitted = iter(_of_fitted([term for term in terms if isinstance(term, RatingTerm)], source))
    return [next(fitted) if isinstance(term, RatingTerm) else _of_inherited(term, source) for term in terms]


def _level_sums(levels: np.ndarray, size: int, rows: Rows, nearest: np.ndarray) -> np.ndarray:
    cells = levels[rows.frame.keep(nearest)]
    return np.array([np.bincount(cells, rows.frame.counted(getattr(rows, name)), size + 1) for name in _SUMS])


def _of_inherited(term: Inherited, source: RowSource) -> pd.DataFrame:
    tabled = term.tabled
    if not set(tabled.columns) <= set(source.table.names):
        return _unknown(term)
    nearest = tabled.map(tabled.nearest_rows, source.table, bool(source.model.recipe.selection.nodes))
    levels = np.append(tabled.level_of_row, term.size)
    sums = source.sum(functools.partial(_level_sums, levels, term.size), nearest)
    return pd.DataFrame(sums[:, : term.size].T, columns=_SUMS)


def _of_fitted(terms: Sequence[RatingTerm], source: RowSource) -> list[pd.DataFrame]:
    coding = source.model.coding

    def columns_to_read(axis: Axis) -> list[str]:
        if axis.owner.coding is coding and axis.node.key in coding.variables:
            return []
        return axis.owner.recipe.scope.columns([axis.node], learning=False)

    def can_be_read(term: RatingTerm) -> bool:
        return all(set(columns_to_read(axis)) <= set(source.table.names) for axis in term.listed)

    known = list(filter(can_be_read, terms))
    to_read = [axis for term in known for axis in term.listed if columns_to_read(axis)]
    owners = list({id(axis.owner): axis.owner for axis in to_read}.values())
    # The table may hold rows that the fit left out, and their labels need match nothing.
    lenient = bool(source.model.recipe.selection.nodes)
    blocks = [
        owner.schema.read(source.table, lenient).blocks(
            name for axis in to_read if axis.owner is owner for name in columns_to_read(axis)
        )
        for owner in owners
    ]

    def sums(rows: Rows, *own_blocks: Block) -> list[np.ndarray]:
        evaluators = [
            Evaluator(owner.recipe.scope, block) for owner, block in zip(owners, own_blocks, strict=True)
        ]

        def places(axis: Axis) -> np.ndarray:
            if not columns_to_read(axis):
                return axis.places(rows.frame.values[axis.node.key])
            evaluator = next(e for e, owner in zip(evaluators, owners, strict=True) if owner is axis.owner)
            return axis.places(rows.frame.keep(evaluator.column(axis.node)))

        columns = [rows.frame.counted(getattr(rows, name)) for name in _SUMS]
        tables = []
        for term in known:
            codes = np.array([places(axis) for axis in term.listed], np.intp)
            cells = np.where(
                (codes >= 0).all(axis=0), np.ravel_multi_index(tuple(codes), term.shape, "clip"), term.size
            )
            tables.append(
                np.array([np.bincount(cells, column, term.size + 1)[: term.size] for column in columns])
            )
        return tables

    found = dict(zip(known, source.sum(sums, *blocks), strict=True))
    return [pd.DataFrame(found[term].T, columns=_SUMS) if term in found else _unknown(term) for term in terms]
