"""What the user of a tariff is told: its notes, and the warnings of rows without a price."""

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.axes import Curve
from jaxglm.actuarial.tariff.points import TOLERANCE
from jaxglm.actuarial.tariff.rating import RatingTerm
from jaxglm.data.labels import label_text
from jaxglm.design.prior import Prior
from jaxglm.errors import InputError, listing, warn
from jaxglm.formula.terms import term_text
from jaxglm.models.model import Model

_MOST_CLAIMS_A_UNIT = 10
"""A base rate above this is an amount of money, and no frequency."""


def is_coarse(term: RatingTerm, error: float) -> bool:
    """Points that the user chose are as close as the user wanted."""
    return error > TOLERANCE and not any(isinstance(axis, Curve) and axis.fixed for axis in term.axes)


def _cells(rows: pd.DataFrame) -> str:
    rows = rows.dropna(subset="level")
    return listing(f"{term} {label_text(level)}" for term, level in zip(rows.term, rows.level, strict=True))


def row_notes(table: pd.DataFrame) -> list[str]:
    rows = table[1:].dropna(subset="note")
    return [f"{listing(own.term.unique())}: {note}" for note, own in rows.groupby("note", sort=False)]


def warn_of_gaps(table: pd.DataFrame, coarse: list[str]) -> None:
    infinite = table[["frequency", "severity"]].isin([0, np.inf]).any(axis=1)
    if (unknown := table.relativity.isna() & ~infinite).any():
        warn(
            f"The rate table has no relativity for {_cells(table[unknown])}: one of the fits had no rows "
            "there. Merge levels with `group()`."
        )
    if infinite.any():
        warn(
            f"The rate table has a relativity of 0 or infinity for {_cells(table[infinite])}, since a fit "
            "saw no claims in some level. That is no price: merge levels with `group()`."
        )
    if coarse:
        warn(
            f"No table of a usable size holds {listing(f'`{title}`' for title in coarse)} to "
            f"{TOLERANCE:.2%}: between its points it is up to {table.error.max():.3%} from the model. The "
            "column `error` states it."
        )


def _by_part(models: list[Model]) -> list[tuple[str, Model]]:
    return list(zip(("frequency fit", "severity fit") if len(models) > 1 else ("fit",), models, strict=True))


def infinite_notes(models: list[Model]) -> list[str]:
    return [
        f"The {part} has levels or cells with no claims, where the premium is 0: see its infinite "
        f"{listing(f'`{name}`' for name in np.array(model.coding.names)[infinite])}. "
        "That is no price: merge levels with `group()`."
        for part, model in _by_part(models)
        if (infinite := np.isinf(model.estimates.coefficients)).any()
    ]


def model_notes(models: list[Model], posterior: bool) -> list[str]:
    """What a user of the table must know. None of it depends on the rows."""
    notes = infinite_notes(models)
    for part, model in _by_part(models):
        notes += [
            f"The {part}'s `offset({offset.text})` is an imposed relativity, and is in every price."
            for offset in model.recipe.roles.imposed
        ]
        if model.recipe.prior is not None:
            notes.append(
                f"The {part} started from a prior, whose rates are in every price. Any interval takes "
                "them as known."
            )
        if model.options.penalty is not None:
            notes.append(
                f"The {part} is penalised, so the tariff has no intervals. `jg.relax(fit)` refits what "
                "is left without a penalty."
            )
        if np.isnan(model.estimates.coefficients).any():
            notes.append(
                f"The {part} has aliased coefficients, taken as 0. The price is arbitrary for a "
                "combination of levels that it did not see."
            )
    groups = dict.fromkeys(
        f"`{term_text(group)}`" for model in models for group in model.recipe.formula.groups
    )
    if groups and not posterior:
        notes.append(
            f"The random effect of {listing(groups)} is left out, so these "
            "are a priori prices. `posterior=True` lists each group's label and relativity."
        )
    return notes


def _listed(prior: Prior | None) -> np.ndarray:
    """The base and the relativities, or nothing where there is no table."""
    try:
        return np.zeros(0) if prior is None else prior.rate_table().relativity.to_numpy()
    except InputError:
        return np.zeros(0)


def prior_doubts(frequency: Model, severity: Model) -> list[str]:
    """Ways in which the two fits would hold one effect twice."""
    prior = frequency.recipe.prior
    rates = _listed(prior)
    if prior is None or len(rates) < 2:
        return []
    if np.array_equal(rates, _listed(severity.recipe.prior), equal_nan=True):
        return [
            "The two fits have the same prior, so each of its relativities counts twice. Give it to the "
            "frequency alone."
        ]
    rated = severity.recipe.scope.columns(severity.recipe.variables, learning=False)
    rated += [] if severity.recipe.prior is None else severity.recipe.prior.columns
    shared = [f"`{name}`" for name in prior.columns if name in rated]
    if not shared or not rates[0] > _MOST_CLAIMS_A_UNIT:
        return []
    return [
        f"The frequency's prior seems to hold premiums, which already price the size of claims by "
        f"{listing(shared)}, and the severity fit prices it again. Give the severity no such term, or fit "
        "the cost in one Tweedie model with that prior."
    ]
