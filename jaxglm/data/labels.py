"""Level labels: their order, their text, and their form in JSON."""

import datetime
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd


def plain(label: Any) -> Any:
    if isinstance(label, np.datetime64):
        return pd.Timestamp(label)
    return label.item() if isinstance(label, np.generic) else label


def label_text(label: Any) -> str:
    if isinstance(label, tuple):
        return ":".join(map(label_text, label))
    if isinstance(label, float):
        short = f"{label:.15g}"
        return short if float(short) == label else repr(label)
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(label)


def sort_labels(labels: Iterable[Any]) -> list[Any]:
    """Numbers by size, text by code point."""
    labels = list(labels)
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=lambda label: (type(label).__name__, label_text(label)))


def positions(labels: Sequence[Any], levels: Sequence[Any]) -> np.ndarray:
    """Each label's place among `levels`, or -1. Matched by value, and failing that by text."""
    if labels is levels or labels == levels:
        return np.arange(len(labels))
    by_value = {level: i for i, level in enumerate(levels)}
    found = [by_value.get(label, -1) for label in labels]
    if -1 in found:
        by_text = {_matching_text(level): i for i, level in enumerate(levels)}
        found = [
            by_text.get(_matching_text(label), -1) if i < 0 else i
            for label, i in zip(labels, found, strict=True)
        ]
    return np.array(found, int)


def _matching_text(label: Any) -> str:
    return str(label).upper() if isinstance(label, bool) else label_text(label)


def to_json(label: Any) -> Any:
    if isinstance(label, tuple):
        return [to_json(item) for item in label]
    if isinstance(label, pd.Interval):
        return {"interval": [to_json(plain(label.left)), to_json(plain(label.right)), label.closed]}
    if isinstance(label, pd.Period):
        return {"period": [str(label), label.freqstr]}
    if isinstance(label, float) and not np.isfinite(label):
        return {"number": str(label)}
    for tag, kind in _TAGS.items():
        if isinstance(label, kind):
            return {tag: str(label)}
    return label if label is None or isinstance(label, str | int | float) else label_text(label)


def from_json(item: Any) -> Any:
    if isinstance(item, list):
        return tuple(from_json(part) for part in item)
    if not isinstance(item, dict):
        return item
    ((tag, value),) = item.items()
    return _READERS[tag](value)


_TAGS = {
    "timestamp": datetime.datetime,
    "date": datetime.date,
    "duration": datetime.timedelta,
    "decimal": Decimal,
}
_READERS: dict[str, Any] = {
    "interval": lambda value: pd.Interval(from_json(value[0]), from_json(value[1]), value[2]),
    "period": lambda value: pd.Period(value[0], freq=value[1]),
    "number": float,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "decimal": Decimal,
}
