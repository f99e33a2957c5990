"""A joint fit's problem, its start from a plain GLM, and its result."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, special

from jaxglm.engine.algebra.constraints import Constraints, Inequalities
from jaxglm.engine.algebra.information import Covariance, Information
from jaxglm.engine.estimation.aliasing import NullSpace, find_null_space
from jaxglm.engine.estimation.estimate import estimate
from jaxglm.engine.estimation.family_parameters import holding
from jaxglm.engine.estimation.solution import FitSettings, Solution, Stopping
from jaxglm.engine.estimation.start import common_level, nearest_constant
from jaxglm.engine.matrix.chunks import Chunk, Columns
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.matrix.sweep import RowTerms
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.solvers.objective import Status
from jaxglm.families.joint import JointDensity

_PILOT = Stopping(tolerance=1e-2)
_FIRST_EXTRA_ZEROS = 0.2
"""As a share of all the zeros."""
_LEAST_FIRST_CHANCE = 0.01
_LEAST_FIRST_PARAMETER = 0.05


@dataclass(frozen=True)
class JointProblem:
    """`likelihood` and `settings` are the mean's plain GLM.

    Each `further` design has its own `constraints`.
    """

    likelihood: Likelihood
    settings: FitSettings
    density: JointDensity
    further: tuple[Design, ...]
    constraints: tuple[Constraints, ...]


def _ones(eta: Array, rows: Columns, shared: Any) -> RowTerms:
    return RowTerms(weight=jnp.ones_like(eta))


def _counting_as(own: list[Chunk], other: list[Chunk]) -> list[Chunk]:
    return [chunk.replace(repeats=like.columns.repeats) for chunk, like in zip(own, other, strict=True)]


def _sums(rows: Columns) -> np.ndarray:
    return np.array([rows.repeats.sum(), rows.repeats @ (rows.response == 0), rows.repeats @ rows.offset])


class Part(NamedTuple):
    """One predictor. `informed` has the rows that tell of it, and `nulls` is the aliasing among them."""

    design: Design
    informed: Design
    constraints: Constraints
    nulls: NullSpace

    def counts(self) -> Information:
        return self.informed.sweep(_ones, np.zeros(self.design.size)).information

    @staticmethod
    def of(design: Design, informed: Design, constraints: Constraints) -> "Part":
        part = Part(design, informed, constraints, NullSpace.of_empty(np.zeros(design.size, bool)))
        return (
            part._replace(nulls=find_null_space(informed, part.counts(), constraints))
            if design.size
            else part
        )


@dataclass(frozen=True)
class JointStart:
    """x holds the `parts`' coefficients and then the density's scalars.

    The mean's design lacks the rows that the `pilot` fits exactly.
    """

    pilot: Solution
    parts: list[Part]
    x: np.ndarray
    unit: float

    @property
    def coefficient_count(self) -> int:
        return sum(part.design.size for part in self.parts)

    def scale(self, size: int) -> np.ndarray:
        """What makes a step in each of `size` parameters unit-free."""
        mean, *others = (part.design.scale for part in self.parts)
        return np.concatenate([mean / self.unit, *others, np.ones(size - self.coefficient_count)])

    @functools.cached_property
    def constraints(self) -> Constraints:
        """On all the coefficients, with the aliased ones at 0."""
        own = [part.constraints.fixing(np.flatnonzero(part.nulls.aliased)) for part in self.parts]
        targets = np.concatenate([one.targets for one in own])
        return Constraints(
            fixed=np.concatenate([one.fixed for one in own]),
            values=np.concatenate([one.values for one in own]),
            rows=linalg.block_diag(*(one.rows for one in own)).reshape(len(targets), self.coefficient_count),
            targets=targets,
            inequalities=Inequalities.none(self.coefficient_count),
        )


def _first_zero_logit(density: JointDensity, zeros: float) -> float:
    """`zeros` is their share of the rows."""
    chance = zeros if density.zeros == "hurdle" else zeros * _FIRST_EXTRA_ZEROS
    return float(special.logit(np.clip(chance, _LEAST_FIRST_CHANCE, 1 - _LEAST_FIRST_CHANCE)))


def _first_parameters(problem: JointProblem, pilot: Solution) -> list[float]:
    """The family's own that are estimated, and then any dispersion."""
    family = problem.density.family
    values: list[float] = []
    if problem.density.fixed is None:
        found = None if family.has_dispersion else family.start(pilot.fitted, ())
        values = list(found or pilot.held.theta or (_LEAST_FIRST_PARAMETER,))
        if family.at_boundary is not None:  # the further terms will take up some of the overdispersion
            values = [
                float(np.clip(value / 2, _LEAST_FIRST_PARAMETER, 1 / _LEAST_FIRST_PARAMETER))
                for value in values
            ]
    return [*values, max(pilot.fitted.deviance / pilot.rows, 1e-300)] if family.has_dispersion else values


def start_of(problem: JointProblem) -> JointStart:
    density = problem.density
    likelihood = problem.likelihood
    held = None if likelihood.fixed_parameters is not None else likelihood.family.pilot(())
    settings = dataclasses.replace(problem.settings, stopping=_PILOT)
    pilot = estimate(likelihood if held is None else holding(likelihood, held), settings)
    constraints = settings.constraints
    if density.zeros == "hurdle":  # only the claims tell of their own distribution
        informed = likelihood.design.with_repeats(lambda rows: rows.repeats * (rows.response > 0))
        parts = [Part.of(likelihood.design, informed, constraints)]
    else:
        informed = pilot.design
        parts = [Part(informed, informed, constraints, pilot.remaining_nulls)]
    coefficients = [parts[0].nulls.remove(pilot.coefficients)]
    values = _first_parameters(problem, pilot)
    for name, design, own in zip(density.predictors[1:], problem.further, problem.constraints, strict=True):
        has_all_rows = (name == "zero" and density.zeros == "hurdle") or informed is likelihood.design
        part = Part.of(
            design, design if has_all_rows else design.with_chunks(_counting_as, informed.parts), own
        )
        rows, zeros, offsets = design.sum_on_host(_sums)
        if name == "zero":
            level = _first_zero_logit(density, zeros / rows)
        else:
            first = values.pop()
            level = np.log(first if first > 0 else 1 - first)
        constant = nearest_constant(design, own) if design.size else np.zeros(0)
        parts.append(part)
        coefficients.append(own.enforce(part.nulls.remove(constant * (level - offsets / rows))))
    scalars = [parameter.unconstrain(value) for parameter, value in zip(density.scalars, values, strict=True)]
    unit = common_level(likelihood.design, likelihood.family).unit
    return JointStart(pilot, parts, np.concatenate([*coefficients, scalars]), unit)


@dataclass(frozen=True)
class JointSolution:
    """x is laid out as the start's, with any scales after that. `inverse` is that of the observed
    information.

    The likelihood has levelled off along `direction`, in the limit of which the estimate lies. `flat` marks
    every parameter in which it is level.
    """

    start: JointStart
    density: JointDensity
    x: np.ndarray
    value: float
    inverse: Covariance | None
    direction: np.ndarray
    space: np.ndarray
    flat: np.ndarray
    status: Status
    iterations: int

    @property
    def scalars(self) -> slice:
        return slice(self.start.coefficient_count, len(self.start.x))

    @property
    def rank(self) -> int:
        """Infinite coefficients count, as in a GLM."""
        constraints = self.start.constraints
        pilot = self.start.pilot
        infinite = (
            0
            if self.density.zeros == "hurdle"
            else pilot.remaining_nulls.aliased.sum() - pilot.nulls.aliased.sum()
        )
        return int((~constraints.fixed).sum() - len(constraints.rows) + infinite)
