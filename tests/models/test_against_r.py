import numpy as np
import pytest
from pytest import approx

import jaxglm as jg
from tests.shared import as_in_r, bus_companies, portfolio, reference

CASES = """fremtpl2_tariff bus_quasipoisson free_exposure cell_interaction crossed nested_no_intercept splines
integer_powers aliased raw_currency rate_with_weights nb2 nb2_heavy gamma_severity gamma_heavy invgauss
tweedie logit cloglog gaussian"""


@pytest.mark.parametrize("name", CASES.split())
def test_reference_fit(name):
    case = next(case for case in reference("glm") if case["name"] == name)
    frame, expected = portfolio(case["data"]), case["expected"]
    frame = frame.query(case["keep"]) if "keep" in case else frame
    fit = jg.glm(case["formula"], frame, **case.get("options", {}))
    assert fit.converged
    for statistic in ("nobs", "rank", "df_resid", "deviance", "null_deviance", "dispersion", "loglik", "aic"):
        if statistic in expected:
            assert getattr(fit, statistic) == approx(expected[statistic], rel=1e-7), statistic
    if "theta" in expected:
        assert 1 / fit.alpha == approx(expected["theta"], rel=1e-6)
        assert fit.alpha_se / fit.alpha**2 == approx(expected["theta_se"], rel=1e-4)
    link = fit.predict(frame.iloc[expected["rows"]], type="link", se=True)
    assert link.estimate.tolist() == approx(expected["link"], rel=1e-6)
    assert link.se.tolist() == approx(expected["link_se"], rel=1e-6)
    if name != "cell_interaction":
        assert list(map(as_in_r, fit.coef.index)) == list(map(as_in_r, expected["coef"]))
        for ours, theirs in ((fit.coef, expected["coef"]), (fit.se, expected["se"])):
            np.testing.assert_allclose(ours, np.array(list(theirs.values()), float), rtol=2e-6, atol=1e-20)


def test_lecture_bus_tariff():
    fit = jg.glm(
        "ClaimNb ~ factor(zone) + BusAgeClass",
        bus_companies(),
        "quasipoisson",
        exposure="duration",
        base="largest",
    )
    assert (fit.deviance, fit.df_resid, fit.pearson) == approx((2063.756, 1522, 2219.2407), abs=1e-3)
    assert fit.dispersion == approx(1.4581, abs=5e-5)
    printed = [-1.6760, 0.0782, 0.3811, -0.1884, 0.1191, 0.1178, -0.6372, 0.5682, 0.6225, 0.5757, 0.3896]
    errors = [0.0393, 0.1217, 0.0833, 0.0930, 0.1515, 0.0799, 0.3245, 0.0929, 0.0895, 0.0858, 0.0887]
    assert fit.coef.tolist() == approx(printed, abs=5e-5)
    assert fit.se.tolist() == approx(errors, abs=5e-5)
    assert fit.confint().loc["zone[2]"].tolist() == approx([0.2178, 0.5443], abs=5e-5)
    assert fit.update(family="poisson").loglik == approx(-1860.44, abs=5e-3)


def test_bundled_cells_give_the_lectures_coefficients():
    fit = jg.glm("claims ~ zone + bus_age + offset(log(duration))", jg.datasets.bus(), base="largest")
    assert fit.nobs == 35
    assert fit.coef[["Intercept", "zone[7]", "bus_age[1]"]].tolist() == approx(
        [-1.6760, -0.6372, 0.6225], abs=5e-5
    )


def test_charpentier_free_exposure():
    fit = jg.glm("nb ~ log(exposition)", portfolio("act2040"))
    assert (fit.coef.iloc[1], fit.se.iloc[1]) == approx((0.53950, 0.02905), abs=1e-5)
    assert (fit.deviance, fit.aic) == approx((12475.07, 16149.94), abs=5e-3)


def test_charpentier_with_a_base_age_that_has_no_claims():
    with pytest.warns(jg.FitWarning, match=r"ageconducteur\[18\]"):
        fit = jg.glm(
            "nb ~ log(exposition) + carburant + as.factor(ageconducteur) + as.factor(region)",
            portfolio("act2040"),
        )
    assert fit.coef[["log(exposition)", "carburant[E]"]].tolist() == approx([0.56781, -0.17979], abs=5e-6)
    assert fit.se[["log(exposition)", "carburant[E]"]].tolist() == approx([0.03029, 0.04630], abs=1e-5)
    assert fit.coef["ageconducteur[18]"] == -np.inf
