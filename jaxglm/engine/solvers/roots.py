"""Where a profile's signed root of the likelihood ratio reaches a quantile."""

import functools
from collections.abc import Callable

import numpy as np
import scipy  # which loads `optimize` only when it is used

_CLOSE_ENOUGH = 1e-6
_NEAR_ENOUGH = 3e-4
"""From here, interpolation leaves less than `_CLOSE_ENOUGH`."""
_MOST_PARABOLA_POINTS = 5
_FASTEST_GROWTH = 4.0
_PAST_THE_GUESS = 1.02
"""A guess that falls just short would not bracket the crossing."""
_FAR_ABOVE = 10


def _by_parabola(
    excess: Callable[[float], float], quantile: float, guess: float, farthest: float
) -> float | None:
    """The usual profile is so nearly straight that two or three values settle its crossing."""
    distances = [0.0, guess]
    while len(distances) <= _MOST_PARABOLA_POINTS and distances[-1] < farthest:
        gaps = [excess(distance) for distance in distances[-3:]]
        if not gaps[-1]:
            return distances[-1]
        if abs(gaps[-1]) > quantile / 3 or len(set(gaps)) < len(gaps):
            return None
        if len(gaps) == 2:
            # At 0 the profile has about the slope that the guess was made from.
            reached = gaps[-1] + quantile
            distances.append(guess * (1 + (1 - reached / quantile) * (quantile / reached) ** 2))
            continue
        crossing = float(np.polynomial.polynomial.polyfit(gaps, distances[-3:], 2)[0])
        if abs(gaps[-1]) < _NEAR_ENOUGH:
            return crossing
        distances.append(max(crossing, guess / 2))
    return None


def find_crossing(root: Callable[[float], float], quantile: float, guess: float, farthest: float) -> float:
    """The distance at which `root` reaches `quantile`, or infinity if it does not by `farthest`.

    `root` is 0 at 0 and about linear. It gives infinity where the model cannot be fitted.
    """

    @functools.cache
    def excess(distance: float) -> float:
        gap = min(root(distance), _FAR_ABOVE * quantile) - quantile if distance else -quantile
        return 0.0 if abs(gap) < _CLOSE_ENOUGH else gap  # each value costs a fit

    if (found := _by_parabola(excess, quantile, guess, farthest)) is not None:
        return found
    inner = 0.0
    outer = min(guess, farthest)
    while excess(outer) < 0:
        if outer >= farthest:
            return np.inf
        reached = max(excess(outer) + quantile, quantile / _FASTEST_GROWTH)
        inner = outer
        outer = min(outer * _PAST_THE_GUESS * quantile / reached, farthest)
    return float(scipy.optimize.brentq(excess, inner, outer, xtol=1e-9 * outer))
