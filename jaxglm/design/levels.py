"""Each variable's levels: finding them in all frames, and coding a frame by them."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxglm.data.columns import Factor, factorize, has_own_order, merge_levels
from jaxglm.data.labels import label_text
from jaxglm.data.matching import match_labels
from jaxglm.design.coding import (
    Contrast,
    Variable,
    variable_names,
)
from jaxglm.design.contrasts import with_contrast
from jaxglm.design.frames import Frame
from jaxglm.design.prior import Prior
from jaxglm.errors import InputError, listing, warn
from jaxglm.formula.evaluate import Scope
from jaxglm.formula.splines import State
from jaxglm.formula.steps import step_names
from jaxglm.formula.syntax import Node, SmoothCall
from jaxglm.formula.tabled import Tabled
from jaxglm.formula.values import not_a_number
from jaxglm.runtime.parts import Parts, total

MAX_LEVELS = 50_000
# With many levels and few rows for each, a column is an identifier or an amount, not a rating factor.
_ROWS_NEEDED_PER_LEVEL = {1_000: 2, 10_000: 10}
# When text looks like amounts.
_FEWEST_AMOUNTS = 4
_MANY_AMOUNTS = 50
_LEVELS_PER_STRAY_WORD = 10
MISSING_MARKS = {"", "-", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none", "missing", "unknown", "#n/a"}


class VariableSummary(NamedTuple):
    """One variable in one frame. Numbers have only a width."""

    width: int
    factor: Factor | None = None
    present: list[Any] | None = None


def _too_many_levels(node: Node, count: int) -> InputError:
    column = node.names[0] if node.names else node.text
    return InputError(
        f"`{node.title}` has at least {count:,} levels, too many for a rating factor on these rows. If it "
        f"identifies policies, use `(1 | {column})` in `jg.glmm`; if it holds amounts, convert it to numbers."
    )


def _look(nodes: list[Node], frame: Frame) -> list[VariableSummary] | None:
    looks = []
    for node in nodes:
        value = frame.values[node.key]
        if isinstance(value, Factor):
            present = value.present()
            if len(present) > MAX_LEVELS:
                _check_text(node, present, value.kind)
                raise _too_many_levels(node, len(present))
            looks.append(VariableSummary(1, value[:0], present))
        else:
            looks.append(VariableSummary(1 if value.ndim == 1 else value.shape[1]))
    return looks if frame.size else None


def _check_text(node: Node, levels: list[Any], kind: str) -> None:
    """Amounts that were read as text must not become a factor in silence."""
    if (
        node.kind != "name"
        or len(levels) < _FEWEST_AMOUNTS
        or not all(isinstance(level, str) for level in levels)
    ):
        return
    words = [level for level in levels if not_a_number(level.replace(",", "."))]
    if len(words) > max(1, len(levels) / _LEVELS_PER_STRAY_WORD) or any(
        level[:1] == "0" and level[1:2].isdigit() for level in levels
    ):
        return
    marks = bool(words) and all(word.strip().lower() in MISSING_MARKS for word in words)
    fractions = any(("." in level or "," in level) and level not in words for level in levels)
    many = len(levels) > _MANY_AMOUNTS
    if marks or many and (fractions or kind == "text"):
        message = (
            f"`{node.title}` holds numbers as "
            f"text{f', and {listing(map(repr, words), 3)}' if words else ''}, which makes a "
            f"factor of {len(levels):,} levels. Convert it to numbers, "
            f"or write `factor({node.text})` to keep the levels."
        )
        if many and (words or fractions):
            raise InputError(message)
        warn(message)


def _learnt_variable(node: Node, name: str, look: VariableSummary, state: State) -> Variable:
    """A smooth or `steps`. It keeps every level that it has learnt, with or without rows."""
    levels = None if look.factor is None else list(state.get("new", look.factor.labels))
    if levels is not None and len(levels) < 2:
        raise _one_level(name, levels)
    if isinstance(node, SmoothCall):
        return Variable(node, name, levels, width=look.width, kind="smooth", skips_first=state["skips_first"])
    names = step_names(state)
    return Variable(
        node, name, levels, contrast=Contrast(names, np.tri(len(names) + 1, len(names), -1)), kind="steps"
    )


def _one_level(name: str, levels: list[Any]) -> InputError:
    return InputError(
        f"`{name}` has only one level, {levels[0]!r}, in the rows used. Drop it from the formula."
    )


def _variable(node: Node, name: str, looks: list[VariableSummary], rows: int) -> tuple[Variable, Hashable]:
    """The variable, and the base that `relevel` asked for."""
    factors = [look.factor for look in looks if look.factor is not None]
    if not factors:
        return Variable(node, name, width=looks[0].width), None
    if len(factors) < len(looks):
        raise InputError(
            f"`{name}` holds numbers in some parts of the data and labels in others. Give it one type."
        )
    first = factors[0]
    if first.kind == "date":
        raise InputError(
            f"`{name}` holds dates or durations. Write `factor({node.text})`, or compute a number from it."
        )
    used = (
        set(first.labels) if first.kind == "logical" else set().union(*(look.present or () for look in looks))
    )
    levels = merge_levels([factor.labels for factor in factors], used, has_own_order(first))
    _check_text(node, levels, first.kind)
    is_thin = any(
        len(levels) > above and rows < needed * len(levels)
        for above, needed in _ROWS_NEEDED_PER_LEVEL.items()
    )
    if len(levels) > MAX_LEVELS or is_thin:
        raise _too_many_levels(node, len(levels))
    if len(levels) < 2:
        raise _one_level(name, levels)
    if first.contrast is not None:
        return with_contrast(Variable(node, name, levels), first)
    return Variable(node, name, levels), first.base


def learn_variables(
    frames: Parts[Frame], nodes: list[Node], rows: int, scope: Scope
) -> tuple[dict[str, Variable], dict[str, Hashable]]:
    """The variables by key, and the bases that `relevel` asked for."""
    names = variable_names(nodes, scope)
    looks = [look for look in frames.gather(functools.partial(_look, nodes)) if look is not None]
    variables = {}
    asked = {}
    for i, node in enumerate(nodes):
        if scope.function(node).learn_last is not None:
            variables[node.key] = _learnt_variable(node, names[node.key], looks[0][i], scope.states[node.key])
            continue
        variables[node.key], level = _variable(node, names[node.key], [look[i] for look in looks], rows)
        if level is not None:
            asked[node.key] = level
    return variables, asked


def with_prior_levels(variable: Variable, prior: Prior) -> Variable:
    """A factor with the prior's levels that have no rows, since a lasso leaves their rates as they are."""
    node = variable.node
    column = node.children[0] if node.calls("factor", "as.factor") and len(node.children) == 1 else node
    if variable.levels is None or variable.contrast is not None or column.kind != "name":
        return variable
    labels = prior.labels(column.value)
    places = match_labels(labels, variable.levels, column.value, lenient=True)
    absent = [label for label, place in zip(labels, places, strict=True) if place < 0]
    is_text = isinstance(variable.levels[0], str)
    return dataclasses.replace(
        variable, levels=[*variable.levels, *(map(label_text, absent) if is_text else absent)]
    )


def codes_of(
    variables: Mapping[str, Variable], frame: Frame, rows: slice | np.ndarray = slice(None)
) -> dict[str, np.ndarray]:
    """A level that `variables` lack gets the code -1."""
    codes = {}
    for key, variable in variables.items():
        value = frame.values[key][rows]
        if variable.levels is not None:
            codes[key] = factorize(value).codes_in(variable.levels)
        elif not isinstance(value, Factor):
            codes[key] = np.asarray(value) if isinstance(value, Tabled) else value
        elif value.kind == "logical" or not len(value):
            codes[key] = value.codes
        else:
            raise InputError(
                f"`{variable.name}` held numbers in the fit, "
                f"but here it holds labels such as {value.present()[0]!r}. "
                "Convert it to numbers."
            )
    return codes


def unseen_levels(
    variables: Mapping[str, Variable], frame: Frame, codes: Mapping[str, np.ndarray]
) -> dict[str, dict[str, int]]:
    """For each factor, the labels of the frame that it lacks."""
    return {
        variable.name: dict.fromkeys(map(_shown, factorize(frame.values[key][codes[key] < 0]).present()), 1)
        for key, variable in variables.items()
        if variable.levels is not None and codes[key].min(initial=0) < 0
    }


def _shown(label: Hashable) -> str:
    return repr(label) if isinstance(label, str) else label_text(label)


def refuse_unseen(found: list[dict[str, dict[str, int]]], advice: str) -> None:
    for name, labels in (total(found) or {}).items():
        raise InputError(
            f"`{name}` has {'a level' if len(labels) == 1 else 'levels'} that the fit did not see: "
            f"{listing(labels)}. {advice}"
        )
