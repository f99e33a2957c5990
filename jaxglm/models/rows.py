"""A model's view of its rows, block by block, for statistics that are not fits."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxglm.data.columns import Factor, factorize, has_own_order, merge_levels
from jaxglm.data.matching import match_labels
from jaxglm.data.table import Table
from jaxglm.design.column_types import learn_types
from jaxglm.design.frames import Frame, ResponseRange, prediction_frame, review
from jaxglm.design.levels import codes_of
from jaxglm.design.reading import learn_frames, read_frames, warn_of_lost_rows, with_variables
from jaxglm.design.recipe import Recipe
from jaxglm.design.roles import column_node, ratio_parts
from jaxglm.design.schema import Schema, TrainingColumns
from jaxglm.engine.matrix.placement import on_device
from jaxglm.errors import InputError, listing
from jaxglm.formula.syntax import Node, parse
from jaxglm.formula.terms import Formula
from jaxglm.formula.usage import Use
from jaxglm.models.model import Model
from jaxglm.models.prepare import check_levels
from jaxglm.runtime.parts import Parts


@dataclass
class Rows:
    """One block. `claims` and `expected` are totals, whether the response is one or is a rate."""

    model: Model
    frame: Frame

    def __len__(self) -> int:
        return self.frame.size

    @property
    def index(self) -> pd.Index:
        return self.frame.keep(self.frame.index)

    @functools.cached_property
    def codes(self) -> dict[str, np.ndarray]:
        return codes_of(self.model.coding.variables, self.frame)

    @functools.cached_property
    def design(self) -> sparse.csr_array:
        return self.model.coding.rows(self.codes, len(self))

    @property
    def response(self) -> np.ndarray:
        assert self.frame.response is not None
        return self.frame.response

    @property
    def weight(self) -> np.ndarray:
        return np.ones(len(self)) if self.frame.weight is None else self.frame.weight

    @property
    def exposure(self) -> np.ndarray:
        """What `claims` are divided by to give a rate."""
        return self._total(np.ones(len(self)) if self.frame.exposure is None else self.frame.exposure)

    def _total(self, values: np.ndarray) -> np.ndarray:
        return self.model.recipe.roles.total(values, self.frame.weight)

    @functools.cached_property
    def link(self) -> np.ndarray:
        return self.model.predictor(self.codes, len(self), self.frame.offset)

    @functools.cached_property
    def mean(self) -> np.ndarray:
        return self.model.family.link.invert(self.link)

    @property
    def claims(self) -> np.ndarray:
        return self._total(self.response)

    @property
    def expected(self) -> np.ndarray:
        return self._total(self.mean)

    def numbers(self, node: Node) -> np.ndarray:
        value = self.frame.values[node.key]
        if not isinstance(value, np.ndarray) or value.ndim > 1:
            if len(self):
                raise InputError(f"`{node.title}` must be one column of numbers.")
            return np.zeros(0)
        return value.astype(float)


def _index_of(levels: list[Any]) -> pd.Index:
    if levels and levels[-1] is None:  # as objects, or whole numbers would become floats
        return pd.Index([*levels[:-1], np.nan], object, tupleize_cols=False)
    return pd.Index(levels, tupleize_cols=False)


@dataclass(frozen=True)
class Grouping:
    """The cells of one or more variables, numbered in sorted order. A last level of None is for missing."""

    nodes: tuple[Node, ...]
    levels: tuple[list[Any], ...]

    @functools.cached_property
    def _indexes(self) -> list[pd.Index]:
        indexes = [_index_of(levels) for levels in self.levels]
        for index in indexes:
            index.get_indexer(index[:1])  # builds its table now, since threads must not do so at once
        return indexes

    def cells(self, frame: Frame) -> np.ndarray:
        """For rows among those that the grouping was found on."""
        codes = []
        for node, index in zip(self.nodes, self._indexes, strict=True):
            factor = factorize(frame.values[node.key])
            places = index.get_indexer(pd.Index(factor.labels, tupleize_cols=False))
            codes.append(factor.lookup(places, len(index) - 1))
        return np.ravel_multi_index(codes, self.shape) if len(codes) > 1 else codes[0].astype(np.intp)

    def find(self, factors: list[Factor], cells: np.ndarray) -> np.ndarray:
        """For rows of another table: each one's place among the sorted `cells`, or -1 for a new group."""
        codes = []
        for node, levels, factor in zip(self.nodes, self.levels, factors, strict=True):
            used = np.flatnonzero(np.bincount(factor.codes.astype(np.intp) + 1, minlength=1)[1:])
            places = np.full(len(factor.labels), -1)
            places[used] = match_labels([factor.labels[i] for i in used], levels, node.title)
            codes.append(factor.lookup(places, -1))
        own = np.ravel_multi_index(codes, self.shape, mode="clip")
        place = np.minimum(np.searchsorted(cells, own), len(cells) - 1)
        return np.where((np.min(codes, axis=0) >= 0) & (cells[place] == own), place, -1)

    def factors(self, cells: np.ndarray) -> list[Factor]:
        places = np.unravel_index(cells, self.shape)
        return [Factor(codes, levels, "text") for codes, levels in zip(places, self.levels, strict=True)]

    @property
    def shape(self) -> list[int]:
        return [len(levels) for levels in self.levels]

    def index(self, cells: np.ndarray) -> pd.Index:
        places, names = np.unravel_index(cells, self.shape), [node.title for node in self.nodes]
        if len(names) == 1:
            return self._indexes[0][places[0]].rename(names[0])
        return pd.MultiIndex(levels=self._indexes, codes=places, names=names)


def find_grouping(frames: Parts[Frame], nodes: Iterable[Node]) -> Grouping:
    nodes, found = tuple(nodes), []
    for node in nodes:

        def look(frame: Frame, node: Node = node) -> tuple[list[Any], list[Any], bool, bool]:
            value = frame.values[node.key]
            if getattr(value, "ndim", 1) > 1:
                raise InputError(f"`{node.title}` has several columns, so it cannot group rows.")
            factor = factorize(value)
            order = factor.labels if has_own_order(factor) else []
            return order, factor.present(), has_own_order(factor), factor.codes.min(initial=0) < 0

        orders, present, declared, missing = zip(*frames.gather(look), strict=True)
        levels = merge_levels(orders, set().union(*present), any(declared))
        found.append([*levels, None] if any(missing) else levels)
    if math.prod(map(len, found)) > 2**62:
        raise InputError(
            f"{listing(f'`{node.title}`' for node in nodes)} have too many combinations to number. Use fewer."
        )
    return Grouping(nodes, tuple(found))


def table_groups(table: Table, nodes: list[Node]) -> np.ndarray:
    """Each row's group, numbered from 0 in sorted order."""
    formula = Formula("", None, tuple((node,) for node in nodes), True, (), ())
    frames = learn_frames(
        Recipe.resolve(formula, table, None, None, None), table, ResponseRange(), "raise"
    ).frames
    cells = np.concatenate(frames.gather(find_grouping(frames, nodes).cells))
    return np.unique(cells, return_inverse=True)[1]


def node_for(table: Table, name: Any, argument: str) -> Node:
    """A column by its name, or else an expression such as `cut(age, 5)`."""
    if not isinstance(name, str):
        raise InputError(f"`{argument}` must name a column of the data, not be a {type(name).__name__}.")
    return (
        column_node(name)
        if name in table.names or not any(mark in name for mark in "(/*<>=")
        else parse(name)
    )


def nodes_for(table: Table, names: Any, argument: str) -> list[Node]:
    """From one name, a list of names, or "a:b"."""
    if isinstance(names, str) and names not in table.names and "(" not in names:
        names = [name.strip() for name in names.split(":")]
    return [
        node_for(table, name, argument)
        for name in (names if isinstance(names, list | tuple) and names else [names])
    ]


class Totals(NamedTuple):
    """The sums of the response, of the response times the weights, and of the weights."""

    response: float
    weighted: float
    weight: float


_NO_SUCH_LEVEL = "Drop those rows, or merge the level into another."


def total_name(model: Model) -> str:
    """What the rows' totals are of, for a message."""
    if model.options.choice.counts_claims:
        return "claims"
    assert model.recipe.formula.response is not None
    ratio = ratio_parts(model.recipe.formula.response)
    return f"`{(ratio[0] if ratio else model.recipe.formula.response).title}`"


@dataclass(frozen=True)
class RowSource:
    model: Model
    table: Table
    frames: Parts[Frame]

    @staticmethod
    def of(model: Model, table: Table, purpose: str) -> "RowSource":
        """Other rows than the fitted ones, with their responses."""
        table, options = model.schema.read(table), model.options
        read = read_frames(model.recipe, model.schema, table, options.response_range, options.missing)
        check_levels(read.frames, model.coding, _NO_SUCH_LEVEL)
        warn_of_lost_rows(read.findings, purpose, total_name(model))
        return RowSource(model, table, read.frames)

    @staticmethod
    def unobserved(model: Model, table: Table, purpose: str) -> "RowSource":
        """Other rows, with their weights and groups. They need a response only for its numbers of trials."""
        recipe = model.recipe
        if recipe.formula.response is not None and recipe.formula.response.calls("cbind"):
            return RowSource.of(model, table, purpose)
        table = model.schema.read(table)
        weights = None if recipe.weights is None else column_node(recipe.weights)
        nodes = recipe.nodes(response=False) + ([] if weights is None else [weights])
        blocks = table.blocks(recipe.scope.columns(nodes, learning=False))
        frames = blocks.map(
            functools.partial(prediction_frame, recipe, True, tuple(recipe.grouping), weights=weights)
        )
        _, findings = review(frames)
        check_levels(frames, model.coding, _NO_SUCH_LEVEL)
        warn_of_lost_rows(findings, purpose, None)
        return RowSource(model, table, frames)

    def having(self, *nodes: Node, allow_missing: bool = False) -> "RowSource":
        recipe = self.model.recipe
        held = {node.key for node in recipe.formula.variables + recipe.grouping}
        wanted = [node for node in nodes if node.key not in held]
        recipe = dataclasses.replace(
            recipe, scope=recipe.scope.extended(wanted, self.table.names, self.model.options.env)
        )
        frames = with_variables(recipe, self.table, self.frames, wanted, allow_missing)
        return dataclasses.replace(self, frames=frames)

    def grouped(self, names: Any, argument: str, allow_missing: bool = False) -> tuple["RowSource", Grouping]:
        nodes = nodes_for(self.table, names, argument)
        source = self.having(*nodes, allow_missing=allow_missing)
        return source, find_grouping(source.frames, nodes)

    def _on_rows(self, function: Callable[..., Any]) -> Callable[..., Any]:
        model = self.model
        return lambda frame, *others: function(Rows(model, frame), *others)

    def sum(self, function: Callable[..., Any], *others: Parts[Any]) -> Any:
        with on_device(self.model.options.device):
            return self.frames.sum(self._on_rows(function), *others)

    def map(self, function: Callable[..., Any], *others: Parts[Any]) -> Parts[Any]:
        with on_device(self.model.options.device):
            return self.frames.map(self._on_rows(function), *others)

    def gather(self, function: Callable[[Rows], Any]) -> list[Any]:
        with on_device(self.model.options.device):
            return self.frames.gather(self._on_rows(function))

    def series(self, function: Callable[[Rows, int], Any], name: str) -> Any:
        """`function(rows, block number)` as a Series on the rows' index, or as a frame if it gives a dict."""

        def piece(rows: Rows, number: int) -> Any:
            values = function(rows, number)
            return (
                pd.DataFrame(values, rows.index)
                if isinstance(values, dict)
                else pd.Series(values, rows.index, name=name)
            )

        return self.table.assemble(self.map(piece, self.frames.numbers()), lambda made: made)

    def ranged_schema(self) -> Schema:
        """The model's schema, or for one saved in format 1 a schema of these rows."""
        schema, recipe = self.model.schema, self.model.recipe
        if schema.has_ranges:
            return schema
        uses = {name: {Use.ANY} for name in recipe.scope.columns(recipe.nodes(), learning=False)}
        blocks, types, _ = learn_types(self.table.blocks(uses), uses)
        return Schema(types, training=TrainingColumns(recipe, blocks, self.frames))

    def totals(self) -> Totals:
        return self.sum(
            lambda rows: Totals(
                *map(float, (rows.response.sum(), (rows.response * rows.weight).sum(), rows.weight.sum()))
            )
        )

    def require_local(self, purpose: str) -> None:
        if self.frames.on_cluster:
            raise InputError(
                f"{purpose} cannot be distributed: "
                "it would bring a figure for every group or row to this machine. "
                "If the data fits here, call `.compute()` on the Dask frame and fit that."
            )
