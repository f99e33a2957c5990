"""Estimating a family's parameters: a pilot fit with them held, and then all together. The family leads."""

import dataclasses

import numpy as np

from jaxglm.engine.estimation.estimate import estimate
from jaxglm.engine.estimation.solution import FitSettings, Solution, Start
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.objectives.saturated import Saturated
from jaxglm.families.base import HeldFamily


def _guess(likelihood: Likelihood, start: Start | None) -> tuple[float, ...]:
    """The parameters of an earlier fit, if it had any."""
    free = () if start is None else start.family
    pairs = zip(likelihood.family.joint.parameters, free, strict=False)
    return tuple(float(parameter.constrain(value, np)) for parameter, value in pairs)


def holding(likelihood: Likelihood, held: HeldFamily) -> Likelihood:
    return dataclasses.replace(likelihood, family=held.family, fixed_parameters=held.theta)


def estimate_jointly(
    likelihood: Likelihood, settings: FitSettings, pilot: Solution, values: tuple[float, ...]
) -> Solution:
    """From a `pilot`'s coefficients and these `values`, on the rows that it has not fitted exactly."""
    joint = likelihood.family.joint
    free = [parameter.unconstrain(value) for parameter, value in zip(joint.parameters, values, strict=True)]
    saturated = Saturated(pilot.design, joint) if joint.sums_saturated_apart else None
    settings = settings.continuing(Start(pilot.coefficients, np.array(free)), pilot.iterations)
    together = estimate(
        dataclasses.replace(likelihood, design=pilot.design, family=joint, saturated_term=saturated),
        dataclasses.replace(settings, direction=None),
    )
    return dataclasses.replace(
        together,
        nulls=pilot.nulls,
        directions=pilot.directions + together.directions,
        iterations=pilot.iterations + together.iterations,
    )


def nearest_peak(likelihood: Likelihood, settings: FitSettings) -> Solution:
    """A maximum over the coefficients and any free parameters. It may be that of the family's boundary."""
    family = likelihood.family
    guess = _guess(likelihood, settings.start)
    if likelihood.fixed_parameters is not None or (held := family.pilot(guess)) is None:
        return estimate(likelihood, settings)
    coefficients = None if settings.start is None else Start(settings.start.coefficients)
    pilot = estimate(holding(likelihood, held), dataclasses.replace(settings, start=coefficients))
    values = family.start(pilot.fitted, guess)
    return pilot if values is None else estimate_jointly(likelihood, settings, pilot, values)
