"""The maximum of a random-effect likelihood, which may lie where a variance is 0."""

import dataclasses

import numpy as np

from jaxglm.engine.estimation.peaks import maximise
from jaxglm.engine.estimation.solution import FitSettings, Solution, active_parameters, without_aliased
from jaxglm.engine.objectives.likelihood import Likelihood
from jaxglm.engine.objectives.marginal.quadrature import NODE_COUNTS
from jaxglm.engine.objectives.mixed_likelihood import MixedLikelihood
from jaxglm.engine.solvers.line_search import MAX_TRIES
from jaxglm.engine.solvers.newton import MAX_ITERATIONS, NewtonControl, newton
from jaxglm.engine.solvers.objective import Status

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


def _accuracy(value: float) -> float:
    return QUADRATURE_TOLERANCE + _RELATIVE_TOLERANCE * abs(value)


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
        exact = likelihood.closed_form
        settled = False
        for nodes in NODE_COUNTS[:-1]:
            likelihood = dataclasses.replace(likelihood, nodes=nodes)
            is_last = nodes == NODE_COUNTS[-2] or exact
            control = NewtonControl(
                tolerance=_LOOSER_TOLERANCE * self.stopping.tolerance,
                max_iterations=self.stopping.after(iterations).limit(MAX_ITERATIONS),
                tries=MAX_TRIES if is_last else _TRIES_BEFORE_REFINING,
                rough=nodes == NODE_COUNTS[0] and not exact,
            )
            point = likelihood.evaluate(x, observed=nodes > NODE_COUNTS[0])
            result = newton(likelihood, x, point, active, constraints, scale, control)
            x = result.x
            iterations += result.iterations
            if control.rough or result.status is Status.NO_PROGRESS and not is_last:
                continue
            value = result.point.value
            finer = value if exact else dataclasses.replace(likelihood, nodes=3 * nodes // 2).value(x)
            settled = abs(finer - value) < _accuracy(value) + (_HARMLESS_ERROR if is_last else 0)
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


def maximise_mixed(
    plain: Likelihood, mixed: MixedLikelihood, settings: FitSettings, variance: float | None = None
) -> Solution:
    """A given `variance` is held. At a variance of 0, the solution is a GLM's."""
    pilot = maximise(plain, settings)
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
    best = np.nanmax([solution.unit_loglik for solution in candidates])
    # One that only crept towards a boundary gives way to the boundary itself.
    return next(solution for solution in candidates if not solution.unit_loglik < best - 2 * _accuracy(best))
