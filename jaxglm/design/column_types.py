"""Settling what each column of a training table is, from what it holds and what the formula does with it."""

import dataclasses
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxglm.data.amounts import are_numbers, parse_numbers
from jaxglm.data.columns import Column, Factor, is_missing
from jaxglm.data.dates import is_date, parse_dates
from jaxglm.data.schema import ColumnType, distinct_texts, glance, kind_of, read_blocks, without_missing_marks
from jaxglm.data.table import Block
from jaxglm.formula.usage import Use
from jaxglm.runtime.parts import Parts

_TEXTS_TO_TELL_BY = 100
_DIGIT = re.compile(r"\d")


class _Seen(NamedTuple):
    """One column in one block. A block where it is all missing says little about its type."""

    type: ColumnType
    is_narrow: bool
    has_values: bool


class TypedBlocks(NamedTuple):
    blocks: Parts[Block]
    types: dict[str, ColumnType]
    rows: int


def _see(column: Column) -> _Seen:
    if not isinstance(column, Factor):
        is_narrow = column.dtype.kind == "f" and column.dtype.itemsize < 8
        return _Seen(ColumnType("number"), is_narrow, len(column) > 0 and not is_missing(column[:1]).all())
    kind = kind_of(column)
    if kind == "date":
        zones = {label.tz for label in column.labels}
        zone = str(zones.pop()) if len(zones) == 1 and None not in zones else None
        return _Seen(ColumnType(kind, zone=zone), False, bool(column.labels))
    type = ColumnType(kind, categorical=column.kind == "declared", ordered=column.ordered)
    return _Seen(type, False, bool(column.labels))


def _are_shares(name: str, type: ColumnType, texts: list[str]) -> bool:
    """Whether a binomial response is numbers written as text. A stray word among them is then an error."""
    known = without_missing_marks(texts)
    is_number = are_numbers(known)
    if not type.categorical:
        return any(is_number)
    return all(is_number) and all(0 <= share <= 1 for share in parse_numbers(known, name))


def _as_used(name: str, type: ColumnType, uses: set[Use], texts: list[str]) -> ColumnType:
    """Text is dates where the formula uses it as dates, and numbers where it uses it only as numbers."""
    if Use.OUTCOME in uses:
        if type.kind == "text" and not _are_shares(name, type, texts):
            return type
        uses = uses - {Use.OUTCOME} | {Use.NUMBER}
    if type.kind == "boolean" and uses == {Use.NUMBER}:  # such as a response, which may be a share elsewhere
        return ColumnType("number")
    sample = texts[:_TEXTS_TO_TELL_BY]
    # R numbers the categories of a factor, and reads the numbers in plain text.
    if Use.CONVERTED in uses and type.categorical:
        return type
    if uses & {Use.CONVERTED, Use.DATE, Use.ORDERED} and any(map(is_date, sample)):
        return ColumnType("date", dayfirst=parse_dates(without_missing_marks(texts), name)[1])
    if uses <= {Use.NUMBER, Use.CONVERTED, Use.ANY} and any(map(_DIGIT.search, sample)):
        return ColumnType("number")
    return type


def learn_types(blocks: Parts[Block], uses: Mapping[str, set[Use]]) -> TypedBlocks:
    """The blocks, with dates and numbers that were written as text converted, and each column's type."""
    in_memory = blocks.in_memory

    def look(block: Block) -> tuple[int, dict[str, _Seen]]:
        return len(block), {name: _see(glance(block, name, in_memory)) for name in uses}

    sizes, looks = zip(*blocks.gather(look), strict=True)
    held = {
        name: next((look[name] for look in looks if look[name].has_values), looks[0][name]).type
        for name in uses
    }
    plain = {Use.TERM, Use.LEVELS, Use.MATCHED, Use.ANY}
    texts = distinct_texts(
        blocks, [name for name in uses if held[name].kind == "text" and uses[name] - plain]
    )
    types = {name: _as_used(name, held[name], uses[name], texts.get(name, [])) for name in uses}
    to_read = {
        name: type
        for name, type in types.items()
        if type != held[name] or type.kind == "date" or any(look[name].is_narrow for look in looks)
    }
    for name, type in types.items():
        if type.categorical and uses[name] & {Use.ORDERED, Use.NUMBER}:
            types[name] = dataclasses.replace(type, ranked=True)
        if type.kind == "number" and (type.categorical or uses[name] == {Use.LEVELS}):
            types[name] = dataclasses.replace(types[name], numbers_are_labels=True)
    return TypedBlocks(read_blocks(blocks, to_read, {}), types, int(np.sum(sizes)))
