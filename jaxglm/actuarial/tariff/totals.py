"""What a tariff's fits predict in total on their own rows, to set beside the actual total."""

import numpy as np

from jaxglm.actuarial.tariff.random_effect import Effect, adjusting, log_effect
from jaxglm.errors import InputError, counted
from jaxglm.models.fit import Fit, has_rows, model_of, rows_of, totals_of
from jaxglm.models.model import Model
from jaxglm.models.predict import Request, unchecked_predictions
from jaxglm.models.rows import Rows

# The questions that a tariff asks of its first fit.
FREQUENCY = "tariff(frequency=)"
ALONE = "tariff(fit)"


def predicted_cost(frequency: Fit, severity: Model, effects: list[Effect], doubts: list[str]) -> float:
    policies = rows_of(frequency, FREQUENCY)
    request = adjusting(effects, "severity", Request("rate", unseen="nan"))
    try:
        sizes = unchecked_predictions(severity, policies.table, request)
    except InputError as error:
        doubts.append(
            f"The total cost was not checked, as the severity fit cannot price the frequency's table. {error}"
        )
        return np.nan

    def cost(rows: Rows, size: np.ndarray) -> np.ndarray:
        size = rows.frame.keep(size)
        claims = rows.expected * np.exp(log_effect(effects, "frequency", rows.frame))
        columns = (claims * size, np.isnan(size), np.where(np.isnan(size), rows.claims, 0))
        return np.array([np.nansum(rows.frame.counted(column)) for column in columns])

    predicted, unpriced, their_claims = policies.sum(cost, sizes)
    if unpriced:
        doubts.append(
            f"The severity fit cannot price {unpriced:,.0f} of the frequency fit's rows, with "
            f"{counted(their_claims, 'claim')}, for a level it did not see or a missing value. "
            "They are left out of the predicted cost."
        )
    return float(predicted)


def totals_alone(fit: Fit, effects: list[Effect]) -> tuple[float, float]:
    """The predicted and the actual total of a tariff's only fit."""
    totals = totals_of(fit)
    is_scaled = model_of(fit).recipe.roles.scale_totals
    actual = np.nan if totals is None else totals.weighted if is_scaled else totals.response
    if not has_rows(fit):
        return np.nan, actual

    def predicted(rows: Rows) -> float:
        return rows.frame.counted(rows.expected * np.exp(log_effect(effects, "frequency", rows.frame))).sum()

    return float(rows_of(fit, ALONE).sum(predicted)), actual
