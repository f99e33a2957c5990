"""A basis kept as a code for each row and a small table. Ages and densities have few distinct values."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

MOST_INPUTS = 4096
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


def tabulated(basis: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> Tabled | np.ndarray:
    """`basis(x)`, worked out once for each distinct value if they are few. Nothing is rounded."""
    if len(x) > _PROBE_ROWS and len(pd.unique(x[:: len(x) // _PROBE_ROWS])) > MOST_INPUTS:
        return basis(x)
    codes, inputs = pd.factorize(x, size_hint=MOST_INPUTS, use_na_sentinel=False)
    table = basis(inputs)
    if len(inputs) > MOST_INPUTS or table.ndim < 2 or table.shape[1] < 2:
        return table.take(codes, axis=0)
    return Tabled(codes.astype(np.min_scalar_type(len(inputs))), inputs, table)
