"""`glmm`: models with effects that a group's rows share."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxglm.design.reading import warn_of_lost_rows
from jaxglm.engine.estimation.solution import Start
from jaxglm.engine.solvers.newton import STEP_TOLERANCE
from jaxglm.errors import InputError, check_choice
from jaxglm.families.custom import CustomFamily
from jaxglm.families.mixing import MIXINGS
from jaxglm.formula.terms import Formula
from jaxglm.models.build import build_model
from jaxglm.models.fit import (
    RESIDUALS,
    Fit,
    as_names,
    asks_for_posterior,
    has_rows,
    is_history,
    model_of,
    prepared_of,
    rows_of,
    state_of,
)
from jaxglm.models.joint.posterior import JointPosterior
from jaxglm.models.joint.solving import is_joint
from jaxglm.models.mixed_state import solve_glmm
from jaxglm.models.posterior import Posterior
from jaxglm.models.predict import Request, normal_quantile
from jaxglm.models.prepare import Options, Prepared
from jaxglm.models.profile import variance_limits
from jaxglm.models.repeating import repeated_rows
from jaxglm.models.rows import Rows, RowSource, total_name
from jaxglm.models.saving import save_model


class MixedFit(Fit):
    """A fitted random-effect model, from `glmm` or `load`.

    It has the members of `Fit`, and those below are new or differ. A mean is *a priori*, with the effects
    integrated out, unless stated. So is the likelihood, and standard errors use its observed information.
    `variance_components` and `random_effects` describe the effects. For a lone intercept u, theta is exp(u).

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
    >>> fit = jg.glmm("y ~ (1 | g)", rows, mixing="gamma")
    >>> fit.coef.round(3).to_dict()
    {'Intercept': 0.693}
    """

    _posterior: Posterior | JointPosterior | None = None

    @classmethod
    def _check(cls, formula: Formula, options: Options) -> None:
        check_choice("mixing", options.mixing, MIXINGS)
        if not formula.groups:
            raise InputError(
                f"`{formula.text}` has no random effect. Add `(1 | group)`, or fit it with `jg.glm`."
            )
        if options.penalty or options.monotone or options.restrict:
            raise InputError(
                "`penalty`, `monotone` and `restrict` are not supported beside a random effect. Leave them "
                "out."
            )
        if options.solver == "lbfgs":
            raise InputError('solver="lbfgs" is not supported for a random effect. Leave `solver` out.')

    @classmethod
    def _solve(cls, prepared: Prepared, start: Start | None = None) -> Self:
        if is_joint(prepared):
            return cls._solve_joint(repeated_rows(prepared, "`glmm`"), start)
        with prepared.encoded.design.host_work():
            state, groups = solve_glmm(repeated_rows(prepared, "`glmm`"), start)
            return cls._of(build_model(state, groups), state)

    @property
    def mixing(self) -> str:
        """The name of the effect's distribution: "normal", "gamma" or "invgauss".

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
        >>> jg.glmm("y ~ (1 | g)", rows, mixing="gamma").mixing
        'gamma'
        """
        return str(self._model.options.mixing)

    @property
    def groups(self) -> int:
        """The number of groups in the rows used. With several grouping factors, it is the largest such
        number.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
        >>> jg.glmm("y ~ (1 | g)", rows, mixing="gamma").groups
        3
        """
        return self._model.groups

    @property
    def random(self) -> pd.Series:
        """A lone random intercept's `variance`, its `se`, and `theta_variance`.

        With normal mixing, `variance` is that of log theta, and `theta_variance = exp(variance) - 1` is that
        of theta scaled to mean 1. With the other mixings the two are the same. For any other terms, use
        `variance_components`.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
        >>> jg.glmm("y ~ (1 | g)", rows, mixing="gamma").random.round(2).to_dict()
        {'variance': 2.25, 'se': 2.28, 'theta_variance': 2.25}
        """
        variance, se, _ = model_of(self, "random").parameters["variance"]
        return pd.Series(
            {"variance": variance, "se": se, "theta_variance": MIXINGS[self.mixing].theta_variance(variance)},
            name="random",
        )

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
        """Predict each row's a priori mean, with the effects integrated out, or its mean given past claims.

        For a lone intercept on the log link, the former is `E(theta) exp(x'b + offset)`, and the latter is
        that times the group's bonus-malus, `E(theta | claims) / E(theta)`. In other models each level's
        posterior is taken as normal, and the grouping factors as independent.

        Parameters
        ----------
        data : table or path, optional
            The rows to predict. They need the groups' columns only for `posterior`. The default is the rows
            used.
        type : {"response", "link", "rate"}, default "response"
            The mean, its logarithm, or the mean per unit of exposure.
        se : bool, default False
            Whether to add standard errors and confidence limits. It cannot go with `posterior`.
        unseen : {"raise", "nan"}, default "raise"
            Whether a factor's level that the fit did not see is an error, or gives NaN.
        level : float, default 0.95
            The confidence level of the limits.
        posterior : bool or table, default False
            True takes each level's effects from the fitted rows. A table of claims history gives them from
            that history alone. A level with no history keeps its prior.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A value for each row, on the data's index, and NaN where an input is missing. With `se`, the
            columns are `estimate`, `se`, `lower` and `upper`. Dask data gives a Dask result.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
        >>> fit = jg.glmm("y ~ (1 | g)", rows, mixing="gamma")
        >>> fit.predict({"g": ["a", "b", "new"]}, posterior=True).round(2).tolist()
        [0.65, 5.15, 2.0]
        """
        request = Request(type, se, unseen, level)
        if not asks_for_posterior(posterior):
            return self._predict(data, request)
        if se:
            raise InputError(
                "A posterior prediction has no standard error here. Leave out `se` or `posterior`."
            )
        known = posterior_of(self, "predict(posterior=)", posterior if is_history(posterior) else None)
        return self._predict(data, known.adjusting(request))

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        kind: str = "expected",
        cluster: str | None = None,
        coefficients: Sequence[str] | str | None = None,
    ) -> pd.DataFrame:
        """Give confidence limits for the coefficients, as `Fit.confint` does, and for the variance.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the limits.
        method : {"wald", "profile"}, default "wald"
            How the coefficients' limits are found. The variance always gets those of `variance_interval`.
        kind : {"expected", "observed"}, default "expected"
            Both give the observed information. A random-effect fit has no sandwich covariance.
        cluster : None
            Not supported for a random-effect fit.
        coefficients : str or list of str, optional
            The rows to give, which may include "variance". The default is all coefficients, and with
            "profile" the variance too.

        Returns
        -------
        pandas.DataFrame
            The `lower` and `upper` limit of each row.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
        >>> fit = jg.glmm("y ~ (1 | g)", rows, mixing="gamma")
        >>> fit.confint(coefficients=["Intercept", "variance"]).round(1)
                   lower  upper
        Intercept   -1.1    2.5
        variance     0.3   20.6
        """
        own = self._model.coding.names
        if coefficients is not None:
            asked = as_names(coefficients)
        elif method == "profile" and "variance" not in own:
            asked = [*own, "variance"]
        else:
            asked = own
        fixed = [name for name in asked if name != "variance" or name in own]
        table = super().confint(level, method, kind=kind, cluster=cluster, coefficients=fixed)
        if len(fixed) < len(asked):
            table.loc["variance"] = self.variance_interval(level)
        return table.loc[asked]

    def variance_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Give the profile-likelihood interval of the effect's `variance`.

        It holds the variances at which twice the log-likelihood, with all else fitted again, is within `z^2`
        of its maximum, for z the normal quantile at `(1 + level) / 2`.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the limits.

        Returns
        -------
        tuple of float
            The lower limit, which may be 0, and the upper limit.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
        >>> fit = jg.glmm("y ~ (1 | g)", rows, mixing="gamma")
        >>> [round(float(limit), 1) for limit in fit.variance_interval()]
        [0.3, 20.6]
        """
        state = state_of(self, 'confint(method="profile")')
        return variance_limits(self._model, state, normal_quantile(level))

    def residuals(self, type: str = "pearson", *, seed: int | None = 0) -> pd.Series:
        """Give each row's residual from its a priori mean.

        Parameters
        ----------
        type : {"pearson", "response"}, default "pearson"
            "response" is the response less its mean. "pearson" is `(N - m) / sqrt(m + s m^2)` for N claims
            where m are expected, with `s = (1 + alpha) (1 + theta_variance) - 1`. In any other model too,
            it divides by the root of the whole a priori variance, with the effects and the dispersion.
        seed : int or None, default 0
            Unused, since neither type is random.

        Returns
        -------
        pandas.Series
            A residual for each row used, on the data's index.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
        >>> fit = jg.glmm("y ~ (1 | g)", rows, mixing="gamma")
        >>> fit.residuals("response").round(2).tolist()
        [-2.0, -1.0, 3.0, 4.0, -2.0, -2.0]
        """
        check_choice("type", type, RESIDUALS)
        if self._model.joint is not None:
            return super().residuals(type, seed=seed)
        source = rows_of(self, f'residuals("{type}")')
        spread = (1 + (self.alpha or 0)) * (1 + self.random["theta_variance"]) - 1

        def of(rows: Rows, _: int) -> np.ndarray:
            if type == "response":
                return rows.response - rows.mean
            return np.where(
                rows.expected > 0,
                (rows.claims - rows.expected) / np.sqrt(rows.expected * (1 + spread * rows.expected)),
                0,
            )

        return source.series(of, type)

    def save(self, path: str | os.PathLike[str], *, posterior: bool = False) -> None:
        """Write the model as JSON, with no rows in it. `load` reads it.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.
        posterior : bool, default False
            Whether to add each level's label and posterior, so that the saved model can predict with
            `posterior=True` and give `random_effects`. The labels may identify customers.

        Examples
        --------
        >>> import jaxglm as jg
        >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
        >>> fit = jg.glmm("y ~ (1 | g)", rows, mixing="gamma")
        >>> fit.save("model.json", posterior=True)
        >>> jg.load("model.json").predict({"g": ["b"]}, posterior=True).round(2).tolist()
        [5.15]
        """
        groups = posterior_of(self, "save(posterior=True)").saved() if posterior else None
        save_model(path, self._model, self._statistics(), groups)


def history_of(fit: Fit, question: str, history: Any) -> RowSource:
    """The rows that a group's claims are counted from: those of `history`, or else the fitted ones."""
    source = rows_of(fit, question, history)
    if history is None and (findings := prepared_of(fit, question).read.findings).lost_total:
        warn_of_lost_rows(findings, f"`{question}`, like the fit,", total_name(source.model))
    return source


def posterior_of(fit: Fit, question: str, history: Any = None) -> Any:
    """A `JointPosterior` for a joint model, and else a `Posterior`."""
    kind = Posterior if model_of(fit, question).joint is None else JointPosterior
    assert isinstance(fit, MixedFit)
    if history is not None:
        return kind.given(history_of(fit, question, history))
    if fit._posterior is None and not has_rows(fit):
        raise InputError(
            f"`{question}` needs each group's posterior, and this model was saved without it. Save it with "
            "`posterior=True`, or give a claims `history`."
        )
    if fit._posterior is None:
        fit._posterior = kind.given(history_of(fit, question, None))
    return fit._posterior


def glmm(
    formula: str,
    data: Any,
    family: str | CustomFamily = "poisson",
    *,
    mixing: str = "normal",
    link: str | None = None,
    weights: str | None = None,
    exposure: str | None = None,
    alpha: float | None = None,
    base: str | Mapping[str, Any] = "first",
    missing: str = "drop",
    env: Mapping[str, Any] | None = None,
    solver: str = "auto",
    device: Any = None,
    offset: str | None = None,
    subset: str | None = None,
    freq_weights: str | None = None,
    start: Mapping[str, float] | pd.Series | Sequence[float] | np.ndarray | Fit | None = None,
    tol: float = STEP_TOLERANCE,
    max_iter: int | None = None,
    power: float | None = None,
    zero: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    prior: Any = None,
) -> MixedFit:
    """Fit a model with random effects that the rows of each group share, by maximum likelihood.

    The effects add to the linear predictor, and are integrated out. A lone random intercept is integrated
    exactly, in closed form or by checked quadrature: with "poisson" and "nb2" these are Models 2 and 3 of
    Lee, Kim and Ahn. Anything more is normal, and is integrated by Laplace's approximation.

    Parameters
    ----------
    formula : str
        An R formula with lme4's terms: `(1 | a)`, `(1 | a/b)`, `(1 + x | a)`, `(0 + x | a)` or `(1 + x ||
        a)`, any number of them, and smooths beside them.
    data : table or path
        A pandas, Polars, Arrow or Dask table, a dict of columns, or a file's path.
    family : str or custom family, default "poisson"
        The distribution of the response, given the effects: any of those of `glm` that has a likelihood.
    mixing : {"normal", "gamma", "invgauss"}, default "normal"
        The distribution of the effect. With "normal", log theta is normal with mean 0. With the others, theta
        has mean 1. Those are for a lone intercept in "poisson" or "nb2" with the log link, which multiplies
        the mean by theta.
    link : str, optional
        As in `glm`.
    weights : str, optional
        A column of prior weights, such as the exposure behind a rate of claims. A weight of 0 drops the row.
    exposure : str, optional
        A column t of exposures. It is the same as `offset(log(t))` in the formula.
    alpha : float, optional
        A fixed overdispersion for "nb2". It is estimated when left out.
    base : {"first", "largest"} or dict, default "first"
        Each factor's base level: its first, its largest (by exposure, else weight, else rows), or as given in
        `{column: level}`.
    missing : {"drop", "raise"}, default "drop"
        Whether rows with a missing value are left out and counted in the summary, or refused.
    env : dict, optional
        Constants and functions that the formula may name.
    solver : {"auto", "newton"}, default "auto"
        Both are the same here.
    device : str, jax.Device or list, optional
        Where to compute, such as "gpu". The default is JAX's own.
    offset : str, optional
        A column, or an expression such as `"log(years)"`. It is the same as `offset(...)` in the formula, and
        adds to any offsets there.
    subset : str, optional
        A column of truth values, or a condition such as `"claims > 0"`, that picks the rows to fit. Knots and
        breaks are learned before it, as in R. It is not applied to the new data of `predict` or `validate`.
    freq_weights : str, optional
        A column of whole numbers that says how often each row occurs. Every result is that of the repeated
        rows, but those that go row by row, such as `fitted`, have one value for each row of the table.
    start : dict, Series, list or Fit, optional
        The coefficients from which the first stage, a fit without the effect, starts: by name, with 0 for
        any that are left out; all of them in order; or those of an earlier fit.
    tol : float, default 1e-8
        The solver stops once no parameter's step changes the linear predictor by more than this. The stage
        with the effect allows 100 times as much.
    max_iter : int, optional
        The most steps that the solver may take. Reaching it gives a `FitWarning`. The default is the solver's
        own limit.
    power : float, optional
        A fixed power for "tweedie". It is estimated when left out.
    zero : str, optional
        A formula for the chance of an extra zero, as in `glm`.
    hurdle : str, optional
        A formula for the chance of a zero, as in `glm`.
    dispersion : str, optional
        A formula for the dispersion, as in `glm`.
    prior : Tariff or Fit, optional
        The current rates, from which the changes are fitted, as in `glm`.

    Returns
    -------
    MixedFit
        The estimates. `variance_components` and `random_effects` give those of the effects.

    Raises
    ------
    InputError
        If the data cannot identify the variance, as with one group, or if an argument is wrong.

    References
    ----------
    Lee, W., Kim, J. and Ahn, J. Y. *The Poisson random effect model for experience ratemaking: limitations
    and alternative solutions.*

    Examples
    --------
    >>> import jaxglm as jg
    >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
    >>> fit = jg.glmm("y ~ (1 | g)", rows, mixing="gamma")
    >>> fit.fitted.round(4).tolist()
    [2.0, 2.0, 2.0, 2.0, 2.0, 2.0]
    """
    options = Options(
        family=family,
        link=link,
        weights=weights,
        exposure=exposure,
        mixing=mixing,
        alpha=alpha,
        base=base,
        missing=missing,
        env=env,
        solver=solver,
        device=device,
        offset=offset,
        subset=subset,
        freq_weights=freq_weights,
        start=start,
        tol=tol,
        max_iter=max_iter,
        power=power,
        zero=zero,
        hurdle=hurdle,
        dispersion=dispersion,
        prior=prior,
    )
    return MixedFit._from_data(formula, data, options)
