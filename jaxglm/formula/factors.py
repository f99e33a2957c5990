"""Calls that make factors: `factor`, `relevel`, `interaction`, `cut` and `group`."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.columns import Factor, factorize, is_missing
from jaxglm.data.labels import label_text, positions
from jaxglm.errors import listing
from jaxglm.formula.scan import Scan
from jaxglm.formula.splines import State, whole
from jaxglm.formula.values import (
    Misuse,
    Value,
    as_vector,
    elementwise,
    is_column,
    is_percentages,
    is_text,
    not_a_number,
    numbers,
)

_FEW_BREAKS = 32  # comparing with each is quicker than a binary search
MAX_CELLS = 100_000


def _factor(value: Value) -> Factor:
    if not is_column(value) or getattr(value, "ndim", 1) > 1:
        raise Misuse("one column is needed")
    return factorize(value)


def _typed(labels: Any) -> list[Any]:
    """R writes 2 where the data holds the integer 2."""
    return [
        int(label) if isinstance(label, float) and label.is_integer() else label
        for label in as_vector(labels)
    ]


def _relabel(factor: Factor, old: list[Any], new: list[Any], order: list[Any], keep_others: bool) -> Factor:
    """Labels outside `old` become missing, or stay for the coding to report as unseen."""
    renamed = [
        new[i] if i >= 0 else label
        for label, i in zip(factor.labels, positions(factor.labels, old), strict=True)
    ]
    labels = list(dict.fromkeys(order + renamed * keep_others))
    return Factor(factor.lookup(positions(renamed, labels), -1), labels, "declared")


def learn_factor(x: Scan, levels: Value = None, labels: Value = None, ordered: Value = False) -> State:
    if levels is None and labels is None:
        return {}
    old = x.levels() if levels is None else _typed(levels)
    new = old if labels is None else _typed(labels)
    if len(new) != len(old):
        raise Misuse(f"`labels` must have one entry for each of the {len(old)} levels")
    return {"old": old, "new": new, "open": levels is None}


def apply_factor(state: State, x: Value) -> Factor:
    factor = _factor(x)
    if state:
        return _relabel(factor, state["old"], state["new"], state["new"], state["open"])
    return dataclasses.replace(factor, kind="number") if factor.kind == "date" else factor


def relevel(x: Value, ref: Value) -> Factor:
    return dataclasses.replace(apply_factor({}, x), base=as_vector(ref)[0])


def learn_group(x: Scan, /, **merged: Value) -> State:
    levels = x.levels()
    new = list(levels)
    taken = set()
    for name, members in merged.items():
        wanted = _typed(members)
        for member, place in zip(wanted, positions(wanted, levels), strict=True):
            if place < 0:
                raise Misuse(f"there is no level {member!r}; the levels are {listing(map(repr, levels))}")
            if place in taken:
                raise Misuse(f"the level {member!r} is listed twice")
            new[place] = name
            taken.add(place)
    if clashes := {label_text(level) for i, level in enumerate(levels) if i not in taken} & set(merged):
        raise Misuse(
            f"the name {min(clashes)!r} is also a level that stays; list that level too, or rename the group"
        )
    return {"old": levels, "new": new, "open": True}


def learn_interaction(*columns: Scan, sep: Value = ".", drop: Value = False) -> State:
    levels = [column.levels() for column in columns]
    if not 0 < math.prod(map(len, levels)) <= MAX_CELLS:
        raise Misuse(f"it must have from 1 to {MAX_CELLS:,} cells; merge levels first")
    state = {"levels": levels, "separator": str(sep)}
    if len(set(labels := _crossed_labels(state))) < len(labels):
        raise Misuse('two cells get the same label; give another separator, such as `sep = "|"`')
    return state


def _crossed_labels(state: State) -> list[str]:
    texts = [[label_text(level) for level in levels] for levels in reversed(state["levels"])]
    return [state["separator"].join(reversed(cell)) for cell in itertools.product(*texts)]


def apply_interaction(state: State, *columns: Value) -> Factor:
    factors = [_factor(column) for column in columns]
    labels = _crossed_labels(state)
    codes = np.stack(
        [factor.codes_in(levels) for factor, levels in zip(factors, state["levels"], strict=True)]
    )
    cells = np.ravel_multi_index(
        tuple(codes), [len(levels) for levels in state["levels"]], mode="clip", order="F"
    )
    missing = np.any([is_missing(factor) for factor in factors], axis=0)
    unseen = np.flatnonzero((codes < 0).any(axis=0) & ~missing)
    found, cell = np.unique(
        np.stack([factor.codes[unseen] for factor in factors]), axis=1, return_inverse=True
    )
    cells[unseen] = len(labels) + cell.ravel()
    cells[missing] = -1
    for column in found.T:
        labels.append(
            state["separator"].join(label_text(f.labels[i]) for f, i in zip(factors, column, strict=True))
        )
    return Factor(cells, labels, "declared")


def _break_texts(breaks: list[float], fewest_digits: int) -> list[str]:
    for digits in range(fewest_digits, 18):
        texts = [f"{value + 0.0:.{digits}g}".replace("inf", "Inf") for value in breaks]
        if len(set(texts)) == len(texts):
            return texts
    raise Misuse("the breaks must all differ")


def learn_cut(
    x: Scan,
    breaks: Value,
    labels: Value = None,
    include_lowest: Value = False,
    right: Value = True,
    dig_lab: Value = 3,
    ordered_result: Value = False,
) -> State:
    edges = sorted(numbers(as_vector(breaks)).tolist())
    if len(edges) == 1:
        low, high = x.range()
        margin = (high - low or abs(low) or 1) / 1000
        edges = np.linspace(low, high, whole("breaks", edges[0], 2, MAX_CELLS) + 1).tolist()
        edges[0] = low - margin
        edges[-1] = high + margin
    if len(edges) < 2 or np.isnan(edges).any():
        raise Misuse("`breaks` must be two numbers or more, none missing")
    texts = _break_texts(edges, whole("dig.lab", dig_lab, 1, 17))
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(texts)]
    if include_lowest:
        names[0 if right else -1] = f"[{names[0 if right else -1][1:-1]}]"
    if labels not in (None, False) and len(names := _typed(labels)) != len(edges) - 1:
        raise Misuse(f"`labels` must have one entry for each of the {len(edges) - 1} intervals")
    return {
        "breaks": edges,
        "labels": None if labels is False else names,
        "right": bool(right),
        "closed": bool(include_lowest),
    }


def apply_cut(state: State, x: Value) -> Value:
    x = numbers(x)
    if x.ndim > 1:
        raise Misuse("one column is needed, not a matrix")
    edges = np.array(state["breaks"])
    last = len(edges) - 2
    if len(edges) <= _FEW_BREAKS:
        beyond = np.greater if state["right"] else np.greater_equal
        codes = np.full(len(x), -1, np.int8)
        for edge in edges:
            codes += beyond(x, edge).view(np.int8)
    else:
        codes = np.searchsorted(edges, x, "left" if state["right"] else "right") - 1  # type: ignore[assignment]
    codes[codes > last] = -1
    if state["closed"]:
        codes[x == edges[0 if state["right"] else -1]] = 0 if state["right"] else last
    if state["labels"] is None:
        return np.where(codes < 0, np.nan, codes + 1.0)
    levels = list(dict.fromkeys(state["labels"]))
    return Factor(Factor(codes, state["labels"], "declared").codes_in(levels), levels, "declared")


def learn_as_numeric(x: Scan) -> State:
    """R numbers a factor's levels, and reads the numbers in text. Only the first needs the levels."""
    kinds = set(x.gather(lambda value: value.kind if isinstance(value, Factor) else None))
    return {"levels": x.levels()} if kinds & {"declared", "number"} else {}


def _days(label: Any) -> float:
    """Since 1970 for a date. Not through nanoseconds, which end in 2262."""
    if not isinstance(label, pd.Timestamp | pd.Timedelta):
        return np.nan
    ticks = label.asm8
    return float(
        (ticks - np.datetime64(0, "s") if ticks.dtype.kind == "M" else ticks) / np.timedelta64(1, "D")
    )


def apply_as_numeric(state: State, x: Value) -> Value:
    if state:
        factor = _factor(x)
        codes = factor.codes_in(state["levels"])
        if (unseen := factor[(codes < 0) & ~is_missing(factor)].present()) != []:
            raise Misuse(f"the fit did not see {listing(map(repr, unseen))}")
        return np.where(codes < 0, np.nan, codes + 1.0)
    if not isinstance(x, Factor) or not is_text(x):
        return elementwise(np.positive, x)
    if x.kind == "date":
        return x.lookup([_days(label) for label in x.labels], np.nan)
    if is_percentages(x):
        return numbers(x)
    if words := [label for label in x.present() if not_a_number(label)]:
        raise Misuse(
            f"{listing(map(repr, words), 3)} cannot be read as a number; correct it or make it missing"
        )
    return x.lookup([np.nan if not_a_number(label) else float(label) for label in x.labels], np.nan)


def as_character(x: Value) -> Factor:
    factor = _factor(x)
    return Factor(factor.codes, [label_text(label) for label in factor.labels], "text")
