"""How many rows a fit expects to have each number of claims, with any random effects integrated out."""

import functools
import math

import numpy as np
from scipy import special

from jaxglm.actuarial.tariff.validation import rounded
from jaxglm.actuarial.totals import merged, sum_by
from jaxglm.engine.matrix.rowwise import apply_rows
from jaxglm.families.mixing import MIXINGS
from jaxglm.models.joint.responses import joint_distribution
from jaxglm.models.joint.rows import JointRows
from jaxglm.models.model import Model
from jaxglm.models.rows import Rows, RowSource

_MEAN_BITS = 8
"""Means that agree to so many bits share one distribution."""
_REACH = 5.0
"""In standard deviations of the effect."""
_LEFT_TAIL = 12.0
"""In variances. The log of a gamma effect has a tail that falls only exponentially."""
_MOST_POINTS = 401


def _grid(low: float, high: float, variance: float, most: int) -> np.ndarray:
    """Even points, in standard deviations of the effect.

    The chance of a large count is a narrow bump in the effect, and the points must be as close as it is wide.
    """
    width = 1 / math.sqrt(1 + variance * most)
    return np.linspace(low, high, min(math.ceil((high - low) / width) + 1, _MOST_POINTS))


def _of_joint_rows(counts: np.ndarray, rows: Rows) -> np.ndarray:
    total = np.zeros(len(counts))
    if not len(rows):
        return total
    own = JointRows(rows.model, rows.frame)
    variance = np.maximum(own.effects.variance, 0)
    points = _grid(-_REACH, _REACH, variance.max(), counts[-1]) if variance.any() else np.zeros(1)
    # Only a weight that turns a rate into a count is part of the count's distribution.
    weight = rows.model.recipe.roles.total(np.ones(len(rows)), rows.frame.weight)
    for point, share in zip(points, special.softmax(-(points**2) / 2), strict=True):
        law = joint_distribution(own, weight, point * np.sqrt(variance)).law
        total += [share * law.pmf(count).sum() for count in counts]
    return total


def _mixture(model: Model, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A lone intercept's effects, scaled to a mean of 1, and the share of the groups that has each."""
    if model.options.mixing is None or not (variance := model.parameters["variance"].value):
        return np.ones(1), np.ones(1)
    mixing = MIXINGS[model.options.mixing]
    spread = math.sqrt(variance)
    logs = spread * _grid(-_REACH - _LEFT_TAIL * spread, _REACH, variance, most)
    log_density = apply_rows(mixing.log_density, logs, shared=np.array(variance))
    return np.exp(logs - mixing.log_mean(variance)), special.softmax(log_density)


def expected_rows(source: RowSource, counts: np.ndarray) -> np.ndarray:
    model = source.model
    if model.joint is not None:
        return np.asarray(source.sum(functools.partial(_of_joint_rows, counts)))
    cells = merged(
        source.gather(
            lambda rows: sum_by(rounded(rows.expected, _MEAN_BITS), {"rows": 1, "total": rows.expected})
        )
    )
    means = (cells.total / cells.rows).to_numpy()
    total = np.zeros(len(counts))
    for effect, share in zip(*_mixture(model, counts[-1]), strict=True):
        law = model.family.distribution(effect * means, np.ones(len(means)), model.theta, 1.0).law
        total += share * (law.pmf(counts[:, None]) @ cells.rows.to_numpy())
    return total
