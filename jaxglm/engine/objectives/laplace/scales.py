"""The parameters that scale spherical effects.

Each may pass through 0, where a variance ends, and the sign is idle.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.engine.algebra.effects.structure import Structure
from jaxglm.engine.objectives.laplace.modes import Loadings

_TINY = 1e-100


class GroupScale(NamedTuple):
    """A level's effects are L u. `pattern` marks the entries of the triangle L that are parameters.

    `values` are what the effects multiply: a row for each, with one column if all the data's rows have the
    same.
    """

    values: np.ndarray
    pattern: np.ndarray

    def triangle(self, theta: np.ndarray) -> np.ndarray:
        result = np.zeros(self.pattern.shape)
        result[self.pattern] = theta
        return result


class SmoothScale(NamedTuple):
    """A coefficient's precision is the sum of its `weights`, each times its penalty's smoothness.

    That is `given`, or where that is NaN, the inverse square of a parameter.
    """

    weights: np.ndarray
    given: np.ndarray

    def smoothness(self, theta: np.ndarray) -> np.ndarray:
        result = self.given.copy()
        result[np.isnan(self.given)] = 1 / (theta**2 + _TINY)
        return result

    def deviations(self, theta: np.ndarray) -> np.ndarray:
        return (self.smoothness(theta) @ self.weights) ** -0.5

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """Of the deviations, in each parameter."""
        shares = self.deviations(theta) / np.sqrt(theta**2 + _TINY)[:, None]
        return self.weights[np.isnan(self.given)] * shares**3 * np.sign(theta)[:, None]


@dataclass(frozen=True)
class Scales:
    """`smooth_columns` has a row for each of the smooths' coefficients."""

    structure: Structure
    groups: list[GroupScale]
    smooths: list[SmoothScale]
    smooth_columns: np.ndarray

    @property
    def counts(self) -> list[int]:
        return [int(own.pattern.sum()) for own in self.groups] + [
            int(np.isnan(own.given).sum()) for own in self.smooths
        ]

    def split(self, theta: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        pieces = np.split(theta, np.cumsum(self.counts)[:-1])
        return pieces[: len(self.groups)], pieces[len(self.groups) :]

    @property
    def is_diagonal(self) -> np.ndarray:
        of_groups = [np.eye(len(own.pattern), dtype=bool)[own.pattern] for own in self.groups]
        return np.concatenate([*of_groups, np.ones(sum(self.counts[len(self.groups) :]), bool)])

    def triangles(self, theta: np.ndarray) -> list[np.ndarray]:
        return [own.triangle(piece) for own, piece in zip(self.groups, self.split(theta)[0], strict=True)]

    def deviations(self, theta: np.ndarray) -> np.ndarray:
        pairs = zip(self.smooths, self.split(theta)[1], strict=True)
        return np.concatenate([np.zeros(0), *(own.deviations(piece) for own, piece in pairs)])

    def deviation_slopes(self, theta: np.ndarray) -> np.ndarray:
        """The smooths' parameters by their coefficients."""
        result = np.zeros((sum(self.counts[len(self.groups) :]), len(self.smooth_columns)))
        row = 0
        column = 0
        for own, piece in zip(self.smooths, self.split(theta)[1], strict=True):
            slopes = own.slopes(piece)
            result[row : row + slopes.shape[0], column : column + slopes.shape[1]] = slopes
            row += slopes.shape[0]
            column += slopes.shape[1]
        return result

    def loadings(self, theta: np.ndarray) -> Loadings:
        groups = [
            triangle.T @ own.values for triangle, own in zip(self.triangles(theta), self.groups, strict=True)
        ]
        return Loadings(self.structure, groups, self.deviations(theta)[:, None] * self.smooth_columns)
