"""A small table with known column names, cell by cell, so that each row keeps its number and each cell its
type.
"""

import csv
import datetime
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxglm.data.files.cells import clean
from jaxglm.data.files.delimited import SEPARATOR_HINT, SEPARATORS
from jaxglm.data.files.formats import find_format
from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.sources import locate, open_source
from jaxglm.data.files.streams import as_text, settle_encoding
from jaxglm.data.files.workbook import sheet_tops, typed_cells
from jaxglm.data.files.writing import unguarded
from jaxglm.data.labels import plain
from jaxglm.errors import InputError, listing

_TOP_ROWS = 300

Record = tuple[Any, list[Any]]
"""A row's number, and its cells."""


class Quoted(str):
    """A cell that is text for certain, since its file quotes only some cells."""


class Grid(NamedTuple):
    """`names` are folded, and an empty cell is None. Only a text file has a `separator`."""

    source: str
    names: list[str]
    records: list[Record]
    separator: str | None = None

    def place(self, number: Any) -> str:
        return f"{'line' if self.separator else 'row'} {number}"


def folded(name: Any) -> str:
    """A name without regard to case, padding, or spaces for underscores."""
    return re.sub(r"[\s_]+", "_", clean("" if name is None else str(name)).casefold())


def _header_place(rows: Iterable[Sequence[Any]], required: Sequence[str]) -> int | None:
    return next((i for i, cells in enumerate(rows) if set(required) <= set(map(folded, cells))), None)


def _no_header(source: str, rows: Iterable[Iterable[Any]], required: Sequence[str]) -> InputError:
    names = ([clean(str(cell)) for cell in cells if clean(str(cell))] for cells in rows)
    likeliest = max(names, key=lambda own: (len(set(map(folded, own)) & set(required)), len(own)), default=[])
    found = f" The nearest to one has {listing(map(repr, likeliest))}." if likeliest else ""
    wanted = " and ".join(f"`{name}`" for name in required)
    return InputError(f"No header in {source} names the columns {wanted}.{found} Name them so.")


def _cell(value: Any) -> Any:
    if isinstance(value, str | pd.Interval):
        return str(value) or None
    if pd.isna(value) is True:
        return None
    return pd.Timestamp(value) if isinstance(value, datetime.date) else plain(value)


def _from_frame(frame: pd.DataFrame, source: str, required: Sequence[str]) -> Grid:
    if set(map(folded, frame.index.names)).difference(map(folded, frame.columns)) & set(required):
        frame = frame.reset_index()
    if _header_place([frame.columns], required) is None:
        raise _no_header(source, [frame.columns], required)
    rows = frame.astype(object).to_numpy().tolist()
    records = [(label, list(map(_cell, row))) for label, row in zip(frame.index, rows, strict=True)]
    return Grid(source, list(map(folded, frame.columns)), records)


def _from_workbook(path: Path, options: ReadOptions, required: Sequence[str]) -> Grid:
    tops = sheet_tops(path, options.sheet, _TOP_ROWS)
    places = {name: _header_place(rows, required) for name, rows in tops.items()}
    found = {name: place for name, place in places.items() if place is not None}
    if not found:
        raise _no_header(f"`{path.name}`", [row for rows in tops.values() for row in rows], required)
    if len(found) > 1:
        raise InputError(
            f"`{path.name}` has such a table on several sheets: {listing(found)}. Choose one with `sheet`."
        )
    ((name, place),) = found.items()
    header, *rows = typed_cells(path, name)[place:]
    records = [(number, list(map(_cell, row))) for number, row in enumerate(rows, place + 2)]
    return Grid(f"`{path.name}`", list(map(folded, header)), records)


def _mark_quoted(cells: list[str], text: str) -> None:
    """Python's parser does not tell which of the cells in a record's `text` were quoted."""
    start = 0
    last = text.rfind('"')
    for place, cell in enumerate(cells):
        if start > last:
            break
        if text[start] == '"':
            cells[place] = Quoted(cell)
            start += cell.count('"') + 2
        start += len(cell) + 1


def _unguarded(cell: str) -> str:
    return type(cell)(unguarded(cell))


def _records(lines: list[str], header: int, separator: str, source: str) -> Iterator[Record]:
    is_padded = f"{separator} " in lines[header]
    # A program that quotes the names quotes every text, or every cell.
    marks_text = '"' not in lines[header] and not is_padded
    reader = csv.reader(lines[header + 1 :], delimiter=separator, skipinitialspace=is_padded)
    start = header + 1
    try:
        for cells in reader:
            stop = header + 1 + reader.line_num
            text = "".join(lines[start:stop])
            if text.count('"') % 2 and any("\n" in cell or "\r" in cell for cell in cells):
                raise csv.Error("it opens a quote that it does not close")
            if marks_text:
                _mark_quoted(cells, text)
            yield start + 1, [_unguarded(cell) if cell[:1] == "'" else cell or None for cell in cells]
            start = stop
    except csv.Error as error:
        raise InputError(f"Cannot read line {start + 1} of {source}: {error}. Check its quotes.") from error


def _split(line: str, separator: str) -> list[str]:
    return [cell.strip(' "') for cell in line.rstrip("\r\n").split(separator)]


def _from_text(path: Path, options: ReadOptions, required: Sequence[str]) -> Grid:
    source = f"`{path.name}`"
    if options.sheet is not None:
        raise InputError(f"{source} is a text file, which has no sheets. Leave out `sheet`.")
    # A label may hold any kind of line break.
    with as_text(path, settle_encoding(path, options.encoding), newline="") as text:
        lines = ["\n" if number in options.skip else line for number, line in enumerate(text, 1)]
    hint = SEPARATOR_HINT.fullmatch(lines[0]) if lines else None
    separators = options.sep or (hint[1] if hint else SEPARATORS)
    tops = {mark: [_split(line, mark) for line in lines[:_TOP_ROWS]] for mark in separators}
    places = [(_header_place(rows, required), mark) for mark, rows in tops.items()]
    found = [(place, mark) for place, mark in places if place is not None]
    if not found:
        raise _no_header(source, [row for rows in tops.values() for row in rows], required)
    place, separator = min(found)
    names = next(csv.reader([lines[place]], delimiter=separator, skipinitialspace=True))
    return Grid(source, list(map(folded, names)), list(_records(lines, place, separator, source)), separator)


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        columns = {name: pd.Series(values, dtype=object) for name, values in data.items()}
        if len(set(map(len, columns.values()))) > 1:
            lengths = listing(f"`{name}` has {len(values)}" for name, values in columns.items())
            raise InputError(f"The table's columns differ in length: {lengths}. Give None for an empty cell.")
        return pd.DataFrame(columns)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise InputError(f"A file's path or a table is needed, not {type(data).__name__}.")


def read_grid(data: Any, options: ReadOptions, required: Sequence[str]) -> Grid:
    """The rows under the first header that has the `required` names. `data` is a path, or a table."""
    if not isinstance(data, str | os.PathLike):
        grid = _from_frame(_as_frame(data), "the table", required)
    elif (kind := find_format(path := locate(data))) == "CSV":
        grid = _from_text(path, options, required)
    elif kind == "Excel":
        grid = _from_workbook(path, options, required)
    else:
        file = open_source(path, ReadOptions(encoding=options.encoding))
        frame = file.read(file.names)
        grid = _from_frame(frame.set_axis(range(1, len(frame) + 1)), f"`{path.name}`", required)
    return grid._replace(records=[record for record in grid.records if record[0] not in options.skip])
