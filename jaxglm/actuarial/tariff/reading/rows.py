"""The rows of a rate table as they were saved, each with its term and its place in the file."""

import difflib
import math
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxglm.actuarial.tariff.keys import Key
from jaxglm.actuarial.tariff.rate_table import FIGURES
from jaxglm.data.amounts import PADDING
from jaxglm.data.files.cells import clean
from jaxglm.data.files.grid import Grid, folded
from jaxglm.data.labels import label_text
from jaxglm.errors import InputError, listing, warn

BASE = "base premium"
REQUIRED = ("term", "relativity")
KEY_FIELDS = ("column", "match", "label", "value", "from", "to", "closed")
_OTHER_FIELDS = ("term", "level", "rule", *FIGURES, "error", "exposure_column", "note")
_KEY_NAME = re.compile(rf"({'|'.join(KEY_FIELDS)})(?:_([2-9]|[1-9]\d))?")


def is_blank(cell: Any) -> bool:
    return cell is None or isinstance(cell, str) and not cell.strip(PADDING)


def suffix(slot: int) -> str:
    """What ends the names of a term's first, second and further keys, counted from 0."""
    return f"_{slot + 1}" if slot else ""


@dataclass(eq=False, slots=True)
class Row:
    """`cells` has only those that are filled. The fields after it are set as they are read."""

    place: str
    source: str
    term: str
    cells: dict[str, Any]
    level: Any = None
    is_renamed: bool = False
    keys: list[Key] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)

    @property
    def relativity(self) -> float:
        return self.figures["relativity"]

    @property
    def name(self) -> str:
        """As in: line 7 (zone, north)."""
        cells = self.cells
        edges = [label_text(cells[name]) if name in cells else "any" for name in ("from", "to")]
        band = " to ".join(edges) if "from" in cells or "to" in cells else None
        level = cells.get("level", cells.get("label", cells.get("value", band)))
        parts = [label_text(part) for part in (self.term, level) if not is_blank(part)]
        return f"{self.place} ({', '.join(parts)})" if parts else self.place

    def says(self, problem: str) -> str:
        return f"In {self.source}, {self.name} {problem}"

    def refuse(self, problem: str) -> InputError:
        return InputError(self.says(problem))


class Sheet(NamedTuple):
    """`names` are the rate table's columns that the file has, and `unused` are its others."""

    source: str
    separator: str | None
    names: list[str]
    unused: list[str]
    base: Row
    terms: dict[str, list[Row]]

    @property
    def is_export(self) -> bool:
        return _is_export(self.names)

    @property
    def rows(self) -> list[Row]:
        return [self.base, *(row for rows in self.terms.values() for row in rows)]

    @property
    def slots(self) -> int:
        return max((int(found[2] or 1) for found in map(_KEY_NAME.fullmatch, self.names) if found), default=1)


def _is_export(names: list[str]) -> bool:
    return "match" in names or "rule" in names


def _is_known(name: str) -> bool:
    return name in _OTHER_FIELDS or _KEY_NAME.fullmatch(name) is not None


def _check_names(grid: Grid, names: list[str], unused: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(
                f"There are {count} columns named `{name}` in {grid.source}. Rename all but one."
            )
    lacking = [name for name in ("level", "from", "to", "closed") if name not in names]
    for name in unused:
        meant = ["relativity"] if "relativit" in name else difflib.get_close_matches(name, lacking, 1, 0.75)
        if meant:
            warn(
                f"The column `{name}` of {grid.source} is not read. If it is the one to use, name it "
                f"`{meant[0]}`."
            )


def _check_width(grid: Grid, row: Row, cells: list[Any], shortest: int) -> None:
    """An unquoted separator moves the cells after it, and the relativity 1,05 would be read as 1."""
    if grid.separator is None:
        return
    after = grid.names.index("relativity") + 1
    is_pushed = len(cells) > max(len(grid.names), shortest) or grid.names[after : after + 1] in (
        [""],
        ["note"],
    )
    is_split = (
        grid.separator == ","
        and is_pushed
        and re.fullmatch(r"\d+,\d[\d.]*", ",".join(cell or "" for cell in cells[after - 1 : after + 1]))
    )
    if is_split or not all(map(is_blank, cells[len(grid.names) :])):
        raise row.refuse(
            f"has more cells than the header names. If a cell holds {grid.separator!r}, as a number or a "
            "band may, put that cell in double quotes."
        )


def _own_cells(cells: list[Any], places: dict[int, str]) -> dict[str, Any]:
    own = {places[i]: cell for i, cell in enumerate(cells) if cell is not None and i in places}
    is_exported = not is_blank(own.get("match", own.get("rule")))
    texts = [name for name, cell in own.items() if isinstance(cell, str) and clean(cell) != cell]
    for name in texts:
        # In an export, padding is part of a name.
        if is_exported and name.startswith(("term", "level", "label", "column")):
            continue
        if is_blank(own[name]):
            del own[name]
        elif not is_exported or name not in ("exposure_column", "note"):
            own[name] = type(own[name])(clean(own[name]))
    return own


def _filled_rows(grid: Grid, names: list[str]) -> list[Row]:
    places = {grid.names.index(name): name for name in names}
    records = [(number, cells) for number, cells in grid.records if not all(map(is_blank, cells))]
    shortest = min((len(cells) for _, cells in records if len(cells) >= len(grid.names)), default=0)
    rows = []
    for number, cells in records:
        own = _own_cells(cells, places)
        repeats_header = all(str(own.get(name)).casefold() == name for name in REQUIRED)
        if own and not repeats_header:
            row = Row(grid.place(number), grid.source, label_text(own.get("term", "")), own, own.get("level"))
            _check_width(grid, row, cells, shortest)
            rows.append(row)
    return rows


def _with_terms(rows: list[Row]) -> list[Row]:
    """A term may stand on its first row only, or on a row of its own above its levels."""
    kept = []
    term = ""
    for row, below in zip(rows, [*rows[1:], None], strict=True):
        is_heading = set(row.cells) == {"term"} and below is not None and below.term in ("", row.term)
        term = row.term = row.term or term
        if not term:
            raise row.refuse("has no `term`. Give the name of the policy's column.")
        if _is_base(row):
            term = ""
        elif is_heading:
            continue
        kept.append(row)
    return kept


def _is_base(row: Row) -> bool:
    return "column" not in row.cells and row.term[:1] in "bB" and folded(row.term) == folded(BASE)


def _only_base(rows: list[Row], source: str) -> Row:
    bases = list(filter(_is_base, rows))
    if not bases:
        likely = [row for row in rows if "base" in row.term.casefold() or set(row.cells) == set(REQUIRED)]
        hint = f" Is {likely[0].name} meant to be it?" if likely else ""
        raise InputError(
            f"There is no `{BASE}` row in {source}. Add a row with that `term`, and the premium for one unit "
            f"of exposure in `relativity`.{hint}"
        )
    if len(bases) > 1:
        raise bases[1].refuse(f"gives the base premium again, after {bases[0].place}. Keep one of them.")
    if keyed := [name for name in bases[0].cells if _KEY_NAME.fullmatch(name)]:
        raise bases[0].refuse(
            f"has {listing(f'`{name}`' for name in keyed)}, but the base premium is that of every policy. "
            "Leave only its figure, in `relativity`."
        )
    return bases[0]


def _check_spelling(terms: dict[str, list[Row]]) -> None:
    """An export may have the columns `zone` and `Zone`, but typed rows are likelier to mean one term."""
    spelt: dict[str, Row] = {}
    for term, (row, *_) in terms.items():
        first = spelt.setdefault(clean(term).casefold(), row)
        if first is not row and not ("column" in row.cells and "column" in first.cells):
            raise row.refuse(
                f"spells its term otherwise than {first.name}. Write both as the policies do, or fill "
                "`column` if they differ."
            )


def sheet_of(grid: Grid) -> Sheet:
    names = list(filter(_is_known, grid.names))
    unused = [name for name in grid.names if name and not _is_known(name)]
    _check_names(grid, names, unused)
    filled = _filled_rows(grid, names)
    rows = _with_terms(filled) if filled else []
    base = _only_base(rows, grid.source)
    terms: dict[str, list[Row]] = {}
    for row in rows:
        if row is not base:
            terms.setdefault(row.term, []).append(row)
    _check_spelling(terms)
    return Sheet(grid.source, grid.separator, names, unused, base, terms)


def is_positive(number: float) -> bool:
    return 0 < number < math.inf
