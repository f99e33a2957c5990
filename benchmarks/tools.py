"""Each tool, from a data frame to coefficients and standard errors.

Each gives a function that is not timed. That returns the fitted means, and the standard errors of the
first factor's coefficients, for the answers to be compared.
"""

import numpy as np
import pandas as pd
from cases import Case

import jaxglm as jg


def columns(case: Case) -> list[str]:
    return [name.replace(":", "_") for name in case.factors] + list(case.numbers)


def offset(case: Case, frame: pd.DataFrame) -> np.ndarray | None:
    return np.log(frame[case.exposure].to_numpy()) if case.exposure else None


def dense(case: Case, frame: pd.DataFrame) -> np.ndarray:
    factors = columns(case)[: len(case.factors)]
    dummies = pd.get_dummies(frame[factors], drop_first=True).to_numpy()
    return np.column_stack([np.ones(len(frame)), dummies, frame[list(case.numbers)].to_numpy()])


def run_jaxglm(case: Case, frame: pd.DataFrame, device: str | None = None):
    fit = (jg.glmm if case.group else jg.glm)(case.formula, frame, device=device, **case.options)
    coef, se = fit.coef, fit.se
    return lambda: (coef.to_numpy() if case.group else fit.fitted.to_numpy(), se.to_numpy()[1:4])


def run_glum(case: Case, frame: pd.DataFrame, solver: str = "irls-ls", tolerance: float = 1e-8):
    import glum

    family = case.options.get("family", "poisson")
    family = {
        "tweedie": f"tweedie ({case.options.get('power')})",
        "nb2": f"negative.binomial ({case.options.get('alpha')})",
    }.get(family, family)
    x, y, shift = frame[columns(case)], frame[case.response].to_numpy(float), offset(case, frame)
    x = x.astype(dict.fromkeys(x.select_dtypes("str").columns, "category"))
    model = glum.GeneralizedLinearRegressor(
        family=family, link="log", alpha=0, drop_first=True, solver=solver, gradient_tol=tolerance
    )
    model.fit(x, y, offset=shift)
    dispersion = None if case.options.get("family") in ("gamma", "tweedie") else 1
    se = model.std_errors(x, y, offset=shift, robust=False, expected_information=True, dispersion=dispersion)
    return lambda: (model.predict(x, offset=shift), se[1:4])


def run_statsmodels(case: Case, frame: pd.DataFrame):
    import statsmodels.api as sm

    x, y, shift = dense(case, frame), frame[case.response].to_numpy(float), offset(case, frame)
    # By Newton's method, these two classes are quicker than sm.GLM and sm.NegativeBinomial, and than BFGS.
    model = sm.NegativeBinomialP if case.options.get("family") == "nb2" else sm.Poisson
    fit = model(y, x, offset=shift, check_rank=False).fit(method="newton", disp=False)
    se = fit.bse
    return lambda: (np.exp(x @ fit.params[: x.shape[1]] + shift), se[1:4])


def run_pyfixest(case: Case, frame: pd.DataFrame, demeaner: str):
    """Absorbed factors get no coefficients or errors, so this does less than the others."""
    import pyfixest

    factors = columns(case)[: len(case.factors)]
    formula = f"{case.response} ~ {' + '.join([factors[0], *case.numbers])} | {' + '.join(factors[1:])}"
    frame = frame.assign(shift=offset(case, frame))
    lean = {"copy_data": False, "store_data": False, "demeaner": getattr(pyfixest, demeaner)()}
    fit = pyfixest.fepois(formula, frame, offset="shift", vcov="iid", **lean)
    se = fit.se().to_numpy()
    return lambda: (fit.predict(type="response"), se[:3])


def run_gpboost(case: Case, frame: pd.DataFrame):
    import gpboost

    likelihood = "negative_binomial" if case.options.get("family") == "nb2" else "poisson"
    model = gpboost.GPModel(group_data=frame[case.group].to_numpy(), likelihood=likelihood)
    model.fit(y=frame[case.response].to_numpy(float), X=dense(case, frame), offset=offset(case, frame))
    coef, se = np.asarray(model.get_coef(std_err=True))
    return lambda: (coef, se[1:4])


# Every setting of a peer is timed, and its quickest that gives the same answer counts.
SETTINGS = {
    "jaxglm": [(run_jaxglm, {})],
    "glum": [(run_glum, {"tolerance": tolerance}) for tolerance in (1e-4, 1e-6, 1e-8)],
    "statsmodels": [(run_statsmodels, {})],
    "pyfixest": [(run_pyfixest, {"demeaner": name}) for name in ("MapDemeaner", "LsmrDemeaner")],
    "gpboost": [(run_gpboost, {})],
}
