"""The axes of a rate table: a factor's levels, or points along a number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.data.columns import Factor, factorize
from jaxglm.data.labels import positions
from jaxglm.data.table import Block
from jaxglm.design.coding import Variable
from jaxglm.design.frames import Frame, column_node
from jaxglm.errors import InputError, is_number, nearest
from jaxglm.formula.evaluate import Evaluator
from jaxglm.formula.scan import Scan
from jaxglm.formula.syntax import Node
from jaxglm.models.model import Model
from jaxglm.models.rows import RowSource


class Detail(NamedTuple):
    """A number with up to `listed` values gets each of them, and another gets `points`.

    With `exact`, a single column of the design is its own axis, along which interpolation is exact.
    """

    listed: int
    points: int
    exact: bool


FOR_READING, FOR_PRICING, FOR_CROSSING = (
    Detail(100, 15, False),
    Detail(2000, 1001, True),
    Detail(150, 51, True),
)


@dataclass(frozen=True, eq=False)
class Axis:
    """The `values` of the expression `node`. Between those of a curve, others may lie."""

    node: Node
    values: list[Any]
    base: int
    is_curve: bool = False

    def codes(self, model: Model, variable: Variable) -> np.ndarray:
        """The variable at each value: its numbers, or its level's place or -1."""
        is_own_factor = variable.key == self.node.key and variable.levels is not None
        numeric = not is_own_factor and all(map(is_number, self.values))
        seed = (
            np.array(self.values, float)
            if numeric
            else Factor(np.arange(len(self.values)), self.values, "text")
        )
        block = Block(pd.RangeIndex(len(self.values)), {})
        value = Evaluator(model.recipe.scope, block, {self.node.key: seed}).column(variable.node)
        return (
            value if variable.levels is None else factorize(value).codes_in(variable.levels).astype(np.intp)
        )

    def places(self, frame: Frame) -> np.ndarray:
        """Each row's level, or its nearest point."""
        value = frame.values[self.node.key]
        if not self.is_curve:
            return factorize(value).codes_in(self.values)
        points = np.array(self.values, float)
        return np.searchsorted((points[1:] + points[:-1]) / 2, np.asarray(value))


def _column(model: Model, variable: Variable) -> str | None:
    columns = model.recipe.scope.columns([variable.node], learning=False)
    return columns[0] if len(columns) == 1 else None


def _keeps_levels(model: Model, variable: Variable) -> bool:
    states = (model.recipe.scope.states.get(node.key) for node in variable.node.walk())
    return variable.levels is not None and variable.name == _column(model, variable) and not any(states)


def _nice(low: float, high: float, count: int) -> np.ndarray:
    """Both ends, and about `count` round numbers between."""
    digits = -int(np.floor(np.log10((high - low) / count)))
    step = (
        max(size for size in (1, 2, 5) if size * 10.0**-digits <= (high - low) / count * 1.0001)
        * 10.0**-digits
    )
    inner = (np.arange(np.ceil(low / step), high / step) * step).round(digits)
    return np.unique(np.concatenate([[low], inner, [high]]))


def _curve(source: RowSource, node: Node, detail: Detail, wanted: Any, only_listed: bool) -> Axis | None:
    try:
        frames = source.having(node).frames
        if frames.sum(lambda frame: int(isinstance(frame.values[node.key], Factor))):
            return None
    except InputError:  # missing in rows where the term itself has a value
        return None
    scan, most = Scan(frames, lambda frame: frame.values[node.key]), detail.listed + 1
    points = np.unique(np.concatenate(scan.gather(lambda value: np.sort(pd.unique(value))[:most]))).astype(
        float
    )
    if wanted is not None:
        points = wanted
    elif len(points) >= most and only_listed:
        return None
    elif len(points) >= most:
        points = _nice(*scan.range(), detail.points)
    # The base is the point nearest the median, so that it does not depend on how many points there are.
    middle = scan.quantiles([0.5])[0]
    values = [int(point) if point == int(point) else point for point in points.tolist()]
    return Axis(node, values, int(np.abs(points - middle).argmin()), True)


def _points(name: str, given: Any) -> np.ndarray:
    try:
        points = np.unique(np.asarray(list(given), float))
    except (TypeError, ValueError):
        points = np.zeros(0)
    if not len(points) or not np.isfinite(points).all():
        raise InputError(f"`values[{name!r}]` must be a list of numbers, not {given!r}.")
    return points


def _numeric_axis(
    model: Model, variable: Variable, source: RowSource | None, detail: Detail, values: Mapping[str, Any]
) -> Axis:
    column, node = _column(model, variable), variable.node
    inner = [node.children[0]] if node.calls("ns", "bs", "poly") else [node] * (variable.width == 1)
    for candidate in ([] if column is None else [column_node(column)]) + inner:
        wanted = _points(candidate.title, values[candidate.title]) if candidate.title in values else None
        if source is None and wanted is not None:
            return Axis(candidate, wanted.tolist(), len(wanted) // 2, True)
        linear = detail.exact and variable.width == 1
        own = Detail(detail.listed, FOR_READING.points, True) if linear else detail
        if source is not None and (
            axis := _curve(source, candidate, own, wanted, linear and candidate.key != node.key)
        ):
            return axis
    if source is None and variable.width == 1:
        return Axis(node, [0, 1], 0, True)
    raise InputError(
        f"A curve for `{variable.name}` needs the training rows or its points. "
        f"Pass `values={{column: [...]}}`."
    )


def find_axes(
    models: Sequence[Model], source: RowSource | None, detail: Detail, values: Mapping[str, Any] | None
) -> list[dict[str, Axis]]:
    """For each model, each variable's axis. Variables of one column share an axis where they can."""
    values, shared = values or {}, dict[str, Axis]()
    everything = [(model, variable) for model in models for variable in model.coding.variables.values()]
    known = {name for model, v in everything if v.levels is None for name in (v.name, *v.node.names)}
    for name in set(values) - known:
        raise InputError(f"`values` names `{name}`, which is no number in the model. {nearest(name, known)}")
    plain = {v.name for model, v in everything if _keeps_levels(model, v)}

    def factor_axis(node: Node, alike: list[Variable]) -> Axis:
        levels = list(alike[0].levels or [])
        for other in alike[1:]:
            levels += [
                level
                for level, i in zip(other.levels or [], positions(other.levels or [], levels), strict=True)
                if i < 0
            ]
        common = np.all([positions(levels, other.levels or []) >= 0 for other in alike], axis=0)
        return Axis(node, levels, alike[0].base if common[alike[0].base] else int(common.argmax()))

    def axis_of(model: Model, variable: Variable) -> Axis:
        column = _column(model, variable)
        if column in plain and (len(models) > 1 or _keeps_levels(model, variable)):
            alike = [v for m, v in everything if v.name == column and _keeps_levels(m, v)]
            axis = factor_axis(column_node(column), alike)
        elif variable.levels is not None:
            alike = [v for _, v in everything if v.key == variable.key and v.levels is not None]
            if any(
                m.recipe.scope.states.get(n.key) != model.recipe.scope.states.get(n.key)
                for m, v in everything
                if v in alike
                for n in v.node.walk()
            ):
                raise InputError(
                    f"`{variable.name}` has other breaks or levels in the two fits. "
                    "Write them out in the formulas."
                )
            axis = factor_axis(variable.node, alike)
        else:
            crossed = any(len(term.numerics) > 1 and variable in term.numerics for term in model.coding.terms)
            axis = _numeric_axis(
                model, variable, source, FOR_CROSSING if crossed and detail.exact else detail, values
            )
        return shared.setdefault(axis.node.key, axis)

    return [
        {key: axis_of(model, variable) for key, variable in model.coding.variables.items()}
        for model in models
    ]
