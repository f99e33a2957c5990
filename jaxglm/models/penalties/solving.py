"""Fitting a model that has smooths, a lasso or constraints."""

import dataclasses

import numpy as np

from jaxglm.design.limits import refusing_if_memory_runs_out
from jaxglm.engine.estimation.family_parameters import nearest_peak
from jaxglm.engine.estimation.information import FitInformation
from jaxglm.engine.estimation.lasso import LassoProblem
from jaxglm.engine.estimation.peaks import maximise
from jaxglm.engine.estimation.smooth import maximise_smooth
from jaxglm.engine.estimation.solution import FitSettings, Start
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.errors import InputError
from jaxglm.models.coordinates import Coordinates
from jaxglm.models.penalties.bounds import Bound
from jaxglm.models.penalties.constraints import binding_in_words, bounds_of, constraints_of
from jaxglm.models.penalties.lasso_columns import check_width, lasso_design, penalised_terms
from jaxglm.models.penalties.options import Lasso
from jaxglm.models.penalties.path import Chosen, choose_strength
from jaxglm.models.penalties.record import Penalisation
from jaxglm.models.penalties.smooths import (
    Smooth,
    nearly_used_up,
    smooths_of,
    summarise_smooths,
    working_penalty,
)
from jaxglm.models.prepare import Prepared
from jaxglm.models.state import FitState, pose, require_factorable, state_at
from jaxglm.runtime.parts import Parts


def _centring(smooths: list[Smooth]) -> list[Bound]:
    bounds = []
    for smooth in (smooth for smooth in smooths if smooth.centring is not None):
        row = np.zeros(len(smooth.term.positions))
        row[smooth.positions - smooth.term.positions[0]] = smooth.centring
        bounds.append(Bound(smooth.term, row / row.sum(), 0.0, "", is_equation=True))
    return bounds


def _with_smooths(
    prepared: Prepared, likelihood: Likelihood, settings: FitSettings, bounds: list[Bound]
) -> FitState:
    standardization = prepared.encoded.standardization
    size = prepared.coding.size
    smooths = smooths_of(prepared)
    settings = dataclasses.replace(
        settings, constraints=constraints_of(prepared, bounds + _centring(smooths))
    )
    blocks = tuple(working_penalty(smooth.penalty, standardization, size) for smooth in smooths)
    is_smooth = np.isin(np.arange(size), np.concatenate([smooth.positions for smooth in smooths]))
    turns = maximise_smooth(likelihood, settings, blocks, is_smooth)
    solution = turns.coefficients.on_its_face()
    inverse = FitInformation(solution).inverse()
    assert solution.penalty is not None
    solution = dataclasses.replace(
        solution, shrinkage=np.nan if inverse is None else sum(solution.penalty.shrinkage(inverse))
    )
    state = state_at(prepared, likelihood, settings, solution, turns.parameters)
    summaries = summarise_smooths(smooths, solution, standardization, inverse, state.statistics.dispersion)
    penalisation = Penalisation(solution.edf, summaries, binding_in_words(state, bounds))
    return dataclasses.replace(
        state, penalisation=penalisation, doubts=tuple(nearly_used_up(smooths, summaries))
    )


def _with_constraints(
    prepared: Prepared, likelihood: Likelihood, settings: FitSettings, bounds: list[Bound]
) -> FitState:
    settings = dataclasses.replace(settings, constraints=constraints_of(prepared, bounds))
    state = state_at(prepared, likelihood, settings, maximise(likelihood, settings).on_its_face())
    return dataclasses.replace(
        state, penalisation=Penalisation(state.solution.rank, binds=binding_in_words(state, bounds))
    )


def _with_lasso(
    prepared: Prepared, likelihood: Likelihood, settings: FitSettings, bounds: list[Bound], penalty: Lasso
) -> FitState:
    check_width(prepared)
    standardization = prepared.encoded.standardization
    terms = penalised_terms(prepared, penalty)
    if not terms and not isinstance(penalty.strength, float):
        raise InputError(
            "The lasso has no term to penalise, so there is no strength to choose. Leave out `penalty`."
        )
    zeros = np.concatenate([np.arange(0), *(term.positions for term in terms)])
    on_free = [bound for bound in bounds if bound.term not in terms]
    null_settings = dataclasses.replace(
        settings, constraints=constraints_of(prepared, on_free, zeros), start=None
    )
    null = nearest_peak(likelihood, null_settings)
    of_null = Coordinates(standardization, null).estimates(None)
    design = lasso_design(prepared, terms, penalty.l1_ratio, of_null.aliased)
    problem = LassoProblem(likelihood, design.columns, constraints_of(prepared, bounds), null, null_settings)
    if isinstance(penalty.strength, float):
        chosen = Chosen(penalty.strength, problem.first_track(), None, [])
    else:
        chosen = choose_strength(prepared, problem, penalty)
    turns, x = problem.fit(chosen.strength, chosen.track)
    state = state_at(prepared, likelihood, settings, turns.coefficients, turns.parameters)
    state = dataclasses.replace(state, selected=dataclasses.replace(of_null, finite=design.coefficients(x)))
    penalisation = Penalisation(
        edf=turns.coefficients.edf,
        binds=binding_in_words(state, bounds),
        strength=chosen.strength,
        path=chosen.path,
        effects=design.effects(x),
    )
    return dataclasses.replace(state, penalisation=penalisation, doubts=tuple(chosen.doubts))


def _solved(prepared: Prepared, likelihood: Likelihood, settings: FitSettings) -> FitState:
    bounds = bounds_of(prepared)
    with refusing_if_memory_runs_out(prepared.coding):
        if (penalty := prepared.options.penalty) is not None:
            state = _with_lasso(prepared, likelihood, settings, bounds, penalty)
        elif any(term.is_smooth for term in prepared.coding.terms):
            state = _with_smooths(prepared, likelihood, settings, bounds)
        else:
            state = _with_constraints(prepared, likelihood, settings, bounds)
    assert state.penalisation is not None
    constrained = list(dict.fromkeys(bound.term.name for bound in bounds))
    return dataclasses.replace(
        state, penalisation=dataclasses.replace(state.penalisation, constrained=constrained)
    )


def is_penalised(prepared: Prepared) -> bool:
    options = prepared.options
    return bool(
        options.penalty
        or options.monotone
        or options.restrict
        or any(term.is_smooth for term in prepared.coding.terms)
    )


def solve_penalised(prepared: Prepared, start: Start | None) -> FitState:
    options = prepared.options
    smooths = [term for term in prepared.coding.terms if term.is_smooth]
    if options.solver == "lbfgs":
        raise InputError(
            'solver="lbfgs" is not supported with a smooth, a penalty or a constraint. Leave `solver` out.'
        )
    if smooths and options.penalty is not None:
        raise InputError(
            f"A lasso cannot go with a smooth, such as `{smooths[0].name}`. Write it as `steps()` or "
            "`ns()`, or leave out `penalty`."
        )
    require_factorable(prepared.encoded.design, "A smooth, a penalty or a constraint")
    return _solved(prepared, *pose(prepared, start, "newton"))


def solve_penalised_repeated(state: FitState, repeats: Parts[np.ndarray]) -> FitState:
    """The fit in which each row counts `repeats` times. Any smoothness is chosen again."""
    design = state.likelihood.design.with_columns(lambda counts: {"repeats": counts}, repeats)
    settings = dataclasses.replace(state.settings, start=state.solution.as_start)
    with design.host_work():
        return _solved(state.prepared, state.likelihood.on(design), settings)
