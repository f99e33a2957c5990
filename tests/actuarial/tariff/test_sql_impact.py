"""The capped premiums of `Impact.to_sql`, in each database."""

import numpy as np
import pandas as pd
import pytest

import jaxglm as jg
from jaxglm.actuarial.tariff.tariff import tariff_from_table
from tests.databases import TABLE

pytestmark = pytest.mark.xdist_group("sql")


@pytest.fixture(scope="module")
def book(policies):
    rows = policies[["zone", "garage", "age", "t", "N", "cost"]].head(600)
    charged = rows.t * rows.cost.sum() / rows.t.sum() * np.linspace(0.7, 1.3, len(rows))
    charged[:3] = [np.nan, 0, np.nan]
    return rows.assign(charged=charged)


@pytest.fixture(scope="module")
def sides(book):
    frequency = jg.glm("N ~ zone + ns(age, 3)", book, exposure="t")
    severity = jg.glm("cost / N ~ garage", book[book.N > 0], "gamma", weights="N")
    prices = jg.tariff(frequency, severity)
    return {
        "tariff": prices,
        "table": tariff_from_table(prices.adjust(digits=1).rate_table()),
        "changes": jg.glm("cost ~ factor(age > 50)", book, "tweedie", power=1.5, exposure="t", prior=prices),
        "rate": jg.glm("cost / t ~ garage + age", book, "tweedie", power=1.5, weights="t"),
        "column": "charged",
    }


@pytest.mark.parametrize(
    ("new", "old", "cap"),
    [
        ("tariff", "column", (-0.1, 0.15)),
        ("tariff", "rate", (None, 0.1)),
        ("rate", "tariff", (-0.05, None)),
        ("column", "tariff", (-0.2, 0.2)),
        ("changes", "table", (-0.03, 0.03)),
        ("rate", "column", None),
    ],
)
def test_the_query_gives_the_premiums_of_impact(priced, sides, book, new, old, cap):
    rows = book.assign(zone=book.zone.where(book.index != 5), age=book.age.where(book.index != 2))
    with pytest.warns(jg.FitWarning):
        found = jg.impact(sides[new], sides[old], rows, cap=cap)
    assert cap is None or found.factor != 1
    np.testing.assert_allclose(priced(found, rows), found.premium, rtol=1e-11)


def test_a_column_called_premium_gives_way_to_the_new_one(database):
    rows = pd.DataFrame({"new": [70.0, 100, 130], "premium": 100})
    database.load(rows)
    query = jg.impact("new", "premium", rows, cap=(-0.1, 0.15)).to_sql(TABLE, database.dialect)
    found = database.connection.execute(f"SELECT premium_before, premium FROM ({query}) AS q").fetchall()
    np.testing.assert_allclose(found, [[100, 90], [100, 95], [100, 115]])


def test_a_cap_that_the_query_cannot_work_out_gives_no_premium(priced, sides, book):
    rows = book[3:].assign(age=np.where(book.index[3:] == 3, 95, book.age[3:]))
    found = jg.impact("charged", sides["tariff"], rows, cap=(-0.2, 0.2))
    with pytest.warns(jg.FitWarning, match="NULL in 1 row of the data, where `age` is outside 18 to 89"):
        premiums = priced(found, rows)
    np.testing.assert_allclose(premiums, [np.nan, *found.premium[1:]], rtol=1e-11)


def test_a_cell_that_only_predict_prices_gives_no_premium(priced):
    rows = pd.DataFrame({"a": list("xxy"), "b": list("uvu"), "y": [2, 3, 4], "new": [2.0, 3, 4]})
    quotes = pd.concat(
        [rows, pd.DataFrame({"a": ["y"], "b": ["v"], "y": [0], "new": [9.0]})], ignore_index=True
    )
    with pytest.warns(jg.FitWarning):
        found = jg.impact("new", jg.glm("y ~ a * b", rows), quotes, cap=(-0.3, 0.3))
        premiums = priced(found, quotes)
    assert found.premium[3] < 9
    np.testing.assert_allclose(premiums, [*found.premium[:3], np.nan], rtol=1e-11)


def test_values_are_refused_only_where_the_query_needs_them(priced):
    rows = pd.DataFrame({"new": [70.0, 100, 130]})
    old = np.full(3, 100.0)
    assert priced(jg.impact("new", old, rows), rows).tolist() == [70, 100, 130]
    with pytest.raises(jg.InputError, match="`old` was given to `impact` as values"):
        jg.impact("new", old, rows, cap=(-0.1, 0.15)).to_sql()
    with pytest.raises(jg.InputError, match="`new` was given to `impact` as values"):
        jg.impact(old, "new", rows).to_sql()
