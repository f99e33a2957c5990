"""A column of any type becomes numbers or a factor."""

import contextlib
import dataclasses
import datetime
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxglm.data.adapters import declares_order, from_arrow
from jaxglm.data.labels import label_text, plain, positions, sort_labels
from jaxglm.data.long_integers import LARGEST_EXACT, LongIntegers, exact_values
from jaxglm.errors import InputError

_CLASS_RANGE = 120  # its codes fit in int8
_SAMPLE_ROWS = 2048
_NUMBER_KINDS = {"integer", "integer-na", "floating", "mixed-integer-float", "decimal", "empty"}
_DATE_KINDS = {"date", "datetime", "datetime64"}

# For each binary exponent of a float32, the finest power of ten that is coarser than the floats' spacing.
_DECIMALS = np.ceil((150 - np.arange(256)) * np.log10(2)) - 1
# With more decimals than this, or none, scaling by a power of ten is no longer exact in float64.
_MOST_DECIMALS = 11
_SCALES = np.where((_DECIMALS >= 0) & (_DECIMALS <= _MOST_DECIMALS), 10.0**_DECIMALS, np.nan)
_VALUES_IN_CACHE = 16_384


@dataclass(frozen=True)
class Factor:
    """`codes` point into `labels`, and -1 is missing. Only a declared or logical factor has its own order.

    `base` is a level that `relevel` asked for. One made by `factor()` `drops_unused` labels from its levels.
    `contrast` is the coding that `C()` asked for.
    """

    codes: np.ndarray
    labels: list[Any]
    kind: Literal["text", "number", "declared", "logical", "date"]
    base: Any = None
    drops_unused: bool = False
    contrast: dict[str, Any] | None = None
    ordered: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> "Factor":
        return dataclasses.replace(self, codes=self.codes[rows])

    def lookup(self, by_label: Any, missing: Any) -> np.ndarray:
        """Each row's entry of a table that has one for each label."""
        return np.append(by_label, missing).take(self.codes)

    def codes_in(self, levels: Sequence[Any]) -> np.ndarray:
        """Each row's place among `levels`, or -1."""
        if self.labels is levels or self.labels == levels:
            return self.codes
        places = positions(self.labels, levels)
        return self.codes if (places == np.arange(len(places))).all() else self.lookup(places, -1)

    def present(self) -> list[Any]:
        # A thin sample usually meets every label, which saves counting the rest.
        step = len(self) // _SAMPLE_ROWS
        if step > 1 and self._counts(self.codes[::step]).all():
            return list(self.labels)
        return list(itertools.compress(self.labels, self._counts(self.codes).tolist()))

    def _counts(self, codes: np.ndarray) -> np.ndarray:
        return np.bincount(codes.astype(np.intp) + 1, minlength=len(self.labels) + 1)[1:]


Column = np.ndarray | Factor


def logical(truth: np.ndarray, missing: np.ndarray | None = None) -> Factor:
    codes = np.asarray(truth, bool).view(np.int8)
    return Factor(
        codes if missing is None else np.where(missing, np.int8(-1), codes), [False, True], "logical"
    )


def is_missing(column: Column) -> np.ndarray:
    if isinstance(column, Factor):
        return column.codes < 0
    return np.isnan(column) if column.ndim == 1 else np.asarray(np.isnan(column).any(axis=1))


def factorize(column: Column) -> Factor:
    if isinstance(column, Factor):
        return column
    if column.dtype.kind in "iu" and len(column):
        low = int(column.min())
        high = int(column.max())
        if high - low < _CLASS_RANGE:  # a rating class: no hashing needed
            return Factor(
                (column - column.dtype.type(low)).astype(np.int8), list(range(low, high + 1)), "number"
            )
    codes, labels = pd.factorize(exact_values(column))
    if column.dtype in (np.float16, np.float32):  # the number that was typed, not its binary neighbour
        labels = widen(labels.astype(column.dtype))
    return Factor(_narrow(codes, len(labels)), labels.tolist(), "number")


def _narrow(codes: np.ndarray, count: int) -> np.ndarray:
    return codes.astype(np.min_scalar_type(-count - 1))


def widen(values: np.ndarray) -> np.ndarray:
    """Narrow floats as the float64 of their shortest decimals. Any other array is returned as it is.

    >>> widen(np.array([0.1, 1234.56], np.float32)).tolist()
    [0.1, 1234.56]
    """
    if values.dtype == np.float16:
        return _every_float16().take(values.view(np.uint16))
    if values.dtype != np.float32:
        return values
    narrow = values.ravel()
    wide = np.empty(len(narrow))
    with np.errstate(invalid="ignore"):
        for start in range(0, len(narrow), _VALUES_IN_CACHE):
            span = slice(start, start + _VALUES_IN_CACHE)
            wide[span] = _shortest_decimals(narrow[span])
    return wide.reshape(values.shape)


@functools.cache
def _every_float16() -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.arange(2**16, dtype=np.uint16).view(np.float16).astype(str).astype(float)


def _shortest_decimals(narrow: np.ndarray) -> np.ndarray:
    """At most one decimal on the coarse grid rounds to a float, and one on the fine grid always does."""
    binary = narrow.astype(float)
    scale = _SCALES.take(narrow.view(np.uint32) >> 23 & 0xFF)
    coarse = np.rint(binary * scale) / scale
    scale *= 10
    fine = np.rint(binary * scale) / scale
    wide = np.where(coarse.astype(np.float32) == narrow, coarse, fine)
    unscaled = np.flatnonzero(np.isnan(scale))
    wide[unscaled] = binary[unscaled]
    odd = unscaled[np.abs(binary[unscaled]) > 0]
    if len(odd):
        wide[odd] = _through_text(pa.array(narrow[odd]))
    return wide


def _through_text(numbers: Any) -> np.ndarray:
    """Arrow's direct cast of a decimal can miss the nearest float64, and so a band's edge."""
    return numbers.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False)


def settle_type(series: pd.Series) -> Any:
    """The series as an array whose every slice has one type. Object columns go by their contents."""
    if isinstance(series.dtype, pd.SparseDtype):
        return settle_type(series.sparse.to_dense())
    if isinstance(series.dtype, pd.ArrowDtype) and _needs_decoding(series.dtype.pyarrow_dtype):
        column = series.array.__arrow_array__()
        return settle_type(from_arrow(column, declares_order(pa.field("", column.type))))
    if not isinstance(series.dtype, np.dtype):
        return series.array
    if series.dtype.kind == "S":
        return settle_type(series.astype(object))
    if series.dtype != object:
        return series.array if series.dtype.kind in "mM" else series.to_numpy()
    if pd.api.types.infer_dtype(series, skipna=True) == "string":
        return series.to_numpy()
    kind = pd.api.types.infer_dtype(series.dropna())
    if kind in _NUMBER_KINDS or kind in ("mixed", "mixed-integer") and _holds_only(series, Real | Decimal):
        return _settle_numbers(series, kind)
    if kind == "boolean":
        return pd.array(series.where(series.notna(), None), "boolean")
    if kind in _DATE_KINDS or kind == "mixed" and _holds_only(series, datetime.date | np.datetime64):
        return _settle_dates(series)
    return series.map(as_text, "ignore").to_numpy(object)


def _needs_decoding(kind: Any) -> bool:
    return pa.types.is_dictionary(kind) or pa.types.is_null(kind) or str(kind).endswith("_view")


def _holds_only(series: pd.Series, kinds: Any) -> bool:
    return all(isinstance(value, kinds) and not isinstance(value, bool) for value in series.dropna())


def _settle_numbers(series: pd.Series, kind: str) -> np.ndarray:
    known = series.notna().to_numpy()
    floats = series.where(known, np.nan).to_numpy(float)
    if kind == "floating" and _holds_only(series, np.float32):
        return floats.astype(np.float32)
    if not (np.abs(floats) >= LARGEST_EXACT).any():
        return floats.astype(np.int64) if kind == "integer" and known.all() else floats
    if kind == "floating" or not np.isfinite(floats[known]).all() or (floats[known] % 1).any():
        return floats
    exact = np.full(len(series), None)
    exact[known] = [int(value) for value in series[known]]
    return LongIntegers.of(floats, exact)


def _settle_dates(series: pd.Series) -> Any:
    codes, dates = pd.factorize(series.to_numpy())
    stamps = [pd.Timestamp(date) for date in dates]
    zones = {stamp.tz for stamp in stamps}
    if len(zones) > 1:
        if None in zones:
            raise InputError(
                f"`{series.name}` holds times with a time zone and without one. Give all a zone, or none."
            )
        # No one type holds them, and moving them to one zone could change their days.
        return np.array([*stamps, None], object).take(codes)
    # Nanoseconds end in the year 2262, and an open-ended policy in 9999.
    unit = "ns" if any(stamp.nanosecond for stamp in stamps) else "us"
    instants = np.array([stamp.as_unit(unit).asm8 for stamp in stamps], f"datetime64[{unit}]")
    index = pd.DatetimeIndex(instants)
    if None not in zones:
        index = index.tz_localize("UTC").tz_convert(zones.pop())
    return index.array.take(codes, allow_fill=True)


def as_text(value: Any) -> str:
    if not isinstance(value, bytes):
        return label_text(value)
    # Windows' Western code page has all of Latin-1's letters, but leaves five bytes undefined.
    for encoding in ("utf-8", "cp1252"):
        with contextlib.suppress(UnicodeDecodeError):
            return value.decode(encoding)
    return value.decode("latin-1")


def _plain_labels(categories: pd.Index) -> list[Any]:
    labels = categories.tolist()
    return list(map(plain, labels)) if categories.dtype == object else labels  # which may be NumPy's scalars


def as_column(array: Any, name: str) -> Column:
    """From a slice of what `settle_type` gives."""
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        labels = _plain_labels(dtype.categories)
        return _decoded(Factor(array.codes, labels, "declared", ordered=bool(dtype.ordered)))
    if dtype.kind == "b":
        return (
            logical(array)
            if isinstance(array, np.ndarray)
            else logical(array.to_numpy(bool, na_value=False), array.isna())
        )
    if dtype.kind == "c":
        raise InputError(f"`{name}` holds complex numbers. Give its real part.")
    if isinstance(array, np.ndarray) and dtype.kind in "iuf":
        return array
    if pd.api.types.is_numeric_dtype(dtype):
        return _nullable_numbers(array)
    try:
        codes, distinct = pd.factorize(array)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"`{name}` has type {dtype}, which is neither numbers nor labels. Convert it."
        ) from error
    codes = _narrow(codes, len(distinct))
    if dtype.kind == "m":
        return Factor(codes, pd.Index(distinct).tolist(), "date")
    if dtype.kind == "M" or len(distinct) and isinstance(distinct[0], datetime.date):
        return Factor(codes, _timestamps(distinct, name), "date")
    return _decoded(Factor(codes, distinct.tolist(), "text"))


def _timestamps(dates: Any, name: str) -> list[pd.Timestamp]:
    try:
        return [pd.Timestamp(date) for date in dates]
    except (OverflowError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"`{name}` holds a time outside the years 1 to 9999. Correct it or make it missing."
        ) from error


def _decoded(factor: Factor) -> Factor:
    """Labels that are bytes become text. One word in two encodings is then one label."""
    if not factor.labels or not isinstance(factor.labels[0], bytes):
        return factor
    merged, labels = pd.factorize(np.array([as_text(label) for label in factor.labels], object))
    return Factor(_narrow(factor.lookup(merged, -1), len(labels)), labels.tolist(), factor.kind)


def _nullable_numbers(array: Any) -> np.ndarray:
    """From one of pandas' masked arrays, or an Arrow array."""
    dtype = array.dtype
    if dtype.kind == "f":
        return array.to_numpy(dtype=f"f{dtype.itemsize}", na_value=np.nan)
    if dtype.kind in "iu":
        whole = array.to_numpy(dtype=f"{dtype.kind}8", na_value=0)
        missing = np.asarray(array.isna())
        if not missing.any():
            return whole
        return LongIntegers.of(np.where(missing, np.nan, whole), pd.arrays.IntegerArray(whole, missing))
    if not isinstance(dtype, pd.ArrowDtype):
        return array.to_numpy(dtype=float, na_value=np.nan)
    decimals = array.__arrow_array__()
    floats = _through_text(decimals)
    if (np.abs(floats) >= LARGEST_EXACT).any():
        return _settle_numbers(pd.Series(decimals.to_pylist(), dtype=object), "decimal")
    return floats


def merge_levels(orders: Sequence[list[Any]], used: set[Any], declared: bool) -> list[Any]:
    """The `used` labels in the order of all blocks' labels together."""
    if not declared:
        return sort_labels(used)
    distinct = [order for i, order in enumerate(orders) if i == 0 or order != orders[i - 1]]
    # Blocks that each found their own categories have sorted them.
    if len(distinct) > 1 and all(order == sort_labels(order) for order in distinct):
        return sort_labels(used)
    merged: list[Any] = []
    for order in sorted(distinct, key=len, reverse=True):
        merged = list(dict.fromkeys(merged + order))
    return [label for label in merged if label in used]


def has_own_order(factor: Factor) -> bool:
    return factor.kind in ("declared", "logical")
