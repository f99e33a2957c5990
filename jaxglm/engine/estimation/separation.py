"""Rows that only an infinite coefficient fits: a level with no claims, or separation in a binomial.

The estimate is then a finite part plus infinity times a direction. The rows that the direction moves
are fitted exactly, so they are set aside, and the others give the finite part.
"""

import numpy as np

from jaxglm.engine.estimation.aliasing import NullSpace
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design, Layout

Boundaries = tuple[float | None, float | None]


def _towards_boundary(
    layout: Layout, direction: np.ndarray, boundaries: Boundaries, rows: Columns
) -> np.ndarray:
    """How far `direction` moves each row towards a response at the edge of its range."""
    low, high = boundaries
    side = (rows.response == high).astype(float) - (rows.response == low)
    return side * layout.multiply(layout.tables(direction), rows)


def set_aside(design: Design, direction: np.ndarray, boundaries: Boundaries, least: float) -> Design:
    layout = design.layout
    return design.with_repeats(
        lambda rows: rows.repeats * (_towards_boundary(layout, direction, boundaries, rows) <= least)
    )


def certified_direction(
    design: Design, step: np.ndarray, boundaries: Boundaries, least: float, rest: NullSpace
) -> np.ndarray | None:
    """The part of a Newton step that leaves the other rows unmoved, if it still moves all those set aside."""
    direction, layout = step - rest.remove(step), design.layout
    direction[np.abs(direction * design.scale) < 1e-7] = 0

    def count(rows: Columns) -> np.ndarray:
        aside = (rows.repeats > 0) & (_towards_boundary(layout, step, boundaries, rows) > least)
        return np.array(
            [aside.sum(), (_towards_boundary(layout, direction, boundaries, rows)[aside] > 1e-4).sum()]
        )

    aside, moved = design.sum_on_host(count)
    return direction if aside == moved > 0 else None
