"""One lasso fit as its strength changes.

It asks for passes over the rows, so that several fits can share each.
"""

from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxglm.engine.algebra.constraints import Inequalities
from jaxglm.engine.algebra.lasso_step import ElasticNet, LassoQuadratic
from jaxglm.engine.algebra.region import Region
from jaxglm.engine.estimation.edges import ValidMeans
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
_LEAST_DEVIANCE = 1e-3
"""Of the first one, as a yardstick."""
_SMALL_STEP = 1e-3
_UNCHECKED_STEP = 0.05
_MOST_CUTS = 100


@dataclass(frozen=True)
class LassoColumns:
    """The design's coefficients are `transform` times those of these columns, some of them `penalised`."""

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
        valid: ValidMeans | None,
        fold: int | None = None,
        share: float = 1.0,
    ) -> None:
        self.columns = columns
        self.region = region
        self.x = x
        self.scale = scale
        self.valid = valid
        self.fold = fold
        self.share = share
        self.status = Status.CONVERGED
        self.iterations = 0
        self.first_deviance = 0.0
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
        self.first_deviance = abs(float(self.point.deviances[0]))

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

    def _target(self, penalty: ElasticNet) -> np.ndarray | None:
        """The quadratic's best point. The region gains each edge of the valid means that is in its way."""
        transform = self.columns.transform
        for _ in range(_MOST_CUTS):
            target = self.quadratic.maximise(self.slope, self.x, penalty)
            if target is None or self.valid is None:
                return target
            rows, floors = self.valid.cuts(transform @ target)
            if not len(rows):
                return target
            rows = rows @ transform
            # The fit of the free terms may have come closer to an edge, and x must stay in the region.
            cuts = Inequalities(rows, np.minimum(floors, rows @ self.x))
            is_inside = (cuts.slack(target) >= -self.valid.margin * self.valid.unit / 2).all()
            if is_inside:
                return target
            self.region = self.region.within(cuts)
            self.quadratic = LassoQuadratic(self.quadratic.curvature, self.region)
        return None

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
            if not is_finite or (target := self._target(penalty)) is None:
                self.status = Status.NO_PROGRESS
                return
            step = target - point.x
            size = np.abs(self.columns.transform @ step * self.scale).max(initial=0)
            decrement = abs(step @ (self.quadratic.curvature @ step + penalty.l2 * step))
            # Where every row can be fitted exactly, the deviance itself falls to 0.
            deviance = max(abs(point.deviances[0]), _LEAST_DEVIANCE * self.first_deviance)
            floor = _ROUNDING * deviance
            if tolerance is None:
                is_done = decrement <= (_PATH_ACCURACY * deviance if size < _UNCHECKED_STEP else floor)
            else:
                is_rounding = previous / 2 <= decrement < floor and size < _SMALL_STEP
                is_done = size < tolerance or is_rounding
            if is_done:
                self.x = target
                self.status = Status.CONVERGED
                return
            # Along a path, the last weights usually serve for the first step, and that is usually enough.
            # But a ridge's degrees of freedom depend on them.
            reports_trace = self.fold is None and bool(penalty.l2.any())
            needs_weights = tolerance is not None or iteration > 0 or size > _LONG_STEP or reports_trace
            if not (yield from self._search(step, size, penalty, needs_weights)):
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
