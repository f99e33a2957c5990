"""Smooths, lassos and constraints beside mgcv, glmnet and R's own constrained fits."""

import numpy as np
import pandas as pd
import pytest

import jaxglm as jg
from tests.shared import as_in_r, portfolio, reference

pytestmark = pytest.mark.filterwarnings("ignore:.*degrees of freedom, so its basis:jaxglm.FitWarning")

CHOSEN = "tp cr ps by_factor te ti cc spatial re mrf gamma_smooth nb2_smooth tp_many_points"


def fitted_case(name):
    case = next(case for case in reference("extended") if case["name"] == name)
    frame = portfolio(case["data"])
    frame = frame.query(case["keep"]) if "keep" in case else frame
    options = dict(case.get("options", {}))
    if "lasso" in case:
        options["penalty"] = jg.lasso(**case["lasso"])
    expected = case["expected"]
    return jg.glm(case["formula"], frame, **options), frame.iloc[expected["rows"]], expected


@pytest.mark.parametrize("name", CHOSEN.split())
def test_smoothness_by_reml(name):
    fit, rows, expected = fitted_case(name)
    link = list(expected["link"])
    errors = list(expected["link_se"])
    if empty := expected.get("empty_area"):
        rows = pd.concat([rows, rows[:1].assign(**{empty["column"]: empty["level"]})])
        link.append(empty["link"])
        errors.append(empty["link_se"])
    found = fit.predict(rows, "link", se=True)
    assert fit.converged
    assert np.abs((found.estimate - link) / errors).max() < 0.4
    np.testing.assert_allclose(found.se, errors, rtol=0.15)
    table = jg.smooths(fit)
    assert [as_in_r(label) for label in table.index] == [as_in_r(own["label"]) for own in expected["smooths"]]
    np.testing.assert_allclose(table.edf, [own["edf"] for own in expected["smooths"]], atol=0.8)
    assert fit.edf == pytest.approx(expected["edf"], abs=0.8)
    assert fit.alpha == (pytest.approx(expected["alpha"], rel=0.02) if "alpha" in expected else None)


def test_fixed_smoothness():
    fit, rows, expected = fitted_case("fixed_sp")
    found = fit.predict(rows, "link", se=True)
    np.testing.assert_allclose(found.estimate, expected["link"], atol=1e-6)
    np.testing.assert_allclose(found.se, expected["link_se"], atol=1e-6)
    np.testing.assert_allclose(jg.smooths(fit).edf, [own["edf"] for own in expected["smooths"]], atol=1e-6)
    assert fit.coef["Intercept"] == pytest.approx(expected["coef"]["(Intercept)"], abs=1e-6)
    assert fit.df_resid == pytest.approx(expected["df_resid"], abs=1e-6)


@pytest.mark.parametrize("name", ["lasso", "elastic_net", "steps", "gamma_lasso"])
def test_lasso(name):
    fit, rows, expected = fitted_case(name)
    np.testing.assert_allclose(fit.predict(rows, "link"), expected["link"], atol=1e-7)
    assert fit.deviance == pytest.approx(expected["deviance"], rel=1e-9)
    assert fit.se.isna().all()
    if name != "elastic_net":
        assert fit.edf == expected["active_rank"]


@pytest.mark.parametrize("name", ["monotone", "restrict"])
def test_constraints(name):
    fit, rows, expected = fitted_case(name)
    found = fit.predict(rows, "link", se=True)
    np.testing.assert_allclose(found.estimate, expected["link"], atol=1e-7)
    np.testing.assert_allclose(found.se, expected["link_se_given_binds"], rtol=1e-5)
    np.testing.assert_allclose(fit.coef, list(expected["coef"].values()), atol=1e-7)
    assert fit.loglik == pytest.approx(expected["loglik"], rel=1e-9)
    assert fit.edf == len(fit.coef) - len(expected["binds"])
