"""The maximum of a random-effect likelihood, which may lie where the variance or alpha is 0."""

import dataclasses

import numpy as np

from jaxglm.engine.estimate import Search, Solution, active_in
from jaxglm.engine.extras import maximise
from jaxglm.engine.likelihood import Goodness, Likelihood
from jaxglm.engine.mixed_likelihood import MixedLikelihood
from jaxglm.engine.newton import Status, newton
from jaxglm.engine.quadrature import NODE_COUNTS
from jaxglm.families.counts import Poisson

QUADRATURE_TOLERANCE = 1e-4
"""The log-likelihood must move by less than this when the nodes are doubled."""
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


class _Climb:
    """From the model without the effect, which has settled aliasing and the rows that are fitted exactly."""

    def __init__(
        self, plain: Solution, mixed: MixedLikelihood, search: Search, variance: float | None
    ) -> None:
        self.plain, self.search, self.held, self.size = plain, search, variance, plain.design.size
        self.mixed = mixed.on(plain.design) if plain.directions else mixed
        self.restriction = search.restriction.resized(self.size)

    def start(self, variance: float, alpha: float | None = None) -> np.ndarray:
        constant, shift = self.plain.design.constant, self.mixed.mixing.log_mean(variance)
        coefficients = self.plain.coefficients - (0 if constant is None else shift * constant)
        return np.concatenate(
            [self.restriction.enforce(coefficients), np.log([variance] + ([] if alpha is None else [alpha]))]
        )

    def to_top(self, likelihood: MixedLikelihood, x: np.ndarray) -> Solution:
        restriction, iterations = self.restriction.resized(len(x)), self.plain.iterations
        if self.held is not None:
            restriction.fixed[self.size], restriction.values[self.size] = True, np.log(self.held)
        x = restriction.enforce(np.concatenate([self.plain.rest.remove(x[: self.size]), x[self.size :]]))
        active, before = active_in(self.plain.rest, restriction), np.nan
        scale = np.concatenate([likelihood.design.scale, np.ones(len(x) - self.size)])
        for nodes in (count for count in NODE_COUNTS if count >= likelihood.nodes):
            likelihood = dataclasses.replace(likelihood, nodes=nodes)
            point = likelihood.evaluate(x, observed=not np.isnan(before))
            settled = likelihood.closed_form or abs(
                point.value - before
            ) < QUADRATURE_TOLERANCE + 1e-11 * abs(before)
            outcome = newton(likelihood, x, point, active, restriction, scale, rough=not settled)
            x, before, iterations = outcome.x, outcome.point.value, iterations + outcome.iterations
            if settled:
                break
        status = outcome.status if settled else Status.QUADRATURE
        return dataclasses.replace(
            self.plain,
            objective=likelihood,
            x=x,
            point=outcome.point,
            status=status,
            iterations=iterations,
            restriction=restriction,
            at_edge=outcome.at_edge,
        )

    def poisson(self) -> MixedLikelihood:
        return dataclasses.replace(self.mixed, family=Poisson(self.mixed.family.link), fixed=())

    def first_variance(self) -> float | None:
        """Where to start, or None if the likelihood is highest at a variance of 0."""
        family, theta = self.plain.objective.family, tuple(self.plain.objective.theta(self.plain.x).tolist())
        likelihood = dataclasses.replace(self.mixed, family=family, fixed=theta)
        point = likelihood.evaluate(self.start(_NEARLY_ZERO), observed=True)
        # In the variance itself, not its log.
        score = point.gradient[-1] / _NEARLY_ZERO
        information = (point.information.dense[-1, -1] + point.gradient[-1]) / _NEARLY_ZERO**2
        rises = score > 0 and score > 2 * _NEARLY_ZERO * information
        trials = [*_TRIAL_VARIANCES, *([min(score / information, 3.0)] if rises and information > 0 else [])]
        values = np.nan_to_num(
            [likelihood.evaluate(self.start(v), observed=True).value for v in trials], nan=-np.inf
        )
        # A few large groups can give a second peak, away from a falling start.
        return trials[values.argmax()] if rises or values.max() > point.value + 1e-3 else None


def maximise_mixed(
    plain: Likelihood, mixed: MixedLikelihood, search: Search, variance: float | None = None
) -> Solution:
    """`search.start` holds only coefficients. A given `variance` is held. At 0, the solution is a GLM's."""
    climb = _Climb(maximise(plain, search), mixed, search, variance)
    if variance == 0 or not climb.plain.active[: climb.size].any() and climb.plain.directions:
        return climb.plain
    candidates, first = [climb.plain] * (variance is None), variance or climb.first_variance()
    if first is None:
        return climb.plain
    if mixed.fixed is not None:
        candidates.append(climb.to_top(climb.mixed, climb.start(first)))
    else:
        candidates.append(poisson := climb.to_top(climb.poisson(), climb.start(first)))
        near_poisson = dataclasses.replace(climb.mixed, nodes=max(poisson.objective.nodes, NODE_COUNTS[1]))
        rises = (
            near_poisson.evaluate(np.append(poisson.x, np.log(_NEARLY_ZERO)), observed=True).gradient[-1] > 0
        )
        if rises or log_likelihood(poisson) < log_likelihood(candidates[0]):
            # The two share the overdispersion that the GLM saw.
            whole, shared = (
                climb.plain.objective.theta(climb.plain.x).sum(),
                mixed.mixing.theta_variance(first),
            )
            alpha = max((whole - shared) / (1 + shared), whole / 4, 0.02)
            candidates.append(climb.to_top(climb.mixed, climb.start(first, alpha)))
    values = [log_likelihood(solution) for solution in candidates]
    # One that only crept towards a boundary gives way to the boundary itself.
    return next(
        solution
        for solution, value in zip(candidates, values, strict=True)
        if not value < np.nanmax(values) - 1e-8
    )
