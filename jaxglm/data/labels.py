"""Level labels: their order and their text."""

from collections.abc import Iterable, Sequence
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
