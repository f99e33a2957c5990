"""Rao's score test for further terms."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxglm.engine.algebra.constraints import Constraints
from jaxglm.engine.estimation.aliasing import find_null_space
from jaxglm.engine.estimation.joint.score import Score, joint_score
from jaxglm.engine.estimation.submodels import evaluate_on
from jaxglm.engine.matrix.placement import computing_on
from jaxglm.errors import InputError, check_choice
from jaxglm.formula.terms import Formula, parse_formula, term_keys, update_formula
from jaxglm.inference.result import TestResult, chi_square_test
from jaxglm.models.fit import Fit, joint_state_of, model_of, prepared_of, state_of
from jaxglm.models.joint.rows import JointRows
from jaxglm.models.joint.solving import pose_joint
from jaxglm.models.prepare import Prepared, prepare_terms
from jaxglm.models.rows import Rows, RowSource
from jaxglm.models.state import require_factorable
from jaxglm.models.updating import outcome_keys
from jaxglm.runtime.parts import Parts

_FURTHER = ("zero", "dispersion")


def fitted_as_offset(rows: Rows) -> dict[str, np.ndarray]:
    finite = np.isfinite(rows.link)
    return {
        "offset": np.where(finite, rows.link - rows.model.estimates.shift, 0),
        "repeats": rows.frame.counted(finite * 1.0),
    }


def _part_as_offset(part: str, rows: Rows) -> dict[str, np.ndarray]:
    """Rows whose mean is fitted exactly tell of no formula."""
    predictors = JointRows(rows.model, rows.frame).predictors
    finite = np.isfinite(predictors["mean"])
    return {"offset": np.where(finite, predictors[part], 0), "repeats": rows.frame.counted(finite * 1.0)}


def _changes(text: str, part: str, columns: Sequence[str]) -> dict[str, str]:
    """What to add to each formula. A part's name in a term sends it there, unless a column has that name."""
    marks = [name for name in _FURTHER if name not in columns and re.search(rf"(?<![\w.]){name}\s*:", text)]
    if part != "mean" or not marks or "~" in text:
        return {part: text}
    added = parse_formula(f"~ {text}")
    if added.offsets or added.effects or not added.intercept:
        raise _changes_more(text)
    found: dict[str, list[str]] = {}
    for term in added.terms:
        names = [node.text for node in term]
        own = next((name for name in names if name in marks), "mean")
        found.setdefault(own, []).append(
            ":".join(name for name in names if name != own or own == "mean") or "1"
        )
    return {own: " + ".join(texts) for own, texts in found.items()}


def _changes_more(text: str) -> InputError:
    return InputError(
        f"`score_test` only adds fixed terms, and `{text}` changes more. Use `update` and `compare`."
    )


def _extended(old: Formula, text: str) -> Formula:
    new = update_formula(old, text if "~" in text else f"~ . + {text}")
    keeps_outcome = new.intercept == old.intercept and outcome_keys(new) == outcome_keys(old)
    keeps_terms = set(map(term_keys, old.terms)) <= set(map(term_keys, new.terms))
    if not (keeps_outcome and keeps_terms):
        raise _changes_more(text)
    return new


def _larger(prepared: Prepared, changes: Mapping[str, str]) -> Prepared:
    formulas = {"mean": prepared.recipe.formula, **dict(prepared.recipe.further)}
    for part, text in changes.items():
        if part not in formulas:
            advice = " `jg.zero_test` tests for extra zeros." if part == "zero" else ""
            raise InputError(
                f"`score_test` cannot add `{text}` to a `{part}` formula, since the fit has none. "
                f'Fit with {part}="~ 1" first.{advice}'
            )
        formulas[part] = _extended(formulas[part], text)
    mean = formulas.pop("mean")
    return prepare_terms(prepared, mean, formulas)


def _plain_score(fit: Fit, offsets: Parts[dict[str, np.ndarray]], larger: Prepared) -> Score:
    model = model_of(fit)
    state = state_of(fit, "score_test")
    design = larger.encoded.design.with_columns(lambda columns: columns, offsets)
    point, free_parameters = evaluate_on(state.solution, design)
    active = ~find_null_space(design, point.information, Constraints.none(len(point.gradient))).aliased
    df = int(active.sum() - state.solution.active[state.solution.layout.mean].sum())
    inverse = point.information.invert(np.concatenate([active, free_parameters]))
    if inverse is None or df <= 0:
        return Score(np.nan, df)
    return Score(point.gradient @ (inverse @ point.gradient) / model.dispersion, df)


def _joint_score(fit: Fit, larger: Prepared) -> Score:
    state = joint_state_of(fit, "score_test")
    fitted, effects = state.outcome
    posed = pose_joint(larger)
    source = RowSource(model_of(fit), state.prepared.table, state.prepared.frames)
    designs = [
        own.design.with_columns(lambda columns: columns, source.map(functools.partial(_part_as_offset, part)))
        for part, own in posed.encoded.items()
    ]
    random = state.posed.random
    with computing_on(larger.options.device), np.errstate(all="ignore"):
        return joint_score(
            posed.problem,
            fitted,
            designs,
            random.effects if random else None,
            effects.nodes if effects else 0,
        )


class Scorer:
    """Scores further terms at one fit. Its encoded columns and its linear predictor serve every test."""

    def __init__(self, fit: Fit, question: str) -> None:
        self.prepared = prepared_of(fit, question)
        self._score: Callable[[Prepared], Score]
        model = model_of(fit)
        if model.joint is None:
            rows = state_of(fit, question).prepared
            offsets = RowSource(model, rows.table, rows.frames).map(fitted_as_offset)
            self._score = functools.partial(_plain_score, fit, offsets)
            return
        fitted, _ = joint_state_of(fit, question).outcome
        if fitted.direction.any() or fitted.flat.any():
            raise InputError(
                f"`{question}` is undefined on this fit, since its likelihood is level in some of its "
                "estimates. Simplify the formulas, or use `update` and `compare`."
            )
        self._score = functools.partial(_joint_score, fit)

    def score(self, text: str, part: str = "mean") -> Score:
        larger = _larger(self.prepared, _changes(text, part, self.prepared.table.names))
        require_factorable(larger.encoded.design, "`score_test`")
        return self._score(larger)


def score_test(fit: Fit, terms: str | Sequence[str], part: str = "mean") -> TestResult:
    """Test whether further terms would improve a fit, without fitting them: Rao's score test.

    The statistic is `U' I^-1 U / dispersion`, where U and I are the larger model's score and information at
    this fit. It is chi-square, with a degree of freedom for each new coefficient that is not aliased.
    With a further formula or a random effect, I is the observed information on all the parameters.

    Parameters
    ----------
    fit : Fit
        A fit from `glm` or `glmm`.
    terms : str or list of str
        The terms to add, as in `"zone + ns(age, 3)"`, or a formula for `update` that only adds terms. Their
        columns must be in the fit's data. A term such as `zero:age` or `dispersion:age` goes to that formula,
        unless the data has a column of that name.
    part : {"mean", "zero", "dispersion"}, default "mean"
        The formula to add the terms to. That of `hurdle` is "zero".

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
    check_choice("part", part, ("mean", *_FURTHER))
    text = " + ".join(map(str, terms)) if isinstance(terms, list | tuple) else str(terms)
    statistic, df = Scorer(fit, "score_test").score(text, part)
    if df <= 0:
        raise InputError(f"`{text}` adds nothing that the model does not already hold. Test another term.")
    if np.isnan(statistic):
        raise InputError(
            "The larger model's information is not positive definite at this fit. Use `update` and `compare`."
        )
    place = "" if part == "mean" else f" to the {part} formula"
    return chi_square_test(
        f"Score test for adding {text}{place}",
        statistic,
        df,
        "it improves the fit.",
        "it does not improve the fit.",
    )
