"""Finds edits that would change no price, since they were made to a row's name and not to its keys."""

import math
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxglm.actuarial.tariff.keys import Key
from jaxglm.actuarial.tariff.reading.figures import is_close
from jaxglm.actuarial.tariff.reading.intervals import Interval, band_text, interval_of, is_open, level_parts
from jaxglm.actuarial.tariff.reading.rows import Row, suffix
from jaxglm.actuarial.tariff.reading.spellings import Spellings, plain_label
from jaxglm.data.files.cells import clean
from jaxglm.data.files.grid import folded
from jaxglm.data.labels import label_text
from jaxglm.errors import warn

_NUMBER = re.compile(r"(?<![\w.])-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_DAY = re.compile(r"\d{4}-\d\d-\d\d")
# `cut` names a band by three digits of its edges, unless it is told otherwise.
_NAME_DIGITS = 3


def check_rule(rows: list[Row]) -> None:
    is_curve = any(key.match == "value" for row in rows for key in row.keys)
    rule = "interpolate" if is_curve else "lookup"
    for row in rows:
        if row.cells.get("rule", rule) != rule and folded(row.cells["rule"]) != rule:
            raise row.refuse(
                f"has the `rule` {row.cells['rule']!r}, but its keys call for {rule!r}. Points in `value` "
                "are interpolated, and labels and bands are looked up."
            )


def _titles(row: Row) -> list[str]:
    """What the term calls each of its columns, or nothing if it does not name them one by one."""
    columns = [key.column for key in row.keys]
    if row.term == ":".join(columns):
        return columns
    titles = [row.term] if len(columns) == 1 else re.split(r":(?=[^\W\d][\w.]*(?:\(|:|$))", row.term)
    return titles if len(titles) == len(columns) else []


def _is_label(part: Any, key: Key, cell: Any) -> bool:
    """A run of levels that `steps` joined is named by its ends."""
    text = clean(label_text(part))
    spellings = {clean(label_text(key.label)), clean(label_text(cell))}
    if text in spellings or label_text(plain_label(text)) in spellings or " to " in text:
        return True
    return text.rstrip("*") in spellings


def _is_point(row: Row, part: Any, key: Key, spellings: Spellings) -> bool:
    """A cell's level is one text, whose numbers keep their points in any spreadsheet."""
    if len(row.keys) > 1:
        return not _NUMBER.fullmatch(part) or is_close(float(part), key.value)
    number = spellings.number(row, part)
    return number is None or is_close(number, key.value)


def _rounds_to(edge: Any, text: str) -> bool:
    if _DAY.fullmatch(text) or isinstance(edge, pd.Timestamp):
        return label_text(edge)[:10] == text
    named = float(text)
    if is_open(edge) or is_open(named):
        return edge == named
    digits = len(re.sub(r"\D", "", text.lower().partition("e")[0]).lstrip("0"))
    return is_close(edge, named) or float(f"{edge:.{max(digits, _NAME_DIGITS)}g}") == named


def _named_band(part: Any) -> Interval | None:
    """None unless the level is spelt as an export spells a band."""
    interval = interval_of(part)
    is_plain = interval is not None and all(
        _NUMBER.fullmatch(edge) or _DAY.fullmatch(edge) or edge in ("Inf", "-Inf") for edge in interval[:2]
    )
    return interval if is_plain else None


def _is_band(part: Any, key: Key) -> bool:
    if (named := _named_band(part)) is None:
        return True
    has_same_sides = all(
        is_open(edge) or (named.closed in (side, "both")) == (key.closed in (side, "both"))
        for edge, side in ((key.low, "left"), (key.high, "right"))
    )
    return has_same_sides and _rounds_to(key.low, named.low) and _rounds_to(key.high, named.high)


def _settle_band(row: Row, part: Any, key: Key, title: str, end: str) -> None:
    """The breaks in a term's name show whether it was the level or the edges that someone changed."""
    breaks = [*map(float, _NUMBER.findall(title)), -math.inf, math.inf]
    has_old_name = all(
        any(_rounds_to(edge, text) for edge in breaks) for text in (_named_band(part) or ())[:2]
    )
    has_old_edges = key.low in breaks and key.high in breaks
    problem = f"has keys that make it {band_text(key)}."
    if has_old_edges and not has_old_name or "rule" not in row.cells:
        raise row.refuse(
            f"{problem} The price goes by `from{end}`, `to{end}` and `closed{end}`, so change those too, or "
            "empty `level`."
        )
    if has_old_edges or not has_old_name:
        warn(row.says(f"{problem} The price goes by the keys, and the level is renamed after them."))
    row.level = None
    row.is_renamed = True


def _cuts_its_column(title: str, column: str) -> bool:
    is_cut = re.fullmatch(rf"(cut|steps)\(\s*`?{re.escape(column)}`?\s*[,)].*", title, re.DOTALL)
    return title == column or bool(is_cut) and "labels" not in title and "dig.lab" not in title


def _named_keys(rows: list[Row]) -> Iterator[tuple[Row, int, str, Any]]:
    """Each key that its row's level names: the row, the key's slot, and its parts of the term and level."""
    titles = _titles(rows[0])
    for row in rows:
        parts = [row.level] if len(row.keys) == 1 else level_parts(label_text(row.level))
        if row.level is not None and len(parts) == len(titles):
            yield from ((row, slot, title, parts[slot]) for slot, title in enumerate(titles))


def _is_misnamed(key: Key, title: str, part: Any) -> bool:
    return key.match == "band" and _cuts_its_column(title, key.column) and not _is_band(part, key)


def has_moved_edges(rows: list[Row]) -> bool:
    return any(_is_misnamed(row.keys[slot], title, part) for row, slot, title, part in _named_keys(rows))


def _check_name(row: Row, slot: int, title: str, part: Any, spellings: Spellings) -> None:
    key = row.keys[slot]
    name = key.match + suffix(slot)
    if _is_misnamed(key, title, part):
        _settle_band(row, part, key, title, suffix(slot))
    if title != key.column or name not in row.cells:
        return
    cell = row.cells[name]
    if not (_is_label(part, key, cell) if key.match == "label" else _is_point(row, part, key, spellings)):
        raise row.refuse(
            f"has the `{name}` {label_text(cell)!r}, which differs from its level. The price goes by "
            f"`{name}`, so change both, or empty `level`."
        )


def _warn_of_renaming(rows: list[Row]) -> None:
    """`group` names its merged levels in the term, and leaves the others their labels."""
    for row in rows:
        key = row.keys[0]
        is_named = row.level is None or key.match != "label" or label_text(row.level) in row.term
        if not is_named and not _is_label(row.level, key, row.cells.get("label")):
            warn(
                row.says(
                    f"is still the row of {key.label!r}, since the price goes by `label`. Change that too."
                )
            )


def _check_new_labels(rows: list[Row]) -> None:
    """A new row that gives a merged level's name would price no policy, since none holds that name."""
    exported = {label_text(row.level): row for row in rows if "label" in row.cells and row.level is not None}
    for row in rows:
        if "label" not in row.cells and (first := exported.get(label_text(row.level))):
            raise row.refuse(
                f"gives the same level as {first.name}. Change that row, or give this one a `label`."
            )


def check_levels(rows: list[Row], spellings: Spellings) -> None:
    _check_new_labels(rows)
    for row, slot, title, part in _named_keys(rows):
        _check_name(row, slot, title, part, spellings)
    if len(rows[0].keys) == 1 and re.fullmatch(r"group\([^()]*(\([^()]*\)[^()]*)*\)", rows[0].term):
        _warn_of_renaming(rows)
