"""Looking over all frames: refusing bad rows, finding the levels, and choosing each base."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxglm.data.columns import Factor, factorize, has_own_order, merge_levels
from jaxglm.data.labels import label_text
from jaxglm.data.matching import match_labels
from jaxglm.design.coding import (
    Coding,
    Variable,
    cell_of,
    check_size,
    contrast_rule,
    term_name,
    variable_names,
)
from jaxglm.design.frames import Findings, Frame, format_messages
from jaxglm.errors import InputError, counted, listing, nearest, warn
from jaxglm.formula.syntax import Node
from jaxglm.formula.terms import Formula
from jaxglm.formula.values import not_a_number
from jaxglm.runtime.parts import Parts, total

MAX_LEVELS = 50_000
_PROBE_ROWS = 1024
MISSING_MARKS = {"", "-", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none", "missing", "unknown", "#n/a"}

Boundaries = tuple[float | None, float | None]


def review(frames: Parts[Frame], missing: str = "drop", allow_empty: bool = False) -> tuple[int, Findings]:
    """Raise and warn for what the frames found. Gives the number of rows kept."""
    rows, found = frames.sum(lambda frame: (frame.size, vars(frame.findings)))
    findings = Findings(**found)
    if findings.errors:
        raise InputError(format_messages(findings.errors)[0])
    gaps = listing(f"`{name}` is missing in {tally}" for name, tally in findings.missing.items())
    if missing == "raise" and findings.missing:
        raise InputError(f'{gaps}. Fill them in, or use missing="drop".')
    if not rows and not allow_empty:
        if not findings.dropped:
            raise InputError("The data has no rows. Check the filter or the file that it came from.")
        reasons = listing(f"{counted(count, 'row')} {reason}" for reason, count in findings.dropped.items())
        raise InputError(
            f"No rows are left after dropping {reasons}. {gaps + '. ' if gaps else ''}Correct the data, "
            "or leave that column out."
        )
    for message in format_messages(findings.warnings):
        warn(message)
    return rows, findings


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
            # A thin sample usually meets every label, which saves counting the rest.
            present = value[:: max(1, len(value) // 2048)].present()
            present = present if len(present) == len(value.labels) else value.present()
            if len(present) > MAX_LEVELS:
                _check_text(node, present, value.kind)
                raise _too_many_levels(node, len(present))
            looks.append(VariableSummary(1, value[:0], present))
        else:
            looks.append(VariableSummary(1 if value.ndim == 1 else value.shape[1]))
    return looks if frame.size else None


def _check_text(node: Node, levels: list[Any], kind: str) -> None:
    """Amounts that were read as text must not become a factor in silence."""
    if node.kind != "name" or len(levels) < 4 or not all(isinstance(level, str) for level in levels):
        return
    words = [level for level in levels if not_a_number(level.replace(",", "."))]
    if len(words) > max(1, len(levels) / 10) or any(
        level[:1] == "0" and level[1:2].isdigit() for level in levels
    ):
        return
    marks = bool(words) and all(word.strip().lower() in MISSING_MARKS for word in words)
    fractions = any(("." in level or "," in level) and level not in words for level in levels)
    many = len(levels) > 50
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


def _variable(node: Node, name: str, looks: list[VariableSummary], rows: int) -> tuple[Variable, Any]:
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
    if (
        len(levels) > MAX_LEVELS
        or len(levels) > 10_000
        and rows < 10 * len(levels)
        or len(levels) > max(1_000, rows / 2)
    ):
        raise _too_many_levels(node, len(levels))
    if len(levels) < 2:
        raise InputError(
            f"`{name}` has only one level, {levels[0]!r}, in the rows used. Drop it from the formula."
        )
    return Variable(node, name, levels), first.base


def codes_of(
    variables: Mapping[str, Variable], frame: Frame, rows: Any = slice(None)
) -> dict[str, np.ndarray]:
    """A level that `variables` lack gets the code -1."""
    codes = {}
    for key, variable in variables.items():
        value = frame.values[key][rows]
        if variable.levels is not None:
            codes[key] = factorize(value).codes_in(variable.levels)
        elif not isinstance(value, Factor):
            codes[key] = value
        elif value.kind == "logical" or not len(value):
            codes[key] = value.codes
        else:
            raise InputError(
                f"`{variable.name}` held numbers in the fit, "
                f"but here it holds labels such as {value.present()[0]!r}. "
                "Convert it to numbers."
            )
    return codes


Cross = tuple[Variable, ...]


def cell_totals(
    frames: Parts[Frame],
    crosses: list[Cross],
    measure: str,
    edge: float | None = None,
    most: int | None = None,
) -> list[np.ndarray]:
    """For each cell of each cross: `size` (exposure, else weight, else rows) or its `rows` off an edge.

    `most` limits the rows counted in each frame, to learn quickly which cells are not empty.
    """

    def count(frame: Frame) -> list[np.ndarray]:
        rows = np.arange(frame.size) if edge is None else np.flatnonzero(frame.response != edge)
        rows = rows[:most]
        codes = codes_of({factor.key: factor for cross in crosses for factor in cross}, frame, rows)
        size = None if measure == "rows" else frame.weight if frame.exposure is None else frame.exposure
        return [
            np.bincount(cell_of(cross, codes, len(rows)), size, math.prod(f.size for f in cross))
            for cross in crosses
        ]

    return frames.sum(count) if crosses else []


def _chosen_bases(base: Any, variables: Mapping[str, Variable], asked: dict[str, Any]) -> dict[str, int]:
    if isinstance(base, Mapping):
        factors = [variable for variable in variables.values() if variable.levels is not None]
        for name, level in base.items():
            named = [f for f in factors if name in (f.name, f.node.text)] or [
                f for f in factors if f.node.names[:1] == (name,)
            ]
            if not named:
                raise InputError(
                    f"`base` names `{name}`, which is no factor of the model. "
                    f"{nearest(name, [f.name for f in factors])}"
                )
            asked.update(dict.fromkeys((factor.key for factor in named), level))
    elif not isinstance(base, str) or base not in ("first", "largest"):
        raise InputError(f'`base` must be "first", "largest" or a dict of column to level, not {base!r}.')
    chosen = {}
    for key, level in asked.items():
        levels = variables[key].levels or []
        chosen[key] = int(match_labels([level], levels, variables[key].name)[0])
        if chosen[key] < 0:
            raise InputError(
                f"`{variables[key].name}` has no level {level!r} to be its base. "
                f"It has {listing(map(repr, levels))}."
            )
    return chosen


class Survey:
    """Finds which cells have a response away from each boundary. The others need an infinite coefficient."""

    def __init__(
        self,
        frames: Parts[Frame],
        formula: Formula,
        variables: Mapping[str, Variable],
        boundaries: Boundaries,
    ):
        self.frames, self.boundaries = frames, boundaries
        crosses = [(variable,) for variable in variables.values()] + [
            tuple(variables[n.key] for n in t) for t in formula.terms
        ]
        self.crosses = {
            _keys(cross): cross for cross in crosses if all(item.levels is not None for item in cross)
        }

    @functools.cached_property
    def boundary_cells(self) -> dict[tuple[str, ...], np.ndarray]:
        """-1 where every response is at the lower boundary, 1 for the upper; 0 if neither, or no rows."""
        pulls = {keys: np.zeros(math.prod(f.size for f in cross)) for keys, cross in self.crosses.items()}
        for sign, edge in zip((-1, 1), self.boundaries, strict=True):
            if edge is not None:
                counts = cell_totals(self.frames, list(self.crosses.values()), "rows", edge, _PROBE_ROWS)
                if not all(count.all() for count in counts):
                    counts = cell_totals(self.frames, list(self.crosses.values()), "rows", edge)
                for keys, count in zip(self.crosses, counts, strict=True):
                    pulls[keys] += sign * (count == 0)
        return pulls

    def estimable_base(self, cross: Cross, wanted: int | None, largest: bool) -> int:
        """The cell asked for, else the first or largest, but never one that has no rows or no finite
        estimate.
        """
        pull = self.boundary_cells[_keys(cross)]
        if not largest and self.boundaries != (None, None) and not pull.any() and self.boundaries[1] is None:
            return wanted or 0  # every cell has a claim
        size = (
            cell_totals(self.frames, [cross], "size")[0]
            if largest or len(cross) > 1 or pull.any()
            else pull + 1
        )
        first_choice = wanted if wanted is not None else int(size.argmax()) if largest else 0
        sound = (pull == 0) & (size > 0)
        if sound[first_choice] or not sound.any() or len(cross) == 1 and not size[first_choice]:
            return first_choice
        return int((size * sound).argmax() if largest else sound.argmax())

    def direction(self, coding: Coding) -> np.ndarray:
        direction = np.zeros(coding.size)
        for term in coding.terms:
            if not term.numerics:
                own = term.columns[:, 0] >= 0
                direction[term.columns[own, 0]] = self.boundary_cells[_keys(term.factors)][own]
        return direction


def _keys(cross: Cross) -> tuple[str, ...]:
    return tuple(variable.key for variable in cross)


def learn_coding(
    frames: Parts[Frame], formula: Formula, rows: int, base: Any, boundaries: Boundaries
) -> tuple[Coding, Survey]:
    nodes, names = formula.variables, variable_names(formula.variables)
    looks = [look for look in frames.gather(functools.partial(_look, nodes)) if look is not None]
    variables, asked = {}, {}
    for i, node in enumerate(nodes):
        variables[node.key], level = _variable(node, names[node.key], [look[i] for look in looks], rows)
        asked.update({} if level is None else {node.key: level})
    check_size(formula, variables)
    chosen, survey = _chosen_bases(base, variables, asked), Survey(frames, formula, variables, boundaries)
    largest = base == "largest"
    for key, variable in variables.items():
        if variable.levels is not None:
            variables[key] = dataclasses.replace(
                variable, base=survey.estimable_base((variable,), chosen.get(key), largest)
            )
    base_cells = {}
    rules = contrast_rule(formula, {key: variable.levels is not None for key, variable in variables.items()})
    for term, (_, needs_base_cell) in zip(formula.terms, rules, strict=True):
        if needs_base_cell:
            cross = tuple(variables[node.key] for node in term)
            corner = int(cell_of(cross, {factor.key: np.array([factor.base]) for factor in cross}, 1)[0])
            free = largest and not any(factor.key in chosen for factor in cross)
            base_cells[term_name(term, names)] = survey.estimable_base(
                cross, None if free else corner, largest
            )
    return Coding(formula, variables, base_cells), survey


def unseen_levels(
    variables: Mapping[str, Variable], frame: Frame, codes: Mapping[str, np.ndarray]
) -> dict[str, dict[str, int]]:
    """For each factor, the labels of the frame that it lacks."""
    return {
        variable.name: dict.fromkeys(map(_shown, factorize(frame.values[key][codes[key] < 0]).present()), 1)
        for key, variable in variables.items()
        if variable.levels is not None and codes[key].min(initial=0) < 0
    }


def _shown(label: Any) -> str:
    return repr(label) if isinstance(label, str) else label_text(label)


def refuse_unseen(found: list[dict[str, dict[str, int]]], advice: str) -> None:
    for name, labels in (total(found) or {}).items():
        raise InputError(
            f"`{name}` has {'a level' if len(labels) == 1 else 'levels'} that the fit did not see: "
            f"{listing(labels)}. {advice}"
        )
