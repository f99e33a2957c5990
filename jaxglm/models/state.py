"""A fit's rows and the solver's state: what a saved model leaves behind."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxglm.design.limits import check_crossed_factors, check_work, refusing_if_memory_runs_out
from jaxglm.engine.algebra.information import Covariance, Information
from jaxglm.engine.estimation.aliasing import NullSpace
from jaxglm.engine.estimation.estimate import FitSettings, Solution, choose_solver
from jaxglm.engine.estimation.family_parameters import maximise, tweedie_dispersion
from jaxglm.engine.matrix.cost import can_factor
from jaxglm.engine.matrix.design import Design
from jaxglm.engine.objectives.likelihood import Evaluation, Goodness, Likelihood
from jaxglm.engine.solvers.newton import Constraints, Status
from jaxglm.errors import InputError
from jaxglm.families.counts import NB2
from jaxglm.families.tweedie import CompoundPoisson, PowerAndDispersion
from jaxglm.models.model import Estimates, ParameterEstimate
from jaxglm.models.prepare import Prepared
from jaxglm.runtime.parts import Parts


def _goodness(likelihood: Likelihood, coefficients: np.ndarray, dispersion: float | None = None) -> float:
    """The deviance, or with a dispersion the log-likelihood."""
    function, shared = (
        Goodness(likelihood.family, dispersion is not None),
        (likelihood.theta(coefficients), np.float64(dispersion or 1)),
    )
    return float(likelihood.design.sweep(function, coefficients, shared).scalars[0])


def _held(solution: Solution) -> Likelihood:
    """The solution's likelihood with its extra parameters fixed at their estimates."""
    likelihood, theta = solution.objective, tuple(solution.objective.theta(solution.x).tolist())
    if isinstance(likelihood.family, PowerAndDispersion):
        return dataclasses.replace(
            likelihood,
            family=CompoundPoisson(likelihood.family.link),
            fixed_parameters=theta[:1],
            saturated_term=None,
        )
    return dataclasses.replace(likelihood, fixed_parameters=theta, saturated_term=None)


@dataclass(frozen=True)
class FitState:
    """`likelihood` has all the rows. The solution's own objective lacks those fitted exactly."""

    prepared: Prepared
    likelihood: Likelihood
    settings: FitSettings
    solution: Solution

    @classmethod
    def run(cls, prepared: Prepared, start: np.ndarray | None = None) -> "FitState":
        """`start` holds users' coefficients, and then any extra parameters on their free scales."""
        design, choice = prepared.encoded.design, prepared.options.choice
        likelihood = Likelihood(design, choice.family, choice.fixed, prepared.rows)
        start = None if start is None else prepared.encoded.standardization.to_working(start)
        solver = choose_solver(prepared.options.solver, design.layout)
        if prepared.options.solver == "auto":  # whoever names a solver may be ready to wait for it
            check_crossed_factors(prepared.coding, design.layout)
            check_work(prepared.coding, design.layout, prepared.rows, solver)
        settings = FitSettings(Constraints.none(design.size), solver, start, prepared.direction)
        with refusing_if_memory_runs_out(prepared.coding):
            return cls(prepared, likelihood, settings, maximise(likelihood, settings))

    @functools.cached_property
    def at_fitted_parameters(self) -> Likelihood:
        return _held(self.solution)

    @property
    def size(self) -> int:
        return self.prepared.coding.size

    # Fit statistics

    @functools.cached_property
    def _expected(self) -> Evaluation:
        point, family = self.solution.point, self.at_fitted_parameters.family
        agrees = family.canonical_link == family.link.name or not point.observed
        if agrees and len(self.solution.x) == self.size and self.solution.status is Status.CONVERGED:
            return point
        return self.at_fitted_parameters.evaluate(self.solution.coefficients, observed=False)

    @functools.cached_property
    def pearson(self) -> float:
        if (
            np.isnan(self._expected.pearson) and self.at_fitted_parameters.family.has_variance
        ):  # the fit ran on cell totals
            return float(
                self.at_fitted_parameters.evaluate(self.solution.coefficients, observed=False).pearson
            )
        return float(self._expected.pearson)

    @property
    def dispersion(self) -> float:
        residual_df = self.prepared.rows - self.solution.rank
        return (
            1.0
            if not self.at_fitted_parameters.family.has_dispersion
            else self.pearson / residual_df
            if residual_df
            else np.nan
        )

    @functools.cached_property
    def deviance(self) -> float:
        return _goodness(self.at_fitted_parameters, self.solution.coefficients)

    @functools.cached_property
    def null_deviance(self) -> float:
        intercept = self.prepared.coding.formula.intercept
        likelihood = self.at_fitted_parameters.on(self.likelihood.design)
        if not intercept:
            return _goodness(likelihood, np.zeros(self.size))
        solver = "newton" if can_factor(likelihood.design.layout) else "lbfgs"
        null = maximise(
            likelihood, FitSettings(Constraints.dropping(np.arange(1, self.size), self.size), solver)
        )
        return _goodness(null.objective, null.coefficients)

    @functools.cached_property
    def likelihood_dispersion(self) -> float:
        """The dispersion inside `loglik`."""
        if isinstance(self.at_fitted_parameters.family, CompoundPoisson):
            return self._tweedie[0]
        return self.deviance / self.prepared.rows if self.at_fitted_parameters.family.has_dispersion else 1.0

    @functools.cached_property
    def _tweedie(self) -> tuple[float, float]:
        power = float(self.at_fitted_parameters.theta(self.solution.x)[0])
        return tweedie_dispersion(self.at_fitted_parameters.design, power, self.deviance, self.prepared.rows)

    @functools.cached_property
    def loglik(self) -> float:
        if not self.at_fitted_parameters.family.has_likelihood:
            return np.nan
        if isinstance(self.at_fitted_parameters.family, CompoundPoisson):
            return self._tweedie[1]
        if self.likelihood_dispersion <= 0:
            return np.inf
        return _goodness(self.at_fitted_parameters, self.solution.coefficients, self.likelihood_dispersion)

    # Information

    @property
    def _with_extras(self) -> Any:
        """The likelihood that tests use. Tweedie's holds the power, to go with Pearson's dispersion."""
        return (
            self.at_fitted_parameters
            if self.at_fitted_parameters.family.has_dispersion
            else self.solution.objective
        )

    def _invert(self, point: Evaluation) -> Covariance | None:
        if not isinstance(point.information, Information):
            return None
        with refusing_if_memory_runs_out(self.prepared.coding):
            return point.information.invert(self.solution.active[: len(point.information)])

    @functools.cached_property
    def _observed(self) -> Evaluation:
        if self.solution.point.observed:
            return self.solution.point
        return self.solution.objective.evaluate(self.solution.x, observed=True)

    def inverse(self, observed: bool = False) -> Covariance | None:
        """In working coordinates, at unit dispersion.

        Observed information covers the extra parameters too.
        """
        if not observed and self.at_fitted_parameters.family.has_expected_information:
            return self._invert(self._expected)
        if self._with_extras is self.at_fitted_parameters:
            return self._invert(self.at_fitted_parameters.evaluate(self.solution.coefficients, observed=True))
        return self._invert(self._observed)

    def extras(self) -> dict[str, ParameterEstimate]:
        choice, solution = self.prepared.options.choice, self.solution
        parameters, values = solution.objective.family.parameters, solution.objective.theta(solution.x)
        errors = np.full(len(parameters), np.nan)
        if len(solution.x) > self.size and (inverse := self._invert(self._observed)) is not None:
            variances = inverse.variances()[self.size :]
            if choice.name == "nb2":  # given the coefficients, as R's glm.nb reports it
                variances = 1 / self._observed.information.main_diagonal()[self.size :]
            slopes = [parameter.slope(value) for parameter, value in zip(parameters, values, strict=True)]
            errors = np.where(solution.at_edge[self.size :], np.nan, np.sqrt(variances) * slopes)
        found = {
            p.name: ParameterEstimate(float(v), float(e), choice.fixed is None)
            for p, v, e in zip(parameters, values, errors, strict=True)
        }
        if choice.name == "tweedie":
            return {"power": found.get("power", ParameterEstimate(float(choice.power or 0), estimated=False))}
        return found or (
            {"alpha": ParameterEstimate(0.0, estimated=choice.fixed is None)}
            if choice.name in ("nb1", "nb2")
            else {}
        )

    # From working coordinates to those that users see

    def _user_space(self, space: NullSpace) -> NullSpace:
        basis = self.prepared.encoded.standardization
        # A constant column is empty only once it is centred.
        centred = basis.columns[space.empty[basis.columns]]
        pivots, empty = np.concatenate([space.pivots, centred]), space.empty.copy()
        empty[centred] = False
        vectors = basis.direction_to_user(
            np.hstack([space.vectors, np.arange(self.size)[:, None] == centred])
        )
        if np.isin(pivots, basis.columns).any():
            vectors = np.linalg.solve(vectors[pivots].T, vectors.T).T
        return NullSpace(empty, pivots, vectors)

    @functools.cached_property
    def _rest(self) -> NullSpace:
        return self._user_space(self.solution.rest)

    def to_user(self, working: np.ndarray) -> np.ndarray:
        """Vectors or columns. Entries for extra parameters pass through."""
        result = self.prepared.encoded.standardization.to_user(working)
        result[: self.size] = self._rest.remove(result[: self.size])
        return result

    def user_covariance(self, working: Covariance) -> Covariance:
        return Covariance(working.diagonal, self.to_user(working.factor))

    def estimates(self, with_covariance: bool = True) -> Estimates:
        inverse, basis = self.inverse() if with_covariance else None, self.prepared.encoded.standardization
        covariance = (
            None if inverse is None else self.user_covariance(inverse).head(self.size).scaled(self.dispersion)
        )
        nulls = self._user_space(self.solution.nulls) if self.solution.directions else self._rest
        directions = []
        for working in self.solution.directions:
            before = basis.direction_to_user(working)
            after = nulls.remove(before)
            directions.append(after * (np.abs(after) > 1e-8 * np.abs(before)))
        finite = self.to_user(self.solution.coefficients)
        return Estimates(
            finite, covariance, self._rest.aliased, self._rest.empty, self._rest.vectors, tuple(directions)
        )

    def warm_start(self) -> np.ndarray:
        return self.to_user(self.solution.x)

    def repeated(self, repeats: Parts[np.ndarray]) -> "FitState":
        """The fit in which each row counts `repeats` times, starting from this one."""
        likelihood = self.likelihood.on(
            self.likelihood.design.with_columns(lambda counts: {"repeats": counts}, repeats)
        )
        settings = dataclasses.replace(self.settings, start=self.solution.x)
        with likelihood.design.host_work():
            return FitState(self.prepared, likelihood, settings, maximise(likelihood, settings))

    # Smaller models on the same encoded rows

    def constraints(
        self, zeros: np.ndarray, rows: np.ndarray | None = None, targets: Any = 0.0
    ) -> Constraints:
        """Users' coefficients at `zeros` are 0, and `rows` times the coefficients are `targets`."""
        basis = self.prepared.encoded.standardization
        mixed = zeros[np.isin(zeros, basis.columns)]
        rows = np.zeros((0, self.size)) if rows is None else rows
        equations = np.vstack([rows, mixed[:, None] == np.arange(self.size)])
        equations = basis.rows_to_working(equations)
        plain = np.setdiff1d(zeros, mixed)
        equations[:, plain] = 0
        constraints = Constraints.of(
            equations, np.concatenate([np.broadcast_to(targets, len(rows)), np.zeros(len(mixed))])
        )
        constraints.fixed[plain] = True
        return constraints

    def nearest_inside(self, constraints: Constraints) -> np.ndarray:
        """Where the likelihood's quadratic approximation peaks inside `constraints`: a close start."""
        best, information = self.solution.x, self.solution.point.information
        constraints = constraints.resized(len(best))
        start = constraints.enforce(best)
        if not isinstance(information, Information):
            return start
        inverse = constraints.add_curvature(information).invert(self.solution.active & ~constraints.fixed)
        if inverse is not None:
            start[: self.size] += constraints.step(inverse, information @ (best - start))[: self.size]
        return start

    def fit_constrained(self, constraints: Constraints, start: np.ndarray | None = None) -> Solution:
        """The best fit inside `constraints`, from this fit or from the working coefficients `start`."""
        likelihood = (
            self.at_fitted_parameters.on(self.likelihood.design)
            if self.at_fitted_parameters.family.has_dispersion
            else self.likelihood
        )
        solver = "newton" if can_factor(likelihood.design.layout) else "lbfgs"
        with likelihood.design.host_work():
            start = self.nearest_inside(constraints) if start is None else start
            start = start[: self.size + len(likelihood.parameters)]
            return maximise(likelihood, FitSettings(constraints, solver, start, self.settings.direction))

    def minus_two_loglik(self, solution: Solution) -> float:
        """Minus twice the log-likelihood at unit dispersion, up to a constant that all of `within` share."""
        if self.likelihood.fixed_parameters is not None or self.at_fitted_parameters.family.has_dispersion:
            return _goodness(_held(solution), solution.coefficients)
        return -2 * _goodness(_held(solution), solution.coefficients, 1.0)

    def evaluate_on(self, design: Design) -> Evaluation:
        """The likelihood on another design, whose offset is this fit's linear predictor."""
        parameters = self.solution.x[self.size :]
        # Where the extra parameters are orthogonal to the coefficients, they can be held.
        if (
            not len(parameters)
            or self.at_fitted_parameters.family.has_dispersion
            or isinstance(self.at_fitted_parameters.family, NB2)
        ):
            return self.at_fitted_parameters.on(design).evaluate(
                np.zeros(design.size), not self.at_fitted_parameters.family.has_expected_information
            )
        return self.solution.objective.on(design).evaluate(
            np.concatenate([np.zeros(design.size), parameters]), True
        )

    def require_factorable(self, purpose: str, design: Design | None = None) -> None:
        if not can_factor((design or self.likelihood.design).layout):
            raise InputError(
                f"{purpose} needs the information matrix, and this model is too wide to form it."
            )
