"""The query of `to_sql`, run in each database and compared with `predict`."""

import contextlib
import sqlite3

import numpy as np
import pandas as pd
import pytest

import jaxglm as jg

pytestmark = pytest.mark.xdist_group("sql")

ODD = 'zone "a"; --'
ZONES = ["it's", 'a "b"', "back\\", "100% ?\n:x", "é=1", "01", "1"]


@pytest.fixture(scope="module")
def policies():
    rng = np.random.default_rng(1)
    size = 1500
    rows = pd.DataFrame(
        {
            ODD: rng.choice(ZONES, size),
            "grade": rng.integers(1, 4, size),
            "garage": rng.random(size) < 0.5,
            "age": rng.integers(18, 80, size),
            "kw": rng.uniform(40, 200, size),
            "seats": rng.integers(2, 8, size),
            "start": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 4, size), "D"),
            "days": rng.integers(100, 365, size),
            "t": rng.uniform(0.5, 1, size),
        }
    )
    rows["N"] = 1 + rng.poisson(rows.t * rows.age / 20)
    return rows.assign(cost=rng.gamma(2 * rows.N, rows.kw))


def tariff_of(policies, terms, **options):
    frequency = jg.glm(f"N ~ {terms}", policies)
    return jg.tariff(frequency, jg.glm("cost / N ~ garage", policies, "gamma", weights="N"), **options)


@pytest.fixture(scope="module")
def plain(policies):
    return tariff_of(policies, f"`{ODD}` + cut(age, c(0, 30, Inf)) + log(kw) + offset(log(t))")


@pytest.fixture(
    scope="module",
    params=[
        (f"`{ODD}` * factor(grade) + cut(age, c(0, 30, 50, Inf)) + offset(log(days / 365))", 1e-11),
        ("cut(age / seats, c(0, 7.5, 10, Inf), right = FALSE) + I(start >= '2020-01-03')", 1e-11),
        ("ns(age, 3) * garage + factor(start) + offset(log(t))", 1e-11),
        (
            "factor(ifelse(start > '2020-01-03', 'late', ifelse(start < '2020-01-02', 'early', 'mid'))) * "
            "garage",
            1e-11,
        ),
        ("log(kw) * seats + offset(log(t))", 3e-4),
    ],
    ids=["labels", "ratio and dates", "whole numbers", "bands of dates", "surface"],
)
def case(request, policies):
    terms, tolerance = request.param
    return tariff_of(policies, terms), tolerance


def test_the_query_gives_the_premiums_of_predict(priced, case, policies):
    tariff, tolerance = case
    ends = [policies[name].agg(end) for name in ("age", "kw") for end in ("idxmin", "idxmax")]
    rows = policies.loc[[*range(100), *ends]]
    np.testing.assert_allclose(priced(tariff, rows), tariff.predict(rows), rtol=tolerance, equal_nan=False)


def test_the_query_of_a_saved_tariff_keeps_its_changes(priced, policies, tmp_path):
    fitted = tariff_of(policies, "garage + factor(grade) + offset(log(t))")
    fitted.adjust({"grade": {2: 3.0}}).rebalance(policies, "cost").save(tmp_path / "tariff.json")
    changed = jg.load(tmp_path / "tariff.json")
    rows = policies.head(50)
    assert not np.isclose(changed.predict(rows), fitted.predict(rows)).any()
    np.testing.assert_allclose(priced(changed, rows), changed.predict(rows), rtol=1e-11, equal_nan=False)


def test_a_policy_with_no_price_is_null(priced, plain, policies):
    rows = policies.head(10).astype({"age": float})
    faults = [(ODD, "new"), (ODD, None), ("age", np.nan), ("age", 0), ("kw", 39), ("kw", 201), ("kw", np.nan)]
    for place, (name, value) in enumerate([*faults, ("t", np.nan), ("t", -1)]):
        rows.loc[place, name] = value
    assert np.isnan(priced(plain, rows)).tolist() == [True] * 9 + [False]


def test_a_new_group_has_the_a_priori_price(priced):
    rng = np.random.default_rng(2)
    fleet = np.repeat(np.arange(20), 10)
    rows = pd.DataFrame({"fleet": fleet + 2**60, "N": rng.poisson(rng.gamma(2, 2, 20)[fleet])})
    rows["cost"] = rng.gamma(2 * rows.N, 100)
    severity = jg.glm("cost / N ~ 1", rows, "gamma", weights="N")
    tariff = jg.tariff(jg.glmm("N ~ 1 + (1 | fleet)", rows), severity, posterior=True)
    new = pd.DataFrame({"fleet": np.arange(22) + 2**60})
    np.testing.assert_allclose(priced(tariff, new), tariff.predict(new), rtol=1e-11, equal_nan=False)


def test_sqlite_needs_no_maths_functions_and_takes_no_text_for_zero(plain, policies):
    rows = policies.head(3).drop(columns="start").astype({"t": str})
    rows.loc[0, "t"] = ""
    with contextlib.closing(sqlite3.connect(":memory:")) as db:
        for function in ("exp", "ln", "log"):
            db.create_function(function, 1, lambda _: None)
        rows.to_sql("policies", db)
        found = pd.read_sql(plain.to_sql(("main", "policies"), name="new"), db)["new"]
    np.testing.assert_allclose(found, [np.nan, *plain.predict(policies[1:3])], rtol=2e-4)


def test_what_sql_cannot_express_is_refused_by_name(policies, plain):
    with pytest.raises(jg.InputError, match=r"cannot express `sqrt\(days\)`"):
        tariff_of(policies, "garage + offset(log(sqrt(days)))").to_sql()
    with pytest.raises(jg.InputError, match=r"cannot express `log\(kw\) / seats`"):
        tariff_of(policies, "cut(log(kw) / seats, 3)").to_sql()
    with pytest.raises(jg.InputError, match="`dialect` must be one of"):
        plain.to_sql(dialect="oracle")
    with pytest.raises(jg.InputError, match="`table` must be a name"):
        plain.to_sql(policies)
    with pytest.raises(jg.InputError, match="null character"):
        plain.to_sql("a\0b")


def typed(levels, relativities):
    rows = {"term": ["base premium", *["z"] * len(levels)], "level": [None, *levels]}
    return jg.read_tariff(pd.DataFrame({**rows, "relativity": [100, *relativities]}))


def test_a_narrow_float_on_an_edge_stays_in_its_band(priced):
    prices = typed(["(0, 1.1]", "(1.1, 2.2]", "(2.2, 9]"], [1, 2, 3])
    assert priced(prices, pd.DataFrame({"z": [1.1, 2.2, 2.3]}), {"z": "REAL"}).tolist() == [100, 200, 300]


def test_a_known_level_in_another_spelling_is_no_new_level(priced):
    numbered = typed([1, 0, "(new level)"], [2, 1, 5])
    assert priced(numbered, pd.DataFrame({"z": [True, False]})).tolist() == [200, 100]
    named = typed(["A", "(new level)"], [2, 5])
    assert priced(named, pd.DataFrame({"z": ["A ", "a"]})).tolist() == [200, 500]


def test_a_step_between_whole_numbers_is_not_interpolated(priced):
    prices = jg.tariff(jg.glm("N ~ floor(age / 10)", {"age": [18, 19, 20, 21], "N": [8, 8, 2, 2]}))
    quotes = pd.DataFrame({"age": [19, 19.9, 20]})
    np.testing.assert_allclose(priced(prices, quotes), [8, np.nan, 2])
    read = jg.read_tariff(prices.rate_table())
    np.testing.assert_allclose(read.predict(quotes, unseen="nan"), [8, np.nan, 2])
