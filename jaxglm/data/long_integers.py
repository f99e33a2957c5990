"""Whole numbers that float64 would round, such as policy numbers of 18 digits."""

from typing import Any

import numpy as np

LARGEST_EXACT = 2**53


class LongIntegers(np.ndarray):
    """Floats for arithmetic, with NaN for missing, whose `exact` values tell levels and groups apart.

    A selection of rows keeps `exact`. In anything computed from the floats it is None.
    """

    exact: Any = None

    @staticmethod
    def of(floats: np.ndarray, exact: Any) -> np.ndarray:
        """The floats alone, where they lose nothing."""
        if not (np.abs(floats) >= LARGEST_EXACT).any():
            return floats
        column = floats.view(LongIntegers)
        column.exact = exact
        return column

    def __getitem__(self, rows: Any) -> Any:
        floats = np.asarray(self)[rows]
        if self.exact is None or np.ndim(floats) != 1:
            return floats
        return LongIntegers.of(floats, self.exact[rows])

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """NumPy's own pickle would drop `exact` on the way to a worker or a temporary file."""
        return LongIntegers.of, (np.asarray(self), self.exact)


def exact_values(column: Any) -> Any:
    """The column with every digit that it came with."""
    return column.exact if isinstance(column, LongIntegers) and column.exact is not None else column
