"""Numbering the groups that one or more variables make of the rows."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.columns import Factor, factorize, has_own_order, merge_levels
from jaxglm.data.matching import match_labels
from jaxglm.design.frames import Frame
from jaxglm.errors import InputError, listing
from jaxglm.formula.syntax import Node
from jaxglm.runtime.parts import Parts

_MOST_CELLS = 2**62  # a cell's number must fit in a signed 64-bit integer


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
        places = np.unravel_index(cells, self.shape)
        names = [node.title for node in self.nodes]
        if len(names) == 1:
            return self._indexes[0][places[0]].rename(names[0])
        return pd.MultiIndex(levels=self._indexes, codes=places, names=names)


def find_grouping(frames: Parts[Frame], nodes: Iterable[Node]) -> Grouping:
    nodes = tuple(nodes)
    found = []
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
    if math.prod(map(len, found)) > _MOST_CELLS:
        raise InputError(
            f"{listing(f'`{node.title}`' for node in nodes)} have too many combinations to number. Use fewer."
        )
    return Grouping(nodes, tuple(found))
