"""A random-effect likelihood on a design, as the solver sees it; and each group's posterior."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxglm.engine.algebra.information import Information, inverse_root
from jaxglm.engine.algebra.parameters import ParameterLayout
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design, Layout, add_on_host
from jaxglm.engine.matrix.placement import Placement
from jaxglm.engine.objectives.marginal import Integral, marginal_batch, moments_batch, posterior_batch
from jaxglm.engine.objectives.panel import Batch, pack, panel_of
from jaxglm.engine.objectives.quadrature import NODE_COUNTS, rule
from jaxglm.engine.objectives.saturated import Saturated
from jaxglm.engine.solvers.objective import Evaluation
from jaxglm.families.base import Family, Parameter
from jaxglm.families.counts import NB2
from jaxglm.families.links import LINKS
from jaxglm.families.mixing import VARIANCE, Mixing
from jaxglm.runtime.fork import require_unforked
from jaxglm.runtime.parts import Parts, total


def _claims_in(batch: Batch) -> tuple[float, bool]:
    rows = batch.chunk.trimmed()
    slots = np.arange(batch.chunk.rows) // batch.tiling.rows * batch.tiling.slots + rows.codes[-1]
    claims = np.bincount(slots, rows.response)
    return claims.max(), bool(np.abs(claims - np.rint(claims)).max() < 1e-9)


@dataclass(frozen=True)
class Grouped:
    """A design whose rows have `groups`, numbered block by block."""

    design: Design
    groups: Parts[np.ndarray]

    @functools.cached_property
    def panel(self) -> Parts[list[Batch]]:
        return panel_of(self.design, self.groups)

    @functools.cached_property
    def layout(self) -> Layout:
        return self.design.layout.for_products(everything=True)

    @functools.cached_property
    def saturated(self) -> Saturated:
        return Saturated(self.design, NB2(LINKS["log"]))

    @functools.cached_property
    def claims(self) -> tuple[float, bool]:
        """The most claims in one group, and whether every group's are whole."""
        found = [
            pair
            for pairs in self.panel.gather(lambda batches: list(map(_claims_in, batches)))
            for pair in pairs
        ]
        return max((most for most, _ in found), default=0), all(whole for _, whole in found)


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
        return not self.family.parameters and self.mixing.has_closed_form(*self.grouped.claims)

    def on(self, design: Design) -> "MixedLikelihood":
        return dataclasses.replace(self, grouped=Grouped(design, self.grouped.groups))

    def theta(self, x: np.ndarray) -> np.ndarray:
        return (
            np.exp(x[self.design.size + 1 :])
            if self.fixed_parameters is None
            else np.array(self.fixed_parameters, float)
        )

    def _sum(self, x: np.ndarray, *more: Any) -> tuple[Any, np.ndarray]:
        """The marginal pass, or without `more` the moments; and the free parameters that it was given."""
        layout, size, placement = self.grouped.layout, self.design.size, self.design.placement
        coefficients = np.append(x[:size], np.zeros(layout.groups[0].width - size))
        free = np.concatenate([x[size:], np.log(self.fixed_parameters or ())])
        integral, shared = (
            Integral(self.family, self.mixing, self.closed_form),
            (layout.expansions, coefficients, free, *more),
        )
        run = functools.partial(_run, bool(more), integral, layout.expanded, placement, shared)
        return total(self.grouped.panel.runs(run, lanes=placement.lanes)), free

    def _terms(self, x: np.ndarray, with_slopes: bool) -> tuple[float, np.ndarray, np.ndarray]:
        (value, gradient, information), free = self._sum(x, rule(self.nodes), np.bool_(with_slopes))
        if len(free) > 1:
            more, slope, bend = self.grouped.saturated(free[1:])
            value += more
            gradient[-1] += slope[0]
            information[-1, -1] -= bend[0, 0]
        return float(value), gradient, information

    def moments(self, coefficients: np.ndarray) -> np.ndarray:
        """See `moments_batch`. The family's parameters must be fixed."""
        return self._sum(np.append(coefficients, 0.0))[0]

    def value(self, x: np.ndarray) -> float:
        return self._terms(x, False)[0]

    def evaluate(self, x: np.ndarray, observed: bool) -> Evaluation:
        (value, gradient, information), size = self._terms(x, True), self.design.size
        kept = np.concatenate(
            [np.arange(size), self.grouped.layout.groups[0].width + np.arange(len(x) - size)]
        )
        information = information[np.ix_(kept, kept)]
        if not np.isfinite(information).all():
            value = np.nan
        elif not observed:
            information = _make_positive_definite(information)
        return Evaluation(value, gradient[kept], Information.of(information), observed)


def _run(
    marginal: bool,
    integral: Integral,
    groups: Any,
    placement: Placement,
    shared: Any,
    lane: int,
    blocks: Iterator[tuple[list[Batch]]],
) -> Any:
    placement = placement.here()
    function: Any = marginal_batch if marginal else moments_batch
    return add_on_host(
        function(
            integral,
            batch.tiling,
            groups,
            np.int32(batch.tiles),
            placement.columns(batch.chunk, lane),
            *shared,
        )
        for (batches,) in blocks
        for batch in batches
    )


def _make_positive_definite(information: np.ndarray) -> np.ndarray:
    """With any negative curvature turned over, so that Newton's step climbs."""
    if inverse_root(information) is not None:
        return information
    scale = np.sqrt(np.abs(information.diagonal()))
    scale = np.where(scale > 0, scale, 1)
    values, axes = np.linalg.eigh(information / scale / scale[:, None])
    return (axes * np.abs(values)) @ axes.T * scale * scale[:, None]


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
    result, shift = np.ones(group.max(initial=-1) + 1), mixing.log_mean(variance)
    if variance == 0:
        return result
    require_unforked()
    columns = Columns((), (), claims, offset=np.maximum(log_mean - shift, -600))
    integral, free = Integral(family, mixing), np.log(np.append(variance, theta))

    def means(batch: Batch) -> np.ndarray:
        before = np.inf
        for count in NODE_COUNTS[1:]:
            found = posterior_batch(
                integral, batch.tiling, np.int32(batch.tiles), batch.chunk.columns, free, rule(count)
            )
            found = jax.device_get(found)[: len(batch.groups)][batch.groups >= 0]
            if np.abs(before / found - 1).max() < 1e-7:
                break
            before = found
        return found

    batches = pack(columns, group)
    for batch, found in zip(batches, Parts(batches).gather(means), strict=True):
        result[batch.groups[batch.groups >= 0]] = found / np.exp(shift)
    return result
