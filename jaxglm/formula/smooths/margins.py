"""One margin of a smooth: its basis, turned so that its penalty is diagonal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxglm.formula.sample import Tally
from jaxglm.formula.smooths import cubic, thin_plate
from jaxglm.formula.smooths.cubic import Basis
from jaxglm.formula.splines import State, whole
from jaxglm.formula.values import Misuse, Value, as_vector, numbers
from jaxglm.runtime.parts import total

MOST_COLUMNS = 1_000
_COLUMNS: dict[str, Callable[..., np.ndarray]] = {
    "tp": thin_plate.thin_plate_columns,
    "cr": cubic.natural_columns,
    "ps": cubic.p_spline_columns,
    "cc": cubic.cyclic_columns,
}
CURVES = tuple(_COLUMNS)
_POINTS_AT_ONCE = 16_384
_MOST_ORDER = 5


class Wish(NamedTuple):
    """A margin as the user asked for it. `inputs` are the places of its columns among the call's."""

    bs: str
    inputs: list[int]
    k: Value
    m: Value = None
    knots: Value = None


class Margin(NamedTuple):
    """`roughness` is the penalty's diagonal.

    The norms are from before the turn, and set the scale of `sp`.
    """

    state: State
    roughness: np.ndarray
    penalty_norm: float
    row_norms: np.ndarray


def _size(wish: Wish, least: int, default: int, distinct: int) -> int:
    size = default if wish.k is None else whole("k", wish.k, least, MOST_COLUMNS)
    if size > distinct:
        advice = "lower `k`" if distinct >= least else "write it as a factor or a plain number"
        raise Misuse(f"`k` is {size}, but there are only {distinct:,} different values; {advice}")
    return size


def _cubic(wish: Wish, values: np.ndarray) -> Basis:
    given = np.zeros(0) if wish.knots is None else np.unique(numbers(as_vector(wish.knots)))
    least = 4 if wish.bs == "cc" else 3
    if wish.m is not None:
        raise Misuse('`m` is for bs = "tp" and "ps"; leave it out')
    if not np.isfinite(given).all() or len(given) == 1:
        raise Misuse("`knots` must be the two ends, or all the knots")
    if len(given) > 2:
        if wish.k not in (None, len(given)):
            raise Misuse(f"there are {len(given)} different `knots`, so `k` must be that or left out")
        _size(wish._replace(k=len(given)), least, 0, len(values))
        knots = given
    else:
        size = _size(wish, least, 10, len(values))
        inside = (
            np.union1d(given, values[(values > given[0]) & (values < given[1])]) if len(given) else values
        )
        knots = np.quantile(inside, np.linspace(0, 1, size))
    return cubic.cyclic(knots) if wish.bs == "cc" else cubic.natural(knots)


def _basis(wish: Wish, points: np.ndarray) -> Basis:
    dimensions = points.shape[1]
    if wish.bs != "tp" and dimensions > 1:
        raise Misuse(f'bs = "{wish.bs}" takes one column; for a surface, use `te()` or bs = "tp"')
    if wish.bs in ("cr", "cc"):
        return _cubic(wish, points[:, 0])
    if wish.knots is not None:
        raise Misuse('`knots` is for bs = "cr" and "cc"; leave it out')
    if wish.bs == "ps":
        orders = as_vector(2 if wish.m is None else wish.m)
        degree = whole("m", orders[0], 0, _MOST_ORDER) + 1
        differences = whole("m", orders[-1], 1, _MOST_ORDER)
        size = _size(wish, max(degree, differences) + 1, 10, len(points))
        return cubic.p_spline(points[0, 0], points[-1, 0], size, degree, differences)
    order = thin_plate.default_order(dimensions)
    if wish.m is not None:
        order = whole("m", wish.m, dimensions // 2 + 1, _MOST_ORDER)
    nullity = thin_plate.polynomial_count(dimensions, order)
    default = nullity + {1: 8, 2: 27}.get(dimensions, 100)
    return thin_plate.thin_plate(points, _size(wish, nullity + 1, default, len(points)), order)


def margin_columns(state: State, columns: list[np.ndarray]) -> np.ndarray:
    """`columns` are all those of the call."""
    own = (columns[i] for i in state["inputs"])
    return _COLUMNS[state["bs"]](state, np.asarray(state["combination"], float), *own)


def pieces_of(tally: Tally) -> list[slice]:
    return [slice(start, start + _POINTS_AT_ONCE) for start in range(0, len(tally.points), _POINTS_AT_ONCE)]


def _across(vector: np.ndarray) -> np.ndarray:
    return np.linalg.qr(vector[:, None], "complete").Q[:, 1:]


def _turned(penalty: np.ndarray, nullity: int, space: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The penalty's eigenvalues and vectors within an orthonormal `space`, the smoothest first."""
    roughness, turn = np.linalg.eigh(space.T @ penalty @ space)
    roughness[:nullity] = 0
    vectors = space @ turn
    return np.abs(roughness), vectors * np.sign(np.cos(np.arange(len(vectors))) @ vectors)


def learn_margin(wish: Wish, tally: Tally, in_product: bool, centred: bool) -> Margin:
    """Unless it is `centred`, its first column is the constant."""
    own = tally.points[:, wish.inputs]
    is_whole = own.shape == tally.points.shape
    distinct = own if is_whole else Tally.of(own, tally.rows, tally.exposure).points
    basis = _basis(wish, distinct)

    def columns_of(combination: np.ndarray, points: np.ndarray) -> np.ndarray:
        return _COLUMNS[wish.bs](basis.state, combination, *points.T)

    combination = np.eye(len(basis.penalty))
    constant = basis.constant
    if centred:
        combination = _across(
            total(tally.rows[span] @ columns_of(combination, own[span]) for span in pieces_of(tally))
        )
    if in_product and wish.bs in ("tp", "ps") and len(wish.inputs) == 1:
        # A product's penalty treats the other margins' coefficients as values of the curve, so make them so.
        even = np.linspace(distinct[0], distinct[-1], combination.shape[1])
        combination = combination @ np.linalg.pinv(columns_of(combination, even))
        constant = np.ones(len(constant))
    penalty = combination.T @ basis.penalty @ combination
    row_norms = np.concatenate(
        [np.abs(columns_of(combination, own[span])).sum(axis=1) for span in pieces_of(tally)]
    )
    if centred:
        roughness, turn = _turned(penalty, basis.nullity - 1, np.eye(len(penalty)))
    else:
        roughness, turn = _turned(penalty, basis.nullity - 1, _across(constant))
        roughness = np.append(0.0, roughness)
        turn = np.column_stack([constant / np.linalg.norm(constant), turn])
    state = {**basis.state, "inputs": wish.inputs, "combination": combination @ turn}
    return Margin(state, roughness, float(np.abs(penalty).sum(axis=0).max()), row_norms)
