"""The peak of a quadratic less a lasso's penalty, inside linear constraints, by an active-set method.

On one face, where the same coefficients are 0 and the same constraints bind, the objective is a plain
quadratic. The method climbs to the best point of a face, and leaves it by the steepest way up, until there is
none. Columns may be aliased, as all the levels of a factor are with the intercept.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` only when it is used
from scipy.linalg import lapack, null_space

from jaxglm.engine.algebra.region import Region

_DAMPING = 1e-10
"""Of each column's own curvature. It pulls towards the start, so it is gone once the steps have died away."""
_ROUNDING = 1e-12
_LEAST_GAIN = 1e-10
"""A slope below this share of the penalty's is rounding."""
_LEAST_CURVATURE = 1e-5
"""Of the largest. A column with less, such as an empty level's, is damped as if it had this much."""
_INDEPENDENT = 1e-10
_SAME_LENGTH = 1 + 1e-10
"""Edges that a step meets within this ratio are met together."""
_LEAVES = 1e-5
"""Of a direction's largest entry: the rate at which it must open a constraint's slack to leave it."""
_ZERO = 1e-13
"""Of the largest coefficient."""
_MULTIPLIER_TOLERANCE = 1e-14
_MOST_FACES = 10_000


class ElasticNet(NamedTuple):
    """The weight of each coefficient's size, and of half its square."""

    l1: np.ndarray
    l2: np.ndarray

    def at(self, x: np.ndarray) -> float:
        return float(self.l1 @ np.abs(x) + self.l2 @ x**2 / 2)


class _Face(NamedTuple):
    """The coefficients that are `on` move, each on the side of 0 that it has among `signs`."""

    on: np.ndarray
    signs: np.ndarray
    binding: np.ndarray


class _Climb(NamedTuple):
    """The damped quadratic that has this `slope` at `start`, less the `penalty`."""

    curvature: np.ndarray
    damping: np.ndarray
    slope: np.ndarray
    start: np.ndarray
    penalty: ElasticNet

    def _quadratic_slope(self, x: np.ndarray) -> np.ndarray:
        move = x - self.start
        return self.slope - self.curvature @ move - self.damping * move

    def slope_at(self, x: np.ndarray) -> np.ndarray:
        """Of all but the penalty on sizes."""
        return self._quadratic_slope(x) - self.penalty.l2 * x

    def value_at(self, x: np.ndarray) -> float:
        return float((self.slope + self._quadratic_slope(x)) @ (x - self.start)) / 2 - self.penalty.at(x)

    def curvature_along(self, direction: np.ndarray) -> float:
        return float(direction @ (self.curvature @ direction + (self.damping + self.penalty.l2) * direction))

    def noise_at(self, x: np.ndarray) -> np.ndarray:
        """How much of each slope may be rounding."""
        sizes = np.sqrt(np.abs(self.curvature.diagonal()))
        terms = sizes * (sizes @ np.abs(x - self.start)) + np.abs(self.slope) + self.penalty.l2 * np.abs(x)
        return _LEAST_GAIN * self.penalty.l1.max(initial=0) + _ROUNDING * terms


class _Factor(NamedTuple):
    """Of the curvature of the coefficients at `columns`, or along the `basis` of their allowed moves."""

    columns: np.ndarray
    basis: np.ndarray | None
    cholesky: np.ndarray


class LassoQuadratic:
    """Holds the `curvature` and its last factor, which the next strength on a path often needs again."""

    def __init__(self, curvature: np.ndarray, region: Region) -> None:
        self.curvature = curvature
        self.region = region
        own = np.abs(curvature.diagonal())
        self.damping = _DAMPING * np.maximum(own, _LEAST_CURVATURE * (own.max(initial=0) or 1.0))
        self._kept: tuple[bytes, _Factor] | None = None

    def _factor(self, face: _Face, l2: np.ndarray) -> _Factor:
        key = face.on.tobytes() + face.binding.tobytes() + l2.tobytes()
        if self._kept is not None and self._kept[0] == key:
            return self._kept[1]
        columns = np.flatnonzero(face.on)
        matrix = self.curvature.take(columns, 0).take(columns, 1)
        matrix.flat[:: len(columns) + 1] += (l2 + self.damping)[columns]
        rows = np.vstack([self.region.equations, self.region.inequalities.rows[face.binding]])[:, columns]
        basis = null_space(rows, _INDEPENDENT) if np.abs(rows).max(initial=0) > _INDEPENDENT else None
        if basis is not None:
            matrix = basis.T @ matrix @ basis
        cholesky, failed = lapack.dpotrf(matrix, lower=True)
        ridge = _DAMPING
        while failed and ridge < 1:  # rounding in a large sum can exceed the damping
            ridge *= 100
            cholesky, failed = lapack.dpotrf(matrix + ridge * np.diag(np.abs(matrix.diagonal())), lower=True)
        self._kept = (key, _Factor(columns, basis, cholesky))
        return self._kept[1]

    def _newton_step(self, face: _Face, l2: np.ndarray, pull: np.ndarray) -> np.ndarray:
        columns, basis, cholesky = self._factor(face, l2)
        step = np.zeros(len(pull))
        if len(cholesky):
            own = lapack.dpotrs(
                cholesky, pull[columns] if basis is None else pull[columns] @ basis, lower=True
            )[0]
            step[columns] = own if basis is None else basis @ own
        return step

    def _face_at(self, x: np.ndarray, penalty: ElasticNet) -> _Face:
        region = self.region
        on = ((x != 0) | (penalty.l1 == 0)) & (x > region.lower) & (x < region.upper)
        return _Face(on, np.sign(x), region.inequalities.binding(x))

    def _advanced(
        self, x: np.ndarray, step: np.ndarray, face: _Face, l1: np.ndarray
    ) -> tuple[np.ndarray, _Face | None]:
        """As far along `step` as the face reaches. Gives the smaller face at its edge, if that is met."""
        region = self.region
        lower = np.where((l1 > 0) & (face.signs > 0), np.maximum(region.lower, 0), region.lower)
        upper = np.where((l1 > 0) & (face.signs < 0), np.minimum(region.upper, 0), region.upper)
        walls = np.where(step > 0, upper, lower)
        least = _ROUNDING * np.abs(step).max(initial=0)
        rates = region.inequalities.rows @ step
        with np.errstate(all="ignore"):
            to_walls = np.where(step != 0, (walls - x) / step, np.inf)
            to_rows = np.where(
                ~face.binding & (rates < -least), np.maximum(region.inequalities.slack(x), 0) / -rates, np.inf
            )
        length = min(to_walls.min(initial=1.0), to_rows.min(initial=1.0))
        if length >= 1:
            return x + step, None
        stopped = to_walls <= length * _SAME_LENGTH
        moved = np.where(stopped, walls, x + length * step)
        return moved, _Face(face.on & ~stopped, face.signs, face.binding | (to_rows <= length * _SAME_LENGTH))

    def _steepest(self, x: np.ndarray, slope: np.ndarray, l1: np.ndarray) -> np.ndarray:
        """What is left of the quadratic's `slope` once the penalty and the constraints have taken up all they
        can.
        """
        region = self.region
        least = np.where(x <= region.lower, -np.inf, np.where(x > 0, l1, -l1))
        most = np.where(x >= region.upper, np.inf, np.where(x < 0, -l1, l1))
        touching = region.inequalities.rows[region.inequalities.binding(x)]
        rows = np.vstack([touching, region.equations])
        if len(rows):
            used = np.flatnonzero(rows.any(axis=0))
            has_room = least[used] < most[used]
            system = np.hstack([-rows[:, used].T, np.eye(len(used))[:, has_room]])
            lower = np.concatenate(
                [np.zeros(len(touching)), np.full(len(region.equations), -np.inf), least[used][has_room]]
            )
            upper = np.concatenate([np.full(len(rows), np.inf), most[used][has_room]])
            target = slope[used] - np.where(has_room, 0, least[used])
            found = scipy.optimize.lsq_linear(
                system, target, (lower, upper), "bvls", _MULTIPLIER_TOLERANCE, max_iter=10 * len(lower)
            )
            slope = slope + found.x[: len(rows)] @ rows
        return slope - np.clip(slope, least, most)

    def _best_on(self, face: _Face | None, x: np.ndarray, climb: _Climb) -> np.ndarray:
        """The peak of the face, or of the smaller one that the way there runs into."""
        l1, l2 = climb.penalty
        while face is not None:
            step = self._newton_step(face, l2, climb.slope_at(x) - l1 * face.signs)
            crosses_zero = (x + step) * face.signs * l1 < 0
            moved, face = self._advanced(x, step, face, l1)
            if face is not None and not self.region.has_rows and (moved != x).any():
                # Going the whole way, with each coefficient stopping at its own edge, can settle many at
                # once.
                whole = self.region.clip(np.where(crosses_zero, 0, x + step))
                if climb.value_at(whole) > climb.value_at(moved):
                    moved = whole
                    face = self._face_at(whole, climb.penalty)
            x = moved
        x = self.region.clip(x)
        return np.where((l1 > 0) & (np.abs(x) < _ZERO * np.abs(x).max(initial=0)), 0.0, x)

    def _widened(self, x: np.ndarray, direction: np.ndarray, penalty: ElasticNet) -> _Face | None:
        """The face that `direction` leads into, or None if it stays on x's own."""
        face = self._face_at(x, penalty)
        leaving = self.region.inequalities.rows @ direction > _LEAVES * np.abs(direction).max(initial=0)
        if not direction[~face.on].any() and not leaving[face.binding].any():
            return None
        signs = np.where(x == 0, np.sign(direction), face.signs)
        return _Face(face.on | (direction != 0), signs, face.binding & ~leaving)

    def maximise(self, slope: np.ndarray, start: np.ndarray, penalty: ElasticNet) -> np.ndarray | None:
        """From a `start` inside the region, where the quadratic has this `slope`.

        None if it does not settle.
        """
        climb = _Climb(self.curvature, self.damping, slope, start, penalty)
        x = self._best_on(self._face_at(start, penalty), start, climb)
        for _ in range(_MOST_FACES):
            direction = self._steepest(x, climb.slope_at(x), penalty.l1)
            direction[np.abs(direction) <= climb.noise_at(x)] = 0
            if (wider := self._widened(x, direction, penalty)) is None:
                return x
            value = climb.value_at(x)
            found = self._best_on(wider, x, climb)
            if self.region.has_rows and not climb.value_at(found) > value:
                # Where many constraints meet, Newton's step may be blocked at once, but the steepest is open.
                length = direction @ direction / climb.curvature_along(direction)
                found = self._advanced(x, length * direction, wider, penalty.l1)[0]
                found = self._best_on(self._face_at(found, penalty), found, climb)
            gain = climb.value_at(found) - value
            if not gain > 0:
                return found if gain == 0 else x
            x = found
        return None

    def degrees_of_freedom(self, x: np.ndarray, penalty: ElasticNet) -> float:
        """The trace of (H + R)^-1 H on x's face, for curvature H and ridge R.

        Without a ridge it is a rank.
        """
        columns, basis, cholesky = self._factor(self._face_at(x, penalty), penalty.l2)
        if not len(cholesky):
            return 0.0
        root = lapack.dtrtri(cholesky, lower=True)[0]
        root = root if basis is None else root @ basis.T
        trace = len(cholesky) - float((root**2).sum(axis=0) @ (penalty.l2 + self.damping)[columns])
        return trace if penalty.l2.any() else round(trace)
