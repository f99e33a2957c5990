"""One lasso fit as its strength changes.

It asks for passes over the rows, so that several fits can share each.
"""

from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxglm.engine.algebra.lasso_step import ElasticNet, LassoQuadratic, Region
from jaxglm.engine.matrix.design import Design, Sweep
from jaxglm.engine.matrix.layout import SweepTotals
from jaxglm.engine.objectives.folded import FoldScoring
from jaxglm.engine.solvers.line_search import MAX_TRIES
from jaxglm.engine.solvers.objective import Status
from jaxglm.families.base import HeldFamily

Descent = Generator[Sweep, SweepTotals, None]

_LONG_STEP = 0.5
"""In the linear predictor. Beyond it, the last pass's weights are out of date."""
_PATH_ACCURACY = 1e-8
"""Of the deviance: the gain that a point on a path may leave to a last, unchecked step."""
_ROUNDING = 1e-13
_SMALL_STEP = 1e-3


@dataclass(frozen=True)
class LassoColumns:
    """The design's coefficients are `transform` times those of these columns, of which some are `penalised`."""

    transform: sparse.csr_array
    penalised: np.ndarray
    l1_ratio: float

    def penalty(self, strength: float) -> ElasticNet:
        return ElasticNet(
            strength * self.l1_ratio * self.penalised, strength * (1 - self.l1_ratio) * self.penalised
        )


class _Point(NamedTuple):
    """`deviances` and `scores` are those of the training rows, and then of any that are held out."""

    x: np.ndarray
    deviances: np.ndarray
    scores: np.ndarray


class LassoTrack:
    """`x` is the solution at the last strength.

    The rows of a `fold` are held out, and the strength is times `share`.
    """

    def __init__(
        self,
        columns: LassoColumns,
        region: Region,
        x: np.ndarray,
        scale: np.ndarray,
        fold: int | None = None,
        share: float = 1.0,
    ) -> None:
        self.columns = columns
        self.region = region
        self.x = x
        self.scale = scale
        self.fold = fold
        self.share = share
        self.status = Status.CONVERGED
        self.iterations = 0
        self.held: HeldFamily
        self.point: _Point
        self.quadratic: LassoQuadratic

    def _evaluate(
        self, x: np.ndarray, with_weights: bool
    ) -> Generator[Sweep, SweepTotals, tuple[_Point, LassoQuadratic | None]]:
        transform = self.columns.transform
        function = FoldScoring(self.held.family, with_weights, self.fold is not None)
        sums = yield Sweep(
            function, transform @ x, (np.array(self.held.theta, float), np.float64(self.fold or 0))
        )
        point = _Point(x, sums.scalars, sums.vectors @ transform)
        if not with_weights:
            return point, None
        return point, LassoQuadratic(transform.T @ (transform.T @ sums.information.matrix()).T, self.region)

    def begin(self, held: HeldFamily) -> Descent:
        self.held = held
        self.point, quadratic = yield from self._evaluate(self.x, with_weights=True)
        assert quadratic is not None
        self.quadratic = quadratic

    @property
    def slope(self) -> np.ndarray:
        """Of the log-likelihood at `x`."""
        return self.point.scores[0] - self.quadratic.curvature @ (self.x - self.point.x)

    @property
    def deviance(self) -> float:
        return float(self.point.deviances[0] - (self.point.scores[0] + self.slope) @ (self.x - self.point.x))

    @property
    def held_out_deviance(self) -> float:
        return float(self.point.deviances[1] - 2 * self.point.scores[1] @ (self.x - self.point.x))

    def degrees_of_freedom(self, strength: float) -> float:
        return self.quadratic.degrees_of_freedom(self.x, self.columns.penalty(strength * self.share))

    def descend(self, strength: float, max_iterations: int, tolerance: float | None = None) -> Descent:
        """To the minimum at this strength.

        Without a `tolerance` on the steps, only closely enough for a path.
        """
        penalty = self.columns.penalty(strength * self.share)
        previous = np.inf
        self.status = Status.ITERATION_LIMIT
        for iteration in range(max_iterations):
            self.iterations = iteration + 1
            point = self.point
            is_finite = np.isfinite(point.deviances[0])
            if not is_finite or (target := self.quadratic.maximise(self.slope, self.x, penalty)) is None:
                self.status = Status.NO_PROGRESS
                return
            step = target - point.x
            size = np.abs(self.columns.transform @ step * self.scale).max(initial=0)
            decrement = step @ (self.quadratic.curvature @ step + penalty.l2 * step)
            floor = _ROUNDING * abs(point.deviances[0])
            if tolerance is None:
                is_done = decrement <= _PATH_ACCURACY * abs(point.deviances[0]) and size < _LONG_STEP / 10
            else:
                is_done = size < tolerance or previous / 2 < decrement < floor and size < _SMALL_STEP
            if is_done:
                self.x = target
                self.status = Status.CONVERGED
                return
            # Along a path, the last weights usually serve for the first step, and that is usually enough.
            needs_weights = (
                tolerance is not None
                or iteration > 0
                or size > _LONG_STEP
                or self.fold is None
                and penalty.l2.any()
            )
            if not (yield from self._search(step, size, penalty, bool(needs_weights))):
                self.status = Status.NO_PROGRESS
                return
            previous = decrement

    def _search(
        self, step: np.ndarray, size: float, penalty: ElasticNet, with_weights: bool
    ) -> Generator[Sweep, SweepTotals, bool]:
        start = self.point
        limit = start.deviances[0] / 2 + penalty.at(start.x)
        length = 1.0
        for _ in range(MAX_TRIES):
            trial, quadratic = yield from self._evaluate(start.x + length * step, with_weights)
            value = trial.deviances[0] / 2 + penalty.at(trial.x)
            if value <= limit + 10 * _ROUNDING * abs(limit) and np.isfinite(trial.scores[0]).all():
                self.point = trial
                self.x = trial.x
                self.quadratic = quadratic or self.quadratic
                return True
            length = min(length / 2, np.log1p(length * size) / size)
        return False


def run_together(design: Design, descents: Iterable[Descent]) -> None:
    """Each pass over the rows serves all the descents that are still under way."""
    waiting = [(descent, sweep) for descent in descents if (sweep := next(descent, None)) is not None]
    while waiting:
        answers = zip(waiting, design.sweeps([sweep for _, sweep in waiting]), strict=True)
        waiting = []
        for (descent, _), sums in answers:
            try:
                waiting.append((descent, descent.send(sums)))
            except StopIteration:
                continue
