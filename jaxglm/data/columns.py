"""A column of any type becomes numbers or a factor."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxglm.data.labels import label_text, plain, positions, sort_labels
from jaxglm.errors import InputError

_NUMBER_KINDS = {"integer", "integer-na", "floating", "mixed-integer-float", "decimal", "empty"}


@dataclass(frozen=True)
class Factor:
    """`codes` point into `labels`, and -1 is missing. Only a declared or logical factor has its own order.

    `base` is a level that `relevel` asked for.
    """

    codes: np.ndarray
    labels: list[Any]
    kind: Literal["text", "number", "declared", "logical", "date"]
    base: Any = None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> "Factor":
        return dataclasses.replace(self, codes=self.codes[rows])

    def lookup(self, by_label: Any, missing: Any) -> np.ndarray:
        """Each row's entry of a table that has one for each label."""
        return np.append(by_label, missing).take(self.codes)

    def codes_in(self, levels: Sequence[Any]) -> np.ndarray:
        """Each row's place among `levels`, or -1."""
        places = positions(self.labels, levels)
        return self.codes if (places == np.arange(len(places))).all() else self.lookup(places, -1)

    def present(self) -> list[Any]:
        seen = np.bincount(self.codes.astype(np.intp) + 1, minlength=len(self.labels) + 1)[1:]
        return list(itertools.compress(self.labels, seen.tolist()))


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
        low, high = int(column.min()), int(column.max())
        if high - low < 120:  # a rating class: no hashing needed
            return Factor(
                (column - column.dtype.type(low)).astype(np.int8), list(range(low, high + 1)), "number"
            )
    codes, labels = pd.factorize(column)
    if labels.dtype == np.float32:  # the number that was typed, not its binary neighbour
        labels = labels.astype(str).astype(float)
    return Factor(_narrow(codes, len(labels)), labels.tolist(), "number")


def _narrow(codes: np.ndarray, count: int) -> np.ndarray:
    return codes.astype(np.min_scalar_type(-count - 1))


def settle_type(series: pd.Series) -> Any:
    """The series as an array whose every slice has one type. Object columns go by their contents."""
    if not isinstance(series.dtype, np.dtype):
        return series.array
    if series.dtype != object:
        return series.array if series.dtype.kind in "mM" else series.to_numpy()
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind == "string":
        return series.to_numpy()
    known = series.dropna()
    if pd.api.types.infer_dtype(known) in _NUMBER_KINDS:
        whole = kind == "integer" and len(known) == len(series)
        return (
            pd.to_numeric(series).to_numpy()
            if whole
            else series.where(series.notna(), np.nan).to_numpy(float)
        )
    if pd.api.types.infer_dtype(known) == "boolean":
        return pd.array(series, "boolean")
    if kind in ("date", "datetime"):
        return pd.to_datetime(series).array
    return series.map(
        lambda value: value.decode() if isinstance(value, bytes) else label_text(value), "ignore"
    ).to_numpy(object)


def as_column(array: Any, name: str) -> Column:
    """From a slice of what `settle_type` gives."""
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return Factor(array.codes, [plain(label) for label in dtype.categories.tolist()], "declared")
    if isinstance(dtype, pd.ArrowDtype) and dtype.type is pd.CategoricalDtype.type:
        return as_column(array.__arrow_array__().to_pandas().array, name)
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
        whole = dtype.kind in "iu" and not array.isna().any()
        return np.asarray(array, np.int64) if whole else array.to_numpy(dtype=float, na_value=np.nan)
    try:
        codes, labels = pd.factorize(array)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"`{name}` has type {dtype}, which is neither numbers nor labels. Convert it."
        ) from error
    return Factor(_narrow(codes, len(labels)), labels.tolist(), "date" if dtype.kind in "mM" else "text")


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
