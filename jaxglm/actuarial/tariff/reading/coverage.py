"""Checks that a term gives each policy one relativity: none twice, and no hole among bands or points."""

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxglm.actuarial.tariff.keys import Key
from jaxglm.actuarial.tariff.reading.intervals import CLOSED, band_text, has_high, has_low, is_open
from jaxglm.actuarial.tariff.reading.rows import Row, suffix
from jaxglm.data.files.cells import clean
from jaxglm.data.labels import label_text
from jaxglm.errors import warn


def edge_order(edge: Any) -> tuple[float, Any]:
    """An infinite end cannot be compared with a date."""
    return (edge, 0) if is_open(edge) else (0, edge)


def _spelt(key: Key) -> Any:
    return clean(label_text(key.label)) if key.match == "label" else key


def check_once(rows: list[Row]) -> None:
    """Labels that differ only in padding may both have been fitted, but are not typed so on purpose."""
    exact: dict[tuple[Key, ...], Row] = {}
    alike: dict[tuple[Any, ...], Row] = {}
    for row in rows:
        first = exact.setdefault(tuple(row.keys), row)
        if first is row:
            first = alike.setdefault(tuple(map(_spelt, row.keys)), row)
            if "match" in row.cells and "match" in first.cells:
                continue
        if first is not row:
            raise row.refuse(f"gives the same level as {first.name}. Keep one of the two rows.")


def slots_of(rows: list[Row], match: str) -> list[int]:
    return [slot for slot in range(len(rows[0].keys)) if any(row.keys[slot].match == match for row in rows)]


def _edges(rows: list[Row], slot: int) -> dict[Any, int]:
    """Each edge's place on a line where the even places are edges, and the odd ones lie between."""
    bands = [row.keys[slot] for row in rows if row.keys[slot].match == "band"]
    edges = sorted({edge for band in bands for edge in (band.low, band.high)}, key=edge_order)
    return {edge: 2 * place for place, edge in enumerate(edges)}


def _span(row: Row, band: Key, edges: dict[Any, int]) -> range:
    span = range(edges[band.low] + (not has_low(band)), edges[band.high] + has_high(band))
    if edges[band.low] > edges[band.high]:
        raise row.refuse(f"has the band {band_text(band)}, which ends below its start. Correct its edges.")
    if not span:
        raise row.refuse(
            f"has the band {band_text(band)}, which holds nothing. For that one value, set `closed` to both."
        )
    return span


def _overlap(row: Row, other: Row, slots: list[int]) -> Exception:
    slot = next((slot for slot in slots if row.keys[slot] != other.keys[slot]), slots[0])
    below, above = sorted((row.keys[slot], other.keys[slot]), key=lambda band: edge_order(band.low))
    advice = "Start each band where the one below it ends."
    if below.high == above.low:
        advice = f"Both hold {label_text(above.low)}: close them on the same side."
    elif is_open(below.high) or is_open(above.low):
        advice += " An empty end is open."
    return row.refuse(
        f"overlaps {other.name}: the bands are {band_text(row.keys[slot])} and "
        f"{band_text(other.keys[slot])}. {advice}"
    )


def _pieces(rows: list[Row], slots: list[int]) -> dict[tuple[Any, ...], Row]:
    """The row of each piece into which all the edges cut the term's cells."""
    edges = {slot: _edges(rows, slot) for slot in slots}
    owners: dict[tuple[Any, ...], Row] = {}
    for row in rows:
        sides = [
            _span(row, key, edges[slot]) if key.match == "band" else [key]
            for slot, key in enumerate(row.keys)
        ]
        for piece in itertools.product(*sides):
            if (other := owners.setdefault(piece, row)) is not row:
                raise _overlap(row, other, slots)
    return owners


def _gaps(owners: dict[tuple[Any, ...], Row], slot: int, by_cell: bool) -> Iterator[tuple[Row, Row]]:
    """The rows below and above each. Without `by_cell`, a gap is one that no cell at all fills."""
    lines: dict[tuple[Any, ...], dict[int, Row]] = defaultdict(dict)
    for piece, row in owners.items():
        if isinstance(piece[slot], int):
            lines[piece[:slot] + piece[slot + 1 :] if by_cell else ()][piece[slot]] = row
    for line in lines.values():
        for below, above in itertools.pairwise(sorted(line)):
            # Single values are listed as labels are, with nothing meant to lie between them.
            are_values = all(
                line[place].keys[slot].low == line[place].keys[slot].high for place in (below, above)
            )
            if above > below + 1 and not are_values:
                yield line[below], line[above]


def _gap_text(below: Row, above: Row, slot: int) -> str:
    lower = below.keys[slot]
    upper = above.keys[slot]
    start, stop = label_text(lower.high), label_text(upper.low)
    end = suffix(slot)
    gap = f"leaves a gap after {below.name}: no band holds"
    if lower.high == upper.low:
        return f"{gap} {start}. Close the two bands on the same side."
    between = lower._replace(
        low=lower.high, high=upper.low, closed=CLOSED[not has_high(lower), not has_low(upper)]
    )
    step = pd.Timedelta(days=1) if isinstance(upper.low, pd.Timestamp) else 1
    if upper.low - lower.high != step:
        return f"{gap} {band_text(between)}. Add that band, or start each band where the one below it ends."
    if upper.closed == "left":
        return (
            f"{gap} {band_text(between)}. Set that row's `to{end}` to {stop}, which its band then leaves out."
        )
    return (
        f"{gap} {band_text(between)}. For a band that starts with {stop}, set `from{end}` to {start} and "
        f"close it on the right: it then holds all that is above {start}."
    )


def check_bands(rows: list[Row], may_have_gaps: bool) -> None:
    """A fit leaves out a band in which it had no rows, so an export `may_have_gaps`."""
    slots = slots_of(rows, "band")
    owners = _pieces(rows, slots)
    for slot in slots:
        if any(row.keys[slot].match == "otherwise" for row in rows):
            continue
        for below, above in _gaps(owners, slot, by_cell=not may_have_gaps):
            if not may_have_gaps:
                raise above.refuse(_gap_text(below, above, slot))
            warn(above.says(f"{_gap_text(below, above, slot)} Until then, a policy there has no price."))


def _split(row: Row, slot: int, edges: dict[Any, int], cuts: list[int]) -> Iterator[Row]:
    band = row.keys[slot]
    span = _span(row, band, edges) if band.match == "band" else range(0)
    inner = [cut for cut in cuts if span.start < cut < span.stop]
    if not inner:
        yield row
        return
    values = list(edges)
    for start, stop in itertools.pairwise([span.start, *inner, span.stop]):
        piece = band._replace(
            low=values[start // 2], high=values[stop // 2], closed=CLOSED[start % 2 == 0, stop % 2 == 1]
        )
        totals = {} if start == span.start else {"exposure": math.nan, "claims": math.nan}
        keys = [*row.keys[:slot], piece, *row.keys[slot + 1 :]]
        yield dataclasses.replace(row, level=None, is_renamed=True, keys=keys, figures=row.figures | totals)


def with_shared_edges(rows: list[Row]) -> list[Row]:
    """An engine finds a policy's band before it looks at the next column, so cells must share those bands."""
    for slot in slots_of(rows, "band"):
        if slot == len(rows[0].keys) - 1:
            break
        edges = _edges(rows, slot)
        spans = [_span(row, row.keys[slot], edges) for row in rows if row.keys[slot].match == "band"]
        cuts = {end for span in spans for end in (span.start, span.stop)}
        # Whether a band holds infinity itself makes no difference.
        cuts -= {place + step for edge, place in edges.items() if is_open(edge) for step in (0, 1)}
        ordered = sorted(cuts)
        rows = [piece for row in rows for piece in _split(row, slot, edges, ordered)]
        alike: dict[tuple[Any, ...], Key] = {}
        for row in rows:
            if (band := row.keys[slot]).match == "band":
                holds = (has_low(band) or is_open(band.low), has_high(band) or is_open(band.high))
                row.keys[slot] = alike.setdefault((band.low, band.high, *holds), band)
    return rows


def check_points(rows: list[Row]) -> None:
    """A relativity is interpolated between the same points in all of a term's cells."""
    slots = slots_of(rows, "value")
    if not slots or len(rows[0].keys) == 1:
        return
    points = {
        slot: dict.fromkeys(row.keys[slot] for row in rows if row.keys[slot].match == "value")
        for slot in slots
    }
    curves: dict[tuple[Key | None, ...], list[Row]] = defaultdict(list)
    for row in rows:
        curves[tuple(None if key.match == "value" else key for key in row.keys)].append(row)
    for fixed, own in curves.items():
        sides = [list(points[slot]) if key is None else [key] for slot, key in enumerate(fixed)]
        if len(own) < math.prod(map(len, sides)):
            listed = {tuple(row.keys) for row in own}
            lacking = next(cell for cell in itertools.product(*sides) if cell not in listed)
            near = max(own, key=lambda row: sum(map(tuple.__eq__, row.keys, lacking)))
            where = " and ".join(
                f"`{key.column}` {label_text(key.value)}" for key in lacking if key.match == "value"
            )
            raise near.refuse(
                f"has no row beside it for {where}. Every cell of a term needs the same points: add that "
                "row, or remove the point from all cells."
            )
