"""The same means from fewer columns: each curve that stands alone becomes one column, its own value."""

import dataclasses
from collections import Counter

import numpy as np

from jaxglm.design.coding import CodedTerm, Coding, Variable
from jaxglm.formula.summed import summed_state
from jaxglm.models.model import Estimates, Model


def _lone_curves(model: Model) -> list[CodedTerm]:
    scope = model.recipe.scope
    terms = model.coding.terms
    in_terms = Counter(key for term in terms for key in term.keys)
    in_nodes = Counter(inner.key for node in model.recipe.nodes() for inner in node.walk())

    def is_curve(variable: Variable) -> bool:
        node = variable.node
        is_basis = variable.levels is None and variable.width > 1 and scope.function(node).is_basis
        return is_basis and len(scope.inputs(node)) == 1 and in_terms[node.key] == in_nodes[node.key] == 1

    return [term for term in terms if len(term.variables) == 1 and is_curve(term.variables[0])]


def with_summed_curves(model: Model) -> Model:
    """A model for point predictions alone. One whose rows need checks against its design stays as it is."""
    estimates = model.estimates
    if model.joint is not None or estimates.edge_distance or not estimates.estimable.all():
        return model
    scope = model.recipe.scope
    states = dict(scope.states)
    variables = dict(model.coding.variables)
    coefficients = estimates.finite.copy()
    is_kept = np.ones(len(coefficients), bool)
    for term in _lone_curves(model):
        (own,) = term.variables
        states[own.key] = summed_state(
            scope.function(own.node).apply, states[own.key], coefficients[term.positions]
        )
        variables[own.key] = dataclasses.replace(own, width=1)
        coefficients[term.positions[0]] = 1.0
        is_kept[term.positions[1:]] = False
    if is_kept.all():
        return model
    none = np.zeros(is_kept.sum(), bool)
    return dataclasses.replace(
        model,
        recipe=dataclasses.replace(model.recipe, scope=dataclasses.replace(scope, states=states)),
        coding=Coding(model.coding.formula, variables, model.coding.base_cells),
        estimates=Estimates(
            coefficients[is_kept], None, none, none, np.zeros((len(none), 0)), shift=estimates.shift
        ),
    )
