"""R's `ns`, `bs`, `poly` and `scale`. Each learns a state from all rows, and then applies it row by row."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from jaxglm.errors import warn
from jaxglm.formula.scan import Scan
from jaxglm.formula.values import Misuse, Value, as_vector, flag, numbers

_MAX_SPLINE_DEGREE = 20
_MAX_POLYNOMIAL_DEGREE = 25
_CONSTANT_SPREAD = 1e-14  # of the centre
_REMEMBERED_BASES = 256
_ROWS_IN_CACHE = 4096
State = dict[str, Any]
MAX_DEGREES = 200


def whole(name: str, value: Value, least: int, most: int = MAX_DEGREES) -> int:
    if not isinstance(value, int | float) or not least <= value <= most or value != int(value):
        raise Misuse(f"`{name}` must be a whole number from {least} to {most:,}")
    return int(value)


def _knots(x: Scan, df: Value, used: int, knots: Value, boundary: Value) -> State:
    """`used` is the number of columns that the spline has without inner knots."""
    ends = x.range() if boundary is None else sorted(numbers(as_vector(boundary)).tolist())
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise Misuse("a spline needs a range of values, and `Boundary.knots` two different numbers")
    if knots is None:
        count = 0 if df is None else whole("df", df, used) - used
        inner = x.quantiles(np.linspace(0, 1, count + 2)[1:-1], *ends)
    else:
        inner = sorted(numbers(as_vector(knots)).tolist())
        if df is not None and df != used + len(inner):
            warn(f"A spline's `knots` give it {used + len(inner)} columns, so `df` has no effect. Omit it.")
    if len(inner) > MAX_DEGREES or not np.isfinite(inner).all():
        raise Misuse(f"give at most {MAX_DEGREES} knots, none missing or infinite")
    return {"knots": inner, "boundary": list(ends)}


@functools.lru_cache(_REMEMBERED_BASES)
def _basis(given: tuple[float, ...], low: float, high: float, degree: int) -> Any:
    """Making it takes longer than evaluating it for one quote."""
    from scipy.interpolate import BSpline  # slow to import

    inner = [knot for knot in given if low < knot < high]
    knots = [low] * (degree + 1) + inner + [high] * (degree + 1)
    # A knot on or beyond the boundary adds a function that is zero between the boundary knots.
    below = sum(knot <= low for knot in given)
    return BSpline(knots, np.eye(len(inner) + degree + 1, len(given) + degree + 1, below), degree)


def _b_splines(state: State, degree: int, x: np.ndarray, derivative: int = 0) -> np.ndarray:
    low, high = state["boundary"]
    basis = _basis(tuple(state["knots"]), low, high, degree)(x, derivative)
    if sum(knot > high for knot in state["knots"]) > degree:
        # In R, the upper boundary itself then belongs to the first function beyond it.
        basis[x == high] = np.eye(basis.shape[1])[sum(knot <= high for knot in state["knots"]) + degree + 1]
    return basis[:, 0 if state["intercept"] else 1 :]


def learn_bs(
    x: Scan,
    df: Value = None,
    knots: Value = None,
    degree: Value = 3,
    intercept: Value = False,
    Boundary_knots: Value = None,
) -> State:
    degree = whole("degree", degree, 1, _MAX_SPLINE_DEGREE)
    intercept = flag("intercept", intercept)
    return {
        **_knots(x, df, degree + intercept, knots, Boundary_knots),
        "degree": degree,
        "intercept": intercept,
    }


def apply_bs(state: State, x: Value) -> np.ndarray:
    return _b_splines(state, state["degree"], numbers(x))


def beyond_boundary(state: State, x: np.ndarray) -> np.ndarray:
    low, high = state["boundary"]
    return (x < low) | (x > high)


def learn_ns(
    x: Scan, df: Value = None, knots: Value = None, intercept: Value = False, Boundary_knots: Value = None
) -> State:
    intercept = flag("intercept", intercept)
    state = _knots(x, df, 1 + intercept, knots, Boundary_knots)
    if any(knot > state["boundary"][1] for knot in state["knots"]):
        raise Misuse(
            f"a knot lies above the upper boundary, {state['boundary'][1]:g}; "
            "leave it out, or widen `Boundary.knots`"
        )
    return {**state, "intercept": intercept}


@functools.lru_cache(_REMEMBERED_BASES)
def _natural(knots: tuple[float, ...], ends: tuple[float, ...], intercept: bool) -> np.ndarray:
    curvature = _b_splines({"knots": knots, "boundary": ends, "intercept": intercept}, 3, np.array(ends), 2)
    return np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]


def apply_ns(state: State, x: Value) -> np.ndarray:
    """Cubic B-splines, combined to have no curvature at the boundary knots and straight beyond them."""
    x = numbers(x)
    ends = np.array(state["boundary"])
    nearest = np.clip(x, *ends)
    basis = _b_splines(state, 3, nearest)
    outside = np.flatnonzero(np.abs(x - nearest) > 0)
    if len(outside):
        basis[outside] += (x - nearest)[outside, None] * _b_splines(state, 3, nearest[outside], 1)
    natural = _natural(tuple(state["knots"]), tuple(state["boundary"]), state["intercept"])
    columns = np.zeros((natural.shape[1], len(x)))
    # Not a matrix product, whose rounding depends on how many rows come together.
    for start in range(0, len(x), _ROWS_IN_CACHE):
        rows = slice(start, start + _ROWS_IN_CACHE)
        total = columns[:, rows]
        for spline, weights in zip(basis[rows].T.copy(), natural[:, :, None], strict=True):
            total += weights * spline
    return columns.T


def polynomial_pieces(state: State, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The sum of the columns of `ns` or `bs` times `weights`, unless a knot is not within the boundary.

    It gives where each piece but the first starts, the point that each is expanded about, and their
    coefficients, with a row for each power.
    """
    low, high = state["boundary"]
    degree = state.get("degree", 3)
    if degree > 3 or not all(low < knot < high for knot in state["knots"]):
        return None
    anchors = np.unique([low, *state["knots"]])
    is_natural = "degree" not in state
    if is_natural:
        weights = _natural(tuple(state["knots"]), (low, high), state["intercept"]) @ weights
        anchors = np.concatenate([[low], anchors, [high]])
    powers = np.array(
        [_b_splines(state, degree, anchors, k) @ weights / math.factorial(k) for k in range(degree + 1)]
    )
    if is_natural:
        powers[2:, [0, -1]] = 0
    return anchors[1:], anchors, powers


def _orthogonal(x: np.ndarray, centres: list[float], norms: list[float]) -> list[np.ndarray]:
    """The monic polynomials of degree 0 and up, by their three-term recurrence."""
    columns = [np.zeros_like(x), np.ones_like(x)]
    for k, centre in enumerate(centres):
        columns.append((x - centre) * columns[-1] - (norms[k] / norms[k - 1] if k else 0) * columns[-2])
    return columns[1:]


def learn_poly(x: Scan, *others: Value, degree: Value = None, raw: Value = None, **named: Value) -> State:
    """As in R, one constant after `x` is the degree, and more columns make a polynomial in all of them."""
    for name, value in named.items():
        if degree is not None or not "degree".startswith(name):
            raise Misuse(f"the argument `{name}` is not supported; it takes x, ..., degree, raw")
        degree = value
    rest = list(others)
    if not any(isinstance(other, Scan) for other in rest):
        degree = rest.pop(0) if rest and degree is None else degree
        raw = rest.pop(0) if rest and raw is None else raw
    return learn_polym(x, *rest, degree=1 if degree is None else degree, raw=False if raw is None else raw)


def learn_polym(*columns: Scan, degree: Value = 1, raw: Value = False) -> State:
    if not all(isinstance(column, Scan) for column in columns):
        raise Misuse("a constant stands among the columns; name it, as in `degree = 2`")
    degree = whole("degree", degree, 1, _MAX_POLYNOMIAL_DEGREE)
    if math.comb(len(columns) + degree, degree) - 1 > MAX_DEGREES:
        raise Misuse(f"it has more than {MAX_DEGREES} columns; lower the degree")
    states = [_learn_polynomials(column, degree, flag("raw", raw)) for column in columns]
    return states[0] if len(states) == 1 else {"each": states}


def _learn_polynomials(x: Scan, degree: int, raw: bool) -> State:
    if raw:
        return {"degree": degree}
    centres: list[float] = []
    norms: list[float] = []

    def moments(x: np.ndarray) -> np.ndarray:
        square = _orthogonal(x, centres, norms)[-1] ** 2
        return np.array([square.sum(), (square * x).sum()])

    distinct = set().union(*x.gather(lambda value: np.unique(numbers(value))[: degree + 1].tolist()))
    if np.isfinite(list(distinct)).sum() <= degree:
        raise Misuse("`degree` must be less than the number of different values")
    for _ in range(degree + 1):
        norm, moment = x.sum(moments)
        norms.append(float(norm))
        centres.append(float(moment / norm))
    return {"centres": centres[:-1], "norms": norms}


def apply_poly(state: State, *columns: Value) -> np.ndarray:
    """Of several columns: every product up to the degree, with the first column's power varying fastest."""
    if "each" not in state:
        return _polynomials(state, *columns)
    bases = [_polynomials(own, column) for own, column in zip(state["each"], columns, strict=True)]
    degree = bases[0].shape[1]
    products = [(0, np.ones(len(bases[0])))]
    for basis in bases:
        powers = enumerate([np.ones(len(basis)), *basis.T])
        products = [
            (power + used, column * product)
            for (power, column), (used, product) in itertools.product(powers, products)
            if power + used <= degree
        ]
    return np.stack([product for _, product in products[1:]], axis=1)


def _polynomials(state: State, x: Value) -> np.ndarray:
    if "degree" in state:
        return numbers(x)[:, None] ** np.arange(1, state["degree"] + 1)
    return (
        np.stack(_orthogonal(numbers(x), state["centres"], state["norms"]), axis=1) / np.sqrt(state["norms"])
    )[:, 1:]


def learn_scale(x: Scan, center: Value = True, scale: Value = True) -> State:
    centre = x.mean() if center is True else float(center)
    spread = x.spread(centre) if scale is True else 1.0 if scale is False else float(scale)
    if not spread > _CONSTANT_SPREAD * abs(centre):
        raise Misuse("a constant cannot be scaled; drop the term")
    return {"centre": centre, "spread": spread}


def apply_scale(state: State, x: Value) -> np.ndarray:
    return (numbers(x) - state["centre"]) / state["spread"]
