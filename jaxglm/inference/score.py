"""Rao's score test for further terms."""

from collections.abc import Sequence

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.estimation.aliasing import find_null_space
from jaxglm.engine.estimation.submodels import evaluate_on
from jaxglm.errors import InputError
from jaxglm.formula.terms import term_keys, update_formula
from jaxglm.inference.result import TestResult, chi_square_test
from jaxglm.models.fit import Fit, model_of, state_of
from jaxglm.models.prepare import prepare_terms
from jaxglm.models.rows import Rows, RowSource
from jaxglm.models.state import require_factorable
from jaxglm.models.updating import outcome_keys


def fitted_as_offset(rows: Rows) -> dict[str, np.ndarray]:
    finite = np.isfinite(rows.link)
    return {
        "offset": np.where(finite, rows.link - rows.model.estimates.shift, 0),
        "repeats": rows.frame.counted(finite * 1.0),
    }


def score_test(fit: Fit, terms: str | Sequence[str]) -> TestResult:
    """Test whether further terms would improve a fit, without fitting them: Rao's score test.

    The statistic is `U' I^-1 U / dispersion`, where U and I are the larger model's score and information at
    this fit. It is chi-square, with a degree of freedom for each new coefficient that is not aliased.

    Parameters
    ----------
    fit : Fit
        A fit from `glm` or `glmm`.
    terms : str or list of str
        The terms to add, as in `"zone + ns(age, 3)"`, or a formula for `update` that only adds terms. Their
        columns must be in the fit's data.

    Returns
    -------
    TestResult
        The `statistic`, its `df` and the `pvalue`.

    Examples
    --------
    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ 1", {"y": [1, 2, 6, 7], "zone": list("aabb")})
    >>> round(jg.score_test(fit, "zone").statistic, 4)
    6.25
    """
    model = model_of(fit)
    state = state_of(fit, "score_test")
    text = " + ".join(map(str, terms)) if isinstance(terms, list | tuple) else str(terms)
    old = model.recipe.formula
    new = update_formula(old, text if "~" in text else f". ~ . + {text}")
    keeps_outcome = new.intercept == old.intercept and outcome_keys(new) == outcome_keys(old)
    keeps_terms = set(map(term_keys, old.terms)) <= set(map(term_keys, new.terms))
    if not (keeps_outcome and keeps_terms):
        raise InputError(
            f"`score_test` only adds fixed terms, and `{text}` changes more. Use `update` and `compare`."
        )
    design = prepare_terms(state.prepared, new).encoded.design
    require_factorable(design, "`score_test`")
    source = RowSource(model, state.prepared.table, state.prepared.frames)
    design = design.with_columns(lambda columns: columns, source.map(fitted_as_offset))
    point, free_parameters = evaluate_on(state.solution, design)
    active = ~find_null_space(design, point.information, Constraints.none(len(point.gradient))).aliased
    df = active.sum() - state.solution.active[state.solution.layout.mean].sum()
    if df <= 0:
        raise InputError(f"`{text}` adds nothing that the model does not already hold. Test another term.")
    inverse = point.information.invert(np.concatenate([active, free_parameters]))
    if inverse is None:
        raise InputError(
            "The larger model's information is not positive definite at this fit. Use `update` and `compare`."
        )
    statistic = point.gradient @ (inverse @ point.gradient) / model.dispersion
    return chi_square_test(
        f"Score test for adding {text}", statistic, df, "it improves the fit.", "it does not improve the fit."
    )
