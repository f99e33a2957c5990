"""A tariff sums each curve before it prices. Its premiums must be those of the design matrix."""

import numpy as np
import pytest

import jaxglm as jg


@pytest.mark.filterwarnings("ignore:.*(extrapolated|far outside):jaxglm.FitWarning")
@pytest.mark.parametrize(
    "terms",
    [
        "ns(age, 4) + ns(log(insured), 2)",
        "0 + ns(score, 3, intercept = TRUE)",
        "ns(score, knots = c(-1, 0.5), Boundary.knots = c(-2, 2)) + zone",
        "bs(score, 5) + bs(kw, degree = 1, knots = c(60, 100))",
        "bs(score, knots = c(0, 0, 1)) + bs(age, degree = 4)",
        "poly(score, 3) + s(insured)",
        "zone * ns(age, 2) + ns(kw, 3)",
    ],
)
def test_a_tariff_prices_a_curve_as_its_fit_does(policies, terms):
    fit = jg.glm(f"N ~ {terms}", policies, exposure="t")
    edges = [-4.5, -2, -1, 0, 0.5, 1, 2, 4.5, np.nan, policies.score.min(), policies.score.max()]
    rows = policies[:110].assign(score=edges * 10, age=range(5, 115), kw=range(20, 240, 2))
    premiums = jg.tariff(fit).predict(rows)
    np.testing.assert_allclose(premiums, fit.predict(rows), rtol=1e-11)
    assert premiums[3:4].equals(jg.tariff(fit).predict(rows[3:4]))
