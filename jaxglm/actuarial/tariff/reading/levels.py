"""Names a term's levels, and puts its rows in the rate table's order."""

import itertools
from collections import defaultdict
from typing import Any

from jaxglm.actuarial.tariff.axes import MISSING_POINT
from jaxglm.actuarial.tariff.keys import Key
from jaxglm.actuarial.tariff.random_effect import NEW_LEVEL
from jaxglm.actuarial.tariff.reading.coverage import edge_order, slots_of
from jaxglm.actuarial.tariff.reading.intervals import band_text, interval_of
from jaxglm.actuarial.tariff.reading.rows import Row, Sheet
from jaxglm.actuarial.tariff.reading.spellings import Spellings, plain_label
from jaxglm.data.files.grid import Quoted
from jaxglm.data.labels import label_text
from jaxglm.errors import is_number


def _key_name(key: Key) -> Any:
    if key.match == "band":
        return band_text(key)
    if key.match == "value":
        return int(key.value) if key.value.is_integer() else key.value
    return {"missing": MISSING_POINT, "otherwise": NEW_LEVEL}.get(key.match, key.label)


def _own_name(row: Row) -> Any:
    names = list(map(_key_name, row.keys))
    return names[0] if len(names) == 1 else ":".join(map(label_text, names))


def _typed_level(row: Row, sheet: Sheet, spellings: Spellings) -> Any:
    """The level as the value that it stands for."""
    level = row.level
    key, *others = row.keys
    if others:
        return label_text(level)
    if key.match == "label" and label_text(level) == label_text(row.cells.get("label", level)):
        is_own = row.term == key.column or "label" not in row.cells or type(level) is type(row.cells["label"])
        if is_own:
            return key.label
    if key.match == "value" and is_number(number := spellings.number(row, level)) and number is not None:
        return _key_name(key) if number == key.value else number
    if key.match == "band" and "rule" not in row.cells and interval_of(level):
        return _key_name(key)
    if sheet.separator and not isinstance(level, Quoted):
        return plain_label(level)
    return str(level) if isinstance(level, str) else level


def _figures(row: Row) -> tuple[str, ...]:
    """What the rows of one level share, to the digits that a spreadsheet keeps. As text, NaN equals NaN."""
    return repr(row.relativity), f"{row.figures['frequency']:.8g}", f"{row.figures['severity']:.8g}"


def _heads(rows: list[Row], sheet: Sheet) -> dict[Row, Row]:
    """For each further row of a level, the row that names the level. Any other row is given a name."""
    named: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    by_name: dict[str, Row] = {}
    heads = {}
    for row in rows:
        if row.level is None:
            continue
        first = by_name.setdefault(label_text(row.level), row)
        if first is row:
            named[_figures(row)].append(row)
            continue
        row.level = None
        row.is_renamed = True
        if repr(first.relativity) == repr(row.relativity):
            heads[row] = first
    latest: dict[tuple[str, ...], Row] = {}
    for row in rows:
        figures = _figures(row)
        # Only a row that was exported without a level can belong to another's.
        is_further = sheet.is_export and {"match", "rule"} & set(row.cells) and not row.is_renamed
        if row.level is not None:
            latest[figures] = row
        elif is_further and named[figures] and "exposure" not in row.cells:
            heads[row] = latest.get(figures, named[figures][0])
        elif row not in heads:
            row.level = _own_name(row)
            while by_name.setdefault(label_text(row.level), row) is not row:
                row.level = f"{label_text(row.level)}*"
    return heads


def _after_heads(rows: list[Row], heads: dict[Row, Row]) -> list[Row]:
    ordered: dict[Row, None] = {}
    waiting: dict[Row, list[Row]] = defaultdict(list)
    for row in rows:
        if row in heads and heads[row] not in ordered:
            waiting[heads[row]].append(row)
        else:
            ordered.update(dict.fromkeys([row, *waiting.pop(row, [])]))
    return list(ordered)


def _rises(rows: list[Row], slot: int) -> bool:
    lines: dict[tuple[Key, ...], list[float]] = defaultdict(list)
    for row in rows:
        if row.keys[slot].match == "value":
            lines[(*row.keys[:slot], *row.keys[slot + 1 :])].append(row.keys[slot].value)
    return all(below < above for line in lines.values() for below, above in itertools.pairwise(line))


def _by_points(rows: list[Row]) -> list[Row]:
    """Labels and bands stay in the order in which they first come."""
    if all(_rises(rows, slot) for slot in slots_of(rows, "value")):
        return rows
    places = {key: place for place, key in enumerate(dict.fromkeys(key for row in rows for key in row.keys))}
    return sorted(
        rows,
        key=lambda row: [(0, key.value) if key.match == "value" else (1, places[key]) for key in row.keys],
    )


def _by_edges(rows: list[Row]) -> list[Row]:
    if len(rows[0].keys) > 1 or not slots_of(rows, "band"):
        return rows
    bands = [row for row in rows if row.keys[0].match == "band"]
    bands.sort(key=lambda row: (edge_order(row.keys[0].low), edge_order(row.keys[0].high)))
    return bands + [row for row in rows if row.keys[0].match != "band"]


def with_levels(rows: list[Row], sheet: Sheet, spellings: Spellings) -> list[Row]:
    """The rows in order, with a `level` on the first row of each level and on no other."""
    for row in rows:
        if row.level is not None:
            row.level = _typed_level(row, sheet, spellings)
    heads = _heads(rows, sheet)
    return _by_points(_after_heads(_by_edges(rows), heads))
