"""A file's rows become a rate table in the form of `Tariff.rate_table`, with its notes."""

import math
import os
import re
from typing import Any

import pandas as pd

from jaxglm.actuarial.tariff.keys import GAP_NOTE
from jaxglm.actuarial.tariff.rate_table import joined, key_columns
from jaxglm.actuarial.tariff.reading.coverage import (
    check_bands,
    check_once,
    check_points,
    slots_of,
    with_shared_edges,
)
from jaxglm.actuarial.tariff.reading.edits import check_levels, check_rule, has_moved_edges
from jaxglm.actuarial.tariff.reading.figures import NO_PRICE, is_close, read_figures
from jaxglm.actuarial.tariff.reading.levels import with_levels
from jaxglm.actuarial.tariff.reading.rows import BASE, REQUIRED, Row, Sheet, is_positive, sheet_of
from jaxglm.actuarial.tariff.reading.spellings import Spellings
from jaxglm.actuarial.tariff.reading.term_keys import read_keys
from jaxglm.data.files.formats import find_format
from jaxglm.data.files.grid import read_grid
from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.sources import locate
from jaxglm.data.files.workbook import sheet_cells, sheet_names
from jaxglm.data.labels import label_text
from jaxglm.errors import InputError, listing, warn

_BETWEEN_NOTES = re.compile(r"(?<=\.) (?=(?:The|A) )")
_FOR_ONE_UNIT = (
    "The table names no exposure, so each premium is for one unit. Name its column with `exposure=`."
)


def _exposure(rows: list[Row]) -> float:
    return math.fsum(row.figures["exposure"] for row in rows if not math.isnan(row.figures["exposure"]))


def _may_have_gaps(rows: list[Row], sheet: Sheet, most_exposure: float) -> bool:
    """Whether a fit may have left a band out, as far as the term shows that none was changed or removed."""
    is_fitted = all("rule" in row.cells or "match" in row.cells for row in rows)
    is_fitted &= rows[0].term != ":".join(key.column for key in rows[0].keys)
    is_fitted &= "note" not in sheet.names or any(GAP_NOTE in (_text(row, "note") or "") for row in rows)
    exposure = _exposure(rows)
    return is_fitted and not has_moved_edges(rows) and (not exposure or is_close(exposure, most_exposure))


def _checked(rows: list[Row], sheet: Sheet, spellings: Spellings, most_exposure: float) -> list[Row]:
    read_keys(rows, sheet, spellings)
    check_once(rows)
    if slots_of(rows, "band"):
        check_bands(rows, _may_have_gaps(rows, sheet, most_exposure))
    check_points(rows)
    check_rule(rows)
    check_levels(rows, spellings)
    return with_levels(with_shared_edges(rows), sheet, spellings)


def _term_table(rows: list[Row]) -> pd.DataFrame:
    table = pd.DataFrame([row.figures for row in rows]).assign(
        term=rows[0].term,
        level=pd.Series([row.level for row in rows], dtype=object),
        rule="interpolate" if slots_of(rows, "value") else "lookup",
        note=pd.Series([_text(row, "note") for row in rows], dtype=object),
    )
    table["error"] = table.error.fillna(table.error.max()).fillna(0.0)
    # A note lets a row without a price be told from a slip when the table is exported and read again.
    is_unnoted = ~table.relativity.map(is_positive) & table.note.isna()
    table.loc[is_unnoted, "note"] = f"{NO_PRICE}: the table that was read had none here."
    keys = [key_columns([row.keys[slot] for row in rows], slot + 1) for slot in range(len(rows[0].keys))]
    return pd.concat([table, *keys], axis=1)


def _text(row: Row, name: str) -> str | None:
    return label_text(row.cells[name]) if name in row.cells else None


def _workbook_notes(data: Any) -> list[str]:
    """Those on the sheet "About" of an export, which has the notes on the fits too."""
    if not isinstance(data, str | os.PathLike) or find_format(path := locate(data)) != "Excel":
        return []
    rows = sheet_cells(path, "About") if "About" in sheet_names(path) else []
    return [str(row[1]) for row in rows if len(row) > 1 and row[0] == "Note" and row[1]]


def _saved_notes(data: Any, sheet: Sheet) -> list[str]:
    """A note on some rows stays with those rows."""
    of_rows = tuple({f": {row.cells['note']}" for row in sheet.rows[1:] if "note" in row.cells})
    notes = [note for note in _workbook_notes(data) if not note.endswith(of_rows)] if sheet.is_export else []
    rest = _text(sheet.base, "note") or ""
    # A tariff that was read lists its base row's note whole, after the notes that make it up.
    notes = [note for note in notes if note != rest or not any(own in rest for own in notes if own != rest)]
    for note in notes:
        rest = rest.replace(note, "")
    return [*notes, *_BETWEEN_NOTES.split(rest.strip())] if rest.strip() else notes


def _exposure_column(sheet: Sheet, given: str | None, notes: list[str]) -> str | None:
    named = [row for row in sheet.rows if "exposure_column" in row.cells]
    own = _text(named[0], "exposure_column") if named else None
    for row in named:
        if _text(row, "exposure_column") != own:
            raise row.refuse(f"names another `exposure_column` than {named[0].place}. A tariff has only one.")
    if given is not None and own not in (None, given):
        notes.append(f"The exposure is `{given}`, in place of the table's `{own}`.")
    if given is None and own is None:
        notes.append(_FOR_ONE_UNIT)
        if "rule" in sheet.names and "exposure_column" not in sheet.names:
            warn(f"The column `exposure_column` is gone from {sheet.source}. {_FOR_ONE_UNIT}")
    return own if given is None else given


def read_rates(data: Any, exposure: str | None, options: ReadOptions) -> tuple[pd.DataFrame, list[str]]:
    if exposure is not None and not (isinstance(exposure, str) and exposure):
        raise InputError(f"`exposure` must be the name of the policies' column, not {exposure!r}.")
    sheet = sheet_of(read_grid(data, options, REQUIRED))
    spellings = Spellings(sheet, options)
    notes = [note for note in _saved_notes(data, sheet) if note != _FOR_ONE_UNIT]
    changes = read_figures(sheet, spellings)
    notes += changes
    most_exposure = max(map(_exposure, sheet.terms.values()), default=0.0)
    terms = [_checked(rows, sheet, spellings, most_exposure) for rows in sheet.terms.values()]
    if sheet.unused:
        notes.append(
            f"The table's other columns were not read: {listing(f'`{name}`' for name in sheet.unused)}."
        )
    base = {
        **sheet.base.figures,
        "term": BASE,
        "level": "",
        "rule": "multiply",
        "exposure_column": _exposure_column(sheet, exposure, notes),
        "note": " ".join(filter(None, [_text(sheet.base, "note"), *changes])) or None,
    }
    return joined([pd.DataFrame([base]), *map(_term_table, terms)]), list(dict.fromkeys(notes))
