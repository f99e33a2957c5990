"""A column of text gets its type from all that it holds, or from what a model expects of it."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import pyarrow.compute as pc

from jaxglm.data.amounts import MISSING_NUMBER, USUAL_MISSING, Spelling, first, matches
from jaxglm.data.files.cells import (
    DateSurvey,
    NumberReader,
    Reader,
    TextReader,
    TruthReader,
    cleaned,
    is_among,
)
from jaxglm.data.files.options import ReadOptions
from jaxglm.errors import InputError, warn
from jaxglm.runtime.parts import Parts

_CODE = r"^0\d+$|^-?\d{19,}$"
_LONGEST_INTEGER = 18
_SPREADSHEET_ERROR = r"^(#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!)|#{3,})$"
_NUMBERS_TO_A_STRAY_WORD = 3
# 1,2 may be a list and 1.6 a model's name, but these are neither.
_SURELY_A_NUMBER = (
    r"[^\d.,].*[.,]|[.,].*[^\d.,]|\..*,|,.*\."  # a sign, a unit, or two kinds of mark
    r"|^0[.,]|[.,]0|[.,]([27]5|[2-9]0)$"  # 0,5 and 12,05; quarters and round cents
    r"|^\d{3,}[.,]\d\d?$|^\d{1,3}[.,]\d{4,}$"  # 120,5 and 1,2345
)
_MORE_VALUES_THAN_LABELS = 50


class Marks(NamedTuple):
    """The decimal marks of the columns that are `sure` to be numbers, and of all `likely` ones."""

    separator: str
    sure: set[str]
    likely: set[str]


class Evidence:
    """What one column has shown so far. `numbers`, `words`, `truths` and `percentages` count cells."""

    def __init__(self, name: str, options: ReadOptions) -> None:
        self.name = name
        self.options = options
        self.user_marks = tuple(map(str, options.na or ()))
        self.marks = MISSING_NUMBER if options.na is None else ("", *self.user_marks)
        self.numbers = 0
        self.words = 0
        self.truths = 0
        self.percentages = 0
        self.spelling = Spelling()
        self.is_sure = False
        self.usual_missing: set[str] = set()
        self.examples: dict[str, str] = {}
        self.dates = None if options.dayfirst is None else DateSurvey(name, options.dayfirst)

    def _note(self, key: str, values: Any, pattern: str) -> None:
        if key not in self.examples and (found := first(values, matches(values, pattern))) is not None:
            self.examples[key] = found

    def add(self, cells: Any) -> None:
        counted = pc.value_counts(cells)
        values = cleaned(counted.field("values"))
        missing = is_among(values, self.marks)
        self.usual_missing |= set(values.filter(missing).to_pylist()) & set(USUAL_MISSING)
        values = values.filter(pc.invert(missing))
        counts = counted.field("counts").filter(pc.invert(missing))
        if self.dates:
            self.dates.add(values)
        if pc.all(pc.ascii_is_decimal(values)).as_py():  # policy numbers, say: many, and quick to settle
            self.numbers += pc.sum(counts).as_py()
            is_long = pc.greater(pc.binary_length(values), _LONGEST_INTEGER)
            self._note("code", values.filter(pc.or_(pc.starts_with(values, "0"), is_long)), _CODE)
            return
        is_number = self.spelling.add(values)
        self._add_numbers(values.filter(is_number), counts.filter(is_number))
        self._add_words(values.filter(pc.invert(is_number)), counts.filter(pc.invert(is_number)))

    def _add_numbers(self, numbers: Any, counts: Any) -> None:
        self.numbers += pc.sum(counts).as_py() or 0
        self._note("code", numbers, _CODE)
        if self.spelling.percentage:  # a scale in percent often writes its 0 bare
            self.percentages += pc.sum(counts.filter(matches(numbers, "%|^0$"))).as_py() or 0
        if self.spelling.seen and not self.is_sure:
            marked = numbers.filter(pc.invert(pc.ascii_is_decimal(numbers)))
            is_varied = len(marked) > _MORE_VALUES_THAN_LABELS
            self.is_sure = is_varied or bool(pc.any(matches(marked, _SURELY_A_NUMBER)).as_py())

    def _add_words(self, words: Any, counts: Any) -> None:
        self.words += pc.sum(counts).as_py() or 0
        self.truths += pc.sum(counts.filter(matches(words, "^(?i:true|false)$"))).as_py() or 0
        if len(words):
            self.examples.setdefault("word", words[0].as_py())
        self._note("error", words.filter(pc.starts_with(words, "#")), _SPREADSHEET_ERROR)

    @property
    def is_numeric(self) -> bool:
        """Percentages are often levels, as in a bonus scale, so they wait for a formula to need a number."""
        is_labelled = "code" in self.examples or self.spelling.percentage or len(self.spelling.currencies) > 1
        return not (self.words or is_labelled or self.name in self.options.text)

    @property
    def is_truth(self) -> bool:
        return self.truths > 0 and self.truths == self.words and not self.numbers

    @property
    def is_ambiguous(self) -> bool:
        return not self.words and self.spelling.is_ambiguous and not self.options.decimal

    def _decimal(self, marks: Marks) -> str:
        given = self.options.decimal
        remedy = "Correct it, or name it in the `text` option."
        self.spelling.check(self.name, remedy)
        for mark, example in self.spelling.proven.items():
            if given and mark != given:
                raise InputError(
                    f"`{self.name}` does not have the `decimal` mark {given!r}: {example!r}. {remedy}"
                )
        if not self.is_ambiguous:
            return given or min(self.spelling.proven, default=".")
        if borrowed := self._borrowed_decimal(marks):
            return borrowed
        raise InputError(
            f"`{self.name}` is ambiguous: in {self.spelling.doubtful!r} the mark may separate decimals "
            'or thousands. Set the `decimal` option to "." or ",".'
        )

    def _borrowed_decimal(self, marks: Marks) -> str | None:
        """The mark that the rest of the file settles, for a column such as 1.125 that could have either."""
        if marks.separator == ",":
            if marks.sure == marks.likely == {"."} or self.spelling.suits_a_point and marks.likely != {","}:
                return "."
            return None
        if len(marks.sure) == 1:
            return min(marks.sure)
        # Decimal commas are the reason for semicolons.
        if marks.separator == ";" and marks.likely == {","} == set(self.spelling.seen):
            return ","
        return None

    def _warn_of_missing(self, known: Collection[str]) -> None:
        if self.options.na is None and (marks := sorted(self.usual_missing.difference(known))):
            warn(
                f"`{self.name}` is text, so its {marks[0]!r} is kept as a level. "
                f"Set the `na` option to {marks[0]} if it means missing, or to '' if not."
            )

    def _warn_of_text(self) -> None:
        word = self.examples.get("word") or self.spelling.percentage
        plain = self.numbers - self.percentages
        strays = self.words or self.percentages
        remedy = (
            "Correct it, list missing-value marks in the `na` option, "
            "or name the column in the `text` option."
        )
        if word and plain >= _NUMBERS_TO_A_STRAY_WORD * strays and "code" not in self.examples:
            warn(f"`{self.name}` looks like numbers but holds {word!r}, so it is read as text. {remedy}")
        elif error := self.examples.get("error"):
            warn(f"`{self.name}` holds the spreadsheet error {error!r}, which is kept as a level. {remedy}")
        elif not self.words and len(self.spelling.currencies) > 1:
            one, other, *_ = self.spelling.currencies.values()
            warn(f"`{self.name}` mixes currencies ({one!r}, {other!r}), so it is read as text. {remedy}")
        else:
            self._warn_of_missing(())

    def as_text(self, known: Collection[str]) -> Reader:
        """`known` are the labels that a model has for the column."""
        if self.name not in self.options.text:
            self._warn_of_missing(known)
        marks = {"", *self.user_marks} - ({""} if "" in known else set())
        return TextReader(tuple(marks))

    def as_numbers(self, marks: Marks) -> Reader:
        if self.is_truth:
            return TruthReader(self.marks)
        if self.words:
            raise InputError(
                f"`{self.name}` must hold numbers, but holds {self.examples['word']!r}. "
                "Correct it, or list it in the `na` option if it means missing."
            )
        decimal = self._decimal(marks)
        return NumberReader(self.marks, decimal, self.numbers > 0 and self.spelling.is_whole(decimal))

    def as_found(self, marks: Marks) -> Reader:
        if self.name in self.options.text:
            return self.as_text(())
        if self.is_numeric or self.is_truth:
            return self.as_numbers(marks)
        if self.dates and (reader := self.dates.reader(self.marks)):
            return reader
        self._warn_of_text()
        return TextReader(("", *self.user_marks))


def gather_evidence(batches: Iterable[Any], names: list[str], options: ReadOptions) -> dict[str, Evidence]:
    found = {name: Evidence(name, options) for name in names}
    for batch in batches:
        Parts([(found[name], batch[name]) for name in names]).gather(lambda pair: pair[0].add(pair[1]))
    return found
