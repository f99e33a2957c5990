"""A tariff from one fit."""

import numpy as np
import pytest
from pytest import approx

import jaxglm as jg
from tests.actuarial.tariff.test_one_price import looked_up


@pytest.mark.parametrize(
    ("formula", "options"),
    [("cost / t ~ z", {"weights": "t"}), ("rate ~ z", {"weights": "t"})],
)
def test_a_pure_premium_is_the_cost_over_the_exposure(eight, tmp_path, formula, options):
    fit = jg.glm(formula, eight.assign(rate=eight.cost / eight.t), "tweedie", power=1.5, **options)
    prices = jg.tariff(fit)
    expected = eight.t * np.where(eight.z == "a", 430 / 3, 1370 / 3)
    np.testing.assert_allclose(prices.predict(eight), expected, rtol=1e-6)
    np.testing.assert_allclose(looked_up(prices, eight, tmp_path), expected, rtol=1e-6)
    assert prices.severity is None
    assert (prices.predicted_cost, prices.actual_cost) == approx((1800, 1800))
    assert "Severity" not in str(prices)


def test_a_frequency_alone_has_the_poisson_error(eight):
    prices = jg.tariff(jg.glm("N ~ z", eight, exposure="t"))
    found = prices.predict({"z": ["a", "b"], "t": [3, 3]}, se=True)
    assert found.estimate.tolist() == approx([4, 7])
    assert found.se.tolist() == approx(np.sqrt([4, 7]), rel=1e-5)
