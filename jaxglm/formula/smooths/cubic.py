"""Splines of one number: cubic regression splines, cyclic ones and P-splines.

Each is a `Basis`, whose columns can be combined by a matrix before they are evaluated. The formulas are those
of Wood (2017), *Generalized Additive Models*, sections 5.3.1 to 5.3.3.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxglm.formula.splines import State

_BEYOND_THE_DATA = 0.001
"""Of the range: how far a P-spline's end knots lie outside it."""


class Basis(NamedTuple):
    """`state` says where the knots are.

    The `penalty` leaves `nullity` functions free, the `constant` among them.
    """

    state: State
    penalty: np.ndarray
    nullity: int
    constant: np.ndarray


def _straight_beyond(spline: Callable[..., Any], low: float, high: float, x: np.ndarray) -> np.ndarray:
    nearest = np.clip(x, low, high)
    columns = spline(nearest)
    outside = np.flatnonzero(np.abs(x - nearest) > 0)
    columns[outside] += (x - nearest)[outside, None] * spline(nearest[outside], 1)
    return columns


def _curvature_penalty(gaps: np.ndarray, size: int) -> np.ndarray:
    """The integral of the squared second derivative, in the values at the knots.

    With as many gaps as knots, the spline is cyclic.
    """
    is_cyclic = len(gaps) == size
    inner = np.arange(size) if is_cyclic else np.arange(1, size - 1)
    differences = np.zeros((size, size))
    overlaps = np.zeros((size, size))
    for i in inner:
        for neighbour, gap in ((i - 1, gaps[i - 1]), ((i + 1) % size, gaps[i])):
            differences[i, neighbour] += 1 / gap
            differences[i, i] -= 1 / gap
            overlaps[i, neighbour] += gap / 6
            overlaps[i, i] += gap / 3
    return differences[inner].T @ np.linalg.solve(overlaps[np.ix_(inner, inner)], differences[inner])


def natural(knots: np.ndarray) -> Basis:
    penalty = _curvature_penalty(np.diff(knots) / np.ptp(knots), len(knots))
    return Basis({"bs": "cr", "knots": knots.tolist(), "degree": 3}, penalty, 2, np.ones(len(knots)))


def natural_columns(state: State, combination: np.ndarray, x: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline  # slow to import

    knots = state["knots"]
    return _straight_beyond(CubicSpline(knots, combination, bc_type="natural"), knots[0], knots[-1], x)


def cyclic(knots: np.ndarray) -> Basis:
    penalty = _curvature_penalty(np.diff(knots) / np.ptp(knots), len(knots) - 1)
    return Basis({"bs": "cc", "knots": knots.tolist(), "degree": 3}, penalty, 1, np.ones(len(knots) - 1))


def cyclic_columns(state: State, combination: np.ndarray, x: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    return CubicSpline(state["knots"], np.vstack([combination, combination[:1]]), bc_type="periodic")(x)


def p_spline(low: float, high: float, size: int, degree: int, differences: int) -> Basis:
    margin = _BEYOND_THE_DATA * (high - low)
    gap = (high - low + 2 * margin) / (size - degree)
    knots = low - margin + gap * np.arange(-degree, size + 1)
    root = np.diff(np.eye(size), differences, axis=0)
    return Basis(
        {"bs": "ps", "knots": knots.tolist(), "degree": degree}, root.T @ root, differences, np.ones(size)
    )


def p_spline_columns(state: State, combination: np.ndarray, x: np.ndarray) -> np.ndarray:
    from scipy.interpolate import BSpline

    knots = state["knots"]
    degree = state["degree"]
    return _straight_beyond(BSpline(knots, combination, degree), knots[degree], knots[-degree - 1], x)
