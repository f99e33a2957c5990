"""The maximum of a random-effect likelihood, which may lie where the variance or alpha is 0."""

import dataclasses

import numpy as np

from jaxglm.engine.estimation.estimate import FitSettings, Solution, active_in
from jaxglm.engine.estimation.family_parameters import maximise
from jaxglm.engine.objectives.likelihood import Goodness, Likelihood
from jaxglm.engine.objectives.mixed_likelihood import MixedLikelihood
from jaxglm.engine.objectives.quadrature import NODE_COUNTS
from jaxglm.engine.solvers.newton import MAX_TRIES, Status, newton
from jaxglm.families.counts import Poisson

QUADRATURE_TOLERANCE = 1e-6
"""The log-likelihood must move by less than this when the nodes are doubled."""
_HARMLESS_ERROR = 1e-3
"""With no finer rule left, this much is no cause for a warning."""
_STEP_TOLERANCE = 1e-6
_TRIES_BEFORE_REFINING = 3
"""The slopes of too coarse a rule disagree with its values, and ever shorter steps would only crawl."""
_NEARLY_ZERO = 1e-6
_TRIAL_VARIANCES = (0.03, 0.3, 1.5)


def log_likelihood(solution: Solution) -> float:
    if isinstance(solution.objective, MixedLikelihood):
        return solution.point.value
    shared = (solution.objective.theta(solution.x), np.float64(1))
    return float(
        solution.design.sweep(
            Goodness(solution.objective.family, True), solution.coefficients, shared
        ).scalars[0]
    )


def _accuracy(value: float) -> float:
    return QUADRATURE_TOLERANCE + 1e-10 * abs(value)


class _MixedFitter:
    """From the model without the effect, which has settled aliasing and the rows that are fitted exactly."""

    def __init__(
        self, plain: Solution, mixed: MixedLikelihood, settings: FitSettings, variance: float | None
    ) -> None:
        self.plain, self.settings, self.held, self.size = plain, settings, variance, plain.design.size
        self.mixed = mixed.on(plain.design) if plain.directions else mixed
        self.constraints = settings.constraints.resized(self.size)

    def start(self, variance: float, alpha: float | None = None) -> np.ndarray:
        constant, shift = self.plain.design.constant, self.mixed.mixing.log_mean(variance)
        coefficients = self.plain.coefficients - (0 if constant is None else shift * constant)
        return np.concatenate(
            [self.constraints.enforce(coefficients), np.log([variance] + ([] if alpha is None else [alpha]))]
        )

    def maximise(self, likelihood: MixedLikelihood, x: np.ndarray) -> Solution:
        constraints, iterations = self.constraints.resized(len(x)), self.plain.iterations
        if self.held is not None:
            constraints.fixed[self.size], constraints.values[self.size] = True, np.log(self.held)
        x = constraints.enforce(np.concatenate([self.plain.rest.remove(x[: self.size]), x[self.size :]]))
        active, settled = active_in(self.plain.rest, constraints), False
        scale = np.concatenate([likelihood.design.scale, np.ones(len(x) - self.size)])
        exact = likelihood.closed_form
        for nodes in NODE_COUNTS[:-1]:
            likelihood = dataclasses.replace(likelihood, nodes=nodes)
            rough, last = nodes == NODE_COUNTS[0] and not exact, nodes == NODE_COUNTS[-2] or exact
            outcome = newton(
                likelihood,
                x,
                likelihood.evaluate(x, nodes > NODE_COUNTS[0]),
                active,
                constraints,
                scale,
                tolerance=np.inf if rough else _STEP_TOLERANCE,
                tries=MAX_TRIES if last else _TRIES_BEFORE_REFINING,
            )
            x, value, iterations = outcome.x, outcome.point.value, iterations + outcome.iterations
            if rough or outcome.status is Status.NO_PROGRESS and not last:
                continue
            finer = value if exact else dataclasses.replace(likelihood, nodes=2 * nodes).value(x)
            if settled := abs(finer - value) < _accuracy(value) + last * _HARMLESS_ERROR:
                break
        status = outcome.status if settled else Status.QUADRATURE
        return dataclasses.replace(
            self.plain,
            objective=likelihood,
            x=x,
            point=outcome.point,
            status=status,
            iterations=iterations,
            constraints=constraints,
            at_edge=outcome.at_edge,
        )

    def poisson(self) -> MixedLikelihood:
        return dataclasses.replace(self.mixed, family=Poisson(self.mixed.family.link), fixed_parameters=())

    def first_variance(self) -> float | None:
        """Where to start, or None if the likelihood is highest at a variance of 0."""
        family, theta = self.plain.objective.family, tuple(self.plain.objective.theta(self.plain.x).tolist())
        likelihood, mixing = (
            dataclasses.replace(self.mixed, family=family, fixed_parameters=theta),
            self.mixed.mixing,
        )
        (scores, curvatures), by_row, by_group = likelihood.moments(self.plain.coefficients)
        # Twice the score at 0. An effect with mean 1 has a log with a mean below 0.
        score = by_group[0] + curvatures + (2 * mixing.log_mean(1.0) - 1) * scores
        if score > 1e-6 * np.sqrt(by_group[1]):
            # Where alpha is free too, only products of different rows tell the effect from it.
            top, bottom = (
                by_group - by_row if self.mixed.fixed_parameters is None and theta else (score, by_group[1])
            )
            return float(np.clip(mixing.variance_for(max(top / bottom, 0.0)), 1e-3, 2.0))
        # A few large groups can give a second peak, away from a falling start.
        values = np.nan_to_num([likelihood.value(self.start(v)) for v in _TRIAL_VARIANCES], nan=-np.inf)
        return _TRIAL_VARIANCES[values.argmax()] if values.max() > log_likelihood(self.plain) + 1e-3 else None

    def first_alpha(self, variance: float) -> tuple[float, bool]:
        """What the effect leaves of the GLM's alpha, and whether that is clearly above 0."""
        whole, shared = (
            self.plain.objective.theta(self.plain.x).sum(),
            self.mixed.mixing.theta_variance(variance),
        )
        rest, error = (
            (whole - shared) / (1 + shared),
            whole / np.sqrt(np.abs(self.plain.point.information.main_diagonal()[-1])),
        )
        return max(rest, whole / 4, 0.02), bool(rest > 2 * error)


def maximise_mixed(
    plain: Likelihood, mixed: MixedLikelihood, settings: FitSettings, variance: float | None = None
) -> Solution:
    """`settings.start` holds only coefficients. A given `variance` is held. At 0, the solution is a GLM's."""
    climb = _MixedFitter(maximise(plain, settings), mixed, settings, variance)
    if variance == 0 or not climb.plain.active[: climb.size].any() and climb.plain.directions:
        return climb.plain
    if (first := variance or climb.first_variance()) is None:
        return climb.plain
    candidates = [climb.plain] * (variance is None)
    if mixed.fixed_parameters is not None:
        candidates.append(climb.maximise(climb.mixed, climb.start(first)))
    else:
        alpha, clear = climb.first_alpha(first)
        both = climb.maximise(climb.mixed, climb.start(first, alpha)) if clear else None
        if both is None or both.status is not Status.CONVERGED or both.x[-1] < np.log(_NEARLY_ZERO):
            candidates.append(poisson := climb.maximise(climb.poisson(), climb.start(first)))
            near = dataclasses.replace(climb.mixed, nodes=NODE_COUNTS[1]).evaluate(
                np.append(poisson.x, np.log(_NEARLY_ZERO)), True
            )
            if both is None and (
                near.gradient[-1] > 0 or log_likelihood(poisson) < log_likelihood(candidates[0])
            ):
                both = climb.maximise(climb.mixed, climb.start(first, alpha))
        candidates += [] if both is None else [both]
    values = [log_likelihood(solution) for solution in candidates]
    # One that only crept towards a boundary gives way to the boundary itself.
    enough = (best := np.nanmax(values)) - 2 * _accuracy(best)
    return next(solution for solution, value in zip(candidates, values, strict=True) if not value < enough)
