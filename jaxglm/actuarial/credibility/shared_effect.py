"""Is bonus-malus justified? Score tests for an effect that a policyholder's periods share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxglm.engine.matrix.rowwise import apply_rows
from jaxglm.errors import InputError
from jaxglm.families.base import Family, with_slope
from jaxglm.families.links import plain_mean
from jaxglm.inference.result import TestResult, one_sided_test
from jaxglm.models.fit import Fit, rows_of
from jaxglm.models.rows import Rows

_POISSON_ALPHA = 1e-4
"""Below this, the integral's terms would cancel, and its limit is taken."""
_LOG_STEP = 0.3
_LOWEST_LOG = -20
_HIGHEST_LOG = 4
_MEANS_AT_ONCE = 2048


@dataclass(frozen=True)
class _InTheEffect:
    """Each row's first two derivatives in a factor on its mean, at 1."""

    family: Family

    def __call__(self, mean: Array, claims: Array, theta: Array) -> tuple[Array, Array]:
        def density(effect: Array) -> Array:
            return self.family.log_kernel(claims, plain_mean(mean * effect), 1.0 + 0 * mean, theta)

        return with_slope(lambda effect: with_slope(density, effect)[1], 1.0 + 0 * mean)


def alpha_information(mean: np.ndarray, alpha: float) -> float:
    """The expected information on a negative binomial's alpha.

    Its series, the sum over j of P(N > j) / (1/alpha + j)^2, is a Laplace integral of the generating
    function. The trapezoid rule in log t takes that to rounding error, however large the mean.
    """
    mean, count = np.unique(mean, return_counts=True)
    if alpha < _POISSON_ALPHA:
        return float(count @ (mean / (1 + alpha * mean)) ** 2 / 2)
    total = 0.0
    lowest = _LOWEST_LOG - np.log1p(alpha * mean.max()) - np.log1p(alpha)
    times = alpha * np.exp(np.arange(lowest, _HIGHEST_LOG, _LOG_STEP))[:, None]
    share = -np.expm1(-times)
    for rows in np.array_split(np.arange(len(mean)), len(mean) // _MEANS_AT_ONCE + 1):
        tails = -np.expm1(-np.log1p(alpha * share * mean[rows]) / alpha) * times / share
        total += (
            _LOG_STEP
            * (times * np.exp(-times / alpha) * (tails + np.expm1(-times * mean[rows]))).sum(axis=0)
            @ count[rows]
        )
    return float(total / alpha**4)


def shared_effect_test(fit: Fit, group: Any) -> TestResult:
    """Test that the rows of each `group` share no random effect, from the fit without one.

    The score for the effect's variance is half the sum over groups of (sum l')^2 + sum l''. Here l is a
    row's log-density as a function of a factor on its mean, and the derivatives are taken at 1. The
    statistic is the score over the root of its expected information, which allows for an estimated alpha.

    On a Poisson fit this is Pinquet's test, which plain overdispersion also makes reject. On an `nb2` fit it
    tells a lasting effect from overdispersion that is new in each period.

    Parameters
    ----------
    fit : Fit
        A log-link `poisson` or `nb2` fit, with its rows and without a random effect.
    group : str or list of str
        The columns or expressions that say which rows belong together. There must be two groups or more,
        and if alpha is estimated, one with several rows.

    Returns
    -------
    TestResult
        A standard normal `statistic` with its one-sided `pvalue`. A small one speaks for a shared effect.

    References
    ----------
    Lee, W., Kim, J. and Ahn, J. Y. *The Poisson random effect model for experience ratemaking: limitations
    and alternative solutions.*
    The test on an `nb2` fit is their Theorem 2. They also describe Pinquet's test.

    Examples
    --------
    >>> import jaxglm as jg
    >>> years = {"policy": [1, 1, 2, 2, 3, 3], "N": [0, 0, 1, 2, 4, 5]}
    >>> test = jg.shared_effect_test(jg.glm("N ~ 1", years), "policy")
    >>> round(test.statistic, 2), round(test.pvalue, 4)
    (3.06, 0.0011)
    """
    source = rows_of(fit, "shared_effect_test")
    model = source.model
    source, grouping = source.grouped(group, "group")

    def columns(rows: Rows) -> tuple[np.ndarray, ...]:
        live = rows.expected > 0
        mean = rows.expected[live]
        return (
            grouping.cells(rows.frame)[live],
            mean,
            *apply_rows(_InTheEffect(model.family), mean, rows.claims[live], shared=model.theta),
        )

    cells, mean, first, second = map(np.concatenate, zip(*source.gather(columns), strict=True))
    cells, member = np.unique(cells, return_inverse=True)
    alpha = fit.alpha or 0.0
    estimated = "alpha" in model.parameters and model.parameters["alpha"].estimated
    if len(cells) < 2 or estimated and len(cells) == len(member):
        cause = "there is only one" if len(cells) < 2 else "none has two periods"
        raise InputError(
            f"The test is undefined on the groups of `{group}`: {cause}. "
            "Bring several periods for many groups."
        )
    weight = mean / (1 + alpha * mean)
    score = ((np.bincount(member, first) ** 2).sum() + second.sum()) / 2
    information = ((np.bincount(member, weight) ** 2).sum() + alpha * weight @ weight) / 2
    if estimated:
        information -= (weight @ weight / 2) ** 2 / alpha_information(mean, alpha)
    if estimated and alpha == 0:  # on the boundary alpha's own score is not 0, so take it out
        score -= (first**2 + second).sum() / 2
    kept = "there is no sign of a lasting effect, so the data does not justify bonus-malus."
    if model.requested.parameters:
        rejected = "a group's periods share an effect beyond overdispersion, which justifies bonus-malus."
        return one_sided_test(
            "Score test for a shared effect (Lee, Kim and Ahn)", score / np.sqrt(information), rejected, kept
        )
    caution = (
        " Plain overdispersion also makes this test reject: to tell the two apart, run it on an NB fit, "
        'family="nb2".'
    )
    rejected = "the groups' claims vary more than a Poisson model allows."
    return one_sided_test(
        "Pinquet's score test for a shared effect",
        score / np.sqrt(information),
        rejected + caution,
        kept + caution,
    )
