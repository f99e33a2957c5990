"""A dict of single values as a table of one row."""

import datetime
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.data.columns import Factor, settle_type
from jaxglm.data.table import Block, MemoryTable
from jaxglm.errors import InputError
from jaxglm.runtime.parts import Parts

_TOLD_APART_BY_TEXT = {str, int, float, bool, type(None), datetime.date, datetime.datetime, pd.Timestamp}
_INTEGERS = range(-(2**63), 2**63)


def is_single(value: Any) -> bool:
    return isinstance(value, str | bytes) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0


def _is_plain_number(value: Any) -> bool:
    """Whether NumPy gives it the type that pandas would."""
    if type(value) is int:
        return value in _INTEGERS
    return type(value) in (float, bool) or isinstance(value, np.generic) and value.dtype.kind in "biuf"


class OneRow(MemoryTable):
    """It reads as `pandas.DataFrame([values])` does. A key that no one asks for may hold anything."""

    def __init__(self, values: Mapping[Any, Any]) -> None:
        self.names = [str(name) for name in values]
        self.values = dict(zip(self.names, values.values(), strict=True))
        self.index = pd.RangeIndex(1)
        self.spans = [slice(0, 1)]

    @property
    def source(self) -> pd.DataFrame:
        return pd.DataFrame({name: self.series(name) for name in self.require(self.names)})

    def single(self, name: str) -> Any:
        value = self.values[name]
        if not is_single(value):
            other = next(key for key, own in self.values.items() if is_single(own))
            raise InputError(
                f"`{other}` is a single value, but `{name}` is of type {type(value).__name__}. For one row, "
                "give each key a single value. For more, give each a column with one value for each row."
            )
        return np.asarray(value)[()] if hasattr(value, "__len__") and hasattr(value, "ndim") else value

    def series(self, name: str) -> pd.Series:
        return pd.Series([self.single(name)], name=name)

    def fingerprint(self, name: str) -> Hashable | None:
        """Equal only for two values that are read alike, which 1 and True need not be. None if in doubt."""
        if name not in self.values or len(self.values) < len(self.names):
            return None
        value = self.values[name]
        if type(value) in _TOLD_APART_BY_TEXT:
            return repr(value)
        return (value.dtype, value.tobytes()) if isinstance(value, np.generic) else None

    def blocks(self, names: Iterable[str]) -> Parts[Block]:
        """Numbers and text do without pandas, which would take longer than pricing them."""
        block = Block(self.index, {})
        for name in self.require(names):
            value = self.single(name)
            if type(value) is str:
                block.arrays[name] = np.array([value], object)
                block.converted[name] = Factor(np.zeros(1, np.int8), [value], "text")
            elif _is_plain_number(value):
                block.arrays[name] = np.array([value])
            else:
                block.arrays[name] = settle_type(self.series(name))
        return Parts([block])

    def assemble(self, parts: Parts[Any], pick: Callable[[Any], Any]) -> Any:
        return pick(parts.load(0))
