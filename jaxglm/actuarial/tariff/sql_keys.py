"""How a query finds a policy's label or band among those of one column."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import pandas as pd

from jaxglm.actuarial.tariff.keys import WHOLE, Key
from jaxglm.actuarial.tariff.sql_arrays import Cut, cuts_passed, look_up, pick_place
from jaxglm.actuarial.tariff.sql_dialect import Dialect, Reading, case
from jaxglm.data.dates import is_date
from jaxglm.data.labels import label_text
from jaxglm.data.long_integers import LARGEST_EXACT
from jaxglm.data.matching import meaning_of

MOST_BRANCHES = 100
"""Up to so many rows are a CASE, which people can read. PostgreSQL takes long to compile a larger one."""


def _is_number(label: object) -> bool:
    """Longer integers, such as some identifiers, would run together as floats."""
    return isinstance(label, float) or type(label) is int and abs(label) < LARGEST_EXACT


def _spellings(labels: Sequence[Any]) -> dict[str, int]:
    """Each label's place by its own text, and by what a database makes of a truth value or a day."""
    places = {label_text(label): place for place, label in enumerate(labels)}
    for place, label in enumerate(labels):
        text = label_text(label)
        others = []
        if text.lower() in ("true", "false"):
            digit = "1" if text.lower() == "true" else "0"
            others = [text.lower(), text.upper(), text.title(), digit, f"{digit}.0"]
        elif len(text) == len("2024-01-31") and text[4] == text[7] == "-" and is_date(text):
            others = [f"{text} 00:00:00"]
        for other in others:
            places.setdefault(other, place)
    return places


def _numbers_meant(labels: Sequence[Any]) -> dict[float, int]:
    """The place of the one label that spells each number, as `match_labels` has it."""
    meant = {
        place: float(meaning)
        for place, meaning in enumerate(map(meaning_of, labels))
        if isinstance(meaning, Decimal) and abs(meaning) < LARGEST_EXACT
    }
    counts = Counter(meant.values())
    return {number: place for place, number in meant.items() if counts[number] == 1}


def _has_span(key: Key) -> bool:
    return key.match == "band" or _is_number(key.label) or isinstance(key.label, pd.Timestamp)


def _span(key: Key) -> tuple[Cut | None, Cut | None]:
    """The cuts that a band lies between. None stands for no end."""
    if key.match == "label":
        return Cut(key.label, False), Cut(key.label, True)
    is_dated = isinstance(key.low, pd.Timestamp) or isinstance(key.high, pd.Timestamp)
    low = Cut(key.low, key.closed not in ("left", "both"))
    high = Cut(key.high, key.closed in ("right", "both"))
    has_low = isinstance(key.low, pd.Timestamp) if is_dated else low != Cut(-math.inf, False)
    has_high = isinstance(key.high, pd.Timestamp) if is_dated else high != Cut(math.inf, True)
    return low if has_low else None, high if has_high else None


def _place_in_spans(dialect: Dialect, spans: Sequence[tuple[Cut | None, Cut | None]], x: str) -> str:
    cuts = sorted({cut for span in spans for cut in span if cut is not None})
    passed = {cut: count for count, cut in enumerate(cuts, 1)}
    places = [math.nan] * (len(cuts) + 1)
    for place, (low, _) in enumerate(spans):
        places[0 if low is None else passed[low]] = place
    return f"CASE WHEN {x} IS NOT NULL THEN {pick_place(dialect, places, cuts_passed(dialect, cuts, x))} END"


class Matcher:
    """The `known` keys of a column are its labels and then its bands, among which a number is a band too."""

    def __init__(self, dialect: Dialect, source: str, keys: Sequence[Key]) -> None:
        self.dialect = dialect
        self.source = source
        has_bands = any(key.match == "band" for key in keys)
        self.bands = [key for key in keys if has_bands and _has_span(key)]
        labelled = [key for key in keys if key.match == "label" and not (has_bands and _has_span(key))]
        self.labels = [key.label for key in labelled]
        self.known = [*labelled, *self.bands]
        edges = [edge for key in self.bands for edge in (key.low, key.high)]
        self.has_dates = bool(self.labels) and all(isinstance(label, pd.Timestamp) for label in self.labels)
        self.reading: Reading
        if self.has_dates or any(isinstance(edge, pd.Timestamp) for edge in edges):
            self.reading = dialect.as_date(source)
        elif self.bands or any(key.match == "value" for key in keys):
            self.reading = dialect.as_number(source)
        else:
            self.reading = dialect.as_label(source)
        if any(key.closed == WHOLE for key in keys):
            value, is_valid, _ = self.reading
            self.reading = self.reading._replace(is_valid=f"{is_valid} AND {value} = round({value})")

    @property
    def has_places(self) -> bool:
        """Whether no policy can match two of the keys."""
        if not self.bands:
            return True
        spans = list(map(_span, self.bands))
        spans.sort(key=lambda span: (span[0] is not None, span[0] or ()))
        return not self.labels and all(
            high is not None and low is not None and high <= low
            for (_, high), (low, _) in itertools.pairwise(spans)
        )

    def _ways(self) -> list[tuple[str, Mapping[Any, int]]]:
        """What to compare with the labels, each with the place that every constant leads to."""
        places = {label: place for place, label in enumerate(self.labels)}
        if self.has_dates:
            return [(self.reading.value, places)]
        number = self.dialect.spelt_number(self.source)
        if all(map(_is_number, self.labels)):
            return [(number, {float(label): place for label, place in places.items()})]
        text = self.dialect.as_text(self.source).value
        spellings = _spellings(self.labels)
        # Spaces around a policy's text do not count, unless they tell levels apart.
        is_trimmed = all(spelling == spelling.strip() for spelling in spellings)
        ways: list[tuple[str, Mapping[Any, int]]] = [(f"trim({text})" if is_trimmed else text, spellings)]
        if meant := _numbers_meant(self.labels):
            ways.append((f"CASE WHEN {self.dialect.holds_number(self.source)} THEN {number} END", meant))
        return ways

    def _place_by(self, subject: str, places: Mapping[Any, int]) -> str:
        dialect = self.dialect
        if len(places) <= MOST_BRANCHES:
            return case([(dialect.constant(label), str(place)) for label, place in places.items()], subject)
        if all(isinstance(label, str) for label in places):
            return look_up(dialect, dict(places), subject)
        if all(isinstance(x, float) and x.is_integer() and abs(x) < LARGEST_EXACT for x in places):
            digits = dialect.let(
                lambda x: (
                    f"CASE WHEN abs({x}) < {LARGEST_EXACT} THEN CASE WHEN {x} = CAST({x} AS BIGINT) "
                    f"THEN CAST(CAST({x} AS BIGINT) AS TEXT) END END"
                ),
                subject,
            )
            return look_up(dialect, {str(int(label)): place for label, place in places.items()}, digits)
        spans = [_span(Key("", "label", label)) for label in places]
        found = dialect.let(lambda x: _place_in_spans(dialect, spans, x), subject)
        return pick_place(dialect, list(places.values()), found)

    def _label_place(self) -> str:
        found = [self._place_by(*way) for way in self._ways()]
        return found[0] if len(found) == 1 else f"COALESCE({', '.join(found)})"

    def place(self) -> str:
        """The place of a valid value among the `known` keys, or NULL. It needs `has_places`."""
        if self.bands:
            return _place_in_spans(self.dialect, list(map(_span, self.bands)), self.reading.value)
        return self._label_place() if self.labels else "CAST(NULL AS INTEGER)"

    def _band_test(self, key: Key) -> str:
        low, high = _span(key)
        x = self.reading.value
        tests = (
            [] if low is None else [f"{x} {'>' if low.is_after else '>='} {self.dialect.constant(low.edge)}"]
        )
        if high is not None:
            tests.append(f"{x} {'<=' if high.is_after else '<'} {self.dialect.constant(high.edge)}")
        return " AND ".join(tests) or "1 = 1"

    def choose(self, results: Mapping[Key, str], otherwise: str | None) -> str | None:
        """The result of a valid value's key."""
        if self.bands:
            otherwise = case([(self._band_test(key), results[key]) for key in self.bands], "", otherwise)
        if not self.labels:
            return otherwise
        (subject, places), *others = self._ways()
        if others or len(places) > len(self.labels):
            subject = self._label_place()
            branches = [(str(place), results[self.known[place]]) for place in range(len(self.labels))]
        else:
            branches = [(self.dialect.constant(x), results[self.known[place]]) for x, place in places.items()]
        return case(branches, subject, otherwise)
