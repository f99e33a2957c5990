"""A solver's outcome becomes a model, with its warnings and notes."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from jaxglm.data.labels import label_text
from jaxglm.design.coding import Coding
from jaxglm.design.limits import refusing_if_memory_runs_out
from jaxglm.engine.matrix.cost import can_factor
from jaxglm.errors import counted, listing, warn
from jaxglm.families.mixing import MIXINGS, VARIANCE
from jaxglm.families.parameters import ParameterEstimate
from jaxglm.models.model import Estimates, Model
from jaxglm.models.state import FitState
from jaxglm.models.status import warn_unless_converged


def _named(coding: Coding, which: np.ndarray, most: int = 8) -> str:
    return listing((f"`{coding.names[i]}`" for i in np.flatnonzero(which)), most)


def _infinite_note(coding: Coding, estimates: Estimates, binary: bool) -> str:
    infinite = np.isinf(estimates.coefficients)
    cause = "Separation: every response is 0, or every one is 1," if binary else "There are no claims"
    bases = [
        f" The base of `{term.name}` is {label_text(term.cell_labels()[term.factors[0].base])}."
        for term in coding.terms
        if term.contrasts == (True,) and not term.numerics and infinite[term.positions].any()
    ]
    return (
        f"{cause} on the rows singled out by {_named(coding, infinite)}. "
        "Such a coefficient is infinite and has no "
        f"standard error, and those rows get a mean of {'0 or 1' if binary else '0'}.{''.join(bases[:3])} "
        "Merge levels with `group()`, or drop the term."
    )


def fitted_parameters(state: FitState) -> dict[str, ParameterEstimate]:
    """A random effect's variance, and then the parameters of the family that the user asked for."""
    options = state.prepared.options
    estimated = state.information.parameters()
    random = (
        {}
        if options.mixing is None
        else {VARIANCE.name: estimated.get(VARIANCE.name, ParameterEstimate(0.0))}
    )
    return random | options.choice.report(estimated)


def _estimates(state: FitState, parameters: dict[str, ParameterEstimate]) -> Estimates:
    with refusing_if_memory_runs_out(state.prepared.coding):
        inverse = None if state.selected else state.information.inverse()
    estimates = state.estimates(inverse, state.statistics.dispersion)
    if state.solution.edge is not None:
        estimates = dataclasses.replace(estimates, edge_distance=state.solution.edge.distance)
    if (mixing := state.prepared.options.mixing) is None:
        return estimates
    shift = MIXINGS[mixing].log_mean(parameters[VARIANCE.name].value)
    # The shift is half the variance, and so is its slope in the log variance.
    factor = (
        shift * inverse.factor[state.solution.layout.random][0] if shift and inverse is not None else None
    )
    return dataclasses.replace(estimates, shift=shift, shift_factor=factor)


def _doubts(state: FitState, estimates: Estimates) -> Iterator[str]:
    coding = state.prepared.coding
    solution = state.solution
    if (doubt := state.prepared.recipe.roles.doubt) is not None:
        yield doubt
    if estimates.directions:
        yield _infinite_note(coding, estimates, 1 in solution.held.family.boundaries)
    is_constant = np.isin(np.arange(coding.size), state.prepared.encoded.constant_columns)
    if (constant := is_constant & np.isnan(estimates.coefficients)).any():
        yield f"{_named(coding, constant)} is constant in the rows used, so its coefficient is NaN. Drop it."
    yield from state.doubts
    if estimates.covariance is None and not state.selected:
        cause = "not positive definite" if can_factor(solution.design.layout) else "too large to form"
        yield (
            "There are no standard errors, and aliasing was not fully checked: "
            f"the information matrix is {cause}."
        )
    elif np.isnan(state.statistics.dispersion):
        yield "No residual degrees of freedom are left, so the dispersion and the standard errors are NaN."
    solution = state.information.apart or solution
    for parameter in itertools.compress(
        solution.objective.parameters, solution.at_edge[solution.layout.others]
    ):
        yield (
            f"`{parameter.name}` ran to the edge of its range and has no standard error. Fix it, or change "
            "the family."
        )


def _notes(state: FitState, estimates: Estimates) -> Iterator[str]:
    options = state.prepared.options
    solution = state.solution
    if (aliased := np.isnan(estimates.coefficients)).any():
        names = _named(state.prepared.coding, aliased, 20)
        yield f"Aliased, so not estimated ({counted(aliased.sum(), 'coefficient')}): {names}."
    if solution.edge is not None:
        yield (
            f"The optimum is on the edge of the valid means: {counted(solution.edge.rows, 'row')} on the "
            "boundary. Standard errors take those means as fixed, so prefer profile intervals or "
            "another link."
        )
    if options.choice.fixed is None and solution.held.family == options.choice.family.at_boundary:
        yield options.choice.family.boundary_note
    if state.selected:
        return
    if solution.has_random_effect or not solution.held.family.has_expected_information:
        yield "Standard errors use observed information."
    elif options.mixing is not None:
        yield (
            "The variance is 0, on the boundary: the groups share no effect, and this is the fit without one."
        )


def build_model(state: FitState, groups: int = 0) -> Model:
    prepared = state.prepared
    solution = state.solution
    parameters = fitted_parameters(state)
    estimates = _estimates(state, parameters)
    failure = warn_unless_converged([solution.status], "The fit", "Do not rely on these figures.")
    doubts = list(_doubts(state, estimates))
    for doubt in doubts:
        warn(doubt)
    return Model(
        options=prepared.options,
        recipe=prepared.recipe,
        schema=prepared.read.schema(),
        coding=prepared.coding,
        estimates=estimates,
        family=solution.held.family,
        theta=solution.fitted.theta,
        parameters=parameters,
        nobs=prepared.rows,
        rank=solution.rank,
        dropped=prepared.read.findings.dropped,
        dispersion=state.statistics.dispersion,
        status=solution.status.value,
        iterations=solution.iterations,
        solver=state.settings.solver,
        groups=groups,
        penalisation=state.penalisation,
        notes=[*filter(None, [failure]), *doubts, *_notes(state, estimates)],
    )
