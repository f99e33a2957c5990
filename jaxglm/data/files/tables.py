"""A file as a table: whole if it is small, and else in batches."""

import copy
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
from tqdm import tqdm

from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.source import Source
from jaxglm.data.files.sources import locate, open_source
from jaxglm.data.table import Block, MemoryTable, Table
from jaxglm.engine.matrix.chunks import CAPACITY
from jaxglm.errors import InputError
from jaxglm.runtime.parts import Parts
from jaxglm.runtime.spool import Spool


class FileTable(Table):
    """`row_labels` are the columns that only name the rows, and so are no part of a formula's `.`."""

    file: Source
    row_labels: frozenset[str]

    def _over(self, source: Source) -> Table:
        raise NotImplementedError

    def expecting(self, text: Mapping[str, Collection[str]], numbers: Collection[str]) -> Table:
        """A view in which these columns are not guessed. `text` has the labels that a model knows."""
        return self._over(self.file.view(text=dict(text), numbers=frozenset(numbers)))

    def verbatim(self, names: Collection[str]) -> Table:
        """A view in which these columns are as the file has them, so that keys join back to it."""
        return self._over(self.file.view(verbatim=frozenset(names)))


class SmallFile(FileTable, MemoryTable):
    """Only the columns that are used get a type, so a fault in another stops nothing."""

    def __init__(self, source: Source) -> None:
        super().__init__(pd.DataFrame(index=pd.RangeIndex(source.rows or 0)))
        self.file = source
        self.names = source.names
        self.row_labels = source.row_labels

    def _over(self, source: Source) -> Table:
        return SmallFile(source)

    def series(self, name: str) -> pd.Series:
        return self.file.read([name])[name]


def _signature(path: Path) -> list[tuple[int, int]]:
    items = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [(item.stat().st_size, item.stat().st_mtime_ns) for item in items if item.is_file()]


def _even(tables: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    held = None
    for table in tables:
        held = table if held is None else pa.concat_tables([held, table], promote_options="permissive")
        while len(held) >= rows:
            yield held[:rows]
            held = held[rows:]
    if held is not None and len(held):
        yield held


class LargeFile(FileTable):
    def __init__(self, path: Path, source: Source) -> None:
        self.path = path
        self.file = source
        self.names = source.names
        self.row_labels = source.row_labels
        self.signature = _signature(path)

    def _over(self, source: Source) -> Table:
        view = copy.copy(self)
        view.file = source
        return view

    def blocks(self, names: Iterable[str]) -> Parts[Block]:
        wanted = self.require(names)
        if _signature(self.path) != self.signature:
            raise InputError(
                f"`{self.path.name}` has changed since it was fitted, so no more can be read from it. "
                "Fit again."
            )

        def block(batch: tuple[int, pa.Table]) -> Block:
            start, table = batch
            return Block.of(
                self.file.to_frame(table)[wanted].set_axis(pd.RangeIndex(start, start + len(table)))
            )

        spool: Spool[Block] = Spool()
        spool.extend(block, self._batches(wanted or self.names[:1]))
        return spool if len(spool) else Parts([Block.of(pd.DataFrame(columns=wanted))])

    def _batches(self, names: list[str]) -> Iterator[tuple[int, pa.Table]]:
        """Each Arrow table with the position of its first row."""
        start = 0
        with tqdm(
            desc=self.path.name,
            total=self.file.rows,
            unit=" rows",
            unit_scale=True,
            leave=False,
            disable=None,
        ) as bar:
            for table in _even(self.file.batches(names), CAPACITY):
                yield start, table
                start += len(table)
                bar.update(len(table))


def open_table(path: str | os.PathLike[str], options: ReadOptions) -> Table:
    found = locate(path)
    source = open_source(found, options)
    return LargeFile(found, source) if source.is_large else SmallFile(source)


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    skip: Iterable[int] | int = (),
    na: Iterable[str] | str | None = None,
    text: Iterable[str] | str = (),
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Feather, SAS, Stata or JSON Lines, working out how the file was saved.

    The options settle what a file leaves open. The whole table comes into memory: to fit a file that is too
    large for that, give `glm` its path.

    Parameters
    ----------
    path : str or path
        The file.
    columns : list of str, optional
        The columns to read. The default is all.
    sep : str, optional
        The one character that separates the fields of a text file.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The encoding of a text file, such as "utf-8" or "cp1252".
    header : int, optional
        The line that holds the columns' names, counted from 1.
    sheet : str or int, optional
        A workbook's sheet, by name or counted from 1.
    skip : int or list of int, optional
        The numbers of the lines to leave out, counted from 1.
    na : str or list of str, optional
        The marks for a missing value, in place of the usual ones.
    text : str or list of str, optional
        The columns to keep as text, such as postal codes.
    dayfirst : bool, optional
        Whether 01/02/2025 is in February (True) or in January (False). With either, columns of text that hold
        only dates become dates.

    Returns
    -------
    pandas.DataFrame
        The table, with a type for each column.

    Examples
    --------
    >>> from pathlib import Path
    >>> import jaxglm as jg
    >>> _ = Path("policies.csv").write_text("zone;years\\na;0,5\\nb;1,25\\n")
    >>> jg.read_table("policies.csv")
      zone  years
    0    a   0.50
    1    b   1.25
    """
    found = locate(path)
    source = open_source(found, ReadOptions(sep, decimal, encoding, header, sheet, skip, na, text, dayfirst))
    wanted = source.names if columns is None else [columns] if isinstance(columns, str) else columns
    frame = source.read(LargeFile(found, source).require(wanted))
    if labels := sorted(source.row_labels.intersection(frame.columns)):
        frame.attrs["row_labels"] = labels  # a list, since pandas saves `attrs` as JSON
    return frame
