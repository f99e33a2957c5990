"""What a model knows of its training table: each column's type and labels, and each number's range."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.data.columns import Column, Factor, factorize, merge_levels
from jaxglm.data.matching import match_labels
from jaxglm.data.schema import ColumnType, TypedTable, read_blocks
from jaxglm.data.table import Block, Table
from jaxglm.design.frames import Frame, FrameMaker
from jaxglm.design.prior import Prior, with_prior
from jaxglm.design.recipe import Recipe
from jaxglm.design.roles import column_node, multiplier
from jaxglm.errors import is_number
from jaxglm.formula.evaluate import Evaluator, Scope
from jaxglm.formula.scan import Scan
from jaxglm.formula.syntax import Node, SmoothCall
from jaxglm.formula.usage import Use, column_uses
from jaxglm.runtime.parts import Parts

LISTED_VALUES = 100
"""A number with at most so many different values keeps them."""
FEW_VALUES = 2_000
_MOST_COMPARED_LABELS = 2_000


@dataclass(frozen=True)
class Extent:
    """A number on the fitted rows. `values` are its different values, unless there are over `LISTED_VALUES`.

    It has `few` if there are at most `FEW_VALUES`.
    """

    low: float
    high: float
    median: float
    total: float
    whole: bool
    few: bool
    values: list[float] | None


@dataclass(frozen=True)
class TrainingColumns:
    """The raw columns of a fit, and the frames that say which of their rows it used."""

    recipe: Recipe
    blocks: Parts[Block]
    frames: Parts[Frame]


def curve_input(scope: Scope, node: Node) -> Node:
    """What a curve runs along where no raw column will do: a spline's argument, or the number itself."""
    varying = [child for child in node.children if scope.varies(child)]
    return varying[0] if scope.function(node).is_basis and len(varying) == 1 else node


def common_input(scope: Scope, node: Node) -> Node:
    """The smallest part of an expression that holds every use of its columns."""
    varying = [child for child in node.children if scope.varies(child)]
    return common_input(scope, varying[0]) if len(varying) == 1 else node


class Schema:
    """Labels and extents cost a pass over the rows, so a fit leaves them until they are asked for."""

    def __init__(
        self,
        types: Mapping[str, ColumnType],
        labels: Mapping[str, list[Any] | None] | None = None,
        extents: Mapping[str, Extent | None] | None = None,
        training: TrainingColumns | None = None,
        prior: Prior | None = None,
    ) -> None:
        self.prior = prior if training is None else training.recipe.prior
        self.types = dict(types)
        self.known_labels = dict(labels or {})
        self.known_extents = dict(extents or {})
        self._training = training

    @property
    def has_ranges(self) -> bool:
        return self._training is not None or any(self.known_extents.values())

    def read(self, table: Table, lenient: bool = False) -> Table:
        """The table with this model's columns read as they were in the fit.

        If `lenient`, text that may have lost its zeros is a new label, and no error.
        """
        return TypedTable(with_prior(table, self.prior), self.types, self.labels, lenient)

    def read_selected(self, table: Table, recipe: Recipe) -> Table:
        """As `read`, for the rows that the recipe selects. The others' labels are no one's concern."""
        names = [
            name
            for name in recipe.scope.columns(recipe.nodes(), learning=False)
            if name in self.types and self.types[name].kind == "text"
        ]
        known = {name: labels for name in names if recipe.selection.nodes and (labels := self.labels(name))}
        if not known:
            return self.read(table)
        table = self.read(table, lenient=True)
        blocks = table.blocks(dict.fromkeys([*known, *recipe.scope.columns(recipe.selection.nodes, False)]))
        found = blocks.gather(functools.partial(_present_labels, recipe, list(known)))
        for name, levels in known.items():
            selected = {label for block in found for label in block[name].selected}
            match_labels(sorted(selected), levels, name)
            if name in _subset_columns(recipe):
                # Lost zeros could be why a row is outside, unless the column still has the level in full.
                present = {label for block in found for label in block[name].anywhere}
                gone = [level for level in levels if level not in present]
                match_labels(sorted(present.difference(levels)), gone, name)
        return table

    def labels(self, name: str) -> list[Any] | None:
        """In their order. None for amounts, and for what would identify a customer."""
        if name not in self.known_labels and self._training is not None:
            self.known_labels[name] = _learn_labels(self._training, name, self.types[name])
        return self.known_labels.get(name)

    def read_labels(self, name: str, labels: list[Any], with_missing: bool = False) -> Column:
        """A column with a row for each label, and then perhaps a missing one, read as this model reads it."""
        codes = np.arange(len(labels))
        column = Factor(np.append(codes, -1) if with_missing else codes, labels, "text")
        type = self.types.get(name)
        if type is None:  # as in a model saved in format 1
            return column.lookup(np.array(labels), np.nan) if all(map(is_number, labels)) else column
        block = Block(pd.RangeIndex(len(column)), {}, {name: column})
        return read_blocks(Parts([block]), {name: type}, {name: self.labels(name)}).load(0)[name]

    def extent(self, node: Node) -> Extent | None:
        """None for labels, for what no term or offset reads, and for a model saved in format 1."""
        if node.key not in self.known_extents and self._training is not None:
            is_rated = node.key in {number.key for number in self._rated_numbers(self._training.recipe)}
            self.known_extents[node.key] = _learn_extent(self._training, node) if is_rated else None
        return self.known_extents.get(node.key)

    def settled(self) -> "Schema":
        """The same, with everything learnt and no hold on the rows."""
        if self._training is None:
            return self
        recipe = self._training.recipe
        labels = {
            name: self.labels(name) for name in recipe.scope.columns(_labelled_nodes(recipe), learning=False)
        }
        labels |= {name: self.labels(name) for name in _subset_columns(recipe)}
        extents = {node.key: self.extent(node) for node in self._rated_numbers(recipe)}
        return Schema(self.types, labels, extents, prior=self.prior)

    def _rated_numbers(self, recipe: Recipe) -> Iterable[Node]:
        scope = recipe.scope
        yield from (multiplier(offset) for offset in recipe.formula.offsets if scope.varies(offset))
        if recipe.exposure_column is not None:
            yield column_node(recipe.exposure_column)
        for node in recipe.rated_nodes():
            columns = scope.columns([node], learning=False)
            numeric = [name for name in columns if self.types[name].kind == "number"]
            yield from map(column_node, numeric)
            if columns and (len(columns) > 1 or not numeric or self.types[numeric[0]].categorical):
                yield curve_input(scope, node)
                yield common_input(scope, node)
            if isinstance(node, SmoothCall) and len(inputs := scope.inputs(node)) > 1:
                yield from inputs


def _labelled_nodes(recipe: Recipe) -> list[Node]:
    """The expressions whose columns keep their labels."""
    response = recipe.formula.response
    return recipe.rated_nodes() + ([] if response is None or recipe.outcomes is None else [response])


def _subset_columns(recipe: Recipe) -> list[str]:
    subset = recipe.selection.subset
    return [] if subset is None else recipe.scope.columns([subset], learning=False)


class _Present(NamedTuple):
    anywhere: list[Any]
    selected: list[Any]


def _present_labels(recipe: Recipe, names: list[str], block: Block) -> dict[str, _Present]:
    maker = FrameMaker(recipe, block)
    maker.select()
    assert maker.among is not None
    factors = {name: factorize(block[name]) for name in names}
    return {name: _Present(own.present(), own[maker.among].present()) for name, own in factors.items()}


def _learn_labels(training: TrainingColumns, name: str, type: ColumnType) -> list[Any] | None:
    recipe = training.recipe
    uses = column_uses(recipe.scope, _labelled_nodes(recipe)).get(name, set())
    makes_levels = Use.LEVELS in uses or type.holds_labels and Use.TERM in uses
    # A refit must read categories in the order in which the subset compared them.
    is_compared = bool(uses) or type.ranked and name in _subset_columns(recipe)
    if not makes_levels and not (type.holds_labels and is_compared):
        return None

    def look(block: Block) -> tuple[list[Any], list[Any]]:
        factor = factorize(block[name])
        maker = FrameMaker(recipe, block)
        maker.select()
        factor = factor if maker.among is None else factor[maker.among]
        return factor.labels if type.categorical else [], factor.labels if type.ranked else factor.present()

    orders, present = zip(*training.blocks.gather(look), strict=True)
    labels = merge_levels(orders, set().union(*present), type.categorical)
    return labels if makes_levels or type.ranked or len(labels) <= _MOST_COMPARED_LABELS else None


class _Counted(NamedTuple):
    values: np.ndarray
    repeats: np.ndarray | None


def _fitted_values(scope: Scope, node: Node, frame: Frame, block: Block) -> _Counted | None:
    value = Evaluator(scope, block).column(node)
    if isinstance(value, Factor) or value.ndim > 1:
        return None
    kept = np.asarray(frame.keep(value), float)
    finite = np.isfinite(kept)
    return _Counted(kept[finite], None if frame.repeats is None else frame.repeats[finite])


def _describe(counted: _Counted | None) -> tuple[np.ndarray, bool] | None:
    if counted is None:
        return None
    values = counted.values
    # A first look is enough to show that most amounts have many values.
    distinct = pd.unique(values[: 4 * FEW_VALUES])
    if len(distinct) <= FEW_VALUES:
        distinct = pd.unique(values)
    return distinct[: FEW_VALUES + 1], bool((values == np.rint(values)).all())


def _learn_extent(training: TrainingColumns, node: Node) -> Extent | None:
    values = training.frames.map(
        functools.partial(_fitted_values, training.recipe.scope, node), training.blocks
    )
    described = values.gather(_describe)
    known = [block for block in described if block is not None]
    if len(known) < len(described):
        return None
    distinct = np.unique(np.concatenate([some for some, _ in known]))
    if not len(distinct):
        return None
    scan = Scan(values, lambda block: block.values, lambda block: block.repeats)
    low, high = scan.range()
    return Extent(
        low=low,
        high=high,
        median=scan.quantiles([0.5])[0],
        total=float(scan.sum(np.sum)),
        whole=all(whole for _, whole in known),
        few=len(distinct) <= FEW_VALUES,
        values=distinct.tolist() if len(distinct) <= LISTED_VALUES else None,
    )
