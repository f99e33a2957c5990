"""Fits that start from a tariff. The expected values come from an offset worked out by hand."""

import pickle
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglm as jg
from jaxglm.actuarial.tariff.tariff import tariff_from_table
from tests import rating_engine

ZONES = {"a": 0.8, "b": 1.0, "c": 1.3, "d": 1.6, "new": 2.0}
EDGES = [17, 25, 50, np.inf]
AGES = [1.5, 1.0, 0.9]
BANDS = "cut(age, c(17, 25, 50, Inf))"


@pytest.fixture(scope="module")
def current():
    rows = [
        {"term": "base premium", "level": "", "rule": "multiply", "relativity": 0.2, "exposure_column": "t"}
    ]
    for zone, relativity in ZONES.items():
        key = {"column": "zone", "match": "label", "label": zone}
        rows.append({"term": "zone", "level": zone, "rule": "lookup", "relativity": relativity, **key})
    for low, high, relativity in zip(EDGES, EDGES[1:], AGES, strict=False):
        key = {"column": "age", "match": "band", "from": low, "to": high, "closed": "right"}
        rows.append({"term": "age", "level": f"to {high}", "rule": "lookup", "relativity": relativity, **key})
    return tariff_from_table(pd.DataFrame(rows))


@pytest.fixture(scope="module")
def policies():
    """Zone a has moved from the current tariff, zone d is thin, and no policy is in the zone "new"."""
    random = np.random.default_rng(3)
    size = 6000
    rows = pd.DataFrame(
        {
            "zone": random.choice(list("abcd"), size, p=[0.33, 0.33, 0.33, 0.01]),
            "age": random.integers(18, 80, size),
            "kw": random.uniform(40, 200, size),
            "sex": random.choice(["F", "M"], size),
            "t": random.uniform(0.2, 1, size),
            "garage": random.integers(0, 30, size),
        }
    )
    rows["rate"] = 0.2 * rows.zone.map(ZONES) * pd.cut(rows.age, EDGES, labels=AGES).astype(float)
    moved = np.where(rows.zone == "a", 1.8, 1) * np.exp(0.3 * random.normal(size=30))[rows.garage]
    rows["N"] = random.poisson(rows.rate * rows.t * moved)
    rows["cost"] = random.gamma(2 * rows.N, 500)
    return rows


def by_the_table(prices, policies, folder):
    prices.to_csv(folder / "rates.csv")
    return rating_engine.premiums(rating_engine.read_csv(folder / "rates.csv"), policies)


def test_a_table_prices_as_by_hand(current, policies):
    assert_allclose(current.predict(policies), policies.rate * policies.t, 1e-13)
    assert_allclose(current.predict(policies.drop(columns="t"), "rate"), policies.rate, 1e-13)
    assert (current.frequency, current.severity, current.base_premium) == (None, None, 0.2)
    assert current.relativities.relativity["zone"].to_dict() == ZONES
    assert "read from a table" in str(current)


def test_a_table_names_what_it_cannot_price(current):
    rows = {"zone": ["b", "x", None, "b"], "age": [25, 30, 30, 17], "t": [1, 1, 1, 1]}
    with pytest.raises(jg.InputError, match="2 rows.*`zone` has no relativity for 'x'"):
        current.predict(rows)
    assert_allclose(current.predict(rows, unseen="nan"), [0.3, np.nan, np.nan, np.nan])
    assert current.predict({"zone": [None], "age": [30], "t": [1]}).isna().all()
    with pytest.raises(jg.InputError, match="no standard errors"):
        current.predict(rows, se=True)


def test_a_table_is_adjusted_saved_and_validated(current, policies, tmp_path):
    changed = current.adjust({"zone": {"c": 1.44}, "age": {"to 25": 2}}, digits=1).rebalance(policies, "N")
    wanted = policies.rate * policies.t * np.where(policies.zone == "c", 1.4 / 1.3, 1)
    wanted *= np.where(policies.age <= 25, 2 / 1.5, 1)
    wanted *= policies.N.sum() / wanted.sum()
    changed.save(tmp_path / "tariff.json")
    for prices in (changed, jg.load(tmp_path / "tariff.json"), pickle.loads(pickle.dumps(changed))):
        assert_allclose(prices.predict(policies), wanted, 1e-12)
        assert_allclose(by_the_table(prices, policies[:200], tmp_path), wanted[:200], 1e-12)
    levels = jg.validate(changed, policies, "N").levels
    assert_allclose(levels.expected["zone"][:4], wanted.groupby(policies.zone).sum())
    assert_allclose(levels.actual["age"], policies.N.groupby(pd.cut(policies.age, EDGES)).sum())
    assert_allclose(jg.impact(changed, current, policies).table.exposure.sum(), policies.t.sum())


@pytest.mark.parametrize(
    "terms, options",
    [
        ("zone", {}),
        ("1", {}),
        (f"zone * sex + {BANDS}", {"base": "largest"}),
        ("cut(age, c(0, 30, 100)) + log(kw)", {"family": "nb2"}),
        ("zone + s(age)", {"subset": "kw > 60"}),
        ("zone + steps(age)", {"penalty": jg.lasso(8)}),
        ("sex", {"zero": "~ 1"}),
        ("sex + (1 | garage)", {}),
    ],
)
def test_a_prior_is_an_offset_that_every_price_holds(current, policies, tmp_path, terms, options):
    fitter = jg.glmm if "|" in terms else jg.glm
    fit = fitter(f"N ~ {terms}", policies, exposure="t", prior=current, **options)
    by_hand = fitter(f"N ~ {terms} + offset(log(rate))", policies, exposure="t", **options)
    assert_allclose(fit.coef[by_hand.coef.index], by_hand.coef, 1e-6, 1e-7)
    assert_allclose(fit.loglik, by_hand.loglik)
    some = policies[policies.kw > 61].drop(columns="rate")[:200]
    wanted = by_hand.predict(policies.loc[some.index])
    fit.save(tmp_path / "fit.json")
    saved = jg.load(tmp_path / "fit.json")
    for own in (fit, saved, saved.refit(policies)):
        assert_allclose(own.predict(some), wanted, 1e-5)
    for own in (fit, saved):
        assert_allclose(by_the_table(jg.tariff(own), some, tmp_path), wanted, 2e-4)
    with closing(sqlite3.connect(":memory:")) as database:
        some.to_sql("policies", database, index=False)
        assert_allclose(pd.read_sql(jg.tariff(fit).to_sql(), database).premium, wanted, 2e-4)


def test_the_same_terms_with_no_penalty_forget_the_prior(current, policies):
    formula = f"N ~ zone + {BANDS}"
    plain = jg.glm(formula, policies, exposure="t")
    fit = jg.glm(formula, policies, exposure="t", prior=current)
    pd.testing.assert_frame_equal(jg.relativities(fit), jg.relativities(plain), rtol=1e-6)
    assert_allclose(jg.tariff(fit).base, jg.tariff(plain).base, 1e-6)


@pytest.mark.parametrize("base", ["a", "b", "d"])
def test_a_level_keeps_its_rate_until_its_claims_move_it(current, policies, base):
    """With no intercept, a level's claims are those of the prior, moved to within the strength of its own."""
    strength = 30
    sums = policies.assign(prior=policies.rate * policies.t).groupby("zone")[["N", "prior"]].sum()
    moved = np.clip(sums.prior, sums.N - strength, sums.N + strength) / sums.prior
    assert (moved == 1).any() and (moved != 1).any()
    options = {"penalty": jg.lasso(strength), "base": {"zone": base}}
    prices = jg.tariff(jg.glm("N ~ 0 + zone", policies, exposure="t", prior=current, **options))
    wanted = pd.Series(ZONES) * moved.reindex(list(ZONES), fill_value=1)
    assert_allclose(prices.relativities.relativity["zone"], wanted, 1e-6)
    assert_allclose(prices.base_premium, 0.2)
    assert_allclose(prices.predict({"zone": ["new"], "age": [30]}, "rate"), 0.4)
    with_intercept = jg.glm("N ~ zone", policies, exposure="t", prior=current, **options)
    table = jg.relativities(with_intercept).relativity
    assert_allclose(table["zone"][["d", "new"]], [1.6, 2.0])
    assert_allclose(table["age"], AGES)
    assert_allclose(jg.relax(with_intercept).fitted.sum(), policies.N.sum())


def test_a_fit_is_a_prior_exactly_even_beyond_its_range(policies, tmp_path):
    old = jg.glm("N ~ zone + ns(kw, 3) + poly(age, 2)", policies[:3000], exposure="t")
    fit = jg.glm("N / t ~ sex + age + kw", policies, weights="t", prior=old)
    rows = policies.assign(rate=old.predict(policies, "rate"))
    by_hand = jg.glm("N ~ sex + age + kw + offset(log(rate))", rows, exposure="t")
    assert_allclose(fit.coef, by_hand.coef, 1e-6)
    prices = jg.tariff(fit)
    assert list(prices.relativities.index.unique("term")) == ["sex", "age", "kw", "zone", "kw (prior)"]
    some = policies[:200]
    assert_allclose(by_the_table(prices, some, tmp_path), by_hand.fitted[:200], 3e-4)
    again = jg.glm("N ~ 1", policies, exposure="t", prior=prices.adjust({"zone": {"d": 1}}, loading=3))
    again.save(tmp_path / "fit.json")
    wanted = by_hand.fitted / np.where(policies.zone == "d", np.exp(old.coef["zone[d]"]), 1)
    assert_allclose(
        jg.load(tmp_path / "fit.json").predict(policies), wanted * policies.N.sum() / wanted.sum()
    )


def test_both_fits_of_a_tariff_may_have_a_prior(current, policies, tmp_path):
    claims = policies[policies.N > 0]
    old = jg.glm("cost / N ~ zone + sex", claims[:400], "gamma", weights="N")
    frequency = jg.glm("N ~ zone", policies, exposure="t", prior=current)
    severity = jg.glm("cost / N ~ 1", claims, "gamma", weights="N", prior=old)
    prices = jg.tariff(frequency, severity)
    wanted = frequency.fitted * severity.predict(policies)
    assert_allclose(prices.predicted_cost, wanted.sum())
    assert_allclose(by_the_table(prices, policies[:200], tmp_path), wanted[:200])
    assert_allclose(prices.relativities.severity["sex"], [1, np.exp(old.coef["sex[M]"])])
    rounded = prices.adjust({"zone": {"b": 0.77}}, digits=2)
    assert rounded.relativities.relativity["zone", "b"] == 0.77
    assert_allclose(by_the_table(rounded, policies[:200], tmp_path), rounded.predict(policies[:200]))


@pytest.mark.parametrize("kind", ["csv", "parquet", "dask"])
def test_a_prior_reads_any_table(current, policies, tmp_path, kind):
    if kind == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(policies, npartitions=3)
    else:
        data = tmp_path / f"policies.{kind}"
        getattr(policies, f"to_{kind}")(data, index=False)
    fit = jg.glm("N ~ sex", data, exposure="t", prior=current)
    sums = policies.assign(prior=policies.rate * policies.t).groupby("sex")[["N", "prior"]].sum()
    wanted = policies.rate * policies.t * policies.sex.map(sums.N / sums.prior)
    assert_allclose(np.asarray(fit.predict(data)), wanted, 1e-7)
    assert_allclose(jg.relativities(fit).exposure["zone"][:4], policies.groupby("zone").t.sum())


def test_later_questions_keep_the_prior(current, policies):
    rows = policies[["N", "t", "zone", "age", "sex", "kw"]]
    fit = jg.glm("N ~ sex", rows, exposure="t", prior=current)
    by_hand = jg.glm("N ~ sex + offset(log(rate))", policies, exposure="t")
    for question in (
        lambda own: own.update(". ~ . + zone").coef,
        lambda own: own.update(family="quasipoisson").se,
        lambda own: own.null_deviance,
        lambda own: jg.validate(own, policies[:1000]).deviance,
        lambda own: jg.screen(own, ["zone", "kw"]).statistic,
        lambda own: jg.anova(own).pvalue,
    ):
        assert_allclose(question(fit), question(by_hand), 1e-6)
    assert set(jg.screen(fit).index) == {"zone", "age", "kw"}
    assert_allclose(jg.glm("N ~ sex", rows, **fit.settings).coef, fit.coef)
    assert_allclose(fit.update(prior=None).coef, jg.glm("N ~ sex", rows, exposure="t").coef)
    assert "changes from its rates" in str(fit.summary())


def test_rows_that_the_prior_cannot_price(current, policies):
    rows = policies.copy()
    rows.loc[:4, "zone"] = "x"
    rows.loc[5:7, "age"] = np.nan
    with pytest.raises(jg.InputError, match="no price for 5 rows.*'x'"):
        jg.glm("N ~ sex", rows, exposure="t", prior=current)
    fit = jg.glm("N ~ sex", rows, exposure="t", prior=current, subset="zone != 'x'")
    assert fit.nobs == len(rows) - 8
    assert fit.predict(rows, unseen="nan").isna().sum() == 8
    with pytest.raises(jg.InputError, match="`age` is missing in 3 rows"):
        jg.glm("N ~ sex", rows[5:], exposure="t", prior=current, missing="raise")


def test_a_prior_that_does_not_suit_is_refused(current, policies):
    with pytest.raises(jg.InputError, match='Add `exposure="t"`'):
        jg.glm("N ~ sex", policies, prior=current)
    with pytest.raises(jg.InputError, match="needs the log link"):
        jg.glm("cost ~ sex", policies, "gaussian", prior=current)
    with pytest.raises(jg.InputError, match="must be a tariff or a fit, not a str"):
        jg.glm("N ~ sex", policies, exposure="t", prior="rate")
    with pytest.warns(jg.FitWarning):
        free = jg.glm("N ~ zone", policies.assign(N=policies.N * (policies.zone != "d")), exposure="t")
    with pytest.warns(jg.FitWarning), pytest.raises(jg.InputError, match="rate is 0 or infinite"):
        jg.glm("N ~ sex", policies, exposure="t", prior=free)
    old = jg.glm("N ~ offset(log(rate))", policies, exposure="t")
    with pytest.warns(jg.FitWarning, match="counts twice"):
        jg.glm("N ~ offset(log(rate))", policies, exposure="t", prior=old)
    with pytest.warns(jg.FitWarning, match="binds the change"):
        fit = jg.glm("N ~ zone", policies, exposure="t", prior=current, restrict={"zone": {"b": 1}})
    with pytest.raises(jg.InputError, match="only the changes"):
        jg.compare_levels(fit, "zone")


def test_an_effect_that_would_count_twice_is_warned_of(current, policies):
    claims = policies[policies.N > 0]
    premiums = current.adjust(loading=1000)
    frequency = jg.glm("N ~ 1", policies, exposure="t", prior=premiums)
    with pytest.warns(jg.FitWarning, match="same prior"):
        jg.tariff(frequency, jg.glm("cost / N ~ 1", claims, "gamma", weights="N", prior=premiums))
    with pytest.warns(jg.FitWarning, match="size of claims by `zone`"):
        jg.tariff(frequency, jg.glm("cost / N ~ zone + sex", claims, "gamma", weights="N"))
    rows = policies.assign(ncd=np.where(policies.sex == "F", 0.7, 1))
    exported = jg.tariff(jg.glm("N ~ offset(log(ncd))", rows, exposure="t")).rate_table()
    with pytest.warns(jg.FitWarning, match="counts twice"):
        jg.glm("N ~ offset(log(ncd))", rows, exposure="t", prior=jg.read_tariff(exported))


def test_a_missing_value_keeps_its_rate(policies):
    table = pd.DataFrame({"term": ["base premium", *["sex"] * 3], "level": [None, "F", "M", "(missing)"]})
    old = jg.read_tariff(table.assign(relativity=[0.2, 1, 1.125, 1.005]), exposure="t")
    rows = policies.assign(sex=policies.sex.where(policies.index % 10 > 0))
    fit = jg.glm("N ~ addNA(sex)", rows, exposure="t", prior=old, penalty=jg.lasso(1e4))
    assert fit.nobs == len(rows)
    assert_allclose(jg.relativities(fit).relativity, [1, 1.125, 1.005])
    assert jg.tariff(fit).adjust(digits=2).relativities.relativity.tolist() == [1, 1.13, 1.01]


def test_rebalancing_counts_a_row_as_often_as_it_occurs(policies):
    rows = policies.assign(k=np.where(policies.N > 0, 1, 3))
    prices = jg.tariff(jg.glm("N ~ zone", rows, exposure="t", freq_weights="k"))
    assert_allclose(prices.rebalance(rows, "N").base_premium, prices.base_premium)
    assert_allclose(prices.rebalance(rows, 500).predict(rows) @ rows.k, 500)
    assert_allclose(prices.rebalance(policies, 500).predict(rows).sum(), 500)


def test_the_report_warns_of_claims_against_money(current, policies, tmp_path):
    jg.report(current, tmp_path / "report.html", policies[:500], actual="cost")
    assert "may be in different units" in (tmp_path / "report.html").read_text(encoding="utf-8")
