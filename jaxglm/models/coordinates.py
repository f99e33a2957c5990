"""Between the working coefficients that the solver sees and those that users see."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from jaxglm.design.standardization import Standardization, triangle_of
from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.information import Covariance
from jaxglm.engine.estimation.aliasing import NullSpace
from jaxglm.engine.estimation.solution import Solution, Start
from jaxglm.models.model import Estimates

_CANCELLED = 1e-8
_NO_EFFECT = 1e-5
"""As a share of what a whole direction does to the linear predictor."""


@dataclass(frozen=True)
class Coordinates:
    """`curves` has the coefficients of each cell of any terms that were made orthogonal as nearly aliased."""

    standardization: Standardization
    solution: Solution
    curves: tuple[np.ndarray, ...] = ()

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
    def user_nulls(self) -> NullSpace:
        """The aliasing among all the rows."""
        return self._user_space(self.solution.nulls)

    @functools.cached_property
    def _remaining_nulls(self) -> NullSpace:
        return self._user_space(self.solution.remaining_nulls)

    @functools.cached_property
    def _removed_nulls(self) -> NullSpace:
        """Nearly aliased terms have huge coefficients, and the null space that a separation leaves is not
        known well enough to move them along it.
        """
        return self.user_nulls if self.curves else self._remaining_nulls

    def to_user(self, working: np.ndarray) -> np.ndarray:
        """Vectors or columns. Entries for other parameters than coefficients pass through."""
        mean = self.solution.layout.mean
        result = self.standardization.to_user(working)
        result[mean] = self._removed_nulls.remove(result[mean])
        return result

    def covariance(self, working: Covariance) -> Covariance:
        return Covariance(working.diagonal, self.to_user(working.factor))

    def _user_direction(self, working: np.ndarray, nulls: NullSpace) -> np.ndarray:
        if self.curves:
            rough = nulls.remove(self.standardization.to_user(working))
            return self._sparing_the_others(self._simplest(rough, nulls.aliased))
        before = self.standardization.direction_to_user(working)
        after = nulls.remove(before)
        return after * (np.abs(after) > _CANCELLED * np.abs(before))

    def _simplest(self, direction: np.ndarray, aliased: np.ndarray) -> np.ndarray:
        """The same direction, from as few of each curve's first coefficients as will do.

        Rounding in the working coordinates comes back millions of times as large in the coefficients of a
        year and its square, and would make them infinite. Only together do they show that they move no row.
        """
        columns = self.standardization.columns
        place = {column: i for i, column in enumerate(columns)}
        effects = solve_triangular(self.standardization.matrix, np.eye(len(columns)))
        whole = self.standardization.to_working(direction) * self.solution.design.scale
        least = _NO_EFFECT * np.linalg.norm(whole)
        result = direction.copy()
        for curve in self.curves:
            if not len(own := curve[~aliased[curve]]):
                continue
            triangle = triangle_of(effects[:, [place[column] for column in own]])
            parts = triangle @ direction[own]
            kept = next(count for count in range(len(own) + 1) if np.linalg.norm(parts[count:]) <= least)
            result[own] = 0
            result[own[:kept]] = np.linalg.solve(triangle[:kept, :kept], parts[:kept])
        return result

    def _sparing_the_others(self, direction: np.ndarray) -> np.ndarray:
        """The nearest direction in the same coefficients that leaves the remaining rows where they are."""
        used = np.flatnonzero(direction)
        units = (np.arange(len(direction))[:, None] == used).astype(float)
        basis, triangle = np.linalg.qr(self.standardization.to_working(units))
        nulls = self.solution.remaining_nulls
        unseen = np.linalg.qr(nulls.vectors)[0]
        seen = basis - unseen @ (unseen.T @ basis)
        seen[nulls.empty] = 0
        _, sizes, blends = np.linalg.svd(seen, full_matrices=False)
        blends = blends[sizes < _NO_EFFECT]
        if not len(blends):
            return direction
        return units @ solve_triangular(triangle, blends.T @ blends @ (triangle @ direction[used]))

    def estimates(self, working: Covariance | None, dispersion: float = 1.0) -> Estimates:
        solution = self.solution
        remaining = self._remaining_nulls
        nulls = self.user_nulls if solution.directions else remaining
        covariance = None if working is None else self.covariance(working).part(solution.layout.mean)
        return Estimates(
            finite=self.to_user(solution.coefficients),
            covariance=None if covariance is None else covariance.scaled(dispersion),
            aliased=remaining.aliased,
            empty=remaining.empty,
            nulls=remaining.vectors,
            directions=tuple(self._user_direction(direction, nulls) for direction in solution.directions),
            least_move=_NO_EFFECT if self.curves else 0.0,
        )

    def warm_start(self) -> Start:
        """With users' coefficients, which mean the same on other rows."""
        start = self.solution.as_start
        return start._replace(coefficients=self.to_user(start.coefficients))

    def constraints(
        self, zeros: np.ndarray, rows: np.ndarray | None = None, targets: np.ndarray | float = 0.0
    ) -> Constraints:
        return working_constraints(
            self.standardization, self.solution.layout.coefficient_count, zeros, rows, targets
        )


def working_constraints(
    standardization: Standardization,
    size: int,
    zeros: np.ndarray,
    rows: np.ndarray | None,
    targets: np.ndarray | float,
) -> Constraints:
    """Users' coefficients at `zeros` are 0, and `rows` times the coefficients are `targets`."""
    standardized = zeros[np.isin(zeros, standardization.columns)]
    plain = np.setdiff1d(zeros, standardized)
    rows = np.zeros((0, size)) if rows is None else rows
    equations = standardization.rows_to_working(np.vstack([rows, standardized[:, None] == np.arange(size)]))
    equations[:, plain] = 0
    all_targets = np.concatenate([np.broadcast_to(targets, len(rows)), np.zeros(len(standardized))])
    return Constraints.of(equations, all_targets).fixing(plain)
