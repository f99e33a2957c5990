"""The one place where a solver's outcome becomes a model, with its warnings and notes."""

import numpy as np

from jaxglm.data.labels import label_text
from jaxglm.design.coding import Coding
from jaxglm.engine.solvers.newton import Status
from jaxglm.errors import counted, listing, warn
from jaxglm.models.model import Estimates, Model
from jaxglm.models.state import FitState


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


def build_model(state: FitState) -> Model:
    prepared, solution, estimates, extras = (
        state.prepared,
        state.solution,
        state.estimates(),
        state.extras(),
    )
    coding, family, doubts, notes = prepared.coding, state.at_fitted_parameters.family, [], []
    if prepared.recipe.roles.doubt is not None:
        doubts.append(prepared.recipe.roles.doubt)
    if solution.status is not Status.CONVERGED:
        doubts.append(f"The fit did not converge: {solution.status.value}. Do not rely on these figures.")
    if estimates.directions:
        doubts.append(_infinite_note(coding, estimates, family.boundaries[1] is not None))
    aliased = np.isnan(estimates.coefficients)
    constant = aliased & np.isin(np.arange(coding.size), prepared.encoded.constant_columns)
    if constant.any():
        doubts.append(
            f"{_named(coding, constant)} is constant in the rows used, so its coefficient is NaN. Drop it."
        )
    if aliased.any():
        notes.append(
            f"Aliased, so not estimated ({counted(aliased.sum(), 'coefficient')}): "
            f"{_named(coding, aliased, 20)}."
        )
    if estimates.covariance is None:
        doubts.append(
            "There are no standard errors, and aliasing was not fully checked: the information matrix is "
            + (
                "too large to form."
                if isinstance(solution.point.information, np.ndarray)
                else "not positive definite."
            )
        )
    elif np.isnan(state.dispersion):
        doubts.append(
            "No residual degrees of freedom are left, so the dispersion and the standard errors are NaN."
        )
    for parameter, at_edge in zip(
        solution.objective.parameters, solution.at_edge[coding.size :], strict=True
    ):
        if at_edge:
            doubts.append(
                f"`{parameter.name}` ran to the edge of its range and has no standard error. Fix it, "
                "or change the family."
            )
    if "alpha" in extras and extras["alpha"].estimated and extras["alpha"].value == 0:
        notes.append(
            "alpha is 0, on the boundary: the data shows no overdispersion beyond the model, "
            "so this is the Poisson fit."
        )
    if not family.has_expected_information:
        notes.append("Standard errors use observed information.")
    for doubt in doubts:
        warn(doubt)
    return Model(
        prepared.options,
        prepared.recipe,
        prepared.read.schema(),
        coding,
        estimates,
        family,
        state.at_fitted_parameters.theta(solution.x),
        extras,
        prepared.rows,
        solution.rank,
        prepared.read.findings.dropped,
        state.dispersion,
        solution.status.value,
        solution.iterations,
        state.settings.solver,
        notes=doubts + notes,
    )
