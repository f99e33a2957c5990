"""The smoothness that maximises the restricted likelihood of one pass's working model.

The weights stay as they are, so no row is read. This is the point at which the updates of Wood and Fasiolo
(2017), *Biometrics* 73, 1071-1081, come to rest. Newton's method on the log smoothness reaches it in far
fewer steps, and as fast where the answer is infinity as on the way back from there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.information import Covariance
from jaxglm.engine.algebra.penalty import PenaltyBlock, QuadraticPenalty
from jaxglm.engine.solvers.objective import Evaluation

_STIFFEST = 1e6
"""The penalty's curvature over the data's, in every part. It stands for infinity."""
_LOOSEST = 1e-8
_MOST_STEPS = 100
_MOST_HALVINGS = 12
_LONGEST_STEP = 4.0
_SETTLED = 1e-6
"""After a step this short, the next is lost in rounding."""
_FLAT = 1e-10
_PLATEAU = 1e-2
_ROUNDING = 1e-11
_TINY = 1e-300
_LEAST_DF = 1e-3
_LEAST_DISPERSION = 1e-150
"""An exact fit has none, and the criterion is divided by it."""


class Choice(NamedTuple):
    """`change` is in the degrees of freedom.

    `decrement` is the squared step to the new peak, in standard errors.
    """

    penalty: QuadraticPenalty
    change: float
    decrement: float


class _Trial(NamedTuple):
    """The working model's peak under one penalty. `gain` is its value over the present log-likelihood."""

    penalty: QuadraticPenalty
    inverse: Covariance
    peak: np.ndarray
    gain: float
    log_determinants: float

    def criterion(self, dispersion: float) -> float:
        return self.gain / dispersion + self.log_determinants / 2


def _log_range(block: PenaltyBlock, curvatures: np.ndarray) -> np.ndarray:
    """For each smoothness: the least worth trying, one that takes away about half, and the greatest."""
    own = curvatures[block.columns]
    if block.root is not None:
        squares = block.root**2
        own = squares @ own / squares.sum(axis=1) ** 2
    ends = []
    for weights in block.weights:
        seen = (weights > 0) & (own > 0)
        balance = np.log(own[seen] / weights[seen]) if seen.any() else np.zeros(1)
        ends.append([balance.min() + np.log(_LOOSEST), np.median(balance), balance.max() + np.log(_STIFFEST)])
    return np.array(ends)


@dataclass(frozen=True)
class WorkingModel:
    """The quadratic that `point` gives about x.

    With a number of `rows`, the dispersion is Pearson's, and else 1.
    """

    point: Evaluation
    x: np.ndarray
    free: np.ndarray
    equations: Constraints
    rows: float | None

    def _trial(self, penalty: QuadraticPenalty) -> _Trial | None:
        point = self.point
        found = self.equations.factorise(penalty.added_to(point.information), self.free)
        if found is None:
            return None
        inverse, log_determinant = found
        step = inverse @ (point.gradient - penalty.at(self.x)[1])
        gain = step @ (point.gradient - point.information @ step / 2) - penalty.at(self.x + step)[0]
        of_penalty = sum(np.log(weights[weights > 0]).sum() for weights in penalty.weights)
        return _Trial(penalty, inverse, self.x + step, gain, of_penalty - log_determinant)

    def _slopes(self, trial: _Trial, dispersion: float) -> tuple[np.ndarray, np.ndarray]:
        """The criterion's gradient and Hessian, in the log of every smoothness."""
        penalty = trial.penalty
        gradient = []
        pulls = []
        squares = []
        corners = []
        for block, smoothness, total in zip(penalty.blocks, penalty.smoothness, penalty.weights, strict=True):
            weights = smoothness[:, None] * block.weights
            shares = weights / np.maximum(total, _TINY)
            rough = block.rough_parts(trial.peak)
            spread = block.spread(trial.inverse)
            variances = spread.variances()
            gradient.append((shares.sum(axis=1) - weights @ (rough**2 / dispersion + variances)) / 2)
            pulls += [block.pull(own * rough, len(self.x)) for own in weights]
            squares += [(spread.factor.T @ (own[:, None] * spread.factor)).ravel() for own in weights]
            on_diagonal = spread.diagonal * (2 * variances - spread.diagonal)
            corners.append((weights * on_diagonal) @ weights.T - shares @ shares.T)
        slopes = np.concatenate(gradient)
        pull = np.array(pulls)
        square = np.array(squares)
        hessian = np.diag(slopes) + pull @ (trial.inverse @ pull.T) / dispersion + square @ square.T / 2
        start = 0
        for corner in corners:
            own = slice(start, start + len(corner))
            hessian[own, own] += corner / 2
            start = own.stop
        return slopes, hessian

    def _edf(self, trial: _Trial) -> float:
        return self.free.sum() - len(self.equations.rows) - sum(trial.penalty.shrinkage(trial.inverse))

    def _dispersion(self, edf: float) -> float:
        if self.rows is None:
            return 1.0
        return max(self.point.pearson / max(self.rows - edf, _LEAST_DF), _LEAST_DISPERSION)

    def best_smoothness(self, penalty: QuadraticPenalty, afresh: bool) -> Choice | None:
        """None unless the penalised information is positive definite."""
        blocks = penalty.blocks
        given = np.concatenate([block.given for block in blocks])
        is_open = np.isnan(given)
        curvatures = self.point.information.main_diagonal()
        low, middle, high = np.vstack([_log_range(block, curvatures) for block in blocks])[is_open].T

        def trial_at(logs: np.ndarray) -> _Trial | None:
            values = given.copy()
            values[is_open] = np.exp(logs)
            ends = np.cumsum([len(block.given) for block in blocks])
            return self._trial(QuadraticPenalty(blocks, tuple(np.split(values, ends[:-1]))))

        logs = middle if afresh else np.clip(np.log(np.concatenate(penalty.smoothness)[is_open]), low, high)
        if (trial := trial_at(logs)) is None:
            return None
        before = self._edf(trial)
        dispersion = self._dispersion(before)
        for _ in range(_MOST_STEPS):
            slopes, hessian = self._slopes(trial, dispersion)
            step = _ascent(slopes[is_open], hessian[np.ix_(is_open, is_open)], logs <= low, logs >= high)
            criterion = trial.criterion(dispersion)
            no_worse = criterion - _ROUNDING * (abs(criterion) + len(self.x))
            for _ in range(_MOST_HALVINGS):
                tried = np.clip(logs + step, low, high)
                other = trial_at(tried) if step.any() else trial
                if other is not None and other.criterion(dispersion) >= no_worse:
                    break
                step /= 2
            else:
                break
            logs = tried
            trial = other
            if np.abs(step).max() < _SETTLED:
                break
        move = trial.peak - self.x
        decrement = float(move @ (self.point.information @ move)) / dispersion
        return Choice(trial.penalty, abs(self._edf(trial) - before), decrement)


def _ascent(slopes: np.ndarray, hessian: np.ndarray, at_low: np.ndarray, at_high: np.ndarray) -> np.ndarray:
    """Newton's step, with any upward curvature turned over."""
    moves = (np.abs(slopes) > _FLAT) & ~(at_low & (slopes < 0)) & ~(at_high & (slopes > 0))
    values, vectors = np.linalg.eigh(hessian[np.ix_(moves, moves)])
    step = np.zeros(len(slopes))
    step[moves] = vectors @ (slopes[moves] @ vectors / np.maximum(np.abs(values), _FLAT))
    # Towards infinity the criterion levels off exponentially, and each step would be 1.
    is_levelling = (slopes > 0) & (slopes < _PLATEAU) & (np.abs(step - 1) < 2 * _PLATEAU)
    step[is_levelling] = _LONGEST_STEP
    return step * _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
