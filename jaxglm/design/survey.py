"""Choosing each base level, from the sizes of the cells and from which of them have a finite estimate."""

import dataclasses
import functools
import math
from collections.abc import Collection, Hashable, Mapping

import numpy as np

from jaxglm.data.matching import match_labels
from jaxglm.design.coding import (
    Coding,
    Variable,
    cell_of,
    check_size,
    contrast_rule,
    term_name,
)
from jaxglm.design.frames import Frame
from jaxglm.design.levels import codes_of, learn_variables, with_prior_levels
from jaxglm.design.reading import ModelFrames
from jaxglm.errors import InputError, listing, nearest
from jaxglm.formula.terms import Formula
from jaxglm.runtime.parts import Parts

Base = str | Mapping[str, Hashable]
Boundaries = tuple[float | None, float | None]


Cross = tuple[Variable, ...]


def cell_totals(
    frames: Parts[Frame],
    crosses: list[Cross],
    measure: str,
    edge: float | None = None,
) -> list[np.ndarray]:
    """For each cell of each cross: `size` (exposure, else weight, else rows) or its `rows` off an edge."""

    def count(frame: Frame) -> list[np.ndarray]:
        rows = np.arange(frame.size) if edge is None else np.flatnonzero(frame.response != edge)
        codes = codes_of({factor.key: factor for cross in crosses for factor in cross}, frame, rows)
        size = None if measure == "rows" else frame.sizes()
        return [
            np.bincount(cell_of(cross, codes, len(rows)), size, math.prod(f.size for f in cross))
            for cross in crosses
        ]

    return frames.sum(count) if crosses else []


def _chosen_bases(
    base: Base, variables: Mapping[str, Variable], asked: dict[str, Hashable]
) -> dict[str, int]:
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
    """Finds which cells have a response away from each boundary. The others need an infinite coefficient.

    That is not so for a smooth, nor for the variables with the keys in `held`, which a penalty or a
    restriction holds.
    """

    def __init__(
        self,
        frames: Parts[Frame],
        formula: Formula,
        variables: Mapping[str, Variable],
        boundaries: Boundaries,
        held: Collection[str] = (),
    ):
        self.held = {*held, *(key for key, variable in variables.items() if variable.kind == "smooth")}
        self.frames = frames
        self.boundaries = boundaries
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
                # The first block usually shows that no cell is empty.
                counts = cell_totals(self.frames.first(), list(self.crosses.values()), "rows", edge)
                if len(self.frames) > 1 and not all(count.all() for count in counts):
                    counts = cell_totals(self.frames, list(self.crosses.values()), "rows", edge)
                for keys, count in zip(self.crosses, counts, strict=True):
                    pulls[keys] += sign * (count == 0) * self.held.isdisjoint(keys)
        return pulls

    @functools.cached_property
    def _sizes(self) -> dict[tuple[str, ...], np.ndarray]:
        return dict(
            zip(self.crosses, cell_totals(self.frames, list(self.crosses.values()), "size"), strict=True)
        )

    def estimable_base(self, cross: Cross, wanted: int | None, largest: bool) -> int:
        """The cell asked for, else the first or largest, but never one that has no rows or no finite
        estimate.
        """
        pull = self.boundary_cells[_keys(cross)]
        is_held = not self.held.isdisjoint(_keys(cross))
        if (
            not largest
            and not is_held
            and self.boundaries != (None, None)
            and not pull.any()
            and self.boundaries[1] is None
        ):
            return wanted or 0  # every cell has a claim
        size = self._sizes[_keys(cross)] if largest or len(cross) > 1 or pull.any() or is_held else pull + 1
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
    read: ModelFrames,
    base: Base,
    boundaries: Boundaries,
    held: Collection[str] = (),
    formula: Formula | None = None,
    penalised: Collection[str] = (),
) -> tuple[Coding, Survey]:
    """For the mean's formula, unless another is given. `penalised` has the keys of a lasso's variables."""
    frames = read.frames
    formula = formula or read.recipe.formula
    variables, asked = learn_variables(frames, formula.variables, read.rows, read.recipe.scope)
    if read.recipe.prior is not None:
        variables |= {key: with_prior_levels(variables[key], read.recipe.prior) for key in penalised}
    check_size(formula, variables)
    chosen = _chosen_bases(base, variables, asked)
    survey = Survey(frames, formula, variables, boundaries, held)
    largest = base == "largest"
    for key, variable in variables.items():
        if variable.levels is not None:
            variables[key] = dataclasses.replace(
                variable, base=survey.estimable_base((variable,), chosen.get(key), largest)
            )
    names = {key: variable.name for key, variable in variables.items()}
    base_cells = {}
    rules = contrast_rule(formula, variables)
    for term, (_, needs_base_cell) in zip(formula.terms, rules, strict=True):
        if needs_base_cell:
            cross = tuple(variables[node.key] for node in term)
            corner = int(cell_of(cross, {factor.key: np.array([factor.base]) for factor in cross}, 1)[0])
            free = largest and not any(factor.key in chosen for factor in cross)
            base_cells[term_name(term, names)] = survey.estimable_base(
                cross, None if free else corner, largest
            )
    return Coding(formula, variables, base_cells), survey
