"""A fit's rows and the solver's state: what a saved model leaves behind."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from jaxglm.design.limits import check_crossed_factors, check_work, refusing_if_memory_runs_out
from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.information import Covariance
from jaxglm.engine.estimation.estimate import choose_solver
from jaxglm.engine.estimation.information import FitInformation
from jaxglm.engine.estimation.peaks import maximise
from jaxglm.engine.estimation.solution import FitSettings, Solution, Start
from jaxglm.engine.estimation.statistics import FitStatistics, GlmStatistics
from jaxglm.engine.estimation.submodels import GlmSubmodels, Submodels
from jaxglm.engine.matrix.cost import can_factor
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.errors import InputError
from jaxglm.models.conditioning import better_conditioned, orthogonal_curves
from jaxglm.models.coordinates import Coordinates
from jaxglm.models.model import Estimates
from jaxglm.models.penalties.record import Penalisation
from jaxglm.models.prepare import Prepared
from jaxglm.runtime.parts import Parts


@dataclass(frozen=True)
class FitState:
    """`likelihood` has all the rows. The solution's own objective lacks those that are fitted exactly.

    A penalised fit has its `penalisation`, and any `doubts` about it. A lasso's estimates are `selected`, and
    have no errors.
    """

    prepared: Prepared
    likelihood: Likelihood
    settings: FitSettings
    solution: Solution
    information: FitInformation
    statistics: FitStatistics
    submodels: Submodels
    coordinates: Coordinates
    penalisation: Penalisation | None = None
    doubts: tuple[str, ...] = ()
    selected: Estimates | None = None

    def estimates(self, inverse: Covariance | None, dispersion: float = 1.0) -> Estimates:
        return self.selected or self.coordinates.estimates(inverse, dispersion)


def pose(prepared: Prepared, start: Start | None, solver: str) -> tuple[Likelihood, FitSettings]:
    """The problem for the engine, unless it is too large. `start` holds users' coefficients."""
    design = prepared.encoded.design
    choice = prepared.options.choice
    solver = choose_solver(solver, design.layout)
    if prepared.options.solver == "auto":  # whoever names a solver may be ready to wait for it
        check_crossed_factors(prepared.coding, design.layout)
        check_work(prepared.coding, design.layout, prepared.read.size, solver)
    if start is not None:
        start = start._replace(coefficients=prepared.encoded.standardization.to_working(start.coefficients))
    settings = FitSettings(
        Constraints.none(design.size), solver, start, prepared.direction, prepared.options.stopping
    )
    return Likelihood(design, choice.family, choice.fixed, prepared.rows), settings


def _solved(prepared: Prepared, likelihood: Likelihood, settings: FitSettings) -> FitState:
    with refusing_if_memory_runs_out(prepared.coding):
        solution = maximise(likelihood, settings)
    return state_at(prepared, likelihood, settings, solution)


def state_at(
    prepared: Prepared,
    likelihood: Likelihood,
    settings: FitSettings,
    solution: Solution,
    parameters: Solution | None = None,
) -> FitState:
    """`parameters` has the family's, if they were estimated apart from the coefficients."""
    information = FitInformation(solution, parameters)
    return FitState(
        prepared=prepared,
        likelihood=likelihood,
        settings=settings,
        solution=solution,
        information=information,
        statistics=GlmStatistics(likelihood.design, solution, information, prepared.coding.formula.intercept),
        submodels=GlmSubmodels(likelihood, settings, solution),
        coordinates=Coordinates(prepared.encoded.standardization, solution, orthogonal_curves(prepared)),
    )


def solve_glm(prepared: Prepared, start: Start | None = None) -> FitState:
    state = _solved(prepared, *pose(prepared, start, prepared.options.solver))
    if (better := better_conditioned(prepared, state.solution)) is None:
        return state
    return _solved(better, *pose(better, start, prepared.options.solver))


def solve_repeated(state: FitState, repeats: Parts[np.ndarray]) -> FitState:
    """The GLM in which each row counts `repeats` times, starting from this one."""
    design = state.likelihood.design.with_columns(lambda counts: {"repeats": counts}, repeats)
    settings = dataclasses.replace(state.settings, start=state.solution.as_start)
    with design.host_work():
        return _solved(state.prepared, state.likelihood.on(design), settings)


def require_factorable(design: Design, purpose: str) -> None:
    if not can_factor(design.layout):
        raise InputError(f"{purpose} needs the information matrix, and this model is too wide to form it.")
