"""A joint fit's rows and the solver's outcome: what a saved model leaves behind."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxglm.models.joint.solving import Outcome, Posed
from jaxglm.models.prepare import Prepared
from jaxglm.models.residuals import squared_residuals
from jaxglm.models.rows import RowSource


@dataclass(frozen=True)
class JointStatistics:
    """Rows that share a random effect are not independent, so their squared residuals are not summed."""

    loglik: float
    source: RowSource
    null_deviance: float = np.nan

    def _sum_of_squares(self, kind: str) -> float:
        if self.source.model.is_mixed:
            return np.nan
        return float(self.source.sum(lambda rows: rows.frame.counted(squared_residuals(rows, kind)).sum()))

    @functools.cached_property
    def deviance(self) -> float:
        return self._sum_of_squares("deviance")

    @functools.cached_property
    def pearson(self) -> float:
        return self._sum_of_squares("pearson") if self.source.model.family.has_variance else np.nan


@dataclass(frozen=True)
class JointState:
    posed: Posed
    outcome: Outcome
    statistics: JointStatistics

    @property
    def prepared(self) -> Prepared:
        return self.posed.prepared
