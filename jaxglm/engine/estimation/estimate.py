"""From a likelihood to its maximum: start, aliasing, solver, and rows that need infinite coefficients."""

import dataclasses

import numpy as np

from jaxglm.engine.estimation.aliasing import find_null_space
from jaxglm.engine.estimation.edges import ValidMeans
from jaxglm.engine.estimation.log_step import log_corrected_step
from jaxglm.engine.estimation.separation import (
    Remaining,
    SeparationWatch,
    known_direction,
    set_aside_known,
    still_in_force,
)
from jaxglm.engine.estimation.solution import FitSettings, Solution, active_parameters, without_aliased
from jaxglm.engine.estimation.start import common_level, first_point
from jaxglm.engine.matrix.cell_totals import summed_by_cell
from jaxglm.engine.matrix.cost import can_factor
from jaxglm.engine.matrix.layout import Layout
from jaxglm.engine.objectives.likelihood import Curvature, Likelihood
from jaxglm.engine.solvers import lbfgs
from jaxglm.engine.solvers.newton import MAX_ITERATIONS, NewtonControl, newton
from jaxglm.engine.solvers.objective import SolverResult, Status
from jaxglm.errors import InputError

NEWTON_COLUMNS = 4_000
"""Past this many columns beside the widest factor, `auto` picks L-BFGS."""
_ITERATIONS_INSIDE = 15
_TRIES_INSIDE = 12
"""A fit that needs more of either is probably crawling towards an edge of the valid means."""
_BACK_INSIDE = 1e-6


def choose_solver(solver: str, layout: Layout) -> str:
    if solver == "auto":
        return "newton" if can_factor(layout) and len(layout.narrow) <= NEWTON_COLUMNS else "lbfgs"
    if solver == "newton" and not can_factor(layout):
        raise InputError(
            f'{layout.size:,} coefficients are too many for Newton\'s matrix. Use solver="lbfgs".'
        )
    return solver


def exact_solver(layout: Layout) -> str:
    """For a refit that starts near its optimum."""
    return "newton" if can_factor(layout) else "lbfgs"


def estimate(likelihood: Likelihood, settings: FitSettings) -> Solution:
    first = None
    if (by_cell := _by_cell(likelihood, settings)) is not None:
        if not by_cell.directions and not likelihood.family.has_dispersion:
            return dataclasses.replace(by_cell, objective=likelihood, rows=likelihood.rows)
        # One pass over the rows themselves gives their dispersion, and sets aside those fitted exactly.
        first = dataclasses.replace(by_cell, iterations=by_cell.iterations - 1)
    elif settings.solver == "lbfgs":
        first = _by_lbfgs(likelihood, settings)
        if not can_factor(likelihood.design.layout):
            return first
        # The standard errors need the matrix anyway. It also finds aliasing and settles the last digits.
    if first is None:
        return _by_newton(likelihood, settings)
    solution = _by_newton(likelihood, settings.continuing(first.as_start, first.iterations))
    return dataclasses.replace(solution, iterations=first.iterations + solution.iterations)


def _by_cell(likelihood: Likelihood, settings: FitSettings) -> Solution | None:
    family = likelihood.family
    if not family.variance_is_mean or family.link.name != "log" or settings.solver != "newton":
        return None
    cells = summed_by_cell(likelihood.design, likelihood.rows)
    if cells is None:
        return None
    rows = cells.parts.sum(lambda chunks: chunks[0].rows)
    return _by_newton(dataclasses.replace(likelihood, design=cells, rows=rows, cross_products=True), settings)


class _Problem:
    """A likelihood at its start, with its aliasing found and the rows of a known direction set aside."""

    def __init__(self, likelihood: Likelihood, settings: FitSettings) -> None:
        layout = likelihood.layout
        level = common_level(likelihood.design, likelihood.family)
        self.constraints = settings.constraints.resized(layout.size)
        self.unit = level.unit
        self.scale = layout.join(likelihood.design.scale / level.unit, 1.0)
        self.x, point = first_point(likelihood, settings.start, self.constraints, level)
        self.nulls = find_null_space(
            likelihood.design, point.information, self.constraints, likelihood.penalty
        )
        self.remaining = Remaining(likelihood, self.nulls, point)
        if (direction := known_direction(settings.direction, self.constraints, self.nulls)) is not None:
            self.remaining = set_aside_known(self.remaining, self.x, direction, self.constraints)

    def _valid_means(self, likelihood: Likelihood) -> ValidMeans:
        return ValidMeans(likelihood.design, likelihood.family.edges, self.unit)

    def climb(
        self, remaining: Remaining, x: np.ndarray, active: np.ndarray, control: NewtonControl
    ) -> SolverResult:
        """Inside the valid means first, since an edge can be a peak of its own; then along the edges."""
        likelihood = remaining.likelihood
        if not likelihood.family.edges:
            return newton(likelihood, x, remaining.point, active, self.constraints, self.scale, control)
        brief = dataclasses.replace(
            control, max_iterations=min(control.max_iterations, _ITERATIONS_INSIDE), tries=_TRIES_INSIDE
        )
        inside = newton(likelihood, x, remaining.point, active, self.constraints, self.scale, brief)
        valid = self._valid_means(likelihood)
        if (
            inside.status is Status.SEPARATED
            or inside.status is Status.CONVERGED
            and not valid.is_near_edge(inside.x)
        ):
            return inside
        # Near an edge the expected information is huge, and would never let a row leave it.
        bounded = dataclasses.replace(likelihood, stand_in=Curvature.POSITIVE_PART)
        x = inside.x + _BACK_INSIDE * (x - inside.x)
        control = dataclasses.replace(
            control,
            max_iterations=control.max_iterations - inside.iterations,
            corrected=None,
            revise=None,
            cuts=valid.cuts,
        )
        result = newton(bounded, x, bounded.evaluate(x, True), active, self.constraints, self.scale, control)
        return result._replace(
            point=likelihood.evaluate(result.x, observed=True),
            iterations=inside.iterations + result.iterations,
        )

    def solution(self, remaining: Remaining, result: SolverResult) -> Solution:
        return Solution(
            objective=remaining.likelihood,
            rows=remaining.likelihood.rows,
            x=result.x,
            point=result.point,
            status=result.status,
            iterations=result.iterations,
            nulls=self.nulls,
            remaining_nulls=remaining.nulls,
            constraints=self.constraints,
            at_edge=result.at_edge,
            directions=list(remaining.directions),
            edge=self._valid_means(remaining.likelihood).contact(result.x),
        )


def _by_newton(likelihood: Likelihood, settings: FitSettings) -> Solution:
    problem = _Problem(likelihood, settings)
    constraints = problem.constraints
    remaining = problem.remaining
    x = problem.x
    iterations = 0
    while True:
        # After a separation, `x` is still where the round began: far from the huge values that the lost rows
        # called for.
        x = without_aliased(likelihood.layout, remaining.nulls, x)
        active = active_parameters(likelihood.layout, remaining.nulls, constraints)
        watch = SeparationWatch(remaining, x, constraints)
        control = NewtonControl(
            tolerance=settings.stopping.tolerance,
            max_iterations=settings.stopping.after(iterations).limit(MAX_ITERATIONS),
            corrected=log_corrected_step(likelihood, active, constraints),
            is_separated=watch if likelihood.family.boundaries != (None, None) else None,
            revise=remaining.likelihood.reviser(constraints),
        )
        result = problem.climb(remaining, x, active, control)
        iterations += result.iterations
        if result.status is not Status.SEPARATED:
            return problem.solution(remaining, result._replace(iterations=iterations))
        remaining = watch.remaining
        constraints = constraints.keeping(
            still_in_force(constraints.inequalities, remaining.directions, problem.nulls, remaining.nulls)
        )
        problem.constraints = constraints


def _by_lbfgs(likelihood: Likelihood, settings: FitSettings) -> Solution:
    problem = _Problem(dataclasses.replace(likelihood, cross_products=False), settings)
    remaining = problem.remaining
    x = without_aliased(likelihood.layout, remaining.nulls, problem.x)
    device = likelihood.design.placement.device()
    limits = (settings.stopping.tolerance, settings.stopping.limit(lbfgs.MAX_ITERATIONS))
    result = lbfgs.lbfgs(
        remaining.likelihood, x, remaining.point, problem.constraints, problem.scale, *limits, device
    )
    return problem.solution(remaining, result)
