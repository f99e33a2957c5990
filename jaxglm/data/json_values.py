"""The one encoder of values as strict JSON: exact for a saved model, or plain for other programs."""

import datetime
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.labels import label_text, plain

Json = None | bool | int | float | str | list["Json"] | dict[str, "Json"]

_TAGS = {
    "timestamp": datetime.datetime,
    "date": datetime.date,
    "duration": datetime.timedelta,
    "decimal": Decimal,
}


def to_json(item: object, exact: bool = True) -> Json:
    """What JSON lacks becomes an object with one key, which names its type.

    If `exact`, a dict is wrapped too, so that no key of a user's can be taken for such a name. Otherwise
    dicts and tuples are JSON's own, and a number that is not finite is null.
    """
    item = plain(item)
    if isinstance(item, Mapping):
        fields: Json = {str(key): to_json(value, exact) for key, value in item.items()}
        return {"fields": fields} if exact else fields
    if isinstance(item, np.ndarray):
        return item.tolist() if np.isfinite(item).all() else to_json(item.tolist(), exact)
    if isinstance(item, list | tuple):
        parts: Json = [to_json(part, exact) for part in item]
        return {"tuple": parts} if exact and isinstance(item, tuple) else parts
    if isinstance(item, float) and not math.isfinite(item):
        return {"number": str(item)} if exact else None
    if isinstance(item, pd.Interval):
        return {"interval": [to_json(item.left), to_json(item.right), item.closed]}
    if isinstance(item, pd.Period):
        return {"period": [str(item), item.freqstr]}
    for tag, kind in _TAGS.items():
        if isinstance(item, kind):
            return {tag: str(item)}
    return item if item is None or isinstance(item, str | int | float) else label_text(item)


def from_json(item: Json) -> Any:
    """Undoes the exact form."""
    if isinstance(item, list):
        return [from_json(part) for part in item]
    if not isinstance(item, dict):
        return item
    ((tag, value),) = item.items()
    return _READERS[tag](value)


_READERS: dict[str, Callable[[Any], object]] = {
    "fields": lambda fields: {key: from_json(value) for key, value in fields.items()},
    "tuple": lambda parts: tuple(from_json(parts)),
    "interval": lambda value: pd.Interval(from_json(value[0]), from_json(value[1]), value[2]),
    "period": lambda value: pd.Period(value[0], freq=value[1]),
    "number": float,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "decimal": Decimal,
}
