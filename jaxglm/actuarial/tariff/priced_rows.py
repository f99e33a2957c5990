"""A table's rows with a tariff's premium beside the actual cost, in the form that `validate` sums."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.tariff import Tariff, premiums_of, rating_of
from jaxglm.actuarial.totals import read_columns
from jaxglm.data.table import Table
from jaxglm.design.frames import Frame, ResponseRange
from jaxglm.design.reading import with_variables
from jaxglm.design.roles import is_weighted_ratio, ratio_parts
from jaxglm.errors import InputError, counted, warn
from jaxglm.formula.syntax import Node
from jaxglm.models.fit import model_of
from jaxglm.models.rows import Rows, RowSource

_PREMIUM = "(the tariff's premium)"
"""A key among a frame's values that no expression has."""


class PricedRows(Rows):
    @property
    def exposure(self) -> np.ndarray:
        return np.ones(len(self)) if self.frame.exposure is None else self.frame.exposure

    @property
    def claims(self) -> np.ndarray:
        return self.response

    @property
    def expected(self) -> np.ndarray:
        return np.asarray(self.frame.values[_PREMIUM])


@dataclass(frozen=True)
class PricedSource(RowSource):
    def _on_rows(self, function: Callable[..., Any]) -> Callable[..., Any]:
        model = self.model
        return lambda frame, *others: function(PricedRows(model, frame), *others)

    def having(self, *nodes: Node, allow_missing: bool = False) -> "PricedSource":
        recipe = self.model.recipe
        scope = recipe.scope.extended(nodes, self.table.names, self.model.options.env)
        frames = with_variables(
            dataclasses.replace(recipe, scope=scope), self.table, self.frames, list(nodes), allow_missing
        )
        return dataclasses.replace(self, frames=frames)


def _name(node: Node) -> str:
    return node.value if node.kind == "name" else f"({node.text})"


def _usual_actual(prices: Tariff) -> str:
    """The total that the last fit's response is made from, where the formula leaves no doubt of it."""
    if prices.frequency is not None:
        recipe = model_of(prices.severity or prices.frequency).recipe
        response = recipe.formula.response
        parts = ratio_parts(response)
        if parts is not None and is_weighted_ratio(recipe.formula, recipe.weights):
            return _name(parts[0])
        if prices.severity is None and recipe.weights is None and response is not None:
            return _name(response)
    raise InputError('`validate` needs the column of each row\'s actual total, as in actual="cost".')


def _priced_part(frame: Frame, premium: pd.Series) -> Frame:
    assert frame.response is not None
    premiums = premium.to_numpy()
    has_price = ~np.isnan(premiums)
    own = frame.keep(has_price)
    kept = has_price if frame.mask is None else has_price & frame.mask
    return dataclasses.replace(
        frame,
        kept=kept,
        size=int(kept.sum()),
        values={_PREMIUM: premiums[kept]},
        response=frame.response[own],
        exposure=None if frame.exposure is None else frame.exposure[own],
        offset=None,
        repeats=None if frame.repeats is None else frame.repeats[own],
    )


def _unpriced(frame: Frame, premium: pd.Series) -> np.ndarray:
    """The number of rows without a price, and their actual total."""
    assert frame.response is not None
    lacks_price = frame.keep(premium.isna().to_numpy()).astype(float)
    return np.array([frame.counted(lacks_price).sum(), frame.counted(lacks_price * frame.response).sum()])


def priced_source(prices: Tariff, table: Table, actual: str | None, unseen: str) -> tuple[RowSource, int]:
    """The rows that have a price, and the number of those that have none."""
    model = rating_of(prices).models[0]
    actual = _usual_actual(prices) if actual is None else actual
    if not isinstance(actual, str):
        raise InputError(f"`actual` must name a column of the data, not be a {type(actual).__name__}.")
    premiums = premiums_of(prices, table, unseen)
    exposure = None if model.unit is None else _name(model.unit)
    allowed = ResponseRange("`validate`")
    frames, _ = read_columns(
        table, "`validate`", actual, exposure, None, allowed, freq_weights=model.options.freq_weights
    )
    unpriced, their_total = frames.sum(_unpriced, premiums)
    frames = frames.map(_priced_part, premiums)
    if not frames.sum(lambda frame: frame.size):
        raise InputError("The tariff has a price for none of these rows. Check them with `predict`.")
    if unpriced:
        warn(
            f"`validate` leaves out {counted(unpriced, 'row')} with no price, for a new level or a missing "
            f"value, and with them a total of {their_total:,.6g} in `{actual}`."
        )
    source = PricedSource(model, model.schema.read(table), frames)
    variables = [variable.node for variable in model.coding.variables.values()]
    return source.having(*variables), int(unpriced)
