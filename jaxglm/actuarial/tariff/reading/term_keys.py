"""What a policy must hold to get each row of a term: from the keys' own columns, or else from `level`."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxglm.actuarial.tariff.axes import MISSING_POINT
from jaxglm.actuarial.tariff.keys import Key
from jaxglm.actuarial.tariff.random_effect import NEW_LEVEL
from jaxglm.actuarial.tariff.reading.intervals import CLOSED, interval_of, is_bracketed, is_open, level_parts
from jaxglm.actuarial.tariff.reading.rows import KEY_FIELDS, Row, Sheet, suffix
from jaxglm.actuarial.tariff.reading.spellings import Spellings
from jaxglm.data.files.cells import clean
from jaxglm.data.files.grid import Quoted, folded
from jaxglm.data.labels import label_text
from jaxglm.errors import listing
from jaxglm.formula.functions import FUNCTIONS

_FIELDS_OF = {
    "label": {"label"},
    "band": {"from", "to", "closed"},
    "value": {"value"},
    "missing": set(),
    "otherwise": set(),
}
_MATCH_OF = {"label": "label", "from": "band", "to": "band", "value": "value"}
_NAMED_MATCHES = {"(missing)": "missing", NEW_LEVEL: "otherwise"}
# Excel takes -inf in a CSV file for a formula, and saves its error.
_NO_LOWER_EDGE = ("#NAME?", "=-inf")


@dataclass(slots=True)
class _Draft:
    """One row's cells for one of the term's columns, and its part of the level."""

    row: Row
    cells: dict[str, Any]
    part: Any
    match: str = ""


def _given_column(rows: list[Row], slot: int) -> str | None:
    name = f"column{suffix(slot)}"
    named = [(row, label_text(row.cells[name])) for row in rows if name in row.cells]
    for row, column in named:
        if column != named[0][1]:
            raise row.refuse(
                f"has the `{name}` {column!r}, where {named[0][0].place} of the same term has "
                f"{named[0][1]!r}. Correct it, or give the row a term of its own."
            )
    return named[0][1] if named else None


def _term_columns(rows: list[Row], used: int) -> list[str]:
    """The columns that a term's own name gives, when its rows have keys for `used` of them."""
    term = rows[0].term
    if any(name in FUNCTIONS for name in re.findall(r"(?:^|:)([\w.]+)\(", term)):
        raise rows[0].refuse(
            "has a formula for its `term`, and no `column`. Give the policy's column in `column`, or in "
            "`term`."
        )
    is_crossed = used > 1 or any(
        len(level_parts(row.level)) > 1 for row in rows if isinstance(row.level, str)
    )
    return [clean(name) for name in term.split(":")] if is_crossed and ":" in term else [term]


def _columns(rows: list[Row], slots: int) -> list[str]:
    filled = {name for row in rows for name in row.cells}
    used = max(
        (slot + 1 for slot in range(slots) if any(name + suffix(slot) in filled for name in KEY_FIELDS)),
        default=1,
    )
    given = [_given_column(rows, slot) for slot in range(used)]
    if None not in given:
        return [column or "" for column in given]
    own = _term_columns(rows, used)
    if len(own) < used:
        raise rows[0].refuse(
            f"has keys for {used} columns, but its term does not name them. Fill `column_{used}`."
        )
    return [column or name for column, name in zip([*given, *[None] * len(own)], own, strict=False)]


def _parts(row: Row, columns: list[str]) -> Sequence[Any]:
    if len(columns) == 1:
        return [row.level]
    parts = level_parts(row.level) if isinstance(row.level, str) else []
    return [clean(part) or None for part in parts] if len(parts) == len(columns) else [None] * len(columns)


def _stated_match(draft: _Draft, end: str) -> str | None:
    """The match that a row states, or that its filled keys show."""
    cells = draft.cells
    if "match" in cells:
        match = cells["match"] if cells["match"] in _FIELDS_OF else folded(cells["match"])
        if match not in _FIELDS_OF:
            raise draft.row.refuse(
                f"has the `match{end}` {cells['match']!r}. Choose from {listing(_FIELDS_OF)}."
            )
    elif not (match := next((_MATCH_OF[name] for name in cells if name in _MATCH_OF), "")):
        return None
    if extra := [name for name in cells if name not in _FIELDS_OF[match] and name in _MATCH_OF]:
        raise draft.row.refuse(
            f"is matched by `{match}`, so its `{extra[0]}{end}` would not be used. Empty that cell, or "
            f"change `match{end}`."
        )
    return match


def _settle_matches(drafts: list[_Draft], end: str) -> None:
    """A row that has only a level is matched as the others of its term are."""
    stated = [_stated_match(draft, end) for draft in drafts]
    unstated = [draft for draft, match in zip(drafts, stated, strict=True) if match is None]
    usual = next((match for match in stated if match in ("label", "band", "value")), None)
    if usual is None and any(interval_of(draft.part) for draft in unstated):
        usual = "band"
    elif usual is None:
        is_curve = not end and all(folded(draft.row.cells.get("rule")) == "interpolate" for draft in drafts)
        usual = "value" if is_curve else "label"
    for draft, match in zip(drafts, stated, strict=True):
        word = "" if match else label_text(draft.part).casefold()
        is_missing = word == MISSING_POINT and usual != "label"
        draft.match = match or ("missing" if is_missing else _NAMED_MATCHES.get(word, usual))
        if draft.match in ("label", "band", "value") and draft.match != usual:
            other = next(own for own in drafts if own.match == usual or own.match == "")
            raise draft.row.refuse(
                f"is a {draft.match}, but {other.row.name} is a {usual}. Give all of a term's rows in one "
                "way."
            )


def _needs(draft: _Draft, columns: list[str], what: str) -> Exception:
    if len(columns) > 1 and draft.row.level is not None:
        return draft.row.refuse(
            f"does not have one level for each of {listing(columns)}. Join them with colons, or else fill "
            "`label`, `label_2` and so on."
        )
    return draft.row.refuse(f"has no {what}. Fill it in, or leave the row out.")


class _Slot:
    """One of a term's columns."""

    def __init__(self, sheet: Sheet, spellings: Spellings, columns: list[str], slot: int) -> None:
        self.sheet = sheet
        self.spellings = spellings
        self.columns = columns
        self.column = columns[slot]
        self.end = suffix(slot)

    def keys(self, drafts: list[_Draft]) -> list[Key]:
        _settle_matches(drafts, self.end)
        keyed = [draft for draft in drafts if draft.match not in ("missing", "otherwise")]
        read = {"label": self._labels, "band": self._bands, "value": self._points}
        found = iter(read[keyed[0].match](keyed) if keyed else [])
        return [
            Key(self.column, draft.match) if draft.match in ("missing", "otherwise") else next(found)
            for draft in drafts
        ]

    def _from_level(self, draft: _Draft, name: str) -> Any:
        """The level stands in for an emptied key, unless it may name a merged or transformed one."""
        is_exported = "match" in draft.cells or "rule" in draft.row.cells
        is_lost = name + self.end not in self.sheet.names and is_exported
        if is_lost and draft.row.term != ":".join(self.columns):
            raise draft.row.refuse(f"needs the column `{name}{self.end}`, which is gone. Put it back.")
        if draft.part is None:
            raise _needs(draft, self.columns, f"`level` or `{name}{self.end}`")
        return draft.part

    def _label(self, draft: _Draft) -> Any:
        if "label" in draft.cells:
            label = draft.cells["label"]
            # In a typed table, quotes only hide a separator.
            return str(label) if isinstance(label, Quoted) and not self.sheet.is_export else label
        is_exported = (
            "match" in draft.cells and "column" in draft.cells and f"label{self.end}" in self.sheet.names
        )
        if is_exported and draft.part is None and (draft.row.level is None or len(self.columns) > 1):
            return ""
        label = self._from_level(draft, "label")
        if (
            is_bracketed(label)
            and "match" not in draft.cells
            and re.fullmatch(r".[\d.,; ]*,[\d.,; ]*.", label)
        ):
            raise draft.row.refuse(
                "looks like a band with unclear edges. Write it like (1.5, 2.5] or (1,5; 2,5]."
            )
        return str(label) if isinstance(label, Quoted) and not self.sheet.is_export else label

    def _labels(self, drafts: list[_Draft]) -> list[Key]:
        labels = list(map(self._label, drafts))
        is_untyped = (
            self.sheet.separator or len(self.columns) > 1 and not any("label" in d.cells for d in drafts)
        )
        labels = self.spellings.labels(labels) if is_untyped else self._alike(drafts, labels)
        return [Key(self.column, "label", label) for label in labels]

    def _alike(self, drafts: list[_Draft], labels: list[Any]) -> list[Any]:
        """Cells with types of their own, of which a spreadsheet makes 1 a number even among words."""
        if len(self.columns) > 1 and not all(isinstance(label, str) for label in labels):
            labels = [
                label if "label" in draft.cells else self.spellings.labels([label])[0]
                for draft, label in zip(drafts, labels, strict=True)
            ]
        types = set(map(type, labels))
        if types == {int, float} and all(float(label) == label for label in labels):
            return list(map(float, labels))
        if len(types) > 1 or not types <= {str, int, float, bool, pd.Timestamp}:
            return list(map(label_text, labels))
        return labels

    def _points(self, drafts: list[_Draft]) -> list[Key]:
        keys = []
        for draft in drafts:
            cell = draft.cells["value"] if "value" in draft.cells else self._from_level(draft, "value")
            value = self.spellings.number(draft.row, cell)
            if value is None or not math.isfinite(value):
                raise draft.row.refuse(f"has {label_text(cell)!r} for a curve's point. Give a finite number.")
            keys.append(Key(self.column, "value", value=value))
        return keys

    def _edge_cells(self, draft: _Draft) -> tuple[Any, Any]:
        cells = draft.cells
        is_exported = "match" in cells and "column" in cells
        for name in ("from", "to") if is_exported else ():
            if name + self.end not in self.sheet.names:
                self._from_level(draft, name)
                cells = {}
        if "from" in cells or "to" in cells:
            return cells.get("from"), cells.get("to")
        if interval := interval_of(draft.part):
            return interval.low or None, interval.high or None
        if draft.part is None:
            raise _needs(draft, self.columns, f"`from{self.end}` or `to{self.end}`")
        if self.spellings.number(draft.row, draft.part) is None:
            raise draft.row.refuse(
                f"is no band, as its term's other rows are. Fill `from{self.end}` and `to{self.end}`, or "
                "write its level like (17, 25]. The level `missing` prices a missing value."
            )
        cells["closed"] = "both"
        return draft.part, draft.part

    def _edge(self, row: Row, cell: Any, open_end: float, dates: dict[str, pd.Timestamp]) -> Any:
        if cell is None or open_end < 0 and cell in _NO_LOWER_EDGE:
            return open_end
        if isinstance(cell, pd.Timestamp):
            return cell
        if cell in dates:
            return dates[cell]
        number = self.spellings.number(row, cell.replace("∞", "inf") if isinstance(cell, str) else cell)
        if number is None:
            raise row.refuse(
                f"has the edge {label_text(cell)!r}, which is neither a number nor a date. Leave an open "
                "end empty."
            )
        return open_end if math.isinf(number) and open_end < 0 else number

    def _closed(self, draft: _Draft, usual: str | None) -> str:
        if "closed" in draft.cells:
            closed = folded(draft.cells["closed"])
            if closed not in CLOSED.values():
                raise draft.row.refuse(
                    f"has the `closed{self.end}` {draft.cells['closed']!r}. Choose from "
                    f"{listing(CLOSED.values())}."
                )
            return closed
        if interval := interval_of(draft.part):
            return interval.closed
        if usual is None:
            raise draft.row.refuse(f"does not say which of its edges belong to it. Fill `closed{self.end}`.")
        return usual

    def _usual_side(self, drafts: list[_Draft]) -> str | None:
        """The side on which the term's other bands are closed. An export's may have been either."""
        given = [self._closed(draft, "") for draft in drafts]
        sides = set(given) & {"left", "right"}
        if len(sides) == 1:
            return sides.pop()
        if given[0] == "both" and "closed" in drafts[0].cells and not any(given[1:]):
            return None
        is_exported = any("rule" in draft.row.cells or "frequency" in draft.row.cells for draft in drafts)
        return None if sides or is_exported else "right"

    def _bands(self, drafts: list[_Draft]) -> list[Key]:
        usual = self._usual_side(drafts)
        edges = list(map(self._edge_cells, drafts))
        pairs = list(zip(drafts, edges, strict=True))
        self.spellings.learn(cell for own in edges for cell in own)
        dates = self.spellings.dates(
            [(d.row, cell) for d, own in pairs for cell in own if isinstance(cell, str)]
        )
        keys = [
            Key(
                self.column,
                "band",
                low=self._edge(draft.row, low, -math.inf, dates),
                high=self._edge(draft.row, high, math.inf, dates),
                closed=self._closed(draft, usual),
            )
            for draft, (low, high) in pairs
        ]
        _check_one_scale(drafts, keys)
        return keys


def _check_one_scale(drafts: list[_Draft], bands: list[Key]) -> None:
    first_rows: dict[str, Row] = {}
    for draft, band in zip(drafts, bands, strict=True):
        for edge in (band.low, band.high):
            if isinstance(edge, pd.Timestamp):
                first_rows.setdefault("a date" if edge.tz is None else "a date with a time zone", draft.row)
            elif not is_open(edge):
                first_rows.setdefault("a number", draft.row)
    if len(first_rows) > 1:
        (kind, row), (other_kind, other), *_ = first_rows.items()
        raise other.refuse(f"has {other_kind} for an edge, where {row.place} has {kind}. Write them alike.")


def read_keys(rows: list[Row], sheet: Sheet, spellings: Spellings) -> None:
    """Sets the `keys` of a term's rows."""
    columns = _columns(rows, sheet.slots)
    parts = [_parts(row, columns) for row in rows]
    for slot in range(len(columns)):
        names = [(name, name + suffix(slot)) for name in KEY_FIELDS]
        drafts = [
            _Draft(row, {name: row.cells[own] for name, own in names if own in row.cells}, part[slot])
            for row, part in zip(rows, parts, strict=True)
        ]
        for row, key in zip(rows, _Slot(sheet, spellings, columns, slot).keys(drafts), strict=True):
            row.keys.append(key)
