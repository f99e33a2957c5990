"""The one rule by which labels from outside are matched to those that a model knows."""

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.labels import label_text
from jaxglm.data.long_integers import LARGEST_EXACT
from jaxglm.errors import InputError, listing

_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(%?)", re.ASCII)
_TRUTHS = {"true": True, "false": False}


def match_labels(
    labels: Sequence[Any], levels: Sequence[Any], name: str, lenient: bool = False
) -> np.ndarray:
    """Each label's place among `levels`, or -1 for a new one. `name` is the column, for errors.

    A label matches the level that it equals. Failing that, text matches the same text apart from spaces
    around it, and a number, truth value or date matches the one text that spells it. Where a file may have
    lost what told two labels apart, as with 950 for 0950, this raises an error and does not guess. If
    `lenient`, such text is a new label, for rows that will not be used.
    """
    if labels is levels or labels == levels:
        return np.arange(len(labels))
    _refuse_rounded_ids(labels, levels, name)
    by_value = {level: place for place, level in enumerate(levels)}
    places = np.array([by_value.get(label, -1) for label in labels], int)
    unmatched = np.flatnonzero(places < 0)
    if not len(unmatched):
        return places
    by_spelling = _grouped(levels, _spelling)
    by_meaning = _grouped(levels, meaning_of)
    for position in unmatched.tolist():
        label = labels[position]
        spelt_alike = by_spelling.get(_spelling(label), [])
        meant_alike = by_meaning.get(meaning_of(label), [])
        candidates = (spelt_alike or meant_alike) if isinstance(label, str) else (meant_alike or spelt_alike)
        if not candidates:
            continue
        alike = [levels[place] for place in candidates]
        respelt = not spelt_alike and isinstance(label, str) and isinstance(alike[0], str)
        if len(alike) > 1 or respelt and _TRUTHS.get(label.casefold()) is None:
            if lenient and isinstance(label, str):
                continue
            raise InputError(
                f"`{name}` holds {label!r} where {listing(map(repr, alike), 3)} is known, so it may have "
                "been changed on its way here. Keep the column as text, with every zero, and save it again."
            )
        places[position] = candidates[0]
    return places


def _refuse_rounded_ids(labels: Sequence[Any], levels: Sequence[Any], name: str) -> None:
    rounded = next((x for x in labels if isinstance(x, float) and LARGEST_EXACT <= abs(x) < np.inf), None)
    if rounded is not None and not all(isinstance(level, float) for level in levels):
        raise InputError(
            f"`{name}` holds {rounded!r}, a floating-point number too long to have kept its last digits. "
            "Keep the column as text or as integers."
        )


def _grouped(levels: Sequence[Any], key: Callable[[Any], Any]) -> dict[Any, list[int]]:
    places = defaultdict(list)
    for place, level in enumerate(levels):
        places[key(level)].append(place)
    places.pop(None, None)
    return places


def _spelling(label: Any) -> str:
    return unicodedata.normalize("NFC", label_text(label).strip())


def meaning_of(label: Any) -> Any:
    """The number, truth value or date that a label stands for. None for a word."""
    if isinstance(label, bool):
        return ("truth", label)
    if isinstance(label, datetime.date):
        return label_text(pd.Timestamp(label))
    text = _spelling(label)
    if text.casefold() in _TRUTHS:
        return ("truth", _TRUTHS[text.casefold()])
    if (number := _NUMBER.fullmatch(text)) is None:
        return None
    return Decimal(number[1]) / 100 if number[2] else Decimal(number[1])
