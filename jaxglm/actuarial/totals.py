"""Sums by level, straight from a table or from a fit's rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.opening import as_table
from jaxglm.design.frames import Frame, ResponseRange
from jaxglm.design.reading import learn_frames, warn_of_lost_rows
from jaxglm.design.recipe import Recipe
from jaxglm.design.selection import Selection
from jaxglm.formula.syntax import Node
from jaxglm.formula.terms import Formula
from jaxglm.models.grouping import Grouping, find_grouping
from jaxglm.models.rows import node_for, nodes_for
from jaxglm.runtime.parts import Parts

CLAIM_COUNTS = ResponseRange("a number of claims", 0.0)


def sum_by(cells: np.ndarray, columns: dict[str, Any]) -> pd.DataFrame:
    member, keys = pd.factorize(cells, sort=True, use_na_sentinel=False)

    def total(column: Any) -> np.ndarray:
        return (
            np.bincount(member, minlength=len(keys)) * column
            if np.ndim(column) == 0
            else np.bincount(member, column, len(keys))
        )

    return pd.DataFrame({name: total(column) for name, column in columns.items()}, keys)


def merged(pieces: Sequence[pd.DataFrame]) -> pd.DataFrame:
    if len(pieces) == 1:
        return pieces[0]
    together = pd.concat(pieces)
    return together.groupby(level=list(range(together.index.nlevels)), dropna=False).sum()


def totals(
    frames: Parts[Frame], grouping: Grouping | None, columns: Callable[[Frame], dict[str, Any]]
) -> pd.DataFrame:
    """A row for each occupied cell of `grouping`, or the one row "all"."""

    def piece(frame: Frame) -> pd.DataFrame:
        counted = {name: frame.counted(column) for name, column in columns(frame).items()}
        return sum_by(np.zeros(frame.size, int) if grouping is None else grouping.cells(frame), counted)

    table = merged(frames.gather(piece))
    return table.set_axis(["all"] if grouping is None else grouping.index(table.index.to_numpy(np.intp)))


def read_columns(
    data: Any,
    purpose: str,
    claims: str,
    exposure: str | None,
    by: Any,
    allowed: ResponseRange,
    weights: str | None = None,
    others: Sequence[Node] = (),
    freq_weights: str | None = None,
) -> tuple[Parts[Frame], Grouping | None]:
    """A response and its exposure under the rules of a fit, with the variables `others` beside them."""
    table = as_table(data)
    nodes = [] if by is None else nodes_for(table, by, "by")
    response = node_for(table, claims, "claims")
    duration = None if exposure is None else node_for(table, exposure, "exposure")
    offsets = (
        () if duration is None else (Node("call", "log", f"log({duration.text})", (duration,), (None,)),)
    )
    formula = Formula("", response, tuple((node,) for node in (*nodes, *others)), True, offsets, ())
    selection = Selection.resolve(table, None, freq_weights)
    recipe = Recipe.resolve(formula, table, weights, None, None, selection=selection)
    read = learn_frames(recipe, table, allowed)
    warn_of_lost_rows(read.findings, purpose, "claims" if allowed.low == 0 else f"`{response.title}`")
    return read.frames, find_grouping(read.frames, nodes) if nodes else None
