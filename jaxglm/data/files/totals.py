"""A row of totals, which would count every claim twice, is found by its sums."""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxglm.data.amounts import bare, fitting_marks, to_numbers, trimmed
from jaxglm.errors import listing, warn

END_ROWS = 60
"""How many of a table's first and last rows are looked at before any column is summed."""

_TOTAL = re.compile(r"(grand )?totals?:?|sum|summa|summe|totalt|totaal|totale|gesamt|i alt", re.IGNORECASE)
_HINT = re.compile(r"tota|gesamt|\b(sum|summ[ae]|som|somme|alt|all|razem|celkem|yhteensä)\b", re.IGNORECASE)
_ROUNDING = 1e-3
# Small tables add up by chance, as 1, 2, 3 does.
_TELLING_TERMS = 3
_TELLING_TOTAL = 20


class _Suspect(NamedTuple):
    """`values` has each column's number under a decimal mark, where that is large enough to be a total.

    A row `stands_out` if its label hints at a total or is left out. It `has_gap` if it alone lacks a value.
    """

    place: str
    label: str
    stands_out: bool
    has_gap: bool
    values: dict[tuple[str, str], float]


def _numbers(cells: Any, mark: str) -> np.ndarray:
    """NaN for a cell that is no finite number."""
    plain = bare(trimmed(cells))
    known = pc.if_else(fitting_marks(plain)[mark], plain, None)
    numbers = to_numbers(known, mark, whole=False).to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _suspect(table: Any, place: str) -> _Suspect | None:
    """The first or the last row that holds numbers. What lies beyond it is a note."""
    cells = trimmed(pa.concat_arrays([column.combine_chunks() for column in table.columns]))
    shape = (table.num_columns, len(table))
    texts = cells.to_numpy(zero_copy_only=False).reshape(shape).T
    numbers = {mark: _numbers(cells, mark).reshape(shape).T for mark in ".,"}
    is_number = ~np.isnan(numbers["."]) | ~np.isnan(numbers[","])
    rows = np.flatnonzero(is_number.any(axis=1))
    if len(rows) < 2:
        return None
    row = rows.tolist()[0 if place == "first" else -1]
    others = rows[rows != row]
    is_new = ~(texts[others] == texts[row]).any(axis=0)
    words = texts[row, is_new & ~is_number[row]].tolist()
    values: dict[tuple[str, str], float] = {}
    for mark, grid in numbers.items():
        # Half, since the other rows may hold subtotals.
        is_large = np.abs(grid[row]) >= np.abs(np.nansum(grid[others], axis=0)) / 2 * (1 - _ROUNDING)
        for name, value, may_be_total in zip(table.column_names, grid[row], is_large, strict=True):
            if value and may_be_total:
                values[name, mark] = value
    stands_out = any(map(_HINT.search, words)) or bool(is_new[0] and not texts[row, 0])
    return _Suspect(place, next(filter(None, words), ""), stands_out, "" in words, values)


def _summed_columns(suspect: _Suspect, tables: Iterable[Any]) -> list[str]:
    """The columns in which the suspect is the sum of the other rows, unless that may well be chance."""
    sums = {key: -value for key, value in suspect.values.items()}
    terms = dict.fromkeys(sums, -1)
    is_whole = dict.fromkeys(sums, True)
    for table in tables:
        for key in sums:
            numbers = np.nan_to_num(_numbers(table[key[0]].combine_chunks(), key[1]))
            sums[key] += numbers.sum()
            terms[key] += int(np.count_nonzero(numbers))
            is_whole[key] &= bool((numbers % 1 == 0).all())

    def adds_up(key: tuple[str, str]) -> bool:
        total = suspect.values[key]
        slack = 0 if is_whole[key] else _ROUNDING * abs(total)
        has_subtotals = suspect.stands_out and terms[key] > _TELLING_TERMS
        targets = (total, 2 * total) if has_subtotals else (total,)
        return terms[key] > 1 and any(abs(sums[key] - target) <= slack for target in targets)

    matched = list(filter(adds_up, sums))
    names = list(dict.fromkeys(name for name, _ in matched))
    has_support = len(names) > 1 or suspect.has_gap
    is_telling = any(
        terms[key] >= _TELLING_TERMS and (has_support or abs(suspect.values[key]) >= _TELLING_TOTAL)
        for key in matched
    )
    return names if suspect.stands_out or is_telling else []


def warn_of_totals(head: Any, tail: Any, tables: Callable[[list[str]], Iterable[Any]], source: str) -> None:
    """`head` and `tail` are the end rows as text. `tables` gives all rows of the columns it is asked for."""
    if not len(head):
        return
    advice = "It is read as data. If it holds totals, give its line in the `skip` option."
    for suspect in filter(None, [_suspect(tail, "last"), _suspect(head, "first")]):
        if suspect.place == "first" and not suspect.stands_out:  # rows are often sorted by size
            continue
        labelled = f", {suspect.label!r}," if suspect.label else ""
        row = f"The {suspect.place} row of numbers in `{source}`{labelled}"
        wanted = list(dict.fromkeys(name for name, _ in suspect.values))
        if wanted and (names := _summed_columns(suspect, tables(wanted))):
            warn(f"{row} is the sum of the others in {listing(f'`{name}`' for name in names)}. {advice}")
        elif _TOTAL.fullmatch(suspect.label):
            warn(f"{row} is named as a total. {advice}")
