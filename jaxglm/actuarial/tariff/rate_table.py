"""The rate table that a rating engine applies: every term in full, with the keys to find its rows."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.axes import Axis, Curve, unknown_range, variable_on
from jaxglm.actuarial.tariff.keys import (
    GAP_NOTE,
    KEY_COLUMNS,
    Key,
    axis_keys,
    computing_note,
    has_gap,
    landmarks,
    whole_note,
)
from jaxglm.actuarial.tariff.points import MOST_REFINED_CELLS, TOLERANCE, Grid, jumps_between_wholes, refine
from jaxglm.actuarial.tariff.rating import Rating, RatingTerm
from jaxglm.data.labels import label_text
from jaxglm.design.coding import Variable
from jaxglm.design.schema import FEW_VALUES
from jaxglm.errors import is_number
from jaxglm.models.model import Model

FIGURES = ["relativity", "lower", "upper", "frequency", "severity", "exposure", "claims"]
_MOST_CROSSED_WHOLE_NUMBERS = 150
# A surface's cells times its columns bound the memory, and its cells times its knots the time.
_MOST_SURFACE_ENTRIES = 3_000_000
_MOST_SURFACE_DISTANCES = 50_000_000


class ListedTerm(NamedTuple):
    """A term at the points that it is exported at. `error` is the most that interpolation misses by.

    The columns in `whole_only` cannot be interpolated between whole numbers.
    """

    term: RatingTerm
    error: float
    whole_only: tuple[str, ...] = ()


def _users(rating: Rating, term: RatingTerm, axis: Axis) -> list[tuple[Model, Variable]]:
    """The variables that run along an axis, in any term."""
    if term.is_imposed:
        return [
            (model, offset) for model, own in zip(rating.models, term.offsets, strict=True) for offset in own
        ]
    return [
        (model, model.coding.variables[key])
        for model, axes in zip(rating.models, rating.axes, strict=True)
        for key, own in axes.items()
        if axis in own
    ]


def _grid(rating: Rating, term: RatingTerm, curve: Curve, most_whole: int) -> Grid:
    users = _users(rating, term, curve)
    if curve.extent is None and not curve.fixed:
        raise unknown_range(users[0][1].node)
    marks = [mark for model, variable in users for mark in landmarks(model, variable.node) if is_number(mark)]
    points = curve.points
    whole = curve.extent is not None and curve.extent.whole
    if whole and not curve.fixed and points[-1] - points[0] < most_whole:
        points = np.union1d(points, np.arange(np.ceil(points[0]), points[-1]))
    is_smooth = bool(_surfaces(rating, term)) and all(
        variable.kind == "smooth"
        and all(node.kind == "name" for node in model.recipe.scope.inputs(variable.node))
        for model, variable in users
    )
    return Grid(points, whole, curve.fixed, np.unique(np.array(marks, float)), is_smooth)


def _surfaces(rating: Rating, term: RatingTerm) -> list[tuple[Model, Variable]]:
    return [
        (model, variable)
        for model, axes, own in zip(rating.models, rating.axes, term.terms, strict=True)
        for coded in own
        for variable in coded.variables
        if len(axes[variable.key]) > 1
    ]


def _most_cells(rating: Rating, term: RatingTerm) -> int:
    limits = [MOST_REFINED_CELLS]
    for model, variable in _surfaces(rating, term):
        limits.append(_MOST_SURFACE_ENTRIES // variable.width)
        margins = model.recipe.scope.states[variable.key]["margins"]
        limits += [_MOST_SURFACE_DISTANCES // len(own["knots"]) for own in margins if len(own["inputs"]) > 1]
    return min(limits)


def list_term(rating: Rating, term: RatingTerm) -> ListedTerm:
    curves = {place: axis for place, axis in enumerate(term.axes) if isinstance(axis, Curve)}
    if not curves:
        return ListedTerm(term, 0.0)
    levels = math.prod(len(axis.labels) for axis in term.axes if not isinstance(axis, Curve))
    most_whole = FEW_VALUES if len(curves) == 1 else _MOST_CROSSED_WHOLE_NUMBERS
    most_cells = _most_cells(rating, term)
    most_whole = min(most_whole, int((most_cells / levels) ** (1 / len(curves))))
    grids = [_grid(rating, term, curve, most_whole) for curve in curves.values()]

    def at(points: Sequence[np.ndarray], with_missing: bool) -> RatingTerm:
        listed = list(term.axes)
        for (place, curve), own in zip(curves.items(), points, strict=True):
            listed[place] = dataclasses.replace(
                curve.at(own), prices_missing=with_missing and curve.prices_missing
            )
        return term.at(listed)

    def surface(points: Sequence[np.ndarray]) -> np.ndarray:
        return np.moveaxis(rating.surface(at(points, False)), list(curves), range(len(curves)))

    points, error = refine(surface, grids, levels, most_cells)
    whole_only = tuple(
        curve.node.title
        for axis, (curve, grid) in enumerate(zip(curves.values(), grids, strict=True))
        if grid.whole and not grid.is_smooth and jumps_between_wholes(surface, points, axis)
    )
    return ListedTerm(at(points, True), error, whole_only)


def _shown(rating: Rating, term: RatingTerm, axis: Axis, listed: Axis) -> tuple[str, list[Any]]:
    """An axis's title and levels.

    One rising function of an amount shows its own values, in which it is straight.
    """
    if isinstance(listed, Curve) and listed.extent is not None and not term.is_imposed:
        users = _users(rating, term, axis)
        is_one_column = all(
            v.width == 1 and v.kind != "smooth" and v.key == users[0][1].key for _, v in users
        )
        if is_one_column and not (listed.extent.few or listed.fixed or listed.prices_missing):
            values = [variable_on(model, variable, listed) for model, variable in users]
            if (np.diff(values[0]) > 0).all() and all(np.array_equal(other, values[0]) for other in values):
                is_itself = users[0][1].key == axis.node.key
                return users[0][1].node.title, listed.labels if is_itself else values[0].tolist()
    return listed.title, listed.labels


def key_columns(keys: Sequence[Key], slot: int = 1) -> pd.DataFrame:
    """The second column of a cell is in `column_2`, `label_2` and so on."""
    table = pd.DataFrame(keys, columns=KEY_COLUMNS, dtype=object)
    return table if slot == 1 else table.add_suffix(f"_{slot}")


def _row_notes(figures: pd.DataFrame) -> np.ndarray:
    notes = np.full(len(figures), None, object)
    notes[figures.relativity.isna()] = "No price: a fit had no rows here."
    is_infinite = figures[["frequency", "severity"]].isin([0, np.inf]).any(axis=1)
    notes[is_infinite] = (
        "No price: a fit saw no claims here, or none at the level that this is compared with."
    )
    return notes


def term_rows(rating: Rating, listed: ListedTerm, figures: pd.DataFrame) -> pd.DataFrame:
    """A term's rows of the rate table. `figures` has a row for each cell, which several keys may lead to."""
    term = listed.term
    found = [axis_keys(axis) for axis in term.listed]
    ways = np.indices([len(own.places) for own in found]).reshape(len(found), -1)
    places = [own.places[way] for own, way in zip(found, ways, strict=True)]
    cells = np.ravel_multi_index(places, term.shape)
    titles, labels = zip(
        *(_shown(rating, term, *pair) for pair in zip(term.axes, term.listed, strict=True)), strict=True
    )
    if len(labels) == 1:
        levels = [labels[0][place] for place in places[0]]
    else:
        texts = [
            np.array(list(map(label_text, own)), object)[place]
            for own, place in zip(labels, places, strict=True)
        ]
        levels = list(map(":".join, zip(*texts, strict=True)))
    table = figures[FIGURES].iloc[cells].reset_index(drop=True)
    is_plain = list(titles) == [axis.title for axis in term.listed]
    table.insert(0, "term", term.title if is_plain else ":".join(titles))
    table.insert(1, "level", pd.Series(levels, dtype=object))
    table.insert(2, "rule", "interpolate" if any(isinstance(axis, Curve) for axis in term.axes) else "lookup")
    # A level stands once, so that a join on it doubles no policy and the totals add up.
    table.loc[pd.Index(cells).duplicated(), ["level", "exposure", "claims"]] = np.nan
    slots = [(keys, way) for own, way in zip(found, ways, strict=True) for keys in own.keys]
    keys = [
        key_columns(keys, slot).iloc[way].reset_index(drop=True) for slot, (keys, way) in enumerate(slots, 1)
    ]
    table = pd.concat([table, *keys], axis=1).assign(error=listed.error, note=_row_notes(table))
    notes = [computing_note(text) for own in found for text in own.computed]
    notes += map(whole_note, listed.whole_only)
    if any(has_gap(own) for own, _ in slots):
        notes.append(GAP_NOTE)
    if listed.error > TOLERANCE:
        notes.append(f"Between its points, this term is up to {listed.error:.2g} from the model, as a share.")
    if notes:
        table["note"] = table.note.where(table.note.notna(), " ".join(notes))
    return table


def joined(pieces: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The base row and the terms' rows as one table, with its columns in order and numbers as numbers."""
    slots = max(sum(name.startswith("match") for name in piece.columns) for piece in pieces)
    further = [f"{name}_{slot}" for slot in range(2, slots + 1) for name in KEY_COLUMNS]
    names = ["term", "level", "rule", *FIGURES, *KEY_COLUMNS, *further, "error", "exposure_column", "note"]
    columns = {}
    for name in names:
        values = np.concatenate(
            [piece[name].to_numpy(object) if name in piece else [None] * len(piece) for piece in pieces]
        )
        values[pd.isna(values)] = np.nan
        is_numeric = name in FIGURES or name.partition("_")[0] in ("value", "from", "to", "error")
        has_dates = (
            is_numeric
            and pd.api.types.infer_dtype(values).startswith(("mixed", "date"))
            and any(isinstance(value, pd.Timestamp) for value in values)
        )
        columns[name] = pd.Series(values, dtype=float if is_numeric and not has_dates else object)
    return pd.DataFrame(columns).astype({"term": "str", "rule": "str"})
