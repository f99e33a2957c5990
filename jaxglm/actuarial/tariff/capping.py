"""Limits on each row's change, with the one factor that keeps the total."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from jaxglm.errors import InputError, is_number

_SAME_TOTAL = 1e-12
"""The share by which two sums may differ through rounding alone."""
_LOG_FACTOR_TOLERANCE = 1e-15
_MOST_STEPS = 500


class Cap(NamedTuple):
    """The least and the greatest change. An open side is -1 or infinity."""

    lower: float
    upper: float

    def apply(self, new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return np.clip(new, old * (1 + self.lower), old * (1 + self.upper))

    def describe(self) -> str:
        upper = "no limit" if self.upper == math.inf else f"{100 * self.upper:+g}%"
        return f"{100 * self.lower:+g}% to {upper}"


def as_cap(cap: object) -> Cap:
    if isinstance(cap, tuple | list) and len(cap) == 2 and all(np.ndim(limit) == 0 for limit in cap):
        lower = -1 if cap[0] in (None, -math.inf) else cap[0]
        upper = math.inf if cap[1] is None else cap[1]
        if is_number(lower) and (is_number(upper) or upper == math.inf) and -1 <= lower <= upper:
            return Cap(float(lower), float(upper))
    raise InputError(
        "`cap` must be the least and the greatest change as shares, such as (-0.1, 0.15) for -10% and +15%, "
        f"with None for no limit. It cannot be {cap!r}."
    )


def rebalancing_factor(new: np.ndarray, old: np.ndarray, cap: Cap) -> float:
    """The factor on `new` after which the capped premiums still sum to its total. `old` is positive."""
    target = new.sum()

    def excess(log_factor: float) -> float:
        return float(cap.apply(new * np.exp(log_factor), old).sum() - target)

    unscaled = excess(0)
    if abs(unscaled) <= _SAME_TOTAL * target:
        return 1.0
    # No factor lifts a premium of 0 off the floor.
    movable = new > 0
    limit = cap.lower if unscaled > 0 else cap.upper
    reachable = (old * (1 + np.where(movable, limit, cap.lower))).sum()
    if np.sign(unscaled) * (reachable - target) > _SAME_TOTAL * target:
        raise InputError(
            f"The cap of {cap.describe()} cannot be met: the new premiums change the total by "
            f"{target / old.sum() - 1:+.2%}, and capped ones change it by "
            f"{'at least' if unscaled > 0 else 'at most'} {reachable / old.sum() - 1:+.2%}. "
            "Widen the cap, or bring the level of the new premiums nearer to the old."
        )
    # The total rises with the factor, until the last row has reached the limit.
    arrivals = np.log(old[movable] * (1 + limit)) - np.log(new[movable])
    end = float(arrivals.min() if unscaled > 0 else arrivals.max())
    if abs(excess(end)) <= 2 * _SAME_TOTAL * target:
        return math.exp(end)
    return math.exp(optimize.brentq(excess, 0, end, xtol=_LOG_FACTOR_TOLERANCE, maxiter=_MOST_STEPS))
