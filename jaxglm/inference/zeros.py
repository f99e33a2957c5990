"""The score test of a count model against extra zeros."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxglm.engine.matrix.sweep import Columns, RowTerms
from jaxglm.errors import InputError
from jaxglm.families.base import Family, with_slope
from jaxglm.inference.result import TestResult, one_sided_test
from jaxglm.inference.score import fitted_as_offset
from jaxglm.models.fit import Fit, model_of, rows_of, state_of
from jaxglm.models.state import require_factorable

_MOST_COUNTS = 500
"""An expectation sums over the counts below this. A row with more claims stands for the rest itself."""
_NEGLIGIBLE_TAIL = 1e-12
_LEAST_LOG_CHANCE = -300.0
"""Keeps the reciprocal of a chance finite."""
_NEARLY_POISSON = 1e-6
"""Stands for an alpha of 0, where the negative binomial's density cannot be differentiated."""
_LEAST_SHARE = 1e-10
"""Of the score's variance. If the estimates leave less than this, it is rounding."""


class _Scores(NamedTuple):
    """A log-density, and its derivatives in the linear predictor and in alpha."""

    value: Array
    eta: Array
    alpha: Array

    def products(self) -> Array:
        return jnp.stack([self.eta**2, self.eta * self.alpha, self.alpha**2])


@dataclass(frozen=True)
class _AtNoExtraZeros:
    """Each row's scores and expected information, where the chance of an extra zero is 0."""

    family: Family

    def _scores(self, count: Array, eta: Array, w: Array, theta: Array) -> _Scores:
        def density(eta: Array, theta: Array) -> Array:
            return self.family.log_density(count / w, self.family.link.mean(eta), w, theta, jnp.ones(()))

        value, by_eta = with_slope(lambda own: density(own, theta), eta)
        return _Scores(value, by_eta, with_slope(lambda own: density(eta, own), theta)[1])

    def _expected_products(self, eta: Array, rows: Columns, theta: Array) -> Array:
        def goes_on(state: tuple[Array, Array, Array]) -> Array:
            count, tail, _ = state
            return (count < _MOST_COUNTS) & ((tail > _NEGLIGIBLE_TAIL) & (rows.repeats > 0)).any()

        def add_count(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, tail, sums = state
            scores = self._scores(jnp.full_like(eta, count), eta, rows.weight, theta)
            chance = jnp.exp(scores.value)
            return count + 1, tail - chance, sums + chance[None] * scores.products()

        start = (jnp.zeros(()), jnp.ones_like(eta), jnp.zeros((3, len(eta))))
        return jax.lax.while_loop(goes_on, add_count, start)[2]

    def __call__(self, eta: Array, rows: Columns, theta: Array) -> RowTerms:
        count = rows.response * rows.weight
        seen = self._scores(count, eta, rows.weight, theta)
        zero = self._scores(jnp.zeros_like(eta), eta, rows.weight, theta)
        log_zero = jnp.maximum(zero.value, _LEAST_LOG_CHANCE)

        def chance_score(odds: Array) -> Array:
            """`odds` is a count's probability as an extra zero, over that under the family."""
            return with_slope(lambda chance: jnp.log(1 - chance + chance * odds), jnp.zeros_like(eta))[1]

        if_zero = chance_score(jnp.exp(-log_zero))
        if_claim = chance_score(jnp.zeros_like(eta))
        variance = jnp.exp(log_zero) * if_zero**2 - jnp.expm1(log_zero) * if_claim**2
        beyond = jnp.where((count >= _MOST_COUNTS)[None], seen.products(), 0.0)
        on_eta, across, on_alpha = self._expected_products(eta, rows, theta) + beyond
        is_zero = count == 0
        # The chance's score is one constant for all claims, so its covariance with another score comes to
        # that score at a count of 0.
        return RowTerms(
            (
                jnp.where(is_zero, if_zero, if_claim),
                variance,
                seen.alpha,
                zero.alpha,
                on_alpha,
                jnp.where(is_zero, 1.0, 0.0) - jnp.exp(log_zero),
            ),
            (seen.eta, zero.eta, across),
            on_eta,
        )


def zero_test(fit: Fit) -> TestResult:
    """Test a Poisson or negative binomial fit against extra zeros, without fitting them.

    This is the score test for a constant chance of an extra zero, as `zero="~ 1"` would fit, at a chance of
    0. The score is the sum of `[y = 0] / p0 - 1`, where p0 is a row's fitted probability of no claim. Its
    variance is from the expected information, and allows for the estimated coefficients and alpha.

    The test is one-sided: too few zeros give a negative statistic and a large p-value. Plain overdispersion
    also makes a Poisson fit fail it, so test the `nb2` fit too. Rows that expect more than a few claims are
    almost never 0 and then dominate the variance, which makes the normal p-value only rough.

    Parameters
    ----------
    fit : Fit
        A `poisson`, `nb2` or `nb1` fit from `glm`, with its rows, and with no further formula or penalty.

    Returns
    -------
    TestResult
        A standard normal `statistic` with its one-sided `pvalue`. A small one speaks for extra zeros.
        `excess_zeros` is the number of rows without a claim, less the number that the fit expects.

    Examples
    --------
    >>> import jaxglm as jg
    >>> test = jg.zero_test(jg.glm("N ~ 1", {"N": [0, 0, 0, 0, 3, 4, 4, 5]}))
    >>> round(test.statistic, 2), round(test.excess_zeros, 2)
    (3.64, 2.92)
    """
    model = model_of(fit, "zero_test")
    state = state_of(fit, "zero_test")
    if state.solution.edge is not None:
        raise InputError(
            '`zero_test` is undefined where the link holds a fitted mean at 0. Fit with link="log".'
        )
    require_factorable(state.likelihood.design, "`zero_test`")
    fitted = rows_of(fit, "zero_test").map(fitted_as_offset)
    design = state.likelihood.design.with_columns(lambda columns: columns, fitted)
    has_alpha = any(parameter.estimated for parameter in model.parameters.values())
    family = model.requested if has_alpha else model.family
    theta = np.array([_NEARLY_POISSON]) if family != model.family else np.asarray(model.theta, float)
    scalars, (by_mean, with_mean, across), information = design.sweep(
        _AtNoExtraZeros(family), np.zeros(design.size), theta
    )
    score, variance, by_alpha, with_alpha, on_alpha, excess = scalars
    active = np.append(state.solution.active[state.solution.layout.mean], has_alpha)
    inverse = information.extended(across[None], np.array([[on_alpha]])).invert(active)
    covariances = np.append(with_mean, with_alpha)
    slopes = np.full(len(active), np.nan) if inverse is None else inverse @ covariances
    left = variance - slopes @ covariances
    if not left > _LEAST_SHARE * variance:
        raise InputError(
            "`zero_test` is undefined on this fit: it has too few claims to tell extra zeros from its own "
            "parameters. Bring more rows, or simplify the model."
        )
    # The other scores are 0 at the estimate, except for that of an alpha on its boundary.
    statistic = (score - slopes @ np.append(by_mean, by_alpha)) / np.sqrt(left)
    caution = (
        "" if has_alpha else ' Plain overdispersion also gives more zeros: test a fit with family="nb2".'
    )
    return one_sided_test(
        "Score test for extra zeros",
        statistic,
        f"there are more zeros than the {model.name} model allows.{caution}",
        "there is no sign of extra zeros.",
        excess_zeros=float(excess),
    )
