"""Which codes and blocks of numbers hold a model's terms, and how their tables map to the coefficients."""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from jaxglm.design.coding import CodedTerm, Coding, Variable
from jaxglm.design.curves import Curve
from jaxglm.design.survey import Cross
from jaxglm.engine.matrix.layout import FUSED_CELLS, CoefficientMap, Layout, rounded_width
from jaxglm.engine.matrix.sweep import ColumnBlock

# Beside a very wide factor, small codes keep the tables of pairs small.
_VERY_WIDE_CELLS = 16 * FUSED_CELLS
_SMALL_CODE_CELLS = 32
_ONES = ColumnBlock(None, 1, None, 1)


def cell_count(cross: Cross) -> int:
    return math.prod(factor.size for factor in cross)


def identity(variables: tuple[Variable, ...]) -> Hashable:
    return tuple((variable.key, variable.is_numeric, tuple(variable.levels or ())) for variable in variables)


class _Tabular(NamedTuple):
    """A term whose columns depend only on the cell of its `axes`."""

    term: CodedTerm
    axes: Cross

    def lies_in(self, cross: Cross) -> bool:
        return set(self.axes) <= set(cross)


def _fuse(terms: list[_Tabular], limit: int, existing: list[Cross]) -> list[Cross]:
    """First-fit packing, largest term first. A code that is already encoded is used as it is."""
    kept = [cross for cross in existing if any(term.lies_in(cross) for term in terms)]
    fresh: list[Cross] = []
    for term in sorted(terms, key=lambda term: -cell_count(term.axes)):
        if any(term.lies_in(cross) for cross in kept + fresh):
            continue
        merged = (cross + tuple(axis for axis in term.axes if axis not in cross) for cross in fresh)
        fitting = ((place, cross) for place, cross in enumerate(merged) if cell_count(cross) <= limit)
        place, cross = next(fitting, (len(fresh), term.axes))
        fresh[place : place + 1] = [cross]
    return sorted(kept + fresh, key=lambda cross: -cell_count(cross))


def _selecting(group: ColumnBlock, columns: np.ndarray) -> CoefficientMap:
    """`columns` is cells by value columns, with -1 for none."""
    cell, value = np.nonzero(columns >= 0)
    return CoefficientMap(group, columns[cell, value], cell * group.width + value)


class Arrangement:
    """A chunk holds a code for each of `codes`, and a block of numbers for each list of terms in `blocks`.

    Terms of numbers alone share the `dense` block. So do any that are named as `nearly_aliased`, whose
    factors are then multiplied out. `before` lists codes that are already encoded on the same rows.
    """

    def __init__(
        self, coding: Coding, curves: Mapping[str, Curve], nearly_aliased: frozenset[str], before: list[Cross]
    ) -> None:
        self.coding = coding
        self.curves = curves
        self.nearly_aliased = nearly_aliased
        self.codes: list[Cross] = []
        self.blocks: list[list[CodedTerm]] = []
        self.dense: int | None = None

        tabular = [found for term in coding.terms if (found := self._tabular(term)) is not None]
        others = [term for term in coding.terms if not any(term is found.term for found in tabular)]
        dense_terms = [term for term in others if not term.factors or term.name in nearly_aliased]
        loadings = self._fused_loadings(tabular, before)
        loadings += [self._own_loading(term) for term in others if term not in dense_terms]
        if dense_terms:
            loadings.append(self._dense_loading(dense_terms))
        # A model of offsets alone still needs one block, for the kernel to have something to sum.
        self.layout = Layout(coding.size, tuple(loadings or [_selecting(_ONES, np.full((1, 1), -1))]))

    def _axis(self, variable: Variable) -> Variable | None:
        if variable.key in self.curves:
            return self.curves[variable.key].axis
        return None if variable.levels is None else variable.looked_up_from or variable

    def _tabular(self, term: CodedTerm) -> _Tabular | None:
        axes = tuple(axis for variable in term.variables if (axis := self._axis(variable)) is not None)
        if term.name in self.nearly_aliased or len(axes) < len(term.variables):
            return None
        is_lone_curve = len(axes) == 1 and (axes[0].key in self.curves or axes[0].kind == "steps")
        return _Tabular(term, axes) if is_lone_curve or cell_count(axes) <= FUSED_CELLS else None

    def _code(self, cross: Cross) -> int:
        if cross not in self.codes:
            self.codes.append(cross)
        return self.codes.index(cross)

    def _reusable(self, before: list[Cross]) -> list[Cross]:
        axes = {key: axis for key, v in self.coding.variables.items() if (axis := self._axis(v)) is not None}
        now = [tuple(axes.get(axis.key, axis) for axis in cross) for cross in before]
        return [
            new
            for old, new in zip(before, now, strict=True)
            if identity(old) == identity(new)
            and cell_count(old) <= FUSED_CELLS
            and all(a.key in axes for a in old)
        ]

    def _fused_loadings(self, waiting: list[_Tabular], before: list[Cross]) -> list[CoefficientMap]:
        is_very_wide = any(len(term.columns) > _VERY_WIDE_CELLS for term in self.coding.terms)
        limit = _SMALL_CODE_CELLS if is_very_wide else FUSED_CELLS
        loadings = []
        intercept = self.coding.formula.intercept
        for cross in _fuse(waiting, limit, self._reusable(before)):
            own = [found.term for found in waiting if found.lies_in(cross)]
            waiting = [found for found in waiting if not found.lies_in(cross)]
            if own:
                loadings.append(self._fused_loading(cross, own, intercept))
                intercept = False
        if intercept:
            loadings.append(_selecting(_ONES, np.zeros((1, 1), int)))
        return loadings

    def _fused_loading(self, cross: Cross, terms: list[CodedTerm], intercept: bool) -> CoefficientMap:
        cells = cell_count(cross)
        levels = np.unravel_index(np.arange(cells), [axis.size for axis in cross], order="F")
        at_cells = {
            axis.key: self.curves[axis.key].table[level] if axis.key in self.curves else level
            for axis, level in zip(cross, levels, strict=True)
        }
        columns = [term.positions for term in terms]
        entries = [term.dense(at_cells, cells) for term in terms]
        if intercept:
            columns.insert(0, np.zeros(1, int))
            entries.insert(0, np.ones((1, cells)))
        block = ColumnBlock(self._code(cross), cells, None, 1)
        return CoefficientMap(block, np.concatenate(columns), matrix=np.vstack(entries).T.copy())

    def _own_loading(self, term: CodedTerm) -> CoefficientMap:
        cells, width = term.columns.shape
        values = None
        if term.numerics:
            values = len(self.blocks)
            self.blocks.append([term])
        return _selecting(ColumnBlock(self._code(term.factors), cells, values, width), term.columns)

    def _dense_loading(self, terms: list[CodedTerm]) -> CoefficientMap:
        columns = np.concatenate([term.positions for term in terms])[None]
        self.dense = len(self.blocks)
        self.blocks.append(terms)
        return _selecting(ColumnBlock(None, 1, self.dense, rounded_width(columns.size)), columns)

    def inputs(self, position: int) -> list[tuple[Variable, ...]]:
        """The variables of each term in a block of numbers."""
        return [term.variables if position == self.dense else term.numerics for term in self.blocks[position]]

    def identities(self) -> list[Hashable]:
        """Equal for two codes or blocks that hold the same numbers on the same rows."""
        dense = (self.coding.formula.intercept, self.nearly_aliased)
        blocks: list[Hashable] = [
            (i == self.dense and dense, *map(identity, self.inputs(i))) for i in range(len(self.blocks))
        ]
        return [identity(cross) for cross in self.codes] + blocks
