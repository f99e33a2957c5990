"""Newton's step from one point, inside the constraints."""

from collections.abc import Callable

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints, Inequalities
from jaxglm.engine.algebra.information import Information
from jaxglm.engine.algebra.quadratic import BoundedQuadratic
from jaxglm.engine.solvers.objective import Evaluation

Cuts = Callable[[np.ndarray], Inequalities]
"""Some of the inequalities that a point breaks, from a set that is too large to list."""

_DAMPINGS = 10.0 ** np.arange(-10, 6)
_TINY = 1e-300
_MOST_CUTTING_ROUNDS = 200


def nearest_inside(
    x: np.ndarray, constraints: Constraints, scale: np.ndarray, cuts: Cuts | None = None
) -> np.ndarray:
    """The closest point that meets the inequalities, if there is one. x must meet the equations."""
    distance = Evaluation(0.0, np.zeros(len(x)), Information.of(np.diag(scale**2)), observed=False)
    step = Stepper(constraints, scale, cuts).step(x, distance, ~constraints.fixed)
    return x if step is None else x + step


class Stepper:
    """It keeps the cuts that bound its last step, since the next one usually meets them again."""

    def __init__(self, constraints: Constraints, scale: np.ndarray, cuts: Cuts | None) -> None:
        self.constraints = constraints
        self.scale = scale
        self.cuts = cuts
        self.kept = Inequalities.none(len(scale))

    def step(self, x: np.ndarray, point: Evaluation, free: np.ndarray) -> np.ndarray | None:
        """None unless the information is positive definite where it matters."""
        return self._step(x, point.gradient, point.information, free)

    def damped_step(self, x: np.ndarray, point: Evaluation, free: np.ndarray) -> np.ndarray | None:
        size = np.abs(point.information.main_diagonal()) + _TINY
        damped = (point.information.plus_diagonal(damping * size) for damping in _DAMPINGS)
        steps = (self._step(x, point.gradient, information, free) for information in damped)
        return next((step for step in steps if step is not None), None)

    def _step(
        self, x: np.ndarray, gradient: np.ndarray, information: Information, free: np.ndarray
    ) -> np.ndarray | None:
        if free.any() and (self.cuts is not None or len(self.constraints.inequalities.rows)):
            return self._bounded_step(BoundedQuadratic(information, gradient, x, free, self.scale))
        inverse = self.constraints.add_curvature(information).invert(free)
        return None if inverse is None else self.constraints.step(inverse, gradient)

    def _bounded_step(self, quadratic: BoundedQuadratic) -> np.ndarray | None:
        cuts = self.kept
        step = None
        for _ in range(_MOST_CUTTING_ROUNDS):
            if (found := quadratic.maximise(self.constraints.within(cuts))) is None:
                return None
            self.kept = cuts.select(found.binding[len(self.constraints.inequalities.rows) :])
            is_unchanged = step is not None and (found.step == step).all()
            step = found.step
            if self.cuts is None or is_unchanged:
                break
            broken = self.cuts(quadratic.x + step).resized(len(self.scale))
            if not len(broken.rows):
                break
            cuts = cuts.joined(broken)
        return step
