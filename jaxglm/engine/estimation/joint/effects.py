"""The maximum of a likelihood with normal random effects."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.algebra.effects.structure import Structure
from jaxglm.engine.algebra.information import Covariance, Information
from jaxglm.engine.estimation.joint.parts import MAX_ITERATIONS, no_start
from jaxglm.engine.estimation.joint.plateaus import find_plateaus
from jaxglm.engine.estimation.joint.problem import JointProblem, JointSolution, JointStart, start_of
from jaxglm.engine.matrix.on_host import HostDesign
from jaxglm.engine.objectives.laplace.likelihood import LaplaceLikelihood, LaplacePoint
from jaxglm.engine.objectives.laplace.quadrature import NODE_COUNTS
from jaxglm.engine.objectives.laplace.row_slopes import Arguments, RowSlopes
from jaxglm.engine.objectives.laplace.scales import GroupScale, Scales, SmoothScale
from jaxglm.engine.solvers.objective import Status
from jaxglm.engine.solvers.quasi_newton import Climb, QuasiNewton

_FIRST_SCALE = 0.4
_AT_ZERO = 3e-3
"""In standard errors."""
_QUADRATURE_TOLERANCE = 1e-6
_HARMLESS_ERROR = 1e-3
_CONFOUNDED = 1e-4
"""The least eigenvalue of the correlations between the variance parameters."""


@dataclass(frozen=True)
class Effects:
    """The columns of `smooth_basis` give the mean's coefficients from those of the `smooths` that are random."""

    structure: Structure
    groups: list[GroupScale]
    smooths: list[SmoothScale]
    smooth_basis: np.ndarray
    is_exact: bool


@dataclass(frozen=True)
class EffectSolution:
    """`smooth` has the smooths' random coefficients, with their covariance given x and their slopes in x.

    `kept` is the share of each one's degree of freedom that the penalty leaves.
    """

    joint: JointSolution
    scales: Scales
    smooth: np.ndarray
    smooth_covariance: np.ndarray
    smooth_slopes: np.ndarray
    kept: np.ndarray
    nodes: int


def _directions(constraints: Constraints, scale: np.ndarray) -> np.ndarray:
    free = np.eye(len(scale))[:, ~constraints.fixed] / scale[:, None]
    return free @ linalg.null_space(constraints.rows @ free) if len(constraints.rows) else free


def likelihood_of(problem: JointProblem, start: JointStart, effects: Effects) -> LaplaceLikelihood:
    designs = [HostDesign(part.design) for part in start.parts]
    mean = designs[0]
    rows = RowSlopes(problem.density, *map(mean.column, ("response", "weight", "repeats")))
    columns = np.array([mean.times(own) for own in effects.smooth_basis.T]).reshape(-1, rows.size)
    return LaplaceLikelihood(
        designs, rows, Scales(effects.structure, effects.groups, effects.smooths, columns)
    )


def _first_scales(likelihood: LaplaceLikelihood, start: JointStart) -> np.ndarray:
    """A typical size for each scale. A smooth's is where its penalty about matches the data."""
    scales = likelihood.scales
    *coefficients, scalars, _ = likelihood.split(start.x)
    eta, *others = (
        design.offset + design.times(own)
        for design, own in zip(likelihood.designs, coefficients, strict=True)
    )
    weight = np.abs(likelihood.rows.curvature(eta, Arguments(others, scalars))[2])
    unit = (
        1.0 if likelihood.rows.density.family.link.unit_free else min(weight.mean() ** -0.5, start.unit / 2)
    )
    sizes = [unit] * sum(scales.counts[: len(scales.groups)])
    curvatures = scales.smooth_columns**2 @ weight
    ends = np.cumsum([smooth.weights.shape[1] for smooth in scales.smooths], dtype=int)
    for smooth, own in zip(scales.smooths, np.split(curvatures, ends), strict=False):
        for weights in smooth.weights[np.isnan(smooth.given)]:
            seen = (weights > 0) & (own > 0)
            sizes.append(2 * np.sqrt(np.median(weights[seen] / own[seen])))
    return np.array(sizes)


def _enough_nodes(likelihood: LaplaceLikelihood, point: LaplacePoint) -> tuple[int, float]:
    """The fewest, from those in use on, that twice as many confirm; and the error that is left."""
    counts = [count for count in NODE_COUNTS if count >= min(likelihood.nodes, NODE_COUNTS[-2])]
    before = np.inf
    error = np.inf
    for fewer, count in zip([0, *counts], counts, strict=False):
        found = dataclasses.replace(likelihood, nodes=count).evaluate(point.x, point)
        error = abs((found.value if found else np.nan) - before)
        if error < _QUADRATURE_TOLERANCE:
            return fewer, error
        before = found.value if found else np.nan
    return counts[-1], error


def _climbed(
    likelihood: LaplaceLikelihood, first: LaplacePoint, directions: np.ndarray, limit: int, is_exact: bool
) -> tuple[LaplaceLikelihood, Climb[LaplacePoint]]:
    climb = QuasiNewton(likelihood.evaluate, likelihood.rough_information, directions).climb(
        first, limit, measures=not is_exact
    )
    while is_exact:
        nodes, error = _enough_nodes(likelihood, climb.point)
        if nodes <= likelihood.nodes:
            return likelihood, climb if error < _HARMLESS_ERROR else climb._replace(status=Status.QUADRATURE)
        likelihood = dataclasses.replace(likelihood, nodes=nodes)
        if (point := likelihood.evaluate(climb.point.x, climb.point)) is None:
            return likelihood, climb._replace(status=Status.QUADRATURE)
        solver = QuasiNewton(
            likelihood.evaluate, likelihood.rough_information, directions, 10 * min(error, _HARMLESS_ERROR)
        )
        further = solver.climb(point, max(limit - climb.iterations, 0), climb.information)
        climb = further._replace(iterations=climb.iterations + further.iterations)
    return likelihood, climb


def _held_scales(scales: Scales, theta: np.ndarray) -> np.ndarray:
    """Those at 0; those below a 0 on the diagonal, which only repeat others; and the smooths', as a GAM takes
    them.
    """
    below = [
        np.broadcast_to(triangle.diagonal() == 0, triangle.shape)[own.pattern]
        for own, triangle in zip(scales.groups, scales.triangles(theta), strict=True)
    ]
    return np.concatenate([*below, np.ones(sum(scales.counts[len(below) :]), bool)])


def _is_confounded(inverse: Covariance, first: int) -> bool:
    covariance = inverse.part(slice(first, None)).matrix()
    sizes = np.sqrt(covariance.diagonal())
    used = np.flatnonzero(sizes > 0)
    correlations = (covariance[np.ix_(used, used)] / sizes[used]) / sizes[used, None]
    return bool(np.linalg.eigvalsh(correlations).min(initial=1) < _CONFOUNDED)


def _smooth_slopes(likelihood: LaplaceLikelihood, point: LaplacePoint, deviations: np.ndarray) -> np.ndarray:
    """How the smooths' modes make up for a change in the mean's other coefficients."""
    precision = point.mode.precision
    mean = likelihood.designs[0]
    slopes = np.zeros((len(deviations), len(point.x)))
    for row, own in zip(
        slopes, deviations[:, None] * (precision.smooth_covariance @ precision.own), strict=True
    ):
        row[: mean.layout.size] = -mean.transposed(own * point.mode.weight)
    return slopes


def maximise_effects(problem: JointProblem, effects: Effects) -> EffectSolution:
    """Must be called in float64."""
    start = start_of(problem)
    likelihood = likelihood_of(problem, start, effects)
    scales = likelihood.scales
    sizes = _first_scales(likelihood, start)
    of_scales = slice(len(start.x), None)
    scale = np.concatenate([start.scale(len(start.x)), 1 / sizes])
    constraints = start.constraints.resized(len(scale))
    directions = _directions(constraints, scale)
    if (
        first := likelihood.evaluate(np.append(start.x, _FIRST_SCALE * sizes * scales.is_diagonal), None)
    ) is None:
        raise no_start(problem)
    limit = problem.settings.stopping.limit(MAX_ITERATIONS)
    likelihood, climb = _climbed(likelihood, first, directions, limit, effects.is_exact)

    undo = directions.T * scale**2
    information = undo.T @ climb.information @ undo
    point = climb.point
    x = point.x.copy()
    theta = x[of_scales]
    theta[
        (np.abs(theta) * np.sqrt(np.abs(information.diagonal()[of_scales])) < _AT_ZERO)
        & (np.abs(theta) < sizes / 10)
    ] = 0
    if (x != point.x).any():
        point = likelihood.evaluate(x, point) or point
    held = len(start.x) + np.flatnonzero(_held_scales(scales, point.x[of_scales]))
    plateaus = find_plateaus(start, point.x, Information.of(information), constraints.fixing(held), scale)
    is_identified = (
        plateaus.is_identified
        and plateaus.inverse is not None
        and not plateaus.flat[of_scales].any()
        and not _is_confounded(plateaus.inverse, start.coefficient_count)
    )
    joint = JointSolution(
        start=start,
        density=problem.density,
        x=point.x,
        value=point.value,
        inverse=plateaus.inverse,
        direction=plateaus.direction,
        flat=plateaus.flat,
        status=climb.status
        if is_identified or climb.status is Status.ITERATION_LIMIT
        else Status.UNIDENTIFIED,
        iterations=start.pilot.iterations + climb.iterations,
    )
    deviations = scales.deviations(point.x[of_scales])
    spherical = point.mode.precision.smooth_covariance
    return EffectSolution(
        joint=joint,
        scales=dataclasses.replace(scales, smooth_columns=scales.smooth_columns[:, :0]),
        smooth=deviations * point.mode.u[scales.structure.size :],
        smooth_covariance=deviations[:, None] * spherical * deviations,
        smooth_slopes=_smooth_slopes(likelihood, point, deviations),
        kept=1 - spherical.diagonal(),
        nodes=likelihood.nodes,
    )
