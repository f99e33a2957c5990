"""Between the working coefficients that the solver sees and those that users see."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxglm.design.standardization import Standardization
from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.information import Covariance
from jaxglm.engine.estimation.aliasing import NullSpace
from jaxglm.engine.estimation.solution import Solution, Start
from jaxglm.models.model import Estimates

_CANCELLED = 1e-8


@dataclass(frozen=True)
class Coordinates:
    standardization: Standardization
    solution: Solution

    def _user_space(self, space: NullSpace) -> NullSpace:
        columns = self.standardization.columns
        # A constant column is empty only once it is centred.
        centred = columns[space.empty[columns]]
        pivots = np.concatenate([space.pivots, centred])
        empty = space.empty.copy()
        empty[centred] = False
        units = np.arange(len(empty))[:, None] == centred
        vectors = self.standardization.direction_to_user(np.hstack([space.vectors, units]))
        if np.isin(pivots, columns).any():
            vectors = np.linalg.solve(vectors[pivots].T, vectors.T).T
        return NullSpace(empty, pivots, vectors)

    @functools.cached_property
    def _remaining_nulls(self) -> NullSpace:
        return self._user_space(self.solution.remaining_nulls)

    def to_user(self, working: np.ndarray) -> np.ndarray:
        """Vectors or columns. Entries for other parameters than coefficients pass through."""
        mean = self.solution.layout.mean
        result = self.standardization.to_user(working)
        result[mean] = self._remaining_nulls.remove(result[mean])
        return result

    def covariance(self, working: Covariance) -> Covariance:
        return Covariance(working.diagonal, self.to_user(working.factor))

    def estimates(self, working: Covariance | None, dispersion: float = 1.0) -> Estimates:
        solution = self.solution
        remaining = self._remaining_nulls
        nulls = self._user_space(solution.nulls) if solution.directions else remaining
        directions = []
        for direction in solution.directions:
            before = self.standardization.direction_to_user(direction)
            after = nulls.remove(before)
            directions.append(after * (np.abs(after) > _CANCELLED * np.abs(before)))
        covariance = None if working is None else self.covariance(working).part(solution.layout.mean)
        return Estimates(
            finite=self.to_user(solution.coefficients),
            covariance=None if covariance is None else covariance.scaled(dispersion),
            aliased=remaining.aliased,
            empty=remaining.empty,
            nulls=remaining.vectors,
            directions=tuple(directions),
        )

    def warm_start(self) -> Start:
        """With users' coefficients, which mean the same on other rows."""
        start = self.solution.as_start
        return start._replace(coefficients=self.to_user(start.coefficients))

    def constraints(
        self, zeros: np.ndarray, rows: np.ndarray | None = None, targets: np.ndarray | float = 0.0
    ) -> Constraints:
        """Users' coefficients at `zeros` are 0, and `rows` times the coefficients are `targets`."""
        size = self.solution.layout.coefficient_count
        standardized = zeros[np.isin(zeros, self.standardization.columns)]
        plain = np.setdiff1d(zeros, standardized)
        rows = np.zeros((0, size)) if rows is None else rows
        equations = self.standardization.rows_to_working(
            np.vstack([rows, standardized[:, None] == np.arange(size)])
        )
        equations[:, plain] = 0
        all_targets = np.concatenate([np.broadcast_to(targets, len(rows)), np.zeros(len(standardized))])
        return Constraints.of(equations, all_targets).fixing(plain)
