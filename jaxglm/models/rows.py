"""A model's view of its rows, block by block, for statistics that are not fits."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxglm.data.table import Table
from jaxglm.design.column_types import learn_types
from jaxglm.design.frames import Frame, ResponseRange, prediction_frame
from jaxglm.design.levels import codes_of
from jaxglm.design.reading import learn_frames, read_frames, warn_of_lost_rows, with_variables
from jaxglm.design.recipe import Recipe
from jaxglm.design.review import review
from jaxglm.design.roles import column_node, ratio_parts
from jaxglm.design.schema import Schema, TrainingColumns
from jaxglm.design.selection import ALL_ROWS
from jaxglm.engine.matrix.placement import on_device
from jaxglm.errors import InputError
from jaxglm.formula.syntax import Node, parse
from jaxglm.formula.terms import Formula
from jaxglm.formula.usage import Use
from jaxglm.models.grouping import Grouping, find_grouping
from jaxglm.models.joint.rows import JointRows
from jaxglm.models.model import Model
from jaxglm.models.prepare import check_levels
from jaxglm.models.repeating import repeated_frames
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
        """Of the a priori mean."""
        if self.model.joint is not None:
            return self.model.family.link.apply(self.mean)
        return self.model.predictor(self.codes, len(self), self.frame.offset)

    @functools.cached_property
    def mean(self) -> np.ndarray:
        if self.model.joint is not None:
            return JointRows(self.model, self.frame).mean()
        return self.model.family.link.invert(self.link)

    @property
    def at_limit(self) -> np.ndarray:
        """Rows whose mean is at an end of its range, where the likelihood has no derivatives."""
        edges = [edge.predictor for edge in self.model.family.edges if edge.response is not None]
        return np.isinf(self.link) | np.isin(self.link, edges)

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


def table_groups(table: Table, nodes: list[Node]) -> np.ndarray:
    """Each row's group, numbered from 0 in sorted order."""
    formula = Formula("", None, tuple((node,) for node in nodes), True, (), ())
    frames = learn_frames(
        Recipe.resolve(formula, table, None, None, None), table, ResponseRange(), "raise"
    ).frames
    cells = np.concatenate(frames.gather(find_grouping(frames, nodes).cells))
    return np.unique(cells, return_inverse=True)[1]


def node_for(table: Table, name: object, argument: str) -> Node:
    """A column by its name, or else an expression such as `cut(age, 5)`."""
    if not isinstance(name, str):
        raise InputError(f"`{argument}` must name a column of the data, not be a {type(name).__name__}.")
    return (
        column_node(name)
        if name in table.names or not any(mark in name for mark in "(/*<>=")
        else parse(name)
    )


def nodes_for(table: Table, names: object, argument: str) -> list[Node]:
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
        table = model.schema.read_selected(table, model.recipe.without_subset())
        options = model.options
        read = read_frames(
            model.recipe.without_subset(), model.schema, table, options.response_range, options.missing
        )
        check_levels(read.frames, model.coding, _NO_SUCH_LEVEL)
        warn_of_lost_rows(read.findings, purpose, total_name(model))
        return RowSource(model, table, read.frames)

    @staticmethod
    def unobserved(model: Model, table: Table, purpose: str) -> "RowSource":
        """Other rows, with their weights and groups. They need a response only for its numbers of trials."""
        recipe = model.recipe
        if recipe.formula.response is not None and recipe.formula.response.calls("cbind"):
            each_once = dataclasses.replace(recipe, selection=ALL_ROWS)
            return RowSource.of(dataclasses.replace(model, recipe=each_once), table, purpose)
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

    def repeated(self, purpose: str) -> "RowSource":
        """With each row as often as its frequency weight says."""
        if self.model.recipe.selection.frequencies is None:
            return self
        return dataclasses.replace(self, frames=repeated_frames(self.frames, purpose))

    def having(self, *nodes: Node, allow_missing: bool = False) -> "RowSource":
        recipe = self.model.recipe
        held = {node.key for node in recipe.variables + recipe.grouping}
        wanted = [node for node in nodes if node.key not in held]
        recipe = dataclasses.replace(
            recipe, scope=recipe.scope.extended(wanted, self.table.names, self.model.options.env)
        )
        frames = with_variables(recipe, self.table, self.frames, wanted, allow_missing)
        return dataclasses.replace(self, frames=frames)

    def grouped(
        self, names: object, argument: str, allow_missing: bool = False
    ) -> tuple["RowSource", Grouping]:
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
        schema = self.model.schema
        recipe = self.model.recipe.without_subset()
        if schema.has_ranges:
            return schema
        uses = {name: {Use.ANY} for name in recipe.scope.columns(recipe.nodes(), learning=False)}
        blocks, types, _ = learn_types(self.table.blocks(uses), uses)
        return Schema(types, training=TrainingColumns(recipe, blocks, self.frames))

    def totals(self) -> Totals:
        def of(rows: Rows) -> Totals:
            return Totals(
                response=float(rows.frame.counted(rows.response).sum()),
                weighted=float(rows.frame.counted(rows.response * rows.weight).sum()),
                weight=float(rows.frame.counted(rows.weight).sum()),
            )

        return self.sum(of)

    def require_local(self, purpose: str) -> None:
        if self.frames.on_cluster:
            raise InputError(
                f"{purpose} cannot be distributed: "
                "it would bring a figure for every group or row to this machine. "
                "If the data fits here, call `.compute()` on the Dask frame and fit that."
            )
