"""What a fit is asked to do, and what it found."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.parameters import ParameterLayout
from jaxglm.engine.algebra.penalty import QuadraticPenalty
from jaxglm.engine.estimation.aliasing import NullSpace
from jaxglm.engine.estimation.edges import EdgeContact
from jaxglm.engine.matrix.cost import can_factor
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.objectives.fitted import FittedDesign
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.solvers.newton import STEP_TOLERANCE
from jaxglm.engine.solvers.objective import Evaluation, Objective, Status
from jaxglm.families.base import Family, HeldFamily
from jaxglm.families.parameters import Parameter


class Start(NamedTuple):
    """Coefficients, and perhaps the family's parameters on their unbounded scales."""

    coefficients: np.ndarray
    family: np.ndarray = np.zeros(0)


class Stopping(NamedTuple):
    """`max_iterations` is for all of a fit's stages together. Without it, each solver has its own."""

    tolerance: float = STEP_TOLERANCE
    max_iterations: int | None = None

    def limit(self, solvers_own: int) -> int:
        return solvers_own if self.max_iterations is None else self.max_iterations

    def after(self, iterations: int) -> "Stopping":
        if self.max_iterations is None:
            return self
        return self._replace(max_iterations=max(self.max_iterations - iterations, 0))


@dataclass(frozen=True)
class FitSettings:
    """`constraints` are on the coefficients. `direction` is a known way to fit some rows exactly."""

    constraints: Constraints
    solver: str = "newton"
    start: Start | None = None
    direction: np.ndarray | None = None
    stopping: Stopping = Stopping()

    def continuing(self, start: Start, iterations: int) -> "FitSettings":
        """For the next stage of a fit that has taken some `iterations`."""
        return dataclasses.replace(self, start=start, stopping=self.stopping.after(iterations))


class ModelLikelihood(Objective, Protocol):
    """An objective that is a family's likelihood on a design, with or without a random effect."""

    @property
    def design(self) -> Design: ...

    @property
    def family(self) -> Family: ...

    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    def theta(self, x: np.ndarray) -> np.ndarray: ...

    def on(self, design: Design) -> Self: ...


@dataclass(frozen=True)
class Solution:
    """`x` is the finite part of the estimate, and `directions` the infinite part, strongest first.

    `objective` holds only those of the `rows` that the directions leave. `nulls` is the null space of all
    rows, and `remaining_nulls` that of the rows left. `at_edge` marks parameters at the end of their
    range, and `edge` tells of rows whose mean is at the end of its own. A `penalty` takes away `shrinkage`
    degrees of freedom.
    """

    objective: ModelLikelihood
    rows: float
    x: np.ndarray
    point: Evaluation
    status: Status
    iterations: int
    nulls: NullSpace
    remaining_nulls: NullSpace
    constraints: Constraints
    at_edge: np.ndarray
    directions: list[np.ndarray] = field(default_factory=list)
    edge: EdgeContact | None = None
    penalty: QuadraticPenalty | None = None
    shrinkage: float = 0

    @property
    def design(self) -> Design:
        return self.objective.design

    @property
    def layout(self) -> ParameterLayout:
        return self.objective.layout

    @property
    def coefficients(self) -> np.ndarray:
        return self.x[self.layout.mean]

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def has_random_effect(self) -> bool:
        """Not where its variance has ended at 0."""
        return self.layout.random_count > 0

    @property
    def active(self) -> np.ndarray:
        return active_parameters(self.layout, self.remaining_nulls, self.constraints) & ~self.at_edge

    @property
    def rank(self) -> int:
        free = ~self.constraints.fixed[self.layout.mean] & ~self.nulls.aliased
        return int(free.sum()) - len(self.constraints.rows)

    @property
    def edf(self) -> float:
        return self.rank - self.shrinkage

    def on_its_face(self) -> "Solution":
        """With the inequalities that bind taken as equations, and the others dropped."""
        face = self.constraints.face(self.x)
        return dataclasses.replace(self, x=np.where(face.fixed, face.values, self.x), constraints=face)

    @property
    def as_start(self) -> Start:
        return Start(self.coefficients, self.x[self.layout.family])

    @functools.cached_property
    def held(self) -> HeldFamily:
        return self.objective.family.at(self.objective.theta(self.x))

    @functools.cached_property
    def at_fitted_parameters(self) -> Likelihood:
        """The family's likelihood as a function of the coefficients alone."""
        family, theta = self.held
        return Likelihood(
            self.design, family, theta, self.rows, cross_products=can_factor(self.design.layout)
        )

    @functools.cached_property
    def expected(self) -> Evaluation:
        """With the expected information, for the coefficients alone."""
        is_expected = self.held.family.has_canonical_link or not self.point.observed
        if is_expected and not self.objective.parameters and self.converged:
            return self.point.unpenalised or self.point
        return self.at_fitted_parameters.evaluate(self.coefficients, observed=False)

    @functools.cached_property
    def fitted(self) -> FittedDesign:
        design = self.design if self.edge is None else self.edge.others
        return FittedDesign(design, self.held, self.coefficients, self.rows)

    @functools.cached_property
    def unit_loglik(self) -> float:
        """The log-likelihood at a dispersion of 1, with any random effect integrated out."""
        return self.point.value if self.has_random_effect else self.fitted.log_density()


def active_parameters(layout: ParameterLayout, nulls: NullSpace, constraints: Constraints) -> np.ndarray:
    return ~constraints.fixed & layout.join(~nulls.aliased, True)


def without_aliased(layout: ParameterLayout, nulls: NullSpace, x: np.ndarray) -> np.ndarray:
    return layout.join(nulls.remove(x[layout.mean]), x[layout.others])
