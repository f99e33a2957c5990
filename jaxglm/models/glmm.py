"""`glmm`: claim counts with an effect that a group's rows share."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxglm.design.reading import warn_of_lost_rows
from jaxglm.engine.estimation.solution import Start
from jaxglm.errors import InputError, check_choice
from jaxglm.families.catalogue import families_that
from jaxglm.families.mixing import MIXINGS
from jaxglm.formula.terms import Formula
from jaxglm.models.build import build_model
from jaxglm.models.fit import (
    RESIDUALS,
    Fit,
    asks_for_posterior,
    has_rows,
    is_history,
    model_of,
    rows_of,
    state_of,
)
from jaxglm.models.mixed_state import solve_glmm
from jaxglm.models.posterior import Posterior
from jaxglm.models.predict import Request, normal_quantile
from jaxglm.models.prepare import Options, Prepared
from jaxglm.models.profile import variance_limits
from jaxglm.models.rows import Rows, RowSource, total_name
from jaxglm.models.saving import save_model


class MixedFit(Fit):
    """A fitted random-effect model, from `glmm` or `load`. Means are a priori unless stated."""

    _posterior: Posterior | None = None

    @classmethod
    def _check(cls, formula: Formula, options: Options) -> None:
        check_choice("mixing", options.mixing, MIXINGS)
        if not formula.groups:
            raise InputError(
                f"`{formula.text}` has no random effect. Add `(1 | group)`, or fit it with `jg.glm`."
            )
        if len(formula.groups) > 1:
            raise InputError(
                "Several grouping terms are not supported. Keep one `(1 | group)`, "
                "or cross them as `(1 | a:b)`."
            )
        family = options.choice.requested
        if not family.takes_random_effect or family.link.name != "log":
            suited = " or ".join(
                f'"{name}"' for name in families_that(lambda other: other.takes_random_effect)
            )
            raise InputError(
                f"A random effect is not supported for {family.name} with the {family.link.name} link. "
                f"Use {suited} with the log link."
            )
        if options.solver == "lbfgs":
            raise InputError('solver="lbfgs" is not supported for a random effect. Leave `solver` out.')

    @classmethod
    def _solve(cls, prepared: Prepared, start: Start | None = None) -> Self:
        with prepared.encoded.design.host_work():
            state, groups = solve_glmm(prepared, start)
            return cls._of(build_model(state, groups), state)

    @property
    def mixing(self) -> str:
        return str(self._model.options.mixing)

    @property
    def groups(self) -> int:
        return self._model.groups

    @property
    def random(self) -> pd.Series:
        """`variance` (of the log effect if normal), its `se`, and `theta_variance` of the effect scaled to
        mean 1.
        """
        variance, se, _ = self._model.parameters["variance"]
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
        """The a priori mean, with the effect integrated out.

        `posterior=True` multiplies in each group's bonus-malus from the fitted rows. A table of claims
        history in its place gives the bonus-malus from that history alone. A group with no history gets the
        a priori mean. The rest is as for a GLM.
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
        """As for a GLM. The row "variance" is always a profile interval: name it, or ask for
        method="profile".
        """
        own = self._model.coding.names
        asked = [coefficients] if isinstance(coefficients, str) else coefficients
        asked = (
            own + ["variance"] * (method == "profile" and "variance" not in own)
            if asked is None
            else list(asked)
        )
        fixed = [name for name in asked if name != "variance" or name in own]
        table = super().confint(level, method, kind=kind, cluster=cluster, coefficients=fixed)
        if len(fixed) < len(asked):
            table.loc["variance"] = self.variance_interval(level)
        return table.loc[asked]

    def variance_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval of the variance."""
        state = state_of(self, 'confint(method="profile")')
        return variance_limits(self._model, state, normal_quantile(level))

    def residuals(self, type: str = "pearson", *, seed: int | None = 0) -> pd.Series:
        """From the a priori mean: "response", or "pearson", whose variance includes the effect's."""
        check_choice("type", type, RESIDUALS)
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
        """Write the model as JSON.

        `posterior` adds each group's label and bonus-malus, which identify customers.
        """
        groups = posterior_of(self, "save(posterior=True)").saved() if posterior else None
        save_model(path, self._model, self._statistics(), groups)


def history_of(fit: Fit, question: str, history: Any) -> RowSource:
    """The rows that a group's claims are counted from: those of `history`, or else the fitted ones."""
    source = rows_of(fit, question, history)
    if history is None and (findings := state_of(fit, question).prepared.read.findings).lost_total:
        warn_of_lost_rows(findings, f"`{question}`, like the fit,", total_name(source.model))
    return source


def posterior_of(fit: Fit, question: str, history: Any = None) -> Posterior:
    model_of(fit, question)
    assert isinstance(fit, MixedFit)
    if history is not None:
        return Posterior.given(history_of(fit, question, history))
    if fit._posterior is None and not has_rows(fit):
        raise InputError(
            f"`{question}` needs each group's posterior, and this model was saved without it. Save it with "
            "`posterior=True`, or give a claims `history`."
        )
    if fit._posterior is None:
        fit._posterior = Posterior.given(history_of(fit, question, None))
    return fit._posterior


def glmm(
    formula: str,
    data: Any,
    family: str = "poisson",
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
) -> MixedFit:
    """Fit counts with the mean theta exp(X b + offset), where the rows of `(1 | group)` share theta.

    `family` is "poisson" or "nb2": Models 2 and 3 of Lee, Kim and Ahn. With `mixing="normal"`, log theta has
    mean 0; with "gamma" and "invgauss", theta has mean 1. The likelihood is in closed form or by checked
    quadrature. The other arguments are those of `glm`.

    >>> rows = {"y": [0, 1, 5, 6, 0, 0], "g": list("aabbcc")}
    >>> glmm("y ~ (1 | g)", rows, mixing="gamma").fitted.round(6).tolist()
    [2.0, 2.0, 2.0, 2.0, 2.0, 2.0]
    """
    options = Options(
        family, link, weights, exposure, None, alpha, base, missing, env, solver, device, mixing
    )
    return MixedFit._from_data(formula, data, options)
