"""A model's view of its rows, block by block, for statistics that are not fits."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxglm.data.columns import factorize, has_own_order, merge_levels
from jaxglm.data.table import Table
from jaxglm.design.frames import Frame, Recipe, column_node, prediction_frame
from jaxglm.design.survey import codes_of, review
from jaxglm.errors import InputError, listing
from jaxglm.formula.syntax import Node, parse
from jaxglm.formula.terms import Formula
from jaxglm.models.model import Model
from jaxglm.models.prepare import Options, check_levels, read_frames, with_variables
from jaxglm.runtime.parts import Parts


@dataclass
class Rows:
    """One block. For counts, `claims` and `expected` are numbers of claims whether the response is a rate or
    not.
    """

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
        """What `claims` are divided by to give a rate: the exposure, times any weights."""
        return self.weight if self.frame.exposure is None else self.frame.exposure * self.weight

    @functools.cached_property
    def link(self) -> np.ndarray:
        return self.model.predictor(self.codes, len(self), self.frame.offset)

    @functools.cached_property
    def mean(self) -> np.ndarray:
        return self.model.family.link.invert(self.link)

    @property
    def claims(self) -> np.ndarray:
        return self.response * self.weight

    @property
    def expected(self) -> np.ndarray:
        return self.mean * self.weight

    def numbers(self, node: Node) -> np.ndarray:
        value = self.frame.values[node.key]
        if not isinstance(value, np.ndarray) or value.ndim > 1:
            if len(self):
                raise InputError(f"`{node.title}` must be one column of numbers.")
            return np.zeros(0)
        return value.astype(float)


@dataclass(frozen=True)
class Grouping:
    """The cells of one or more variables, numbered in sorted order."""

    nodes: tuple[Node, ...]
    levels: tuple[list[Any], ...]

    @functools.cached_property
    def _indexes(self) -> list[pd.Index]:
        indexes = [pd.Index(levels, tupleize_cols=False) for levels in self.levels]
        for index in indexes:
            index.get_indexer(index[:1])  # builds its table now, since threads must not do so at once
        return indexes

    def cells(self, frame: Frame) -> np.ndarray:
        """For rows among those that the grouping was found on."""
        codes = []
        for node, index in zip(self.nodes, self._indexes, strict=True):
            factor = factorize(frame.values[node.key])
            codes.append(factor.lookup(index.get_indexer(pd.Index(factor.labels, tupleize_cols=False)), -1))
        return np.ravel_multi_index(codes, self.shape) if len(codes) > 1 else codes[0].astype(np.intp)

    @property
    def shape(self) -> list[int]:
        return [len(levels) for levels in self.levels]

    def index(self, cells: np.ndarray) -> pd.Index:
        places, names = np.unravel_index(cells, self.shape), [node.title for node in self.nodes]
        if len(names) == 1:
            return self._indexes[0][places[0]].rename(names[0])
        return pd.MultiIndex(levels=self.levels, codes=places, names=names)


def find_grouping(frames: Parts[Frame], nodes: Iterable[Node]) -> Grouping:
    nodes, found = tuple(nodes), []
    for node in nodes:

        def look(frame: Frame, node: Node = node) -> tuple[list[Any], list[Any], bool]:
            value = frame.values[node.key]
            if getattr(value, "ndim", 1) > 1:
                raise InputError(f"`{node.title}` has several columns, so it cannot group rows.")
            factor = factorize(value)
            return factor.labels * has_own_order(factor), factor.present(), has_own_order(factor)

        orders, present, declared = zip(*frames.gather(look), strict=True)
        found.append(merge_levels(orders, set().union(*present), any(declared)))
    if math.prod(map(len, found)) > 2**62:
        raise InputError(
            f"{listing(f'`{node.title}`' for node in nodes)} have too many combinations to number. Use fewer."
        )
    return Grouping(nodes, tuple(found))


def table_groups(table: Table, nodes: list[Node]) -> np.ndarray:
    """Each row's group, numbered from 0 in sorted order."""
    formula = Formula("", None, tuple((node,) for node in nodes), True, (), ())
    frames, _, _ = read_frames(
        Recipe.resolve(formula, table, None, None, None), table, Options("gaussian", missing="raise"), True
    )
    return np.unique(np.concatenate(frames.gather(find_grouping(frames, nodes).cells)), return_inverse=True)[
        1
    ]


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


@dataclass(frozen=True)
class RowSource:
    model: Model
    table: Table
    frames: Parts[Frame]

    @staticmethod
    def of(model: Model, table: Table) -> "RowSource":
        """Other rows than the fitted ones, with their responses."""
        frames, _, _ = read_frames(model.recipe, table, model.options, learn=False)
        check_levels(frames, model.coding, "Drop those rows, or merge the level into another.")
        return RowSource(model, table, frames)

    @staticmethod
    def unobserved(model: Model, table: Table) -> "RowSource":
        """Other rows, with their weights and groups. They need a response only for its numbers of trials."""
        recipe = model.recipe
        if recipe.formula.response is not None and recipe.formula.response.calls("cbind"):
            return RowSource.of(model, table)
        weights = None if recipe.weights is None else column_node(recipe.weights)
        nodes = recipe.nodes(response=False) + ([] if weights is None else [weights])
        blocks = table.blocks(recipe.scope.columns(nodes, learning=False))
        frames = blocks.map(
            functools.partial(prediction_frame, recipe, True, tuple(recipe.grouping), weights=weights)
        )
        review(frames)
        check_levels(frames, model.coding, "Drop those rows, or merge the level into another.")
        return RowSource(model, table, frames)

    def having(self, *nodes: Node) -> "RowSource":
        recipe = self.model.recipe
        held = {node.key for node in recipe.formula.variables + recipe.grouping}
        wanted = [node for node in nodes if node.key not in held]
        recipe = dataclasses.replace(
            recipe, scope=recipe.scope.extended(wanted, self.table.names, self.model.options.env)
        )
        return dataclasses.replace(self, frames=with_variables(recipe, self.table, self.frames, wanted))

    def grouped(self, names: Any, argument: str) -> tuple["RowSource", Grouping]:
        nodes = nodes_for(self.table, names, argument)
        source = self.having(*nodes)
        return source, find_grouping(source.frames, nodes)

    def _on_rows(self, function: Callable[..., Any]) -> Callable[..., Any]:
        model = self.model
        return lambda frame, *others: function(Rows(model, frame), *others)

    def sum(self, function: Callable[[Rows], Any]) -> Any:
        return self.frames.sum(self._on_rows(function))

    def map(self, function: Callable[..., Any], *others: Parts[Any]) -> Parts[Any]:
        return self.frames.map(self._on_rows(function), *others)

    def gather(self, function: Callable[[Rows], Any]) -> list[Any]:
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

    def require_local(self, purpose: str) -> None:
        if self.frames.on_cluster:
            raise InputError(
                f"{purpose} cannot be distributed: "
                "it would bring a figure for every group or row to this machine. "
                "If the data fits here, call `.compute()` on the Dask frame and fit that."
            )
