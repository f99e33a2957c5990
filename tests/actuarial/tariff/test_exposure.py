"""Each way of writing one model gives one price and one set of totals."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg

RATES = {"a": 430 / 3, "b": 1370 / 3}
FREQUENCIES = [
    ("N ~ z", {"exposure": "t"}),
    ("N ~ z + offset(log(t))", {}),
    ("N ~ z + offset(log(days / 365))", {}),
    ("N / t ~ z", {"weights": "t"}),
    ("I(N / t) ~ z", {"weights": "t", "family": "quasipoisson"}),
    ("rate ~ z", {"weights": "t"}),
    ("N ~ z + offset(log(ncd))", {"exposure": "t"}),
    ("N / t ~ z + offset(log(ncd))", {"weights": "t"}),
    ("N ~ z + offset(log(1.05)) + offset(log(t))", {}),
]
SEVERITIES = [
    ("cost / N ~ z", {"weights": "N"}),
    ("average ~ z", {"weights": "N"}),
    ("cost ~ z + offset(log(N))", {"weights": "N"}),
    ("cost ~ z", {"weights": "N", "exposure": "N"}),
    ("cost ~ z + offset(log(number))", {"weights": "N"}),
    ("cost ~ z + offset(log_number)", {"weights": "N"}),
    ("cost ~ z + offset(log(N))", {"family": "quasipoisson"}),
    ("cost / N ~ z + offset(log(index))", {"weights": "N"}),
    ("cost / N ~ z + offset(log(two))", {"weights": "N"}),
    ("average ~ z + offset(log(index))", {"weights": "N"}),
    ("average ~ z + offset(log(two))", {"weights": "N"}),
    ("cost ~ z + offset(log(index)) + offset(log(N))", {"weights": "N"}),
]


@pytest.fixture
def rows(eight):
    more = {"ncd": 0.6, "index": 1.25, "two": 2, "days": 365 * eight.t, "rate": eight.N / eight.t}
    return eight.assign(
        **more, number=eight.N, log_number=np.log(eight.N.clip(lower=1)), average=eight.cost / eight.N
    )


def severity_fit(rows, formula="cost / N ~ z", options=None):
    return jg.glm(formula, rows, **{"family": "gamma", **(options or {"weights": "N"})})


def assert_the_one_price(frequency, severity, rows, folder):
    frequency.save(folder / "f")
    severity.save(folder / "s")
    new = rows.drop(columns=["N", "cost", "rate", "number", "log_number", "average"])
    for prices in (jg.tariff(frequency, severity), jg.tariff(jg.load(folder / "f"), jg.load(folder / "s"))):
        assert prices.predict(new).tolist() == approx((rows.t * rows.z.map(RATES)).tolist())
        assert prices.predict(new, "rate").tolist() == approx(rows.z.map(RATES).tolist())
        assert prices.actual_cost == approx(1800)
    assert jg.tariff(frequency, severity).predicted_cost == approx(1800)


@pytest.mark.parametrize(("formula", "options"), FREQUENCIES)
def test_each_way_of_writing_the_frequency(rows, tmp_path, formula, options):
    fit = jg.glm(formula, rows, **options)
    assert_the_one_price(fit, severity_fit(rows), rows, tmp_path)
    checked = jg.validate(fit)
    assert (checked.actual, checked.expected) == approx((11, 11))
    assert checked.by("z").exposure.tolist() == approx([3, 3])


@pytest.mark.parametrize(("formula", "options"), SEVERITIES)
def test_each_way_of_writing_the_severity(rows, tmp_path, formula, options):
    fit = severity_fit(rows, formula, options)
    assert_the_one_price(jg.glm("N ~ z", rows, exposure="t"), fit, rows, tmp_path)
    if "log_number" not in formula:
        assert (jg.validate(fit).actual, jg.validate(fit, rows).expected) == approx((1800, 1800))


def test_single_claims_with_an_index(rows):
    claims = rows.loc[rows.index.repeat(rows.N)].assign(index=np.linspace(1, 1.5, 11))
    severity = jg.glm("average ~ z + offset(log(index))", claims, "gamma")
    frequency = jg.glm("N ~ z", rows, exposure="t")
    prices = jg.tariff(frequency, severity)
    assert prices.predict(rows).tolist() == approx((frequency.fitted * severity.predict(rows)).tolist())
    listed = prices.rate_table().query("term == 'index'")
    assert listed.relativity.tolist() == approx(listed.value.tolist())
    assert prices.rate_table().exposure_column[0] == "t"


def test_a_tweedie_total_has_the_totals_of_its_rate(rows):
    frame = rows.assign(w=rows.t**0.5)
    as_rate = jg.glm("cost / t ~ z", frame, "tweedie", power=1.5, weights="t")
    as_total = jg.glm("cost ~ z + offset(log(t))", frame, "tweedie", power=1.5, weights="w")
    pd.testing.assert_frame_equal(jg.validate(as_total).by("z"), jg.validate(as_rate).by("z"))
    assert jg.validate(as_total).actual == approx(1800)


def test_two_offsets_that_could_be_the_exposure(rows):
    with pytest.warns(jg.FitWarning, match="first, `ncd`.*`exposure=`"):
        fit = jg.glm("N ~ z + offset(log(ncd)) + offset(log(t))", rows)
    assert "`exposure=`" in fit.summary()
    assert jg.tariff(fit, severity_fit(rows)).predict(rows).sum() == approx(1800)


def test_a_ready_made_rate_beside_an_offset(rows, tmp_path):
    with pytest.warns(jg.FitWarning, match="`t` is taken"):
        fit = jg.glm("rate ~ z + offset(log(ncd))", rows, weights="t")
    assert_the_one_price(fit, severity_fit(rows), rows, tmp_path)


def test_weights_that_repeat_a_policy_are_not_in_its_price(rows):
    fit = jg.glm("N ~ z + offset(log(t))", rows, weights="two")
    prices = jg.tariff(fit, severity_fit(pd.concat([rows, rows])))
    assert (prices.predict(rows).sum(), prices.predicted_cost, prices.actual_cost) == approx(
        (1800, 3600, 3600)
    )


def test_doubt_about_the_number_of_claims(rows):
    frequency = jg.glm("N ~ z", rows, exposure="t")
    severity = jg.glm("cost ~ z + offset(log(number))", rows.query("0 < N < 3"), "gamma")
    with pytest.warns(jg.FitWarning) as caught:
        jg.tariff(frequency, severity)
    assert "`number` is taken as an imposed relativity" in str(caught[0].message)
    with pytest.raises(jg.InputError, match=r"offset\(log\(N\)\)"):
        jg.tariff(frequency, severity_fit(rows, "cost ~ z + offset(log(N * index))"))


def test_a_level_with_no_claims_is_no_price(rows, tmp_path):
    frame = rows.assign(N=rows.N * (rows.z == "a"), cost=rows.cost * (rows.z == "a"))
    with pytest.warns(jg.FitWarning, match="no claims"):
        prices = jg.tariff(jg.glm("N ~ z", frame, exposure="t"), severity_fit(frame, "cost / N ~ 1"))
    with pytest.warns(jg.FitWarning, match="0 or infinity for z b"):
        prices.to_csv(tmp_path / "rates.csv")
    assert pd.read_csv(tmp_path / "rates.csv").note.iloc[-1].startswith("No price")


def test_a_missing_value_that_only_the_severity_reads(rows):
    frame = rows.assign(k=["u", "v", "u", "v", None, "u", "v", "u"])
    frequency = jg.glm("N ~ z", frame, exposure="t")
    with pytest.warns(jg.FitWarning, match="cannot price 1 of"):
        table = jg.tariff(frequency, severity_fit(frame, "cost / N ~ k")).rate_table()
    assert table.query("term == 'k'").exposure.tolist() == [3, 2.5]
    by_k = jg.validate(frequency).by("k")
    assert by_k.exposure.tolist() == [3, 2.5, 0.5]
    assert pd.isna(by_k.index[-1])
    assert jg.validate(frequency).by("z", "k").exposure.sum() == 6


def test_a_rounded_rate_is_still_a_rate(rows):
    frame = rows.assign(t=rows.t * 3, rate=(rows.rate / 3).round(3))
    with pytest.warns(jg.FitWarning, match="`t` is taken"):
        fit = jg.glm("rate ~ z + offset(log(ncd))", frame, "quasipoisson", weights="t")
    assert jg.tariff(fit, severity_fit(rows)).predict(frame).sum() == approx(1800, rel=1e-3)
    with pytest.warns(jg.FitWarning, match="no count, so `ncd` is taken"):
        fit.update(data=frame.assign(rate=frame.rate * 1.05))


def test_a_logged_column_could_be_the_exposure(rows):
    with pytest.warns(jg.FitWarning, match=r"`ncd`, `exp\(log_t\)`"):
        jg.glm("N ~ z + offset(log_t) + offset(log(ncd))", rows.assign(log_t=np.log(rows.t)))


def test_an_index_is_no_number_of_claims(rows):
    severity = severity_fit(rows, options={"weights": "N", "exposure": "index"})
    with pytest.warns(jg.FitWarning, match=r"offset\(log\(index\)\)"):
        jg.tariff(jg.glm("N ~ z", rows, exposure="t"), severity)
