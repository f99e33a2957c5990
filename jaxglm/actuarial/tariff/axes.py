"""The axes of a rate table: a factor's levels, or points along a number. They come from the models alone."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.points import nearest_point, reading_points
from jaxglm.data.columns import Column, Factor, factorize
from jaxglm.data.matching import match_labels
from jaxglm.data.table import Block
from jaxglm.design.coding import Variable
from jaxglm.design.roles import column_node
from jaxglm.design.schema import LISTED_VALUES, Extent, curve_input
from jaxglm.errors import InputError, nearest
from jaxglm.formula.contrasts import relabelling
from jaxglm.formula.evaluate import Evaluator
from jaxglm.formula.syntax import Node
from jaxglm.formula.usage import Use, column_uses
from jaxglm.models.model import Model
from jaxglm.models.penalties.surviving import band_labels, band_of_each_level, surviving_steps

MISSING_POINT = "missing"


@dataclass(frozen=True, eq=False)
class Axis:
    """The `values` of the expression `node`, which the model `owner` can evaluate on rows."""

    node: Node
    title: str
    values: list[Any]
    base: int
    owner: Model

    @property
    def labels(self) -> list[Any]:
        return self.values

    def column(self, model: Model) -> Column:
        """The axis as a column, with a row for each label, as `model` reads it."""
        if self.node.kind == "name":
            return model.schema.read_labels(self.node.value, self.values)
        return Factor(np.arange(len(self.values)), self.values, "text")

    def places(self, column: Column) -> np.ndarray:
        """Each row's place among the labels, or -1."""
        return factorize(column).codes_in(self.values)


@dataclass(frozen=True, eq=False)
class Steps(Axis):
    """The bands between the surviving jumps of `steps`. `bands` has the place of each of its own `levels`."""

    levels: list[Any]
    bands: np.ndarray

    def column(self, model: Model) -> Column:
        return Factor(np.unique(self.bands, return_index=True)[1], self.levels, "text")

    def places(self, column: Column) -> np.ndarray:
        return np.append(self.bands, -1)[factorize(column).codes_in(self.levels)]


@dataclass(frozen=True, eq=False)
class Curve(Axis):
    """Points along a number. They are `fixed` if the user chose them, and `extent` is None if it is unknown.

    A formula such as `ifelse(is.na(x), 0, x)` `prices_missing`, which is one more label.
    """

    extent: Extent | None = None
    fixed: bool = False
    prices_missing: bool = False

    @property
    def labels(self) -> list[Any]:
        return [*self.values, MISSING_POINT] if self.prices_missing else self.values

    @property
    def points(self) -> np.ndarray:
        return np.array(self.values, float)

    def column(self, model: Model) -> Column:
        return np.append(self.points, np.nan) if self.prices_missing else self.points

    def places(self, column: Column) -> np.ndarray:
        """Each row's nearest point."""
        points = self.points
        values = np.asarray(column, float)
        places = np.searchsorted((points[1:] + points[:-1]) / 2, values)
        return np.where(np.isnan(values), len(points) if self.prices_missing else -1, places)

    def at(self, points: np.ndarray) -> "Curve":
        """The same curve at other points, which hold its base."""
        base = int(np.abs(points - self.values[self.base]).argmin())
        return dataclasses.replace(self, values=_plain(points), base=base)


def _plain(points: np.ndarray) -> list[Any]:
    return [int(point) if point.is_integer() else point for point in points.tolist()]


def evaluate_on(model: Model, node: Node, inputs: Mapping[str, Column]) -> Column:
    """An expression of the model, where the expressions with the keys of `inputs` have those values."""
    rows = len(next(iter(inputs.values())))
    return Evaluator(model.recipe.scope, Block(pd.RangeIndex(rows), {}), dict(inputs)).column(node)


def variable_on(model: Model, variable: Variable, axis: Axis) -> np.ndarray:
    """The variable at each of the axis's labels: its numbers, or its level's place or -1."""
    value = evaluate_on(model, variable.node, {axis.node.key: axis.column(model)})
    if variable.levels is not None:
        return factorize(value).codes_in(variable.levels).astype(np.intp)
    return np.where(value.codes < 0, np.nan, value.codes) if isinstance(value, Factor) else value


def surface_on(model: Model, variable: Variable, places: Mapping[Axis, np.ndarray]) -> np.ndarray:
    """The columns of a smooth of several numbers, in cells with these places on its axes."""
    inputs = {axis.node.key: axis.column(model)[place] for axis, place in places.items()}
    return np.asarray(evaluate_on(model, variable.node, inputs))


def _along_axes(model: Model, variable: Variable) -> list[Variable]:
    """What needs an axis: each of a surface's numbers, or else the variable itself."""
    inputs = model.recipe.scope.inputs(variable.node)
    is_surface = variable.kind == "smooth" and len(inputs) > 1
    return [Variable(node, node.title) for node in inputs] if is_surface else [variable]


def steps_axis(alike: list[tuple[Model, Variable]], title: str) -> Steps:
    """For the same `steps` in one model or more. A break stays if any of them jumps there."""
    owner, first = alike[0]
    survives = np.any([surviving_steps(model, variable) for model, variable in alike], axis=0)
    bands = band_of_each_level(survives)
    labels = band_labels(owner.recipe.scope.states[first.key], survives)
    return Steps(first.node, title, labels, int(bands[first.base]), owner, first.levels or [], bands)


def _only_column(model: Model, node: Node) -> str | None:
    columns = model.recipe.scope.columns([node], learning=False)
    return columns[0] if len(columns) == 1 else None


def _states(model: Model, node: Node) -> list[Any]:
    states = (relabelling(model.recipe.scope.states.get(inner.key, {})) for inner in node.walk())
    return [state for state in states if state]


def _keeps_levels(model: Model, variable: Variable) -> bool:
    """Whether a factor's levels are its column's own labels."""
    if variable.kind == "smooth" and variable.levels is not None:
        (inner,) = model.recipe.scope.inputs(variable.node)
        is_plain = (
            inner.kind == "name" or inner.calls("factor", "as.factor") and inner.children[0].kind == "name"
        )
        return is_plain and not _states(model, inner)
    is_named_so = variable.name == _only_column(model, variable.node)
    return variable.levels is not None and is_named_so and not _states(model, variable.node)


def _is_finite(model: Model, variable: Variable, node: Node, value: float) -> bool:
    curve = Curve(node, node.title, [value], 0, model)
    return bool(np.isfinite(variable_on(model, variable, curve)).all())


def _numbers(argument: str, name: str, given: Any, wanted: str) -> np.ndarray:
    try:
        numbers = np.asarray(list(given), float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    is_range = numbers.shape == (2,) and numbers[0] <= numbers[1]
    if not numbers.size or not np.isfinite(numbers).all() or argument == "ranges" and not is_range:
        raise InputError(f"`{argument}[{name!r}]` must be {wanted}, not {given!r}.")
    return np.unique(numbers)


def _joint_extent(extents: list[Extent]) -> Extent:
    """The median is that of the first model, the frequency, which has seen the whole portfolio."""
    listed = [extent.values for extent in extents if extent.values is not None]
    values = sorted(set().union(*listed)) if len(listed) == len(extents) else None
    return dataclasses.replace(
        extents[0],
        low=min(extent.low for extent in extents),
        high=max(extent.high for extent in extents),
        whole=all(extent.whole for extent in extents),
        values=values if values is not None and len(values) <= LISTED_VALUES else None,
    )


def offset_variable(offset: Node) -> Variable:
    return Variable(offset, f"offset({offset.text})")


class AxisFinder:
    """Gives each variable of some models its axis. Variables of one column share an axis where they can."""

    def __init__(
        self, models: Sequence[Model], values: Mapping[str, Any] | None, ranges: Mapping[str, Any] | None
    ) -> None:
        self.models = models
        self.variables = [
            (model, part)
            for model in models
            for variable in model.coding.variables.values()
            for part in _along_axes(model, variable)
        ]
        self.offsets = [
            (model, offset_variable(offset))
            for model in models
            for offset in model.recipe.roles.imposed
            if model.recipe.scope.varies(offset)
        ]
        self.values = self._by_number("values", values, "a list of numbers")
        self.ranges = self._by_number("ranges", ranges, "the lowest and the highest number")
        self.shared: dict[Any, Axis] = {}

    def _by_number(self, argument: str, given: Any, wanted: str) -> dict[str, np.ndarray]:
        if given is not None and not isinstance(given, Mapping):
            raise InputError(
                f"`{argument}` must map each column to {wanted}, not be a {type(given).__name__}."
            )
        known = {
            name
            for model, variable in self.variables + self.offsets
            for name in (
                variable.name,
                curve_input(model.recipe.scope, variable.node).title,
                *variable.node.names,
            )
            if variable.levels is None
        }
        for name in given or {}:
            if name not in known:
                raise InputError(
                    f"`{argument}` names `{name}`, which is no number in the model. {nearest(name, known)}"
                )
        return {name: _numbers(argument, name, numbers, wanted) for name, numbers in (given or {}).items()}

    def of_variable(self, model: Model, variable: Variable) -> tuple[Axis, ...]:
        """One axis, or for a surface one for each of its numbers."""
        return tuple(dict.fromkeys(self._axis(model, part) for part in _along_axes(model, variable)))

    def _axis(self, model: Model, variable: Variable) -> Axis:
        column = _only_column(model, variable.node)
        plain = [
            (other, v)
            for other, v in self.variables
            if _only_column(other, v.node) == column and _keeps_levels(other, v)
        ]
        # The column's levels serve the other model's function of it too, in one table.
        if column is not None and plain and (len(self.models) > 1 or _keeps_levels(model, variable)):
            return self._levels(column_node(column), plain)
        if variable.levels is None:
            return self._of_number(model, variable, self.variables)
        states = _states(model, variable.node)
        alike = [
            (other, v)
            for other, v in self.variables
            if v.key == variable.key and v.levels is not None and _states(other, v.node) == states
        ]
        if variable.kind == "steps":
            key = ("steps", variable.key, id(alike[0][0]))
            return self.shared.setdefault(key, steps_axis(alike, self._steps_title(model, variable)))
        return self._levels(variable.node, alike)

    def _steps_title(self, model: Model, steps: Variable) -> str:
        """Its column's name, unless another term may want that."""
        column = _only_column(model, steps.node)
        is_shared = any(
            v.key != steps.key and v.kind != "steps" and _only_column(other, v.node) == column
            for other, v in self.variables + self.offsets
        )
        return steps.name if column is None or is_shared else column

    def of_offset(self, model: Model, offset: Variable) -> Axis:
        return self._of_number(model, offset, self.offsets)

    def _levels(self, node: Node, alike: list[tuple[Model, Variable]]) -> Axis:
        owner, first = alike[0]
        if (key := ("levels", node.key, id(owner))) in self.shared:
            return self.shared[key]
        levels = list(first.levels or [])
        common = np.ones(len(levels), bool)
        for _, other in alike[1:]:
            places = match_labels(other.levels or [], levels, node.title)
            common &= np.isin(np.arange(len(common)), places)
            levels += [level for level, place in zip(other.levels or [], places, strict=True) if place < 0]
        base = first.base if common[first.base] else int(common.argmax())
        title = first.name if first.kind == "smooth" and node is first.node else node.title
        return self.shared.setdefault(key, Axis(node, title, levels, base, owner))

    def _input(self, model: Model, variable: Variable) -> Node:
        """What a number runs along: its raw column if it has one, or else itself."""
        own = curve_input(model.recipe.scope, variable.node)
        column = _only_column(model, variable.node)
        if column is None or own.title in self.values and column not in self.values:
            return own
        raw = column_node(column)
        is_known = model.schema.extent(raw) is not None or column in self.values or column in self.ranges
        return raw if is_known or model.schema.labels(column) is not None else own

    def _of_number(self, model: Model, variable: Variable, among: list[tuple[Model, Variable]]) -> Axis:
        node = self._input(model, variable)
        if variable.width > 1 and node.key == variable.key:
            raise InputError(
                f"`{node.text}` is no curve in one number, so a table cannot list it. Write a term for each "
                "column and their products, as in `poly(x, 2) + poly(z, 2) + x:z`."
            )
        # An expression such as `scale(x * z)` means something else in each model.
        key = ("number", among is self.offsets, node.key, id(model) if _states(model, node) else None)
        if key not in self.shared:
            users = [(m, v) for m, v in among if v.levels is None and self._input(m, v).key == node.key]
            self.shared[key] = self._new_number_axis(node, [(model, variable)] if key[-1] else users)
        return self.shared[key]

    def _new_number_axis(self, node: Node, users: list[tuple[Model, Variable]]) -> Axis:
        owner = users[0][0]
        labels = owner.schema.labels(node.value) if node.kind == "name" else None
        uses = column_uses(owner.recipe.scope, [variable.node for model, variable in users if model is owner])
        if labels is not None and (owner.schema.extent(node) is None or Use.LEVELS in uses[node.value]):
            return Axis(node, node.title, labels, 0, owner)
        extent = self._extent(node, users)
        if node.title in self.values:
            points = self.values[node.title]
            points = np.union1d(points, self.ranges.get(node.title, []))
            base = points[len(points) // 2] if extent is None else nearest_point(points, extent.median)
        elif extent is not None:
            points, base = reading_points(extent)
        elif all(variable.width == 1 and variable.key == node.key for _, variable in users):
            points = np.array([0.0, 1.0])  # the relativity for each unit
            base = 0.0
        else:
            raise unknown_range(users[0][1].node)
        return Curve(
            node,
            node.title,
            _plain(points),
            int(np.searchsorted(points, base)),
            owner,
            extent=extent,
            fixed=node.title in self.values,
            prices_missing=all(_is_finite(model, variable, node, np.nan) for model, variable in users),
        )

    def _extent(self, node: Node, users: list[tuple[Model, Variable]]) -> Extent | None:
        def is_priced(value: float) -> bool:
            return all(_is_finite(model, variable, node, value) for model, variable in users)

        owner = users[0][0]
        models = [owner] if _states(owner, node) else self.models
        extents = [extent for model in models if (extent := model.schema.extent(node)) is not None]
        extent = _joint_extent(extents) if extents else None
        if extent is not None and len(extents) > 1:
            # One model's range can hold values, such as 0, that the other's formula cannot take.
            known = [end for other in extents for end in (other.low, other.high, *(other.values or ()))]
            priced = [value for value in known if is_priced(value)] or known
            low, high = min(priced), max(priced)
            values = (
                None if extent.values is None else [value for value in extent.values if low <= value <= high]
            )
            median = float(np.clip(extent.median, low, high))
            extent = dataclasses.replace(extent, low=low, high=high, median=median, values=values)
        if node.title not in self.ranges:
            return extent
        low, high = self.ranges[node.title][[0, -1]].tolist()
        for end in (low, high):
            if not is_priced(end):
                raise InputError(
                    f"`ranges` takes `{node.title}` to {end:g}, where the model has no price. Narrow it."
                )
        if extent is None:
            return Extent(low, high, (low + high) / 2, np.nan, False, False, [low] if low == high else None)
        return dataclasses.replace(extent, low=min(low, extent.low), high=max(high, extent.high))


def unknown_range(node: Node) -> InputError:
    column = node.names[0]
    return InputError(
        f"A curve for `{node.title}` needs the range of `{column}`, which a model saved in format 1 lacks. "
        f'Pass its points, as in `values={{"{column}": [10, 20, 30]}}`, '
        "or fit the model again with `update(data=data)` and save that."
    )
