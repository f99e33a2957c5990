"""The effects at which the joint density of the data and the effects peaks.

Effects are in spherical form: u is standard normal, and adds A u to the mean's predictor. The groups' effects
come first in u, and then those of any smooths, whose few columns are dense.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.engine.algebra.effects.structure import Factor, Structure
from jaxglm.engine.algebra.information import inverse_root
from jaxglm.engine.objectives.laplace.row_slopes import Arguments, RowSlopes

_TOLERANCE = 1e-7
"""On the largest change in u."""
_SLOW = 0.1
"""A step that is more than this share of the last calls for a new factorisation."""
_MOST_STEPS = 200
_MOST_HALVINGS = 40
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Loadings:
    """The matrix A. `smooth` has a row for each of the smooths' effects."""

    structure: Structure
    groups: list[np.ndarray]
    smooth: np.ndarray

    @property
    def size(self) -> int:
        return self.structure.size + len(self.smooth)

    def times(self, u: np.ndarray) -> np.ndarray:
        result = self.structure.times(self.groups, u[: self.structure.size])
        return result + u[self.structure.size :] @ self.smooth if len(self.smooth) else result

    def transposed(self, v: np.ndarray) -> np.ndarray:
        return np.concatenate([self.structure.transposed(self.groups, v), self.smooth @ v])

    def precision(self, weight: np.ndarray) -> "Precision | None":
        structure = self.structure
        if (factor := structure.factorise(self.groups, weight)) is None:
            return None
        if not len(self.smooth):
            return Precision(
                self,
                factor,
                np.zeros((structure.size, 0)),
                self.smooth,
                np.zeros((0, 0)),
                factor.log_determinant,
            )
        shares = factor.solve(
            np.column_stack([structure.transposed(self.groups, weight * row) for row in self.smooth])
        )
        own = self.smooth - np.array(
            [structure.times(self.groups, np.ascontiguousarray(column)) for column in shares.T]
        )
        if (root := inverse_root(np.eye(len(own)) + (self.smooth * weight) @ own.T)) is None:
            return None
        return Precision(
            self,
            factor,
            shares,
            own,
            root.T @ root,
            factor.log_determinant - 2 * np.log(root.diagonal()).sum(),
        )


@dataclass(frozen=True)
class Precision:
    """H = I + A'WA.

    The groups take their `shares` of the smooths' columns, which leaves the smooths their `own`.
    """

    loadings: Loadings
    factor: Factor
    shares: np.ndarray
    own: np.ndarray
    smooth_covariance: np.ndarray
    log_determinant: float

    def solve(self, b: np.ndarray) -> np.ndarray:
        of_groups, of_smooths = np.split(b, [len(self.shares)])
        smooth = self.smooth_covariance @ (of_smooths - of_groups @ self.shares)
        return np.concatenate([self.factor.solve(of_groups) - self.shares @ smooth, smooth])

    def row_solves(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """For each row a of A: its own entries of H^-1 a by group, those of the smooths, and a'H^-1 a."""
        structure = self.loadings.structure
        by_group = self.factor.row_solves()
        leverage = sum(
            (loading * own).sum(axis=0) for loading, own in zip(self.loadings.groups, by_group, strict=True)
        )
        smooth = self.smooth_covariance @ self.own
        if len(smooth):
            leverage = leverage + np.einsum("ij,ij->j", smooth, self.own)
            by_group = [
                own
                - np.einsum(
                    "ikj,ji->ki",
                    self.shares[span].reshape(group.levels, group.width, -1)[group.members],
                    smooth,
                )
                for own, group, span in zip(by_group, structure.groups, structure.spans, strict=True)
            ]
        return by_group, smooth, np.asarray(leverage)


class Mode(NamedTuple):
    """`value` is the kernel's sum less u'u / 2. `remainder` is the step that is left, too small to take."""

    u: np.ndarray
    eta: np.ndarray
    value: float
    score: np.ndarray
    weight: np.ndarray
    precision: Precision
    remainder: np.ndarray


def find_mode(
    rows: RowSlopes, loadings: Loadings, fixed: np.ndarray, arguments: Arguments, near: Mode | None
) -> Mode | None:
    """By Newton's method.

    The factorisation of a mode that is `near` serves for as long as the steps shrink fast.
    """

    def at(u: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
        eta = fixed + loadings.times(u)
        value, score, weight = rows.curvature(eta, arguments)
        return eta, value - float(u @ u) / 2, score, weight

    u = np.zeros(loadings.size) if near is None else near.u
    eta, value, score, weight = at(u)
    if not np.isfinite(value):
        return None if near is None else find_mode(rows, loadings, fixed, arguments, None)
    precision = None if near is None else near.precision
    previous = np.inf
    for _ in range(_MOST_STEPS):
        gradient = loadings.transposed(score) - u
        step = None if precision is None else precision.solve(gradient)
        is_exact = False
        if step is None or not _TOLERANCE < np.abs(step).max() < _SLOW * previous:
            precision = loadings.precision(weight)
            is_exact = precision is not None
            # Away from the mode, a density that is not concave can leave H indefinite.
            if (precision := precision or loadings.precision(np.maximum(weight, 0))) is None:
                return None
            step = precision.solve(gradient)
        previous = np.abs(step).max()
        if previous <= _TOLERANCE:
            assert precision is not None
            return Mode(u, eta, value, score, weight, precision, step) if is_exact else None
        for _ in range(_MOST_HALVINGS):
            trial = at(u + step)
            if trial[1] >= value - _ROUNDING * (abs(value) + rows.size):
                break
            step /= 2
            precision = None
        else:
            return None
        u = u + step
        eta, value, score, weight = trial
    return None
