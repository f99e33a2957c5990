"""`monotone`, as bounds on the levels of a factor or along a curve."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxglm.data.columns import Factor
from jaxglm.data.labels import label_text
from jaxglm.data.table import Block
from jaxglm.design.coding import CodedTerm, Variable
from jaxglm.design.fitted_terms import scan_of
from jaxglm.design.frames import Frame
from jaxglm.design.levels import codes_of
from jaxglm.design.reading import add_variables
from jaxglm.design.roles import column_node
from jaxglm.design.schema import curve_input
from jaxglm.design.survey import cell_totals
from jaxglm.errors import InputError
from jaxglm.formula.evaluate import Evaluator
from jaxglm.formula.sample import Sample
from jaxglm.formula.scan import Scan
from jaxglm.formula.syntax import Node
from jaxglm.models.penalties.bounds import Bound, Stretch, level_rows, own_term
from jaxglm.models.penalties.lasso_columns import penalised_terms
from jaxglm.models.penalties.options import DIRECTIONS
from jaxglm.models.prepare import Prepared
from jaxglm.runtime.parts import Parts

_LEAST_PIECES = 200
_SHORTEST_PIECE = 1e-6
"""Of the range."""
_NO_CHANGE = 1e-13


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


def _numbers(node: Node, frame: Frame) -> np.ndarray:
    """A refit reads a column that only made a factor as labels."""
    column = frame.values[node.key]
    if isinstance(column, Factor):
        return np.append(np.array(column.labels, float), np.nan)[column.codes]
    return np.asarray(column, float)


def _level_order(prepared: Prepared, factor: Variable) -> np.ndarray:
    """Of the levels that have rows: by the number that they are made from, if there is one."""
    if (raw := _raw_number(prepared, factor)) is None:
        return np.flatnonzero(cell_totals(prepared.frames, [(factor,)], "rows")[0])
    node, frames = raw

    def ends(frame: Frame) -> np.ndarray:
        values = pd.Series(_numbers(node, frame))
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


def _with_empty_levels(order: np.ndarray, size: int) -> np.ndarray:
    """They have a place only if the others run in the order of the levels, or against it."""
    if (np.diff(order) > 0).all():
        return np.arange(size)
    if (np.diff(order) < 0).all():
        return np.arange(size)[::-1]
    return order


def _monotone_levels(prepared: Prepared, term: CodedTerm, sign: int) -> Iterator[Bound]:
    (factor,) = term.rating_factors
    rows = level_rows(term, "monotone")
    order = _level_order(prepared, factor)
    penalty = prepared.options.penalty
    if term.is_smooth or (penalty is not None and term in penalised_terms(prepared, penalty)):
        order = _with_empty_levels(order, factor.size)  # a penalty gives them a price too
    labels = [label_text(level) for level in factor.levels or ()]
    for before, after in zip(order[:-1], order[1:], strict=True):
        yield Bound(
            term,
            sign * (rows[after] - rows[before]),
            0.0,
            f"`{term.name}` is level",
            place=Stretch(labels[before], labels[after]),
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
    finite = frames.map(lambda frame: _numbers(node, frame)).map(lambda own: own[np.isfinite(own)])
    values = Sample(finite, lambda _: None, None).tally([Scan(finite, lambda own: own)]).points[:, 0]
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
    """A polynomial rises if its Bernstein coefficients do, and on a short stretch hardly less will do."""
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
                yield Bound(term, row, 0.0, words, place=Stretch(float(start), float(stop)))


def monotone_bounds(prepared: Prepared) -> Iterator[Bound]:
    directions: dict[str, str] = {}
    for name, direction in (prepared.options.monotone or {}).items():
        term = own_term(prepared, "monotone", name)
        if directions.setdefault(term.name, direction) != direction:
            raise InputError(
                f"The constraints on `{term.name}` contradict each other: `monotone` names it twice."
            )
        # The direction is the mean's, and under a link such as the inverse the linear predictor goes the
        # other way.
        sign = DIRECTIONS[direction] * (1 if prepared.options.choice.family.link.rises else -1)
        if term.has_only_factors and len(term.variables) == 1:
            yield from _monotone_levels(prepared, term, sign)
        else:
            yield from _monotone_curve(prepared, term, sign)
