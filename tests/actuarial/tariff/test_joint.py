"""One price from fits with several random terms, extra zeros and a varying dispersion."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg
from tests.actuarial.tariff.test_one_price import looked_up, reloaded


@pytest.fixture(scope="module")
def cars():
    generator = np.random.default_rng(5)
    zone, make, version, broker = (generator.integers(count, size=1500) for count in (3, 10, 4, 15))
    effect = generator.normal(0, 0.4, 10)[make] + generator.normal(0, 0.4, (10, 4))[make, version]
    t = generator.uniform(0.5, 1, 1500)
    claims = generator.poisson(2 * t * np.exp(0.3 * zone + effect)) * (generator.random(1500) > 0.3)
    size = 100 * np.exp(generator.normal(0, 0.3, 10)[make] + generator.normal(0, 0.3, 15)[broker])
    cover = generator.integers(2, size=1500)
    shape = 1 + 2 * cover
    return pd.DataFrame(
        {
            "zone": np.array(list("abc"))[zone],
            "make": make.astype(str),
            "version": version.astype(str),
            "broker": broker.astype(str),
            "cover": cover,
            "t": t,
            "N": claims,
            "cost": generator.gamma(claims * shape, size / shape),
        }
    )


def test_every_random_term_has_its_relativities(cars, tmp_path):
    frequency = jg.glmm("N ~ zone + (1 | make/version)", cars, exposure="t", zero="~ 1")
    severity = jg.glmm("cost / N ~ zone + (1 | make) + (1 | broker)", cars[cars.N > 0], "gamma", weights="N")
    new = pd.concat(
        [cars[:30], *(cars[:3].assign(**{name: "new"}) for name in ("make", "version", "broker"))]
    )
    new = new.reset_index(drop=True)
    saved = [reloaded(fit, tmp_path / "model", posterior=True) for fit in (frequency, severity)]
    for posterior in (False, True):
        expected = frequency.predict(new, posterior=posterior) * severity.predict(new, posterior=posterior)
        for fits in (saved, (frequency, severity)):
            prices = jg.tariff(*fits, posterior=posterior)
            assert prices.predict(new).tolist() == approx(expected.tolist(), rel=1e-10)
            assert looked_up(prices, new, tmp_path) == approx(expected.to_numpy(), rel=1e-10)
    table = prices.rate_table()
    new_levels = table[table.match == "otherwise"]
    assert set(new_levels.term) == {"make", "version:make", "make (severity)", "broker"}
    assert new_levels.relativity.tolist() == [1] * 4
    assert prices.predicted_cost == approx(prices.predict(cars).sum())
    assert prices.predicted_cost == approx(cars.cost.sum(), rel=0.1)
    claims, sizes = (fit.predict(new, se=True) for fit in (frequency, severity))
    found = jg.tariff(frequency, severity).predict(new, se=True)
    spread = np.hypot(claims.se / claims.estimate, sizes.se / sizes.estimate)
    assert (found.se / found.estimate).tolist() == approx(spread.tolist())
    only_severity = jg.tariff(jg.glm("N ~ zone", cars, exposure="t"), severity, posterior=True)
    assert looked_up(only_severity, new, tmp_path) == approx(only_severity.predict(new).to_numpy())


def test_constant_zeros_scale_the_base_and_a_dispersion_adds_no_term(cars, tmp_path):
    frequency = jg.glm("N ~ zone", cars, exposure="t", zero="~ 1")
    severity = jg.glm("cost / N ~ zone", cars[cars.N > 0], "gamma", weights="N", dispersion="~ cover")
    prices = jg.tariff(frequency, severity)
    coef = frequency.coef
    assert prices.base.frequency == approx(np.exp(coef["Intercept"]) / (1 + np.exp(coef["zero:Intercept"])))
    expected = (frequency.predict(cars[:30]) * severity.predict(cars[:30])).to_numpy()
    assert looked_up(prices, cars[:30], tmp_path) == approx(expected)
    assert prices.predict(cars[["zone", "t"]][:30]).to_numpy() == approx(expected)
    limits = np.exp(frequency.confint().loc["zone[b]"]).tolist()
    assert jg.relativities(frequency).loc[("zone", "b"), ["lower", "upper"]].tolist() == approx(limits)
    assert jg.compare_levels(frequency, "zone").ratio["a", "b"] == approx(np.exp(-coef["zone[b]"]))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("N ~ zone", {"hurdle": "~ 1"}, "product of relativities"),
        ("N ~ zone", {"zero": "~ cover"}, "product of relativities"),
        ("N ~ zone", {"zero": "~ 1 + offset(log(t))"}, "product of relativities"),
        ("N ~ zone + (1 + t | make)", {}, "no random slope"),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_a_price_that_is_no_product_is_refused(cars, formula, options, message):
    fit = (jg.glmm if "|" in formula else jg.glm)(formula, cars, exposure="t", **options)
    severity = jg.glm("cost / N ~ 1", cars[cars.N > 0], "gamma", weights="N")
    for ask in (
        jg.relativities,
        lambda fit: jg.compare_levels(fit, "zone"),
        lambda fit: jg.tariff(fit, severity),
    ):
        with pytest.raises(jg.InputError, match=message):
            ask(fit)
