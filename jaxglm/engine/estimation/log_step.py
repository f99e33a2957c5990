"""With a log link, Newton's step for a level is a relative change r, where log(1 + r) is what is needed.

That correction is exact for independent factors, and saves a tariff about two passes in six.
"""

from collections.abc import Callable

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.solvers.objective import Evaluation

_INTERCEPT = 0
_LARGEST_FALL = -0.8


def log_corrected_step(
    likelihood: Likelihood, active: np.ndarray, constraints: Constraints
) -> Callable[[Evaluation, np.ndarray], np.ndarray | None] | None:
    """The correction, for a model that it suits."""
    family = likelihood.family
    factors = likelihood.design.factors
    if not factors or family.link.name != "log" or family.support.high < np.inf or likelihood.parameters:
        return None
    if (
        len(constraints.rows)
        or len(constraints.inequalities.rows)
        or likelihood.penalty is not None
        or not active[_INTERCEPT]
    ):
        return None

    def corrected(point: Evaluation, step: np.ndarray) -> np.ndarray | None:
        if point.observed and not family.has_canonical_link:
            return None
        weights = point.information.main_diagonal()
        result = step.copy()
        for factor in factors:
            columns = factor[step[factor] != 0]
            # The base level comes last.
            changes = np.append(step[columns], 0.0) - weights[columns] @ step[columns] / weights[_INTERCEPT]
            changes = np.maximum(changes, _LARGEST_FALL)
            shortfall = np.log1p(changes) - changes
            result[columns] += shortfall[:-1] - shortfall[-1]
            result[_INTERCEPT] += shortfall[-1]
        return result

    return corrected
