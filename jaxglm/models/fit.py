"""The fit: what a model is, and the methods that need nothing else."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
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
from jaxglm.models.joint.build import build_joint_model
from jaxglm.models.joint.solving import is_joint, pose_joint
from jaxglm.models.joint.state import JointState, JointStatistics
from jaxglm.models.model import Model
from jaxglm.models.penalties.restrict import warn_of_moved_bases
from jaxglm.models.penalties.solving import is_penalised, solve_penalised
from jaxglm.models.predict import Request, normal_quantile, predict_blocks, predict_fitted
from jaxglm.models.prepare import Options, Prepared, parse_on, prepare, prepare_again, prepare_terms
from jaxglm.models.profile import profile_limits
from jaxglm.models.questions import QUESTIONS, check_suits, no_rows
from jaxglm.models.repeating import repeated_state
from jaxglm.models.rows import RowSource, Totals
from jaxglm.models.saving import STATISTICS, save_model
from jaxglm.models.starting import given_start
from jaxglm.models.state import FitState, solve_glm
from jaxglm.models.summary import Summary, summarise
from jaxglm.models.updating import changed_options, check_changes, outcome_keys, start_for

RESIDUALS = ("deviance", "pearson", "response", "quantile")


class Fit(Printable):
    """A fitted generalized linear model, from `glm` or `load`. Statistics are defined as in R.

    Printing a fit shows its `summary`. A fit never changes: `update` and `refit` give a new one. Below, y is
    a row's response, mu its fitted mean, b the coefficients and X the design matrix.

    Examples
    --------
    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
    >>> fit.coef.round(4).to_dict()
    {'Intercept': 0.4055, 'zone[b]': 1.4663}
    """

    def __init__(
        self, model: Model, state: FitState | JointState | None, saved: dict[str, Any] | None = None
    ) -> None:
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
            raise InputError(
                f"`{formula.text}` has a random effect, `{formula.effects[0].text}`. Fit it with `jg.glmm`, "
                "or for 'or' write `I(a | b)`."
            )

    @classmethod
    def _solve(cls, prepared: Prepared, start: Start | None = None) -> Self:
        if is_joint(prepared):
            return cls._solve_joint(prepared, start)
        with prepared.encoded.design.host_work():
            state = (solve_penalised if is_penalised(prepared) else solve_glm)(prepared, start)
            return cls._of(build_model(state), state)

    @classmethod
    def _solve_joint(cls, prepared: Prepared, start: Start | None) -> Self:
        with prepared.encoded.design.host_work():
            posed = pose_joint(prepared, start)
            outcome = posed.solve()
            model = build_joint_model(posed, outcome)
            source = RowSource(model, prepared.table, prepared.compact.frames)
            return cls._of(model, JointState(posed, outcome, JointStatistics(outcome.joint.value, source)))

    @classmethod
    def _from_prepared(cls, prepared: Prepared, warm_start: Start | None = None) -> Self:
        prepared, start = given_start(prepared)
        return cls._solve(prepared, warm_start or start)

    @classmethod
    def _of(cls, model: Model, state: FitState | JointState) -> Self:
        fit = cls(model, state)
        if state.prepared.frames.on_cluster:  # which may be gone when the summary is asked for
            fit._saved = fit._statistics()
        return fit

    @classmethod
    def _from_data(cls, formula: str, data: Any, options: Options) -> Self:
        options.choice  # noqa: B018  (a wrong option should fail before a large file is read)
        if isinstance(options.start, Fit):
            earlier = options.start._model
            start = dict(zip(earlier.coding.names, earlier.estimates.finite, strict=True))
            options = dataclasses.replace(options, start=start)
        table = as_table(data)
        parsed = parse_on(formula, table, options)
        cls._check(parsed, options)
        return cls._from_prepared(prepare(parsed, table, options))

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
        """The formula, as text.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).formula
        'y ~ 1'
        """
        return self._model.recipe.formula.text

    @property
    def family(self) -> str:
        """The family's name, which is "custom" for one of your own.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).family
        'poisson'
        """
        return self._model.name

    @property
    def link(self) -> str:
        """The link function's name.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).link
        'log'
        """
        return self._model.family.link.name

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `glm` or `glmm`, beside the formula and the data, with which the fit was made.

        A `start` is given as a dict by coefficient name.

        Examples
        --------
        >>> import jaxglm as jg
        >>> settings = jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}, subset="y > 1", max_iter=10).settings
        >>> settings["subset"], settings["tol"], settings["max_iter"]
        ('y > 1', 1e-08, 10)
        """
        options = self._model.options
        foreign = ("penalty", "monotone", "restrict") if self._model.is_mixed else ("mixing",)
        values = {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}
        values["prior"] = options.prior and options.prior.prices
        return {
            name: dict(value) if isinstance(value, Mapping) else value
            for name, value in values.items()
            if name not in foreign
        }

    @property
    def coef(self) -> pd.Series:
        """The coefficients b by name. One is NaN if aliased, and infinite for a level with no claims.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).coef.round(4).to_dict()
        {'Intercept': 1.3863}
        """
        return self._series(self._model.estimates.coefficients, "coef")

    @property
    def se(self) -> pd.Series:
        """The coefficients' standard errors: the roots of the diagonal of `vcov()`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).se.round(4).to_dict()
        {'Intercept': 0.25}
        """
        return self._series(self._errors("expected", None), "se")

    @property
    def params(self) -> pd.DataFrame:
        """The `estimate` and `se` of each parameter beside the coefficients, such as `alpha` or `power`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}, "nb2").params.round(2)
               estimate    se
        alpha      0.21  0.35
        """
        rows = {name: extra[:2] for name, extra in self._model.parameters.items()}
        return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "se"], dtype=float)

    @property
    def nobs(self) -> int:
        """The number of rows used, which leaves out those that were dropped.

        With `freq_weights`, each row counts as often as its weight says.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).nobs
        4
        """
        return self._model.nobs

    @property
    def rank(self) -> int:
        """The number of coefficients that are not aliased. Without a lasso, each constraint that binds takes
        one away.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).rank
        1
        """
        return self._model.rank

    @property
    def edf(self) -> float:
        """The effective degrees of freedom: `rank`, less what smooths or a lasso take away.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ zone", {"y": [3, 8, 13], "zone": list("abc")}, penalty=jg.lasso(6)).edf
        1
        """
        return self._model.edf

    @property
    def strength(self) -> float | None:
        """The lasso's strength, as it was given or chosen. None without a `penalty`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ zone", {"y": [3, 8, 13], "zone": list("abc")}, penalty=jg.lasso(6)).strength
        6.0
        """
        return None if self._model.penalisation is None else self._model.penalisation.strength

    @property
    def path(self) -> pd.DataFrame | None:
        """A row for each `strength` of a lasso's path, from the strongest down. None if there was no path.

        `df` and `deviance` are those of the fit on all rows. `cv_deviance` is the held-out deviance for each
        unit of exposure, and `cv_se` its standard error over the folds. Both are NaN under the rules "aic"
        and "bic".

        Examples
        --------
        >>> import jaxglm as jg
        >>> penalty = jg.lasso([6, 2, 0], rule="aic")
        >>> jg.glm("y ~ zone", {"y": [3, 8, 13], "zone": list("abc")}, penalty=penalty).path.df.tolist()
        [1.0, 3.0, 3.0]
        """
        penalisation = self._model.penalisation
        return None if penalisation is None or penalisation.path is None else pd.DataFrame(penalisation.path)

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom, `nobs - edf`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).df_resid
        3
        """
        return self._model.df_resid

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood that the fit lacks against the saturated model, at a dispersion of 1.

        With `zero`, `hurdle` or `dispersion`, each row's part is at its own fitted dispersion.

        Examples
        --------
        >>> import jaxglm as jg
        >>> round(jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).deviance, 3)
        7.155
        """
        return self._statistic("deviance")

    @property
    def null_deviance(self) -> float:
        """The deviance with only the offsets, and the intercept if there is one. NaN for a `MixedFit`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> round(jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).null_deviance, 3)
        7.155
        """
        return self._statistic("null_deviance")

    @property
    def pearson(self) -> float:
        """Pearson's statistic, the sum of `weight * (y - mu)^2 / V(mu)`. NaN for a `MixedFit`.

        With `zero`, `hurdle` or `dispersion`, each square is over the row's whole variance.

        Examples
        --------
        >>> import jaxglm as jg
        >>> round(jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).pearson, 3)
        6.5
        """
        return self._statistic("pearson")

    @property
    def dispersion(self) -> float:
        """`pearson / df_resid` for a family with a dispersion, such as "quasipoisson", and else 1.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).dispersion
        1.0
        """
        return self._model.dispersion

    @property
    def loglik(self) -> float:
        """The log-likelihood, with all its constants. NaN for "quasipoisson", which has none.

        A dispersion is taken here as `deviance / nobs`, and for "tweedie" at its maximum likelihood.

        Examples
        --------
        >>> import jaxglm as jg
        >>> round(jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).loglik, 3)
        -9.617
        """
        return self._statistic("loglik")

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 k - 2 loglik`. k is `edf`, plus any dispersion and estimated `params`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> round(jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).aic, 3)
        21.234
        """
        return 2 * self._model.parameter_count - 2 * self.loglik

    @property
    def aicc(self) -> float:
        """`aic + 2 k (k + 1) / (nobs - k - 1)`, for small samples. It is infinite unless `nobs > k + 1`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> round(jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).aicc, 3)
        23.234
        """
        count = self._model.parameter_count
        room = self.nobs - count - 1
        return self.aic + (2 * count * (count + 1) / room if room > 0 else np.inf)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, `k log(nobs) - 2 loglik`, with k as in `aic`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> round(jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).bic, 3)
        20.62
        """
        return float(np.log(self.nobs) * self._model.parameter_count - 2 * self.loglik)

    def _extra(self, name: str) -> ParameterEstimate | None:
        return self._model.parameters.get(name)

    @property
    def alpha(self) -> float | None:
        """The negative binomial's overdispersion. None for a family without it.

        Examples
        --------
        >>> import jaxglm as jg
        >>> round(jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}, "nb2").alpha, 2)
        0.21
        """
        return extra.value if (extra := self._extra("alpha")) else None

    @property
    def alpha_se(self) -> float | None:
        """The standard error of `alpha`. NaN if alpha was fixed or is 0, and None if there is no alpha.

        Examples
        --------
        >>> import jaxglm as jg
        >>> round(jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}, "nb2").alpha_se, 2)
        0.35
        """
        return extra.se if (extra := self._extra("alpha")) else None

    @property
    def power(self) -> float | None:
        """Tweedie's power p, in `V(mu) = mu^p`. None for a family without it.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}, "tweedie", power=1.5).power
        1.5
        """
        return extra.value if (extra := self._extra("power")) else None

    @property
    def converged(self) -> bool:
        """Whether the solver reached the maximum. A fit that did not has also given a `FitWarning`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).converged
        True
        """
        return self._model.status == Status.CONVERGED.value

    @property
    def iterations(self) -> int:
        """The number of steps that the solver took.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).iterations < 10
        True
        """
        return self._model.iterations

    @property
    def fitted(self) -> pd.Series:
        """The mean mu of each row used, on the data's index.

        Examples
        --------
        >>> import jaxglm as jg
        >>> jg.glm("y ~ 1", {"y": [1, 2, 6, 7]}).fitted.round(4).tolist()
        [4.0, 4.0, 4.0, 4.0]
        """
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
        """Predict each row's mean, from the linear predictor `eta = x'b + offset`.

        The standard error of eta is the root of `x' V x`, for V from `vcov()`. That of the mean follows by
        the delta method, and its limits are those of eta put through the inverse link. They are for the mean,
        not for a new response.

        Parameters
        ----------
        data : table or path, optional
            The rows to predict, with the columns of the terms and offsets. The default is the rows used.
            A dict of single values is one row.
        type : {"response", "link", "rate", "count", "zero", "dispersion"}, default "response"
            The mean; eta, with the offset; or the mean at an exposure of 1, which needs no exposure column.
            With `zero` or `hurdle`, "count" is the count part's mean before any truncation, of which eta is
            the link, and "zero" is the modelled chance. "dispersion" is what that formula gives.
        se : bool, default False
            Whether to add standard errors and confidence limits.
        unseen : {"raise", "nan"}, default "raise"
            Whether a factor's level that the fit did not see is an error, or gives NaN.
        level : float, default 0.95
            The confidence level of the limits.
        posterior : bool, default False
            Only for a random-effect fit: see `MixedFit.predict`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A value for each row, on the data's index, and NaN where an input is missing. With `se`, the
            columns are `estimate`, `se`, `lower` and `upper`. Dask data gives a Dask result.

        Examples
        --------
        >>> import jaxglm as jg
        >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
        >>> fit.predict({"zone": ["a", "b"]}, se=True).round(3)
           estimate     se  lower   upper
        0       1.5  0.866  0.484   4.651
        1       6.5  1.803  3.774  11.194
        """
        if asks_for_posterior(posterior):
            check_suits("predict(posterior=)", self._model)
        return self._predict(data, Request(type, se, unseen, level))

    def _predict(self, data: Any, request: Request) -> Any:
        question = "predict" if request.type in ("response", "link") else f'predict(type="{request.type}")'
        check_suits(question, self._model)
        if request.se:
            check_suits("predict(se=True)", self._model)
        if data is not None:
            table = as_table(data)
            return table.assemble(predict_blocks(self._model, table, request), lambda values: values)
        source = rows_of(self, question)
        return predict_fitted(self._model, source.table, source.frames, request)

    def _covariance(self, kind: str, cluster: str | None) -> np.ndarray:
        """With zeros for the coefficients that are not estimated."""
        check_choice("kind", kind, sandwich.KINDS)
        if cluster is not None and kind not in ("expected", "HC0"):
            raise InputError(
                f'`cluster` gives HC0 times G / (G - 1), and cannot be combined with kind="{kind}".'
            )
        if kind == "observed":
            check_suits('vcov("observed")', self._model)
        if cluster is None and (kind == "expected" or kind == "observed" and self._model.has_observed_errors):
            return self._model.estimates.known_covariance().matrix()
        purpose = "vcov(cluster=)" if cluster is not None else f'vcov("{kind}")'
        state = state_of(self, purpose)
        if cluster is not None or kind != "observed":
            return sandwich.covariance(state, rows_of(self, purpose), kind, cluster)
        observed = state.coordinates.covariance(sandwich.known_inverse(state, observed=True))
        return observed.part(state.solution.layout.mean).matrix() * self.dispersion

    def _errors(self, kind: str, cluster: str | None) -> np.ndarray:
        estimates = self._model.estimates
        if kind != "expected" or cluster is not None:
            variances: Any = self._covariance(kind, cluster).diagonal()
        else:
            variances = np.nan if estimates.covariance is None else estimates.covariance.variances()
        return np.sqrt(np.where(estimates.estimable, np.maximum(variances, 0), np.nan))

    def vcov(self, kind: str = "expected", cluster: str | None = None) -> pd.DataFrame:
        """Estimate the covariance matrix of the coefficients.

        The model's own is the dispersion times the inverse of the information I, where the expected I is X'WX
        for working weights W. A sandwich is `I^-1 (sum of u u') I^-1`, for each row's score u, and holds even
        if the family's variance is wrong.

        Parameters
        ----------
        kind : {"expected", "observed", "HC0", "HC1", "HC3"}, default "expected"
            "expected" and "observed" name the information. A random-effect fit, "nb1", "beta" and a custom
            family with no variance use the observed one for both, and in a sandwich. "HC0" is the sandwich,
            and "HC1" is that times `nobs / df_resid`. "HC3" divides each score by one less the row's
            leverage.
        cluster : str, optional
            A column whose values group rows that may be correlated. The scores are summed in each of the G
            clusters, and the sandwich is multiplied by `G / (G - 1)`. It cannot go with "observed", "HC1" or
            "HC3".

        Returns
        -------
        pandas.DataFrame
            A row and a column for each coefficient, with NaN for one that is aliased or infinite.

        Examples
        --------
        >>> import jaxglm as jg
        >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
        >>> fit.vcov().round(4)
                   Intercept  zone[b]
        Intercept     0.3333  -0.3333
        zone[b]      -0.3333   0.4103
        """
        check_suits("vcov", self._model)
        known = self._model.estimates.estimable
        names = self._model.coding.names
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
        """Give confidence limits for the coefficients.

        With z the normal quantile at `(1 + level) / 2`, Wald's limits are `b - z se` and `b + z se`. The
        profile limits are the values at which the deviance, with the other coefficients fitted again, has
        risen by `z^2` times the dispersion.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the limits.
        method : {"wald", "profile"}, default "wald"
            "profile" is better with few claims. It takes several fits for each coefficient.
        kind : str, default "expected"
            The covariance behind Wald's limits, as in `vcov`.
        cluster : str, optional
            A column to cluster Wald's limits by, as in `vcov`.
        coefficients : str or list of str, optional
            The coefficients to give. The default is all.

        Returns
        -------
        pandas.DataFrame
            The `lower` and `upper` limit of each coefficient.

        Examples
        --------
        >>> import jaxglm as jg
        >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
        >>> fit.confint().round(3)
                   lower  upper
        Intercept -0.726  1.537
        zone[b]    0.211  2.722
        """
        check_choice("method", method, ("wald", "profile"))
        quantile = normal_quantile(level)
        model = model_of(self, "confint")
        names = model.coding.names if coefficients is None else as_names(coefficients)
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
        return pd.DataFrame(limits, names, ["lower", "upper"], dtype=float)

    def residuals(self, type: str = "deviance", *, seed: int | None = 0) -> pd.Series:
        """Give each row's residual.

        Parameters
        ----------
        type : {"deviance", "pearson", "response", "quantile"}, default "deviance"
            "deviance" is the root of the row's deviance, with the sign of `y - mu`. "pearson" is
            `(y - mu) / sqrt(V(mu) / weight)`, and "response" is `y - mu`. "quantile" is the normal quantile
            of the fitted distribution function at y, which is standard normal if the model is right.
            With `zero`, `hurdle` or `dispersion`, mu is the overall mean, "pearson" divides by the root of
            the row's whole variance, and the row's deviance is over its own dispersion.
        seed : int or None, default 0
            Where the distribution function jumps at y, a quantile residual draws uniformly across the jump.
            This seeds the draws, and None gives new ones each time.

        Returns
        -------
        pandas.Series
            A residual for each row used, on the data's index.

        Examples
        --------
        >>> import jaxglm as jg
        >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
        >>> fit.residuals("response").round(4).tolist()
        [-0.5, 0.5, -0.5, 0.5]
        """
        check_choice("type", type, RESIDUALS)
        check_seed(seed)
        return by_row.residual_series(rows_of(self, f'residuals("{type}")'), type, seed)

    def summary(self, kind: str = "expected", cluster: str | None = None) -> Summary:
        """Report the fit: what was fitted, its statistics, and a test of each coefficient against 0.

        Parameters
        ----------
        kind : str, default "expected"
            The covariance of the coefficients, as in `Fit.vcov`.
        cluster : str, optional
            A column to cluster that covariance by, as in `Fit.vcov`.

        Returns
        -------
        Summary
            It prints as a report, and its `table` has `estimate`, `se`, `statistic` and `pvalue`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
        >>> fit.summary().table.round(3)
                   estimate     se  statistic  pvalue
        Intercept     0.405  0.577      0.702   0.483
        zone[b]       1.466  0.641      2.289   0.022
        """
        statistics = {name: getattr(self, name) for name in (*STATISTICS, "aic", "bic")}
        return summarise(self._model, statistics, self._errors(kind, cluster), kind, cluster)

    def _document(self) -> Document:
        return self.summary()._document()

    def update(self, formula: str = ". ~ .", *, data: Any = None, **options: Any) -> Self:
        """Fit a changed model.

        A change of terms alone keeps the same rows, so that the two fits can be compared. With `data`, any
        option, or a changed response, offset or grouping, it is a new fit from the table.

        Parameters
        ----------
        formula : str, default ". ~ ."
            The new formula, in which `.` stands for that side of the old one.
        data : table or path, optional
            Other rows, from which levels and knots are learned anew. A saved model needs it.
        **options
            Keyword arguments of `glm` or `glmm` to change. A new `family` resets `link`, `power` and `alpha`,
            unless they are given too. The others stay as in `settings`, except for a `start` that no longer
            suits the model.

        Returns
        -------
        Fit
            The new fit.

        Examples
        --------
        >>> import jaxglm as jg
        >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
        >>> fit.update(". ~ . - zone").fitted.round(4).tolist()
        [4.0, 4.0, 4.0, 4.0]
        """
        check_changes(self._model, options)
        old = self._model.recipe.formula
        new = update_formula(old.without_offset_argument() if "offset" in options else old, formula)
        self._check(new, self._model.options)
        if data is not None or options or outcome_keys(new) != outcome_keys(old):
            changed = changed_options(self._model.options, new, options)
            table = prepared_of(self, "update").table if data is None else data
            fit = self._from_data(new.text, table, changed)
            if "base" not in options and "restrict" not in options:
                warn_of_moved_bases(self._model, fit._model)
            return fit
        prepared = prepare_terms(prepared_of(self, "update").compact, new)
        start = start_for(self._state, prepared.coding.names) if isinstance(self._state, FitState) else None
        return self._from_prepared(prepared, start)

    def refit(self, data: Any) -> Self:
        """Fit the same model to other rows. It keeps the levels, knots and bases, and starts from this fit.

        Its `subset`, `freq_weights` and other `settings` apply to the new rows too.

        Parameters
        ----------
        data : table or path
            The new rows. A level that this fit lacks is an error: `update(data=data)` takes new ones in.

        Returns
        -------
        Fit
            The new fit, whose coefficients have the same names and meaning.

        Examples
        --------
        >>> import jaxglm as jg
        >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
        >>> fit.refit({"y": [2, 2, 5, 7], "zone": list("aabb")}).fitted.round(4).tolist()
        [2.0, 2.0, 6.0, 6.0]
        """
        model = self._model
        prepared = prepare_again(model.recipe, model.schema, model.coding, as_table(data), model.options)
        if model.joint is not None:  # its first stage is a plain GLM, which starts better by itself
            return self._from_prepared(prepared)
        start = (
            self._state.coordinates.warm_start()
            if isinstance(self._state, FitState)
            else Start(model.estimates.finite)
        )
        return self._from_prepared(prepared, start)

    def to_sql(
        self, table: str | tuple[str, ...] = "policies", dialect: str = "sqlite", *, name: str = "prediction"
    ) -> str:
        """Write one SELECT that gives a table's rows with the means of `predict`, offsets included.

        A number's curve is interpolated, usually to within 0.01%, and exactly at whole numbers. The
        prediction is NULL for an unseen level, a missing value, or a number outside the fitted range. That of
        a random-effect fit is a priori.

        Parameters
        ----------
        table : str or tuple of str, default "policies"
            The name of the table or view, or its schema and its name.
        dialect : {"sqlite", "duckdb", "postgresql"}, default "sqlite"
            The database that will run the query.
        name : str, default "prediction"
            The name of the new column. Choose one that the table does not have.

        Returns
        -------
        str
            The query, with no closing semicolon.

        Examples
        --------
        >>> import sqlite3
        >>> import jaxglm as jg
        >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
        >>> database = sqlite3.connect(":memory:")
        >>> _ = database.execute("CREATE TABLE policies AS SELECT 'b' AS zone")
        >>> round(database.execute(fit.to_sql()).fetchone()[-1], 4)
        6.5
        >>> database.close()
        """
        # The query applies a rate table, and those are built on this module.
        from jaxglm.actuarial.tariff.sql_fit import fit_to_sql

        return fit_to_sql(self, table, dialect, name)

    def save(self, path: str | os.PathLike[str], *, posterior: bool = False) -> None:
        """Write the model as JSON, with no rows in it. `load` reads it.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.
        posterior : bool, default False
            Only for a random-effect fit: see `MixedFit.save`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
        >>> fit.save("model.json")
        >>> jg.load("model.json").predict({"zone": ["b"]}).round(4).tolist()
        [6.5]
        """
        if posterior:
            check_suits("save(posterior=True)", self._model)
        save_model(path, self._model, self._statistics())


def as_names(names: Sequence[str] | str) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def is_history(posterior: object) -> bool:
    return posterior is not None and not isinstance(posterior, int | np.bool_)


def asks_for_posterior(posterior: object) -> bool:
    return is_history(posterior) or bool(posterior)


def check_seed(seed: object) -> None:
    if seed is not None:
        check_count("seed", seed, 0)


def coefficient_places(model: Model, names: Sequence[str]) -> list[int]:
    places = {name: i for i, name in enumerate(model.coding.names)}
    for name in names:
        if name not in places:
            raise InputError(f"The model has no coefficient `{name}`. {nearest(name, places)}")
    return [places[name] for name in names]


def model_of(fit: object, question: str | None = None) -> Model:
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


def _rows_as_read(fit: Fit, question: str, data: Any = None) -> RowSource:
    model = model_of(fit, question)
    if data is not None:
        source = RowSource.of(model, as_table(data), f"`{question}`")
    elif fit._state is None:
        raise no_rows(question)
    else:
        source = RowSource(model, fit._state.prepared.table, fit._state.prepared.compact.frames)
    if QUESTIONS[question].local:
        source.require_local(f"`{question}`")
    return source


def prepared_of(fit: Fit, question: str) -> Prepared:
    _rows_as_read(fit, question)
    assert fit._state is not None
    return fit._state.prepared


def joint_state_of(fit: Fit, question: str) -> JointState:
    _rows_as_read(fit, question)
    assert isinstance(fit._state, JointState)
    return fit._state


def state_of(fit: Fit, question: str) -> FitState:
    """A random-effect fit's rows are repeated for every question: see `Prepared.compact`."""
    _rows_as_read(fit, question)
    assert isinstance(fit._state, FitState)
    return fit._state if QUESTIONS[question].compact else repeated_state(fit._state, f"`{question}`")


def rows_of(fit: Fit, question: str, data: Any = None) -> RowSource:
    """The fitted rows, or those of `data`, if the fit suits the `question`."""
    source = _rows_as_read(fit, question, data)
    return source if QUESTIONS[question].compact else source.repeated(f"`{question}`")


def totals_of(fit: Fit) -> Totals | None:
    """None for a model saved in format 1."""
    return fit._saved["totals"] if fit._saved is not None else rows_of(fit, "fitted").totals()


def fit_table(formula: str, data: Any, options: Options) -> Fit:
    return Fit._from_data(formula, data, options)


def fit_prepared(prepared: Prepared) -> Fit:
    return Fit._from_prepared(prepared)


def with_note(fit: Fit, note: str) -> Fit:
    model = dataclasses.replace(fit._model, notes=[*fit._model.notes, note])
    return Fit(model, fit._state, fit._saved)


def covariance_of(fit: Fit, kind: str, cluster: str | None) -> np.ndarray:
    """As `vcov`, with zeros for the coefficients that are not estimated."""
    return fit._covariance(kind, cluster)
