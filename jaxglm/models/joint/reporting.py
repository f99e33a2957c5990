"""What a summary says of further formulas and of random terms."""

import numpy as np
import pandas as pd

from jaxglm.display import format_number
from jaxglm.errors import counted
from jaxglm.models.joint.components import correlations_of, variances_of
from jaxglm.models.joint.record import Joint
from jaxglm.models.model import Model

_ZEROS = {
    "zero": ("Zero inflation", "the logit of the chance of an extra zero"),
    "hurdle": ("Hurdle", "the logit of the chance of a zero"),
}
_METHODS = {"laplace": "by Laplace's approximation", "quadrature": "exact, by quadrature"}


def formula_facts(model: Model) -> list[tuple[str, str]]:
    options = model.options
    facts = [
        (name, f"{text} ({meaning})")
        for argument, (name, meaning) in _ZEROS.items()
        if (text := getattr(options, argument)) is not None
    ]
    if options.dispersion is not None:
        facts.append(("Dispersion formula", f"{options.dispersion} (the log of {_varying(model)})"))
    return facts


def _varying(model: Model) -> str:
    family = model.options.density.family
    return "the dispersion" if family.has_dispersion else family.parameters[0].name


def joint_facts(model: Model, joint: Joint) -> list[tuple[str, str]]:
    facts = []
    if joint.method is not None:
        groups = ", ".join(f"{term.name} ({counted(term.levels, 'level')})" for term in joint.terms)
        facts.append(("Groups", groups))
        facts.append(("Effects", f"normal; the likelihood is {_METHODS[joint.method]}"))
    dispersion = model.options.dispersion
    is_constant = dispersion is None or "".join(dispersion.split()) == "~1"
    how = "maximum likelihood" if is_constant else "geometric mean; it varies by row"
    if model.family.has_dispersion:
        facts.append(("Dispersion", f"{format_number(model.dispersion)} ({how})"))
    elif dispersion is not None:
        facts.append((_varying(model), f"{format_number(float(model.theta[0]))} ({how})"))
    return facts


def component_table(joint: Joint) -> pd.DataFrame:
    """As text, with nothing where the boundary leaves no figure."""
    rows = {}
    for term in joint.terms:
        for label, variance, se in variances_of(term):
            rows[label] = [variance, se, np.sqrt(variance)]
        for label, correlation, se in correlations_of(term):
            rows[label] = [correlation, se, np.nan]
    return pd.DataFrame(
        [["" if np.isnan(value) else format_number(value) for value in row] for row in rows.values()],
        pd.MultiIndex.from_tuples(list(rows)),
        ["Estimate", "Std. Error", "Std. Dev."],
    )
