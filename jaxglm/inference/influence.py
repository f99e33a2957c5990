"""How much each row pulls on a fit."""

from typing import Any

import numpy as np

from jaxglm.models import residuals
from jaxglm.models.fit import Fit, model_of, rows_of, state_of
from jaxglm.models.rows import Rows
from jaxglm.models.sandwich import unit_inverse


def leverage(fit: Fit) -> Any:
    """The hat matrix's diagonal, w x'(X'WX)^-1 x, as a Series on the fitted rows."""
    inverse = unit_inverse(state_of(fit, "leverage"))
    return rows_of(fit, "leverage").series(lambda rows, _: residuals.leverage(rows, inverse), "leverage")


def cooks_distance(fit: Fit) -> Any:
    """r^2 h / (dispersion x rank x (1 - h)^2), for Pearson residual r and leverage h. NaN where h is 1."""
    model = model_of(fit, "cooks_distance")
    inverse = unit_inverse(state_of(fit, "cooks_distance"))

    def distance(rows: Rows, _: int) -> np.ndarray:
        hat, squares = residuals.leverage(rows, inverse), residuals.row_figures(rows)["pearson"]
        return np.where(hat < 1 - 1e-10, squares * hat / (1 - hat) ** 2, np.nan) / (
            model.dispersion * model.rank
        )

    return rows_of(fit, "cooks_distance").series(distance, "cooks_distance")
