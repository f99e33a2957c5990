"""The jitted passes that evaluate any family's rows at their groups' quadrature nodes.

Arrays run over tiles, then over a tile's rows or slots, and then over a few nodes. `free` holds the
parameters of the `Integrand`. Columns travel stacked, since XLA compiles a kernel for each array it slices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxglm.engine.matrix.sweep import scatter, take
from jaxglm.engine.objectives.marginal.quadrature import Shape, find_shape
from jaxglm.engine.objectives.marginal.terms import Integrand
from jaxglm.engine.objectives.marginal.tracing import map_tiles, materialize
from jaxglm.engine.objectives.slopes import WithSlopes, three_slopes, two_slopes
from jaxglm.runtime.kernels import kernel


class Rows(NamedTuple):
    """`eta` is the linear predictor without the effect. A row with no weight is padding."""

    eta: Array
    response: Array
    weight: Array
    slot: Array

    def sum_by_slot(self, values: Array, slots: int) -> Array:
        live = jnp.expand_dims(self.weight > 0, range(1, values.ndim))
        sums = jnp.zeros((slots, *values.shape[1:]))
        return scatter(sums, self.slot.astype(jnp.int32), jnp.where(live, values, 0.0))

    def of_slot(self, values: Array) -> Array:
        return take(values, self.slot.astype(jnp.int32))


@kernel(static=1)
def find_shapes(
    integrand: Integrand, tiles: Array, rows: Rows, free: tuple[Array, ...], starts: Array
) -> tuple[Array, Array]:
    """Each slot's `Shape` and the log of its integrand at the mode; and each tile's saturated kernel.

    That has the `WithSlopes.flat` derivatives in the family's parameters.
    """
    free_variance, *free_theta = free
    theta = integrand.theta(free_theta)
    slots = starts.shape[1]

    def of_tile(tile: Rows, start: Array) -> tuple[Array, Array]:
        def log_kernel(eta: Array) -> Array:
            return integrand.log_kernel(tile.response, eta, tile.weight, theta)

        def log_prior(u: Array) -> Array:
            return integrand.log_prior(u, free_variance)

        def slopes(u: Array) -> tuple[Array, Array, Array]:
            of_rows = three_slopes(log_kernel, tile.eta + tile.of_slot(u))
            first, second, third = (
                tile.sum_by_slot(row, slots) + prior
                for row, prior in zip(of_rows, three_slopes(log_prior, u), strict=True)
            )
            return first, second, third

        def saturated(at: tuple[Array, ...]) -> Array:
            return integrand.saturated_kernel(tile.response, tile.weight, integrand.theta(at))

        shape = find_shape(slopes, start, integrand.mixing.short_tails)
        peak = tile.sum_by_slot(log_kernel(tile.eta + tile.of_slot(shape.mode)), slots) + log_prior(
            shape.mode
        )
        return jnp.stack([*shape, peak]), _sum_each(two_slopes(saturated, tuple(free_theta)).flat())

    return map_tiles(of_tile, tiles, rows, starts)


class NodeSums(NamedTuple):
    """What a few nodes add to each group's integrals.

    `mass` is each slot's integrand at its nodes `u`, over that at the mode and times the node's weight.
    `scores` are the rows' derivatives in eta at each node. The rest are sums over the nodes, by mass:

    - `by_slot` of the integrand's `WithSlopes.ratios` in the free parameters;
    - `by_row` of the score, its square and its derivative; and then, for each free parameter, of the score's
      derivative in it plus the score times the group's score for it.
    """

    u: Array
    mass: Array
    scores: Array
    by_slot: Array
    by_row: Array


@kernel(static=1)
def sum_nodes(
    integrand: Integrand,
    tiles: Array,
    rows: Rows,
    free: tuple[Array, ...],
    shapes: Array,
    rule: Array,
    with_slopes: Array,
) -> NodeSums:
    """`shapes` comes from `find_shapes`, and `rule` is a few nodes and weights of a `hermite_rule`.

    Unless it is `with_slopes`, all but `u` and `mass` are 0. That is a branch, so as to compile only once.
    """
    free_variance, *free_theta = free

    def of_tile(tile: Rows, shapes: Array) -> NodeSums:
        *shape, peak = shapes[:, :, None]
        u, node_weight = materialize(lambda: Shape(*shape).bend(*rule[:, None]), tiles)
        at = (tile.eta[:, None] + tile.of_slot(u), *free_theta)

        def log_kernel(at: tuple[Array, ...]) -> Array:
            theta = integrand.theta(at[1:])
            return integrand.log_kernel(tile.response[:, None], at[0], tile.weight[:, None], theta)

        def log_prior(at: tuple[Array, ...]) -> Array:
            return integrand.log_prior(u, at[0])

        def mass_of(log_integrand: Array) -> Array:
            return node_weight * jnp.exp(log_integrand - peak)

        @jax.jit  # traced once, though it is used twice
        def everything() -> NodeSums:
            kernel = two_slopes(log_kernel, at)
            joint = _joint(tile, kernel, two_slopes(log_prior, (free_variance,)))
            return _node_sums(tile, u, mass_of(joint.value), kernel, joint)

        def mass_alone() -> NodeSums:
            blank = jax.tree.map(lambda own: jnp.zeros(own.shape), jax.eval_shape(everything))
            return blank._replace(
                u=u, mass=mass_of(tile.sum_by_slot(log_kernel(at), len(u)) + log_prior(free))
            )

        return lax.cond(with_slopes, everything, mass_alone)

    return map_tiles(of_tile, tiles, rows, shapes)


def _node_sums(tile: Rows, u: Array, mass: Array, kernel: WithSlopes, joint: WithSlopes) -> NodeSums:
    score = kernel.first[0]
    cross = [score * tile.of_slot(group_score) for group_score in joint.first]
    for i in range(1, len(cross)):
        cross[i] += kernel.second[0, i]
    row_mass = jnp.where(tile.weight[:, None] > 0, tile.of_slot(mass), 0.0)
    return NodeSums(
        u=u,
        mass=mass,
        scores=jnp.where(row_mass == 0, 0.0, score),
        by_slot=_weighted_sums(mass, joint.ratios()),
        by_row=_weighted_sums(row_mass, [score, score**2, kernel.second[0, 0], *cross]),
    )


def _joint(tile: Rows, kernel: WithSlopes, prior: WithSlopes) -> WithSlopes:
    """Each slot's log integrand. The `kernel` has eta where the free parameters have the variance."""

    def by_slot(values: Array) -> Array:
        return tile.sum_by_slot(values, len(prior.value))

    second = {
        (i, j): by_slot(values) if i else jnp.zeros_like(prior.value)
        for (i, j), values in kernel.second.items()
    }
    first = [*prior.first, *map(by_slot, kernel.first[1:])]
    return WithSlopes(prior.value + by_slot(kernel.value), first, second | prior.second)


def _weighted_sums(mass: Array, columns: list[Array]) -> Array:
    """Far out a derivative may overflow, at a node that has no mass."""
    return _sum_each([jnp.where(mass == 0, 0.0, mass * column) for column in columns])


def _sum_each(columns: list[Array]) -> Array:
    """Over their last axis, stacked. As one reduction, XLA fuses it with what makes the columns."""

    def add(sums: list[Array], terms: list[Array]) -> list[Array]:
        return [before + term for before, term in zip(sums, terms, strict=True)]

    return jnp.stack(lax.reduce(columns, [0.0] * len(columns), add, (columns[0].ndim - 1,)))
