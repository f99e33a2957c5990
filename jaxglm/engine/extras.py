"""Estimating a family's extra parameters: a good start, the boundary at 0, and Tweedie's series."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from jaxglm.engine.chunks import Chunk, Columns
from jaxglm.engine.design import Design
from jaxglm.engine.estimate import Search, Solution, estimate
from jaxglm.engine.kernel import RowTerms
from jaxglm.engine.likelihood import Goodness, Likelihood, constrain
from jaxglm.engine.parts import total
from jaxglm.families.base import Family
from jaxglm.families.counts import NB2, NegativeBinomial, Poisson
from jaxglm.families.links import LINKS, Link
from jaxglm.families.tweedie import CompoundPoisson, PowerAndDispersion

_SERIES = PowerAndDispersion(LINKS["log"])
_SERIES_ROWS = 512


def maximise(likelihood: Likelihood, search: Search) -> Solution:
    """`estimate`, by the route that suits the family. A negative binomial with alpha 0 ends as a Poisson."""
    if likelihood.fixed is not None:
        return estimate(likelihood, search)
    if isinstance(likelihood.family, NegativeBinomial):
        return _negative_binomial(likelihood, search)
    if isinstance(likelihood.family, CompoundPoisson):
        return _tweedie(likelihood, search)
    if search.start is not None and len(search.start) > likelihood.design.size:
        return estimate(likelihood, search)
    first = _hold(likelihood, search, likelihood.family, tuple(p.start for p in likelihood.parameters))
    return _release(likelihood, search, first, [p.start for p in likelihood.parameters])


def _hold(likelihood: Likelihood, search: Search, family: Family, fixed: tuple[float, ...]) -> Solution:
    start = None if search.start is None else search.start[: likelihood.design.size]
    held = dataclasses.replace(likelihood, family=family, fixed=fixed)
    return estimate(held, dataclasses.replace(search, start=start))


def _release(likelihood: Likelihood, search: Search, first: Solution, values: Any) -> Solution:
    """Go on from `first`, on the rows that it kept, with the extra parameters free."""
    free = [parameter.release(value) for parameter, value in zip(likelihood.parameters, values, strict=True)]
    onward = dataclasses.replace(search, start=np.concatenate([first.coefficients, free]), direction=None)
    second = estimate(likelihood.on(first.design), onward)
    return dataclasses.replace(
        second,
        nulls=first.nulls,
        directions=first.directions + second.directions,
        iterations=first.iterations + second.iterations,
    )


@dataclass(frozen=True)
class _Excess:
    """The score for alpha at 0 and its information, both times 2."""

    link: Link
    quadratic: bool

    def __call__(self, eta: Array, rows: Columns, shared: Any) -> RowTerms:
        count, expected = rows.weight * rows.response, rows.weight * self.link.mean(eta).value
        unit = jnp.ones_like(expected) if self.quadratic else 1 / expected
        return RowTerms((unit * ((count - expected) ** 2 - count), (unit * expected) ** 2))


def _negative_binomial(likelihood: Likelihood, search: Search) -> Solution:
    link, size = likelihood.family.link, likelihood.design.size
    poisson = _hold(likelihood, search, Poisson(link), ())
    excess = _Excess(link, isinstance(likelihood.family, NB2))
    score, information = poisson.design.sweep(excess, poisson.coefficients).scalars
    if not score > 1e-6 * np.sqrt(information):
        return poisson
    if search.start is not None and len(search.start) > size:
        return _release(likelihood, search, poisson, [np.exp(search.start[size])])
    return _release(likelihood, search, poisson, [min(score / information, 1e12)])


@jax.jit
def _series(free: Array, y: Array, w: Array, repeats: Array) -> tuple[Array, Array, Array]:
    def summed(free: Array) -> Array:
        theta = constrain(_SERIES.parameters, free)
        return (repeats * _SERIES.saturated(y, w / theta[1], theta)).sum()

    return summed(free), jax.jacfwd(summed)(free), jax.jacfwd(jax.jacfwd(summed))(free)


@jax.jit
def _series_value(theta: Array, y: Array, w: Array, repeats: Array) -> Array:
    return (repeats * _SERIES.saturated(y, w / theta[1], theta)).sum()


class _Claims:
    """The rows with a positive response, in tiles. Only they need Tweedie's series."""

    def __init__(self, design: Design) -> None:
        self.tiles = design.parts.map(self._pack)

    @staticmethod
    def _pack(chunks: list[Chunk]) -> list[np.ndarray]:
        tiles = []
        for rows in (chunk.trimmed() for chunk in chunks):
            claims = np.stack([rows.response, rows.weight, rows.repeats])[
                :, (rows.response > 0) & (rows.repeats > 0)
            ]
            filler = np.tile([[1.0], [1.0], [0.0]], -claims.shape[1] % _SERIES_ROWS)
            tiles += list(np.hstack([claims, filler]).reshape(3, -1, _SERIES_ROWS).swapaxes(0, 1))
        return tiles

    def sum(self, with_slopes: bool, shared: np.ndarray) -> Any:
        return self.tiles.sum(functools.partial(_sum_tiles, with_slopes, shared))


def _sum_tiles(with_slopes: bool, shared: np.ndarray, tiles: list[np.ndarray]) -> Any:
    function = _series if with_slopes else _series_value
    return total(jax.device_get(function(shared, *tile)) for tile in tiles)


def tweedie_dispersion(design: Design, power: float, deviance: float, rows: float) -> tuple[float, float]:
    """The maximum-likelihood dispersion at a fit's means, and the log-likelihood there."""
    claims, guess = _Claims(design), np.log(max(deviance, 1e-300) / rows)

    def loss(log_dispersion: float) -> float:
        dispersion = np.exp(log_dispersion)
        return float(deviance / (2 * dispersion) - (claims.sum(False, np.array([power, dispersion])) or 0))

    best = optimize.minimize_scalar(loss, bracket=(guess, guess + 1), options={"xtol": 1e-9})
    return float(np.exp(best.x)), -float(best.fun)


def _tweedie(likelihood: Likelihood, search: Search) -> Solution:
    family, joint, size = (
        likelihood.family,
        PowerAndDispersion(likelihood.family.link),
        likelihood.design.size,
    )
    warm = search.start is not None and len(search.start) > size
    power = float(joint.parameters[0].constrain(np.asarray(search.start)[size], np)) if warm else 1.5
    first = _hold(likelihood, search, CompoundPoisson(family.link), (power,))
    shared = (np.array([power]), np.float64(1))
    deviance = first.design.sweep(
        Goodness(CompoundPoisson(family.link), False), first.coefficients, shared
    ).scalars[0]
    dispersion, _ = tweedie_dispersion(first.design, power, deviance, likelihood.rows)
    addend = functools.partial(_Claims(first.design).sum, True)
    return _release(
        dataclasses.replace(likelihood, family=joint, addend=addend), search, first, [power, dispersion]
    )
