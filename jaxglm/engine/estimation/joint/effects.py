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
_SMALL_SCALE = 0.1
"""As a share of the typical one."""
_QUADRATURE_TOLERANCE = 1e-6
_HARMLESS_ERROR = 1e-3
_HOPELESS_ERROR = 0.1
_MOST_STEPS_A_STAGE = 60
"""Of an exact fit. Each stage but the first starts near its maximum, if there is one."""
_CONFOUNDED = 1e-4
"""The least eigenvalue of the correlations between the variance parameters."""
_SETTLED_DISPERSION = 1e-6
_MOST_ROUNDS = 20
_COLLAPSED = 1e-10
"""As a share of the dispersion without the effects."""


@dataclass(frozen=True)
class Effects:
    """The columns of `smooth_basis` give the mean's coefficients from those of the random `smooths`."""

    structure: Structure
    groups: list[GroupScale]
    smooths: list[SmoothScale]
    smooth_basis: np.ndarray
    is_exact: bool


@dataclass(frozen=True)
class EffectSolution:
    """The smooths' random coefficients are `spherical` times their prior `deviations`.

    The former have a covariance given x, and slopes in x. `dispersion` turns a precision into a GLM's `sp`.
    """

    joint: JointSolution
    scales: Scales
    deviations: np.ndarray
    spherical: np.ndarray
    spherical_covariance: np.ndarray
    spherical_slopes: np.ndarray
    dispersion: float
    nodes: int

    @property
    def smooth(self) -> np.ndarray:
        return self.deviations * self.spherical

    def spherical_factor(self, inverse: Covariance) -> np.ndarray:
        """Of their whole covariance. Its first columns go with those of the factor of x's `inverse`."""
        variances, axes = np.linalg.eigh(self.spherical_covariance)
        return np.hstack([self.spherical_slopes @ inverse.factor, axes * np.sqrt(np.maximum(variances, 0))])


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
    """By Laplace's method, and then, if the fit `is_exact`, with as many nodes as its maximum needs."""
    solver = QuasiNewton(likelihood.evaluate, likelihood.rough_information, directions)
    climb = solver.climb(first, min(limit, _MOST_STEPS_A_STAGE) if is_exact else limit, measures=not is_exact)
    if not is_exact:
        return likelihood, climb
    nodes, error = _enough_nodes(likelihood, climb.point)
    if not error < _HARMLESS_ERROR:
        # With little data in each group, Laplace's method can run off to a variance far beyond the true one.
        information = likelihood.rough_information(first, directions)
        climb = climb._replace(point=first, information=information)
        nodes, error = _enough_nodes(likelihood, first)
    while nodes > likelihood.nodes:
        likelihood = dataclasses.replace(likelihood, nodes=nodes)
        if (point := likelihood.evaluate(climb.point.x, climb.point)) is None:
            return likelihood, climb._replace(status=Status.QUADRATURE)
        slack = 10 * min(error, _HARMLESS_ERROR)
        solver = QuasiNewton(likelihood.evaluate, likelihood.rough_information, directions, slack)
        steps = min(max(limit - climb.iterations, 0), _MOST_STEPS_A_STAGE)
        further = solver.climb(point, steps, climb.information)
        climb = further._replace(iterations=climb.iterations + further.iterations)
        nodes, error = _enough_nodes(likelihood, climb.point)
        if not error < _HOPELESS_ERROR:
            break
    return likelihood, climb if error < _HARMLESS_ERROR else climb._replace(status=Status.QUADRATURE)


def _with_given_smoothness(
    likelihood: LaplaceLikelihood, effects: Effects, dispersion: float
) -> LaplaceLikelihood:
    """A given `sp` weighs a penalty against the deviance, as in a GLM, so it is a precision times this."""
    smooths = [own._replace(given=own.given / dispersion) for own in effects.smooths]
    return dataclasses.replace(likelihood, scales=dataclasses.replace(likelihood.scales, smooths=smooths))


def _maximised(
    problem: JointProblem,
    effects: Effects,
    likelihood: LaplaceLikelihood,
    x: np.ndarray,
    directions: np.ndarray,
) -> tuple[LaplaceLikelihood, Climb[LaplacePoint]]:
    """From x. With a given `sp` it climbs again, until the dispersion that the precision rests on settles."""
    limit = problem.settings.stopping.limit(MAX_ITERATIONS)
    has_given = any((own.given > 0).any() for own in effects.smooths)
    for _ in range(_MOST_ROUNDS):
        dispersion = likelihood.dispersion(x)
        likelihood = _with_given_smoothness(likelihood, effects, dispersion)
        if (first := likelihood.evaluate(x, None)) is None:
            raise no_start(problem)
        likelihood, climb = _climbed(likelihood, first, directions, limit, effects.is_exact)
        x = climb.point.x
        if not has_given or abs(likelihood.dispersion(x) / dispersion - 1) < _SETTLED_DISPERSION:
            return likelihood, climb
    return likelihood, climb._replace(status=Status.ITERATION_LIMIT)


def _on_boundary(
    likelihood: LaplaceLikelihood, point: LaplacePoint, information: np.ndarray, sizes: np.ndarray
) -> LaplacePoint:
    """With the scales that are all but 0 set to it. `sizes` are their typical ones."""
    of_scales = slice(len(point.x) - len(sizes), None)
    theta = np.abs(point.x[of_scales])
    in_errors = theta * np.sqrt(np.abs(information.diagonal()[of_scales]))
    is_zero = (in_errors < _AT_ZERO) & (theta < _SMALL_SCALE * sizes)
    if not is_zero.any():
        return point
    x = point.x.copy()
    x[of_scales][is_zero] = 0
    return likelihood.evaluate(x, point) or point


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


def _smooth_slopes(likelihood: LaplaceLikelihood, point: LaplacePoint) -> np.ndarray:
    """How the smooths' modes make up for a change in the mean's other coefficients."""
    precision = point.mode.precision
    mean = likelihood.designs[0]
    slopes = np.zeros((len(precision.own), len(point.x)))
    for row, own in zip(slopes, precision.smooth_covariance @ precision.own, strict=True):
        row[: mean.layout.size] = -mean.transposed(own * point.mode.weight)
    return slopes


def maximise_effects(problem: JointProblem, effects: Effects) -> EffectSolution:
    """Must be called in float64."""
    start = start_of(problem)
    likelihood = likelihood_of(problem, start, effects)
    sizes = _first_scales(likelihood, start)
    of_scales = slice(len(start.x), None)
    scale = np.concatenate([start.scale(len(start.x)), 1 / sizes])
    constraints = start.constraints.resized(len(scale))
    directions = _directions(constraints, scale)
    first = np.append(start.x, _FIRST_SCALE * sizes * likelihood.scales.is_diagonal)
    likelihood = dataclasses.replace(likelihood, least_dispersion=_COLLAPSED * likelihood.dispersion(first))
    likelihood, climb = _maximised(problem, effects, likelihood, first, directions)
    scales = likelihood.scales

    undo = directions.T * scale**2
    information = undo.T @ climb.information @ undo
    point = _on_boundary(likelihood, climb.point, information, sizes)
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
        space=plateaus.space,
        flat=plateaus.flat,
        status=climb.status
        if is_identified or climb.status is Status.ITERATION_LIMIT
        else Status.UNIDENTIFIED,
        iterations=start.pilot.iterations + climb.iterations,
    )
    return EffectSolution(
        joint=joint,
        scales=dataclasses.replace(scales, smooth_columns=scales.smooth_columns[:, :0]),
        deviations=scales.deviations(point.x[of_scales]),
        spherical=point.mode.u[scales.structure.size :],
        spherical_covariance=point.mode.precision.smooth_covariance,
        spherical_slopes=_smooth_slopes(likelihood, point),
        dispersion=likelihood.dispersion(point.x),
        nodes=likelihood.nodes,
    )
