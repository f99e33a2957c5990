"""A random-effect fit's rows and the solver's state."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from jaxglm.design.frames import Frame
from jaxglm.design.limits import refusing_if_memory_runs_out
from jaxglm.engine.algebra.information import Covariance
from jaxglm.engine.estimation.estimate import FitSettings, Solution
from jaxglm.engine.estimation.projection import lies_in_span
from jaxglm.engine.estimation.random_effect import log_likelihood, maximise_mixed
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.objectives.likelihood import Evaluation, Goodness, Likelihood
from jaxglm.engine.objectives.mixed_likelihood import Grouped, MixedLikelihood
from jaxglm.engine.solvers.newton import Constraints
from jaxglm.errors import InputError
from jaxglm.families.mixing import MIXINGS
from jaxglm.formula.terms import term_text
from jaxglm.models.model import Estimates, ParameterEstimate
from jaxglm.models.prepare import Prepared
from jaxglm.models.rows import find_grouping
from jaxglm.models.state import FitState
from jaxglm.runtime.parts import Parts

MAX_COEFFICIENTS = 3_000
_LARGEST_VARIANCE = 1e3


def _group_numbers(prepared: Prepared) -> tuple[Parts[np.ndarray], int]:
    """Each row's group, and how many groups there are."""
    frames, nodes = prepared.frames, prepared.recipe.grouping
    if frames.on_cluster:  # each block holds whole groups, so labels need not travel

        def own_cells(frame: Frame) -> np.ndarray:
            return find_grouping(Parts([frame]), nodes).cells(frame)

        cells = frames.map(own_cells)
        return cells, cells.sum(lambda numbers: len(np.unique(numbers)))
    grouping = find_grouping(frames, nodes)
    cells = frames.map(grouping.cells)
    return cells, grouping.shape[0] if len(nodes) == 1 else len(
        np.unique(np.concatenate(cells.gather(np.unique)))
    )


def _check_identified(prepared: Prepared, groups: Parts[np.ndarray], count: int) -> None:
    name, size = term_text(prepared.recipe.formula.groups[0]), prepared.coding.size
    if size > MAX_COEFFICIENTS:
        largest = max(prepared.coding.terms, key=lambda term: len(term.positions))
        raise InputError(
            f"A random-effect model may have {MAX_COEFFICIENTS:,} coefficients, and this has {size:,}, "
            f"with {len(largest.positions):,} in `{largest.name}`. Merge levels, or use fewer terms."
        )
    if count < 2:
        raise InputError(
            f"`{name}` has one group, so the variance between groups cannot be identified. Use `jg.glm`."
        )
    if count == prepared.rows and prepared.options.choice.fixed is None:
        raise InputError(
            f"Every group of `{name}` has one row, so alpha and the variance cannot be identified apart: "
            "this is not "
            'supported. Use family="poisson", fix `alpha`, or bring several periods for each group.'
        )
    if count <= size and lies_in_span(
        prepared.encoded.design, groups.map(lambda numbers: np.sin(1.0 + numbers) ** 3)
    ):
        raise InputError(
            f"The fixed terms already give each group of `{name}` its own mean, "
            "so the variance cannot be identified. Drop one of them."
        )


@dataclass(frozen=True)
class MixedFitState(FitState):
    """With the variance at 0, `solution` is that of the model without the effect."""

    mixed: MixedLikelihood
    groups: int

    @classmethod
    def run(cls, prepared: Prepared, start: np.ndarray | None = None) -> "MixedFitState":
        design, choice = prepared.encoded.design, prepared.options.choice
        groups, count = _group_numbers(prepared)
        _check_identified(prepared, groups, count)
        plain = Likelihood(design, choice.family, choice.fixed, prepared.rows)
        mixed = MixedLikelihood(
            Grouped(design, groups), choice.family, choice.fixed, MIXINGS[str(prepared.options.mixing)]
        )
        start = None if start is None else prepared.encoded.standardization.to_working(start[: design.size])
        settings = FitSettings(Constraints.none(design.size), "newton", start, prepared.direction)
        with refusing_if_memory_runs_out(prepared.coding):
            return cls(prepared, plain, settings, maximise_mixed(plain, mixed, settings), mixed, count)

    @property
    def is_inside(self) -> bool:
        return isinstance(self.solution.objective, MixedLikelihood)

    @property
    def variance(self) -> float:
        return float(np.exp(self.solution.x[self.size])) if self.is_inside else 0.0

    @functools.cached_property
    def at_fitted_parameters(self) -> Likelihood:
        objective = self.solution.objective
        return Likelihood(
            objective.design,
            objective.family,
            tuple(objective.theta(self.solution.x).tolist()),
            self.prepared.rows,
        )

    @functools.cached_property
    def pearson(self) -> float:
        return np.nan

    @functools.cached_property
    def loglik(self) -> float:
        return log_likelihood(self.solution)

    @functools.cached_property
    def deviance(self) -> float:
        """From the saturated model of the same family, as in a GLM."""
        shared = (self.at_fitted_parameters.theta(self.solution.x), np.float64(1))
        density, deviance = (
            self.at_fitted_parameters.design.sweep(
                Goodness(self.at_fitted_parameters.family, with_density), self.solution.coefficients, shared
            ).scalars[0]
            for with_density in (True, False)
        )
        return float(deviance + 2 * (density - self.loglik))

    @functools.cached_property
    def null_deviance(self) -> float:
        return np.nan

    def inverse(self, observed: bool = False) -> Covariance | None:
        return self._invert(self._observed) if self.is_inside else super().inverse(observed)

    def extras(self) -> dict[str, ParameterEstimate]:
        if not self.is_inside:
            return {"variance": ParameterEstimate(0.0), **super().extras()}
        inverse, values, choice = (
            self.inverse(),
            np.exp(self.solution.x[self.size :]),
            self.prepared.options.choice,
        )
        errors = values * (np.nan if inverse is None else np.sqrt(inverse.variances()[self.size :]))
        errors[self.solution.at_edge[self.size :]] = np.nan
        found = {
            p.name: ParameterEstimate(float(v), float(e))
            for p, v, e in zip(self.solution.objective.parameters, values, errors, strict=True)
        }
        if choice.name == "nb2":
            found.setdefault(
                "alpha", ParameterEstimate(float(sum(choice.fixed or ())), estimated=choice.fixed is None)
            )
        return found

    def estimates(self, with_covariance: bool = True) -> Estimates:
        estimates, shift, inverse = (
            super().estimates(with_covariance),
            self.mixed.mixing.log_mean(self.variance),
            self.inverse(),
        )
        # The shift is half the variance, and so is its slope in the log variance.
        factor = shift * inverse.factor[self.size] if shift and inverse is not None else None
        return dataclasses.replace(estimates, shift=shift, shift_factor=factor)

    def _best(self, constraints: Constraints, variance: float | None = None) -> Solution:
        settings = FitSettings(constraints, "newton", None, self.settings.direction)
        return maximise_mixed(self.likelihood, self.mixed, settings, variance)

    def fit_constrained(self, constraints: Constraints, start: np.ndarray | None = None) -> Solution:
        return self._best(constraints)

    def minus_two_loglik(self, solution: Solution) -> float:
        return -2 * log_likelihood(solution)

    def evaluate_on(self, design: Design) -> Evaluation:
        if not self.is_inside:
            return super().evaluate_on(design)
        return self.solution.objective.on(design).evaluate(
            np.append(np.zeros(design.size), self.solution.x[self.size :]), True
        )

    def variance_limits(self, quantile: float) -> tuple[float, float]:
        """Where the signed root of the profile likelihood ratio reaches `quantile`."""

        @functools.cache
        def excess(root: float) -> float:
            fall = self.minus_two_loglik(self._best(Constraints.none(self.size), root**2)) + 2 * self.loglik
            return float(np.sqrt(max(fall, 0)) - quantile)

        best, se = np.sqrt(self.variance), self.extras()["variance"].se
        lower = 0.0 if excess(0.0) <= 0 else optimize.brentq(excess, 0.0, best, rtol=1e-6)
        inner, outer = best, np.sqrt(self.variance + (1.5 * quantile * se if se > 0 else 0.01))
        while excess(outer) < 0:
            if outer**2 > _LARGEST_VARIANCE:
                return lower**2, np.inf
            inner, outer = outer, 2 * outer
        return lower**2, optimize.brentq(excess, inner, outer, rtol=1e-6) ** 2
