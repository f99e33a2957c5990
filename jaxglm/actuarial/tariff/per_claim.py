"""Which of a severity model's offsets is the number of claims, so that it prices one claim."""

from typing import NamedTuple

import numpy as np

from jaxglm.design.roles import (
    Roles,
    column_node,
    is_weighted_ratio,
    is_whole,
    multiplier,
    ratio_parts,
    with_exposure_offset,
)
from jaxglm.errors import InputError
from jaxglm.formula.syntax import Node, quote_name
from jaxglm.models.model import Model
from jaxglm.models.rows import Totals

_ABOUT = 0.1
"""A sum is about the number of claims if it is within this share of it."""
_COULD_BE = 4
"""Within this factor, whole numbers could be claims that were counted on other rows."""
_HALF_A_CLAIM = 0.5


class PerClaim(NamedTuple):
    """A severity `model` whose rate is the amount of one claim, with the `claims` and `cost` that it saw."""

    model: Model
    claims: float
    cost: float
    doubts: list[str]


def _count_of(frequency: Model) -> Node:
    response = frequency.recipe.formula.response
    assert response is not None
    ratio = ratio_parts(response)
    return response.bare if ratio is None else ratio[0]


def _sum_if_counts(severity: Model, offset: Node) -> float | None:
    extent = severity.schema.extent(multiplier(offset)) if severity.recipe.scope.varies(offset) else None
    if extent is None or not (extent.whole or extent.values and is_whole(np.array(extent.values)).all()):
        return None
    return extent.total


def _by_its_sum(severity: Model, claims: float, weight: float, doubts: list[str]) -> Node | None:
    sums = {
        offset: total
        for offset in severity.recipe.formula.offsets
        if (total := _sum_if_counts(severity, offset))
    }
    if not sums:
        return None
    offset = min(sums, key=lambda offset: abs(sums[offset] - claims))
    gap = abs(sums[offset] - claims)
    is_count = gap <= _ABOUT * claims and gap <= abs(weight - claims) + _HALF_A_CLAIM
    # Where the rows or their weights already add up to the claims, nothing else is needed to.
    if is_count:
        is_plain = gap < _HALF_A_CLAIM
    else:
        could_be = 1 / _COULD_BE < sums[offset] / claims < _COULD_BE
        is_plain = abs(weight - claims) < _HALF_A_CLAIM or not could_be
    if not is_plain:
        doubts.append(_doubt(offset, is_count, f"its sum is {sums[offset]:,.0f} beside {claims:,.0f} claims"))
    return offset if is_count else None


def _doubt(offset: Node, is_count: bool, reason: str) -> str:
    taken = "the number of claims" if is_count else "an imposed relativity"
    return (
        f"The severity's offset in `{multiplier(offset).title}` is taken as {taken}, which is not certain: "
        f"{reason}. To settle it, give the severity fit its number of claims as `exposure=`, or fit `cost / "
        "N` with the weights `N`."
    )


def _count_offset(
    severity: Model, frequency: Model, sums: tuple[Totals | None, Totals | None], doubts: list[str]
) -> Node | None:
    recipe = severity.recipe
    named = (
        [_count_of(frequency)]
        if recipe.weights is None
        else [column_node(recipe.weights), _count_of(frequency)]
    )
    for offset in recipe.formula.offsets:
        if multiplier(offset).key in {node.key for node in named}:
            return offset
    if is_weighted_ratio(recipe.formula, recipe.weights):
        return None
    own, counted = sums
    if own is not None and counted is not None:
        return _by_its_sum(severity, counted.weighted, own.weight, doubts)
    # A file of format 1 has no sums to go by, so the exposure stays the one that it had.
    imposed = {offset.key for offset in recipe.roles.imposed}
    candidates = [o for o in recipe.formula.offsets if o.key not in imposed and recipe.scope.varies(o)]
    if not candidates:
        return None
    is_count = recipe.weights is None and (own is None or _sum_if_counts(severity, candidates[0]) is not None)
    if own is None or is_count:
        doubts.append(_doubt(candidates[0], is_count, "a model saved in format 1 has no sums to check it by"))
    return candidates[0] if is_count else None


def per_claim(severity: Model, totals: Totals | None, frequency: Model, counted: Totals | None) -> PerClaim:
    """`totals` are the sums of the severity's rows, and `counted` those of the frequency's."""
    recipe = severity.recipe
    doubts: list[str] = []
    if recipe.exposure_column is not None:
        roles = Roles(column_node(recipe.exposure_column), recipe.formula.offsets)
        extent = severity.schema.extent(column_node(recipe.exposure_column))
        if is_weighted_ratio(recipe.formula, recipe.weights) or extent is not None and not extent.whole:
            doubts.append(
                "The severity's `exposure=` is taken as its number of claims, so "
                f"`{recipe.exposure_column}` is not in the price, though it does not look like that number. "
                "If it is an index, write it as an offset: "
                f"`offset(log({quote_name(recipe.exposure_column)}))`."
            )
    else:
        roles = with_exposure_offset(
            recipe.formula, _count_offset(severity, frequency, (totals, counted), doubts)
        )
    counts = set(frequency.recipe.scope.columns([_count_of(frequency)], learning=False))
    for offset in roles.imposed:
        if mixed_in := counts & set(recipe.scope.columns([offset], learning=False)):
            raise InputError(
                f"The severity's `offset({offset.text})` holds the number of claims `{min(mixed_in)}`, "
                "which a new policy does not have. Give it an offset of its own, "
                f"`offset(log({min(mixed_in)}))`."
            )
    model = severity.with_roles(roles)
    if totals is None:
        return PerClaim(model, np.nan, np.nan, doubts)
    count = None if roles.exposure is None else severity.schema.extent(roles.exposure)
    if count is None or is_weighted_ratio(recipe.formula, recipe.weights):
        return PerClaim(model, totals.weight, totals.weighted, doubts)
    return PerClaim(model, count.total, totals.response, doubts)
