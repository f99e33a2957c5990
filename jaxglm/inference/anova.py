"""Likelihood-ratio tables, a row for each term."""

import numpy as np
import pandas as pd

from jaxglm.design.coding import CodedTerm
from jaxglm.engine.estimation.solution import Solution
from jaxglm.errors import check_choice
from jaxglm.inference.hypotheses import Hypotheses
from jaxglm.inference.result import ratio_pvalue
from jaxglm.models.fit import Fit, model_of, state_of
from jaxglm.models.state import FitState
from jaxglm.models.status import warn_unless_converged


def _positions(terms: list[CodedTerm]) -> np.ndarray:
    return np.concatenate([np.arange(0), *(term.positions for term in terms)])


class _Refits:
    """The fit with some terms left out: its misfit and its rank. Each is fitted once."""

    def __init__(self, state: FitState) -> None:
        self.state = state
        self.known: dict[tuple[str, ...], tuple[float, int]] = {(): self._outcome(state.solution)}

    def _outcome(self, solution: Solution) -> tuple[float, int]:
        warn_unless_converged([solution.status], "A fit in this table", "Do not rely on the table.")
        return self.state.submodels.minus_two_loglik(solution), solution.rank

    def _refit(self, terms: list[CodedTerm], rows: np.ndarray | None) -> tuple[float, int]:
        constraints = self.state.coordinates.constraints(_positions(terms), rows)
        return self._outcome(self.state.submodels.fit_constrained(constraints))

    def without(self, terms: list[CodedTerm], rows: np.ndarray | None = None) -> tuple[float, int]:
        if rows is not None:
            return self._refit(terms, rows)
        key = tuple(sorted(term.name for term in terms))
        if key not in self.known:
            self.known[key] = self._refit(terms, None)
        return self.known[key]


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
    state = state_of(fit, "anova")
    refits = _Refits(state)
    hypotheses = Hypotheses(model.coding, state.prepared.frames)
    terms = model.coding.terms
    residual_df = fit.df_resid if model.family.has_dispersion else None
    rows = []
    for i, term in enumerate(terms):
        absent = terms[i + 1 :] if type == 1 else [t for t in terms if type == 2 and term.keys < t.keys]
        others = [other for other in terms if type > 1 and other is not term and other not in absent]
        if type == 2 and not model.coding.formula.intercept:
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
        fall = max(misfit - with_term, 0.0) if df else 0.0
        chisq = fall / model.dispersion if model.dispersion else np.nan
        rows.append((df, fall, chisq, chisq / df if df else np.nan, ratio_pvalue(chisq, df, residual_df)))
    index = pd.Index([term.name for term in terms], name="term")
    return pd.DataFrame(rows, index, ["df", "deviance", "chisq", "F", "pvalue"])
