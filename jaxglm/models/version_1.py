"""What a file of format 1 left unsaid: its offsets' roles, and the types that its coding reveals."""

import dataclasses
from typing import Any

from jaxglm.data.schema import ColumnType
from jaxglm.design.coding import Coding
from jaxglm.design.recipe import Recipe
from jaxglm.design.roles import Roles, column_node, is_weighted_ratio, log_offsets, with_exposure_offset
from jaxglm.design.schema import Schema
from jaxglm.formula.syntax import Node
from jaxglm.formula.terms import Formula
from jaxglm.formula.usage import Use


def first_log_roles(
    formula: Formula, weights: str | None, exposure: str | None, counts_claims: bool
) -> Roles:
    """The first log offset was the exposure, even of a rate."""
    candidates = log_offsets(formula)
    is_rate = is_weighted_ratio(formula, weights)
    if exposure is not None:
        return _with_totals(Roles(column_node(exposure), formula.offsets, is_rate), weights, counts_claims)
    if not candidates:
        return Roles(None, formula.offsets, is_rate or counts_claims and weights is not None)
    return _with_totals(with_exposure_offset(formula, candidates[0], is_rate), weights, counts_claims)


def _with_totals(roles: Roles, weights: str | None, counts_claims: bool) -> Roles:
    """A total that is weighted by its own exposure is not multiplied by it again."""
    if counts_claims or weights is None or roles.exposure is None or roles.weights_are_exposure:
        return roles
    return dataclasses.replace(roles, scale_totals=roles.exposure.key != column_node(weights).key)


def _raw_levels(recipe: Recipe, node: Node, levels: list[Any]) -> tuple[str, list[Any]] | None:
    """The column that a factor is made of and that column's own labels, where the factor shows them."""
    while (
        node.calls("factor", "as.factor", "C", "relevel", "group")
        and node.value not in recipe.scope.functions
    ):
        levels = recipe.scope.states.get(node.key, {}).get("old", levels)
        node = next(child for child in node.children if recipe.scope.varies(child))
    return (node.value, levels) if node.kind == "name" else None


def schema_of_version_1(recipe: Recipe, coding: Coding, posterior: dict[str, Any] | None) -> Schema:
    """A column of another type is read as it was then. No number has a range."""
    uses = recipe.uses()
    numbers = {name for name in uses if uses[name] == {Use.NUMBER}}
    factors = []
    for variable in coding.variables.values():
        if variable.levels is not None:
            factors.append((variable.node, variable.levels))
            numbers -= set(variable.node.names)  # a comparison may have gone by the order of categories
        elif variable.node.kind == "name":
            numbers.add(variable.node.value)
    if posterior is not None:
        factors += zip(recipe.grouping, posterior["levels"], strict=True)
    types = dict.fromkeys(sorted(numbers), ColumnType("number", widened=False))
    labels = {}
    for name, levels in filter(None, (_raw_levels(recipe, *factor) for factor in factors)):
        # Any other use may have depended on whether the column was categorical, which was not saved.
        if uses[name] <= {Use.TERM, Use.LEVELS} and all(isinstance(level, str) for level in levels):
            types[name] = ColumnType("text")
            if not any(name in node.names for node in recipe.grouping):
                labels[name] = levels
    return Schema(types, labels)
