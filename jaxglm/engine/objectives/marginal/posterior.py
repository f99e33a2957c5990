"""The marginal likelihood of any family, from each group's posterior on its quadrature nodes.

By Louis's (1982) identity the gradient is the posterior mean of the score given the effect, and the
information is the posterior mean of that given the effect, less the posterior covariance of the score.
"""

from collections.abc import Iterable

import jax
import numpy as np
from jax import Array

from jaxglm.engine.matrix.chunks import padded
from jaxglm.engine.objectives.marginal.panel import PanelChunk
from jaxglm.engine.objectives.marginal.passes import NodeSums, Rows, find_shapes, sum_nodes
from jaxglm.engine.objectives.marginal.quadrature import NODE_COUNTS, first_mode, hermite_rule
from jaxglm.engine.objectives.marginal.score_covariance import RowScores, covariance_factors
from jaxglm.engine.objectives.marginal.terms import Integrand, MarginalTerms
from jaxglm.engine.objectives.slopes import symmetric
from jaxglm.families.mixing import VARIANCE
from jaxglm.runtime.parts import total

_NODES_AT_ONCE = NODE_COUNTS[0]
"""Every rule is a multiple of this, so one compiled pass serves them all."""


class Posterior:
    """The posterior of each group in a chunk, at the linear predictors `eta` and the `free` parameters."""

    def __init__(self, integrand: Integrand, panel: PanelChunk, eta: np.ndarray, free: np.ndarray) -> None:
        self._integrand = integrand
        self._panel = panel
        self._parameter_count = len(free)
        self._slots = np.flatnonzero(panel.used)
        columns = panel.chunk.columns
        rows = [padded(eta, rows=panel.tiling.capacity), columns.response, columns.weight, panel.slot]
        tiled = Rows(*jax.device_put([column.reshape(-1, panel.tiling.rows) for column in rows]))
        self._arguments = (np.int32(panel.tiles), tiled, tuple(free))

        expected = panel.sum_by_group(panel.rows.weight * integrand.family.link.invert(eta))
        starts = np.zeros((len(tiled.eta), panel.tiling.slots))
        starts.flat[self._slots] = first_mode(panel.group_claims, expected, VARIANCE.constrain(free[0], np))
        self._shapes, self._saturated = find_shapes(integrand, *self._arguments, starts)

    def _sum_nodes(self, nodes: int, with_slopes: bool) -> list[NodeSums]:
        rules = np.split(np.stack(hermite_rule(nodes)), nodes // _NODES_AT_ONCE, axis=1)
        return [
            sum_nodes(self._integrand, *self._arguments, self._shapes, rule, np.bool_(with_slopes))
            for rule in rules
        ]

    def _at_nodes(self, results: Iterable[Array]) -> np.ndarray:
        """Groups by nodes, from the results for each few nodes."""
        by_slot = (np.asarray(result).reshape(-1, _NODES_AT_ONCE) for result in results)
        return np.hstack([values.take(self._slots, axis=0) for values in by_slot])

    def _columns(self, results: Iterable[Array]) -> np.ndarray:
        """The sum of stacked columns, with the tiles joined end to end."""
        tiles = total(np.asarray(result)[: self._panel.tiles] for result in results)
        return tiles.swapaxes(0, 1).reshape(tiles.shape[1], -1)

    def _value(self, integrals: np.ndarray) -> float:
        peaks = self._columns([self._shapes])[-1, self._slots]
        return float((peaks + np.log(integrals)).sum() - np.asarray(self._saturated)[:, 0].sum())

    def value(self, nodes: int) -> float:
        """As in `MarginalTerms`."""
        mass = self._at_nodes(part.mass for part in self._sum_nodes(nodes, with_slopes=False))
        return self._value(mass.sum(axis=1))

    def mean_effect(self, nodes: int) -> np.ndarray:
        parts = self._sum_nodes(nodes, with_slopes=False)
        mass = self._at_nodes(part.mass for part in parts)
        effect = np.exp(self._at_nodes(part.u for part in parts))
        return (mass * effect).sum(axis=1) / mass.sum(axis=1)

    def terms(self, nodes: int, tolerance: float) -> MarginalTerms:
        """The coefficients' information may be too large by the share `tolerance`. All else is exact."""
        panel = self._panel
        count = self._parameter_count
        parts = self._sum_nodes(nodes, with_slopes=True)
        mass = self._at_nodes(part.mass for part in parts)
        integrals = mass.sum(axis=1)

        group_means = self._columns(part.by_slot for part in parts)[:, self._slots] / integrals
        group_scores, second_ratios = np.split(group_means, [count])
        gradient = group_scores.sum(axis=1)
        information = group_scores @ group_scores.T - symmetric(second_ratios.sum(axis=1), count)
        _, saturated_first, saturated_second = np.split(np.asarray(self._saturated).sum(axis=0), [1, count])
        gradient[1:] -= saturated_first
        information[1:, 1:] += symmetric(saturated_second, count - 1)

        row_means = self._columns(part.by_row for part in parts) / panel.to_rows(integrals)
        score, square, curvature, *cross_ratios = row_means
        cross = [
            score * panel.to_rows(group_score) - ratio
            for group_score, ratio in zip(group_scores, cross_ratios, strict=True)
        ]
        at_nodes = [np.asarray(part.scores).reshape(-1, _NODES_AT_ONCE)[: len(score)] for part in parts]
        scores = RowScores(at_nodes, mean=score, mean_square=square)
        factors = covariance_factors(panel, mass / integrals[:, None], scores, -curvature, tolerance)
        return MarginalTerms(self._value(integrals), score, -curvature, factors, cross, gradient, information)
