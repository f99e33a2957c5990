"""Numbers as people type them: decimal commas, marks between thousands, currencies and percentages.

The rules work on Arrow arrays of text, and serve both files and columns in memory.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxglm.errors import InputError, listing

USUAL_MISSING = ("NA", "N/A", "n/a", "NULL", "null", "NaN", "nan", "#N/A", "<NA>", "\\N")
"""Marks that seldom name a level, so they deserve a warning among text."""
MISSING_NUMBER = ("", *USUAL_MISSING, "na", "NAN", "None", ".")
PADDING = " \t\r\n\u00a0\u202f\u2009\u200b\ufeff\x1a"

_BLANKS = " \u00a0\u202f\u2009"
_SPACERS = f"{_BLANKS}'\u2019"
_GAP = f"[{_BLANKS}]*"
_SIGN = "[-+\u2212]"
_DIGITS = rf"[.,]?\d(?:[\d.,{_SPACERS}]*\d)?"
# Named one by one, since any three capitals before digits may as well be a number plate.
_CURRENCY = (
    r"(?:US|AU|CA|NZ|HK|[ACRS])?\$|\p{Sc}|[kK]r\.?|zł|Kč|Ft|Fr\.|lei"
    "|EUR|USD|GBP|CHF|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|CAD|AUD|NZD|JPY|CNY|HKD|SGD|INR|BRL|MXN|ZAR"
)
_AMOUNT = rf"^\(?{_SIGN}?(?:{_CURRENCY})?{_GAP}\(?{_SIGN}?{_DIGITS}[-)]?{_GAP}(?:{_CURRENCY}|%)?\)?$"


def _number(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(([{_SPACERS}]\d{{3}})+|([{thousands}]\d{{3}})+)"
    lakhs = rf"[1-9]\d?([{thousands}]\d\d)+[{thousands}]\d{{3}}"
    whole = rf"\d+|{grouped}|{lakhs}" if thousands == "," else rf"\d+|{grouped}"
    return rf"^{_SIGN}?((({whole})([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"


_NUMBER = {".": _number(".", ","), ",": _number(",", ".")}


def trimmed(texts: Any) -> Any:
    return pc.utf8_trim(texts, PADDING)


def matches(texts: Any, pattern: str) -> Any:
    return pc.match_substring_regex(texts, pattern)


def first(texts: Any, chosen: Any) -> str | None:
    place = pc.index(chosen, True).as_py()
    return None if place < 0 else texts[place].as_py()


def bare(texts: Any) -> Any:
    """Amounts without their dress: `(120 €)` gives `-120`. Any other text stays as it is.

    `5%` gives `5e-2`, which parses to the same double as 0.05, where a division might not.
    """
    dressed = pc.invert(matches(texts, r"^[-+]?[\d.,]*$"))
    if pc.any(dressed).as_py():
        dressed = pc.and_(dressed, matches(texts, _AMOUNT))
    if not pc.any(dressed).as_py():
        return texts
    amounts = texts.filter(dressed)
    for pattern, replacement in [
        (f"{_GAP}(?:{_CURRENCY}){_GAP}", ""),
        (f"{_GAP}%", "e-2"),
        (r"^\((.*)\)$", r"-\1"),
        (r"^(.*[.,]\d+)-$", r"-\1"),  # a ledger's minus; "65-" alone is an age band
    ]:
        amounts = pc.replace_substring_regex(amounts, pattern, replacement)
    return pc.replace_with_mask(texts, dressed, amounts)


def fitting_marks(plain: Any) -> dict[str, Any]:
    """For each decimal mark, which of the `bare` texts are numbers under it."""
    return {mark: matches(plain, pattern) for mark, pattern in _NUMBER.items()}


def are_numbers(texts: list[str]) -> list[bool]:
    return pc.or_(*fitting_marks(bare(pa.array(texts, pa.string()))).values()).to_pylist()


class Spelling:
    """How a column writes its numbers, as far as it has been seen. Each mapping holds an example."""

    def __init__(self) -> None:
        self.proven: dict[str, str] = {}
        """Decimal marks that some number cannot do without."""
        self.seen: dict[str, str] = {}
        """Points and commas, in whichever role."""
        self.currencies: dict[str, str] = {}
        self.percentage: str | None = None
        self.has_exponent = False

    def add(self, texts: Any) -> Any:
        """Take in trimmed texts, and tell which of them are numbers."""
        plain = bare(texts)
        fits = fitting_marks(plain)
        is_number = pc.or_(*fits.values())
        has_units = plain is not texts
        numbers = texts.filter(is_number)
        plain = plain.filter(is_number)
        for mark, other in (".", ","), (",", "."):
            if example := first(texts, pc.and_not(fits[mark], fits[other])):
                self.proven.setdefault(mark, example)
            if example := first(numbers, pc.match_substring(plain, mark)):
                self.seen.setdefault(mark, example)
        self.has_exponent |= bool(pc.any(matches(plain, "[eEiI]")).as_py())
        if has_units:
            self._add_units(numbers)
        return is_number

    def _add_units(self, numbers: Any) -> None:
        self.percentage = self.percentage or first(numbers, pc.match_substring(numbers, "%"))
        signs = pc.struct_field(pc.extract_regex(numbers, f"(?P<sign>{_CURRENCY})"), "sign")
        for sign in pc.unique(signs).drop_null().to_pylist():
            example = first(numbers, pc.equal(signs, sign)) or sign
            self.currencies.setdefault(_SAME_CURRENCY.get(sign, sign), example)

    @property
    def is_ambiguous(self) -> bool:
        return bool(self.seen) and not self.proven

    @property
    def suits_a_point(self) -> bool:
        """Whether 1.125 may be taken at its word. Money seldom has three decimals, so 1.125 € may not."""
        return "," not in self.seen and not self.currencies

    @property
    def doubtful(self) -> str:
        return self.seen.get(",") or self.seen["."]

    def is_whole(self, decimal: str) -> bool:
        return decimal not in self.seen and not self.has_exponent

    def check(self, name: str, remedy: str) -> None:
        """Refuse numbers that cannot be read by one rule."""
        for problem, examples in ("decimal points and commas", self.proven), ("currencies", self.currencies):
            if len(examples) > 1:
                raise InputError(
                    f"`{name}` mixes {problem}: {listing(map(repr, examples.values()))}. {remedy}"
                )


_SAME_CURRENCY = {"EUR": "€", "GBP": "£", "USD": "$", "US$": "$", "kr.": "kr", "Kr": "kr", "Kr.": "kr"}


def to_numbers(texts: Any, decimal: str, whole: bool) -> Any:
    """Texts that are all numbers or null, as the nearest doubles, or as integers if `whole`."""
    thousands = "," if decimal == "." else "."
    plain = pc.replace_substring_regex(bare(texts), f"^[+]|[{_SPACERS}{thousands}]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, decimal, "."), "\u2212", "-")
    if whole:
        with contextlib.suppress(pa.ArrowInvalid):  # too large for an integer
            return plain.cast(pa.int64())
    return plain.cast(pa.float64())


def parse_numbers(texts: Sequence[str], name: str) -> np.ndarray:
    """The numbers that a column's texts stand for: int64 if all are whole, else float64 with NaN."""
    values = trimmed(pa.array(list(texts), pa.string()))
    values = pc.if_else(pc.is_in(values, pa.array(MISSING_NUMBER)), None, values)
    known = values.drop_null()
    spelling = Spelling()
    if word := first(known, pc.invert(spelling.add(known))):
        raise InputError(f"`{name}` must hold numbers, but holds {word!r}. Correct it, or make it missing.")
    spelling.check(name, "Write all its numbers in one way.")
    if spelling.is_ambiguous and not spelling.suits_a_point:
        raise InputError(
            f"`{name}` is ambiguous: in {spelling.doubtful!r} the mark may separate decimals or thousands. "
            "Convert the column to numbers, or read its file with the `decimal` option."
        )
    decimal = min(spelling.proven, default=".")
    numbers = to_numbers(values, decimal, spelling.is_whole(decimal))
    return numbers.to_numpy(zero_copy_only=False, writable=True)
