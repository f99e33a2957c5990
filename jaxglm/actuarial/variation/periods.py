"""The decomposition where a policy has a row for each period (the appendix of Hössjer et al.)."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy import sparse

from jaxglm.actuarial.variation.terms import (
    FIGURES,
    SHORT_SHARE,
    Autocorrelation,
    Checks,
    Measured,
    Units,
    VarianceSums,
    Variation,
)
from jaxglm.engine.objectives.likelihood import row_score
from jaxglm.errors import InputError
from jaxglm.families.base import with_slope
from jaxglm.formula.syntax import Node
from jaxglm.inference.sums import Row
from jaxglm.models.fit import Fit, rows_of, state_of
from jaxglm.models.rows import Rows, node_for
from jaxglm.models.sandwich import unit_inverse

_XI = FIGURES.index("xi")
_MOST_LAGS = 10
_LOWEST_LINK = -80
"""Stands for the infinite linear predictor of a level with no claims."""


def _pairs(policy: np.ndarray, period: np.ndarray, name: str) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each lag, the rows of one policy that lie so far apart."""
    if (period != np.rint(period)).any():
        raise InputError(f"`period` must hold whole numbers, such as years, but `{name}` does not.")
    key = pd.Index(policy * (int(np.ptp(period)) + _MOST_LAGS + 1) + (period - period.min()).astype(np.int64))
    if not key.is_unique:
        raise InputError(
            f"Some policy has several rows with one `{name}`. Sum them first, or leave `period` out."
        )
    later = {lag: key.get_indexer(key + lag) for lag in range(1, _MOST_LAGS + 1)}
    return {
        lag: (np.flatnonzero(found >= 0), found[found >= 0])
        for lag, found in later.items()
        if (found >= 0).any()
    }


class PolicyPeriods:
    """The rows of all policies at once, so that the figures can be differentiated in every row's eta."""

    def __init__(
        self,
        fit: Fit,
        variation: Variation,
        extras: Callable[[Rows], tuple[np.ndarray, ...]],
        nodes: list[Node],
        policy: str | Sequence[str],
        period: str | None,
    ) -> None:
        source = rows_of(fit, "decompose(policy=)")
        state = state_of(fit, "decompose(policy=)")
        times = [] if period is None else [node_for(source.table, period, "period")]
        source, grouping = source.having(*nodes, *times).grouped(policy, "policy")

        def columns(rows: Rows) -> tuple[np.ndarray, ...]:
            when = rows.numbers(times[0]) if times else rows.weight
            return (
                grouping.cells(rows.frame),
                when,
                np.maximum(rows.link, _LOWEST_LINK),
                rows.response,
                rows.weight,
                *extras(rows),
            )

        cells, when, self.eta, self.response, self.weight, *self.extras = map(
            np.concatenate, zip(*source.gather(columns), strict=True)
        )
        self.policy = np.unique(cells, return_inverse=True)[1]
        self.count = self.policy.max() + 1
        self.variation = variation
        self.family = state.solution.held.family
        self.pairs = _pairs(self.policy, when, period) if period is not None else {}
        self.design = sparse.vstack(source.gather(lambda rows: rows.design)).tocsr()
        self.inverse = unit_inverse(state)
        self.members = sparse.csr_array((np.ones(len(cells)), (self.policy, np.arange(len(cells)))))
        score = row_score(
            self.family,
            jnp.asarray(self.eta),
            jnp.asarray(self.response),
            jnp.asarray(self.weight),
            source.model.theta,
        )
        self.scores = (self.members @ (self.design * np.asarray(score)[:, None])).tocsr()
        self.rank = fit.rank

    def units(self, eta: Array, by_policy: bool) -> Units:
        extras = tuple(map(jnp.asarray, self.extras))
        rows = self.variation.units(
            Row(
                self.family.link.mean(eta).value, jnp.asarray(self.response), jnp.asarray(self.weight), extras
            )
        )
        if not by_policy:
            return rows
        columns = (rows.rate * rows.size, rows.observed * rows.size, rows.size, rows.given, rows.squares)
        expected, observed, size, given, squares = (
            jax.ops.segment_sum(c, self.policy, self.count) for c in columns
        )
        return Units(expected / size, observed / size, size, given, squares)

    def adjustments(self, by_policy: bool) -> np.ndarray:
        eta = jnp.asarray(self.eta)
        rows, slopes = with_slope(lambda eta: self.units(eta, False), eta)
        units = self.units(eta, by_policy)
        moves = self.design * np.asarray(slopes.rate)[:, None]
        if by_policy:
            moves = self.members @ (moves * np.asarray(rows.size / units.size[self.policy])[:, None])
        weight = np.asarray(self.variation.weight(units))
        bread = self.inverse.matrix()
        covariance = bread @ (self.scores.T @ self.scores) @ bread
        total = moves.T @ weight
        rate_variance = (moves.T @ (moves * weight[:, None])).multiply(covariance).sum()
        pulled = moves * (weight * np.asarray(units.observed - units.rate))[:, None]
        pulled = pulled if by_policy else self.members @ pulled
        rate_covariance = (pulled.T @ self.scores).multiply(bread).sum()
        explained_bias = rate_variance - total @ covariance @ total / weight.sum()
        return np.array([explained_bias, 2 * rate_covariance - rate_variance, self.rank])

    def _figures(
        self, eta: Array, delta_weight: Array, by_policy: bool, power: float, adjustments: np.ndarray
    ) -> Array:
        """`delta_weight` scales each policy's noise, so the derivative in it is its direct influence."""
        variation = self.variation
        units = self.units(eta, by_policy)
        sums = VarianceSums(*(term.sum() for term in variation.unit_terms(units, power)))
        centres = variation.centres(sums, variation.figures(sums, jnp.zeros(3))[_XI])
        residual_squares, observed_noise = lax.stop_gradient(variation.unit_noises(units, power, *centres))
        delta_weight = delta_weight if by_policy else delta_weight[self.policy]
        moved = sums._replace(
            residual_squares=sums.residual_squares + delta_weight @ residual_squares,
            observed_noise=sums.observed_noise + delta_weight @ observed_noise,
        )
        return variation.figures(moved, adjustments)

    def _covariances(self, eta: Array, delta_weight: Array, power: float) -> list[Array]:
        """xi times the autocorrelation, lag by lag (equation A.9)."""
        rows = self.units(eta, False)
        found = []
        residual = lax.stop_gradient(rows.size * (rows.observed - rows.rate))
        scale = rows.size * rows.rate ** (power / 2)
        for first, second in self.pairs.values():
            products = residual[first] * residual[second]
            scales = scale[first] * scale[second]
            noise = lax.stop_gradient(products - scales * products.sum() / scales.sum())
            found.append((products.sum() + delta_weight[self.policy[first]] @ noise) / scales.sum())
        return found

    def measure(self, by_policy: bool, power: float, adjust: bool) -> Measured:
        adjustments = {by: self.adjustments(by) if adjust else np.zeros(3) for by in {False, by_policy}}

        def everything(eta: Array, delta_weight: Array) -> Array:
            figures = self._figures(eta, delta_weight, False, power, adjustments[False])
            xi = figures[_XI]
            if by_policy:  # xi belongs to one period's effect, whichever way the variance is split
                figures = self._figures(eta, delta_weight, True, power, adjustments[True]).at[_XI].set(xi)
            return jnp.concatenate(
                [figures, jnp.array(self._covariances(eta, delta_weight, power), float) / xi]
            )

        eta = jnp.asarray(self.eta)
        found, pull_back = jax.vjp(everything, eta, jnp.zeros(self.count))
        values = np.array(found)
        errors = np.zeros(len(found))
        for k, direction in enumerate(np.eye(len(values))):
            through_eta, direct = map(np.asarray, pull_back(jnp.asarray(direction)))
            errors[k] = np.linalg.norm(direct + self.scores @ (self.inverse @ (self.design.T @ through_eta)))
        units = self.units(eta, by_policy)
        size = len(FIGURES)
        sums = VarianceSums(*(float(term.sum()) for term in self.variation.unit_terms(units, power)))
        checks = self.variation.checks(units, power, values[_XI], 1.0, SHORT_SHARE * units.size.mean())
        lags = Autocorrelation(list(self.pairs), values[size:], errors[size:]) if self.pairs else None
        totals = Checks(*np.array([check.sum() for check in checks]))
        return Measured(values[:size], errors[:size], sums, totals, lags)
