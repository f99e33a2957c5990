"""Where a profile's signed root of the likelihood ratio reaches a quantile."""

import functools
from collections.abc import Callable

import numpy as np
import scipy  # which loads `optimize` only when it is used

_CLOSE_ENOUGH = 1e-6
_FASTEST_GROWTH = 4.0
_PAST_THE_GUESS = 1.02
"""A guess that falls just short would not bracket the crossing."""
_FAR_ABOVE = 10


def find_crossing(root: Callable[[float], float], quantile: float, guess: float, farthest: float) -> float:
    """The distance at which `root` reaches `quantile`, or infinity if it does not by `farthest`.

    `root` is 0 at 0 and about linear. It gives infinity where the model cannot be fitted.
    """

    @functools.cache
    def excess(distance: float) -> float:
        gap = min(root(distance), _FAR_ABOVE * quantile) - quantile if distance else -quantile
        return 0.0 if abs(gap) < _CLOSE_ENOUGH else gap  # each value costs a fit

    inner = 0.0
    outer = min(guess, farthest)
    while excess(outer) < 0:
        if outer >= farthest:
            return np.inf
        reached = max(excess(outer) + quantile, quantile / _FASTEST_GROWTH)
        inner = outer
        outer = min(outer * _PAST_THE_GUESS * quantile / reached, farthest)
    return float(scipy.optimize.brentq(excess, inner, outer, xtol=1e-9 * outer))
