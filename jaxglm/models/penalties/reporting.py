"""What a summary says of smooths, a lasso and constraints."""

import numpy as np
import pandas as pd

from jaxglm.display import Document, format_number
from jaxglm.errors import listing
from jaxglm.models.model import Model

_RULES = {
    "min": "the least cross-validated deviance",
    "1se": "the one-standard-error rule",
    "aic": "AIC",
    "bic": "BIC",
}
_MOST_BINDS = 30


def smooth_table(model: Model) -> pd.DataFrame:
    smooths = [] if model.penalisation is None else model.penalisation.smooths
    columns = {
        "edf": np.array([smooth.edf for smooth in smooths]),
        "sp": pd.array(
            [smooth.sp[0] if len(smooth.sp) == 1 else tuple(smooth.sp) for smooth in smooths], object
        ).to_numpy(),
        "pvalue": np.array([smooth.pvalue for smooth in smooths]),
    }
    return pd.DataFrame(
        columns, pd.Index([smooth.label for smooth in smooths], name="smooth")
    ).infer_objects()


def penalty_facts(model: Model) -> list[tuple[str, str]]:
    penalisation = model.penalisation
    options = model.options
    if penalisation is None:
        return []
    facts = []
    if (penalty := options.penalty) is not None:
        kind = {1: "lasso", 0: "ridge"}.get(
            penalty.l1_ratio, f"elastic net with l1_ratio {penalty.l1_ratio:g}"
        )  # type: ignore[call-overload]
        chosen = "" if penalisation.path is None else f", chosen by {_RULES[penalty.rule]}"
        facts.append(("Penalty", f"{kind}, strength {format_number(penalisation.strength)}{chosen}"))
        if penalty.free:
            facts.append(("Not penalised", ", ".join(penalty.free)))
    if options.monotone:
        facts.append(
            ("Monotone", ", ".join(f"{name} {direction}" for name, direction in options.monotone.items()))
        )
    if options.restrict:
        facts.append(("Restricted", ", ".join(options.restrict)))
    return [*facts, ("Effective df", format_number(penalisation.edf))]


def _constraint_note(model: Model, binds: list[str]) -> str:
    if not binds:
        return "No constraint binds."
    counted = "The degrees of freedom" if model.options.penalty else "Standard errors and degrees of freedom"
    return f"These constraints bind: {listing(binds, _MOST_BINDS)}. {counted} take them as fixed."


def penalised_document(
    model: Model, facts: list[tuple[str, str]], coefficients: pd.DataFrame, notes: list[str]
) -> Document:
    """From the parts of an ordinary summary."""
    penalisation = model.penalisation
    assert penalisation is not None
    title = "Generalized linear model"
    tables = [("Coefficients", coefficients)]
    if model.options.penalty is not None:
        title = "Penalised generalized linear model"
        is_kept = model.estimates.coefficients != 0
        tables = [("Coefficients", coefficients.loc[is_kept, ["Estimate"]])]
        removed = (
            []
            if is_kept.all()
            else [f"Not shown: {(~is_kept).sum():,} of the {len(is_kept):,} coefficients, which are 0."]
        )
        notes = [
            *removed,
            "There are no standard errors or p-values: the penalty has shrunk and selected the "
            "coefficients with the same data, so they would not be honest. `jg.relax(fit)` refits what is "
            "left without a penalty.",
            *model.notes,
        ]
    elif penalisation.smooths:
        title = "Generalized additive model"
        is_plain = np.ones(len(coefficients), bool)
        for term in (term for term in model.coding.terms if term.is_smooth):
            is_plain[term.positions] = False
        smooths = smooth_table(model).rename_axis(None)
        smooths["sp"] = [
            ", ".join(format_number(sp, 4) for sp in smooth.sp) for smooth in penalisation.smooths
        ]
        caveat = " A smooth's p-value is approximate."
        if model.is_mixed and smooths.pvalue.isna().all():
            smooths = smooths.drop(columns="pvalue")
            caveat = ""
        tables = [("Coefficients", coefficients[is_plain]), ("Smooths", smooths)]
        notes = [
            notes[0],
            f"Standard errors are Bayesian, given the smoothness.{caveat}",
            *model.notes,
        ]
    if model.options.monotone or model.options.restrict:
        notes = [*notes, _constraint_note(model, penalisation.binds)]
    return Document(title, facts, tables, notes)
