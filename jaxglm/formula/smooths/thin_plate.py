"""Thin plate regression splines: Wood (2003), *Journal of the Royal Statistical Society B* 65, 95-114."""

import itertools
import math

import numpy as np
import scipy  # which loads its parts only when they are used

from jaxglm.formula.smooths.cubic import Basis
from jaxglm.formula.splines import State
from jaxglm.formula.values import Misuse

MOST_KNOTS = 2_000
_ROWS_AT_ONCE = 64
"""Their distances to all knots then stay in the cache."""
_WHOLE_DECOMPOSITION = 8
"""With fewer knots than this for each column, finding all eigenvectors is as quick as finding some."""


def default_order(dimensions: int) -> int:
    """The least order of derivative that gives a visually smooth surface."""
    return (dimensions + 1) // 2 + 1


def polynomial_count(dimensions: int, order: int) -> int:
    return math.comb(order + dimensions - 1, dimensions)


def _polynomials(points: np.ndarray, order: int) -> np.ndarray:
    """All of a degree below `order`, which the penalty leaves free. The constant comes first."""
    axes = range(points.shape[1])
    products = (
        own for degree in range(order) for own in itertools.combinations_with_replacement(axes, degree)
    )
    return np.column_stack([points[:, list(own)].prod(axis=1) for own in products])


def _radial(points: np.ndarray, knots: np.ndarray, order: int) -> np.ndarray:
    """Up to a positive factor, which the smoothness takes up."""
    dimensions = points.shape[1]
    squares = scipy.spatial.distance.cdist(points, knots, "sqeuclidean")
    power = order - dimensions / 2
    if dimensions % 2:
        return (-1) ** math.ceil(power) * squares**power
    logs = np.log(squares + np.finfo(float).tiny)
    logs *= squares if power == 1 else (-1) ** int(power + 1) * squares**power
    return logs


def _cubes_times(x: np.ndarray, knots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of `weights` times |x - knot|^3, from running sums over the sorted knots."""
    place = np.searchsorted(knots, x)
    result = np.zeros((len(x), weights.shape[1]))
    for power, factor in enumerate((1, -3, 3, -1)):
        below = np.cumsum(np.pad(weights * knots[:, None] ** power, ((1, 0), (0, 0))), axis=0)
        result *= x[:, None]
        result += (factor * (2 * below - below[-1]))[place]
    return result


def _knots(points: np.ndarray) -> np.ndarray:
    if len(points) <= MOST_KNOTS:
        return points
    if points.shape[1] == 1:
        return points[np.linspace(0, len(points) - 1, MOST_KNOTS).round().astype(int)]
    return points[np.sort(np.random.default_rng(0).permutation(len(points))[:MOST_KNOTS])]


def _leading(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues that are largest in size, and their vectors."""
    if len(matrix) < _WHOLE_DECOMPOSITION * count:
        values, vectors = np.linalg.eigh(matrix)
    else:
        start = np.random.default_rng(0).normal(size=len(matrix))
        values, vectors = scipy.sparse.linalg.eigsh(matrix, count, v0=start)
    kept = np.argsort(-np.abs(values))[:count]
    signs = np.sign(np.cos(np.arange(len(matrix))) @ vectors[:, kept])
    return values[kept], vectors[:, kept] * signs


def thin_plate(points: np.ndarray, size: int, order: int) -> Basis:
    """From the sorted distinct `points`. All axes are divided by one number, so that units change nothing."""
    knots = _knots(points)
    centre = knots.mean(axis=0)
    spread = float(np.sqrt(((knots - centre) ** 2).sum(axis=1).mean()))
    unit = (knots - centre) / spread
    free = _polynomials(unit, order)
    nullity = free.shape[1]
    if np.linalg.matrix_rank(free) < nullity:
        raise Misuse("its points lie on one line or curve; leave out a column, or use `te()`")
    values, vectors = _leading(_radial(unit, unit, order), size)
    allowed = np.linalg.qr(vectors.T @ free, "complete").Q[:, nullity:]
    roughness, turn = np.linalg.eigh(allowed.T @ (values[:, None] * allowed))
    combination = allowed @ turn
    sizes = np.sqrt(((vectors @ (values[:, None] * combination)) ** 2).mean(axis=0))
    state = {
        "bs": "tp",
        "knots": knots.tolist() if knots.shape[1] > 1 else knots[:, 0].tolist(),
        "degree": 2 * order - 1,
        "order": order,
        "centre": centre.tolist(),
        "spread": spread,
        "weights": vectors @ combination / sizes,
    }
    penalty = np.diag(np.concatenate([np.zeros(nullity), np.abs(roughness) / sizes**2]))
    return Basis(state, penalty, nullity, np.eye(size)[0])


def thin_plate_columns(state: State, combination: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    points = (np.column_stack(columns) - state["centre"]) / state["spread"]
    knots = (np.reshape(state["knots"], (-1, len(columns))) - state["centre"]) / state["spread"]
    order = state["order"]
    free = _polynomials(points, order)
    weights = np.asarray(state["weights"]) @ combination[free.shape[1] :]
    if len(columns) == 1 and order == 2:
        result = _cubes_times(points[:, 0], knots[:, 0], weights)
    else:
        result = np.empty((len(points), weights.shape[1]))
        for start in range(0, len(points), _ROWS_AT_ONCE):
            span = slice(start, start + _ROWS_AT_ONCE)
            result[span] = _radial(points[span], knots, order) @ weights
    for polynomial, row in zip(free.T, combination, strict=False):
        result += polynomial[:, None] * row
    return result
