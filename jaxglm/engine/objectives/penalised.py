"""A likelihood less a quadratic penalty, whose smoothness may be chosen by REML on the way to the maximum."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.penalty import QuadraticPenalty
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.objectives.reml import WorkingModel
from jaxglm.engine.solvers.objective import Evaluation

_NEAR = 1.0
"""On the squared length of a step, in standard errors."""


def penalised(point: Evaluation, x: np.ndarray, penalty: QuadraticPenalty) -> Evaluation:
    plain = point.unpenalised or point
    value, gradient = penalty.at(x)
    information = penalty.added_to(plain.information)
    return plain._replace(
        value=plain.value - value,
        gradient=plain.gradient - gradient,
        information=information,
        unpenalised=plain,
    )


@dataclass
class Smoothing:
    """The penalty as it stands. `change` is how far its last revision moved the degrees of freedom."""

    penalty: QuadraticPenalty
    is_near: bool = False
    change: float = 0.0


@dataclass(frozen=True, kw_only=True)
class PenalisedLikelihood(Likelihood):
    """The family's parameters must be held.

    If it `chooses` the smoothness, that goes by Fisher's weights alone.
    """

    smoothing: Smoothing
    chooses: bool = False

    @property
    def penalty(self) -> QuadraticPenalty:
        return self.smoothing.penalty

    def evaluate(self, x: np.ndarray, observed: bool) -> Evaluation:
        point = super().evaluate(x, observed and not self.chooses)
        return penalised(point, x, self.penalty) if point.is_finite else point

    def reviser(
        self, constraints: Constraints
    ) -> Callable[[np.ndarray, Evaluation, np.ndarray], Evaluation] | None:
        return functools.partial(self._revise, constraints) if self.chooses else None

    def _revise(
        self, constraints: Constraints, x: np.ndarray, point: Evaluation, free: np.ndarray
    ) -> Evaluation:
        smoothing = self.smoothing
        face = constraints.face(x)
        rows = self.rows if self.family.has_dispersion else None
        model = WorkingModel(point.unpenalised or point, x, free & ~face.fixed, face, rows)
        # Far from the maximum each choice starts afresh, so that an early one cannot strand the later ones.
        choice = model.best_smoothness(smoothing.penalty, afresh=not smoothing.is_near)
        if choice is not None:
            smoothing.penalty = choice.penalty
            smoothing.change = choice.change
            smoothing.is_near = smoothing.is_near or choice.decrement < _NEAR
        return penalised(point, x, smoothing.penalty)
