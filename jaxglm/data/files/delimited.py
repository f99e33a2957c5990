"""CSV and its kin, parsed by Arrow in pieces, with every cell kept as text."""

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxglm.data.amounts import are_numbers, trimmed
from jaxglm.data.files.cells import clean
from jaxglm.data.files.header import (
    Header,
    NumberedRows,
    check_header,
    check_short_header,
    filled,
    find_header,
    short_header,
    unique_names,
)
from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.streams import as_text, settle_encoding
from jaxglm.data.files.totals import END_ROWS, warn_of_totals
from jaxglm.errors import InputError

SEPARATORS = "\t;|,"
SEPARATOR_HINT = re.compile(r'"?sep=(.)"?[\r\n]+')
_SPACED_NAMES = re.compile(r'"[^"]*"( "[^"]*")+\n|"[^"]*"\n(?="[^"]*" )')
"""How R's `write.table` starts a file by default."""
_SAMPLE_LINES = 300
_PIECE = 1 << 23


def without_blank_rows(table: Any) -> Any:
    blank = None
    for column in table.columns:
        empty = pc.equal(trimmed(column), "")
        blank = empty if blank is None else pc.and_(blank, empty)
        if not pc.any(blank).as_py():
            return table
    return table.filter(pc.invert(blank))


class Delimited:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        self.source = path.name
        self.encoding = settle_encoding(path, options.encoding)
        with as_text(path, self.encoding) as text:
            lines = list(itertools.islice(text, _SAMPLE_LINES + (options.header or 0)))
        hint = SEPARATOR_HINT.fullmatch(lines[0]) if lines else None
        lines = [
            "\n" if number in options.skip or number == 1 and hint else line
            for number, line in enumerate(lines, 1)
        ]
        self.separator, self.header, rows = self._layout(lines, options.sep or (hint[1] if hint else None))
        if self.header.is_short:
            is_quoted = all(lines[self.header.line + step].startswith('"') for step in (-1, 0))
            check_short_header(self.header, rows, is_quoted, self.separator, self.source)
        if options.header is None:
            check_header(self.header, rows, self.source)
        self.fields = unique_names(self.header.names, self.source)
        below = [cells for line, cells in rows if line > self.header.line]
        # A separator at the end of each line makes a column with no name and no values.
        self.names = [
            field
            for i, (field, name) in enumerate(zip(self.fields, self.header.names, strict=True))
            if name or any(any(cells[i : i + 1]) for cells in below)
        ]
        self.checked = False

    def _layout(self, lines: list[str], given: str | None) -> tuple[str, Header, NumberedRows]:
        choices = []
        start = "".join(lines[(self.options.header or 1) - 1 :][:2])
        for separator in given or (" " if _SPACED_NAMES.match(start) else SEPARATORS):
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
            try:
                rows = filled([(reader.line_num, cells) for cells in reader])
            except csv.Error:
                continue
            header = short_header(rows, self.options.header)
            # One name above rows such as 1,5 is a single column with decimal commas.
            if header is None or separator == "," and len(header.names) == 2 and not start.startswith('"'):
                header = find_header(rows, self.options.header)
            if header is not None:
                choices.append((separator, header, rows))
        if not choices:
            raise InputError(
                f"`{self.source}` has no header row. Check the file, or give the line in the `header` option."
            )

        def merit(choice: tuple[str, Header, NumberedRows]) -> tuple[bool, int]:
            header = choice[1]
            return len(header.names) > 1 and (
                header.line == choice[2][0][0] or not all(are_numbers(header.names))
            ), header.agreeing

        best = max(choices, key=merit)
        if not given and len(best[1].names) == 1:
            self._check_single_column(best)
        return best

    def _check_single_column(self, choice: tuple[str, Header, NumberedRows]) -> None:
        name = choice[1].names[0]
        if (
            any(mark in name for mark in SEPARATORS)
            or " " in name
            and all(len(cells[0].split()) == len(name.split()) for _, cells in choice[2])
        ):
            raise InputError(
                f"Cannot tell how the columns of `{self.source}` are separated. Set the `sep` option, "
                "or even out its rows."
            )

    def _pieces(self) -> Iterator[tuple[int, str]]:
        """Whole lines after the header, with the first one's number. No piece ends inside quotes."""
        with as_text(self.path, self.encoding) as text:
            number = 1 + sum(1 for _ in itertools.islice(text, self.header.line))
            while piece := text.read(_PIECE):
                piece += text.readline()
                if piece.count('"') % 2:
                    for line in itertools.islice(text, 1000):
                        piece += line
                        if line.count('"') % 2:
                            break
                last = number + piece.count("\n")
                if any(number <= line <= last for line in self.options.skip):
                    piece = "\n".join(
                        "" if i in self.options.skip else line
                        for i, line in enumerate(piece.split("\n"), number)
                    )
                yield number, piece
                number = last

    def _refuse(self, first: int, piece: str, pattern: str, problem: str) -> InputError:
        """For the line on which `pattern` is first found."""
        found = re.search(pattern, piece, re.MULTILINE)
        before = piece.count("\n", 0, found.start() if found else 0)
        line = first + before
        text = piece.split("\n", before + 1)[before]
        return InputError(
            f"Line {line} of `{self.source}` {problem}: {text[:60]!r}. Correct it, "
            "or leave it out with the `skip` option."
        )

    def _parse(self, first: int, piece: str) -> Any:
        ragged: list[Any] = []

        def on_ragged(row: Any) -> str:
            ragged.extend([row] if clean(row.text.replace(self.separator, "")) else [])
            return "skip"

        raw = f"{piece}\n".encode()
        quoted = '"' in piece
        table = arrow_csv.read_csv(
            pa.py_buffer(raw),
            arrow_csv.ReadOptions(column_names=self.fields, block_size=len(raw) + 1, use_threads=False),
            arrow_csv.ParseOptions(
                delimiter=self.separator, newlines_in_values=quoted, invalid_row_handler=on_ragged
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(self.fields, pa.string()), check_utf8=False),
        )
        if ragged:
            problem = (
                f"has {ragged[0].actual_columns} fields where the header has {len(self.fields)}, "
                f"with the `sep` {self.separator!r}"
            )
            raise self._refuse(first, piece, f"^{re.escape(ragged[0].text)}$", problem)
        table = without_blank_rows(table)
        if not self.checked:
            self._check_cells(first, piece, table, quoted)
        return table.select(self.names)

    def _check_cells(self, first: int, piece: str, table: Any, quoted: bool) -> None:
        """For rows that a stray quote swallowed, values without a column, and a header that comes again."""
        separator = re.escape(self.separator)
        swallowed = rf"\n([^\n]*[{separator}]){{{min(len(self.fields) - 1, 20)}}}|\n\n$"
        for place, (name, column) in enumerate(zip(self.fields, table.columns, strict=True)):
            if quoted and len(found := column.filter(pc.match_substring_regex(column, swallowed))):
                opening = re.escape(found[0].as_py().split("\n")[0])
                pattern = f'(^|{separator})"{opening}$'
                raise self._refuse(first, piece, pattern, "opens a quote that it does not close")
            if name not in self.names and len(found := column.filter(pc.not_equal(trimmed(column), ""))):
                before = f'(("[^"]*"|[^{separator}\n]*){separator}){{{place}}}'
                pattern = f'^{before}"?{re.escape(found[0].as_py())}'
                raise self._refuse(first, piece, pattern, "has a value in a column with no name")
        for name in self.names:
            table = table.filter(pc.equal(trimmed(table[name]), name))
        if len(table) and len(self.names) > 1:
            pattern = r"[^\w\n]+".join(map(re.escape, self.names))
            raise self._refuse(first, piece, pattern, "repeats the header")

    def text_tables(self) -> Iterator[Any]:
        head = tail = None
        for first, piece in self._pieces():
            if len(table := self._parse(first, piece)):
                head = table[:END_ROWS] if head is None else head
                tail = (table if tail is None else pa.concat_tables([tail, table]))[-END_ROWS:]
                yield table
        if not self.checked and head is not None:
            self.checked = True
            warn_of_totals(head, tail, lambda names: self.text_tables(), self.source)
