"""Each row's relativity, and the fitted figures that still hold for it."""

import math

from jaxglm.actuarial.tariff.reading.rows import Row, Sheet, is_positive
from jaxglm.actuarial.tariff.reading.spellings import Spellings
from jaxglm.data.labels import label_text
from jaxglm.errors import InputError, listing, warn

NO_PRICE = "No price"
_TOTALS = ("exposure", "claims")
_FITTED = ("lower", "upper", "frequency", "severity", "error")
# A spreadsheet saves a CSV file with the nine or ten digits that it shows.
_ROUNDING = 1e-6


def is_close(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_ROUNDING)


def _aside(row: Row, name: str, spellings: Spellings) -> float:
    """A figure that is in no price, so that a fault in it stops nothing."""
    try:
        number = spellings.number(row, row.cells[name]) if name in row.cells else None
    except InputError:
        return math.nan
    return math.nan if number is None else number


def _had_no_price(row: Row, sheet: Sheet) -> bool:
    """Whether the row was exported without one, as far as the columns that are left can show."""
    if not sheet.is_export or not {"match", "rule"} & set(row.cells):
        return False
    parts = [row.figures[name] for name in ("frequency", "severity") if name in sheet.names]
    if str(row.cells.get("note", "")).startswith(NO_PRICE):
        return True
    if any(name in row.cells for name in ("frequency", "severity")):
        return not is_positive(math.prod(parts))
    return "note" not in sheet.names


def _relativity(row: Row, sheet: Sheet, spellings: Spellings) -> float:
    cell = row.cells.get("relativity")
    is_base = row is sheet.base
    number = math.nan if cell is None else spellings.number(row, cell, is_factor=not is_base)
    wanted = "the premium for one unit of exposure" if is_base else "a factor, such as 1 for no change"
    if number is None:
        raise row.refuse(f"has the `relativity` {label_text(cell)!r}, which is not a number. Give {wanted}.")
    if isinstance(cell, str) and cell.startswith("+") and cell.endswith("%"):
        raise row.refuse(f"has the `relativity` {cell!r}, which looks like a change. Give {wanted}.")
    if number < 0:
        raise row.refuse(f"has the negative `relativity` {label_text(cell)}. Give {wanted}.")
    if not is_positive(number) and not _had_no_price(row, sheet):
        if cell is None:
            raise row.refuse(
                f"has no `relativity`. Give {wanted}{'' if is_base else ', or leave the row out'}."
            )
        raise row.refuse(f"has the `relativity` {label_text(cell)}, which is no price. Give {wanted}.")
    return number


def read_figures(sheet: Sheet, spellings: Spellings) -> list[str]:
    """Sets each row's `figures`, and gives a note on those that were changed."""
    rows = sheet.rows
    spellings.learn(row.cells.get(name) for row in rows for name in _TOTALS)
    changed = []
    ignored = []
    for row in rows:
        figures = row.figures = dict.fromkeys(_FITTED, math.nan)
        for name in (*_TOTALS, *(_FITTED if sheet.is_export else ())):
            figures[name] = _aside(row, name, spellings)
        relativity = figures["relativity"] = _relativity(row, sheet, spellings)
        if not is_positive(relativity):
            continue
        product = figures["frequency"] * figures["severity"]
        # An interval is symmetric in logs, so it too tells what the relativity was.
        middle = math.sqrt(abs(figures["lower"])) * math.sqrt(abs(figures["upper"]))
        was_unpriced = str(row.cells.get("note", "")).startswith(NO_PRICE)
        if was_unpriced:
            del row.cells["note"]
        if is_close(relativity, middle if math.isnan(product) else product):
            continue
        if is_close(relativity, middle):
            ignored.append(row)
        elif was_unpriced or not math.isnan(middle):
            changed.append(row)
        figures["lower"] = figures["upper"] = math.nan
    if ignored:
        warn(
            ignored[0].says(
                "has a changed `frequency` or `severity`, but its old `relativity`. Only `relativity` "
                f"decides the price, so change that. Rows like this: {len(ignored):,}."
            )
        )
    if not changed:
        return []
    names = listing(row.name for row in changed)
    return [f"The relativity was changed in {sheet.source} on {names}, and has no interval there."]
