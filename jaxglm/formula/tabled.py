"""A basis kept as a code for each row and a small table. Ages and densities have few distinct values."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

MOST_INPUTS = 4096
_LONGEST_RUN = 200
_EXACT_IN_FLOAT = 2**53
_PROBE_ROWS = 2 * MOST_INPUTS


@dataclass(frozen=True)
class Tabled:
    """The matrix `table[codes]`, which NumPy makes of it on demand. Row i of `table` is for `inputs[i]`."""

    codes: np.ndarray
    inputs: np.ndarray
    table: np.ndarray

    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.table.shape[1]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> "Tabled":
        return dataclasses.replace(self, codes=self.codes[rows])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.table.take(self.codes, axis=0)


def _in_short_run(whole: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    low = int(whole.min())
    high = int(whole.max())
    if high - low >= _LONGEST_RUN or max(-low, high) > _EXACT_IN_FLOAT:
        return None
    return np.subtract(whole, low, dtype=np.intp, casting="unsafe"), np.arange(low, high + 1, dtype=float)


def few_distinct(x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Codes and the values that they point to, unless those are many. Some values may be on no row."""
    if not len(x):
        return np.zeros(0, np.intp), np.zeros(0)
    if x.dtype.kind in "iu" and (found := _in_short_run(x)) is not None:
        return found
    x = np.asarray(x, float)
    sample = x[:: max(1, len(x) // _PROBE_ROWS)]
    low = x.min()
    if x.max() - low < _LONGEST_RUN and (sample == np.rint(sample)).all():
        # Whole numbers in a short run, such as ages, need no hashing.
        codes = (x - low).astype(np.intp)
        values = low + np.arange(codes.max() + 1)
        if (values.take(codes) == x).all():
            return codes, values
    if len(x) > _PROBE_ROWS and len(pd.unique(sample)) > MOST_INPUTS:
        return None
    codes, values = pd.factorize(x, size_hint=MOST_INPUTS, use_na_sentinel=False)
    return (codes, values) if len(values) <= MOST_INPUTS else None


def tabulated_surface(basis: Callable[..., np.ndarray], x: np.ndarray, z: np.ndarray) -> Tabled | np.ndarray:
    """The same for two columns, such as the coordinates of postcodes.

    An input is the pair, as a complex number.
    """
    pairs = np.column_stack([x, z]).view(complex)[:, 0]
    if not np.isfinite(pairs).all() or len(pd.unique(pairs[:: max(1, len(x) // _PROBE_ROWS)])) > MOST_INPUTS:
        return basis(x, z)
    codes, inputs = pd.factorize(pairs)
    table = basis(inputs.real, inputs.imag)
    if len(inputs) > MOST_INPUTS or table.shape[1] < 2:
        return table.take(codes, axis=0)
    return Tabled(codes.astype(np.min_scalar_type(len(inputs))), inputs, table)


def tabulated(basis: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> Tabled | np.ndarray:
    """`basis(x)`, worked out once for each distinct value if they are few. Nothing is rounded."""
    if (found := few_distinct(x)) is None:
        return basis(np.asarray(x, float))
    codes, inputs = found
    table = basis(inputs)
    if table.ndim < 2 or table.shape[1] < 2:
        return table.take(codes, axis=0)
    return Tabled(codes.astype(np.min_scalar_type(len(inputs))), inputs, table)
