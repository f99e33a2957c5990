"""Results as strict JSON, for other programs. What is NaN or infinite is null."""

import json

from jaxglm.actuarial.credibility.components import variance_components
from jaxglm.actuarial.credibility.sample_size import ClaimsNeeded
from jaxglm.data.json_values import to_json
from jaxglm.models.fit import Fit, model_of
from jaxglm.models.penalties.record import Penalisation

_FIT = "formula family link nobs rank df_resid deviance null_deviance pearson dispersion loglik aic aicc bic"
_FURTHER = ("zero", "hurdle", "dispersion")
_NEED = "bound exact target observed factor factor_by_bound claims claims_by_bound worst limiting notes"


def _text(result: object, names: str, **more: object) -> str:
    fields = {name: getattr(result, name) for name in names.split()} | more
    return json.dumps(to_json(fields, exact=False), indent=1, allow_nan=False)


def _penalties(penalisation: Penalisation) -> dict[str, object]:
    smooths = {
        own.label: {"edf": own.edf, "sp": own.sp, "pvalue": own.pvalue} for own in penalisation.smooths
    }
    return {"smooths": smooths, "binds": penalisation.binds, "path": penalisation.path}


def _random_effects(fit: Fit) -> dict[str, object]:
    model = model_of(fit)
    if not model.is_mixed:
        return {"groups": {}, "variance_components": [], "integration": None}
    joint = model.joint
    if joint is None:
        groups = {model.recipe.formula.effects[0].name: model.groups}
    else:
        groups = {term.name: term.levels for term in joint.terms}
    return {
        "groups": groups,
        "variance_components": variance_components(fit).reset_index().to_dict("records"),
        "integration": "laplace" if joint is not None and joint.method == "laplace" else "exact",
    }


def fit_json(fit: Fit) -> str:
    model = model_of(fit)
    tables = {"coef": fit.coef.to_dict(), "se": fit.se.to_dict(), "params": fit.params.to_dict("index")}
    return _text(
        fit,
        f"{_FIT} alpha power converged edf strength",
        **tables,
        dropped=model.dropped,
        notes=model.notes,
        formulas={name: text for name in _FURTHER if (text := getattr(model.options, name)) is not None},
        **_random_effects(fit),
        **_penalties(model.penalisation or Penalisation(model.edf)),
    )


def need_json(need: ClaimsNeeded) -> str:
    return _text(need, _NEED)
