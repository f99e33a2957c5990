"""Adjusting, saving and validating a tariff."""

import numpy as np
import pytest
from pytest import approx

import jaxglm as jg
from tests.actuarial.tariff.test_one_price import looked_up, reloaded


@pytest.fixture
def prices(eight):
    """The yearly premiums are 430 / 3 in zone a, and 1370 / 3 in zone b."""
    severity = jg.glm("cost / N ~ z", eight, "gamma", weights="N")
    return jg.tariff(jg.glm("N ~ z", eight, exposure="t"), severity)


def test_a_set_relativity_is_in_every_price(prices, eight, tmp_path):
    adjusted = prices.adjust({"z": {"b": 2.5}}, loading=1.2)
    expected = eight.t * np.where(eight.z == "a", 172, 430)
    for own in (adjusted, reloaded(adjusted, tmp_path / "t")):
        np.testing.assert_allclose(own.predict(eight), expected, rtol=1e-7)
        np.testing.assert_allclose(looked_up(own, eight, tmp_path), expected, rtol=1e-7)
        assert own.relativities.relativity.tolist() == [1, 2.5]
        assert (own.base_premium, own.predicted_cost) == approx((172, 1806))
        assert "`z` at b was set to 2.5" in str(own)
    assert prices.base_premium == approx(430 / 3)
    assert adjusted.rebalance(eight, "cost").base_premium == approx(1800 / 10.5)


def test_bands_cells_and_whole_numbers_can_be_set(policies, tmp_path):
    fit = jg.glm("N ~ zone * garage + cut(kw, c(0, 99, Inf)) + age + score", policies, exposure="t")
    prices = jg.tariff(fit)
    changes = {"zone:garage": {("01", True): 1.5}, "kw": {"(0,99]": 2}, "age": {30: 3}}
    adjusted = prices.adjust(changes)
    rows = policies[:300]
    before = prices.rate_table().query("term == 'age' and value == 30").relativity.item()
    ratio = np.where((rows.zone == "01") & rows.garage, 1.5, 1) * np.where(rows.kw <= 99, 2, 1)
    expected = fit.predict(rows) * ratio * np.where(rows.age == 30, 3 / before, 1)
    np.testing.assert_allclose(reloaded(adjusted, tmp_path / "t").predict(rows), expected, rtol=1e-10)
    np.testing.assert_allclose(looked_up(adjusted, rows, tmp_path), expected, rtol=1e-10)
    with pytest.raises(jg.InputError, match="`score` is a curve"):
        prices.adjust({"score": {0: 2}})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda prices, _: prices.adjust({"y": {"a": 1}}), "no term `y`"),
        (lambda prices, _: prices.adjust({"z": {"c": 1}}), "`z` has no single level 'c'"),
        (lambda prices, _: prices.adjust({"z": {"a": -1}}), "`z` at a must be a number above 0"),
        (lambda prices, _: prices.adjust({"z": 2}), "must map each column"),
        (lambda prices, _: prices.adjust({"z": {"a": 0.01}}, digits=1), "`z` at a to 0"),
        (lambda prices, _: prices.adjust(loading=np.nan), "`loading`"),
        (lambda prices, rows: prices.adjust(loading=2).predict(rows, se=True), "no standard errors"),
        (lambda prices, rows: prices.rebalance(rows, "z"), "column of numbers"),
        (lambda prices, rows: prices.rebalance(rows.assign(c=[1, None] * 4), "c"), "`c` is missing"),
        (lambda prices, rows: jg.validate(prices, rows.assign(z="c")), "`z`"),
        (lambda prices, _: jg.validate(prices), "needs `data`"),
    ],
)
def test_mistakes_are_named(prices, eight, ask, message):
    with pytest.raises(jg.InputError, match=message):
        ask(prices, eight)


def test_a_damaged_file_is_refused(prices, tmp_path):
    prices.save(tmp_path / "t")
    text = (tmp_path / "t").read_text()
    for damaged, message in [(text[:200], "cut off"), (text.replace("0.95", "0.9"), "checksum")]:
        (tmp_path / "t").write_text(damaged)
        with pytest.raises(jg.InputError, match=message):
            jg.load(tmp_path / "t")


def test_rows_without_a_price_leave_both_totals(prices):
    rows = {"z": list("abcb"), "t": [3, 3, 1, 3], "cost": [100, 900, 5000, 2000], "k": list("uuvv")}
    with pytest.warns(jg.FitWarning, match="1 row with no price.* 5,000 in `cost`"):
        checked = jg.validate(prices, rows, unseen="nan", groups=3)
    assert (checked.rows, checked.unpriced, checked.actual) == (3, 1, 3000)
    assert checked.expected == approx(430 + 2 * 1370)
    assert checked.gini == approx(1 / 3 - 100 / 3000)
    assert checked.lift.actual.tolist() == approx([100, 1450, 1450])
    assert checked.levels.expected.tolist() == approx([430, 2740])
    assert checked.cells.actual.tolist() == [100, 2900]
    assert checked.by("k").expected.tolist() == approx([1800, 1370])
    assert "Deviance" not in str(checked)


def test_posteriors_are_saved_rounded_and_validated(panel, tmp_path):
    fit = jg.glmm("n ~ a + b + (1 | policy)", panel, exposure="t", mixing="gamma")
    prices = jg.tariff(fit, posterior=True)
    expected = fit.predict(panel, posterior=True)
    np.testing.assert_array_equal(reloaded(prices, tmp_path / "t").predict(panel), prices.predict(panel))
    for own in (fit, prices, jg.tariff(fit)):
        checked = jg.validate(own, panel[:50], posterior=True)
        assert checked.by("policy").expected.sum() == approx(expected[:50].sum())
    rounded = reloaded(prices.adjust(digits=2), tmp_path / "t")
    relativities = rounded.rate_table().relativity[1:]
    assert relativities.equals(relativities.round(2))
    np.testing.assert_allclose(looked_up(rounded, panel[:50], tmp_path), rounded.predict(panel[:50]))
    assert reloaded(jg.tariff(fit), tmp_path / "t").frequency._posterior is None
