"""Which question suits which kind of fit. The guards and `docs/questions.md` both come from this table."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from jaxglm.design.unit_exposure import has_unit_values
from jaxglm.errors import InputError
from jaxglm.families.base import Family, Measure
from jaxglm.families.catalogue import families_that
from jaxglm.models.model import Model


class Need(NamedTuple):
    """Something that a fit must be, in `words` that follow "needs"."""

    words: str
    holds: Callable[[Model], bool]
    advice: str


class Question(NamedTuple):
    """`rows` says whether the training rows are needed, or which argument can stand in for them.

    A `local` question holds a figure for each row or group on one machine, so Dask cannot answer it.
    A `compact` one gets each of the table's rows once, and itself applies any frequency weights, which are in
    `Frame.repeats`. Every other question gets the rows repeated, and need know nothing of them.
    """

    needs: tuple[Need, ...] = ()
    rows: Literal["no", "yes", "data", "history", "posterior"] = "no"
    local: bool = False
    compact: bool = False
    joint: bool = False
    """Whether it knows of further formulas, and of random effects beyond a count model's lone intercept."""

    @property
    def all_needs(self) -> tuple[Need, ...]:
        return self.needs if self.joint else (*self.needs, SIMPLE)


def _families(suits: Callable[[Family], bool], advice: str) -> Need:
    *names, last = families_that(suits)
    return Need(f"the {', '.join(names)} or {last} family", lambda model: suits(model.requested), advice)


def _shows_exposure(model: Model) -> bool:
    return model.unit is not None or not model.recipe.roles.imposed


FIXED = Need(
    "a fit without a random effect", lambda model: not model.is_mixed, "Fit `jg.glm` without `(1 | group)`."
)
SIMPLE = Need(
    "no further formula, and no random effect but a count model's lone intercept",
    lambda model: model.joint is None,
    "Ask it of a simpler fit.",
)
ZEROS = Need(
    "a fit with `zero` or `hurdle`", lambda model: "zero" in model.coding.further, "Fit with one of them."
)
VARYING = Need(
    "a fit with `dispersion`",
    lambda model: "dispersion" in model.coding.further,
    "`fit.dispersion` and `fit.params` hold for all rows.",
)
LONE = Need(
    "a lone random intercept",
    lambda model: model.recipe.formula.has_lone_intercept,
    "Use `jg.variance_components`.",
)
UNIT_EXPOSURE = Need(
    "further formulas that can be taken at an exposure of 1",
    lambda model: has_unit_values(model.recipe),
    "Put the exposure in one column, and write every formula in that.",
)
UNSELECTED = Need(
    "a fit without a lasso",
    lambda model: model.options.penalty is None,
    "After selection there are no honest standard errors. `jg.relax(fit)` refits what is left without a "
    "penalty.",
)
UNPENALISED = Need(
    "a fit without a smooth, a penalty or a constraint",
    lambda model: model.penalisation is None,
    "Ask it of the fit without them, with `ns()` for a smooth, `jg.relax(fit)` for a lasso, and no "
    "`monotone` or `restrict`.",
)
NO_PRIOR = Need(
    "a fit without a `prior`",
    lambda model: model.recipe.prior is None,
    "Its coefficients are only the changes from the prior. Ask it of `fit.update(prior=None)`.",
)
SELECTED = Need(
    "a fit with a lasso", lambda model: model.options.penalty is not None, "Fit with `penalty=jg.lasso()`."
)
_OWN_FOLDS = "`fit.path` has each strength's cross-validated deviance. Or use `jg.validate` on a hold-out."
_OTHER_TESTS = (
    "`jg.smooths` tests each smooth, and `jg.wald_test` a plain term beside a smooth or a constraint. For a "
    "lasso, ask it of `jg.relax(fit)`, without `monotone` or `restrict`."
)
MIXED = Need("a random-effect fit", lambda model: model.is_mixed, "Fit one with `jg.glmm` and `(1 | group)`.")
LOG_LINK = Need(
    "a multiplicative model, with the log link",
    lambda model: model.family.link.name == "log",
    'Fit with link="log".',
)


def _has_constant_zeros(model: Model) -> bool:
    zero = model.coding.further.get("zero")
    return zero is None or model.options.hurdle is None and not (zero.terms or zero.formula.offsets)


PRODUCT = (
    LOG_LINK,
    Need(
        'a mean that is a product of relativities, so no `hurdle`, and no `zero` but "~ 1"',
        _has_constant_zeros,
        "No rate table holds such a price. Use `fit.predict`.",
    ),
    Need(
        "no random slope",
        lambda model: model.joint is None or all(term.is_intercept for term in model.joint.terms),
        "A slope's variance bends the a priori mean, which the relativities would miss. Use `fit.predict`, "
        "or keep to terms such as `(1 | group)`.",
    ),
)
LOG_EFFECTS = Need(
    "the log link under any random effect",
    lambda model: not model.is_mixed or LOG_LINK.holds(model),
    LOG_LINK.advice,
)
PLAIN_MEAN = Need(
    "the log link under any `zero`, and that or the identity under any random effect",
    lambda model: (
        LOG_LINK.holds(model)
        or "zero" not in model.coding.further
        and (not model.is_mixed or model.family.link.name == "identity")
    ),
    "Use `fit.predict`.",
)
_NAME_THE_EXPOSURE = "Fit with `exposure=` or with `offset(log(column))`."
CLEAR_EXPOSURE = Need("offsets that show which is the exposure", _shows_exposure, _NAME_THE_EXPOSURE)
EXPOSURE = Need("an exposure", lambda model: model.unit is not None, _NAME_THE_EXPOSURE)
VARIANCE = Need(
    "a family with a variance", lambda model: model.family.has_variance, "Pass `variance` to `jg.family`."
)
_FULL_FAMILY = 'Use a family with a full likelihood, such as "poisson" or "nb2", or pass `{}` to `jg.family`.'
QUANTILES = Need(
    "a family with a distribution function", lambda model: model.family.has_cdf, _FULL_FAMILY.format("cdf")
)
DRAWS = Need(
    "a family with a distribution to draw from",
    lambda model: model.family.has_sampler,
    _FULL_FAMILY.format("sample"),
)
HURDLE_DRAWS = Need(
    "a distribution function under any hurdle",
    lambda model: model.options.hurdle is None or model.family.has_cdf,
    "Pass `cdf` to `jg.family`.",
)
_FIT_COUNTS = 'Fit the number of claims, with a family such as "poisson".'
COUNTS = Need("a fit of claim counts", lambda model: model.options.choice.counts_claims, _FIT_COUNTS)
_IN_ORDER = "`tariff` takes a fit of counts and then one of amounts."
FREQUENCY = Need(COUNTS.words, lambda model: model.family.counts_claims, _IN_ORDER)
SEVERITY = Need(
    "a fit of amounts", lambda model: model.family.has_dispersion or not model.family.counts_claims, _IN_ORDER
)
COUNT_DISTRIBUTION = Need(
    "a distribution of counts",
    lambda model: model.family.counts_claims and model.family.has_cdf,
    _FIT_COUNTS,
)
POISSON = _families(lambda family: family.variance_is_mean, 'Use `fit.update(family="poisson")`.')
POISSON_OR_NB2 = _families(lambda family: family.takes_random_effect, 'Use `fit.update(family="nb2")`.')
PLAIN_COUNTS = _families(
    lambda family: family.variance_is_mean and family.has_likelihood or family.at_boundary is not None,
    "Fit the number of claims with one of them.",
)
DECOMPOSABLE = _families(
    lambda family: family.measure is not Measure.OTHER and family.has_expected_information,
    "Fit again with one of them.",
)
CURVE = Need(
    "a smooth of one column",
    lambda model: any(len(term.smooth_inputs) == 1 for term in model.coding.terms),
    "Add one, such as `s(age)`. `plot.surface` draws a smooth of two, and `plot.relativities` other terms.",
)
SURFACE = Need(
    "a smooth of two columns",
    lambda model: any(len(term.smooth_inputs) == 2 for term in model.coding.terms),
    "Add one, such as `te(age, power)`.",
)
PATH = Need(
    "a lasso with a path",
    lambda model: model.penalisation is not None and model.penalisation.path is not None,
    "Fit with `penalty=jg.lasso()`, with a list of strengths or none.",
)
STEPS = Need(
    "a `steps` term",
    lambda model: any(term.is_lone_steps for term in model.coding.terms),
    "Add one, such as `steps(age)`.",
)

QUESTIONS: dict[str, Question] = {
    "predict": Question(rows="data", compact=True, joint=True),
    "predict(se=True)": Question((UNSELECTED,), "data", compact=True, joint=True),
    'predict(type="rate")': Question((CLEAR_EXPOSURE, UNIT_EXPOSURE), "data", compact=True, joint=True),
    'predict(type="count")': Question((ZEROS,), "data", compact=True, joint=True),
    'predict(type="zero")': Question((ZEROS,), "data", compact=True, joint=True),
    'predict(type="dispersion")': Question((VARYING,), "data", compact=True, joint=True),
    "random": Question((MIXED, LONE), joint=True),
    "predict(posterior=)": Question((MIXED,), "history", local=True, joint=True),
    "save(posterior=True)": Question((MIXED,), "posterior", local=True, joint=True),
    "fitted": Question(rows="yes", compact=True, joint=True),
    'residuals("response")': Question(rows="yes", compact=True, joint=True),
    'residuals("pearson")': Question((VARIANCE,), "yes", compact=True, joint=True),
    'residuals("deviance")': Question((FIXED,), "yes", compact=True, joint=True),
    'residuals("quantile")': Question((FIXED, QUANTILES), "yes", compact=True, joint=True),
    "update": Question(rows="data", compact=True, joint=True),
    "relax": Question((SELECTED,), "data", compact=True),
    "vcov": Question((UNSELECTED,), joint=True),
    "confint": Question((UNSELECTED,), joint=True),
    'vcov("observed")': Question((UNPENALISED,), rows="yes", compact=True, joint=True),
    'vcov("HC0")': Question((UNPENALISED, FIXED), "yes", compact=True),
    'vcov("HC1")': Question((UNPENALISED, FIXED), "yes", compact=True),
    'vcov("HC3")': Question((UNPENALISED, FIXED), "yes", compact=True),
    "vcov(cluster=)": Question((UNPENALISED, FIXED), "yes", local=True, compact=True),
    'confint(method="profile")': Question((UNPENALISED,), rows="yes", compact=True),
    "smooths": Question(joint=True),
    "goodness_of_fit": Question(joint=True),
    "anova": Question((UNPENALISED._replace(advice=_OTHER_TESTS),), rows="yes", compact=True, joint=True),
    "compare": Question(rows="yes", compact=True, joint=True),
    "score_test": Question((UNPENALISED,), rows="yes", compact=True, joint=True),
    "screen": Question((UNPENALISED,), rows="yes", compact=True, joint=True),
    "zero_test": Question((UNPENALISED, FIXED, PLAIN_COUNTS), "yes", compact=True),
    "wald_test": Question((UNSELECTED,), joint=True),
    "delta": Question((UNSELECTED,), joint=True),
    "leverage": Question((UNPENALISED, FIXED, VARIANCE), "yes", compact=True),
    "cooks_distance": Question((UNPENALISED, FIXED, VARIANCE), "yes", compact=True),
    "simulate": Question((DRAWS, HURDLE_DRAWS), "data", compact=True, joint=True),
    "bootstrap": Question((UNPENALISED, FIXED), "yes", local=True),
    "cross_validate": Question((UNSELECTED._replace(advice=_OWN_FOLDS), FIXED), "yes", local=True),
    "exposure_test": Question((UNPENALISED, LOG_LINK, EXPOSURE), "yes", compact=True),
    "dispersion_test": Question((UNPENALISED, FIXED, POISSON, LOG_LINK), "yes"),
    'dispersion_test(method="excess")': Question(
        (UNPENALISED, FIXED, POISSON, LOG_LINK, CLEAR_EXPOSURE), "yes"
    ),
    "dispersion_test(weights=)": Question((UNPENALISED, FIXED, POISSON, LOG_LINK, CLEAR_EXPOSURE), "yes"),
    "variance_power": Question(
        (UNPENALISED, FIXED, FREQUENCY._replace(advice=_FIT_COUNTS), CLEAR_EXPOSURE), "yes"
    ),
    "decompose": Question((UNPENALISED, FIXED, DECOMPOSABLE, LOG_LINK, CLEAR_EXPOSURE), "yes"),
    "decompose(policy=)": Question(
        (UNPENALISED, FIXED, DECOMPOSABLE, LOG_LINK, CLEAR_EXPOSURE), "yes", local=True
    ),
    "claims_needed": Question((UNPENALISED, FIXED, COUNTS, LOG_LINK), "data"),
    "shared_effect_test": Question((UNPENALISED, FIXED, POISSON_OR_NB2, LOG_LINK), "yes", local=True),
    "variance_components": Question((MIXED,), joint=True),
    "random_effects": Question((MIXED,), "posterior", local=True, joint=True),
    "bonus_malus": Question((MIXED,), "history", local=True),
    "bonus_malus_table": Question((MIXED,)),
    "buhlmann": Question((MIXED,), "history", local=True),
    "relativities": Question((*PRODUCT, CLEAR_EXPOSURE), compact=True, joint=True),
    "relativities(kind=)": Question((UNPENALISED, FIXED, LOG_LINK, CLEAR_EXPOSURE), "yes", compact=True),
    "relativities(cluster=)": Question(
        (UNPENALISED, FIXED, LOG_LINK, CLEAR_EXPOSURE), "yes", local=True, compact=True
    ),
    "compare_levels": Question((UNSELECTED, NO_PRIOR, *PRODUCT), joint=True),
    "validate": Question((CLEAR_EXPOSURE,), "data", compact=True, joint=True),
    "tariff(fit)": Question((*PRODUCT, CLEAR_EXPOSURE), compact=True, joint=True),
    "tariff(frequency=)": Question((FREQUENCY, *PRODUCT, CLEAR_EXPOSURE), compact=True, joint=True),
    "tariff(severity=)": Question((SEVERITY, *PRODUCT), joint=True),
    "tariff(posterior=True)": Question((MIXED, *PRODUCT), "posterior", local=True, joint=True),
    "to_sql": Question((*PRODUCT[1:], PLAIN_MEAN), joint=True),
    "report": Question(joint=True),
    "plot.qq": Question((FIXED, QUANTILES), "yes", local=True, joint=True),
    "plot.rootogram": Question((COUNT_DISTRIBUTION, LOG_EFFECTS), "yes", joint=True),
    "plot.two_way": Question((CLEAR_EXPOSURE,), "yes", joint=True),
    "plot.smooth": Question((CURVE,), compact=True, joint=True),
    "plot.surface": Question((SURFACE,), compact=True, joint=True),
    "plot.effects": Question((MIXED,), "posterior", local=True, joint=True),
    "plot.path": Question((PATH,)),
    "plot.bands": Question((STEPS, LOG_LINK, CLEAR_EXPOSURE), "yes", compact=True),
}


def unmet_need(question: str, model: Model) -> Need | None:
    return next((need for need in QUESTIONS[question].all_needs if not need.holds(model)), None)


def check_suits(question: str, model: Model) -> None:
    if (need := unmet_need(question, model)) is not None:
        effect = ", with a random effect" if model.is_mixed else ""
        raise InputError(
            f"`{question}` needs {need.words}, so it is not supported for this fit "
            f"({model.name} family, {model.family.link.name} link{effect}). {need.advice}"
        )


def no_rows(question: str) -> InputError:
    stand_in = QUESTIONS[question].rows
    advice = "Call" if stand_in == "yes" else f"Give it `{stand_in}`, or call"
    return InputError(
        f"`{question}` needs the training rows, and a saved model holds none. {advice} `refit(data)` first."
    )


def manual_table() -> str:
    """The table of `docs/questions.md`."""
    saved = {
        "no": "yes",
        "yes": "no",
        "data": "with `data`",
        "history": "with a history",
        "posterior": "if saved with it",
    }
    lines = ["| Question | What the fit must be or have | Saved model | Dask |", "|---|---|---|---|"]
    for name, question in QUESTIONS.items():
        needs = "; ".join(need.words for need in question.all_needs) or "any fit"
        lines.append(f"| `{name}` | {needs} | {saved[question.rows]} | {'no' if question.local else 'yes'} |")
    return "\n".join(lines)
