"""Estimating a family's parameters: a pilot fit with them held, and then all together. The family leads."""

import dataclasses

import numpy as np

from jaxglm.engine.estimation.estimate import estimate
from jaxglm.engine.estimation.solution import FitSettings, Solution, Start
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.objectives.saturated import Saturated


def _guess(likelihood: Likelihood, start: Start | None) -> tuple[float, ...]:
    """The parameters of an earlier fit, if it had any."""
    free = () if start is None else start.family
    pairs = zip(likelihood.family.joint.parameters, free, strict=False)
    return tuple(float(parameter.constrain(value, np)) for parameter, value in pairs)


def maximise(likelihood: Likelihood, settings: FitSettings) -> Solution:
    """The maximum over the coefficients and any free parameters. It may be that of the family's boundary."""
    family = likelihood.family
    guess = _guess(likelihood, settings.start)
    if likelihood.fixed_parameters is not None or (held := family.pilot(guess)) is None:
        return estimate(likelihood, settings)
    coefficients = None if settings.start is None else Start(settings.start.coefficients)
    pilot = estimate(
        dataclasses.replace(likelihood, family=held.family, fixed_parameters=held.theta),
        dataclasses.replace(settings, start=coefficients),
    )
    values = family.start(pilot.fitted, guess)
    if values is None:
        return pilot
    joint = family.joint
    free = [parameter.unconstrain(value) for parameter, value in zip(joint.parameters, values, strict=True)]
    saturated = Saturated(pilot.design, joint) if joint.sums_saturated_apart else None
    # On the rows that the pilot kept: it has settled which are fitted exactly.
    together = estimate(
        dataclasses.replace(likelihood, design=pilot.design, family=joint, saturated_term=saturated),
        dataclasses.replace(settings, start=Start(pilot.coefficients, np.array(free)), direction=None),
    )
    return dataclasses.replace(
        together,
        nulls=pilot.nulls,
        directions=pilot.directions + together.directions,
        iterations=pilot.iterations + together.iterations,
    )
