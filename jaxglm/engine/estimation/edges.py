"""An optimum on the edge of the valid means, such as a mean of 0 under the identity link.

Every row that can reach the edge gives a linear inequality. They are too many to list, so the solver is told
only of those that a step would break. The optimum is kept just inside, where every row's figures exist.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints, Inequalities
from jaxglm.engine.matrix.chunks import Chunk, Columns
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.layout import Layout
from jaxglm.engine.solvers.steps import nearest_inside
from jaxglm.families.base import Edge

# In the units of the linear predictor.
_MARGIN = 1e-11
_ON_EDGE = 10 * _MARGIN
_NEAR_EDGE = 1e-4

_CUTS_AT_ONCE = 64


def _slack(layout: Layout, edge: Edge, coefficients: np.ndarray, rows: Columns) -> np.ndarray:
    """How far each row is inside the edge. It is infinite for one that cannot reach it."""
    eta = layout.multiply(layout.tables(coefficients), rows) + rows.offset
    can_reach = rows.repeats > 0
    if edge.response is not None:
        can_reach &= rows.response == edge.response
    return np.where(can_reach, edge.side * (eta - edge.predictor), np.inf)


def _count_within(
    layout: Layout, edges: tuple[Edge, ...], coefficients: np.ndarray, distance: float, rows: Columns
) -> float:
    return sum(rows.repeats @ (_slack(layout, edge, coefficients, rows) < distance) for edge in edges)


def _deepest_cuts(
    layout: Layout, edges: tuple[Edge, ...], coefficients: np.ndarray, margin: float, chunks: list[Chunk]
) -> list[Inequalities]:
    found = []
    for rows in (chunk.trimmed() for chunk in chunks):
        for edge in edges:
            slack = _slack(layout, edge, coefficients, rows)
            outside = np.flatnonzero(slack < margin / 2)
            # Rows of one tariff cell have one slack, and one of them speaks for all.
            deepest = outside[np.unique(slack[outside], return_index=True)[1][:_CUTS_AT_ONCE]]
            if len(deepest):
                floors = margin + edge.side * (edge.predictor - rows.offset[deepest])
                found.append(Inequalities(edge.side * layout.rows_at(rows, deepest), floors))
    return found


def _off_edge(
    layout: Layout, edges: list[Edge], coefficients: np.ndarray, distance: float, rows: Columns
) -> np.ndarray:
    repeats = rows.repeats
    for edge in edges:
        repeats = repeats * (_slack(layout, edge, coefficients, rows) >= distance)
    return repeats


class EdgeContact(NamedTuple):
    """Some `rows` are within `distance` of an edge. `others` lacks those that are fitted exactly there."""

    rows: int
    distance: float
    others: Design


@dataclass(frozen=True)
class ValidMeans:
    """The coefficients that keep every row inside `edges`. `unit` is the size of the linear predictor."""

    design: Design
    edges: tuple[Edge, ...]
    unit: float
    margin: float = _MARGIN

    def _rows_within(self, x: np.ndarray, distance: float) -> float:
        arguments = (self.design.layout, self.edges, x[: self.design.size], distance * self.unit)
        return self.design.sum_on_host(functools.partial(_count_within, *arguments))

    def is_near_edge(self, x: np.ndarray) -> bool:
        return self._rows_within(x, _NEAR_EDGE) > 0

    def contact(self, x: np.ndarray) -> EdgeContact | None:
        if not self.edges or not (rows := round(self._rows_within(x, _ON_EDGE))):
            return None
        distance = _ON_EDGE * self.unit
        exact = [edge for edge in self.edges if edge.response is not None]
        repeats = functools.partial(_off_edge, self.design.layout, exact, x[: self.design.size], distance)
        return EdgeContact(rows, distance, self.design.with_repeats(repeats))

    def nearest(self, x: np.ndarray, constraints: Constraints) -> np.ndarray:
        """The closest coefficients that are inside, if there are any."""
        return nearest_inside(x, constraints, self.design.scale, self.cuts)

    def cuts(self, x: np.ndarray) -> Inequalities:
        """The inequalities that x breaks most."""
        size = self.design.size
        arguments = (self.design.layout, self.edges, x[:size], self.margin * self.unit)
        by_block = self.design.parts.gather(functools.partial(_deepest_cuts, *arguments))
        broken = Inequalities.none(size)
        for found in (found for block in by_block for found in block):
            broken = broken.joined(found)
        return broken.select(np.unique(broken.slack(x[:size]), return_index=True)[1][:_CUTS_AT_ONCE])
