"""A lasso, ridge or elastic net: at one strength, or along a path with its folds."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints, Inequalities
from jaxglm.engine.algebra.lasso_step import ElasticNet
from jaxglm.engine.algebra.region import Region
from jaxglm.engine.estimation.edges import ValidMeans
from jaxglm.engine.estimation.estimate import estimate
from jaxglm.engine.estimation.family_parameters import holding
from jaxglm.engine.estimation.in_turns import Turns, fit_in_turns
from jaxglm.engine.estimation.lasso_track import LassoColumns, LassoTrack, run_together
from jaxglm.engine.estimation.separation import still_in_force
from jaxglm.engine.estimation.solution import FitSettings, Solution
from jaxglm.engine.estimation.start import common_level
from jaxglm.engine.objectives.fitted import FittedDesign
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.solvers.newton import MAX_ITERATIONS
from jaxglm.engine.solvers.objective import Status
from jaxglm.engine.solvers.steps import nearest_inside
from jaxglm.families.base import HeldFamily
from jaxglm.runtime.parts import Parts

_PATH_LENGTH = 100
_WEAKEST = 1e-3
_JUST_ABOVE = 1 + 1e-9
_RIDGE_REACH = 100
"""How far a ridge's path goes beyond the largest and the smallest curvature."""
_NO_CURVATURE = 1e-9
_OVERWHELMING = 1e4
_ROUNDING = 1e-13
_INSIDE_EDGE = 1e-8
"""How far a fit stays from the edge of the valid means, in the units of the linear predictor."""


class Folds(NamedTuple):
    """Each row's fold, numbered from 0, and each fold's exposure."""

    members: Parts[np.ndarray]
    exposures: np.ndarray


class PathPoint(NamedTuple):
    """`held_out` has each fold's deviance."""

    strength: float
    df: float
    deviance: float
    held_out: np.ndarray
    statuses: list[Status]


class LassoFit(NamedTuple):
    """`x` has the coefficients of the lasso's own columns."""

    turns: Turns
    x: np.ndarray


def _least_that_removes_all(track: LassoTrack) -> float:
    """The least weight on the coefficients' sizes that keeps those at 0 there.

    The `track` is far beyond it.
    """
    region = track.region
    penalised = track.columns.penalised
    slope = track.slope
    has_room = np.where(slope > 0, region.upper > 0, region.lower < 0)
    enough = float(np.abs(slope[has_room & penalised & (track.x == 0)]).max(initial=0))
    if not region.has_rows or track.x[penalised].any():
        return enough
    # Constraints make coefficients leave 0 together. Any move's gain for its size is at most the answer, and
    # the best move under that weight gives a closer one.
    least = 0.0
    weight = enough * _WEAKEST
    for _ in range(MAX_ITERATIONS):
        found = track.quadratic.maximise(slope, track.x, ElasticNet(weight * penalised, np.zeros(len(slope))))
        if found is None or not found[penalised].any():
            break
        gain = float(slope[penalised] @ found[penalised] / np.abs(found[penalised]).sum())
        if gain <= weight:
            break
        least = gain
        weight = gain * _JUST_ABOVE
    return least or enough


@dataclass(frozen=True)
class LassoProblem:
    """`null` is the fit of the free terms alone, with the `null_settings`. It finds their aliasing and
    separation.

    `constraints` are the user's, on the design's coefficients.
    """

    likelihood: Likelihood
    columns: LassoColumns
    constraints: Constraints
    null: Solution
    null_settings: FitSettings

    @property
    def _infinite_count(self) -> int:
        return int(self.null.remaining_nulls.aliased.sum() - self.null.nulls.aliased.sum())

    def _inequalities(self) -> Inequalities:
        inequalities = self.constraints.inequalities
        null = self.null
        return inequalities.select(
            still_in_force(inequalities, null.directions, null.nulls, null.remaining_nulls)
        )

    def first_track(self) -> LassoTrack:
        design = self.likelihood.design
        transform = self.columns.transform
        constraints = dataclasses.replace(self.constraints, inequalities=self._inequalities())
        start = constraints.enforce(self.null.coefficients)
        if constraints.inequalities.broken(start).any():
            start = nearest_inside(start, constraints, design.scale)
        x = np.zeros(transform.shape[1])
        free = ~self.columns.penalised
        x[free] = transform.T[free] @ self.null.coefficients  # those columns are orthonormal
        if not np.allclose(start, transform @ x, 0, _ROUNDING * np.abs(start).max(initial=0)):
            x += np.linalg.lstsq(transform.toarray(), start - transform @ x)[0]
        equations = np.vstack([transform[constraints.fixed].toarray(), constraints.rows @ transform])
        inequalities = constraints.inequalities
        region = Region.of(Inequalities(inequalities.rows @ transform, inequalities.floors), equations)
        family = self.likelihood.family
        unit = common_level(design, family).unit
        valid = ValidMeans(design, family.edges, unit, _INSIDE_EDGE) if family.edges else None
        return LassoTrack(
            self.columns, region, np.clip(x, region.lower, region.upper), design.scale / unit, valid
        )

    def _descend(self, track: LassoTrack, held: HeldFamily, strength: float) -> None:
        stopping = self.null_settings.stopping
        run_together(self.null.design, [track.begin(held)])
        run_together(
            self.null.design, [track.descend(strength, stopping.limit(MAX_ITERATIONS), stopping.tolerance)]
        )

    def fit(self, strength: float, track: LassoTrack) -> LassoFit:
        """From where the `track` stands, which it moves."""

        def fit_held(likelihood: Likelihood, _: Solution | None) -> Solution:
            likelihood = likelihood.on(self.null.design)
            self._descend(
                track, HeldFamily(likelihood.family, tuple(likelihood.fixed_parameters or ())), strength
            )
            x = self.columns.transform @ track.x
            size = len(x)
            solution = Solution(
                objective=likelihood,
                rows=self.null.rows,
                x=x,
                point=likelihood.evaluate(x, observed=False),
                status=track.status if self.null.converged else self.null.status,
                iterations=track.iterations,
                nulls=self.null.nulls,
                remaining_nulls=self.null.remaining_nulls,
                constraints=Constraints.none(size),
                at_edge=np.zeros(size, bool),
                directions=self.null.directions,
            )
            return dataclasses.replace(
                solution, shrinkage=solution.rank - self._infinite_count - track.degrees_of_freedom(strength)
            )

        return LassoFit(fit_in_turns(self.likelihood, fit_held), track.x)

    def pearson(self, held: HeldFamily, track: LassoTrack) -> float:
        return FittedDesign(self.null.design, held, self.columns.transform @ track.x, self.null.rows).pearson

    def default_strengths(self, held: HeldFamily) -> np.ndarray:
        track = self.first_track()
        penalised = self.columns.penalised
        self._descend(track, held, self._overwhelming(track, held))
        if self.columns.l1_ratio > 0:
            strongest = _least_that_removes_all(track) / self.columns.l1_ratio
            return np.geomspace(1, _WEAKEST, _PATH_LENGTH) * (strongest or 1.0) * _JUST_ABOVE
        curvature = track.quadratic.curvature
        shared = curvature[np.ix_(~penalised, penalised)]
        explained = shared.T @ np.linalg.lstsq(curvature[np.ix_(~penalised, ~penalised)], shared)[0]
        own = np.linalg.eigvalsh(curvature[np.ix_(penalised, penalised)] - explained)
        own = own[own > _NO_CURVATURE * curvature.diagonal().max()]
        own = own if len(own) else np.ones(1)
        return np.geomspace(own[-1] * _RIDGE_REACH, own[0] / _RIDGE_REACH, _PATH_LENGTH)

    def _overwhelming(self, track: LassoTrack, held: HeldFamily) -> float:
        """A strength that leaves at 0 all that the constraints allow."""
        run_together(self.null.design, [track.begin(held)])
        sizes = np.abs(track.slope).max() + track.quadratic.curvature.diagonal().max()
        return _OVERWHELMING * float(sizes) / (self.columns.l1_ratio or 1.0)

    def _fold_track(self, first: LassoTrack, folded: Likelihood, folds: Folds, fold: int) -> LassoTrack:
        """A free coefficient that the training rows cannot estimate keeps its value from all rows."""
        training = folded.design.with_repeats(lambda rows: rows.repeats * (rows.aux_columns[0] != fold))
        start = self.null.as_start
        lost = estimate(
            folded.on(training), dataclasses.replace(self.null_settings, start=start, direction=None)
        ).remaining_nulls
        transform = self.columns.transform
        is_lost = (
            abs(transform.T) @ lost.aliased.astype(float) > 1 - _NO_CURVATURE
        ) & ~self.columns.penalised
        share = 1 - folds.exposures[fold] / folds.exposures.sum()
        return LassoTrack(
            self.columns,
            first.region.holding(is_lost, first.x),
            first.x,
            first.scale,
            first.valid,
            fold,
            share,
        )

    def path(
        self, held: HeldFamily, strengths: np.ndarray, folds: Folds | None
    ) -> Iterator[tuple[PathPoint, LassoTrack]]:
        """From the strongest down. With each point comes the fit on all rows as it then stands."""
        design = self.null.design
        whole = self.first_track()
        others = []
        if folds is not None:
            design = design.with_columns(lambda members: {"aux_columns": (members,)}, folds.members)
            folded = holding(self.likelihood, held).on(design)
            others = [self._fold_track(whole, folded, folds, fold) for fold in range(len(folds.exposures))]
        tracks = [whole, *others]
        run_together(design, [track.begin(held) for track in tracks])
        limit = self.null_settings.stopping.limit(MAX_ITERATIONS)
        for strength in strengths.tolist():
            run_together(design, [track.descend(strength, limit) for track in tracks])
            point = PathPoint(
                strength=strength,
                df=whole.degrees_of_freedom(strength) + self._infinite_count,
                deviance=whole.deviance,
                held_out=np.array([track.held_out_deviance for track in others]),
                statuses=[track.status for track in tracks],
            )
            yield point, LassoTrack(self.columns, whole.region, whole.x, whole.scale, whole.valid)
