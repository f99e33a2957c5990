"""What a joint fit warns of, and the notes of its summary."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxglm.design.unit_exposure import exposed_nodes
from jaxglm.engine.estimation.joint.problem import JointSolution
from jaxglm.engine.solvers.objective import Status
from jaxglm.errors import counted, listing, warn
from jaxglm.models.joint.record import Joint
from jaxglm.models.joint.solving import Posed
from jaxglm.models.model import Model
from jaxglm.models.penalties.smooths import nearly_used_up
from jaxglm.models.status import warn_unless_converged

FEW_CLAIMS = 5.0
"""For each group. With fewer, Laplace's method can bias a variance by over 5%: see benchmarks/README.md."""
_SINGULAR = 1e-10


def _named(model: Model, which: np.ndarray) -> str:
    return listing(f"`{model.coding.names[i]}`" for i in np.flatnonzero(which))


def _few_claims(posed: Posed) -> Iterator[str]:
    family = posed.problem.density.family
    if posed.random is None or posed.random.effects.is_exact or family.boundaries == (None, None):
        return
    low, high = family.boundaries
    response = np.concatenate(posed.prepared.frames.gather(lambda frame: frame.response))
    weight = np.concatenate(
        posed.prepared.frames.gather(
            lambda frame: np.ones(frame.size) if frame.weight is None else frame.weight
        )
    )
    claims = float(response @ weight) if family.has_whole_totals else float((response != low).sum())
    if high is not None and family.takes_trials:
        claims = min(claims, weight.sum() - claims)
    for term in posed.random.terms:
        if (each := claims / len(term.cells)) < FEW_CLAIMS:
            yield (
                f"The groups of `{term.name}` hold only {each:.2g} claims each, and Laplace's method is "
                "biased with so few: every variance may be far off, and that of a crossed term can be "
                "forced to 0. Write a term of few levels as a fixed factor. A lone random intercept, with "
                "no smooth or further formula, is fitted exactly."
            )


def _doubts(posed: Posed, joint: JointSolution, model: Model) -> Iterator[str]:
    recipe = model.recipe
    coefficients = model.estimates.coefficients
    if recipe.roles.doubt is not None:
        yield recipe.roles.doubt
    zero = dict(recipe.further).get("zero")
    if joint.density.zeros == "hurdle" and zero is not None and model.unit is not None:
        own = {node.key for node in (*zero.variables, *zero.offsets)}
        if own.isdisjoint(node.key for node in exposed_nodes(recipe)):
            yield (
                "`hurdle` does not hold the exposure, so a day's cover is as likely to claim as a year's. "
                f"Add `offset(-log({model.unit.text}))` or `log({model.unit.text})` to its formula."
            )
    if joint.density.zeros == "hurdle":
        aliased = joint.start.parts[0].nulls.aliased
        if aliased.sum() > joint.start.pilot.nulls.aliased.sum():
            yield (
                "Some levels have no claims, so the count above the hurdle has no estimate for them, and "
                f"{_named(model, aliased)} is left out. Merge levels with `group()`."
            )
    if np.isinf(coefficients).any():
        yield (
            f"The likelihood is highest with {_named(model, np.isinf(coefficients))} infinite, and so "
            "without a standard error: some rows have no claims, no extra zeros or no overdispersion. "
            "Merge levels with "
            "`group()`, or drop the term."
        )
    if joint.status is Status.UNIDENTIFIED and joint.flat[: len(coefficients)].any():
        yield (
            f"The data does not determine {_named(model, joint.flat[: len(coefficients)])}. Simplify the "
            "formulas."
        )
    for parameter, is_flat in zip(joint.density.scalars, joint.flat[joint.scalars], strict=True):
        if is_flat:
            yield (
                f"`{parameter.name}` ran to the edge of its range and has no standard error. Fix it, or "
                "change the family."
            )
    yield from _few_claims(posed)
    if posed.random is not None and model.penalisation is not None:
        yield from nearly_used_up(posed.random.smooths.smooths, model.penalisation.smooths)


def _notes(model: Model, joint: Joint) -> Iterator[str]:
    if (aliased := np.isnan(model.estimates.coefficients)).any():
        yield (
            f"Aliased, so not estimated ({counted(aliased.sum(), 'coefficient')}): {_named(model, aliased)}."
        )
    choice = model.options.choice
    if choice.fixed is None and model.family == choice.family.at_boundary:
        yield choice.family.boundary_note
    for term in joint.terms:
        sizes = np.sqrt(term.covariance.diagonal())
        for column in (column for column, size in zip(term.columns, sizes, strict=True) if not size):
            yield (
                f"The variance of `{column}` in `{term.name}` is 0, on the boundary: the groups do not "
                "differ in it."
            )
        used = np.flatnonzero(sizes)
        if (
            np.linalg.eigvalsh(term.covariance[np.ix_(used, used)] / sizes[used] / sizes[used, None]).min(
                initial=1
            )
            < _SINGULAR
        ):
            yield (
                f"The effects of `{term.name}` are perfectly correlated, on the boundary: a correlation is "
                "1 or -1, or one effect follows from the others."
            )
    if joint.method == "laplace":
        yield "The effects are normal, and are integrated out by Laplace's approximation."


def with_notes(posed: Posed, solution: JointSolution, model: Model) -> Model:
    """Also gives the warnings."""
    assert model.joint is not None
    failure = warn_unless_converged([solution.status], "The fit", "Do not rely on these figures.")
    doubts = list(_doubts(posed, solution, model))
    for doubt in doubts:
        warn(doubt)
    return dataclasses.replace(model, notes=[*filter(None, [failure]), *doubts, *_notes(model, model.joint)])
