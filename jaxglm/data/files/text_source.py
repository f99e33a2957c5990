"""A file whose cells are text, so that each column's type has to be settled."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

import pyarrow as pa

from jaxglm.data.files.cells import Reader
from jaxglm.data.files.evidence import Evidence, Marks, gather_evidence
from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.source import Source
from jaxglm.errors import InputError, nearest


def _arrays(table: Any, names: list[str]) -> dict[str, Any]:
    return {name: table[name].combine_chunks() for name in names}


def _as_written(cells: Any) -> Any:
    return cells


class TextSource(Source):
    """A column's type is settled by all its cells, when it is first asked for."""

    def __init__(self, names: list[str], separator: str, options: ReadOptions) -> None:
        self.names = names
        self.text_names = names
        self.separator = separator
        self.options = options
        self.evidence: dict[str, Evidence] = {}
        self.readers: dict[str, Reader] = {}
        for name in set(options.text) - set(names):
            raise InputError(
                f"The `text` option names `{name}`, which the file lacks. {nearest(name, names)}"
            )

    def text_tables(self) -> Iterable[Any]:
        """The cells of the columns in `text_names`."""
        raise NotImplementedError

    def view(self, **expected: Any) -> Self:
        view = super().view(**expected)
        view.readers = {}
        return view

    def _survey(self, names: list[str]) -> None:
        if new := [name for name in names if name not in self.evidence]:
            batches = (_arrays(table, new) for table in self.text_tables())
            self.evidence.update(gather_evidence(batches, new, self.options))

    def _must_be_numbers(self, name: str) -> bool:
        return name in self.expected.numbers and name not in self.options.text

    def _is_numeric(self, name: str) -> bool:
        if self._must_be_numbers(name):
            return not self.evidence[name].words
        return name not in self.expected.text and self.evidence[name].is_numeric

    def _marks(self) -> Marks:
        marks = Marks(self.separator, set(), set())
        for name, evidence in self.evidence.items():
            if self._is_numeric(name):
                marks.likely.update(evidence.spelling.proven)
                if evidence.is_sure or self._must_be_numbers(name):
                    marks.sure.update(evidence.spelling.proven)
        return marks

    def _reader(self, name: str, marks: Marks) -> Reader:
        if name in self.expected.text:
            return self.evidence[name].as_text(self.expected.text[name])
        if self._must_be_numbers(name):
            return self.evidence[name].as_numbers(marks)
        return self.evidence[name].as_found(marks)

    def settle(self, names: list[str]) -> None:
        self.readers.update(dict.fromkeys(self.expected.verbatim, _as_written))
        new = [name for name in names if name not in self.readers]
        self._survey(new)
        if any(self._is_numeric(name) and self.evidence[name].is_ambiguous for name in new):
            self._survey(self.text_names)
        marks = self._marks()
        self.readers.update({name: self._reader(name, marks) for name in new})

    def batches(self, names: list[str]) -> Iterator[Any]:
        self.settle(names)
        for table in self.text_tables():
            yield pa.table({name: self.readers[name](cells) for name, cells in _arrays(table, names).items()})
