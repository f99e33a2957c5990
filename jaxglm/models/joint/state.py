"""A joint fit's rows and the solver's outcome: what a saved model leaves behind."""

from dataclasses import dataclass

import numpy as np

from jaxglm.models.joint.solving import Outcome, Posed
from jaxglm.models.prepare import Prepared


@dataclass(frozen=True)
class JointStatistics:
    loglik: float
    deviance: float = np.nan
    null_deviance: float = np.nan
    pearson: float = np.nan


@dataclass(frozen=True)
class JointState:
    posed: Posed
    outcome: Outcome
    statistics: JointStatistics

    @property
    def prepared(self) -> Prepared:
        return self.posed.prepared
