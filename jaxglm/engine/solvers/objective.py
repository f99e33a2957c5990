"""What a solver sees of a model, and what it gives back."""

import enum
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxglm.engine.algebra.parameters import ParameterLayout


class Evaluation(NamedTuple):
    """The log-likelihood near one parameter vector. It is on the scale of `dispersion`.

    An objective that is too wide for its `information` gives only that matrix's diagonal, as an array.
    One with a penalty keeps the figures without it as `unpenalised`.
    """

    value: float
    gradient: np.ndarray
    information: Any
    observed: bool
    dispersion: float = 1.0
    pearson: float = np.nan
    unpenalised: "Evaluation | None" = None

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


class Objective(Protocol):
    @property
    def layout(self) -> ParameterLayout: ...

    def evaluate(self, x: np.ndarray, observed: bool) -> Evaluation:
        """With the `observed` information, or else with one that is surely positive definite."""
        ...


class Status(enum.Enum):
    CONVERGED = "converged"
    ITERATION_LIMIT = "the iteration limit was reached"
    NO_PROGRESS = "no step improved the likelihood"
    UNBOUNDED = "the likelihood keeps rising as some coefficients grow without bound"
    QUADRATURE = "the integral over the random effect did not settle with the finest rule"
    SMOOTHNESS = "the smoothness did not settle, so fix it with `sp`"
    UNIDENTIFIED = "the data cannot tell some of its parameters apart"
    SEPARATED = "some rows are fitted exactly in the limit"


class SolverResult(NamedTuple):
    """`at_edge` marks parameters that ran to the end of their range and were held there."""

    x: np.ndarray
    point: Evaluation
    status: Status
    iterations: int
    at_edge: np.ndarray
