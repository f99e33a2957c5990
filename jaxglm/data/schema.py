"""What each raw column of a model is, and reading other tables as that."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxglm.data.amounts import MISSING_NUMBER, are_numbers, parse_numbers
from jaxglm.data.columns import Column, Factor, as_column, factorize, widen
from jaxglm.data.dates import parse_dates
from jaxglm.data.labels import label_text, sort_labels
from jaxglm.data.matching import match_labels
from jaxglm.data.table import Block, Table
from jaxglm.errors import InputError
from jaxglm.runtime.parts import Parts

Kind = Literal["number", "text", "boolean", "date", "other"]

_TRUTHS = {"true": 1, "t": 1, "1": 1, "false": 0, "f": 0, "0": 0}
_MISSING_TRUTHS = {"", "na", "n/a", "nan", "null", "none", "#n/a"}
_GLANCE_ROWS = 1_000


@dataclass(frozen=True)
class ColumnType:
    """A column's `kind`. "other" stands for labels such as intervals, periods and durations.

    In a numbered class or a policy number, `numbers_are_labels`. A `categorical` column declares an order,
    and is `ranked` if the formula compares by it. `dayfirst` is how dates were written as text, and `zone` is
    the time zone whose clock they are read by. A model saved in format 1 took narrow floats by their binary
    values, so its columns are not `widened`.
    """

    kind: Kind
    numbers_are_labels: bool = False
    categorical: bool = False
    ranked: bool = False
    dayfirst: bool | None = None
    zone: str | None = None
    widened: bool = True
    ordered: bool = False
    """Whether its categories were declared as ordered, which `C()` goes by."""

    @property
    def holds_labels(self) -> bool:
        return self.kind in ("text", "other") or self.numbers_are_labels


def kind_of(column: Column) -> Kind:
    if not isinstance(column, Factor):
        return "number"
    if column.kind == "logical":
        return "boolean"
    if column.kind == "declared":
        kinds = set(map(type, column.labels))
        if all(issubclass(kind, str) for kind in kinds):
            return "text"
        return (
            "number" if kinds != {bool} and all(issubclass(kind, int | float) for kind in kinds) else "other"
        )
    if column.kind == "date":
        return "date" if all(isinstance(label, pd.Timestamp) for label in column.labels) else "other"
    return "text" if all(isinstance(label, str) for label in column.labels[:1]) else "other"


def glance(block: Block, name: str, in_memory: bool) -> Column:
    """Enough of a column to tell its type.

    A block in memory keeps what it converts, so that costs nothing.
    """
    if in_memory or name not in block.arrays:
        return block[name]
    return as_column(block.arrays[name][:_GLANCE_ROWS], name)


def _has_text(factor: Factor) -> bool:
    return any(isinstance(label, str) for label in factor.labels)


def distinct_texts(blocks: Parts[Block], names: Collection[str]) -> dict[str, list[str]]:
    """The texts in each of these columns, over all blocks. A column without text is left out."""

    def texts(block: Block) -> dict[str, list[str]]:
        columns = {name: block[name] for name in names}
        return {
            name: [label for label in column.present() if isinstance(label, str)] if _has_text(column) else []
            for name, column in columns.items()
            if isinstance(column, Factor)
        }

    found: dict[str, dict[str, None]] = {}
    for by_column in blocks.gather(texts) if names else []:
        for name, labels in by_column.items():
            found.setdefault(name, {}).update(dict.fromkeys(labels))
    return {name: list(labels) for name, labels in found.items() if labels}


@dataclass(frozen=True)
class _Reader:
    """Makes one column what its type says. `meanings` has the number or date that each text spells.

    If `lenient`, text that may have lost its zeros is a new label, and no error.
    """

    name: str
    type: ColumnType
    labels: list[Any] | None
    meanings: Mapping[str, Any]
    lenient: bool = False

    def __call__(self, column: Column) -> Column:
        if self.type.widened and not isinstance(column, Factor):
            column = widen(column)
        if self.type.kind == "boolean":
            return self._as_truths(column)
        if self.type.kind == "date":
            return self._as_dates(factorize(column))
        if self.type.kind == "number" and not self.type.numbers_are_labels:
            return self._as_numbers(column)
        if self.meanings and isinstance(column, Factor):
            column = self._with_numbers_read(column)
        return column if self.labels is None else self._as_labels(factorize(column), self.labels)

    def _misfit(self, held: str, value: Any, advice: str) -> InputError:
        shown = label_text(value) if isinstance(value, int | float | pd.Timestamp) else repr(value)
        return InputError(f"`{self.name}` held {held} in the fit, but here it holds {shown}. {advice}")

    def _as_numbers(self, column: Column) -> np.ndarray:
        if not isinstance(column, Factor):
            return column
        factor = self._with_numbers_read(column)
        for label in factor.labels:
            if not isinstance(label, int | float):
                raise self._misfit("numbers", label, "Convert it to numbers.")
        return factor.lookup(np.array(factor.labels, float), np.nan)

    def _with_numbers_read(self, factor: Factor) -> Factor:
        read = {label: self.meanings.get(label, label) for label in factor.present()}
        known = {label: value for label, value in read.items() if value is not None}
        return _relabelled(factor, known, list(dict.fromkeys(known.values())), "number")

    def _as_truths(self, column: Column) -> Factor:
        factor = factorize(column)
        if factor.kind == "logical":
            return factor
        codes = {}
        for label in factor.present():
            text = label_text(label).strip().casefold()
            if text not in _TRUTHS and text not in _MISSING_TRUTHS:
                raise self._misfit("TRUE and FALSE", label, "Write TRUE or FALSE, or 1 or 0.")
            codes[label] = _TRUTHS.get(text, -1)
        by_label = np.array([codes.get(label, -1) for label in factor.labels], np.int8)
        return Factor(factor.lookup(by_label, np.int8(-1)), [False, True], "logical")

    def _as_dates(self, factor: Factor) -> Factor:
        dates = {}
        for label in factor.present():
            date = self.meanings.get(label, label)
            if date is None:
                continue
            if not isinstance(date, pd.Timestamp):
                raise self._misfit("dates", label, "Write it as a date, such as 2024-07-20.")
            if date.tz is not None:
                date = (date.tz_convert(self.type.zone) if self.type.zone else date).tz_localize(None)
            dates[label] = date
        return _relabelled(factor, dates, list(dict.fromkeys(dates.values())), "date")

    def _as_labels(self, factor: Factor, known: list[Any]) -> Factor:
        kind: Any = (
            "declared" if self.type.categorical else "number" if self.type.kind == "number" else "text"
        )
        if factor.labels == known:
            return Factor(factor.codes, known, kind, ordered=self.type.ordered)
        present = factor.labels if set(factor.labels) <= set(known) else factor.present()
        places = match_labels(present, known, self.name, self.lenient)
        as_new = label_text if self.type.kind == "text" else lambda label: label
        renamed = {
            label: known[place] if place >= 0 else as_new(label)
            for label, place in zip(present, places, strict=True)
        }
        new = [renamed[label] for label, place in zip(present, places, strict=True) if place < 0]
        order = list(dict.fromkeys(known + new))
        if new and self.type.ranked:
            if known != sort_labels(known):
                raise InputError(
                    f"`{self.name}` holds {new[0]!r}, which has no place in the order of categories that the "
                    "formula compares by. Recode it, or fit again with that category."
                )
            order = sort_labels(order)
        return replace(_relabelled(factor, renamed, order, kind), ordered=self.type.ordered)


def _relabelled(factor: Factor, renamed: Mapping[Any, Any], order: list[Any], kind: Any) -> Factor:
    place = {label: i for i, label in enumerate(order)}
    codes = [place[renamed[label]] if label in renamed else -1 for label in factor.labels]
    code_type = np.min_scalar_type(-len(order) - 1)
    return Factor(factor.lookup(np.array(codes, code_type), code_type.type(-1)), order, kind)


def _column(block: Block, name: str, type: ColumnType) -> Column:
    """Categories that are narrow floats are the numbers that were typed, as a plain column's are."""
    column = block[name]
    categories = getattr(block.arrays.get(name), "categories", None)
    if categories is None or categories.dtype != np.float32 or type.categorical or not type.widened:
        return column
    return Factor(factorize(column).codes, widen(categories.to_numpy()).tolist(), "declared")


def _read_block(readers: Mapping[str, _Reader], block: Block) -> Block:
    converted = {name: column for name, column in block.converted.items() if name not in readers}
    converted.update({name: reader(_column(block, name, reader.type)) for name, reader in readers.items()})
    arrays = {name: array for name, array in block.arrays.items() if name not in converted}
    return Block(block.index, arrays, converted)


def without_missing_marks(texts: list[str]) -> list[str]:
    return [text for text in texts if text.strip() not in MISSING_NUMBER]


def _meanings(name: str, type: ColumnType, texts: list[str]) -> dict[str, Any]:
    """Settled by the whole column, so that no block reads a mark or a month in its own way."""
    known = without_missing_marks(texts)
    missing = dict.fromkeys(set(texts) - set(known))
    if type.numbers_are_labels:  # a word among them is a new label
        known = list(itertools.compress(known, are_numbers(known)))
    if not known:
        return missing
    if type.kind == "date":
        return missing | dict(zip(known, parse_dates(known, name, usual=type.dayfirst)[0], strict=True))
    return missing | dict(zip(known, parse_numbers(known, name).tolist(), strict=True))


def read_blocks(
    blocks: Parts[Block],
    types: Mapping[str, ColumnType],
    labels: Mapping[str, list[Any] | None],
    lenient: bool = False,
) -> Parts[Block]:
    """The blocks with each column in `types` made what its type says, and matched to its known `labels`."""
    if not types:
        return blocks
    parsed = [name for name, type in types.items() if type.kind in ("number", "date")]
    meanings = {
        name: _meanings(name, types[name], texts) for name, texts in distinct_texts(blocks, parsed).items()
    }
    readers = {
        name: _Reader(name, type, labels.get(name), meanings.get(name, {}), lenient)
        for name, type in types.items()
    }
    return blocks.map(functools.partial(_read_block, readers))


class TypedTable(Table):
    """Another table, whose columns are read as `types` say. `labels` gives a column's known labels."""

    def __init__(
        self,
        table: Table,
        types: Mapping[str, ColumnType],
        labels: Callable[[str], list[Any] | None],
        lenient: bool = False,
    ) -> None:
        self.types = types
        self.labels = labels
        self.lenient = lenient
        self.names = table.names
        self.row_labels = table.row_labels
        self.untyped = table
        text = {name: labels(name) or () for name, type in types.items() if type.kind == "text"}
        numbers = [
            name for name, type in types.items() if type.kind == "number" and not type.numbers_are_labels
        ]
        self.table = table.expecting(text, numbers)

    def blocks(self, names: Iterable[str]) -> Parts[Block]:
        wanted = self.require(names)
        types = {name: self.types[name] for name in wanted if name in self.types}
        labelled = [name for name, type in types.items() if type.holds_labels]
        return read_blocks(
            self.table.blocks(wanted), types, {name: self.labels(name) for name in labelled}, self.lenient
        )

    def assemble(self, parts: Parts[Any], pick: Callable[[Any], Any]) -> Any:
        return self.table.assemble(parts, pick)

    def together(self, names: list[str] | None) -> Table:
        return TypedTable(self.untyped.together(names), self.types, self.labels, self.lenient)
