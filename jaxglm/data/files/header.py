"""Finding the header among a file's first rows."""

from collections import Counter
from typing import NamedTuple

from jaxglm.data.amounts import MISSING_NUMBER, are_numbers
from jaxglm.data.files.cells import clean
from jaxglm.errors import InputError, warn

NumberedRows = list[tuple[int, list[str]]]
"""Each row's line number, from 1, and its cells."""


class Header(NamedTuple):
    """A column without a name has the name "". `agreeing` counts the rows of its width from the header on."""

    line: int
    names: list[str]
    agreeing: int
    is_short: bool = False


def filled(rows: NumberedRows) -> NumberedRows:
    cleaned = ((line, [clean(cell) for cell in cells]) for line, cells in rows)
    return [(line, cells) for line, cells in cleaned if any(cells)]


def find_header(rows: NumberedRows, line: int | None) -> Header | None:
    """The first row that names most of the columns. What stands above it is a title."""
    rows = [row for row in rows if line is None or row[0] >= line]
    if not rows or line is not None and rows[0][0] != line:
        return None
    counts = Counter(len(cells) for _, cells in reversed(rows[1:] if line is not None and rows[1:] else rows))
    width = max(counts, key=lambda count: (counts[count], line is not None and count == len(rows[0][1])))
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


def check_header(header: Header, rows: NumberedRows, source: str) -> None:
    """Refuse a guessed header that is data, or that may be a title above the real one."""
    below = [row for row in rows if row[0] > header.line]
    width = len(header.names)
    numeric = _numeric_columns([cells for _, cells in below[1:] or below], width)
    is_number = are_numbers(header.names)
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

    def made_up(place: int) -> str:
        name = f"column_{place}"
        while name in names:
            name += "_"
        return name

    return [name or made_up(place) for place, name in enumerate(names, 1)]


def row_labels(names: list[str], header: Header) -> frozenset[str]:
    """The first of the columns in use, if the file gave it no name: R and pandas write row labels so."""
    return frozenset(names[:1]).difference(header.names) if len(names) > 1 else frozenset()


def _lacks_only_a_name(names: list[str], body: list[list[str]]) -> bool:
    if not body or not all(names) or any(len(cells) != len(names) + 1 for cells in body):
        return False
    labels = [cells[0] for cells in body]
    return all(labels) and len(set(labels)) == len(labels) and any(cells[-1] for cells in body)


def short_header(rows: NumberedRows, line: int | None) -> Header | None:
    """A header that has no cell above the row names, as R's `write.table` leaves it."""
    rows = [row for row in rows if line is None or row[0] >= line]
    if not rows or line not in (None, rows[0][0]):
        return None
    (number, names), *below = rows
    body = [cells for _, cells in below]
    if not _lacks_only_a_name(names, body):
        return None
    # Under a title stands the real header, which holds no numbers.
    if line is None and (below[0][0] != number + 1 or not any(are_numbers(body[0]))):
        return None
    return Header(number, ["", *names], len(rows), is_short=True)


def check_short_header(
    header: Header, rows: NumberedRows, is_quoted: bool, separator: str, source: str
) -> None:
    """R quotes the names that it writes, or else numbers the rows. Any other file may just lack a name."""
    body = [cells for line, cells in rows if line > header.line]
    if is_quoted or [cells[0] for cells in body] == [str(row + 1) for row in range(len(body))]:
        return
    problem = f"The header of `{source}` has one name fewer than its rows have fields"
    if separator == "," and any(
        all(cells[i].lstrip("-").isdigit() and cells[i + 1].isdigit() for cells in body)
        for i in range(len(header.names) - 1)
    ):
        raise InputError(
            f"{problem}. If the first field is a row name, start line {header.line} with a comma. "
            "If a decimal comma splits a number, save the file with semicolons."
        )
    if not all(cells[0].isdigit() for cells in body):
        warn(
            f"{problem}, so the first field is taken for a row name. "
            f"If it is not, add the missing name to line {header.line}."
        )
