"""Likelihood-ratio tables, a row for each term."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from jaxglm.design.coding import CodedTerm, Coding
from jaxglm.engine.solvers.objective import Status
from jaxglm.errors import check_choice, warn
from jaxglm.inference.hypotheses import Hypotheses
from jaxglm.inference.result import ratio_pvalue
from jaxglm.models.fit import Fit, joint_state_of, model_of, prepared_of, state_of
from jaxglm.models.joint.state import JointState
from jaxglm.models.state import FitState
from jaxglm.models.status import warn_unless_converged

_LOWER_PEAK = 1e-3
"""A fit with fewer terms that is better by more than this shows that the other missed its maximum."""

_Outcome = tuple[float, int]
"""A fit's misfit and its rank."""
_Refit = Callable[[np.ndarray, np.ndarray | None], _Outcome]
"""With one formula's coefficients at some positions, and some rows times them, held at 0."""


def _positions(terms: list[CodedTerm]) -> np.ndarray:
    return np.concatenate([np.arange(0), *(term.positions for term in terms)])


def _checked(status: Status, misfit: float, rank: int) -> _Outcome:
    warn_unless_converged([status], "A fit in this table", "Do not rely on the table.")
    return misfit, rank


class _Refits:
    """The fit with some terms of one formula left out. Each is fitted once."""

    def __init__(self, full: _Outcome, refit: _Refit) -> None:
        self.refit = refit
        self.known: dict[tuple[str, ...], _Outcome] = {(): full}

    @staticmethod
    def of_plain(state: FitState) -> "_Refits":
        def refit(zeros: np.ndarray, rows: np.ndarray | None) -> _Outcome:
            found = state.submodels.fit_constrained(state.coordinates.constraints(zeros, rows))
            return _checked(found.status, state.submodels.minus_two_loglik(found), found.rank)

        full = state.solution
        return _Refits(_checked(full.status, state.submodels.minus_two_loglik(full), full.rank), refit)

    @staticmethod
    def of_joint(state: JointState, part: str) -> "_Refits":
        full = state.outcome.joint

        def refit(zeros: np.ndarray, rows: np.ndarray | None) -> _Outcome:
            found = state.posed.solve({part: state.posed.constraints(part, zeros, rows)}).joint
            if found.value > full.value + _LOWER_PEAK:
                warn(
                    "A fit in this table has fewer terms and a higher likelihood, so the full fit is not at "
                    "its highest peak. Do not rely on either. Simplify the formulas."
                )
            return _checked(found.status, -2 * found.value, found.rank)

        return _Refits(_checked(full.status, -2 * full.value, full.rank), refit)

    def without(self, terms: list[CodedTerm], rows: np.ndarray | None = None) -> _Outcome:
        if rows is not None:
            return self.refit(_positions(terms), rows)
        key = tuple(sorted(term.name for term in terms))
        if key not in self.known:
            self.known[key] = self.refit(_positions(terms), None)
        return self.known[key]


def _falls(coding: Coding, refits: _Refits, hypotheses: Hypotheses, type: int) -> Iterator[tuple[int, float]]:
    """For each term of one formula, the rank that it adds and the fall in the misfit."""
    terms = coding.terms
    for i, term in enumerate(terms):
        absent = terms[i + 1 :] if type == 1 else [t for t in terms if type == 2 and term.keys < t.keys]
        others = [other for other in terms if type > 1 and other is not term and other not in absent]
        if type == 2 and not coding.formula.intercept:
            effect = hypotheses.own_columns(term, others)
        else:
            effect = hypotheses.averaged_effect(term, others)
        if effect is not None:
            effect[:, _positions(absent)] = 0
        with_term, rank = refits.without(absent)
        misfit, lower_rank = (
            refits.without([*absent, term]) if effect is None else refits.without(absent, effect)
        )
        df = rank - lower_rank
        yield df, max(misfit - with_term, 0.0) if df else 0.0


def anova(fit: Fit, type: int = 3) -> pd.DataFrame:
    """Test each term by the likelihood ratio, from fits of the same rows with and without it.

    Parameters
    ----------
    fit : Fit
        A fit from `glm` or `glmm`.
    type : {1, 2, 3}, default 3
        Type 1 adds the terms in order. Type 2 tests each after all that do not contain it, as R's `drop1`
        does. Type 3 tests each after all others, with every level of an interacting factor counting equally,
        so that no base level matters. A nested factor is averaged over the levels that occur.

    Returns
    -------
    pandas.DataFrame
        A row for each term. `df` is the rank that it adds, and `deviance` the fall in deviance. `chisq` is
        that fall over the full fit's dispersion, and `F` is `chisq / df`. `pvalue` is the F test's if the
        family has a dispersion, and else the chi-square test's.

        The terms of further formulas follow the mean's, as `zero:x` and `dispersion:x`. Each formula is
        tested with the others whole. With such a formula or a random effect, every fit estimates all the
        other parameters again, and `deviance` and `chisq` are both twice the gain in log-likelihood, against
        chi-square.

    References
    ----------
    Haavardsson, N. F. *Non-life insurance mathematics.* Lecture slides on Poisson regression, University of
    Oslo.

    Examples
    --------
    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
    >>> jg.anova(fit).round(3)  # doctest: +NORMALIZE_WHITESPACE
          df  deviance  chisq      F  pvalue
    term
    zone   1     6.738  6.738  6.738   0.009
    """
    check_choice("type", type, (1, 2, 3))
    model = model_of(fit)
    prepared = prepared_of(fit, "anova")
    # A joint likelihood holds its dispersion, so there is none to divide by.
    is_plain = model.joint is None
    dispersion = model.dispersion if is_plain else 1.0
    residual_df = fit.df_resid if is_plain and model.family.has_dispersion else None
    names = []
    rows = []
    for part, coding in {"mean": prepared.coding, **prepared.further}.items():
        if is_plain:
            refits = _Refits.of_plain(state_of(fit, "anova"))
        else:
            refits = _Refits.of_joint(joint_state_of(fit, "anova"), part)
        names += [term.name if part == "mean" else f"{part}:{term.name}" for term in coding.terms]
        for df, fall in _falls(coding, refits, Hypotheses(coding, prepared.frames), type):
            chisq = fall / dispersion if dispersion else np.nan
            rows.append((df, fall, chisq, chisq / df if df else np.nan, ratio_pvalue(chisq, df, residual_df)))
    index = pd.Index(names, name="term")
    return pd.DataFrame(rows, index, ["df", "deviance", "chisq", "F", "pvalue"])
