"""How a rating engine finds a policy's place on an axis, from the raw columns."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.axes import Axis, Curve, Steps, evaluate_on
from jaxglm.actuarial.tariff.bands import DateScale, Scale, find_bands
from jaxglm.data.columns import Column, Factor, factorize
from jaxglm.data.dates import is_date, parse_dates
from jaxglm.data.labels import label_text, plain
from jaxglm.data.table import Block
from jaxglm.design.roles import column_node
from jaxglm.design.schema import common_input
from jaxglm.errors import is_number
from jaxglm.formula.evaluate import Evaluator
from jaxglm.formula.syntax import Node, SmoothCall
from jaxglm.formula.usage import Use, column_uses, constants_in
from jaxglm.models.model import Model

KEY_COLUMNS = ["column", "match", "label", "value", "from", "to", "closed"]
GAP_NOTE = "Some values between its bands have no price, as a fit had no rows there."
WHOLE = "whole"
"""The `closed` of a point whose curve has no price between whole numbers. A table says so in a note."""
_MOST_KEYS = 1_000_000


class Key(NamedTuple):
    """What one column must hold. `match` says which of the other fields to go by."""

    column: str
    match: str
    label: Any = None
    value: float = np.nan
    low: Any = np.nan
    high: Any = np.nan
    closed: str | None = None

    @property
    def name(self) -> Any:
        if self.match != "band":
            return {"label": self.label, "value": self.value}.get(self.match, self.match)
        left = "[" if self.closed in ("left", "both") else "("
        right = "]" if self.closed in ("right", "both") else ")"
        return f"{left}{label_text(self.low)},{label_text(self.high)}{right}"


def _key(column: str, match: str, label: Any, value: float, low: Any, high: Any, closed: str) -> Key:
    """Only the fields that the match uses, since a NaN would make equal keys differ."""
    if match == "label":
        return Key(column, match, plain(label))
    if match == "band":
        return Key(column, match, low=plain(low), high=plain(high), closed=closed)
    return Key(column, match, value=float(value)) if match == "value" else Key(column, match)


def keys_of(rows: pd.DataFrame) -> list[list[Key]]:
    """From one term's rows of a rate table: for each of its columns, every row's key."""
    suffixes = [
        name.removeprefix("match")
        for name in rows.columns
        if name.startswith("match") and rows[name].notna().all()
    ]
    notes = " ".join(rows.note.dropna().unique()) if "note" in rows else ""
    slots = [list(map(_key, *(rows[name + suffix].tolist() for name in KEY_COLUMNS))) for suffix in suffixes]
    return [list(map(_at_whole, keys)) if whole_note(keys[0].column) in notes else keys for keys in slots]


def _at_whole(key: Key) -> Key:
    return key._replace(closed=WHOLE) if key.match == "value" else key


def has_gap(keys: Sequence[Key]) -> bool:
    """Whether one column's bands, which do not overlap, leave out some values between them."""
    bands = {key for key in keys if key.match == "band"}
    starts = {(band.low, band.closed in ("left", "both")) for band in bands}
    # Only the highest band should lack one that starts where it ends.
    return sum((band.high, band.closed not in ("right", "both")) not in starts for band in bands) > 1


def whole_note(column: str) -> str:
    return f"Only a whole number in {column} has a price, as the model is far from a line between them."


def computing_note(expression: str) -> str:
    return f"Compute {expression} from the policy first."


class AxisKeys(NamedTuple):
    """The ways to reach an axis's labels.

    Way i leads to `places[i]`, and has the key `keys[c][i]` for column c. `computed` are
    expressions that stand where a raw column would.
    """

    places: np.ndarray
    keys: list[list[Key]]
    computed: list[str]


class _Input(NamedTuple):
    """One column's keys, and a row that each of them matches."""

    node: Node
    keys: list[Key]
    rows: Column


def landmarks(model: Model, node: Node) -> list[Any]:
    """The constants that an expression holds or has learnt, such as breaks and knots."""
    scope = model.recipe.scope
    found = constants_in(scope, node)
    for inner in node.walk():
        # A smooth has no kinks, and its state holds no values of its column.
        state = {} if isinstance(inner, SmoothCall) else scope.states.get(inner.key, {})
        for item in state.values():
            found += item if isinstance(item, list | tuple) else [item]
        if inner.children and not scope.varies(inner):
            value = Evaluator(scope, Block(pd.RangeIndex(0), {})).value(inner)
            found += value if isinstance(value, tuple) else [value]
    return found


def _recurs(model: Model, node: Node) -> bool:
    """Whether an expression may come back to a level again and again, so that no few probes settle it."""
    scope = model.recipe.scope
    return any(
        inner.kind == "call" and scope.function(inner).recurs or "%%" in inner.labels for inner in node.walk()
    )


def _parts_on(model: Model, node: Node, name: str) -> Iterator[Node]:
    """The largest parts of an expression that read this column and no other."""
    columns = model.recipe.scope.columns([node], learning=False)
    if columns == [name]:
        yield node
    elif name in columns:
        for child in node.children:
            yield from _parts_on(model, child, name)


def _labelled(model: Model, name: str, labels: list[Any]) -> _Input:
    keys = [*(Key(name, "label", label) for label in labels), Key(name, "missing")]
    return _Input(column_node(name), keys, model.schema.read_labels(name, labels, with_missing=True))


def _banded(axis: Axis, node: Node, parts: list[Node]) -> _Input | None:
    """The bands of `node` within which none of the factors `parts` changes. None if one is no factor."""
    model = axis.owner
    type = model.schema.types.get(node.value) if node.kind == "name" else None
    marks = landmarks(model, axis.node)
    texts = [mark for mark in marks if isinstance(mark, str) and is_date(mark)]
    # A model saved in format 1 may not know that a column holds dates.
    if (type.kind == "date") if type is not None else bool(texts):
        scale: Scale = DateScale()
        marks = [parse_dates([text], text, usual=False)[0][0] for text in texts]
    elif type is None or type.kind == "number":
        scale = Scale()
        marks = [mark for mark in marks if is_number(mark)]
    else:
        return None
    sample = scale.column(scale.everywhere(marks)[-1:])
    is_own = [part.key for part in parts] == [axis.node.key]
    if not is_own and not all(
        isinstance(evaluate_on(model, part, {node.key: sample}), Factor) for part in parts
    ):
        return None
    extent = model.schema.extent(node)
    probes = [] if extent is None else [scale.over(extent.low, extent.high), scale.steps(extent.values or [])]
    open_ended = not _recurs(model, axis.node)
    if open_ended:
        probes.append(scale.everywhere(marks))
    elif extent is None or not scale.covers(extent.low, extent.high):
        return None
    numbering: dict[tuple[Any, ...], int] = {}

    def level_at(column: Column) -> np.ndarray:
        factors = [factorize(evaluate_on(model, part, {node.key: column})) for part in parts]
        if is_own:
            return axis.places(factors[0]).astype(np.intp)
        labels = zip(
            *(factor.lookup(np.array(factor.labels, object), None) for factor in factors), strict=True
        )
        return np.array([numbering.setdefault(cell, len(numbering)) for cell in labels])

    bands = find_bands(level_at, scale, np.concatenate(probes), scale.steps(marks), open_ended)
    if bands is None:
        return None
    keys = [Key(node.title, "band", low=band.low, high=band.high, closed=band.closed) for band in bands]
    rows = scale.column(np.array([band.inside for band in bands], np.int64), with_missing=True)
    return _Input(node, [*keys, Key(node.title, "missing")], rows)


def _raw_input(axis: Axis, name: str) -> _Input | None:
    model = axis.owner
    type = model.schema.types.get(name)
    if type is not None and type.kind == "boolean":
        return _labelled(model, name, [False, True])
    is_amount = type is None or type.kind in ("number", "date") and not type.categorical
    uses = column_uses(model.recipe.scope, [axis.node])[name]
    if is_amount and uses != {Use.LEVELS}:
        is_known = type is not None or uses <= {Use.NUMBER, Use.DATE}
        return _banded(axis, column_node(name), list(_parts_on(model, axis.node, name))) if is_known else None
    labels = model.schema.labels(name)
    return None if labels is None else _labelled(model, name, labels)


def _crossed(axis: Axis, inputs: list[_Input | None], computed: list[str]) -> AxisKeys | None:
    """None unless the inputs reach every level of the axis's own model."""
    known = [item for item in inputs if item is not None]
    shape = [len(item.keys) for item in known]
    if len(known) < len(inputs) or np.prod(shape, dtype=float) > _MOST_KEYS:
        return None
    choices = np.indices(shape).reshape(len(shape), -1)
    rows = {item.node.key: item.rows[chosen] for item, chosen in zip(known, choices, strict=True)}
    places = axis.places(evaluate_on(axis.owner, axis.node, rows))
    ways = np.flatnonzero(places >= 0)
    if all(key.match != "band" for item in known for key in item.keys):
        ways = ways[np.argsort(places[ways], kind="stable")]
    variable = axis.owner.coding.variables[axis.node.key]
    own_levels = axis.values if isinstance(axis, Steps) else variable.levels or []
    # TRUE and FALSE are both levels even where only one of them can occur.
    if len(np.unique(places[ways])) < len(own_levels) and own_levels != [False, True] or not len(ways):
        return None
    keys = [[item.keys[i] for i in chosen[ways]] for item, chosen in zip(known, choices, strict=True)]
    return AxisKeys(places[ways], keys, computed)


def axis_keys(axis: Axis) -> AxisKeys:
    title = axis.node.title
    computed = [] if axis.node.kind == "name" else [title]
    everywhere = np.arange(len(axis.labels))
    if isinstance(axis, Curve):
        keys = [Key(title, "value", value=point) for point in axis.points.tolist()]
        return AxisKeys(everywhere, [[*keys, Key(title, "missing")][: len(axis.labels)]], computed)
    by_own_labels = AxisKeys(everywhere, [[Key(title, "label", label) for label in axis.values]], computed)
    if not computed:
        return by_own_labels
    scope = axis.owner.recipe.scope
    columns = scope.columns([axis.node], learning=False)
    found = _crossed(axis, [_raw_input(axis, name) for name in columns], [])
    joint = common_input(scope, axis.node)
    if found is None and len(columns) > 1 and axis.owner.schema.extent(joint) is not None:
        found = _crossed(axis, [_banded(axis, joint, [axis.node])], [joint.title])
    return by_own_labels if found is None else found
