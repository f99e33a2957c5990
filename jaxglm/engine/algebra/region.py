"""Where a lasso's coefficients may go."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from jaxglm.engine.algebra.constraints import Inequalities

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Region:
    """Bounds on single coefficients, `inequalities` on several, and the rows of `equations`, which a start
    must meet.
    """

    lower: np.ndarray
    upper: np.ndarray
    inequalities: Inequalities
    equations: np.ndarray

    @staticmethod
    def of(inequalities: Inequalities, equations: np.ndarray) -> "Region":
        lengths = np.linalg.norm(inequalities.rows, axis=1)
        rows = inequalities.rows[lengths > 0] / lengths[lengths > 0, None]
        floors = inequalities.floors[lengths > 0] / lengths[lengths > 0]
        rows[np.abs(rows) < _ROUNDING] = 0
        is_single = np.count_nonzero(rows, axis=1) == 1
        lower = np.full(rows.shape[1], -np.inf)
        upper = np.full(rows.shape[1], np.inf)
        for row, floor in zip(rows[is_single], floors[is_single], strict=True):
            (column,) = np.flatnonzero(row)
            if row[column] > 0:
                lower[column] = max(lower[column], floor)
            else:
                upper[column] = min(upper[column], -floor)
        return Region(lower, upper, Inequalities(rows[~is_single], floors[~is_single]), equations)

    @property
    def has_rows(self) -> bool:
        return bool(len(self.inequalities.rows) or len(self.equations))

    def holding(self, which: np.ndarray, x: np.ndarray) -> "Region":
        return dataclasses.replace(
            self, lower=np.where(which, x, self.lower), upper=np.where(which, x, self.upper)
        )

    def within(self, more: Inequalities) -> "Region":
        other = Region.of(more, self.equations)
        return Region(
            np.maximum(self.lower, other.lower),
            np.minimum(self.upper, other.upper),
            self.inequalities.joined(other.inequalities),
            self.equations,
        )

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)
