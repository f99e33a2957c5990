"""What a lasso has left of each term, written as terms that need no penalty."""

import itertools
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from jaxglm.data.dates import is_date
from jaxglm.data.labels import label_text
from jaxglm.design.coding import CodedTerm, Variable
from jaxglm.errors import is_number
from jaxglm.formula.syntax import Node
from jaxglm.formula.values import not_a_number
from jaxglm.models.model import Model
from jaxglm.models.penalties.all_levels import has_all_levels, whole_size
from jaxglm.models.penalties.restrict import restricted_levels
from jaxglm.models.penalties.surviving import NO_DIFFERENCE, band_labels, band_of_each_level, unused_name

_MOST_LEVELS_IN_A_NAME = 3


class Selected(NamedTuple):
    """The `terms` in one term's place, each as the texts of its variables.

    If they are a factor with merged levels, `levels` has the new label of each old level.
    """

    terms: list[list[str]]
    levels: list[Hashable] | None = None


def _quoted(text: str) -> str:
    escaped = text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n").replace("\t", "\\t")
    return f'"{escaped}"'


def _constant(label: Hashable) -> str:
    """Anything that the formula cannot hold exactly is matched by its text."""
    if isinstance(label, bool):
        return str(label).upper()
    text = label_text(label)
    return text if is_number(label) and float(text) == label else _quoted(text)


def _vector(items: Iterator[str]) -> str:
    return f"c({', '.join(items)})"


def _grouped(text: str, old: list[Hashable], new: list[Hashable]) -> str:
    members: dict[Hashable, list[Hashable]] = {}
    for level, label in zip(old, new, strict=True):
        members.setdefault(label, []).append(level)
    merged = [
        f"{_quoted(str(name))} = {_vector(map(_constant, own))}"
        for name, own in members.items()
        if len(own) > 1
    ]
    return f"group({text}, {', '.join(merged)})"


def _merged_factor(model: Model, factor: Variable, effects: np.ndarray) -> Selected:
    old = factor.levels or []
    order = np.argsort(effects)
    groups = np.empty(len(old), int)
    groups[order] = np.append(0, np.cumsum(np.diff(effects[order]) > NO_DIFFERENCE))
    if groups.max() == 0:
        return Selected([])
    # Merged with others, a restricted level would hold them to its limits too.
    for place in restricted_levels(model).get(factor, ()):
        if groups[place] != groups[factor.base]:
            groups[place] = groups.max() + 1
    new = list(old)
    rows = _have_rows(model, factor)
    for group in np.flatnonzero(np.bincount(groups, rows) > 1):
        places = np.flatnonzero(groups == group)
        texts = [label_text(old[place]) for place in places if rows[place]]
        is_short = len(texts) <= _MOST_LEVELS_IN_A_NAME
        name = unused_name("+".join(texts) if is_short else f"{texts[0]}+{len(texts) - 1} others", old + new)
        for place in places:
            new[place] = name
    seen = list(itertools.compress(old, rows))
    merged = list(itertools.compress(new, rows))
    if len(set(merged)) < 2:
        return Selected([])
    if len(set(merged)) == len(seen):
        return Selected([[factor.node.text]], list(old))
    return Selected([[_grouped(factor.node.text, seen, merged)]], new)


def _have_rows(model: Model, factor: Variable) -> list[bool]:
    """A lasso also lists the prior's levels that had no rows, which a fit without it cannot."""
    levels = factor.levels or []
    seen = (
        model.schema.labels(factor.name) if model.recipe.prior and factor.name in model.schema.types else None
    )
    return [seen is None or level in seen for level in levels]


def _merged_steps(model: Model, steps: Variable, jumps: np.ndarray) -> Selected:
    survives = np.abs(jumps) > NO_DIFFERENCE
    if survives.all() or not survives.any():
        return Selected([[steps.node.text]] if survives.any() else [])
    scope = model.recipe.scope
    state = scope.states[steps.key]
    labels = band_labels(state, survives)
    new = [labels[band] for band in band_of_each_level(survives)]
    column = scope.inputs(steps.node)[0].text
    if "breaks" not in state:
        return Selected([[f"steps({_grouped(column, state['new'], new)})"]], new)
    breaks = _vector(map(_constant, itertools.compress(state["breaks"], survives)))
    return Selected([[f"steps({column}, breaks = {breaks})"]], new)


def _condition(model: Model, variable: Variable, place: int) -> str:
    """Where one of a factor's or of `steps`' penalised columns is 1."""
    levels = variable.levels or []
    if variable.kind == "steps":
        scope = model.recipe.scope
        state = scope.states[variable.key]
        node = scope.inputs(variable.node)[0]
        if "breaks" in state:
            column = f"({node.text})" if node.kind in ("chain", "prefix") else node.text
            return f"{column} >= {_constant(state['breaks'][place])}"
        # `%in%` would price a missing value as the first level.
        return f"({' | '.join(_equals(node, level) for level in levels[place + 1 :])})"
    return _equals(variable.node, levels[place])


def _equals(node: Node, level: Hashable) -> str:
    # A comparison with what looks like a date or a number would change how the column is read.
    is_word = isinstance(level, str) and not_a_number(level) and not is_date(level)
    if is_word or isinstance(level, bool):
        return f"{node.text} == {_constant(level)}"
    return f"as.character({node.text}) == {_quoted(label_text(level))}"


def _has_cells(variable: Variable) -> bool:
    """Whether a formula can name each of its penalised columns, as it cannot a spline's."""
    return variable.kind == "steps" or has_all_levels(variable)


def _active_cells(term: CodedTerm, effects: np.ndarray) -> np.ndarray:
    is_active = np.abs(effects) > (NO_DIFFERENCE if term.has_only_factors else 0.0)
    by_variable = is_active.reshape([whole_size(variable) for variable in term.variables], order="F")
    others = tuple(axis for axis, variable in enumerate(term.variables) if not _has_cells(variable))
    return np.asarray(by_variable.any(axis=others))


def _cell_terms(model: Model, term: CodedTerm, is_active: np.ndarray) -> Selected:
    """A term for each cell that the lasso has kept, since merging a factor's levels cannot single one out."""
    factors = list(filter(_has_cells, term.variables))
    numbers = [variable.node.text for variable in term.variables if not _has_cells(variable)]
    terms = []
    for cell in np.argwhere(is_active):
        conditions = [_condition(model, factor, place) for factor, place in zip(factors, cell, strict=True)]
        if numbers:
            terms.append([*(f"as.numeric({condition})" for condition in conditions), *numbers])
        else:
            terms.append([f"I({' & '.join(conditions)})"])
    return Selected(terms)


def selected_terms(model: Model) -> dict[CodedTerm, Selected]:
    """For each of the model's terms, in their order."""
    assert model.penalisation is not None and model.options.penalty is not None
    selects = model.options.penalty.l1_ratio > 0
    effects = {name: np.array(own) for name, own in model.penalisation.effects.items() if selects}
    terms = model.coding.terms
    whole = [
        term
        for term in terms
        if term.name not in effects
        or len(term.variables) > 1
        and _active_cells(term, effects[term.name]).all()
    ]

    def selected(term: CodedTerm) -> Selected:
        # An interaction that stays whole spans its margins, so merging their levels would only alias it.
        if any(
            term.keys <= other.keys
            and all(has_all_levels(v) for v in other.variables if v.key not in term.keys)
            for other in whole
        ):
            return Selected([[variable.node.text for variable in term.variables]])
        first = term.variables[0]
        if not any(map(_has_cells, term.variables)):
            return Selected([[v.node.text for v in term.variables]] if effects[term.name].any() else [])
        if len(term.variables) > 1:
            return _cell_terms(model, term, _active_cells(term, effects[term.name]))
        if first.kind == "steps":
            return _merged_steps(model, first, effects[term.name])
        return _merged_factor(model, first, effects[term.name])

    return {term: selected(term) for term in terms}
