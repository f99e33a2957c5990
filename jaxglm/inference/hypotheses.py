"""What a row of a deviance table tests: the combinations of coefficients that it sets to 0."""

import itertools
import math

import numpy as np

from jaxglm.design.coding import CodedTerm, Codes, Coding, Variable, cell_of, product_of
from jaxglm.design.frames import Frame
from jaxglm.design.survey import Cross, cell_totals
from jaxglm.runtime.parts import Parts

_CANCELLED = 1e-12
"""Averages that should cancel leave less than this."""


def _keys(variables: tuple[Variable, ...]) -> list[str]:
    return [variable.key for variable in variables]


def _numbers(term: CodedTerm) -> frozenset[str]:
    return term.keys - set(_keys(term.rating_factors))


def _by_level(term: CodedTerm) -> tuple[Variable, ...]:
    """The factors that the term holds as the numbers of their contrasts."""
    return tuple(variable for variable in term.numerics if variable.levels is not None)


def _positions(term: CodedTerm) -> np.ndarray:
    """By the cell of its `factors`, the column of its contrasts, and the column of its other numbers."""
    table = term.columns.reshape(-1, *(variable.width for variable in term.numerics), order="F")
    axes = sorted(range(len(term.numerics)), key=lambda axis: term.numerics[axis].levels is None)
    contrast_columns = math.prod(variable.width for variable in _by_level(term))
    ordered = table.transpose(0, *(axis + 1 for axis in axes))
    return ordered.reshape(len(table), contrast_columns, -1, order="F")


def _contrasted(term: CodedTerm) -> set[str]:
    return {*itertools.compress(_keys(term.factors), term.contrasts), *_keys(_by_level(term))}


class Hypotheses:
    """Each method gives rows to multiply the coefficients by, or None for the term's own coefficients."""

    def __init__(self, coding: Coding, frames: Parts[Frame]) -> None:
        self.coding = coding
        self.frames = frames
        self._shares: dict[tuple[Cross, Cross], np.ndarray] = {}

    def own_columns(self, term: CodedTerm, others: list[CodedTerm]) -> np.ndarray | None:
        """Dropping the term's columns from R's design matrix, in a model without an intercept.

        There a cross without margins has all its cells, so it takes over the constant from a dropped term.
        """
        holds_constant = not term.numerics and (term.columns >= 0).all()
        if not holds_constant or all(other.base_cell is None for other in others):
            return None
        units = (term.positions[:, None] == np.arange(self.coding.size)).astype(float)
        return units[1:] - units[0]

    def _terms_with(self, factor: Variable) -> frozenset[str]:
        return frozenset(term.name for term in self.coding.terms if factor.key in term.keys)

    def _share_within(self, nested: Cross, parents: Cross) -> np.ndarray:
        """For each cell of both: an equal share for those that have rows, within each cell of the parents."""
        if (nested, parents) not in self._shares:
            rows = cell_totals(self.frames, [nested + parents], "rows")[0]
            occurs = rows.reshape(-1, math.prod(factor.size for factor in nested)) > 0
            occurs[~occurs.any(axis=1)] = True
            self._shares[nested, parents] = (occurs / occurs.sum(axis=1, keepdims=True)).ravel()
        return self._shares[nested, parents]

    def _weights(self, averaged: Cross, grid: Cross, codes: Codes, count: int) -> np.ndarray:
        """Each grid point's share in an average. A factor is nested in those that it never comes without."""
        weights = np.ones(count)
        for terms in dict.fromkeys(map(self._terms_with, averaged)):
            nested = tuple(factor for factor in averaged if self._terms_with(factor) == terms)
            parents = tuple(factor for factor in grid if self._terms_with(factor) > terms)
            weights *= self._share_within(nested, parents)[cell_of(nested + parents, codes, count)]
        return weights

    def _means(self, term: CodedTerm, parts: list[CodedTerm]) -> np.ndarray:
        """What the `parts` add on average: by the term's cell, its column of numbers, and coefficient."""
        own = term.rating_factors
        width = _positions(term).shape[2]
        means = np.zeros((math.prod(factor.size for factor in own), width, self.coding.size + 1))
        for part in parts:
            averaged = tuple(factor for factor in part.rating_factors if factor.key not in term.keys)
            grid = own + averaged
            count = math.prod(factor.size for factor in grid)
            levels = np.indices([factor.size for factor in grid]).reshape(len(grid), count)
            codes = dict(zip(_keys(grid), levels, strict=True))
            values = product_of(_by_level(part), codes, count) * self._weights(averaged, grid, codes, count)
            positions = _positions(part)[cell_of(part.factors, codes, count)]
            place = (cell_of(own, codes, count)[:, None, None], np.arange(width), positions)
            np.add.at(means, place, values.T[:, :, None])
        return means[:, :, :-1]

    def averaged_effect(self, term: CodedTerm, others: list[CodedTerm]) -> np.ndarray | None:
        """Each coefficient of `term` as it would be if the other factors were averaged over, level by level.

        Setting these to zero is dropping the term under sum-to-zero coding, so no base level matters.
        """
        contrasted = _contrasted(term)
        others = [
            other
            for other in others
            if _numbers(other) == _numbers(term) and contrasted <= other.keys and other.rating_factors
        ]
        if not others:
            return None
        means = self._means(term, [term, *others])
        if term.base_cell is not None:
            means = np.delete(means - means[term.base_cell], term.base_cell, axis=0)
        elif contrasted:
            sizes = [factor.size for factor in term.rating_factors]
            means = means.reshape(*sizes, *means.shape[1:], order="F")
            for axis, factor in enumerate(term.rating_factors):
                if factor.key in contrasted:
                    means = _as_coefficients(means, axis, factor)
        rows = means.reshape(-1, self.coding.size)
        return rows * (np.abs(rows) > _CANCELLED)


def _as_coefficients(means: np.ndarray, axis: int, factor: Variable) -> np.ndarray:
    """From the means at a factor's levels, along `axis`, to its contrasts."""
    if factor.contrast is None:
        return np.delete(means - means.take([factor.base], axis), factor.base, axis)
    inverse = np.linalg.pinv(np.column_stack([np.ones(factor.size), factor.contrast.matrix]))
    return np.moveaxis(np.tensordot(inverse[1:], means, (1, axis)), 0, axis)
