"""The fit: what a model is, and the methods that need nothing else."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxglm.data.opening import as_table
from jaxglm.display import Document, Printable
from jaxglm.engine.estimation.solution import Start
from jaxglm.engine.solvers.objective import Status
from jaxglm.errors import InputError, check_choice, check_count, nearest
from jaxglm.families.parameters import ParameterEstimate
from jaxglm.formula.terms import Formula, update_formula
from jaxglm.models import residuals as by_row
from jaxglm.models import sandwich
from jaxglm.models.build import build_model
from jaxglm.models.model import Model
from jaxglm.models.predict import Request, normal_quantile, predict_blocks, predict_fitted
from jaxglm.models.prepare import Options, Prepared, parse_on, prepare, prepare_again, prepare_terms
from jaxglm.models.profile import profile_limits
from jaxglm.models.questions import QUESTIONS, check_suits, no_rows
from jaxglm.models.rows import RowSource, Totals
from jaxglm.models.saving import STATISTICS, save_model
from jaxglm.models.state import FitState, solve_glm
from jaxglm.models.summary import Summary, summarise

RESIDUALS = ("deviance", "pearson", "response", "quantile")


class Fit(Printable):
    """A fitted generalized linear model, from `glm` or `load`. Statistics are defined as in R."""

    def __init__(self, model: Model, state: FitState | None, saved: dict[str, Any] | None = None) -> None:
        self._model = model
        self._state = state
        self._saved = saved

    def __getstate__(self) -> dict[str, Any]:
        """Rows that lie in a temporary file or on a cluster stay behind, as they do in a saved model."""
        if self._state is None or self._state.prepared.frames.in_memory:
            return vars(self)
        model = dataclasses.replace(self._model, schema=self._model.schema.settled())
        return {**vars(self), "_model": model, "_state": None, "_saved": self._statistics()}

    @classmethod
    def _check(cls, formula: Formula, options: Options) -> None:
        if formula.groups:
            raise InputError(f"`{formula.text}` has a random effect, `(1 | ...)`. Fit it with `jg.glmm`.")

    @classmethod
    def _solve(cls, prepared: Prepared, start: Start | None = None) -> Self:
        with prepared.encoded.design.host_work():
            state = solve_glm(prepared, start)
            return cls._of(build_model(state), state)

    @classmethod
    def _of(cls, model: Model, state: FitState) -> Self:
        fit = cls(model, state)
        if state.prepared.frames.on_cluster:  # which may be gone when the summary is asked for
            fit._saved = fit._statistics()
        return fit

    @classmethod
    def _from_data(cls, formula: str, data: Any, options: Options) -> Self:
        options.choice  # noqa: B018  (a wrong option should fail before a large file is read)
        table = as_table(data)
        parsed = parse_on(formula, table, options)
        cls._check(parsed, options)
        return cls._solve(prepare(parsed, table, options), None)

    def _statistic(self, name: str) -> float:
        if self._saved is not None:
            return self._saved[name]
        assert self._state is not None
        return getattr(self._state.statistics, name)

    def _statistics(self) -> dict[str, Any]:
        """All that a saved model keeps of its rows."""
        return {**{name: self._statistic(name) for name in STATISTICS}, "totals": totals_of(self)}

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._model.coding.names, name=name, dtype=float, copy=True)

    @property
    def formula(self) -> str:
        return self._model.recipe.formula.text

    @property
    def family(self) -> str:
        return self._model.name

    @property
    def link(self) -> str:
        return self._model.family.link.name

    @property
    def coef(self) -> pd.Series:
        """NaN where aliased, and infinite for a level with no claims."""
        return self._series(self._model.estimates.coefficients, "coef")

    @property
    def se(self) -> pd.Series:
        return self._series(self._errors("expected", None), "se")

    @property
    def params(self) -> pd.DataFrame:
        """The `estimate` and `se` of each parameter beside the coefficients."""
        rows = {name: extra[:2] for name, extra in self._model.parameters.items()}
        return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "se"], dtype=float)

    @property
    def nobs(self) -> int:
        return self._model.nobs

    @property
    def rank(self) -> int:
        return self._model.rank

    @property
    def df_resid(self) -> int:
        return self.nobs - self.rank

    @property
    def deviance(self) -> float:
        return self._statistic("deviance")

    @property
    def null_deviance(self) -> float:
        return self._statistic("null_deviance")

    @property
    def pearson(self) -> float:
        return self._statistic("pearson")

    @property
    def dispersion(self) -> float:
        return self._model.dispersion

    @property
    def loglik(self) -> float:
        return self._statistic("loglik")

    @property
    def aic(self) -> float:
        return 2 * self._model.parameter_count - 2 * self.loglik

    @property
    def aicc(self) -> float:
        count, room = self._model.parameter_count, self.nobs - self._model.parameter_count - 1
        return self.aic + (2 * count * (count + 1) / room if room > 0 else np.inf)

    @property
    def bic(self) -> float:
        return float(np.log(self.nobs) * self._model.parameter_count - 2 * self.loglik)

    def _extra(self, name: str) -> ParameterEstimate | None:
        return self._model.parameters.get(name)

    @property
    def alpha(self) -> float | None:
        return extra.value if (extra := self._extra("alpha")) else None

    @property
    def alpha_se(self) -> float | None:
        """NaN if alpha was fixed or is 0."""
        return extra.se if (extra := self._extra("alpha")) else None

    @property
    def power(self) -> float | None:
        return extra.value if (extra := self._extra("power")) else None

    @property
    def converged(self) -> bool:
        return self._model.status == Status.CONVERGED.value

    @property
    def iterations(self) -> int:
        return self._model.iterations

    @property
    def fitted(self) -> pd.Series:
        """The mean of each row used."""
        return rows_of(self, "fitted").series(lambda rows, _: rows.mean, "fitted")

    def predict(
        self,
        data: Any = None,
        type: str = "response",
        se: bool = False,
        unseen: str = "raise",
        *,
        level: float = 0.95,
        posterior: Any = False,
    ) -> Any:
        """A Series on `data`'s index, or with `se` an estimate table. Without `data`, the rows used.

        `"link"` includes the offset. `"rate"` is per unit of exposure. A row with a missing value gives
        NaN; so does one with a level that the fit did not see, if `unseen="nan"`. `posterior` is for a
        random-effect fit.
        """
        if asks_for_posterior(posterior):
            check_suits("predict(posterior=)", self._model)
        return self._predict(data, Request(type, se, unseen, level))

    def _predict(self, data: Any, request: Request) -> Any:
        question = 'predict(type="rate")' if request.type == "rate" else "predict"
        check_suits(question, self._model)
        if data is not None:
            table = as_table(data)
            return table.assemble(predict_blocks(self._model, table, request), lambda values: values)
        source = rows_of(self, question)
        return predict_fitted(self._model, source.table, source.frames, request)

    def _covariance(self, kind: str, cluster: Any) -> np.ndarray:
        """With zeros for the coefficients that are not estimated."""
        check_choice("kind", kind, sandwich.KINDS)
        if cluster is not None and kind not in ("expected", "HC0"):
            raise InputError(
                f'`cluster` gives HC0 times G / (G - 1), and cannot be combined with kind="{kind}".'
            )
        if cluster is None and (kind == "expected" or kind == "observed" and self._model.has_observed_errors):
            return self._model.estimates.known_covariance().matrix()
        purpose = "vcov(cluster=)" if cluster is not None else f'vcov("{kind}")'
        state = state_of(self, purpose)
        if cluster is not None or kind != "observed":
            return sandwich.covariance(state, rows_of(self, purpose), kind, cluster)
        observed = state.coordinates.covariance(sandwich.known_inverse(state, observed=True))
        return observed.part(state.solution.layout.mean).matrix() * self.dispersion

    def _errors(self, kind: str, cluster: Any) -> np.ndarray:
        estimates = self._model.estimates
        if kind != "expected" or cluster is not None:
            variances: Any = self._covariance(kind, cluster).diagonal()
        else:
            variances = np.nan if estimates.covariance is None else estimates.covariance.variances()
        return np.sqrt(np.where(estimates.estimable, np.maximum(variances, 0), np.nan))

    def vcov(self, kind: str = "expected", cluster: str | None = None) -> pd.DataFrame:
        """`kind` may also be "observed", "HC0", "HC1" or "HC3".

        `cluster` names a column: HC0 x G / (G - 1).
        """
        known, names = self._model.estimates.estimable, self._model.coding.names
        return pd.DataFrame(
            np.where(known & known[:, None], self._covariance(kind, cluster), np.nan), names, names
        )

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        kind: str = "expected",
        cluster: str | None = None,
        coefficients: Sequence[str] | str | None = None,
    ) -> pd.DataFrame:
        """`lower` and `upper` limits, by "wald" (with any covariance of `vcov`) or by "profile"."""
        check_choice("method", method, ("wald", "profile"))
        quantile, model = normal_quantile(level), self._model
        names = (
            model.coding.names
            if coefficients is None
            else [coefficients]
            if isinstance(coefficients, str)
            else coefficients
        )
        places = coefficient_places(model, names)
        if method == "wald":
            margin = quantile * self._errors(kind, cluster)[places]
            limits: Any = model.estimates.coefficients[places, None] + margin[:, None] * [-1, 1]
        elif kind != "expected" or cluster is not None:
            raise InputError(
                'A profile interval comes from the likelihood. `kind` and `cluster` need method="wald".'
            )
        else:
            state = state_of(self, 'confint(method="profile")')
            limits = [profile_limits(model, state, place, quantile) for place in places]
        return pd.DataFrame(limits, list(names), ["lower", "upper"], dtype=float)

    def residuals(self, type: str = "deviance", *, seed: int | None = 0) -> pd.Series:
        """Also "pearson", "response" and "quantile".

        `seed` drives the last one's draws for discrete responses.
        """
        check_choice("type", type, RESIDUALS)
        check_seed(seed)
        source = rows_of(self, f'residuals("{type}")')
        return source.series(
            lambda rows, number: by_row.residuals(rows, type, by_row.block_generator(seed, number)), type
        )

    def summary(self, kind: str = "expected", cluster: str | None = None) -> Summary:
        """The fit as a report. `kind` and `cluster` choose the standard errors, as in `vcov`."""
        statistics = {name: getattr(self, name) for name in (*STATISTICS, "aic", "bic")}
        note = (
            f"Standard errors are clustered by `{cluster}`."
            if cluster is not None
            else f"Standard errors: {kind}."
        )
        own = kind == "expected" and cluster is None
        return summarise(self._model, statistics, self._errors(kind, cluster), None if own else note)

    def _document(self) -> Document:
        return self.summary()._document()

    def update(self, formula: str = ". ~ .", *, data: Any = None, **options: Any) -> Self:
        """Fit a changed formula, where `.` is the old side, on the same rows.

        With `data`, a changed response or offset, or other options of `glm`, it is a new fit from the table.
        """
        old, known = self._model.recipe.formula, [field.name for field in dataclasses.fields(Options)]
        for name in options:
            if name not in known or name == "mixing" and not self._model.is_mixed:
                raise InputError(f"`update` has no option `{name}`. {nearest(name, known)}")
        new = update_formula(old, formula)
        self._check(new, self._model.options)
        if data is not None or options or outcome_keys(new) != outcome_keys(old):
            resets: dict[str, Any] = (
                {"link": None, "power": None, "alpha": None} if "family" in options else {}
            )
            changed = self._model.options.for_formula(new)
            changed = dataclasses.replace(changed, **{**resets, **options})
            return self._from_data(
                new.text, state_of(self, "update").prepared.table if data is None else data, changed
            )
        state = state_of(self, "update")
        prepared = prepare_terms(state.prepared, new)
        start = state.coordinates.warm_start()
        before = dict(zip(self._model.coding.names, start.coefficients, strict=True))
        # Without one of its terms, the old fit can be a worse start than none.
        if not set(before) <= set(prepared.coding.names):
            return self._solve(prepared)
        coefficients = np.array([before.get(name, 0.0) for name in prepared.coding.names])
        return self._solve(prepared, start._replace(coefficients=coefficients))

    def refit(self, data: Any) -> Self:
        """The same model on other rows. It keeps the levels, knots and bases, and starts from this fit."""
        model = self._model
        like = None if self._state is None else self._state.prepared.encoded.encoder
        prepared = prepare_again(
            model.recipe, model.schema, model.coding, as_table(data), model.options, like
        )
        start = Start(model.estimates.finite) if self._state is None else self._state.coordinates.warm_start()
        return self._solve(prepared, start)

    def save(self, path: str | os.PathLike[str], *, posterior: bool = False) -> None:
        """Write the model as JSON, with no rows in it. `jg.load` reads it.

        `posterior` is for a random-effect fit.
        """
        if posterior:
            check_suits("save(posterior=True)", self._model)
        save_model(path, self._model, self._statistics())


def outcome_keys(formula: Formula) -> list[str]:
    """What decides which rows a fit has, beside its terms."""
    nodes = (formula.response, *formula.offsets, *(node for group in formula.groups for node in group))
    return [node.key for node in nodes if node is not None]


def is_history(posterior: Any) -> bool:
    return posterior is not None and not isinstance(posterior, int | np.bool_)


def asks_for_posterior(posterior: Any) -> bool:
    return is_history(posterior) or bool(posterior)


def check_seed(seed: Any) -> None:
    if seed is not None:
        check_count("seed", seed, 0)


def coefficient_places(model: Model, names: Sequence[str]) -> list[int]:
    places = {name: i for i, name in enumerate(model.coding.names)}
    for name in names:
        if name not in places:
            raise InputError(f"The model has no coefficient `{name}`. {nearest(name, places)}")
    return [places[name] for name in names]


def model_of(fit: Any, question: str | None = None) -> Model:
    """The model of a fit, which must suit the `question`, if one is named from the table of them."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"A fit from `jg.glm`, `jg.glmm` or `jg.load` is needed, not a {type(fit).__name__}."
        )
    if question is not None:
        check_suits(question, fit._model)
    return fit._model


def has_rows(fit: Fit) -> bool:
    return fit._state is not None


def state_of(fit: Fit, question: str) -> FitState:
    rows_of(fit, question)
    assert fit._state is not None
    return fit._state


def rows_of(fit: Fit, question: str, data: Any = None) -> RowSource:
    """The fitted rows, or those of `data`, if the fit suits the `question`."""
    model = model_of(fit, question)
    if data is not None:
        source = RowSource.of(model, as_table(data), f"`{question}`")
    elif fit._state is None:
        raise no_rows(question)
    else:
        source = RowSource(model, fit._state.prepared.table, fit._state.prepared.frames)
    if QUESTIONS[question].local:
        source.require_local(f"`{question}`")
    return source


def totals_of(fit: Fit) -> Totals | None:
    """None for a model saved in format 1."""
    return fit._saved["totals"] if fit._saved is not None else rows_of(fit, "fitted").totals()


def fit_table(formula: str, data: Any, options: Options) -> Fit:
    return Fit._from_data(formula, data, options)


def fit_prepared(prepared: Prepared) -> Fit:
    return Fit._solve(prepared)


def covariance_of(fit: Fit, kind: str, cluster: str | None) -> np.ndarray:
    """As `vcov`, with zeros for the coefficients that are not estimated."""
    return fit._covariance(kind, cluster)
