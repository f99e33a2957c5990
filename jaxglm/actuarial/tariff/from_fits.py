"""`tariff`: making a tariff from one fit or two, and checking that they belong together."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxglm.actuarial.tariff.axes import AxisFinder
from jaxglm.actuarial.tariff.notes import infinite_notes, model_notes, prior_doubts
from jaxglm.actuarial.tariff.product import as_product
from jaxglm.actuarial.tariff.random_effect import (
    effects_of,
)
from jaxglm.actuarial.tariff.tariff import Tariff, per_claim_of
from jaxglm.actuarial.tariff.totals import ALONE, FREQUENCY, predicted_cost, totals_alone
from jaxglm.errors import InputError, warn
from jaxglm.models.fit import Fit, has_rows, model_of, totals_of
from jaxglm.models.predict import normal_quantile

_HALF_A_CLAIM = 0.5


def tariff(
    frequency: Fit,
    severity: Fit | None = None,
    level: float = 0.95,
    *,
    values: Mapping[str, Any] | None = None,
    ranges: Mapping[str, Any] | None = None,
    posterior: bool = False,
) -> Tariff:
    """Turn one fit, or a fit of claim counts times a fit of claim amounts, into pure premiums.

    The base premium is the product of the two base rates, and a level's relativity is the product of its two
    relativities. The formulas may differ, and either fit may be a saved model. There is a warning if the
    fits saw different numbers of claims, since the premium level is then off by that ratio. A fit
    whose mean is no such product is refused: one with a hurdle, a `zero` other than "~ 1", or a random slope.

    Parameters
    ----------
    frequency : Fit
        A log-link fit of claim counts, or of their rate with the exposure as weights. Without a
        `severity` it is any log-link fit, such as a Tweedie fit of the cost, and its mean is the premium.
    severity : Fit, optional
        A log-link fit of single claims, of averages weighted by their number, or of totals with their number
        as an offset. Without it, the tables' column `severity` is 1.
    level : float, default 0.95
        The confidence level of the intervals.
    values : mapping, optional
        The only points at which to list a number, as in `{"age": [20, 40]}`.
    ranges : mapping, optional
        Limits that widen a curve beyond the fitted rows, as in `{"power": (10, 300)}`.
    posterior : bool, default False
        Whether to put each random term of both fits in the prices, and so the groups' labels in the rate
        table.

    Returns
    -------
    Tariff
        It prices rows, and lists and exports the rate table.

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"zone": list("aaabbb"), "t": [1, 1, 2, 1, 1, 2], "N": [0, 6, 2, 0, 14, 10]}
    >>> rows["cost"] = [0, 500, 300, 0, 3000, 1800]
    >>> frequency = jg.glm("N ~ zone", rows, exposure="t")
    >>> severity = jg.glm("cost / N ~ zone", rows, "gamma", weights="N")
    >>> prices = jg.tariff(frequency, severity)
    >>> round(prices.base_premium, 2), prices.relativities.relativity.round(2).tolist()
    (200.0, [1.0, 6.0])
    """
    counts = as_product(model_of(frequency, ALONE if severity is None else FREQUENCY))
    if severity is not None:
        model_of(severity, "tariff(severity=)")
    normal_quantile(level)
    if not isinstance(posterior, bool | np.bool_):
        raise InputError("`posterior` must be True or False. To price from another history, refit on it.")
    effects = effects_of(frequency, severity) if posterior else []
    if severity is None:
        AxisFinder([counts], values, ranges)
        for doubt in infinite_notes([counts]):
            warn(doubt)
        own_notes = tuple(model_notes([counts], posterior))
        if counts.unit is None and counts.recipe.weights is not None:
            own_notes += (f"The weights `{counts.recipe.weights}` are taken as the exposure.",)
        predicted, actual = totals_alone(frequency, effects)
        return Tariff(frequency, None, level, values, predicted, actual, own_notes, ranges, bool(posterior))
    amounts = per_claim_of(frequency, severity)
    models = [counts, amounts.model]
    AxisFinder(models, values, ranges)  # a mistake in them is refused now
    doubts = [*amounts.doubts, *prior_doubts(counts, amounts.model)]
    totals = totals_of(frequency)
    if totals is not None and abs(totals.weighted - amounts.claims) >= _HALF_A_CLAIM:
        doubts.append(
            f"The frequency fit saw {totals.weighted:,.0f} claims and the severity fit "
            f"{amounts.claims:,.0f}, so the premium level may be off by "
            f"{totals.weighted / amounts.claims - 1:+.1%}. Count the same claims in both, and weight an "
            "average claim by its number of claims."
        )
    predicted = predicted_cost(frequency, amounts.model, effects, doubts) if has_rows(frequency) else np.nan
    for doubt in (*doubts, *infinite_notes(models)):
        warn(doubt)
    notes = [*doubts, *model_notes(models, posterior)]
    if not has_rows(frequency):
        notes.append("A saved model holds no rows, so the total cost was not checked.")
    if totals is None or np.isnan(amounts.claims):
        notes.append("A model saved in format 1 holds no sums, so the numbers of claims were not checked.")
    return Tariff(
        frequency, severity, level, values, predicted, amounts.cost, tuple(notes), ranges, bool(posterior)
    )
