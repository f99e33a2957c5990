"""The points at which a curve is listed: a few round ones to read, and enough to interpolate."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxglm.design.schema import Extent

TOLERANCE = 1e-4
"""The most by which interpolating a curve should miss the model's relativity."""
MOST_REFINED_CELLS = 250_000

_READING_POINTS = 15
# The error is measured at a few places in each interval, so the aim is well inside the tolerance.
_AIM = 0.4 * TOLERANCE
_PROBE_SHARES = np.array([0.25, 0.5, 0.75])
_SPREAD_PROBES = 512
_MOST_ROUNDS = 200
_JUMP_WIDTH = 1e-12
_MOST_BETWEEN_WHOLES = 0.02
_STRAIGHT = 1e-13
_ERROR_DECIMALS = 10


def round_number(low: float, high: float) -> float:
    """The number with the fewest digits from `low` to `high`."""
    if low <= 0 <= high:
        return 0.0
    middle = low / 2 + high / 2
    coarsest = -math.floor(math.log10(abs(middle)))
    candidates = (round(middle, digits) for digits in range(coarsest, coarsest + 17))
    return next((number for number in candidates if low <= number <= high), middle)


def reading_points(extent: Extent) -> tuple[np.ndarray, float]:
    """The number's own values or some round ones, with both ends; and the one that is the base."""
    ends = [extent.low, extent.high]
    if extent.values is not None:
        points = np.union1d(extent.values, ends)
        return points, nearest_point(points, extent.median)
    spacing = (extent.high - extent.low) / _READING_POINTS
    digits = -math.floor(math.log10(spacing))
    step = max(size for size in (1, 2, 5) if size * 10.0**-digits <= spacing * 1.0001) * 10.0**-digits
    inner = (np.arange(np.ceil(extent.low / step), extent.high / step) * step).round(digits)
    points = np.union1d(inner[(inner > extent.low) & (inner < extent.high)], ends)
    base = nearest_point(points, extent.median)
    # On a skewed amount, evenly spaced points can all lie far from the typical policy.
    room = min(extent.median - extent.low, extent.high - extent.median)
    if abs(base - extent.median) > room / 5:
        base = round_number(extent.median - room / 20, extent.median + room / 20)
        base = float(round(base)) if extent.whole else base
    return np.union1d(points, [base]), base


def nearest_point(points: np.ndarray, value: float) -> float:
    return float(points[np.abs(points - value).argmin()])


class Grid(NamedTuple):
    """One curve of a term. Only a `whole` number's whole values count, and `fixed` points gain no others.

    `landmarks` are numbers in the formula, such as knots and caps, where the curve may bend or jump. One
    that `is_smooth` has no narrow feature to search for.
    """

    points: np.ndarray
    whole: bool
    fixed: bool
    landmarks: np.ndarray
    is_smooth: bool = False


Surface = Callable[[Sequence[np.ndarray]], np.ndarray]
"""Log relativities, from each curve's points.

Its first axes are the curves, and its last the term's levels.
"""


def _probes(grid: Grid, points: np.ndarray, spread: int) -> np.ndarray:
    """Inside every interval, and spread over the range so that a narrow feature is not missed."""
    low, high = points[0], points[-1]
    inside = points[:-1, None] + np.diff(points)[:, None] * _PROBE_SHARES
    probes = [inside.ravel(), grid.landmarks, np.linspace(low, high, spread)]
    if low > 0:
        probes.append(np.geomspace(low, high, spread))
    together = np.concatenate(probes)
    together = np.rint(together) if grid.whole else together
    return np.setdiff1d(together[(together > low) & (together < high)], points)


def _along(surface: Surface, points: list[np.ndarray], axis: int, values: np.ndarray) -> np.ndarray:
    """With one curve at other `values`: those by everything else."""
    table = surface([*points[:axis], values, *points[axis + 1 :]])
    return np.moveaxis(table, axis, 0).reshape(len(values), -1)


def _interval_errors(surface: Surface, grid: Grid, points: list[np.ndarray], axis: int) -> np.ndarray:
    """The largest error of interpolation between each pair of neighbours. A jump's own gap has none."""
    own = points[axis]
    errors = np.zeros(len(own) - 1)
    if not len(errors):
        return errors
    listed = _along(surface, points, axis, own)
    spread = 0 if grid.is_smooth else min(_SPREAD_PROBES, MOST_REFINED_CELLS // listed.shape[1])
    probes = _probes(grid, own, spread)
    if not len(probes):
        return errors
    interval = np.searchsorted(own, probes) - 1
    share = ((probes - own[interval]) / np.diff(own)[interval])[:, None]
    interpolated = (1 - share) * listed[interval] + share * listed[interval + 1]
    missed = np.nan_to_num(np.abs(_along(surface, points, axis, probes) - interpolated))
    np.maximum.at(errors, interval, missed.max(axis=1))
    size = np.maximum(np.abs(own[:-1]), np.abs(own[1:]))
    size = np.where(own[:-1] * own[1:] == 0, _JUMP_WIDTH * (own[-1] - own[0]), size)
    return np.where(np.diff(own) > _JUMP_WIDTH * size, errors, 0.0)


def _between(grid: Grid, low: float, high: float) -> float:
    """Where to split an interval: at a landmark, or else at a round number near its middle."""
    landmarks = np.rint(grid.landmarks) if grid.whole else grid.landmarks
    inside = landmarks[(landmarks > low) & (landmarks < high)]
    if len(inside):
        return nearest_point(inside, (low + high) / 2)
    point = round_number(low + 0.45 * (high - low), low + 0.55 * (high - low))
    return float(round(point)) if grid.whole else point


def _without_straight_runs(surface: Surface, grid: Grid, points: list[np.ndarray], axis: int) -> np.ndarray:
    """Closing in on a jump leaves points that their neighbours make needless."""
    own = points[axis]
    if len(own) < 3:
        return own
    listed = _along(surface, points, axis, own)
    share = ((own[1:-1] - own[:-2]) / (own[2:] - own[:-2]))[:, None]
    bend = np.nan_to_num(np.abs((1 - share) * listed[:-2] + share * listed[2:] - listed[1:-1])).max(axis=1)
    # Measured against the shorter side, so that the two ends of a jump both stay.
    needless = bend <= _STRAIGHT * np.minimum(share, 1 - share)[:, 0]
    return np.union1d(grid.points, own[1:-1][~needless])


def refine(
    surface: Surface, grids: Sequence[Grid], levels: int, most_cells: int = MOST_REFINED_CELLS
) -> tuple[list[np.ndarray], float]:
    """Each curve's points, and the largest relative error of interpolating the log relativity on them.

    `levels` is the number of cells that the term has at each point.
    """
    points = [grid.points for grid in grids]
    aim = _AIM / len(grids)
    for attempt in range(_MOST_ROUNDS + 1):
        errors = [_interval_errors(surface, grid, points, axis) for axis, grid in enumerate(grids)]
        free = [axis for axis, grid in enumerate(grids) if not grid.fixed]
        worst = max((errors[axis].max(initial=0) for axis in free), default=0)
        # Where curves share the cells that are allowed, the worst intervals go first.
        least = max(aim, worst / 3) if len(free) > 1 else aim
        before = sum(map(len, points))
        for axis in free if attempt < _MOST_ROUNDS else []:
            own = points[axis]
            room = most_cells * len(own) // (levels * math.prod(map(len, points))) - len(own)
            chosen = [i for i in np.argsort(-errors[axis])[: max(room, 0)] if errors[axis][i] > least]
            points[axis] = np.union1d(own, [_between(grids[axis], own[i], own[i + 1]) for i in chosen])
        if sum(map(len, points)) == before:
            break
    points = [_without_straight_runs(surface, grid, points, axis) for axis, grid in enumerate(grids)]
    with np.errstate(over="ignore"):
        return points, float(np.expm1(sum(error.max(initial=0) for error in errors)).round(_ERROR_DECIMALS))


def jumps_between_wholes(surface: Surface, points: list[np.ndarray], axis: int) -> bool:
    """Whether a curve is far from a line midway between two whole numbers, as a step at an age is."""
    own = points[axis]
    starts = own[:-1][np.diff(own) == 1]
    if not len(starts):
        return False
    below, middle, above = (_along(surface, points, axis, starts + step) for step in (0, 0.5, 1))
    return bool((np.abs(middle - (below + above) / 2) > _MOST_BETWEEN_WHOLES).any())
