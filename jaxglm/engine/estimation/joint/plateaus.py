"""Directions in which a joint likelihood is level at its maximum.

Either the search has run far along one, as when there are no extra zeros and their logit falls without end,
and the estimate is that limit. Or it has not, and the data cannot identify the model.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.information import Covariance, Information
from jaxglm.engine.estimation.joint.problem import JointStart

_RIDGES = (1e-9, 1e-7, 1e-5)
_LARGE_VARIANCE = 1e4
"""In the units of a linear predictor."""
_LITTLE_PER_ROW = 1e-6
"""The information in each row that a direction moves.

Nearly aliased terms have large variances but move no row.
"""
FAR_TRAVEL = 4.0
TAKES_PART = 0.02


class Plateaus(NamedTuple):
    """The columns of `space` span the level directions, and `direction` is how far the search went in it."""

    inverse: Covariance | None
    direction: np.ndarray
    space: np.ndarray
    flat: np.ndarray
    is_identified: bool


def _moves(start: JointStart, vectors: np.ndarray) -> np.ndarray:
    """The products of the changes that some `vectors` make to all the rows' predictors."""
    *by_part, others = np.split(vectors, np.cumsum([part.design.size for part in start.parts]))
    result = start.pilot.rows * others.T @ others
    for part, own, unit in zip(start.parts, by_part, [start.unit, 1.0, 1.0], strict=False):
        if own.any():
            result += own.T @ (part.counts() @ own) / unit**2
    return result


def _flat_space(start: JointStart, inverse: Covariance, scale: np.ndarray) -> np.ndarray:
    """Orthonormal in unit-free coordinates."""
    doubtful = np.flatnonzero(inverse.variances() * scale**2 > _LARGE_VARIANCE / 100)
    block = Covariance(inverse.diagonal[doubtful], inverse.factor[doubtful]).matrix()
    variances, axes = np.linalg.eigh(block * scale[doubtful] * scale[doubtful, None])
    is_large = variances > _LARGE_VARIANCE
    vectors = np.zeros((len(scale), is_large.sum()))
    if not is_large.any():
        return vectors
    vectors[doubtful] = axes[:, is_large] * np.sqrt(variances[is_large])
    moves, blends = np.linalg.eigh(_moves(start, vectors / scale[:, None]))
    return np.linalg.qr(vectors @ blends[:, moves > 1 / _LITTLE_PER_ROW]).Q


def find_plateaus(
    start: JointStart, x: np.ndarray, information: Information, constraints: Constraints, scale: np.ndarray
) -> Plateaus:
    active = ~constraints.fixed
    nowhere = np.zeros(len(x))
    ridged = (constraints.factorise(information.plus_diagonal(ridge * scale**2), active) for ridge in _RIDGES)
    if (found := next(filter(None, ridged), None)) is None:
        return Plateaus(None, nowhere, np.zeros((len(x), 0)), nowhere > 0, False)
    space = _flat_space(start, found[0], scale)
    flat = np.linalg.norm(space, axis=1) > TAKES_PART
    direction = nowhere
    if flat.any():
        travelled = np.pad(x[: len(start.x)] - start.x, (0, len(x) - len(start.x))) * scale
        direction = space @ (travelled @ space)
        direction = direction * (np.abs(direction).max() > FAR_TRAVEL) / scale
        active[linalg.qr(space.T, mode="r", pivoting=True)[1][: space.shape[1]]] = False
    found = constraints.factorise(information, active)
    is_identified = found is not None and bool(direction.any() or not flat.any())
    return Plateaus(found and found[0], direction, space / scale[:, None], flat, is_identified)
