"""The integral over a lone random intercept, by Gauss-Hermite nodes about each group's mode."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from jaxglm.engine.objectives.laplace.modes import Mode
from jaxglm.engine.objectives.laplace.row_slopes import Arguments, RowSlopes

NODE_COUNTS = (11, 21, 41, 81, 161)
_NEGLIGIBLE = 1e-30


class Integral(NamedTuple):
    """`scores` are the posterior means of each row's derivatives, and `by_scale` is the slope in the effect's
    scale.

    Each group has the posterior `mean` and `variance` of its effect, and the log of the mean of its
    exponential.
    """

    value: float
    scores: list[np.ndarray]
    by_scale: float
    mean: np.ndarray
    variance: np.ndarray
    log_multiplier: np.ndarray


def integrate(rows: RowSlopes, mode: Mode, arguments: Arguments, nodes: int) -> Integral:
    loadings = mode.precision.loadings
    (group,) = loadings.structure.groups
    members = group.members
    scale = float(loadings.groups[0][0, 0])
    spread = np.sqrt(mode.precision.factor.level_blocks()[0][:, 0, 0])
    points, weights = hermegauss(nodes)
    order = np.argsort(np.abs(points))
    peak = None
    moments = np.zeros((4, group.levels))
    sums = np.zeros(0)
    for point, weight in zip(points[order], weights[order] / np.sqrt(2 * np.pi), strict=True):
        u = mode.u + spread * point
        values, *scores = rows.scores(mode.eta + (scale * spread * point)[members], arguments)
        logs = np.bincount(members, values, group.levels) - u**2 / 2
        peak = logs if peak is None else peak
        # A node beyond the range of the link has no density.
        mass = np.nan_to_num(weight * np.exp(logs - peak + point**2 / 2), nan=0.0)
        mass[mass < _NEGLIGIBLE] = 0
        effect = scale * u
        moments += np.where(
            mass > 0, mass * np.array([np.ones_like(u), effect, effect**2, np.exp(effect)]), 0
        )
        by_row = mass[members]
        weighted = np.where(by_row > 0, by_row * np.array([*scores, scores[0] * u[members]]), 0)
        sums = sums + weighted if len(sums) else weighted
    total = moments[0]
    *means, by_scale = sums / total[members]
    mean, square, multiplier = moments[1:] / total
    value = float((peak + np.log(total * spread)).sum())
    return Integral(value, means, float(by_scale.sum()), mean, square - mean**2, np.log(multiplier))
