"""Finding the header among a file's first rows."""

import re
from collections import Counter
from typing import NamedTuple

from jaxglm.data.amounts import MISSING_NUMBER, are_numbers
from jaxglm.data.files.cells import clean
from jaxglm.errors import InputError

Rows = list[tuple[int, list[str]]]
"""Each row's line number, from 1, and its cells."""

_TOTAL = re.compile(r"(grand )?totals?:?|sum|summa|summe|totalt|totaal|totale|gesamt|i alt", re.IGNORECASE)


class Header(NamedTuple):
    """A column without a name has the name "". `agreeing` counts the rows of its width from the header on."""

    line: int
    names: list[str]
    agreeing: int


def filled(rows: Rows) -> Rows:
    cleaned = ((line, [clean(cell) for cell in cells]) for line, cells in rows)
    return [(line, cells) for line, cells in cleaned if any(cells)]


def find_header(rows: Rows, line: int | None) -> Header | None:
    """The first row that names most of the columns. What stands above it is a title."""
    rows = [row for row in rows if line is None or row[0] >= line]
    if not rows or line is not None and rows[0][0] != line:
        return None
    width = Counter(
        len(cells) for _, cells in reversed(rows[line is not None and len(rows) > 1 :])
    ).most_common(1)[0][0]
    used = sum(any(cells[i] for _, cells in rows if len(cells) == width) for i in range(width))
    for place, (number, cells) in enumerate(rows):
        named = sum(map(bool, cells))
        spans = used <= len(cells) and not any(cells[width:])
        # A first column may lack a name, as where pandas or R wrote the row labels.
        if (
            line is not None
            or spans
            and (named > used / 2 or named == 1 and cells[1:2] != [] and not cells[0] and used == 2)
        ):
            agreeing = 1 + sum(len(cells) == width for _, cells in rows[place + 1 :])
            return Header(number, (cells + [""] * width)[: max(width, named)], agreeing)
    return None


def _numeric_columns(body: list[list[str]], width: int) -> list[int]:
    columns = (
        [cells[i] for cells in body if len(cells) > i and cells[i] not in MISSING_NUMBER]
        for i in range(width)
    )
    return [i for i, cells in enumerate(columns) if cells and all(are_numbers(cells))]


def check_header(header: Header, rows: Rows, source: str) -> None:
    """Refuse a guessed header that is data, or that may be a title above the real one."""
    below, width = [row for row in rows if row[0] > header.line], len(header.names)
    numeric, is_number = (
        _numeric_columns([cells for _, cells in below[1:] or below], width),
        are_numbers(header.names),
    )
    if all(is_number) or numeric and all(is_number[i] for i in numeric):
        raise InputError(
            f"Line {header.line} of `{source}` holds numbers where the column names should be, "
            "or the lines above it have "
            "another number of fields. Add a header, or give its line in the `header` option."
        )
    second = (below[0][1] + [""] * width)[:width] if below else []
    words = [i for i in numeric if second[i] not in MISSING_NUMBER and not are_numbers([second[i]])[0]]
    if len(below) > 2 and numeric and len(words) > len(numeric) / 2 and (len(words) > 1 or width <= 2):
        raise InputError(
            f"Lines {header.line} and {below[0][0]} of `{source}` both look like a header. "
            "Give the right one in the "
            "`header` option, or leave the other out with the `skip` option."
        )


def unique_names(names: list[str], source: str) -> list[str]:
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise InputError(f"`{source}` has {count} columns named `{name}`. Rename all but one.")
    return [name or f"column_{i + 1}" for i, name in enumerate(names)]


def totals_warning(before: list[list[str]], last: list[str], source: str) -> str | None:
    """For a last row that starts with a word such as "Total", which the rows `before` it do not have."""
    place, word = next(((i, cell) for i, cell in enumerate(last) if cell), (0, ""))
    if not _TOTAL.fullmatch(word) or any(cells[place] == word for cells in before):
        return None
    return (
        f"The last row of `{source}` starts with {word!r}, and is read as data. If it holds totals, "
        "give its line in the `skip` option."
    )
