"""What a solver sees of a model, and what it gives back."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxglm.engine.algebra.parameters import ParameterLayout


class Evaluation(NamedTuple):
    """The log-likelihood near one parameter vector. It is on the scale of `dispersion`.

    An objective that is too wide for its `information` gives only that matrix's `diagonal`.
    """

    value: float
    gradient: np.ndarray
    information: Any
    observed: bool
    dispersion: float = 1.0
    pearson: float = np.nan

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


class Objective(Protocol):
    @property
    def layout(self) -> ParameterLayout: ...

    def evaluate(self, x: np.ndarray, observed: bool) -> Evaluation:
        """With the `observed` information, or else with one that is surely positive definite."""
        ...
