"""Further places to start from, for a likelihood that may have several peaks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.estimation.edges import ValidMeans
from jaxglm.engine.estimation.solution import Solution
from jaxglm.engine.estimation.start import common_level, first_point
from jaxglm.engine.matrix.chunks import Chunk, Columns, padded
from jaxglm.engine.matrix.sweep import RowTerms
from jaxglm.engine.objectives.likelihood import Likelihood, row_derivatives
from jaxglm.engine.solvers.objective import Evaluation
from jaxglm.families.base import Family

_OWN_SHARES = (1.0, 0.9, 0.5)
"""How far each row's first mean goes from the common mean towards its own response."""
_OFF_BOUNDARY = 0.1
_HALVINGS = 30
_UNDAMPED_STEPS = 25
_MOST_TILTS = 6
_TILT = 1.0
_TILT_MARGIN = 0.01


@dataclass(frozen=True)
class _WorkingRegression:
    """One step of iteratively reweighted least squares, from the linear predictors in the further column."""

    family: Family

    def __call__(self, eta: Array, rows: Columns, theta: Array) -> RowTerms:
        (first,) = rows.aux_columns
        row = row_derivatives(self.family, first, rows.response, rows.weight, theta)
        return RowTerms(vectors=(row.score + row.expected * (first - eta),), weight=row.expected)


def _first_predictors(family: Family, common: float, share: float, rows: Columns) -> np.ndarray:
    response = rows.response
    at_boundary = (response <= family.support.low) | (response >= family.support.high)
    own = np.where(at_boundary, response + _OFF_BOUNDARY * (common - response), response)
    eta = family.link.apply(common + share * (own - common))
    return np.where(np.isfinite(eta), eta, family.link.apply(common))


class OtherStarts:
    """Coefficients at which the likelihood is finite, with the family's parameters as in `solution`."""

    def __init__(self, solution: Solution) -> None:
        self.likelihood: Likelihood = solution.at_fitted_parameters
        self.constraints: Constraints = solution.constraints.resized(solution.design.size)
        self.active = solution.active[solution.layout.mean]
        self.level = common_level(solution.design, self.likelihood.family)
        x, self.common_point = first_point(self.likelihood, None, self.constraints, self.level)
        self.common = solution.remaining_nulls.remove(x)

    def _towards(self, origin: np.ndarray, point: Evaluation) -> tuple[np.ndarray, Evaluation] | None:
        """The scoring step from `origin`, halved only until the likelihood is finite."""
        if (inverse := self.constraints.add_curvature(point.information).invert(self.active)) is None:
            return None
        step = self.constraints.step(inverse, point.gradient)
        for halvings in range(_HALVINGS):
            x = origin + step / 2**halvings
            if (found := self.likelihood.evaluate(x, observed=False)).is_finite:
                return x, found
        return None

    def _from_responses(self, share: float) -> tuple[np.ndarray, Evaluation] | None:
        family = self.likelihood.family
        common = self.level.mean

        def with_first(chunks: list[Chunk]) -> list[Chunk]:
            columns = (padded(_first_predictors(family, common, share, chunk.trimmed())) for chunk in chunks)
            return [chunk.replace(aux_columns=(first,)) for chunk, first in zip(chunks, columns, strict=True)]

        design = self.likelihood.design.with_chunks(with_first)
        theta = self.likelihood.theta(self.common)
        _, (gradient,), information = design.sweep(_WorkingRegression(family), self.common, theta)
        return self._towards(self.common, Evaluation(0.0, gradient, information, observed=False))

    def _after_undamped_scoring(self, x: np.ndarray, point: Evaluation) -> np.ndarray:
        """Steps that may go downhill can cross a valley. The best point that they meet."""
        best = (point.value, x)
        for _ in range(_UNDAMPED_STEPS):
            if (found := self._towards(x, point)) is None:
                break
            is_settled = np.isclose(found[1].value, point.value, rtol=1e-8, atol=0)
            x, point = found
            best = max(best, (point.value, x), key=lambda pair: pair[0])
            if is_settled:
                break
        return best[1]

    def tilted(self) -> Iterator[np.ndarray]:
        """Steep in one coefficient, up to near any edge: there a few small responses can hold up a peak."""
        design = self.likelihood.design
        valid = ValidMeans(design, self.likelihood.family.valid_range, self.level.unit, _TILT_MARGIN)
        for position in np.flatnonzero(self.active)[-_MOST_TILTS:]:
            for sign in (1, -1):
                x = self.common.copy()
                x[position] += sign * _TILT * self.level.unit / design.scale[position]
                yield valid.nearest(self.constraints.enforce(x), self.constraints)

    def __iter__(self) -> Iterator[np.ndarray]:
        yield self.common
        yield self._after_undamped_scoring(self.common, self.common_point)
        for share in _OWN_SHARES:
            if (found := self._from_responses(share)) is not None:
                yield found[0]
                if share == 1:
                    yield self._after_undamped_scoring(*found)
