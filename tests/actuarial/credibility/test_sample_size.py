import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg

CARS = pd.DataFrame(
    {
        "risks": [500, 1200, 100, 400, 500, 300],
        "n": [42, 37, 1, 101, 73, 14],
        "car": ["small", "medium", "large"] * 2,
        "age": list("111222"),
    }
)
TARIFF = "n ~ car + age + offset(log(risks))"


def test_schmitters_figures():
    assert jg.full_credibility() == 385
    two, three = (
        jg.claims_needed(TARIFF.replace("car", "I(car == 'large')"), CARS),
        jg.claims_needed(TARIFF, CARS),
    )
    assert (two.bound, two.exact, three.bound, three.exact) == approx(
        (0.08290, 0.08217, 0.08923, 0.08224), abs=5e-6
    )
    assert (three.factor_by_bound, three.claims_by_bound) == approx((30.88, 8276), abs=5e-3)
    assert three.claims == approx(8276 * 0.08224 / 0.08923, abs=2)
    assert (three.worst, three.limiting) == ({"car": "large", "age": "1"}, ("car", "large"))
    assert jg.claims_needed(TARIFF, CARS, excuse={"car": "large"}).claims_by_bound == 2715


def test_the_bound_needs_no_fit():
    counts = {name: CARS.groupby(name).n.sum() for name in ("car", "age")}
    for result in (jg.claims_needed(counts), jg.claims_needed(TARIFF, CARS, exact=False)):
        assert result.claims == 8276
        assert "can fail" in repr(result)
    with pytest.raises(jg.InputError, match="one total"):
        jg.claims_needed({**counts, "sex": {"F": 1, "M": 2}})


@pytest.mark.filterwarnings("ignore:Schmitter's bound fails")
@pytest.mark.parametrize(
    ("claims", "bound", "exact"),
    [([5, 500, 500, 5], 0.00495, 0.10099), ([100, 400, 400, 100], 0.005, 0.006), ([250] * 4, 0.005, 0.003)],
)
def test_the_bound_fails_with_correlated_factors(claims, bound, exact):
    result = jg.claims_needed(
        "n ~ a + b", {"n": claims, "t": claims, "a": list("0101"), "b": list("0011")}, exposure="t"
    )
    cell = result.cells.loc["1", "1"]
    assert (cell.bound, cell.exact) == approx((bound, exact), abs=5e-6)
    assert cell.bound_fails == (exact > bound)
    assert result.factor == approx(result.exact / (np.log(0.9) / 1.959964) ** 2)


def test_a_level_with_no_claims():
    cars = CARS.assign(n=CARS.n * (CARS.car != "large"))
    with pytest.warns(jg.FitWarning, match="no claims"):
        result, spared = (
            jg.claims_needed(TARIFF, cars),
            jg.claims_needed(TARIFF, cars, excuse={"car": ["large"]}),
        )
    assert result.claims == result.claims_by_bound == np.inf
    assert "car = large has no claims" in repr(result)
    assert spared.exact == approx(jg.claims_needed(TARIFF, cars.query("car != 'large'")).exact)


@pytest.mark.filterwarnings("ignore:Schmitter's bound fails")
def test_far_too_many_cells_to_list():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(
        {f"f{i}": pd.Categorical(generator.integers(0, 12, 3000)) for i in range(20)}
    ).assign(n=generator.poisson(1, 3000))
    result = jg.claims_needed("n ~ .", frame)
    assert len(result.cells) == 3000
    assert result.exact == approx(jg.glm("n ~ .", frame).predict(type="link", se=True).se.max() ** 2)


def test_an_interaction_is_one_factor():
    result = jg.claims_needed("n ~ car * age", CARS[:5], exposure="risks")
    assert result.exact == approx(1)
    assert result.limiting == ("car:age", ("large", "1"))


def test_two_interactions_are_two_factors():
    policies = jg.datasets.motor(30_000, seed=1)
    joined = policies.assign(
        first=policies.sex.astype(str) + policies.years.astype(str),
        second=policies.car_age.astype(str) + policies.distance.astype(str),
    )
    crossed = jg.claims_needed("N ~ sex:years + car_age:distance", policies, exposure="t", exact=False)
    plain = jg.claims_needed("N ~ first + second", joined, exposure="t", exact=False)
    assert sorted(crossed.levels.claims) == sorted(plain.levels.claims)
    assert crossed.bound == pytest.approx(plain.bound)
