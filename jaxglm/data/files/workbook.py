"""The cells of one sheet of a workbook."""

import contextlib
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from jaxglm.data.files.cell_types import MARKS, restored
from jaxglm.data.files.streams import damage_named
from jaxglm.errors import InputError, counted, listing, missing_extra, nearest, warn

_ERROR_TYPES = (b't="e"', b"t='e'")
_NO_RESULT = re.compile(rb"</f>(?:<v ?/>|<v></v>|</c>)")


def _choose(book: Any, sheet: str | int | None, source: str) -> str | None:
    names = book.sheet_names
    if sheet is None:
        used = [name for name in names if len(names) == 1 or book.get_sheet_by_name(name).end]
        if len(used) > 1:
            raise InputError(
                f"`{source}` has several sheets: {listing(used)}. Choose one with the `sheet` option."
            )
        return used[0] if used else None
    by_number = {str(number): name for number, name in enumerate(names, 1)}
    if sheet not in names and str(sheet) not in by_number:
        raise InputError(f"`{source}` has no sheet {sheet!r}. {nearest(sheet, names)}")
    return str(sheet) if sheet in names else by_number[str(sheet)]


def _sheet_xml(path: Path, sheet: str) -> bytes:
    """Empty for a workbook that is not .xlsx."""
    if not zipfile.is_zipfile(path):
        return b""
    with zipfile.ZipFile(path) as archive:
        try:
            book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            entry = {item.get("name"): item for item in book.iterfind(".//{*}sheet")}[sheet]
            link = next(value for key, value in entry.items() if key.endswith("}id"))
            target = {item.get("Id"): item.attrib["Target"] for item in links}[link]
            return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
        except KeyError:
            return b""


def _column_number(address: str) -> int:
    number = 0
    for letter in address.rstrip("0123456789"):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def _xml_cells(xml: bytes) -> Iterator[tuple[int, int, Any]]:
    """Each cell with its row and column, from 1. One without an address follows the one before."""
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}row"):
            row = int(element.get("r", row + 1))
            column = 0
            for cell in element:
                column = _column_number(cell.get("r", "")) or column + 1
                yield row, column, cell
            element.clear()


def _restore_errors(rows: list[list[Any]], xml: bytes, source: str) -> None:
    """Calamine gives an error such as #DIV/0! as an empty cell. Put its text back, as a CSV would have it."""
    if not (any(mark in xml for mark in _ERROR_TYPES) or _NO_RESULT.search(xml)):
        return
    uncalculated = []
    for row, column, cell in _xml_cells(xml):
        value = cell.findtext("{*}v")
        if cell.get("t") == "e" and row <= len(rows) and column <= len(rows[row - 1]):
            rows[row - 1][column - 1] = value or ""
        elif not value and cell.get("t", "n") == "n" and cell.find("{*}f") is not None:
            uncalculated.append(cell.get("r", f"row {row}"))
    if uncalculated:
        warn(
            f"`{source}` has {counted(len(uncalculated), 'formula')} with no saved result "
            f"({listing(uncalculated, 3)}), read as missing. Open it in a spreadsheet, and save it again."
        )


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import python_calamine as calamine
    except ImportError as error:
        raise missing_extra("Reading Excel", "python-calamine", "excel") from error
    try:
        with open(path, "rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        yield book
    except (calamine.CalamineError, ElementTree.ParseError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read the workbook `{path.name}`: {error}. Save it again, without a password."
        ) from error


def sheet_cells(path: Path, sheet: str | int | None) -> list[list[Any]]:
    with _opened(path) as book:
        if (name := _choose(book, sheet, path.name)) is None:
            return []
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        _restore_errors(rows, _sheet_xml(path, name), path.name)
    return rows


def sheet_names(path: Path) -> list[str]:
    with _opened(path) as book:
        return book.sheet_names


def sheet_tops(path: Path, sheet: str | int | None, rows: int) -> dict[str, list[list[Any]]]:
    """The first rows of the chosen sheet, or else of each, by name."""
    with _opened(path) as book:
        names: list[Any] = book.sheet_names if sheet is None else [_choose(book, sheet, path.name)]
        return {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=rows) for name in names
        }


def _marked_styles(path: Path) -> dict[str, str]:
    """The mark of each style that has one, by the style's number."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        if "xl/styles.xml" not in archive.namelist():
            return {}
        styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    codes = {item.get("numFmtId", ""): item.get("formatCode", "") for item in styles.iterfind(".//{*}numFmt")}
    used = [codes.get(item.get("numFmtId", ""), "") for item in styles.iterfind("{*}cellXfs/{*}xf")]
    return {str(number): code for number, code in enumerate(used) if code in MARKS}


def typed_cells(path: Path, sheet: str) -> list[list[Any]]:
    """The cells with the types that `write_workbook` was given. Any other whole number is an integer."""
    rows = [
        [int(cell) if type(cell) is float and cell.is_integer() else cell for cell in row]
        for row in sheet_cells(path, sheet)
    ]
    with damage_named(path, "a workbook"):
        marks = _marked_styles(path)
        xml = _sheet_xml(path, sheet) if marks else b""
        for row, column, cell in _xml_cells(xml) if xml else ():
            if (mark := marks.get(cell.get("s"))) and row <= len(rows) and column <= len(rows[row - 1]):
                rows[row - 1][column - 1] = restored(rows[row - 1][column - 1], mark)
    return rows
