"""A tariff's cells, with their claims and the variance that a fit gives their log frequency."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.totals import merged
from jaxglm.design.coding import CodedTerm, Coding
from jaxglm.design.frames import Frame
from jaxglm.design.roles import is_whole
from jaxglm.design.survey import codes_of
from jaxglm.errors import InputError, counted
from jaxglm.families.links import Mean
from jaxglm.models.fit import Fit, model_of, rows_of
from jaxglm.models.prepare import Prepared
from jaxglm.models.rows import Rows

_LISTED_CELLS = 1_000_000
_CELLS_AT_ONCE = 100_000


def rating_terms(coding: Coding) -> list[CodedTerm]:
    """An interaction is one rating factor, which takes in its margins."""
    for variable in coding.variables.values():
        if variable.levels is None:
            raise InputError(
                f"A tariff's cells need factors, but `{variable.name}` is a number. "
                "Use `cut()` or `factor()`."
            )
    if not coding.terms:
        raise InputError("The formula has no rating factor. For one frequency, use `full_credibility`.")
    return [term for term in coding.terms if not any(term.keys < other.keys for other in coding.terms)]


def cell_totals(prepared: Prepared) -> tuple[pd.DataFrame, bool]:
    """Exposure and claims, indexed by level codes; and whether the empty cells are listed too."""
    variables = prepared.coding.variables

    def occupied(frame: Frame) -> pd.DataFrame:
        weight = np.ones(frame.size) if frame.weight is None else frame.weight
        sums = {
            "exposure": weight * (1 if frame.exposure is None else frame.exposure),
            "claims": weight * np.asarray(frame.response),
        }
        return (
            pd.DataFrame(sums)
            .groupby([codes.astype(np.int32) for codes in codes_of(variables, frame).values()])
            .sum()
        )

    table = merged(prepared.frames.gather(occupied))
    table.index = pd.MultiIndex.from_frame(table.index.to_frame())
    if math.prod(variable.size for variable in variables.values()) > _LISTED_CELLS:
        return table, False
    every_cell = pd.MultiIndex.from_product([range(variable.size) for variable in variables.values()])
    return table.reindex(every_cell, fill_value=0.0), True


def exact_variances(fit: Fit, codes: dict[str, np.ndarray], count: int) -> np.ndarray:
    model = model_of(fit)
    result = np.empty(count)
    for start in range(0, count, _CELLS_AT_ONCE):
        stop = min(start + _CELLS_AT_ONCE, count)
        rows = model.coding.rows({key: column[start:stop] for key, column in codes.items()}, stop - start)
        known = np.where(model.estimates.undetermined(rows), np.nan, model.estimates.link_variances(rows))
        result[start:stop] = np.where(model.estimates.limits(rows) != 0, np.inf, known)
    return result


def overdispersion_of(fit: Fit) -> float:
    """The variance of the fit's total number of claims, over a Poisson's."""
    model = model_of(fit)

    def moments(rows: Rows) -> np.ndarray:
        live = rows.expected > 0
        weight: Any = rows.weight[live]
        mean: Any = rows.mean[live]
        variance = (
            model.family.variance(Mean(mean, np.log(mean), np.log1p(-mean)), weight, model.theta) * weight**2
        )
        return np.array([variance.sum(), rows.expected.sum(), np.count_nonzero(~is_whole(rows.claims))])

    variance, mean, fractions = rows_of(fit, "claims_needed").sum(moments)
    if fractions and model.family.has_dispersion:
        raise InputError(
            f"`claims_needed` needs a fit of claim counts, but the totals are not whole in "
            f"{counted(fractions, 'row')} of `{fit.formula}`. Fit the number of claims."
        )
    return float(model.dispersion * variance / mean) if mean else 1.0
