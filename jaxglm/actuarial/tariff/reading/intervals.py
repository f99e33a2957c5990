"""Bands in the usual notation, such as (17, 25]."""

import itertools
import math
import re
from typing import Any, NamedTuple

from jaxglm.actuarial.tariff.keys import Key
from jaxglm.data.labels import label_text

CLOSED = {(False, True): "right", (True, False): "left", (True, True): "both", (False, False): "neither"}
_BRACKETED = re.compile(r"([(\[\]])([^()\[\]]*)([)\[\]])")
_EDGE = re.compile(r"|[-+−]?(?:[\d.,].*|∞|(?i:inf|infinity))")


class Interval(NamedTuple):
    """The edges are still text, and an open one may be empty."""

    low: str
    high: str
    closed: str


def is_bracketed(level: Any) -> bool:
    return isinstance(level, str) and _BRACKETED.fullmatch(level) is not None


def interval_of(level: Any) -> Interval | None:
    """None unless the level has brackets, and splits into two edges in only one way."""
    if not isinstance(level, str) or (found := _BRACKETED.fullmatch(level)) is None:
        return None
    opening, inside, closing = found.groups()
    mark = next((mark for mark in (";", ", ", ",") if mark in inside), ",")
    edges = [edge.strip() for edge in inside.split(mark)]
    if len(edges) != 2 or not all(map(_EDGE.fullmatch, edges)):
        return None
    return Interval(edges[0], edges[1], CLOSED[opening == "[", closing == "]"])


def has_low(band: Key) -> bool:
    return band.closed in ("left", "both")


def has_high(band: Key) -> bool:
    return band.closed in ("right", "both")


def is_open(edge: Any) -> bool:
    return isinstance(edge, float) and math.isinf(edge)


def band_text(band: Key) -> str:
    low, high = (label_text(edge).replace("inf", "Inf") for edge in (band.low, band.high))
    return f"{'[' if has_low(band) else '('}{low},{high}{']' if has_high(band) else ')'}"


def level_parts(level: str) -> list[str]:
    """An interaction's level, split at each colon that is not within brackets or a time of day."""
    hidden = re.sub(r"[(\[][^()\[\]]*[)\]]|(?<=\d )\d\d:\d\d:\d\d", lambda found: "_" * len(found[0]), level)
    colons = [-1, *(place for place, character in enumerate(hidden) if character == ":"), len(level)]
    return [level[start + 1 : stop] for start, stop in itertools.pairwise(colons)]
