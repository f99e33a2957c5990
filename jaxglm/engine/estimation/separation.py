"""Rows that only an infinite coefficient fits: a level with no claims, or separation in a binomial.

The estimate is then a finite part plus infinity times a direction. The rows that the direction moves
are fitted exactly, so they are set aside, and the others give the finite part.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints, Inequalities
from jaxglm.engine.estimation.aliasing import NullSpace, find_null_space
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.layout import Layout
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.solvers.objective import Evaluation

Boundaries = tuple[float | None, float | None]

# How far a direction must move a row's linear predictor towards its boundary.
_MOVED_BY_KNOWN = 0.5
_MOVED_BY_STEP = 0.01
_STILL_MOVED = 1e-4
_NO_CHANGE = 1e-7


class Remaining(NamedTuple):
    """The likelihood of the rows that `directions` leave, its null space, and its value at the start."""

    likelihood: Likelihood
    nulls: NullSpace
    point: Evaluation
    directions: tuple[np.ndarray, ...] = ()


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
    layout = design.layout
    direction = step - rest.remove(step)
    direction[np.abs(direction * design.scale) < _NO_CHANGE] = 0

    def count(rows: Columns) -> np.ndarray:
        aside = (rows.repeats > 0) & (_towards_boundary(layout, step, boundaries, rows) > least)
        return np.array(
            [
                aside.sum(),
                (_towards_boundary(layout, direction, boundaries, rows)[aside] > _STILL_MOVED).sum(),
            ]
        )

    aside, moved = design.sum_on_host(count)
    return direction if aside == moved > 0 else None


def _without_rows(
    remaining: Remaining, x: np.ndarray, direction: np.ndarray, constraints: Constraints, least: float
) -> Remaining:
    whole = remaining.likelihood
    others = whole.on(set_aside(whole.design, direction, whole.family.boundaries, least))
    point = others.evaluate(x, observed=False)
    nulls = find_null_space(others.design, point.information, constraints, others.penalty)
    return Remaining(others, nulls, point, (*remaining.directions, direction))


def known_direction(
    direction: np.ndarray | None, constraints: Constraints, nulls: NullSpace
) -> np.ndarray | None:
    """The part of a direction from the cells' totals that the constraints and aliasing leave free."""
    if direction is None:
        return None
    constraints = constraints.resized(len(direction))
    direction = direction * ~(
        constraints.fixed
        | constraints.rows.any(axis=0)
        | constraints.inequalities.rows.any(axis=0)
        | nulls.aliased
    )
    return direction if direction.any() else None


def set_aside_known(
    remaining: Remaining, x: np.ndarray, direction: np.ndarray, constraints: Constraints
) -> Remaining:
    return _without_rows(remaining, x, direction, constraints, _MOVED_BY_KNOWN)


def _is_undetermined(inequalities: Inequalities, nulls: NullSpace) -> np.ndarray:
    """Whether the null space moves each slack. A direction in it that has no pattern speaks for all."""
    anywhere = np.random.default_rng(0).uniform(1, 2, len(nulls.aliased))
    direction = anywhere - nulls.remove(anywhere)
    direction[np.abs(direction) < _NO_CHANGE] = 0
    return inequalities.along(direction) != 0


def still_in_force(
    inequalities: Inequalities, directions: Sequence[np.ndarray], nulls: NullSpace, remaining_nulls: NullSpace
) -> np.ndarray:
    """Not an inequality that a direction leaves infinitely far behind, nor one among the rows set aside."""
    in_force = np.ones(len(inequalities.rows), bool)
    if not len(directions) or not len(in_force):
        return in_force
    for direction in directions:
        in_force &= inequalities.along(direction) == 0
    return in_force & (
        _is_undetermined(inequalities, nulls) | ~_is_undetermined(inequalities, remaining_nulls)
    )


class SeparationWatch:
    """Tells whether a Newton step fits some rows exactly in the limit.

    If so, `remaining` is then the others.
    """

    def __init__(self, remaining: Remaining, x: np.ndarray, constraints: Constraints) -> None:
        self.remaining = remaining
        self.x = x
        self.constraints = constraints

    def __call__(self, step: np.ndarray) -> bool:
        whole = self.remaining.likelihood
        others = _without_rows(self.remaining, self.x, step, self.constraints, _MOVED_BY_STEP)
        direction = certified_direction(
            whole.design, step, whole.family.boundaries, _MOVED_BY_STEP, others.nulls
        )
        if direction is None or (self.constraints.inequalities.along(direction) < 0).any():
            return False
        self.remaining = others._replace(directions=(*self.remaining.directions, direction))
        return True
