"""A sheet as a table. A column of typed cells keeps their type; one with text is read as a CSV's would be."""

import datetime
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from jaxglm.data.files.cells import NumberReader, clean
from jaxglm.data.files.header import Header, check_header, filled, find_header, row_labels, unique_names
from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.source import narrowed
from jaxglm.data.files.text_source import TextSource
from jaxglm.data.files.totals import END_ROWS, warn_of_totals
from jaxglm.data.files.workbook import sheet_cells
from jaxglm.data.labels import label_text
from jaxglm.errors import InputError

_SAMPLE_ROWS = 300


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return label_text(cell)


def _texts(cells: Iterable[Any]) -> Any:
    return pa.array(map(_cell_text, cells), pa.string())


def _find_header(rows: list[tuple[int, list[Any]]], source: str, line: int | None) -> Header:
    sample = filled(
        [(number, list(map(_cell_text, row))) for number, row in rows[: _SAMPLE_ROWS + (line or 0)]]
    )
    if (header := find_header(sample, line)) is None:
        raise InputError(
            f"`{source}` has no header row. Check the sheet, or give the row in the `header` option."
        )
    if line is None:
        check_header(header, sample, source)
    return header


def _without_missing(cells: list[Any], options: ReadOptions) -> list[Any]:
    marks = {"", *(options.na or ()), *map(str, options.na or ())}
    return [None if cell in marks or options.na and _cell_text(cell) in marks else cell for cell in cells]


def _typed(cells: list[Any]) -> Any:
    """The column, if its cells are all numbers, all dates or all truth values."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds and kinds <= {int, float}:
        return narrowed(pa.array(cells, pa.float64()))
    if kinds and kinds <= {datetime.date, datetime.datetime}:
        midnight = datetime.time()
        times = [
            datetime.datetime.combine(cell, midnight) if type(cell) is datetime.date else cell
            for cell in cells
        ]
        return pa.array(times, pa.timestamp("us"))
    return pa.array(cells) if kinds == {bool} else None


class ExcelSource(TextSource):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        rows = [
            (number, row)
            for number, row in enumerate(sheet_cells(path, options.sheet), 1)
            if number not in options.skip and any(not isinstance(cell, str) or clean(cell) for cell in row)
        ]
        header = _find_header(rows, path.name, options.header)
        body = [row for number, row in rows if number > header.line]
        columns = {
            name: [row[place] for row in body]
            for place, name in enumerate(unique_names(header.names, path.name))
            if header.names[place] or any(row[place] != "" for row in body)
        }
        super().__init__(list(columns), ",", options)
        self.rows = len(body)
        self.row_labels = row_labels(self.names, header)
        self._sort_columns(columns)

        def tables(names: list[str], rows: slice = slice(None)) -> list[Any]:
            return [pa.table({name: _texts(columns[name][rows]) for name in names})]

        (head,) = tables(self.names, slice(END_ROWS))
        (tail,) = tables(self.names, slice(-END_ROWS, None))
        warn_of_totals(head, tail, tables, path.name)

    def _sort_columns(self, columns: dict[str, list[Any]]) -> None:
        self.typed = {}
        self.texts = {}
        self.number_cells = {}
        for name, cells in columns.items():
            known = _without_missing(cells, self.options)
            if name not in self.options.text and (typed := _typed(known)) is not None:
                self.typed[name] = typed
                continue
            self.texts[name] = _texts(cells)
            numbers = [cell if type(cell) in (int, float) else None for cell in known]
            self.number_cells[name] = narrowed(pa.array(numbers, pa.float64()))
        self.text_names = list(self.texts)

    def _text_cells(self, name: str) -> Any:
        """A plain 1 stands in for each number cell, which is neither parsed again nor taken as a clue."""
        return pc.if_else(self.number_cells[name].is_valid(), "1", self.texts[name])

    def text_tables(self) -> Iterable[Any]:
        return [pa.table({name: self._text_cells(name) for name in self.text_names})]

    def _column(self, name: str) -> Any:
        if name in self.typed:
            return self.typed[name]
        reader = self.readers[name]
        if not isinstance(reader, NumberReader):
            return reader(self.texts[name])
        numbers = self.number_cells[name]
        parsed = reader(self._text_cells(name))
        return pc.coalesce(numbers, parsed)

    def batches(self, names: list[str]) -> Iterator[Any]:
        self.settle([name for name in names if name not in self.typed])
        yield pa.table({name: self._column(name) for name in names})
