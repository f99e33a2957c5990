"""The maximum of a random-effect likelihood, which may lie where a variance is 0."""

import dataclasses
import math

import numpy as np

from jaxglm.engine.estimation.estimate import estimate
from jaxglm.engine.estimation.family_parameters import holding
from jaxglm.engine.estimation.peaks import maximise
from jaxglm.engine.estimation.solution import (
    FitSettings,
    Solution,
    Start,
    Stopping,
    active_parameters,
    without_aliased,
)
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.objectives.marginal.quadrature import NODE_COUNTS
from jaxglm.engine.objectives.mixed_likelihood import MixedLikelihood
from jaxglm.engine.solvers.line_search import MAX_TRIES, Acceptance, line_search
from jaxglm.engine.solvers.newton import MAX_ITERATIONS, NewtonControl, newton
from jaxglm.engine.solvers.objective import Evaluation, Status
from jaxglm.engine.solvers.steps import Stepper
from jaxglm.families.base import HeldFamily

QUADRATURE_TOLERANCE = 1e-6
"""The log-likelihood must move by less than this with half as many nodes again."""
_RELATIVE_TOLERANCE = 1e-10
_HARMLESS_ERROR = 1e-3
"""With no finer rule left, this much is no cause for a warning."""
_LOOSER_TOLERANCE = 100
"""Than a GLM's, since quadrature leaves an error of its own."""
_TRIES_BEFORE_REFINING = 3
"""The slopes of too coarse a rule disagree with its values, and ever shorter steps would only crawl."""
_NEARLY_ZERO = 1e-6
_FIRST_VARIANCES = (1e-3, 2.0)
_TRIAL_VARIANCES = (0.03, 0.3, 1.5)
_CLEAR_GAIN = 1e-3
_LEAST_FIRST_OVERDISPERSION = 0.02
_SHORT_STEP = 0.05
"""A step of Newton's that is this short ends so near the maximum that the next rule can take over."""
_LAST_STEP = 1e-3
"""One this short leaves an error of about its square, which is the usual tolerance."""
_ROUGH_DECREMENT = 1e-2
"""The squared length of a step of a tenth of a standard error."""
_MANY_ROWS = 10_000
"""With fewer, moments are a poor start, and a whole pilot costs next to nothing."""
_ROUGH_PILOT = Stopping(tolerance=1e-2)
_CLEAR_ERRORS = 10
"""An estimate that is this many standard errors above 0 has no rival there."""


def _accuracy(value: float) -> float:
    return QUADRATURE_TOLERANCE + _RELATIVE_TOLERANCE * abs(value)


def _finer(nodes: int) -> int:
    """Half as many again, rounded up to a whole number of the coarsest rule."""
    return NODE_COUNTS[0] * math.ceil(1.5 * nodes / NODE_COUNTS[0])


class _Guide:
    """A likelihood whose information only guides steps, and so is never worked out in full."""

    def __init__(self, likelihood: MixedLikelihood) -> None:
        self.likelihood = likelihood
        self.layout = likelihood.layout

    def evaluate(self, x: np.ndarray, observed: bool) -> Evaluation:
        return self.likelihood.evaluate(x, observed=False)


def _approach(
    likelihood: MixedLikelihood,
    x: np.ndarray,
    active: np.ndarray,
    stepper: Stepper,
    limit: int,
) -> tuple[np.ndarray, int]:
    """A point near the maximum, and the steps to it. A finer rule checks a short last step."""
    point = likelihood.evaluate(x, observed=False)
    for taken in range(limit):
        step = stepper.step(x, point, active)
        if step is None and (step := stepper.damped_step(x, point, active)) is None:
            return x, taken
        size = (np.abs(step) * stepper.scale).max(initial=0)
        if size < _SHORT_STEP:
            return x + step, taken + 1
        if abs(step @ point.gradient) < _ROUGH_DECREMENT:
            return x, taken
        found = line_search(_Guide(likelihood), x, point, step, size, Acceptance(), _TRIES_BEFORE_REFINING)
        if found is None:
            return x, taken + 1
        x = found.x
        point = found.point
    return x, limit


def _last_step(x: np.ndarray, point: Evaluation, active: np.ndarray, stepper: Stepper) -> np.ndarray | None:
    """Newton's step, if it is so short that no other should be needed."""
    step = stepper.step(x, point, active) if point.is_finite else None
    return step if step is not None and (np.abs(step) * stepper.scale).max() < _LAST_STEP else None


class _MixedFitter:
    """From the `pilot` without the effect, which has settled aliasing and separation."""

    def __init__(
        self, pilot: Solution, mixed: MixedLikelihood, settings: FitSettings, held_variance: float | None
    ):
        self.pilot = pilot
        self.mixed = mixed.on(pilot.design) if pilot.directions else mixed
        self.constraints = settings.constraints
        self.stopping = settings.stopping
        self.held_variance = held_variance

    def start(self, *parameters: float) -> np.ndarray:
        """The pilot's a priori means, with the variance and then any parameter of the family."""
        coefficients = self.pilot.coefficients
        if (constant := self.pilot.design.constant) is not None:
            coefficients = coefficients - self.mixed.mixing.log_mean(parameters[0]) * constant
        return np.concatenate([self.constraints.enforce(coefficients), np.log(parameters)])

    def maximise(self, likelihood: MixedLikelihood, x: np.ndarray) -> Solution:
        """With ever finer quadrature rules, until the next one agrees."""
        layout = likelihood.layout
        constraints = self.constraints.resized(layout.size)
        if self.held_variance is not None:
            constraints = constraints.fixing(layout.random, np.log(self.held_variance))
        x = constraints.enforce(without_aliased(layout, self.pilot.remaining_nulls, x))
        active = active_parameters(layout, self.pilot.remaining_nulls, constraints)
        scale = layout.join(likelihood.design.scale, 1.0)
        iterations = self.pilot.iterations
        stepper = Stepper(constraints, scale, None)
        exact = likelihood.closed_form
        if not exact:
            coarse = dataclasses.replace(likelihood, nodes=NODE_COUNTS[0])
            limit = self.stopping.after(iterations).limit(MAX_ITERATIONS)
            x, steps = _approach(coarse, x, active, stepper, limit)
            iterations += steps
        for nodes in NODE_COUNTS[1:-1]:
            likelihood = dataclasses.replace(likelihood, nodes=nodes)
            finer = dataclasses.replace(likelihood, nodes=_finer(nodes))
            is_last = nodes == NODE_COUNTS[-2] or exact
            settled = False
            point = likelihood.evaluate(x, observed=nodes > NODE_COUNTS[1])
            may_step = not is_last and self.stopping.after(iterations).limit(MAX_ITERATIONS) > 0
            if may_step and (step := _last_step(x, point, active, stepper)) is not None:
                # One pass then both checks the rule and gives the information at the maximum.
                x = x + step
                iterations += 1
                before = point
                point = finer.evaluate(x, observed=True)
                gain = step @ (before.gradient + point.gradient) / 2
                settled = abs(point.value - before.value - gain) < _accuracy(point.value)
                if not settled:
                    continue
                likelihood = finer
            control = NewtonControl(
                tolerance=_LOOSER_TOLERANCE * self.stopping.tolerance,
                max_iterations=self.stopping.after(iterations).limit(MAX_ITERATIONS),
                tries=MAX_TRIES if is_last else _TRIES_BEFORE_REFINING,
            )
            result = newton(likelihood, x, point, active, constraints, scale, control)
            # A check holds only near the point where it was made.
            settled = exact or settled and (np.abs(result.x - x) * scale).max() < _LAST_STEP
            x = result.x
            iterations += result.iterations
            if result.status is Status.NO_PROGRESS and not is_last:
                continue
            if not result.point.observed:
                result = result._replace(point=likelihood.evaluate(x, observed=True))
            if not settled:
                value = result.point.value
                other = dataclasses.replace(likelihood, nodes=_finer(likelihood.nodes)).value(x)
                settled = abs(other - value) < _accuracy(value) + (_HARMLESS_ERROR if is_last else 0)
            if settled:
                break
        return dataclasses.replace(
            self.pilot,
            objective=likelihood,
            x=x,
            point=result.point,
            status=result.status if settled or result.status is Status.ITERATION_LIMIT else Status.QUADRATURE,
            iterations=iterations,
            constraints=constraints,
            at_edge=result.at_edge,
        )

    def first_variance(self) -> float | None:
        """Where to start, or None if the likelihood is highest at a variance of 0."""
        family, theta = self.pilot.held
        likelihood = dataclasses.replace(self.mixed, family=family, fixed_parameters=theta)
        mixing = self.mixed.mixing
        (scores, curvatures), by_row, by_group = likelihood.moments(self.pilot.coefficients)
        # Twice the score at 0. An effect with mean 1 has a log with a mean below 0.
        score = by_group[0] + curvatures + (2 * mixing.log_mean(1.0) - 1) * scores
        if score > _NEARLY_ZERO * np.sqrt(by_group[1]):
            # Where the family is overdispersed too, only products of different rows tell the effect from
            # that.
            has_own = self.mixed.fixed_parameters is None and theta
            top, bottom = by_group - by_row if has_own else (score, by_group[1])
            return float(np.clip(mixing.variance_for(max(top / bottom, 0.0)), *_FIRST_VARIANCES))
        # A few large groups can give a second peak, away from a falling start.
        values = np.nan_to_num([likelihood.value(self.start(v)) for v in _TRIAL_VARIANCES], nan=-np.inf)
        return (
            _TRIAL_VARIANCES[values.argmax()] if values.max() > self.pilot.unit_loglik + _CLEAR_GAIN else None
        )

    def clear_moments(self) -> tuple[float, ...] | None:
        """The variance and any overdispersion that the pilot's residuals show, if clearly above 0.

        The pilot must be the Poisson, unless the family's parameters are fixed.
        """
        family, theta = self.pilot.held
        likelihood = dataclasses.replace(self.mixed, family=family, fixed_parameters=theta)
        (_, curvatures), by_row, by_group = likelihood.moments(self.pilot.coefficients)
        has_own = self.mixed.layout.family_count > 0
        excess, information = by_group - by_row if has_own else (by_group[0] + curvatures, by_group[1])
        # A product of residuals varies more than a Poisson's by about the square of their dispersion.
        clear = _CLEAR_ERRORS * np.sqrt(2) * max(by_row[0] / -curvatures, 1.0)
        if not (information > 0 and excess > clear * np.sqrt(information)):
            return None
        shared = excess / information
        variance = float(np.clip(self.mixed.mixing.variance_for(shared), *_FIRST_VARIANCES))
        if not has_own:
            return (variance,)
        rest = ((by_row[0] + curvatures) / by_row[1] - shared) / (1 + shared)
        return (variance, rest) if rest * np.sqrt(by_row[1]) > clear else None

    def first_overdispersion(self, variance: float) -> tuple[float, bool]:
        """What the effect leaves of the pilot's overdispersion, and whether that is clearly above 0."""
        whole = sum(self.pilot.held.theta)
        shared = self.mixed.mixing.theta_variance(variance)
        rest = (whole - shared) / (1 + shared)
        error = whole / np.sqrt(np.abs(self.pilot.point.information.main_diagonal()[-1]))
        return max(rest, whole / 4, _LEAST_FIRST_OVERDISPERSION), bool(rest > 2 * error)

    def with_free_family(self, variance: float) -> list[Solution]:
        """The maxima at the family's boundary and inside it. Either is left out where it clearly loses."""
        overdispersion, is_clear = self.first_overdispersion(variance)
        inside_start = self.start(variance, overdispersion)
        inside = self.maximise(self.mixed, inside_start) if is_clear else None
        if inside is not None and inside.converged and min(inside.held.theta) >= _NEARLY_ZERO:
            return [inside]
        limit = self.mixed.family.at_boundary
        assert limit is not None
        boundary = self.maximise(
            dataclasses.replace(self.mixed, family=limit, fixed_parameters=()), self.start(variance)
        )
        if inside is None:
            just_inside = np.append(boundary.x, np.log(_NEARLY_ZERO))
            slopes = (
                dataclasses.replace(self.mixed, nodes=NODE_COUNTS[1]).evaluate(just_inside, True).gradient
            )
            is_beaten = self.held_variance is None and boundary.unit_loglik < self.pilot.unit_loglik
            if (slopes[self.mixed.layout.family] > 0).any() or is_beaten:
                inside = self.maximise(self.mixed, inside_start)
        return [boundary] if inside is None else [boundary, inside]


def _from_moments(plain: Likelihood, mixed: MixedLikelihood, settings: FitSettings) -> Solution | None:
    """The maximum of a book whose moments clearly show the effect. There a rough fit is pilot enough."""
    limit = mixed.family.at_boundary if mixed.layout.family_count else None
    held = plain if limit is None else holding(plain, HeldFamily(limit, ()))
    start = None if settings.start is None else Start(settings.start.coefficients)
    pilot = estimate(held, dataclasses.replace(settings, start=start, stopping=_ROUGH_PILOT))
    if not pilot.converged or pilot.directions and not pilot.active.any():
        return None
    fitter = _MixedFitter(pilot, mixed, settings, None)
    if (first := fitter.clear_moments()) is None:
        return None
    inside = fitter.maximise(fitter.mixed, fitter.start(*first))
    is_inside = (inside.x[inside.layout.others] >= np.log(_NEARLY_ZERO)).all()
    return inside if inside.converged and is_inside else None


def _is_far_from_zero(solution: Solution) -> bool:
    """Whether the variance and any overdispersion are. On their log scale, an error is a relative one."""
    inverse = solution.point.information.invert(solution.active)
    if inverse is None or solution.at_edge.any():
        return False
    return bool((inverse.variances()[solution.layout.others] < _CLEAR_ERRORS**-2).all())


def _highest(candidates: list[Solution]) -> Solution:
    best = np.nanmax([solution.unit_loglik for solution in candidates])
    # One that only crept towards a boundary gives way to the boundary itself.
    return next(solution for solution in candidates if not solution.unit_loglik < best - 2 * _accuracy(best))


def maximise_mixed(
    plain: Likelihood, mixed: MixedLikelihood, settings: FitSettings, variance: float | None = None
) -> Solution:
    """A given `variance` is held. At a variance of 0, the solution is a GLM's."""
    found = None
    if variance is None and plain.rows >= _MANY_ROWS and settings.stopping.max_iterations is None:
        found = _from_moments(plain, mixed, settings)
    if found is not None and _is_far_from_zero(found):
        return found
    pilot = maximise(plain, settings)
    if found is not None:
        return _highest([pilot, found])
    if variance == 0 or pilot.directions and not pilot.active[pilot.layout.mean].any():
        return pilot
    fitter = _MixedFitter(pilot, mixed, settings, variance)
    if (first := variance or fitter.first_variance()) is None:
        return pilot
    candidates = [pilot] if variance is None else []
    if mixed.fixed_parameters is None:
        candidates += fitter.with_free_family(first)
    else:
        candidates.append(fitter.maximise(fitter.mixed, fitter.start(first)))
    return _highest(candidates)
