"""From a likelihood to its maximum: start, aliasing, solver, and rows that need infinite coefficients."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxglm.engine.estimation.aliasing import NullSpace, find_null_space
from jaxglm.engine.estimation.separation import certified_direction, set_aside
from jaxglm.engine.estimation.start import common_level, nearest_constant
from jaxglm.engine.matrix.cell_totals import summed_by_cell
from jaxglm.engine.matrix.cost import can_factor
from jaxglm.engine.matrix.design import Design, Layout
from jaxglm.engine.objectives.likelihood import Evaluation, Likelihood
from jaxglm.engine.solvers.lbfgs import lbfgs
from jaxglm.engine.solvers.newton import Constraints, SolverResult, Status, newton
from jaxglm.errors import InputError
from jaxglm.families.counts import Poisson

NEWTON_COLUMNS = 4_000
"""Past this many columns beside the widest factor, `auto` picks L-BFGS."""


def choose_solver(solver: str, layout: Layout) -> str:
    if solver == "auto":
        return "newton" if can_factor(layout) and len(layout.narrow) <= NEWTON_COLUMNS else "lbfgs"
    if solver == "newton" and not can_factor(layout):
        raise InputError(
            f'{layout.size:,} coefficients are too many for Newton\'s matrix. Use solver="lbfgs".'
        )
    return solver


@dataclass(frozen=True)
class FitSettings:
    """What to maximise over, and how. `direction` is a known way to fit some rows exactly."""

    constraints: Constraints
    solver: str = "newton"
    start: np.ndarray | None = None
    direction: np.ndarray | None = None


@dataclass(frozen=True)
class Solution:
    """`x` is the finite part of the estimate, and `directions` the infinite part, strongest first.

    `objective` holds only the rows that the directions leave. `nulls` is the null space of all rows,
    and `rest` that of those left.
    """

    objective: Any
    x: np.ndarray
    point: Evaluation
    status: Status
    iterations: int
    nulls: NullSpace
    rest: NullSpace
    constraints: Constraints
    at_edge: np.ndarray
    directions: list[np.ndarray] = field(default_factory=list)

    @property
    def design(self) -> Design:
        return self.objective.design

    @property
    def coefficients(self) -> np.ndarray:
        return self.x[: self.design.size]

    @property
    def active(self) -> np.ndarray:
        return active_in(self.rest, self.constraints.resized(len(self.x))) & ~self.at_edge

    @property
    def rank(self) -> int:
        free = ~self.constraints.fixed[: self.design.size] & ~self.nulls.aliased
        return int(free.sum()) - len(self.constraints.rows)


def active_in(nulls: NullSpace, constraints: Constraints) -> np.ndarray:
    active = ~constraints.fixed
    active[: len(nulls.empty)] &= ~nulls.aliased
    return active


def _without(nulls: NullSpace, x: np.ndarray) -> np.ndarray:
    return np.concatenate([nulls.remove(x[: len(nulls.empty)]), x[len(nulls.empty) :]])


def _first_point(
    likelihood: Likelihood, settings: FitSettings, level: float, unit: float
) -> tuple[np.ndarray, Evaluation]:
    design, constraints = likelihood.design, settings.constraints
    parameters = [parameter.unconstrain(parameter.start) for parameter in likelihood.parameters]
    if settings.start is not None:
        parameters = list(settings.start[design.size :]) or parameters
        x = constraints.enforce(np.concatenate([settings.start[: design.size], parameters]))
        if (point := likelihood.evaluate(x, observed=False)).is_finite:
            return x, point
    constant = nearest_constant(design, constraints.resized(design.size))
    for shift in (0, *(sign * unit * 4.0**power for power in range(8) for sign in (1, -1))):
        x = constraints.enforce(np.concatenate([constant * (level + shift), parameters]))
        if (point := likelihood.evaluate(x, observed=False)).is_finite:
            return x, point
    raise InputError(
        f"No starting values give a finite {likelihood.family.name} likelihood with the "
        f"{likelihood.family.link.name} link. Check the response and the offset, add an intercept, "
        "or change the link."
    )


def estimate(likelihood: Likelihood, settings: FitSettings) -> Solution:
    design, boundaries = likelihood.design, likelihood.family.boundaries
    constraints = settings.constraints.resized(design.size + len(likelihood.parameters))
    settings = dataclasses.replace(settings, constraints=constraints)
    iterations = 0
    if (by_cell := _by_cell(likelihood, settings)) is not None:
        if not by_cell.directions and not likelihood.family.has_dispersion:
            return dataclasses.replace(
                by_cell, objective=likelihood, point=by_cell.point._replace(pearson=np.nan)
            )
        # One pass over the rows themselves gives their dispersion, and sets aside those fitted exactly.
        settings, iterations = dataclasses.replace(settings, start=by_cell.x), by_cell.iterations - 1
    level, unit = common_level(design, likelihood.family)
    scale = np.concatenate([design.scale / unit, np.ones(len(likelihood.parameters))])
    if settings.solver == "lbfgs":
        rough = _by_lbfgs(likelihood, settings, level, unit, scale)
        if not can_factor(design.layout):
            return rough
        # The standard errors need the matrix anyway. It also finds aliasing and settles the last digits.
        settings, iterations = dataclasses.replace(settings, start=rough.x), rough.iterations
    x, point = _first_point(likelihood, settings, level, unit)
    nulls = rest = find_null_space(design, point.information, constraints)
    directions: list[np.ndarray] = []

    def separates(step: np.ndarray, known: bool = False) -> bool:
        nonlocal likelihood, rest, point
        least = 0.5 if known else 0.01
        others = likelihood.on(set_aside(likelihood.design, step, boundaries, least))
        there = others.evaluate(x, observed=False)
        space = find_null_space(others.design, there.information, constraints)
        direction = step if known else certified_direction(likelihood.design, step, boundaries, least, space)
        if direction is not None:
            likelihood, rest, point = others, space, there
            directions.append(direction)
        return direction is not None

    if (known := _known_direction(settings, nulls)) is not None:
        separates(known, known=True)
    while True:
        x = _without(rest, x)
        watch = separates if boundaries != (None, None) else None
        outcome: SolverResult = newton(
            likelihood, x, point, active_in(rest, constraints), constraints, scale, watch
        )
        iterations += outcome.iterations
        if outcome.status is not Status.SEPARATED:
            break
        # `x` is still where this round began: far from the huge values that the lost rows called for.
    return Solution(
        likelihood,
        outcome.x,
        outcome.point,
        outcome.status,
        iterations,
        nulls,
        rest,
        constraints,
        outcome.at_edge,
        directions,
    )


def _by_cell(likelihood: Likelihood, settings: FitSettings) -> Solution | None:
    if (
        not isinstance(likelihood.family, Poisson)
        or likelihood.family.link.name != "log"
        or settings.solver != "newton"
    ):
        return None
    cells = summed_by_cell(likelihood.design, likelihood.rows)
    if cells is None:
        return None
    rows = cells.parts.sum(lambda chunks: chunks[0].rows)
    return estimate(Likelihood(cells, Poisson(likelihood.family.link), (), rows), settings)


def _known_direction(settings: FitSettings, nulls: NullSpace) -> np.ndarray | None:
    if settings.direction is None:
        return None
    constraints = settings.constraints.resized(len(settings.direction))
    direction = settings.direction * ~(constraints.fixed | constraints.rows.any(axis=0) | nulls.aliased)
    return direction if direction.any() else None


def _by_lbfgs(
    likelihood: Likelihood, settings: FitSettings, level: float, unit: float, scale: np.ndarray
) -> Solution:
    likelihood, size = dataclasses.replace(likelihood, cross_products=False), likelihood.design.size
    x, point = _first_point(likelihood, settings, level, unit)
    nulls = rest = NullSpace.of_empty(point.information[:size] == 0)
    known = _known_direction(settings, nulls)
    if known is not None:
        likelihood = likelihood.on(set_aside(likelihood.design, known, likelihood.family.boundaries, 0.5))
        point = likelihood.evaluate(x, observed=False)
        rest = NullSpace.of_empty(point.information[:size] == 0)
    x, point, status, iterations, at_edge = lbfgs(
        likelihood, _without(rest, x), point, settings.constraints, scale
    )
    directions = [] if known is None else [known]
    return Solution(
        likelihood, x, point, status, iterations, nulls, rest, settings.constraints, at_edge, directions
    )
