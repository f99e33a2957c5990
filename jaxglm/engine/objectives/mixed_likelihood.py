"""A random-effect likelihood on a design, as the solver sees it; and each group's posterior mean."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.engine.algebra.information import Information, inverse_root
from jaxglm.engine.algebra.parameters import ParameterLayout
from jaxglm.engine.matrix.chunks import CAPACITY, Columns, padded
from jaxglm.engine.matrix.design import Design, DesignSums
from jaxglm.engine.matrix.group_sums import GroupProducts, group_products, subtract_products
from jaxglm.engine.matrix.layout import Layout, SweepTotals
from jaxglm.engine.matrix.placement import Placement
from jaxglm.engine.matrix.sweep import RowTerms, row_terms
from jaxglm.engine.objectives.likelihood import Curvature, Scoring
from jaxglm.engine.objectives.marginal.panel import NODE_CAPACITY, PanelChunk, pack, panel_of
from jaxglm.engine.objectives.marginal.pooled import pooled_terms
from jaxglm.engine.objectives.marginal.posterior import Posterior
from jaxglm.engine.objectives.marginal.quadrature import NODE_COUNTS
from jaxglm.engine.objectives.marginal.terms import Integrand, MarginalTerms
from jaxglm.engine.objectives.saturated import Saturated
from jaxglm.engine.solvers.objective import Evaluation
from jaxglm.families.base import Family, HeldFamily, Parameter
from jaxglm.families.mixing import VARIANCE, Mixing
from jaxglm.runtime.fork import require_unforked
from jaxglm.runtime.memory import keep_freed_memory
from jaxglm.runtime.parts import Parts, add, default_device, total

_OBSERVED_TOLERANCE = 1e-6
"""The most by which any group's observed information is overstated. The usual error is far smaller."""
_STEP_TOLERANCE = 0.2
"""The same, where the information only guides a long step."""
_WHOLE_TOLERANCE = 1e-9
_POSTERIOR_TOLERANCE = 1e-7
"""A posterior mean must move by less than this share when the nodes are doubled."""
_LOWEST_LOG_MEAN = -600.0

Blocks = Iterator[tuple[list[PanelChunk]]]


def _group_claims(chunks: list[PanelChunk]) -> tuple[float, bool]:
    by_chunk = [panel.group_claims for panel in chunks]
    claims = np.concatenate([[0.0], *by_chunk])
    return claims.max(), bool(np.abs(claims - np.rint(claims)).max() < _WHOLE_TOLERANCE)


@dataclass(frozen=True)
class Grouped:
    """A design whose rows have `groups`, numbered block by block."""

    design: Design
    groups: Parts[np.ndarray]
    pools_rows: bool
    _saturated: dict[Family, Saturated] = dataclasses.field(default_factory=dict, init=False, compare=False)
    _held: dict[HeldFamily, float] = dataclasses.field(default_factory=dict, init=False, compare=False)

    @functools.cached_property
    def panel(self) -> Parts[list[PanelChunk]]:
        # Chunks of the usual size share the GLM's compiled kernels.
        return panel_of(self.design, self.groups, CAPACITY if self.pools_rows else NODE_CAPACITY)

    @functools.cached_property
    def claims(self) -> tuple[float, bool]:
        """The most claims in one group, and whether every group's are whole."""
        found = self.panel.gather(_group_claims)
        return max((most for most, _ in found), default=0), all(whole for _, whole in found)

    def saturated(self, family: Family) -> Saturated:
        if family not in self._saturated:
            self._saturated[family] = Saturated(self.design, family)
        return self._saturated[family]

    def saturated_value(self, held: HeldFamily) -> float:
        if held not in self._held:
            self._held[held] = self.saturated(held.family).value(np.array(held.theta, float))
        return self._held[held]


class _Sums(NamedTuple):
    """`MarginalTerms` summed over chunks, but for the part that the sweep sums."""

    value: float
    gradient: np.ndarray
    information: np.ndarray
    products: GroupProducts | None


@dataclass(frozen=True)
class _Pass:
    """One point, and the sums over a run of blocks there. It holds no rows, so it can go to a worker."""

    integrand: Integrand
    layout: Layout
    placement: Placement
    coefficients: np.ndarray
    free: np.ndarray
    nodes: int
    closed_form: bool

    def _predictors(self, blocks: Blocks) -> Iterator[tuple[PanelChunk, np.ndarray]]:
        keep_freed_memory()
        tables = self.layout.tables(self.coefficients)
        for (chunks,) in blocks:
            for panel in chunks:
                eta = self.layout.multiply(tables, panel.rows) + panel.rows.offset
                yield panel, np.where(panel.rows.repeats > 0, eta, 0.0)

    def _terms(self, panel: PanelChunk, eta: np.ndarray, tolerance: float) -> MarginalTerms:
        if self.integrand.family.pools_rows:
            return pooled_terms(self.integrand, panel, eta, self.free, self.nodes, self.closed_form)
        return Posterior(self.integrand, panel, eta, self.free).terms(self.nodes, tolerance)

    def _value(self, panel: PanelChunk, eta: np.ndarray) -> float:
        if self.integrand.family.pools_rows:
            return pooled_terms(self.integrand, panel, eta, self.free, self.nodes, self.closed_form).value
        return Posterior(self.integrand, panel, eta, self.free).value(self.nodes)

    def value(self, lane: int, blocks: Blocks) -> float:
        with default_device(self.placement.here().device(lane)):
            return sum(self._value(panel, eta) for panel, eta in self._predictors(blocks))

    def derivatives(
        self, tolerance: float, lane: int, blocks: Blocks
    ) -> tuple[_Sums | None, SweepTotals | None]:
        placement = self.placement.here()
        sums = None
        swept = DesignSums(self.layout.for_kernel(placement), True, lane)
        with default_device(placement.device(lane)):
            for panel, eta in self._predictors(blocks):
                terms = self._terms(panel, eta, tolerance)
                weight, *vectors = (
                    padded(column, rows=panel.tiling.capacity)
                    for column in (terms.weight, terms.score, *terms.cross)
                )
                columns = placement.columns(panel.chunk, lane)
                swept.add(panel.chunk.rows, columns, RowTerms(vectors=tuple(vectors), weight=weight))
                products = total(
                    group_products(self.layout, panel.rows, panel.bounds, factor) for factor in terms.factors
                )
                sums = add(sums, _Sums(terms.value, terms.gradient, terms.information, products))
        return sums, swept.totals(np.zeros(0))

    def moments(self, theta: np.ndarray, lane: int, blocks: Blocks) -> np.ndarray:
        placement = self.placement.here()
        sums = np.zeros((3, 2))
        with default_device(placement.device(lane)):
            for panel, eta in self._predictors(blocks):
                _, terms = row_terms(
                    Scoring(self.integrand.family),
                    np.int32(len(eta)),
                    padded(eta, rows=panel.tiling.capacity),
                    placement.columns(panel.chunk, lane)._replace(codes=(), values=()),
                    (theta, np.int32(Curvature.OBSERVED)),
                )
                score = np.asarray(terms.vectors[0])[: len(eta)]
                curvature = -np.asarray(terms.weight)[: len(eta)]
                for i, own in enumerate((score, curvature)):
                    sums[:, i] += own.sum(), own @ own, (panel.sum_by_group(own) ** 2).sum()
        return sums


def _free_parameters(family: Family, theta: np.ndarray) -> np.ndarray:
    pairs = zip(family.parameters, theta, strict=True)
    return np.array([parameter.unconstrain(value) for parameter, value in pairs])


@dataclass(frozen=True)
class MixedLikelihood:
    """`fixed_parameters` holds the family's extra parameters, or is None to estimate them."""

    grouped: Grouped
    family: Family
    fixed_parameters: tuple[float, ...] | None
    mixing: Mixing
    nodes: int = NODE_COUNTS[0]

    @property
    def design(self) -> Design:
        return self.grouped.design

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (VARIANCE, *(self.family.parameters if self.fixed_parameters is None else ()))

    @property
    def layout(self) -> ParameterLayout:
        return ParameterLayout(self.design.size, 1, len(self.parameters) - 1)

    @property
    def closed_form(self) -> bool:
        return self.family.pools_rows and self.mixing.has_closed_form(*self.grouped.claims)

    def on(self, design: Design) -> "MixedLikelihood":
        return dataclasses.replace(self, grouped=dataclasses.replace(self.grouped, design=design))

    def theta(self, x: np.ndarray) -> np.ndarray:
        if self.fixed_parameters is not None:
            return np.array(self.fixed_parameters, float)
        pairs = zip(self.family.parameters, x[self.layout.family], strict=True)
        return np.array([parameter.constrain(free, np) for parameter, free in pairs])

    def _free_theta(self, x: np.ndarray) -> np.ndarray:
        """The passes take the family's parameters as free even when they are fixed, and so compile once."""
        if self.fixed_parameters is None:
            return x[self.layout.family]
        return _free_parameters(self.family, self.theta(x))

    def _pass(self, x: np.ndarray) -> _Pass:
        return _Pass(
            integrand=Integrand(self.family, self.mixing),
            layout=self.design.layout,
            placement=self.design.placement,
            coefficients=x[self.layout.mean],
            free=np.concatenate([x[self.layout.random], self._free_theta(x)]),
            nodes=self.nodes,
            closed_form=self.closed_form,
        )

    def _saturated(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The saturated model's log-likelihood, with its slopes in the parameters that are estimated."""
        if self.layout.family_count:
            return self.grouped.saturated(self.family)(x[self.layout.family])
        held = HeldFamily(self.family, tuple(self.theta(x).tolist()))
        return self.grouped.saturated_value(held), np.zeros(0), np.zeros((0, 0))

    def moments(self, coefficients: np.ndarray) -> np.ndarray:
        """With no effect: the rows' scores and curvatures summed, and their squares by row and by group.

        The family's parameters must be fixed.
        """
        x = self.layout.join(coefficients, 0.0)
        run = functools.partial(self._pass(x).moments, self.theta(x))
        return total(self.grouped.panel.runs(run, lanes=self.design.placement.lanes))

    def value(self, x: np.ndarray) -> float:
        values = self.grouped.panel.runs(self._pass(x).value, lanes=self.design.placement.lanes)
        return float(sum(values) + self._saturated(x)[0])

    def evaluate(self, x: np.ndarray, observed: bool) -> Evaluation:
        layout = self.layout
        run = functools.partial(
            self._pass(x).derivatives, _OBSERVED_TOLERANCE if observed else _STEP_TOLERANCE
        )
        with self.design.host_work():
            sums, swept = total(self.grouped.panel.runs(run, lanes=self.design.placement.lanes))
        estimated = slice(len(self.parameters))
        of_family = slice(layout.random_count, None)
        saturated, saturated_gradient, saturated_hessian = self._saturated(x)

        gradient = layout.join(swept.vectors[0], sums.gradient[estimated])
        gradient[layout.family] += saturated_gradient
        corner = sums.information[estimated, estimated]
        corner[of_family, of_family] -= saturated_hessian
        information = swept.information
        if sums.products is not None:
            information = subtract_products(information, self.design.layout, sums.products)
        information = information.extended(swept.vectors[1:][estimated], corner)

        blocks = (information.dense, information.border, information.diagonal)
        if not all(np.isfinite(block).all() for block in blocks):
            return Evaluation(np.nan, gradient, information, observed)
        if not observed:
            information = _make_positive_definite(information)
        return Evaluation(float(sums.value + saturated), gradient, information, observed)


def _make_positive_definite(information: Information) -> Information:
    """With any negative curvature turned over, so that Newton's step climbs."""
    diagonal = np.abs(information.diagonal)
    ratio = information.border / np.where(diagonal > 0, diagonal, np.inf)[:, None]
    through_wide = information.border.T @ ratio
    schur = information.dense - through_wide
    # A column with no rows is never moved, and would only make the factorisation fail.
    some = np.flatnonzero(schur.any(axis=0))
    block = schur[np.ix_(some, some)]
    if inverse_root(block) is None:
        scale = np.sqrt(np.abs(block.diagonal()))
        scale = np.where(scale > 0, scale, 1)
        values, axes = np.linalg.eigh(block / scale / scale[:, None])
        schur[np.ix_(some, some)] = (axes * np.abs(values)) @ axes.T * scale * scale[:, None]
    return dataclasses.replace(information, dense=schur + through_wide, diagonal=diagonal)


def posterior_means(
    family: Family,
    theta: np.ndarray,
    mixing: Mixing,
    variance: float,
    log_mean: np.ndarray,
    claims: np.ndarray,
    group: np.ndarray,
) -> np.ndarray:
    """For the groups 0, 1, ...: the effect's mean given the claims, over its mean before them.

    `log_mean` is the log of each row's a priori mean. It runs on JAX's default device.
    """
    result = np.ones(group.max(initial=-1) + 1)
    if variance == 0:
        return result
    require_unforked()
    shift = mixing.log_mean(variance)
    integrand = Integrand(family, mixing)
    free = np.append(VARIANCE.unconstrain(variance), _free_parameters(family, theta))

    def means(panel: PanelChunk) -> np.ndarray:
        posterior = Posterior(integrand, panel, panel.rows.offset, free)
        before: np.ndarray | float = np.inf
        for nodes in NODE_COUNTS[1:]:
            found = posterior.mean_effect(nodes)
            if np.abs(before / found - 1).max() < _POSTERIOR_TOLERANCE:
                break
            before = found
        return found

    eta = np.maximum(log_mean - shift, _LOWEST_LOG_MEAN)
    chunks = pack(Columns((), (), claims, weight=np.ones(len(claims)), offset=eta), group)
    for panel, found in zip(chunks, Parts(chunks).gather(means), strict=True):
        result[panel.groups[panel.used]] = found / np.exp(shift)
    return result
