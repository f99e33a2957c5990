"""Where the posterior of each group's log effect peaks, in a Poisson or NB2 model with a lone intercept."""

from typing import NamedTuple

import numpy as np

from jaxglm.families.mixing import Mixing

_TOLERANCE = 1e-9
_MOST_STEPS = 1_000


class Peaks(NamedTuple):
    """Each of the `variances` is the inverse of the log-posterior's curvature at its mode."""

    modes: np.ndarray
    variances: np.ndarray


def posterior_peaks(
    alpha: float, mixing: Mixing, variance: float, log_mean: np.ndarray, claims: np.ndarray, group: np.ndarray
) -> Peaks:
    """For the groups 0, 1, ..., where `log_mean` is the log of each row's a priori mean."""
    count = group.max(initial=-1) + 1
    modes = np.zeros(count)
    if variance == 0:
        return Peaks(modes, np.zeros(count))
    without_effect = np.exp(log_mean - mixing.log_mean(variance))
    if alpha == 0:  # only a group's totals matter
        without_effect = np.bincount(group, without_effect, count)
        claims = np.bincount(group, claims, count)
        group = np.arange(count)
    for _ in range(_MOST_STEPS):
        mean = without_effect * np.exp(modes)[group]
        spread = 1 + alpha * mean
        slope, curvature = mixing.slope_and_curvature(modes, variance)
        slope = slope + np.bincount(group, (claims - mean) / spread, count)
        curvature = curvature + np.bincount(group, mean * (1 + alpha * claims) / spread**2, count)
        step = slope / curvature
        # The curvature grows at most e-fold in a unit, so a step that is shortened thus never overshoots.
        modes += np.sign(step) * np.log1p(np.abs(step))
        if not (np.abs(step) > _TOLERANCE).any():
            break
    return Peaks(modes, 1 / curvature)
