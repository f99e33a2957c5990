"""Estimating a family's extra parameters: a good start, the boundary at 0, and Tweedie's series."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from jaxglm.engine.estimation.estimate import FitSettings, Solution, estimate
from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.sweep import RowTerms
from jaxglm.engine.objectives.likelihood import Goodness, Likelihood
from jaxglm.engine.objectives.saturated import Saturated
from jaxglm.families.base import Family
from jaxglm.families.counts import NB2, NegativeBinomial, Poisson
from jaxglm.families.links import LINKS, Link
from jaxglm.families.tweedie import CompoundPoisson, PowerAndDispersion

_SERIES = PowerAndDispersion(LINKS["log"])


def maximise(likelihood: Likelihood, settings: FitSettings) -> Solution:
    """`estimate`, by the route that suits the family. A negative binomial with alpha 0 ends as a Poisson."""
    if likelihood.fixed_parameters is not None:
        return estimate(likelihood, settings)
    if isinstance(likelihood.family, NegativeBinomial):
        return _negative_binomial(likelihood, settings)
    if isinstance(likelihood.family, CompoundPoisson):
        return _tweedie(likelihood, settings)
    if settings.start is not None and len(settings.start) > likelihood.design.size:
        return estimate(likelihood, settings)
    first = _hold(likelihood, settings, likelihood.family, tuple(p.start for p in likelihood.parameters))
    return _release(likelihood, settings, first, [p.start for p in likelihood.parameters])


def _hold(
    likelihood: Likelihood, settings: FitSettings, family: Family, fixed_parameters: tuple[float, ...]
) -> Solution:
    start = None if settings.start is None else settings.start[: likelihood.design.size]
    held = dataclasses.replace(likelihood, family=family, fixed_parameters=fixed_parameters)
    return estimate(held, dataclasses.replace(settings, start=start))


def _release(likelihood: Likelihood, settings: FitSettings, first: Solution, values: Any) -> Solution:
    """Go on from `first`, on the rows that it kept, with the extra parameters free."""
    free = [
        parameter.unconstrain(value) for parameter, value in zip(likelihood.parameters, values, strict=True)
    ]
    onward = dataclasses.replace(settings, start=np.concatenate([first.coefficients, free]), direction=None)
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


def _negative_binomial(likelihood: Likelihood, settings: FitSettings) -> Solution:
    link, size = likelihood.family.link, likelihood.design.size
    poisson = _hold(likelihood, settings, Poisson(link), ())
    excess = _Excess(link, isinstance(likelihood.family, NB2))
    score, information = poisson.design.sweep(excess, poisson.coefficients).scalars
    if not score > 1e-6 * np.sqrt(information):
        return poisson
    if isinstance(likelihood.family, NB2):
        likelihood = dataclasses.replace(
            likelihood, saturated_term=Saturated(poisson.design, likelihood.family)
        )
    if settings.start is not None and len(settings.start) > size:
        return _release(likelihood, settings, poisson, [np.exp(settings.start[size])])
    return _release(likelihood, settings, poisson, [min(score / information, 1e12)])


def tweedie_dispersion(design: Design, power: float, deviance: float, rows: float) -> tuple[float, float]:
    """The maximum-likelihood dispersion at a fit's means, and the log-likelihood there."""
    claims, guess = Saturated(design, _SERIES), np.log(max(deviance, 1e-300) / rows)

    def loss(log_dispersion: float) -> float:
        dispersion = np.exp(log_dispersion)
        return float(deviance / (2 * dispersion) - claims.value(np.array([power, dispersion])))

    best = optimize.minimize_scalar(loss, bracket=(guess, guess + 1), options={"xtol": 1e-9})
    return float(np.exp(best.x)), -float(best.fun)


def _tweedie(likelihood: Likelihood, settings: FitSettings) -> Solution:
    family, joint, size = (
        likelihood.family,
        PowerAndDispersion(likelihood.family.link),
        likelihood.design.size,
    )
    warm = settings.start is not None and len(settings.start) > size
    power = float(joint.parameters[0].constrain(np.asarray(settings.start)[size], np)) if warm else 1.5
    first = _hold(likelihood, settings, CompoundPoisson(family.link), (power,))
    shared = (np.array([power]), np.float64(1))
    deviance = first.design.sweep(
        Goodness(CompoundPoisson(family.link), False), first.coefficients, shared
    ).scalars[0]
    dispersion, _ = tweedie_dispersion(first.design, power, deviance, likelihood.rows)
    saturated_term = Saturated(first.design, _SERIES)
    return _release(
        dataclasses.replace(likelihood, family=joint, saturated_term=saturated_term),
        settings,
        first,
        [power, dispersion],
    )
