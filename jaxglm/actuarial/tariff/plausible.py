"""Numbers so far from those of the fitted rows that they are more likely a mistake than a policy."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxglm.data.table import Block
from jaxglm.design.findings import Tally
from jaxglm.design.roles import column_node
from jaxglm.design.schema import Extent
from jaxglm.models.model import Model

# How far a number may lie beyond the fitted range, in widths of that range. New rows pass a sample's largest
# amount many times over, but hardly pass its largest age.
_WIDTHS = 3
_WIDTHS_IN_A_TAIL = 15
_TAIL_RATIO = 3
"""A side is a tail if its end is this many times as far from the median as the other."""
# A range of two calendar years, or of 0 and 1 claims, is too narrow to measure by.
_LEAST_WHOLE_WIDTH = 3
_LEAST_RELATIVE_WIDTH = 0.0015


class Plausible(NamedTuple):
    """A column ran from `low` to `high` in the fits, and is believed from `least` to `most`."""

    low: float
    high: float
    least: float
    most: float


def _plausible(extents: Sequence[Extent], widened: Sequence[float]) -> Plausible:
    """A severity sees only the rows with claims, so the fits' ranges are taken together."""
    low = min(extent.low for extent in extents)
    high = max(extent.high for extent in extents)
    below = extents[0].median - low
    above = high - extents[0].median
    least_width = _LEAST_WHOLE_WIDTH if extents[0].whole else 0
    width = max(high - low, least_width, _LEAST_RELATIVE_WIDTH * max(-low, high))
    least = low - width * (_WIDTHS_IN_A_TAIL if below > _TAIL_RATIO * above else _WIDTHS)
    most = high + width * (_WIDTHS_IN_A_TAIL if above > _TAIL_RATIO * below else _WIDTHS)
    return Plausible(low, high, min([least, *widened]), max([most, *widened]))


def _rated_numbers(model: Model) -> dict[str, Extent]:
    """No exposure or offset is among them: the premium is in proportion to those at any size."""
    types = model.schema.types
    extents = {
        name: model.schema.extent(column_node(name))
        for name in model.recipe.scope.columns(model.recipe.variables, learning=False)
        if name in types and types[name].kind == "number" and not types[name].numbers_are_labels
    }
    return {name: extent for name, extent in extents.items() if extent is not None}


def plausible_numbers(
    models: Sequence[Model], ranges: Mapping[str, Any] | None
) -> list[dict[str, Plausible]]:
    """For each model, the columns that it is the first to read. What `ranges` cover is believed."""
    rated = [_rated_numbers(model) for model in models]
    return [
        {
            name: _plausible([own[name] for own in rated if name in own], (ranges or {}).get(name, ()))
            for name in names
            if not any(name in earlier for earlier in rated[:number])
        }
        for number, names in enumerate(rated)
    ]


def far_numbers(columns: Mapping[str, Plausible], block: Block) -> dict[str, Tally]:
    """A warning for each of the `columns` that the block has read, with its rows."""
    found = {}
    for name, own in columns.items():
        values = block.converted.get(name)
        if isinstance(values, np.ndarray) and (rows := (values < own.least) | (values > own.most)).any():
            message = (
                f"`{name}` is far outside the range of the fitted rows, {own.low:.7g} to {own.high:.7g}, in "
                "{rows}. Check its units and its meaning, since no data supports a premium there."
            )
            found[message] = Tally(rows, block.index)
    return found
