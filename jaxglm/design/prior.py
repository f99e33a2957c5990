"""The rates that a fit starts from. They reach its frames as one more column of the table."""

import functools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.columns import Factor, is_missing
from jaxglm.data.table import Block, Table
from jaxglm.design.roles import column_node
from jaxglm.errors import InputError
from jaxglm.formula.syntax import Node
from jaxglm.runtime.parts import Parts

PRIOR_RATE = column_node("(the prior's rate)")
MISSING_INPUT = "(the prior's missing column)"
"""A factor beside the rates, if some are NaN: the column whose missing value left each row without one."""
NO_PRICE = "(the prior's refusal)"
"""Another: for the other rows without a rate, the error that says why."""


class Prior:
    """Rates for one unit of exposure. `prices` is the tariff that has them, without any rows."""

    prices: object

    @property
    def unit(self) -> Node | None:
        raise NotImplementedError

    @property
    def imposed(self) -> list[Node]:
        """The offsets that are in the rates."""
        return []

    @property
    def columns(self) -> list[str]:
        raise NotImplementedError

    def labels(self, column: str) -> list[Any]:
        """The levels of a column that have a rate of their own."""
        raise NotImplementedError

    def rates(self, table: Table, unseen: str) -> Parts[np.ndarray]:
        raise NotImplementedError

    def rate_table(self) -> pd.DataFrame:
        raise NotImplementedError

    def saved(self) -> dict[str, Any]:
        raise NotImplementedError


def _with_rates(block: Block, rates: np.ndarray, gaps: Mapping[str, Factor] | None = None) -> Block:
    return Block(block.index, block.arrays, {**block.converted, PRIOR_RATE.value: rates, **(gaps or {})})


def _missing_inputs(columns: list[str], rates: np.ndarray, inputs: Block) -> np.ndarray:
    """For a row without a rate, the place of a column that it lacks, or the place after them all. Else -1."""
    lacks_rate = np.isnan(rates)
    places = np.where(lacks_rate, len(columns), -1)
    for place, name in enumerate(columns):
        places[lacks_rate & is_missing(inputs[name])] = place
    return places


def _gaps(columns: list[str], refusal: str | None, places: np.ndarray) -> dict[str, Factor]:
    # A mark such as "NA" is missing to the prior, though the raw column holds it as text.
    is_refused = (places == len(columns)) & (refusal is not None)
    return {
        MISSING_INPUT: Factor(np.where(is_refused, -1, places), [*columns, "prior"], "text"),
        NO_PRICE: Factor(np.where(is_refused, 0, -1), [refusal], "text"),
    }


class PriorTable(Table):
    """A table with the column `PRIOR_RATE`. The prior reads its own columns from `source`, in its own way."""

    def __init__(self, table: Table, prior: Prior, source: Table | None = None) -> None:
        self.table = table
        self.prior = prior
        self.source = source or table
        self.names = [*(name for name in table.names if name != PRIOR_RATE.value), PRIOR_RATE.value]
        self.row_labels = table.row_labels | {PRIOR_RATE.value}
        self.on_cluster = table.on_cluster

    def blocks(self, names: Iterable[str]) -> Parts[Block]:
        wanted = self.require(names)
        blocks = self.table.blocks(name for name in wanted if name != PRIOR_RATE.value)
        if PRIOR_RATE.value not in wanted:
            return blocks
        # Whether a row without a rate is an error depends on whether the frame keeps that row.
        rates = self.prior.rates(self.source, "nan")
        if not rates.sum(lambda own: int(np.isnan(own).any())):
            return blocks.map(_with_rates, rates)
        columns = [name for name in self.prior.columns if name in self.source.names]
        places = rates.map(functools.partial(_missing_inputs, columns), self.source.blocks(columns))
        # Asking why prices every row again, which missing values alone do not call for.
        is_unexplained = places.sum(lambda own: int((own == len(columns)).any()))
        refusal = self._refusal() if is_unexplained else None
        return blocks.map(_with_rates, rates, places.map(functools.partial(_gaps, columns, refusal)))

    def _refusal(self) -> str | None:
        try:
            self.prior.rates(self.source, "raise")
        except InputError as error:
            return str(error)
        return None

    def assemble(self, parts: Parts[Any], pick: Any) -> Any:
        return self.table.assemble(parts, pick)

    def together(self, names: list[str] | None) -> Table:
        return PriorTable(self.source.together(names), self.prior)

    def expecting(self, text: Mapping[str, Collection[str]], numbers: Collection[str]) -> Table:
        numbers = [name for name in numbers if name != PRIOR_RATE.value]
        return PriorTable(self.table.expecting(text, numbers), self.prior, self.source)


def with_prior(table: Table, prior: Prior | None) -> Table:
    return table if prior is None else PriorTable(table, prior)
