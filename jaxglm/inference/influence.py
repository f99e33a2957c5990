"""How much each row pulls on a fit."""

from typing import Any

import numpy as np

from jaxglm.models import residuals
from jaxglm.models.fit import Fit, model_of, rows_of, state_of
from jaxglm.models.rows import Rows
from jaxglm.models.sandwich import unit_inverse


def leverage(fit: Fit) -> Any:
    """Give each row's leverage: how far its own response pulls its fitted value.

    This is the hat matrix's diagonal, `h = w x' (X'WX)^-1 x`, for the row x of the design matrix X and its
    working weight `w = (d mu / d eta)^2 / Var(y)`. For "nb1" and "beta", X'WX is then neither the expected
    nor the observed information, but that of a quasi-likelihood with the same variance. A custom family with
    no variance is refused.

    Parameters
    ----------
    fit : Fit
        A fit from `glm`.

    Returns
    -------
    pandas.Series
        A value from 0 to 1 for each row used, on the data's index.

    Examples
    --------
    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
    >>> jg.leverage(fit).round(4).tolist()
    [0.5, 0.5, 0.5, 0.5]
    """
    inverse = unit_inverse(state_of(fit, "leverage"))
    return rows_of(fit, "leverage").series(lambda rows, _: residuals.leverage(rows, inverse), "leverage")


def cooks_distance(fit: Fit) -> Any:
    """Give each row's Cook's distance: about how far the coefficients would move without the row.

    It is `r^2 h / (dispersion * rank * (1 - h)^2)`, for the row's Pearson residual r and `leverage` h.

    Parameters
    ----------
    fit : Fit
        A fit from `glm`.

    Returns
    -------
    pandas.Series
        A distance for each row used, on the data's index. It is NaN where h is 1.

    Examples
    --------
    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
    >>> jg.cooks_distance(fit).round(4).tolist()
    [0.1667, 0.1667, 0.0385, 0.0385]
    """
    model = model_of(fit, "cooks_distance")
    inverse = unit_inverse(state_of(fit, "cooks_distance"))

    def distance(rows: Rows, _: int) -> np.ndarray:
        hat = residuals.leverage(rows, inverse)
        squares = residuals.row_figures(rows)["pearson"]
        pull = np.where(hat < 1 - residuals.LEVERAGE_ROUNDING, squares * hat / (1 - hat) ** 2, np.nan)
        return pull / (model.dispersion * model.rank)

    return rows_of(fit, "cooks_distance").series(distance, "cooks_distance")
