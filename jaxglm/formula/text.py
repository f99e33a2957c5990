"""Calls that make text: `paste` and `substr`. They work on a column's labels, and not row by row."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.columns import Factor
from jaxglm.data.labels import label_text
from jaxglm.formula.factors import one_factor
from jaxglm.formula.values import Misuse, Value, as_vector, is_column

_DIGITS = 15
_LARGEST_INTEGER = 2**31 - 1  # of R's
_LAST_CHARACTER = 1_000_000


def r_text(label: Any) -> str:
    """A value as R writes it. A whole number is written as R's integer, whatever type a file gave it."""
    if label is None or isinstance(label, float) and math.isnan(label):
        return "NA"
    if isinstance(label, bool):
        return str(label).upper()
    if not isinstance(label, int | float):
        return label_text(label)
    if math.isinf(label):
        return "Inf" if label > 0 else "-Inf"
    if label == int(label) and abs(label) <= _LARGEST_INTEGER or float(label) != label:
        return str(int(label))
    mantissa, exponent = f"{label:.{_DIGITS - 1}e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = max(0, len(mantissa.partition(".")[2]) - int(exponent))
    return min(f"{label:.{decimals}f}", f"{mantissa}e{exponent}", key=len)


def _of_texts(codes: np.ndarray, texts: Sequence[str]) -> Factor:
    """Labels that have become the same are merged."""
    places, labels = pd.factorize(np.array(texts, object))
    return Factor(np.append(places, -1).take(codes), labels.tolist(), "text")


def _paste_constants(vectors: list[tuple[Any, ...]], sep: str) -> Value:
    count = max(map(len, vectors))
    texts = tuple(sep.join(r_text(v[i % len(v)]) if v else "" for v in vectors) for i in range(count))
    return texts[0] if count == 1 else texts


def paste(first: Value, /, *others: Value, sep: Value = " ") -> Value:
    """As in R, a missing value becomes the text NA."""
    if not isinstance(sep, str):
        raise Misuse("`sep` must be one piece of text")
    pieces = (first, *others)
    rows = next((len(piece) for piece in pieces if is_column(piece)), None)
    if rows is None:
        return _paste_constants([as_vector(piece) for piece in pieces], sep)
    codes = np.zeros(rows, np.int64)
    cells: list[tuple[str, ...]] = [()]
    for piece in pieces:
        if not is_column(piece):
            if len(as_vector(piece)) != 1:
                raise Misuse("a column cannot be combined with several constants")
            cells = [(*cell, r_text(as_vector(piece)[0])) for cell in cells]
            continue
        factor = one_factor(piece)
        texts = [r_text(label) for label in (None, *factor.labels)]
        codes, pairs = pd.factorize(codes * len(texts) + factor.codes + 1)
        cells = [(*cells[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs.tolist()]
    return _of_texts(codes, [sep.join(cell) for cell in cells])


def paste0(first: Value, /, *others: Value) -> Value:
    return paste(first, *others, sep="")


def substr(x: Value, start: Value, stop: Value) -> Value:
    if not all(isinstance(place, int | float) and math.isfinite(place) for place in (start, stop)):
        raise Misuse("the first and the last place must each be one number")
    span = slice(max(int(start), 1) - 1, max(int(stop), 0))
    if is_column(x):
        factor = one_factor(x)
        return _of_texts(factor.codes, [r_text(label)[span] for label in factor.labels])
    texts = tuple(None if item is None else r_text(item)[span] for item in as_vector(x))
    return texts if isinstance(x, tuple) else texts[0]


def substring(text: Value, first: Value, last: Value = _LAST_CHARACTER) -> Value:
    return substr(text, first, last)
