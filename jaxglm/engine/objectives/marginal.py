"""The jitted pass of a random-effect model: each group's likelihood with the effect integrated out.

The parameters are the coefficients, the log variance, and then the log of a negative binomial's alpha.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.sweep import ColumnBlock, expand, scatter, take, tile_at
from jaxglm.engine.objectives.panel import Tiling
from jaxglm.engine.objectives.quadrature import Rule, Shape, find_shape, integrate, materialize, three_slopes
from jaxglm.families import special
from jaxglm.families.base import Family, with_slope
from jaxglm.families.links import Mean
from jaxglm.families.mixing import Mixing


class Integral(NamedTuple):
    """What a compiled pass depends on."""

    family: Family
    mixing: Mixing
    closed_form: bool = False


def _second_order(function: Any, at: Array) -> tuple[Array, Array, Array]:
    value, first, second, _ = three_slopes(function, at)
    return value, first, second


class _Groups:
    """One tile's rows, with their linear predictors and their slots."""

    def __init__(self, integral: Integral, slots: int, tile: Columns, eta: Array, free: Array) -> None:
        self.family, self.mixing, self.slots, self.free = integral.family, integral.mixing, slots, free
        self.slot, self.live, self.claims = tile.codes[-1], tile.repeats > 0, tile.response
        self.eta = jnp.where(self.live, eta, 0.0)
        self.mean = jnp.where(self.live, jnp.exp(self.eta), 0.0)
        self.used, self.total_claims, self.total_mean = (
            self.sum(tile.repeats) > 0,
            self.sum(self.claims),
            self.sum(self.mean),
        )

    def sum(self, rows: Array) -> Array:
        return scatter(jnp.zeros((self.slots, *rows.shape[1:])), self.slot, rows)

    def prior(self, u: Array, log_variance: Array | None = None) -> Array:
        return self.mixing.log_density(u, jnp.exp(self.free[0] if log_variance is None else log_variance))

    def rows(self, u: Array, effect: Array, nudge: Array, log_alpha: Array | None = None) -> Array:
        """Each row's kernel at the effects exp(`u`).

        One `nudge` moves every linear predictor. Padding gives 0.
        """
        mean = Mean(
            self.mean * take(effect, self.slot) * jnp.exp(nudge),
            self.eta + take(u, self.slot) + nudge,
            self.eta,
        )
        theta = jnp.exp(self.free[1:] if log_alpha is None else log_alpha[None])
        return self.family.log_kernel(self.claims, mean, jnp.ones(()), theta)

    def log_posterior(self, u: Array, effect: Array) -> Array:
        return self.sum(self.rows(u, effect, jnp.zeros(()))) + self.prior(u)

    def start(self) -> Array:
        size = jnp.exp(-self.free[0])
        return jnp.log((size + self.total_claims) / (size + self.total_mean))

    def shape(self) -> Shape:
        def derivatives(u: Array) -> Any:
            rows = three_slopes(lambda nudge: self.rows(u, jnp.exp(u), nudge), jnp.zeros(()))
            return tuple(
                self.sum(row) + prior for row, prior in zip(rows, three_slopes(self.prior, u), strict=True)
            )

        return find_shape(derivatives, self.start(), self.mixing.short_tails)


def _gram(x: Array, weight: Array, points: Rule) -> Array:
    """X'WX. The product is many times quicker with the rows along the last axis."""
    weighted, plain = materialize(lambda: (x.T * weight[None, :], x.T), points.count)
    return weighted @ plain.T


def _bordered(block: Array, cross: Array, corner: Array) -> Array:
    return jnp.block([[block, cross.T], [cross, corner]])


def _poisson(groups: _Groups, x: Array, points: Rule, closed_form: bool) -> tuple[Array, Array, Array]:
    """Only a group's total claims and total mean meet the effect.

    The split between its rows is multinomial.
    """
    claims, total = groups.total_claims, jnp.where(groups.used, groups.total_mean, 1.0)
    log_total, log_claims = jnp.log(total), jnp.log(special.positive(claims))

    def log_posterior(u: Array, nudge: Array) -> Array:
        log_mean = log_total + nudge[0] + u
        return (
            claims * (1 + log_mean - log_claims)
            - jnp.exp(log_mean)
            + groups.prior(u, groups.free[0] + nudge[1])
        )

    if not closed_form:
        derivatives = functools.partial(three_slopes, lambda u: log_posterior(u, jnp.zeros(2)))
        shape = find_shape(derivatives, groups.start(), groups.mixing.short_tails)

    def marginal(nudge: Array) -> tuple[Array, Array]:
        if closed_form:
            value = groups.mixing.log_poisson_mixture(
                claims, log_total + nudge[0], jnp.exp(groups.free[0] + nudge[1])
            )
        else:
            value = integrate(shape, points, lambda u, _: log_posterior(u, nudge))
        return (jnp.where(groups.used, value, 0.0),) * 2

    def slopes(nudge: Array) -> tuple[Array, tuple[Array, Array]]:
        first, value = jax.jacfwd(marginal, has_aux=True)(nudge)
        return first, (value, first)

    second, (value, first) = jax.jacfwd(slopes, has_aux=True)(jnp.zeros(2))
    share, posterior_claims = groups.mean / take(total, groups.slot), claims - first[:, 0]
    fitted, centre = share * take(posterior_claims, groups.slot), groups.sum(share[:, None] * x)
    split = groups.eta + take(log_claims - log_total, groups.slot) - jnp.log(special.positive(groups.claims))
    loglik = value.sum() + (groups.claims * split + special.saturated_poisson(groups.claims)).sum()
    block = _gram(x, fitted, points) - _gram(centre, second[:, 0, 0] + posterior_claims, points)
    information = _bordered(block, -(second[:, 0, 1] @ centre)[None, :], -second[:, 1, 1].sum().reshape(1, 1))
    return loglik, jnp.append((groups.claims - fitted) @ x, first[:, 1].sum()), information


def _negative_binomial(
    groups: _Groups, x: Array, points: Rule, with_slopes: Array
) -> tuple[Array, Array, Array]:
    """Louis's identity: the information is the posterior mean of that given the effect, less the score's
    variance.
    """
    shape, zero, (log_variance, log_alpha) = groups.shape(), jnp.zeros(()), groups.free
    marginal, width = integrate(shape, points, groups.log_posterior), x.shape[1]

    def row_terms(u: Array, effect: Array) -> tuple[Array, ...]:
        def both(log_alpha: Array) -> tuple[Array, Array, Array]:
            return _second_order(lambda nudge: groups.rows(u, effect, nudge, log_alpha), zero)

        ((value, score, curvature), (in_alpha, cross, _)), (_, (alpha_curvature, _, _)) = with_slope(
            lambda a: with_slope(both, a), log_alpha
        )
        return score, jnp.stack([value, in_alpha], axis=1), curvature, cross, alpha_curvature

    def add(k: Array, sums: Any) -> Any:
        u, effect, weight = shape.node(points, k)
        score, to_sum, *curvatures = materialize(lambda: row_terms(u, effect), points.count)
        prior, in_variance, variance_curvature = _second_order(lambda v: groups.prior(u, v), log_variance)
        (value, in_alpha), in_coefficients = groups.sum(to_sum).T, groups.sum(score[:, None] * x)

        def by_group() -> tuple[Array, Array]:
            chance = jnp.where(groups.used, weight * jnp.exp(value + prior - marginal), 0.0)
            return chance, jnp.where(
                chance[None, :] > 0, jnp.vstack([in_coefficients.T, in_variance, in_alpha]), 0.0
            )

        chance, scores = materialize(by_group, points.count)
        weighted, rows = (
            scores * chance[None, :],
            tuple(take(chance, groups.slot) * curvature for curvature in curvatures),
        )
        return jax.tree.map(jnp.add, sums, (weighted, weighted @ scores.T, rows, chance * variance_curvature))

    zeros = (
        jnp.zeros((width + 2, groups.slots)),
        jnp.zeros((width + 2,) * 2),
        (jnp.zeros_like(groups.eta),) * 3,
        jnp.zeros(groups.slots),
    )
    means, squares, (curvature, cross, alpha_curvature), variance_curvature = lax.fori_loop(
        jnp.int32(0), jnp.where(with_slopes, points.count, 0), add, zeros
    )

    def at_the_counts(log_alpha: Array) -> Array:
        """The kernel's highest value. The caller adds the density's highest value in its place."""
        at, theta = special.positive(groups.claims), jnp.exp(log_alpha)[None]
        return jnp.where(
            groups.claims > 0,
            groups.family.log_kernel(at, Mean(at, jnp.log(at), at), jnp.ones(()), theta),
            0.0,
        )

    constant, slope, bend = (part.sum() for part in _second_order(at_the_counts, log_alpha))
    corner = jnp.diag(jnp.stack([variance_curvature.sum(), alpha_curvature.sum() - bend]))
    hessian = _bordered(_gram(x, curvature, points), jnp.stack([jnp.zeros(width), cross @ x]), corner)
    loglik = jnp.where(groups.used, marginal, 0.0).sum() - constant
    return loglik, means.sum(axis=1).at[-1].add(-slope), means @ means.T - squares - hessian


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def marginal_batch(
    integral: Integral,
    tiling: Tiling,
    groups: tuple[ColumnBlock, ...],
    tiles: Array,
    columns: Columns,
    loadings: tuple[Array, ...],
    coefficients: Array,
    free: Array,
    points: Rule,
    with_slopes: Array,
) -> tuple[Array, Array, Array]:
    """The log-likelihood over the first `tiles` tiles.

    Its gradient and information hold only `with_slopes`.
    """

    def add(index: Array, sums: Any) -> Any:
        tile = tile_at(columns, index * tiling.rows, tiling.rows)
        x = expand(groups, loadings, tile)
        own = _Groups(integral, tiling.slots, tile, x @ coefficients + tile.offset, free)
        found = (
            _negative_binomial(own, x, points, with_slopes)
            if len(free) > 1
            else _poisson(own, x, points, integral.closed_form)
        )
        return jax.tree.map(jnp.add, sums, found)

    size = len(coefficients) + len(free)
    return lax.fori_loop(jnp.int32(0), tiles, add, (jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size))))


@functools.partial(jax.jit, static_argnums=(0, 1))
def posterior_batch(
    integral: Integral, tiling: Tiling, tiles: Array, columns: Columns, free: Array, points: Rule
) -> Array:
    """Each slot's posterior mean effect. The offset is the whole linear predictor."""

    def fill(index: Array, means: Array) -> Array:
        tile = tile_at(columns, index * tiling.rows, tiling.rows)
        own = _Groups(integral, tiling.slots, tile, tile.offset, free)
        shape = own.shape()
        _, mean = with_slope(
            lambda t: integrate(shape, points, lambda u, effect: own.log_posterior(u, effect) + t * effect),
            jnp.zeros(()),
        )
        return means.at[index].set(mean)

    return lax.fori_loop(
        jnp.int32(0), tiles, fill, jnp.zeros((tiling.capacity // tiling.rows, tiling.slots))
    ).ravel()


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def moments_batch(
    integral: Integral,
    tiling: Tiling,
    groups: tuple[ColumnBlock, ...],
    tiles: Array,
    columns: Columns,
    loadings: tuple[Array, ...],
    coefficients: Array,
    free: Array,
) -> Array:
    """With no effect: the rows' scores and curvatures summed, and their squares by row and by group."""

    def add(index: Array, sums: Array) -> Array:
        tile = tile_at(columns, index * tiling.rows, tiling.rows)
        own = _Groups(
            integral, tiling.slots, tile, expand(groups, loadings, tile) @ coefficients + tile.offset, free
        )
        rows = jnp.stack(
            _second_order(
                lambda nudge: own.rows(jnp.zeros(tiling.slots), jnp.ones(tiling.slots), nudge), jnp.zeros(())
            )[1:],
            axis=1,
        )
        return sums + jnp.stack([rows.sum(axis=0), (rows**2).sum(axis=0), (own.sum(rows) ** 2).sum(axis=0)])

    return lax.fori_loop(jnp.int32(0), tiles, add, jnp.zeros((3, 2)))
