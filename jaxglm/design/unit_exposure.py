"""A rate is the mean at an exposure of 1, and a further formula may hold the exposure anywhere."""

import numpy as np
import pandas as pd

from jaxglm.data.table import Block
from jaxglm.design.recipe import Recipe
from jaxglm.design.roles import column_node
from jaxglm.formula.evaluate import Evaluator
from jaxglm.formula.syntax import Node


def unit_key(node: Node) -> str:
    """Where a frame holds the node's values at an exposure of 1."""
    return f"{node.key} at unit exposure"


def exposure_columns(recipe: Recipe) -> list[str]:
    unit = recipe.roles.unit(recipe.weights)
    return [] if unit is None else recipe.scope.columns([unit], learning=False)


def exposed_nodes(recipe: Recipe) -> list[Node]:
    """The variables and offsets of the further formulas that read a column of the exposure."""
    if not recipe.further:
        return []
    columns = set(exposure_columns(recipe))
    nodes = [node for _, formula in recipe.further for node in (*formula.variables, *formula.offsets)]
    return [node for node in nodes if columns.intersection(recipe.scope.columns([node], learning=False))]


def unit_values(recipe: Recipe) -> dict[str, float]:
    """By key: the exposure's, and its column's where it is a multiple of one."""
    unit = recipe.roles.unit(recipe.weights)
    assert unit is not None
    values = {unit.key: 1.0}
    if len(columns := exposure_columns(recipe)) == 1:
        key = column_node(columns[0]).key
        one, two, five = Evaluator(
            recipe.scope, Block(pd.RangeIndex(3), {}), {key: np.array([1.0, 2, 5])}
        ).numbers(unit)
        if one > 0 and np.allclose([two, five], [2 * one, 5 * one], 1e-12, 0):
            values[key] = 1 / one
    return values


def has_unit_values(recipe: Recipe) -> bool:
    """Whether the further formulas can be evaluated at an exposure of 1."""
    if not (nodes := exposed_nodes(recipe)):
        return True
    known = unit_values(recipe)
    columns = exposure_columns(recipe)

    def is_settled(node: Node) -> bool:
        is_column = node.kind == "name" and node.value in columns
        return node.key in known or not is_column and all(map(is_settled, node.children))

    return all(map(is_settled, nodes))
