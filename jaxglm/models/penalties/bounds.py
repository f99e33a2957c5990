"""`monotone` and `restrict`, as linear constraints on the coefficients that users see."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # which loads `optimize` only when it is used

from jaxglm.data.columns import Factor
from jaxglm.data.labels import label_text
from jaxglm.data.matching import match_labels
from jaxglm.data.table import Block
from jaxglm.design.coding import CodedTerm, Variable
from jaxglm.design.fitted_terms import scan_of
from jaxglm.design.frames import Frame
from jaxglm.design.levels import codes_of
from jaxglm.design.reading import add_variables
from jaxglm.design.roles import column_node
from jaxglm.design.schema import curve_input
from jaxglm.design.survey import cell_totals
from jaxglm.errors import InputError, is_number, listing, nearest, warn
from jaxglm.formula.evaluate import Evaluator
from jaxglm.formula.sample import Sample
from jaxglm.formula.scan import Scan
from jaxglm.formula.syntax import Node
from jaxglm.models.penalties.options import DIRECTIONS, is_named
from jaxglm.models.prepare import Prepared
from jaxglm.runtime.parts import Parts

_LEAST_PIECES = 200
_SHORTEST_PIECE = 1e-6
"""Of the range."""
_NO_CHANGE = 1e-13
_MOST_LEVELS = 2_000
_RATIO_LINKS = ("log", "logit")


class Bound(NamedTuple):
    """`row` times the coefficients of `term` is at least `floor`, or if it `is_equation`, exactly that.

    `words` say so for a summary. Several bounds of one curve share theirs, and each has its `place` on it.
    """

    term: CodedTerm
    row: np.ndarray
    floor: float
    words: str
    is_equation: bool = False
    place: tuple[float, float] | None = None


def _own_term(prepared: Prepared, argument: str, name: str) -> CodedTerm:
    scope = prepared.recipe.scope
    terms = prepared.coding.terms

    def is_own(variable: Variable) -> bool:
        return variable.name == name or is_named(
            variable.node, name, scope.columns([variable.node], learning=False)
        )

    own = [term for term in terms if len(term.variables) == 1 and is_own(term.variables[0])]
    own = own or [
        term
        for term in terms
        if term.is_smooth and len(term.variables) == 2 and term.factors and is_own(term.variables[0])
    ]
    if not own:
        known = [term.name for term in terms if len(term.variables) == 1]
        raise InputError(
            f"`{argument}` names `{name}`, which has no term of its own in the model. {nearest(name, known)}"
        )
    if len(own) > 1:
        raise InputError(
            f"`{argument}` names `{name}`, which has several terms: "
            f"{listing(f'`{term.name}`' for term in own)}. Name one of them, or replace them with one "
            "spline."
        )
    others = [
        term for term in terms if term is not own[0] and any(name in v.node.names for v in term.variables)
    ]
    if others:
        warn(
            f"`{argument}` binds `{own[0].name}` alone. {listing(f'`{term.name}`' for term in others)} can "
            f"still move the price with `{name}`."
        )
    return own[0]


def _level_rows(term: CodedTerm, argument: str) -> np.ndarray:
    """The term's columns at each level of its factor."""
    (factor,) = term.rating_factors
    if factor.size > _MOST_LEVELS:
        raise InputError(
            f"`{argument}` takes a factor of at most {_MOST_LEVELS:,} levels, but `{term.name}` has "
            f"{factor.size:,}. Merge some."
        )
    return term.dense({factor.key: np.arange(factor.size)}, factor.size).T


def _raw_number(prepared: Prepared, variable: Variable) -> tuple[Node, Parts[Frame]] | None:
    """The one column of numbers that a variable is made from, and frames that hold it."""
    columns = prepared.recipe.scope.columns([variable.node], learning=False)
    if (
        len(columns) != 1
        or prepared.read.types[columns[0]].kind != "number"
        or prepared.read.types[columns[0]].categorical
    ):
        return None
    node = column_node(columns[0])
    return node, add_variables(
        prepared.recipe, prepared.read.blocks, prepared.frames, [node], allow_missing=True
    )


def _level_order(prepared: Prepared, factor: Variable) -> np.ndarray:
    """Of the levels that have rows: by the number that they are made from, if there is one."""
    if (raw := _raw_number(prepared, factor)) is None:
        return np.flatnonzero(cell_totals(prepared.frames, [(factor,)], "rows")[0])
    node, frames = raw

    def ends(frame: Frame) -> np.ndarray:
        values = pd.Series(frame.values[node.key], dtype=float)
        by_level = values.groupby(codes_of({factor.key: factor}, frame)[factor.key]).agg(["min", "max"])
        return by_level.reindex(range(factor.size)).to_numpy()

    by_block = np.array(frames.gather(ends))
    low = np.fmin.reduce(by_block[:, :, 0])
    high = np.fmax.reduce(by_block[:, :, 1])
    order = np.argsort(low)[: np.isfinite(low).sum()]
    if (high[order[:-1]] >= low[order[1:]]).any():
        raise InputError(
            f"`monotone` cannot order the levels of `{factor.name}`, since they are not bands of "
            f"`{node.title}`. Use `cut()`."
        )
    return order


def _monotone_levels(prepared: Prepared, term: CodedTerm, sign: int) -> Iterator[Bound]:
    (factor,) = term.rating_factors
    rows = _level_rows(term, "monotone")
    order = _level_order(prepared, factor)
    if factor.kind != "plain":  # a level without rows has a price too
        order = np.arange(factor.size)[:: -1 if order[0] > order[-1] else 1]
    labels = [label_text(level) for level in factor.levels or ()]
    for before, after in zip(order[:-1], order[1:], strict=True):
        yield Bound(
            term,
            sign * (rows[after] - rows[before]),
            0.0,
            f"`{term.name}` is level from {labels[before]} to {labels[after]}",
        )


def _evaluated(prepared: Prepared, node: Node, along: Node, values: np.ndarray) -> np.ndarray:
    block = Block(pd.RangeIndex(len(values)), {})
    value = Evaluator(prepared.recipe.scope, block, {along.key: values}).value(node)
    return value.codes.astype(float) if isinstance(value, Factor) else np.asarray(value, float)


def _input_range(prepared: Prepared, variable: Variable, inner: Node) -> tuple[float, float, int]:
    """The least and the greatest input of a curve, and 1 if that rises with its column or -1 if it falls."""
    if (raw := _raw_number(prepared, variable)) is None:
        frames = add_variables(prepared.recipe, prepared.read.blocks, prepared.frames, [inner])
        return *scan_of(frames, inner).range(), 1
    node, frames = raw
    frames = frames.map(lambda frame: frame.values[node.key][np.isfinite(frame.values[node.key])])  # type: ignore[call-overload]
    values = Sample(frames, lambda _: None, None).tally([Scan(frames, lambda own: own)]).points[:, 0]
    inputs = _evaluated(prepared, inner, node, values)
    changes = np.diff(inputs)
    if (changes > 0).any() and (changes < 0).any():
        raise InputError(
            f"`monotone` cannot bind `{variable.name}`, since `{inner.text}` both rises and falls with "
            f"`{node.title}`."
        )
    return float(inputs.min()), float(inputs.max()), -1 if (changes < 0).any() else 1


def _pieces(prepared: Prepared, variable: Variable, low: float, high: float) -> tuple[np.ndarray, int]:
    """The ends of short stretches on each of which the curve is one polynomial, and its degree."""
    state = prepared.recipe.scope.states[variable.key]
    state = state["margins"][0] if "margins" in state else state
    knots = np.array([*state.get("knots", ()), *state.get("boundary", ())])
    ends = np.union1d(np.linspace(low, high, _LEAST_PIECES + 1), knots[(knots > low) & (knots < high)])
    is_apart = np.append(np.diff(ends) > _SHORTEST_PIECE * (high - low), True)
    return np.append(low, ends[is_apart][1:]), state.get("degree", variable.width if "norms" in state else 3)


def _monotone_curve(prepared: Prepared, term: CodedTerm, sign: int) -> Iterator[Bound]:
    """A polynomial rises wherever its Bernstein coefficients do, and on a short stretch hardly less will do."""
    variable = term.variables[0]
    scope = prepared.recipe.scope
    inner = curve_input(scope, variable.node)
    if inner is variable.node and variable.width > 1:
        raise InputError(f"`monotone` cannot bind `{term.name}`, which is no curve in one number.")
    low, high, orientation = _input_range(prepared, variable, inner)
    if inner is variable.node or scope.states[variable.key].get("bs") == "re":
        yield Bound(term, np.full(1, sign * orientation, float), 0.0, f"`{term.name}` is flat")
        return
    ends, degree = _pieces(prepared, variable, low, high)
    shares = np.linspace(0, 1, degree + 1)
    powers = np.arange(degree + 1)
    bernstein = (
        [math.comb(degree, k) for k in powers]
        * shares[:, None] ** powers
        * (1 - shares[:, None]) ** powers[::-1]
    )
    points = ends[:-1, None] + np.diff(ends)[:, None] * shares
    columns = _evaluated(prepared, variable.node, inner, points.ravel()).reshape(*points.shape, -1)
    rises = np.diff(np.linalg.solve(bernstein, columns), axis=1) * sign * orientation
    labels = term.cell_labels()
    for cell, positions in enumerate(term.columns):
        if positions[0] < 0:
            continue
        words = f"`{term.name}` is flat" + (f" for {label_text(labels[cell])}" if term.factors else "")
        for start, stop, own in zip(ends[:-1], ends[1:], rises, strict=True):
            for rise in own[np.abs(own).max(axis=1) > _NO_CHANGE * np.abs(columns).max()]:
                row = np.zeros(len(term.positions))
                row[positions - term.positions[0]] = rise / np.linalg.norm(rise)
                yield Bound(term, row, 0.0, words, place=(float(start), float(stop)))


def _limits(term: CodedTerm, row: np.ndarray, subject: str, given: Any) -> Iterator[Bound]:
    ends = list(given) if isinstance(given, tuple | list) else [given, given]
    is_valid = (
        len(ends) == 2
        and ends != [None, None]
        and all(end is None or end == math.inf or is_number(end) and end >= 0 for end in ends)
    )
    if not is_valid or ends[0] == math.inf or ends[1] == 0:
        raise InputError(
            f"`restrict` gives {subject} {given!r}. It must be a relativity above 0, or a pair of the least "
            "and the greatest, with None for no limit."
        )
    low = ends[0] or 0
    high = math.inf if ends[1] is None else ends[1]
    if low > high:
        raise InputError(
            f"The limits that `restrict` gives {subject} contradict each other: {low:g} is above {high:g}."
        )
    if not row.any():
        if not low <= 1 <= high:
            raise InputError(
                f"`restrict` gives {subject} {given!r}, but that is the base level, whose relativity is 1. "
                "Choose another with `base=`."
            )
    elif low == high:
        yield Bound(term, row, math.log(low), f"{subject} is fixed at {low:g}", is_equation=True)
    else:
        if low > 0:
            yield Bound(term, row, math.log(low), f"{subject} is at its least, {low:g}")
        if high < math.inf:
            yield Bound(term, -row, -math.log(high), f"{subject} is at its greatest, {high:g}")


def _restricted(prepared: Prepared, name: str, given: Any) -> Iterator[Bound]:
    link = prepared.options.choice.family.link.name
    if link not in _RATIO_LINKS:
        raise InputError(
            f'`restrict` gives `{name}` relativities, which the {link} link does not have. Use link="log".'
        )
    term = _own_term(prepared, "restrict", name)
    if not term.has_only_factors or len(term.variables) > 1:
        variable = term.variables[0]
        if len(term.positions) > 1 or isinstance(given, Mapping):
            raise InputError(
                "`restrict` takes a dict of levels for a factor, and one relativity or pair for a plain "
                f"number. `{term.name}` was given {given!r}."
            )
        if variable.name != name and not is_named(variable.node, name, ()):
            raise InputError(
                f"`{term.name}` has no one relativity for each unit of `{name}`. In `restrict`, name "
                f"`{term.name}` itself."
            )
        yield from _limits(term, np.ones(1), f"`{term.name}`", given)
        return
    (factor,) = term.rating_factors
    levels = factor.levels or []
    if not isinstance(given, Mapping):
        raise InputError(
            f"`{term.name}` is a factor, so `restrict` needs a dict of its levels, such as "
            f"`{{{levels[-1]!r}: 1.1}}`."
        )
    rows = _level_rows(term, "restrict")
    for (level, limits), place in zip(given.items(), match_labels(list(given), levels, name), strict=True):
        if place < 0:
            raise InputError(
                f"`restrict` names the level {level!r}, which `{term.name}` lacks. It has "
                f"{listing(map(repr, levels))}."
            )
        yield from _limits(
            term, rows[place] - rows[factor.base], f"`{term.name}` {label_text(levels[place])}", limits
        )


def _check_agreement(term: CodedTerm, bounds: list[Bound]) -> None:
    if not any(bound.floor for bound in bounds):
        return
    both_ways = [
        (sign * bound.row, sign * bound.floor)
        for bound in bounds
        for sign in ((-1, 1) if bound.is_equation else (-1,))
    ]
    rows, ceilings = map(np.array, zip(*both_ways, strict=True))
    options = {"primal_feasibility_tolerance": 1e-10}
    if not scipy.optimize.linprog(
        np.zeros(rows.shape[1]), rows, ceilings, bounds=(None, None), options=options
    ).success:
        raise InputError(
            f"The constraints on `{term.name}` contradict each other. Loosen its `restrict`, or drop its "
            "`monotone`."
        )


def bounds_of(prepared: Prepared) -> list[Bound]:
    options = prepared.options
    bounds: list[Bound] = []
    directions: dict[str, str] = {}
    for name, direction in (options.monotone or {}).items():
        term = _own_term(prepared, "monotone", name)
        if directions.setdefault(term.name, direction) != direction:
            raise InputError(
                f"The constraints on `{term.name}` contradict each other: `monotone` names it twice."
            )
        is_factor = term.has_only_factors and len(term.variables) == 1
        bounds += (_monotone_levels if is_factor else _monotone_curve)(prepared, term, DIRECTIONS[direction])
    for name, given in (options.restrict or {}).items():
        bounds += _restricted(prepared, name, given)
    for term in prepared.coding.terms:
        _check_agreement(term, [bound for bound in bounds if bound.term is term])
    return bounds


def binds_in_words(binding: list[Bound]) -> list[str]:
    """Neighbouring stretches of a curve are joined."""
    stretches: dict[str, list[list[float]]] = {}
    for bound in binding:
        own = stretches.setdefault(bound.words, [])
        if bound.place is not None and own and own[-1][1] >= bound.place[0]:
            own[-1][1] = bound.place[1]
        elif bound.place is not None:
            own.append(list(bound.place))
    return [
        f"{words} {' and '.join(f'from {start:.4g} to {stop:.4g}' for start, stop in own)}".strip()
        for words, own in stretches.items()
    ]
