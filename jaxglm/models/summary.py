"""A fit as a report."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from jaxglm.data.labels import label_text
from jaxglm.display import Document, Printable, format_number, pvalue_text
from jaxglm.engine.solvers.objective import Status
from jaxglm.errors import counted, listing
from jaxglm.families.parameters import ParameterEstimate
from jaxglm.models.joint.reporting import component_table, formula_facts, joint_facts
from jaxglm.models.model import Model
from jaxglm.models.penalties.reporting import penalised_document, penalty_facts

_SOLVER_NAMES = {"newton": "Newton", "lbfgs": "L-BFGS", "bfgs": "BFGS"}
_SIGNIFICANCE = {"***": 0.001, "**": 0.01, "*": 0.05, ".": 0.1}
_LEAST_FIXED = 1e-3
_LARGEST_FIXED = 1e7


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Printable):
    """The result of `Fit.summary`. It prints as a report, and `text in summary` searches that report.

    Attributes
    ----------
    table : pandas.DataFrame
        Each coefficient's `estimate`, `se`, `statistic` (the estimate over its `se`) and two-sided `pvalue`.
        That is from Student's t on `df_resid` degrees of freedom if the dispersion is Pearson's estimate and
        the standard errors are the default ones, and else from the normal distribution.

    Examples
    --------
    >>> import jaxglm as jg
    >>> fit = jg.glm("y ~ zone", {"y": [1, 2, 6, 7], "zone": list("aabb")})
    >>> fit.summary().table.pvalue.round(3).to_dict()
    {'Intercept': 0.483, 'zone[b]': 0.022}
    >>> "converged" in fit.summary()
    True
    """

    table: pd.DataFrame
    _text: Document

    def _document(self) -> Document:
        return self._text

    def __contains__(self, text: str) -> bool:
        return text in str(self)


def _with_error(extra: ParameterEstimate) -> str:
    if not extra.estimated:
        detail = "fixed"
    elif np.isnan(extra.se):
        detail = "on the boundary"
    else:
        detail = f"se {format_number(extra.se)}"
    return f"{format_number(extra.value)} ({detail})"


def _parameters(model: Model) -> dict[str, ParameterEstimate]:
    """Less those that a dispersion formula gives, or that the table of variance components has."""
    parameters = dict(model.parameters)
    if model.options.dispersion is None or model.family.has_dispersion:
        parameters |= model.requested.restated(model.parameters)
    if model.joint is not None and model.joint.terms:
        parameters.pop("variance", None)
    return parameters


def _spread_facts(model: Model, statistics: dict[str, float]) -> list[tuple[str, str]]:
    family = model.family
    pearson = statistics["pearson"]
    facts = []
    if model.is_mixed:
        facts.append(("Groups", f"{model.groups:,}, with {model.options.mixing} mixing"))
    else:
        null_df = model.nobs - model.recipe.formula.intercept
        facts.append(("Null deviance", f"{format_number(statistics['null_deviance'], 7)} on {null_df:,} df"))
        df = f"{model.df_resid:,.2f}".removesuffix(".00")
        facts.append(("Residual deviance", f"{format_number(statistics['deviance'], 7)} on {df} df"))
    if family.has_dispersion:
        facts.append(
            (
                "Dispersion",
                f"{format_number(model.dispersion)} (Pearson's {format_number(pearson, 7)} over the df)",
            )
        )
    elif family.has_variance and not model.is_mixed and model.df_resid > 0:
        facts.append(("Dispersion", f"1 (Pearson's estimate is {format_number(pearson / model.df_resid)})"))
    return facts


def _facts(model: Model, statistics: dict[str, float]) -> list[tuple[str, str]]:
    recipe = model.recipe
    family = model.family
    dropped = "".join(
        f"; {counted(count, 'row')} {reason} dropped" for reason, count in model.dropped.items()
    )
    facts = [
        ("Formula", recipe.formula.text),
        *formula_facts(model),
        ("Family", f"{model.name}, {family.link.name} link"),
    ]
    if recipe.outcomes:
        failure, *successes = map(label_text, recipe.outcomes)
        facts.append(("Success", f"{listing(successes)} (failure is {failure})"))
    arguments = {
        "Weights": recipe.weights,
        "Frequency weights": model.options.freq_weights,
        "Exposure": recipe.exposure_column,
        "Offset": model.options.offset,
        "Subset": model.options.subset,
        "Prior": model.recipe.prior and "a tariff, so the coefficients are the changes from its rates",
    }
    facts += [(name, text) for name, text in arguments.items() if text]
    facts.append(("Rows", f"{model.nobs:,}{dropped}"))
    facts += _spread_facts(model, statistics) if model.joint is None else joint_facts(model, model.joint)
    facts += [(name, _with_error(estimate)) for name, estimate in _parameters(model).items()]
    facts += penalty_facts(model)
    if not np.isnan(statistics["loglik"]):
        criteria = ", ".join(
            f"{name.upper()} {format_number(statistics[name], 7)}" for name in ("aic", "bic")
        )
        facts.append(("Log-likelihood", f"{format_number(statistics['loglik'], 7)} ({criteria})"))
    outcome = "converged" if model.status == Status.CONVERGED.value else "DID NOT CONVERGE"
    solver = _SOLVER_NAMES[model.solver]
    if model.solver == "lbfgs" and model.estimates.covariance is not None:
        solver += " and then Newton"
    return [*facts, ("Solver", f"{solver}, {outcome} in {counted(model.iterations, 'iteration')}")]


def _errors_note(model: Model, kind: str, cluster: str | None) -> str:
    if cluster is not None:
        return f"Standard errors are clustered by `{cluster}`."
    if kind not in ("expected", "observed"):
        return f"Standard errors: {kind} sandwich."
    if model.estimates.covariance is None:
        return "Standard errors: none."
    return f"Standard errors: from the {'observed' if model.has_observed_errors else kind} information."


def summarise(
    model: Model, statistics: dict[str, float], se: np.ndarray, kind: str, cluster: str | None
) -> Summary:
    estimate = model.estimates.coefficients
    has_pearsons_dispersion = model.family.has_dispersion and model.joint is None
    student = has_pearsons_dispersion and kind == "expected" and cluster is None
    is_fixed = (se == 0) & (model.penalisation is not None)
    with np.errstate(all="ignore"):
        statistic = np.where(is_fixed, np.nan, estimate / se)
    pvalue = 2 * (
        special.stdtr(model.df_resid, -np.abs(statistic)) if student else special.ndtr(-np.abs(statistic))
    )
    table = pd.DataFrame(
        {"estimate": estimate, "se": se, "statistic": statistic, "pvalue": pvalue}, model.coding.names
    )
    letter = "t" if student else "z"
    shown = pd.DataFrame(
        {
            "Estimate": [_aligned(value) for value in estimate],
            "Std. Error": [_aligned(value) for value in se],
            f"{letter} value": [f"{value:.2f}".replace("nan", "NaN") for value in statistic],
            f"Pr(>|{letter}|)": [pvalue_text(value) for value in pvalue],
            "": [_stars(p).ljust(3) for p in pvalue],
        },
        table.index,
    )
    notes = [
        "Significance: " + ", ".join(f"{mark} {limit}" for mark, limit in _SIGNIFICANCE.items()),
        _errors_note(model, kind, cluster),
        *model.notes,
    ]
    facts = _facts(model, statistics)
    if model.penalisation is None:
        document = Document("Generalized linear model", facts, [("Coefficients", shown)], notes)
    else:
        document = penalised_document(model, facts, shown, notes)
    if model.is_mixed:
        document = replace(document, title=document.title.replace(" model", " mixed model"))
    if model.joint is not None and model.joint.terms:
        components = ("Variance components", component_table(model.joint))
        document = replace(document, tables=[*document.tables, components])
    return Summary(table, document)


def _aligned(value: float) -> str:
    """Fixed decimals, so that the points line up, unless that would hide a value's digits."""
    if not np.isfinite(value):
        return format_number(value)
    if _LEAST_FIXED <= abs(value) < _LARGEST_FIXED or value == 0:
        return f"{value:.5f}"
    return f"{value:.3e}"


def _stars(pvalue: float) -> str:
    return next((mark for mark, limit in _SIGNIFICANCE.items() if pvalue < limit), "")
