"""The marginal likelihood of a family that `pools_rows`: one integral for each group, whatever its rows.

Only a group's total claims and total mean meet the effect. Given that total, the rows' claims are
multinomial, in proportion to their means.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxglm.engine.matrix.chunks import padded
from jaxglm.engine.objectives.marginal.panel import PanelChunk
from jaxglm.engine.objectives.marginal.quadrature import NODE_COUNTS, find_shape, first_mode, hermite_rule
from jaxglm.engine.objectives.marginal.terms import Integrand, MarginalTerms
from jaxglm.engine.objectives.marginal.tracing import map_tiles, materialize
from jaxglm.engine.objectives.slopes import three_slopes, two_slopes
from jaxglm.families.mixing import VARIANCE
from jaxglm.runtime.kernels import kernel

_TILE_GROUPS = 1024
_FEW_GROUPS = 256
"""So few take a tile of this size, and a kernel that is quick to compile."""


class _Marginal(NamedTuple):
    """A total's log marginal likelihood, with derivatives in its linear predictor and the free variance."""

    value: Array
    in_eta: Array
    in_variance: Array
    in_eta_twice: Array
    in_both: Array
    in_variance_twice: Array


def _in_closed_form(integrand: Integrand, claims: Array, eta: Array, free_variance: Array) -> _Marginal:
    def log_marginal(at: tuple[Array, ...]) -> Array:
        return integrand.mixing.log_poisson_mixture(claims, at[0], VARIANCE.constrain(at[1]))

    return _Marginal(*two_slopes(log_marginal, (eta, free_variance)).flat())


def _by_quadrature(
    integrand: Integrand,
    claims: Array,
    eta: Array,
    start: Array,
    free_variance: Array,
    nodes: Array,
    rule: Array,
) -> _Marginal:
    weight = jnp.ones(())
    theta = integrand.theta(())

    def log_joint(u: Array, at: tuple[Array, ...] = (eta, free_variance)) -> Array:
        return integrand.log_kernel(claims, at[0] + u, weight, theta) + integrand.log_prior(u, at[1])

    shape = find_shape(functools.partial(three_slopes, log_joint), start, integrand.mixing.short_tails)
    peak = log_joint(shape.mode)

    def add_node(k: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        u, node_weight = materialize(lambda: shape.bend(*rule[:, k]), nodes)
        joint = two_slopes(functools.partial(log_joint, u), (eta, free_variance))
        mass = node_weight * jnp.exp(joint.value - peak)
        # Far out a derivative may overflow, at a node that has no mass.
        terms = [mass, *(jnp.where(mass == 0, 0.0, mass * ratio) for ratio in joint.ratios())]
        return tuple(before + term for before, term in zip(sums, terms, strict=True))

    mass, *sums = lax.fori_loop(
        jnp.int32(0), nodes, add_node, (jnp.zeros_like(eta),) * len(_Marginal._fields)
    )
    in_eta, in_variance, in_eta_twice, in_both, in_variance_twice = (own / mass for own in sums)
    return _Marginal(
        peak - integrand.saturated_kernel(claims, weight, theta) + jnp.log(mass),
        in_eta,
        in_variance,
        in_eta_twice - in_eta**2,
        in_both - in_eta * in_variance,
        in_variance_twice - in_variance**2,
    )


@kernel(static=2)
def integrate_totals(
    integrand: Integrand,
    closed_form: bool,
    tiles: Array,
    totals: Array,
    free_variance: Array,
    nodes: Array,
    rule: Array,
) -> Array:
    """`totals` holds each group's claims, its linear predictor and its `first_mode`, tile by tile.

    `rule` is padded beyond its `nodes`.
    """

    def integrate(claims: Array, eta: Array, start: Array) -> _Marginal:
        if closed_form:
            return _in_closed_form(integrand, claims, eta, free_variance)
        return _by_quadrature(integrand, claims, eta, start, free_variance, nodes, rule)

    found = map_tiles(integrate, tiles, *totals)
    return jnp.stack(found).reshape(len(found), -1)


@functools.cache
def _padded_rule(nodes: int) -> np.ndarray:
    """One shape for every count, so one compile."""
    return padded(np.stack(hermite_rule(nodes)), rows=NODE_COUNTS[-1])


def pooled_terms(
    integrand: Integrand, panel: PanelChunk, eta: np.ndarray, free: np.ndarray, nodes: int, closed_form: bool
) -> MarginalTerms:
    """By the chain rule, from each group's total to its rows."""
    link = integrand.family.link
    rows = panel.rows
    claims = panel.claims
    expected = rows.weight * link.invert(eta)
    total_claims = panel.group_claims
    total_expected = panel.sum_by_group(expected)
    groups = len(total_claims)
    start = first_mode(total_claims, total_expected, VARIANCE.constrain(free[0], np))
    totals = np.stack([total_claims, link.apply(total_expected), start])
    are_few = groups <= _FEW_GROUPS
    tile = _FEW_GROUPS if are_few else _TILE_GROUPS
    found = integrate_totals.for_size(are_few)(
        integrand,
        closed_form,
        np.int32(-(-groups // tile)),
        padded(totals, rows=panel.tiling.most_groups).reshape(len(totals), -1, tile),
        free[0],
        np.int32(nodes),
        _padded_rule(nodes),
    )
    share = expected / panel.to_rows(total_expected)
    some = panel.with_claims
    split = some.claims @ np.log(share.take(some.rows) / some.share)

    marginal = _Marginal(*np.asarray(found)[:, :groups])
    # The posterior mean and variance of the group's expected claims.
    posterior_mean = total_claims - np.asarray(marginal.in_eta)
    posterior_variance = np.maximum(marginal.in_eta_twice + posterior_mean, 0.0)
    fitted = share * panel.to_rows(posterior_mean)
    return MarginalTerms(
        value=float(marginal.value.sum() + split),
        score=claims - fitted,
        weight=fitted,
        factors=[share * panel.to_rows(np.sqrt(posterior_variance))],
        cross=[share * panel.to_rows(-np.asarray(marginal.in_both))],
        gradient=np.array([marginal.in_variance.sum()]),
        information=np.array([[-marginal.in_variance_twice.sum()]]),
    )
