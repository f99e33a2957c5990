"""Smooths over a factor's levels: independent effects, and a Markov random field over neighbouring areas."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxglm.data.columns import factorize
from jaxglm.data.labels import positions, sort_labels
from jaxglm.data.matching import match_labels
from jaxglm.errors import listing
from jaxglm.formula.factors import typed_labels
from jaxglm.formula.scan import Scan
from jaxglm.formula.splines import State
from jaxglm.formula.values import Misuse, Pairs, Value

MOST_AREAS = 4_000
_HOW = (
    "write `xt = list(nb = nb)`, and pass `nb` in `env` as a dict from each area to a list of its neighbours"
)


def _keeping(levels: list[Any]) -> State:
    return {"old": levels, "new": levels, "open": True}


def learn_effects(x: Scan) -> State:
    return _keeping(x.levels())


def _neighbour_lists(xt: Value) -> dict[Any, list[Any]]:
    given = xt.get("nb") if isinstance(xt, Mapping) and len(xt) == 1 else None
    is_pairs = isinstance(given, tuple) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in given)
    if not is_pairs or not given:
        raise Misuse(f'bs = "mrf" needs the neighbours; {_HOW}')
    pairs: Pairs = given
    return {typed_labels(area)[0]: [] if others is None else typed_labels(others) for area, others in pairs}


def _borders(neighbours: dict[Any, list[Any]], areas: list[Any]) -> list[list[int]]:
    listed = [(area, other) for area in areas for other in neighbours[area]]
    firsts = positions([area for area, _ in listed], areas)
    seconds = positions([other for _, other in listed], areas)
    pairs = set(zip(firsts.tolist(), seconds.tolist(), strict=True))
    for (area, other), first, second in zip(listed, firsts, seconds, strict=True):
        if second < 0:
            raise Misuse(f"{other!r} is a neighbour of {area!r}, but has no entry of its own; add one")
        if (second, first) not in pairs:
            raise Misuse(
                f"the neighbour list is not symmetric: {area!r} lists {other!r}, which does not list it "
                "back; add or remove that border"
            )
    return sorted([first, second] for first, second in pairs if first < second)


def _rows_by_label(x: Scan) -> dict[Any, float]:
    value = x.value
    repeats = x.repeats

    def count(block: Any) -> dict[Any, float]:
        factor = factorize(value(block))
        rows = np.bincount(factor.codes, repeats(block), len(factor.labels))
        return {label: own for label, own in zip(factor.labels, rows.tolist(), strict=True) if own}

    return x.blocks.sum(count)


def learn_field(x: Scan, xt: Value) -> State:
    """Every area of the list is a level, whether or not it has rows.

    One that has rows keeps the data's label.
    """
    neighbours = _neighbour_lists(xt)
    if len(neighbours) > MOST_AREAS:
        raise Misuse(
            f"a map of {len(neighbours):,} areas is too large to fit; merge them into at most {MOST_AREAS:,}"
        )
    areas = sort_labels(neighbours)
    borders = _borders(neighbours, areas)
    if not borders:
        raise Misuse('no area has a neighbour; use bs = "re"')
    counts = _rows_by_label(x)
    places = match_labels(list(counts), areas, "the map")
    if absent := [label for label, place in zip(counts, places, strict=True) if place < 0]:
        named = listing(map(repr, sort_labels(absent)))
        raise Misuse(f"the neighbour list lacks {named}; give every area in the data an entry")
    rows = np.zeros(len(areas))
    for (label, count), place in zip(counts.items(), places, strict=True):
        if rows[place]:
            raise Misuse(f"the data spells the area {areas[place]!r} also as {label!r}; use one spelling")
        areas[place] = label
        rows[place] = count
    most_neighbours = max(Counter(area for border in borders for area in border).values())
    return {**_keeping(areas), "borders": borders, "rows": rows.tolist(), "scale": 1 / (2 * most_neighbours)}
