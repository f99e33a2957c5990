"""Each kind of file as named columns that come in batches."""

import datetime
import os
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxglm.data.files.cells import clean
from jaxglm.data.files.delimited import Delimited
from jaxglm.data.files.header import check_header, filled, find_header, totals_warning, unique_names
from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.source import Source
from jaxglm.data.files.streams import first_bytes, is_packed
from jaxglm.data.files.text_source import TextSource
from jaxglm.data.labels import label_text
from jaxglm.errors import InputError, listing, missing_extra, nearest, warn

LARGE_TEXT_BYTES = 100_000_000
LARGE_PARQUET_CELLS = 20_000_000


class CsvSource(TextSource):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.file = Delimited(path, options)
        super().__init__(self.file.names, self.file.separator, options)
        self.is_large = path.stat().st_size * (6 if is_packed(path) else 1) > LARGE_TEXT_BYTES
        self.kept = None if self.is_large else list(self.file.text_tables())
        self.rows = None if self.kept is None else sum(map(len, self.kept))

    def text_tables(self) -> Iterable[Any]:
        return self.file.text_tables() if self.kept is None else self.kept


def _sheet_cells(path: Path, sheet: str | int | None) -> list[list[Any]]:
    try:
        import python_calamine as calamine
    except ImportError as error:
        raise missing_extra("Reading Excel", "python-calamine", "excel") from error
    try:
        with open(path, "rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        names = book.sheet_names
        if sheet is not None:
            sheet = (
                names[int(sheet) - 1]
                if sheet not in names and str(sheet) in map(str, range(1, len(names) + 1))
                else sheet
            )
            if sheet not in names:
                raise InputError(f"`{path.name}` has no sheet {sheet!r}. {nearest(sheet, names)}")
        used = [name for name in names if name == sheet or sheet is None and book.get_sheet_by_name(name).end]
        if len(used) > 1:
            raise InputError(
                f"`{path.name}` has several sheets: {listing(used)}. Choose one with the `sheet` option."
            )
        return book.get_sheet_by_name(used[0]).to_python(skip_empty_area=False) if used else []
    except calamine.CalamineError as error:
        raise InputError(
            f"Cannot read the workbook `{path.name}`: {error}. Save it again, without a password."
        ) from error


class ExcelSource(TextSource):
    """A column of typed cells keeps their type. One with any text is read as a CSV's would be."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        cells = enumerate(_sheet_cells(path, options.sheet), 1)
        rows = [
            (n, row)
            for n, row in cells
            if n not in options.skip and any(not isinstance(c, str) or clean(c) for c in row)
        ]
        sample = filled([(n, list(map(label_text, row))) for n, row in rows[: 300 + (options.header or 0)]])
        if (header := find_header(sample, options.header)) is None:
            raise InputError(
                f"`{path.name}` has no header row. Check the sheet, or give the row in the `header` option."
            )
        if options.header is None:
            check_header(header, sample, path.name)
        body = [row for number, row in rows if number > header.line]
        ending = [[clean(label_text(cell)) for cell in row] for row in body[-300:]]
        if body and (message := totals_warning(ending[:-1], ending[-1], path.name)):
            warn(message)
        columns = {
            name: [row[i] for row in body] for i, name in enumerate(unique_names(header.names, path.name))
        }
        columns = {
            name: cells
            for (name, cells), given in zip(columns.items(), header.names, strict=True)
            if given or any(c != "" for c in cells)
        }
        super().__init__(list(columns), ",", options)
        self.typed, self.rows = (
            {
                name: typed
                for name, cells in columns.items()
                if name not in options.text and (typed := _typed(cells, options)) is not None
            },
            len(body),
        )
        self.text = pa.table(
            {
                name: pa.array(map(label_text, cells), pa.string())
                for name, cells in columns.items()
                if name not in self.typed
            }
        )
        self.text_names = self.text.column_names

    def text_tables(self) -> Iterable[Any]:
        return [self.text]

    def batches(self, names: list[str]) -> Iterator[Any]:
        self.settle([name for name in names if name not in self.typed])
        yield pa.table(
            {
                name: self.typed[name]
                if name in self.typed
                else self.readers[name](self.text[name].combine_chunks())
                for name in names
            }
        )


def _typed(cells: list[Any], options: ReadOptions) -> Any:
    marks = {"", *(options.na or ()), *map(str, options.na or ())}
    cells = [None if cell in marks or options.na and label_text(cell) in marks else cell for cell in cells]
    kinds = set(map(type, cells)) - {type(None)}
    if kinds and kinds <= {int, float}:
        whole = all(cell is None or abs(cell) < 2**53 and cell == int(cell) for cell in cells)
        return pa.array(cells, pa.float64()).cast(pa.int64() if whole else pa.float64())
    if kinds and kinds <= {datetime.date, datetime.datetime}:
        return pa.array(pd.to_datetime(pd.Series(cells)))
    return pa.array(cells) if kinds == {bool} else None


class ParquetSource(Source):
    def __init__(self, path: Path) -> None:
        from pyarrow import dataset

        self.name = path.name
        try:
            self.dataset: Any = dataset.dataset(path, format="parquet", partitioning="hive")
            schemas = [self.dataset.schema, *(part.physical_schema for part in self.dataset.get_fragments())]
            if any(
                schema.field(n).type != schemas[0].field(n).type
                for schema in schemas
                for n in set(schema.names) & set(schemas[0].names)
            ):
                self.dataset = dataset.dataset(
                    path,
                    pa.unify_schemas(schemas, promote_options="permissive"),
                    "parquet",
                    partitioning="hive",
                )
            self.rows = self.dataset.count_rows()
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"Cannot read `{self.name}` as Parquet: {str(error).splitlines()[0]}") from error
        self.names = [
            name
            for name in self.dataset.schema.names
            if not name.startswith(("__index_level_", "__null_dask_"))
        ]
        if not self.names:
            raise InputError(f"`{self.name}` holds no Parquet files with columns.")
        # Parquet gives back only text as categories, which would turn numbered classes into numbers.
        described = (schemas[min(1, len(schemas) - 1)].pandas_metadata or {}).get("columns", [])
        self.categories = {
            column["field_name"] for column in described if column["pandas_type"] == "categorical"
        }
        self.is_large = (self.rows or 0) * len(self.names) > LARGE_PARQUET_CELLS
        self.kept = None
        self.kept = None if self.is_large else list(self.batches(self.names))

    def batches(self, names: list[str]) -> Iterator[Any]:
        if self.kept is not None:
            yield from (table.select(names) for table in self.kept)
            return
        from pyarrow import dataset, parquet

        try:
            # File by file: the dataset's own scanner reads ahead without a bound.
            for part in self.dataset.get_fragments():
                keys, own = dataset.get_partition_keys(part.partition_expression), part.physical_schema.names
                with parquet.ParquetFile(part.path, buffer_size=1 << 20, pre_buffer=False) as file:
                    for batch in file.iter_batches(1 << 17, columns=[name for name in names if name in own]):
                        columns = {
                            n: batch[n] if n in own else pa.repeat(pa.scalar(keys.get(n)), len(batch))
                            for n in names
                        }
                        yield pa.table(
                            {
                                n: column.cast(self.dataset.schema.field(n).type)
                                for n, column in columns.items()
                            }
                        )
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"Cannot read `{self.name}` as Parquet: {str(error).splitlines()[0]}") from error

    def to_frame(self, table: Any) -> pd.DataFrame:
        frame = super().to_frame(table)
        return frame.astype(dict.fromkeys(self.categories & set(frame.columns), "category"))


def _is_workbook(path: Path) -> bool:
    if first_bytes(path).startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))
    return first_bytes(path).startswith(b"\xd0\xcf\x11\xe0")


def locate(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A file's path is needed, not a {type(path).__name__}.")
    found = Path(path).expanduser().absolute()
    if not os.path.exists(found):
        close = nearest(found.name, os.listdir(found.parent)) if os.path.isdir(found.parent) else ""
        raise InputError(
            f"There is no file `{path}`. {close if close.startswith('Did') else 'Check the path.'}"
        )
    if not os.access(found, os.R_OK) or not (found.is_file() or found.is_dir()):
        raise InputError(f"Cannot read `{path}`: it is not an ordinary file that you may open.")
    return found


def open_source(path: Path, options: ReadOptions) -> Source:
    """By the file's first bytes, whatever its name says."""
    if path.is_dir() or first_bytes(path).startswith(b"PAR1"):
        if options != ReadOptions(dayfirst=options.dayfirst):
            raise InputError(
                f"`{path.name}` is Parquet, whose columns have their own types. "
                "Leave out the reading options."
            )
        return ParquetSource(path)
    return ExcelSource(path, options) if _is_workbook(path) else CsvSource(path, options)
