"""A basis times its coefficients, as one curve.

A price needs no more, and the columns cost many times as much.
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxglm.formula.splines import State, apply_bs, apply_ns, polynomial_pieces
from jaxglm.formula.tabled import few_distinct

WEIGHTS = "summed with"
"""The key under which a call's state has the coefficients. No saved model holds it."""
_MOST_PIECES = 40
_ROWS_IN_CACHE = 16_384


def _on_pieces(starts: np.ndarray, anchors: np.ndarray, powers: np.ndarray, x: np.ndarray) -> np.ndarray:
    total = np.empty(len(x))
    for first in range(0, len(x), _ROWS_IN_CACHE):
        own = x[first : first + _ROWS_IN_CACHE]
        passed = (own >= starts[:, None]).sum(axis=0, dtype=np.uint8).astype(np.intp)
        way = own - anchors.take(passed)
        value = powers[-1].take(passed, out=total[first : first + _ROWS_IN_CACHE])
        for coefficients in powers[-2::-1]:
            value *= way
            value += coefficients.take(passed)
    return total


def _by_columns(basis: Callable[[np.ndarray], np.ndarray], weights: list[float], x: np.ndarray) -> np.ndarray:
    """Not a matrix product, whose rounding depends on how many rows come together."""
    total = np.zeros(len(x))
    for weight, column in zip(weights, basis(x).T, strict=True):
        total += weight * column
    return total


def summed_state(apply: Callable[..., object], state: State, weights: np.ndarray) -> State:
    is_spline = apply in (apply_ns, apply_bs) and len(state["knots"]) < _MOST_PIECES
    pieces = polynomial_pieces(state, weights) if is_spline else None
    return {**state, WEIGHTS: weights.tolist(), "pieces": pieces}


def summed(basis: Callable[[np.ndarray], np.ndarray], state: State, x: np.ndarray) -> np.ndarray:
    if state["pieces"] is None:
        curve = functools.partial(_by_columns, basis, state[WEIGHTS])
    else:
        curve = functools.partial(_on_pieces, *state["pieces"])
    is_cheap = state["pieces"] is not None and x.dtype.kind == "f"
    if is_cheap or (found := few_distinct(x)) is None:
        return curve(np.asarray(x, float))
    codes, inputs = found
    return curve(inputs).take(codes)
