"""Calls that make factors: `factor`, `relevel`, `interaction`, `cut` and `group`."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.columns import Factor, factorize, is_missing
from jaxglm.data.labels import label_text, positions
from jaxglm.data.matching import match_labels
from jaxglm.errors import listing, warn
from jaxglm.formula.scan import Scan
from jaxglm.formula.splines import State, whole
from jaxglm.formula.syntax import Node
from jaxglm.formula.values import (
    Misuse,
    Value,
    as_vector,
    elementwise,
    flag,
    is_column,
    is_percentages,
    is_text,
    not_a_number,
    numbers,
)

_FEW_BREAKS = 32  # comparing with each is quicker than a binary search
MAX_CELLS = 100_000
MISSING_LEVEL = "<NA>"


def one_factor(value: Value) -> Factor:
    if not is_column(value) or getattr(value, "ndim", 1) > 1:
        raise Misuse("one column is needed")
    return factorize(value)


def typed_labels(labels: Any) -> list[Any]:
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


def _new_labels(old: list[Any], labels: Value) -> list[Any]:
    if labels is None:
        return [MISSING_LEVEL if level is None else level for level in old]
    new = typed_labels(labels)
    if len(new) == 1 and len(old) > 1:
        return [f"{label_text(new[0])}{number + 1}" for number in range(len(old))]
    if len(new) != len(old):
        raise Misuse(f"`labels` must have one entry for each of the {len(old)} levels")
    return new


def _levels_state(levels: list[Any], labels: Value, is_open: bool) -> State:
    """A None among `levels` makes a level of the missing values."""
    new = _new_labels(levels, labels)
    if new.count(MISSING_LEVEL) > 1:
        raise Misuse(f"{MISSING_LEVEL!r} is already a level; rename it")
    # Labels are also matched by their text, and None would match the word "None".
    old = [MISSING_LEVEL if level is None else level for level in levels]
    state = {"old": old, "new": new, "open": is_open}
    return {**state, "missing": new[levels.index(None)]} if None in levels else state


def learn_factor(
    x: Scan, levels: Value = None, labels: Value = None, exclude: Value = (None,), ordered: Value = False
) -> State:
    flag("ordered", ordered)
    excluded = typed_labels(exclude)
    if levels is None and labels is None and excluded == [None]:
        return {}
    if levels is not None:
        old = typed_labels(levels)
    else:
        old = [*x.levels(), None] if None not in excluded and x.has_missing() else x.levels()
    others = [label for label in excluded if label is not None]
    kept = [
        level
        for level, place in zip(old, positions(old, others), strict=True)
        if (None not in excluded if level is None else place < 0)
    ]
    state = _levels_state(kept, labels, levels is None)
    if levels is None and labels is None and None not in excluded:
        state.setdefault("missing", MISSING_LEVEL)  # in new data it is then a level that the fit did not see
    return {**state, "excluded": others} if others else state


def learn_ordered(x: Scan, levels: Value = None, labels: Value = None, exclude: Value = (None,)) -> State:
    return learn_factor(x, levels, labels, exclude)


def learn_add_na(x: Scan, ifany: Value = False) -> State:
    if flag("ifany", ifany) and not x.has_missing():
        return _levels_state(x.all_levels(), None, True)
    return _levels_state([*x.all_levels(), None], None, True)


def apply_factor(state: State, x: Value) -> Factor:
    factor = one_factor(x)
    if not state:
        return dataclasses.replace(
            factor, kind="number" if factor.kind == "date" else factor.kind, drops_unused=True
        )
    made = _relabel(factor, state["old"], state["new"], state["new"], state["open"])
    if "excluded" in state:
        is_excluded = factor.lookup(positions(factor.labels, state["excluded"]) >= 0, False)
        wanted = {*state["new"], *made[~is_excluded].present()}
        kept = [label for label in made.labels if label in wanted]
        made = Factor(np.where(is_excluded, -1, made.codes_in(kept)), kept, "declared")
    if "missing" in state:
        labels = list(dict.fromkeys([*made.labels, state["missing"]]))
        codes = np.where(is_missing(factor), np.intp(labels.index(state["missing"])), made.codes)
        made = Factor(codes, labels, "declared", drops_unused=state["missing"] not in state["new"])
    return made


def apply_as_factor(state: State, x: Value) -> Factor:
    """Unlike `factor`, this leaves a factor its unused levels."""
    is_factor = isinstance(x, Factor) and x.kind == "declared"
    return x if is_factor and not state else apply_factor(state, x)


def relevel(x: Value, ref: Value) -> Factor:
    return dataclasses.replace(apply_as_factor({}, x), base=as_vector(ref)[0])


def review_relevel(node: Node, x: Scan, ref: Value) -> State:
    """R reads a number as a place among the levels. Here a level with that label comes first."""
    if isinstance(ref, Scan) or len(as_vector(ref)) != 1 or as_vector(ref)[0] is None:
        raise Misuse("`ref` must be one level")
    if any(child.bare.calls("ordered", "as.ordered") for child in node.children):
        raise Misuse("an ordered factor keeps its order; write `factor()` in its place, or use `base=`")
    (ref,) = typed_labels(ref)
    if not isinstance(ref, int) or isinstance(ref, bool):
        return {}
    levels = x.all_levels()
    if not 1 <= ref <= len(levels):
        return {}
    labelled = match_labels([ref], levels, node.text)[0]
    if labelled < 0 or isinstance(levels[labelled], bool):
        return {"ref": levels[ref - 1]}
    if labelled != ref - 1:
        warn(
            f"`{node.text}` takes the level labelled {ref} as the base, where R takes level number {ref}, "
            f"which is {levels[ref - 1]!r}. Write the label in quotes to say which you mean."
        )
    return {}


def learn_group(x: Scan, /, **merged: Value) -> State:
    levels = x.levels()
    new = list(levels)
    taken = set()
    for name, members in merged.items():
        wanted = typed_labels(members)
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
    levels = [column.all_levels() for column in columns]
    if math.prod(map(len, levels)) > MAX_CELLS:
        levels = [column.levels() for column in columns]
    if not 0 < math.prod(map(len, levels)) <= MAX_CELLS:
        raise Misuse(f"it must have from 1 to {MAX_CELLS:,} cells; merge levels first")
    if not isinstance(sep, str):
        raise Misuse("`sep` must be one piece of text")
    state = {"levels": levels, "separator": sep, "drop": flag("drop", drop)}
    if len(set(labels := _crossed_labels(state))) < len(labels):
        raise Misuse('two cells get the same label; give another separator, such as `sep = "|"`')
    return state


def _crossed_labels(state: State) -> list[str]:
    texts = [[label_text(level) for level in levels] for levels in reversed(state["levels"])]
    return [state["separator"].join(reversed(cell)) for cell in itertools.product(*texts)]


def apply_interaction(state: State, *columns: Value) -> Factor:
    factors = [one_factor(column) for column in columns]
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
    return Factor(cells, labels, "declared", drops_unused=state.get("drop", False))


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
    include_lowest = flag("include.lowest", include_lowest)
    right = flag("right", right)
    flag("ordered_result", ordered_result)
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
    if labels not in (None, False) and len(names := typed_labels(labels)) != len(edges) - 1:
        raise Misuse(f"`labels` must have one entry for each of the {len(edges) - 1} intervals")
    return {
        "breaks": edges,
        "labels": None if labels is False else names,
        "right": right,
        "closed": include_lowest,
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
    return {"levels": x.all_levels()} if any(x.gather(_is_rs_factor)) else {}


def _is_rs_factor(value: Value) -> bool:
    return isinstance(value, Factor) and (value.kind in ("declared", "number") or value.drops_unused)


def learn_unclass(x: Scan) -> State:
    state = learn_as_numeric(x)
    if not state and any(x.gather(lambda value: isinstance(value, Factor) and value.kind == "text")):
        raise Misuse("text has no order to number it by; write `factor(x, levels = c(...))` inside")
    return state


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
        factor = one_factor(x)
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
    factor = one_factor(x)
    return Factor(factor.codes, [label_text(label) for label in factor.labels], "text")
