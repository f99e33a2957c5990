"""Columns of text become numbers, truth values or labels, by what the whole column holds."""

import contextlib
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from jaxglm.data.files.options import ReadOptions
from jaxglm.errors import InputError, listing, warn
from jaxglm.runtime.parts import Parts

MISSING_NUMBER = (
    "",
    "NA",
    "N/A",
    "n/a",
    "na",
    "NaN",
    "nan",
    "NAN",
    "NULL",
    "null",
    "None",
    "#N/A",
    "<NA>",
    ".",
)
_SPACES = " \u00a0\u202f\u2009'\u2019"
_PADDING = " \t\r\n\u00a0\u202f\u2009\u200b\ufeff\x1a"


def _number(decimal: str, thousands: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}([{_SPACES}]\d{{3}})+|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+"
    return rf"^[-+\x{{2212}}]?((({whole})([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"


_NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
_ADORNED = rf"^[-+(]?([$€£]|[A-Z]{{3}} )?[{_SPACES}]?-?\d[\d.,{_SPACES}]*([%$€£)-]| kr| [A-Z]{{3}})?$"


def clean(label: str) -> str:
    return unicodedata.normalize("NFC", label.strip(_PADDING))


def trimmed(cells: Any) -> Any:
    return pc.utf8_trim(cells, _PADDING)


def _matches(values: Any, pattern: str) -> Any:
    return pc.match_substring_regex(values, pattern)


def _first(values: Any, chosen: Any) -> str | None:
    place = pc.index(chosen, True).as_py()
    return None if place < 0 else values[place].as_py()


def are_numbers(cells: list[str]) -> list[bool]:
    values = pa.array(cells, pa.string())
    return pc.or_(*(_matches(values, pattern) for pattern in _NUMBER.values())).to_pylist()


def _labels(distinct: Any) -> Any:
    """Trimmed, in one Unicode form, and without the quotes that a space before them hid from the parser."""
    values = (
        trimmed(pc.replace_substring_regex(distinct, r'^\s+"(.*)"\s*$', r"\1"))
        if pc.any(pc.match_substring(distinct, '"')).as_py()
        else trimmed(distinct)
    )
    return (
        values
        if pc.all(pc.string_is_ascii(values)).as_py() is not False
        else pa.array(map(clean, values.to_pylist()), pa.string())
    )


@dataclass
class Evidence:
    """What one column has shown so far. Each example is a value, or None if there was none."""

    name: str
    options: ReadOptions
    numbers: int = 0
    words: int = 0
    adorned: int = 0
    truths: int = 0
    examples: dict[str, str] = field(default_factory=dict)

    @property
    def marks(self) -> Any:
        return pa.array(
            MISSING_NUMBER if self.options.na is None else ["", *map(str, self.options.na)], pa.string()
        )

    def _note(self, key: str, values: Any, chosen: Any) -> None:
        if key not in self.examples and (found := _first(values, chosen)) is not None:
            self.examples[key] = found

    def add(self, cells: Any) -> None:
        counted = pc.value_counts(cells)
        values, counts = _labels(counted.field("values")), counted.field("counts")
        missing = pc.is_in(values, self.marks)
        self._note("missing", values, missing)
        self._note("NA", values, pc.equal(values, "NA"))
        values, counts = values.filter(pc.invert(missing)), counts.filter(pc.invert(missing))
        if pc.all(pc.ascii_is_decimal(values)).as_py():  # policy numbers, say: many, and quick to settle
            self.numbers += pc.sum(counts).as_py()
            length = pc.binary_length(values)
            self._note_codes(values.filter(pc.or_(pc.starts_with(values, "0"), pc.greater(length, 15))))
            return
        fits = {mark: _matches(values, pattern) for mark, pattern in _NUMBER.items()}
        is_number = pc.or_(*fits.values())
        words, word_counts = values.filter(pc.invert(is_number)), counts.filter(pc.invert(is_number))
        self.numbers += pc.sum(counts.filter(is_number)).as_py() or 0
        self.words += pc.sum(word_counts).as_py() or 0
        self.truths += pc.sum(word_counts.filter(_matches(words, "^(?i:true|false)$"))).as_py() or 0
        self.adorned += pc.sum(word_counts.filter(_matches(words, _ADORNED))).as_py() or 0
        if len(words):
            self.examples.setdefault("word", words[0].as_py())
        for mark, other in (".", ","), (",", "."):
            self._note(f"only {mark}", values, pc.and_not(fits[mark], fits[other]))
            self._note(f"has {mark}", values, pc.match_substring(values, mark))
        self._note("fraction", values, _matches(values, "[eEiI]"))
        self._note_codes(values)

    def _note_codes(self, values: Any) -> None:
        self._note("code", values, _matches(values, r"^0\d+$|^\d{19,}$"))
        self._note("long", values, _matches(values, r"^\d{16,}$"))

    @property
    def is_numeric(self) -> bool:
        digits_lost = "long" in self.examples and "missing" in self.examples
        return not (self.words or "code" in self.examples or digits_lost or self.name in self.options.text)

    @property
    def decimals(self) -> set[str]:
        """The decimal marks that this column proves."""
        return {mark for mark in ".," if f"only {mark}" in self.examples and self.is_numeric}

    @property
    def is_ambiguous(self) -> bool:
        return (
            self.is_numeric
            and not self.decimals
            and not self.options.decimal
            and ("has ." in self.examples or "has ," in self.examples)
        )

    def decimal(self, others: set[str], separator: str) -> str:
        """`others` are the marks that the file's other columns prove."""
        given, examples = self.options.decimal, self.examples
        if len(self.decimals) > 1 or given and self.decimals - {given}:
            found = listing(repr(examples[f"only {mark}"]) for mark in sorted(self.decimals))
            problem = (
                "mixes decimal points and commas"
                if len(self.decimals) > 1
                else f"does not have the `decimal` mark {given!r}"
            )
            raise InputError(
                f"`{self.name}` {problem}: {found}. Correct it, or name it in the `text` option."
            )
        if not self.is_ambiguous:
            return given or min(self.decimals, default=".")
        if len(others) == 1 and (separator != "," or others == {"."}):
            return min(others)
        if separator == "," and "has ," not in examples and others != {","}:
            return "."
        raise InputError(
            f"`{self.name}` is ambiguous: "
            f"in {examples.get('has ,') or examples['has .']!r} the mark may separate decimals "
            'or thousands. Set the `decimal` option to "." or ",".'
        )

    def _warn_of_text(self) -> None:
        if self.name in self.options.text:
            return
        if (
            self.words
            and self.numbers + self.adorned >= 3 * (self.words - self.adorned)
            and "code" not in self.examples
        ):
            warn(
                f"`{self.name}` looks like numbers but holds {self.examples['word']!r}, "
                "so it is read as text. "
                "Correct it, list missing-value marks in the `na` option, "
                "or name the column in the `text` option."
            )
        elif "NA" in self.examples and self.options.na is None:
            warn(
                f"`{self.name}` is text, so its 'NA' is kept as a level. "
                "Set the `na` option to NA if it means missing, or to '' if not."
            )

    def reader(self, others: set[str], separator: str) -> "ColumnReader":
        if self.is_numeric:
            decimal = self.decimal(others, separator)
            whole = self.numbers and f"has {decimal}" not in self.examples and "fraction" not in self.examples
            return ColumnReader("whole" if whole else "number", self.marks, decimal)
        if self.truths == self.words > 0 == self.numbers and self.name not in self.options.text:
            return ColumnReader("truth", self.marks)
        self._warn_of_text()
        return ColumnReader("text", pa.array([""]) if self.options.na is None else self.marks)


@dataclass(frozen=True)
class ColumnReader:
    kind: str
    marks: Any
    decimal: str = "."

    def __call__(self, cells: Any) -> Any:
        if (
            self.kind in ("whole", "number")
            and self.decimal == "."
            and not pc.any(pc.is_in(cells, self.marks)).as_py()
        ):
            with contextlib.suppress(pa.ArrowInvalid):  # most columns need no cleaning
                return cells.cast(pa.int64() if self.kind == "whole" else pa.float64())
        encoded = pc.dictionary_encode(cells)
        values = _labels(encoded.dictionary)
        values = pc.if_else(pc.is_in(values, self.marks), None, values)
        if self.kind == "truth":
            values = pc.equal(pc.utf8_lower(values), "true")
        elif self.kind != "text":
            thousands = "," if self.decimal == "." else "."
            plain = pc.replace_substring_regex(values, f"^[+]|[{_SPACES}{thousands}]", "")
            plain = pc.replace_substring(pc.replace_substring(plain, self.decimal, "."), "\u2212", "-")
            try:
                values = plain.cast(pa.int64() if self.kind == "whole" else pa.float64())
            except pa.ArrowInvalid:  # too large for an integer
                values = plain.cast(pa.float64())
        return values.take(encoded.indices)


def gather_evidence(batches: Iterable[Any], names: list[str], options: ReadOptions) -> dict[str, Evidence]:
    found = {name: Evidence(name, options) for name in names}
    for batch in batches:
        Parts([(found[name], batch[name]) for name in names]).gather(lambda pair: pair[0].add(pair[1]))
    return found
