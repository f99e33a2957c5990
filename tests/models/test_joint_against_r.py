"""Random effects, zeros and dispersion formulas beside glmmTMB."""

import numpy as np
import pytest

import jaxglm as jg
from tests.shared import as_in_r, portfolio, reference

pytestmark = pytest.mark.filterwarnings("ignore:The groups of .* hold only:jaxglm.FitWarning")

LAPLACE = ["crossed", "nested", "correlated_slope", "binomial_effects", "gamma_effects"]
PARTS = [
    "zero_poisson",
    "zero_nb2",
    "hurdle_poisson",
    "hurdle_nb2",
    "dispersion_nb2",
    "dispersion_gamma",
    "dispersion_tweedie",
]


def fitted_case(name, loglik, in_errors, errors):
    case = next(case for case in reference("extended") if case["name"] == name)
    frame = portfolio(case["data"])
    frame = frame.query(case["keep"]) if "keep" in case else frame
    expected = case["expected"]
    fit = getattr(jg, case["call"])(case["formula"], frame, **case.get("options", {}))
    se = np.array(list(expected["se"].values()))
    assert fit.converged
    assert list(map(as_in_r, fit.coef.index)) == list(map(as_in_r, expected["coef"]))
    assert fit.loglik == pytest.approx(expected["loglik"], abs=loglik)
    assert fit.aic == pytest.approx(expected["aic"], abs=2 * loglik)
    assert np.abs((fit.coef - list(expected["coef"].values())) / se).max() < in_errors
    np.testing.assert_allclose(fit.se, se, rtol=errors)
    return fit, frame.iloc[expected["rows"]], expected


@pytest.mark.parametrize("name", LAPLACE)
@pytest.mark.filterwarnings("ignore:Laplace's approximation takes:jaxglm.FitWarning")
def test_laplace(name):
    fit, _, expected = fitted_case(name, 1e-3, 0.005, 0.005)
    components = jg.variance_components(fit).estimate
    count = len(expected["variances"])
    assert [group for group, _ in components.index[:count]] == [own["group"] for own in expected["variances"]]
    np.testing.assert_allclose(
        components[:count], [own["variance"] for own in expected["variances"]], rtol=0.005
    )
    np.testing.assert_allclose(components[count:], expected["correlations"], atol=0.001)
    effects = jg.random_effects(fit).estimate
    assert len(effects) == expected["effects"]
    modes = {(group, str(level), as_in_r(term)): mode for (group, level, term), mode in effects.items()}
    for own in expected["modes"]:
        assert modes[own["group"], own["level"], as_in_r(own["term"])] == pytest.approx(own["mode"], abs=1e-3)
    assert fit.dispersion == pytest.approx(expected.get("phi", 1), rel=1e-3)


@pytest.mark.parametrize("name", PARTS)
def test_further_formulas(name):
    fit, rows, expected = fitted_case(name, 1e-3, 0.01, 0.01)
    for type, values in expected["predict"].items():
        np.testing.assert_allclose(fit.predict(rows, type), values, rtol=0.005)
    found = fit.predict(rows, "link", se=True)
    np.testing.assert_allclose(found.se, expected["linear_se"], rtol=0.01)
