"""A fit with smooths: their smoothness by REML, and then the coefficients inside any constraints on them."""

import dataclasses

import numpy as np

from jaxglm.engine.algebra.penalty import PenaltyBlock, QuadraticPenalty
from jaxglm.engine.estimation.estimate import estimate
from jaxglm.engine.estimation.in_turns import Turns, fit_in_turns
from jaxglm.engine.estimation.solution import FitSettings, Solution, Stopping
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.objectives.penalised import PenalisedLikelihood, Smoothing
from jaxglm.engine.solvers.objective import Status

_MOST_REVISIONS = 60
_UNSETTLED_EDF = 0.01


def _with_penalty(likelihood: Likelihood, smoothing: Smoothing, chooses: bool) -> PenalisedLikelihood:
    fields = {field.name: getattr(likelihood, field.name) for field in dataclasses.fields(Likelihood)}
    return PenalisedLikelihood(**fields, smoothing=smoothing, chooses=chooses)


def _with_best_smoothness(
    likelihood: Likelihood, settings: FitSettings, smoothing: Smoothing, is_smooth: np.ndarray
) -> Solution:
    constraints = settings.constraints
    # REML knows nothing of a curve's shape, so its smoothness is that of the free curve.
    on_curves = np.asarray(constraints.inequalities.rows[:, is_smooth].any(axis=1))
    stopping = Stopping(
        settings.stopping.tolerance, min(settings.stopping.limit(_MOST_REVISIONS), _MOST_REVISIONS)
    )
    choosing = dataclasses.replace(settings, constraints=constraints.keeping(~on_curves), stopping=stopping)
    first = estimate(_with_penalty(likelihood, smoothing, chooses=True), choosing)
    if first.converged and not on_curves.any() and likelihood.family.has_canonical_link:
        assert isinstance(first.objective, Likelihood)
        return dataclasses.replace(first, objective=_with_penalty(first.objective, smoothing, chooses=False))
    last = estimate(
        _with_penalty(likelihood, smoothing, chooses=False),
        settings.continuing(first.as_start, first.iterations),
    )
    is_unsettled = last.converged and not first.converged and smoothing.change > _UNSETTLED_EDF
    return dataclasses.replace(
        last,
        iterations=first.iterations + last.iterations,
        status=Status.SMOOTHNESS if is_unsettled else last.status,
    )


def maximise_smooth(
    likelihood: Likelihood, settings: FitSettings, blocks: tuple[PenaltyBlock, ...], is_smooth: np.ndarray
) -> Turns:
    """`is_smooth` marks the smooths' coefficients."""
    smoothing = Smoothing(QuadraticPenalty.first(blocks))

    def fit(held: Likelihood, last: Solution | None) -> Solution:
        own = settings if last is None else dataclasses.replace(settings, start=last.as_start)
        if not any(np.isnan(block.given).any() for block in blocks):
            return estimate(_with_penalty(held, smoothing, chooses=False), own)
        if last is not None and last.held.family != held.family:
            smoothing.is_near = False
        return _with_best_smoothness(held, own, smoothing, is_smooth)

    turns = fit_in_turns(likelihood, fit)
    return turns._replace(coefficients=dataclasses.replace(turns.coefficients, penalty=smoothing.penalty))
