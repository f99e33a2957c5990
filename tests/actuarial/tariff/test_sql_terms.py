"""Terms of every size and type in each database. The rate tables are written here, without a fit."""

import itertools
import sqlite3

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RegularGridInterpolator

import jaxglm as jg
from jaxglm.actuarial.tariff.keys import Key
from jaxglm.actuarial.tariff.rate_table import joined, key_columns
from jaxglm.actuarial.tariff.sql import rates_to_sql

pytestmark = pytest.mark.xdist_group("sql")

NAN = np.nan
SIZES = pytest.mark.parametrize("size", [4, 300], ids=["case", "lists"])
DAY = pd.Timedelta(days=1)
NEW_YEAR = pd.Timestamp("2024-01-01")


class Term:
    """A tariff of one term, with a base of 1. By default its rows have the relativities 1, 2, 3 and so on."""

    def __init__(self, *columns, relativities=None):
        relativities = np.arange(len(columns[0])) + 1.0 if relativities is None else relativities
        rows = pd.concat([key_columns(keys, slot) for slot, keys in enumerate(columns, 1)], axis=1)
        base = pd.DataFrame([{"term": "base premium", "rule": "multiply", "relativity": 1.0}])
        self.rates = joined([base, rows.assign(term="term", rule="lookup", relativity=relativities)])

    def to_sql(self, table="policies", dialect="sqlite"):
        return rates_to_sql(self.rates, {"x", "y", "z"}, table, dialect, "premium")


def labels(values, column="x"):
    return [Key(column, "label", value) for value in values]


def bands(edges, closed="right", column="x"):
    return [Key(column, "band", low=a, high=b, closed=closed) for a, b in itertools.pairwise(edges)]


def points(values, column="x"):
    return [Key(column, "value", value=value) for value in values]


def crossed(*columns):
    return zip(*itertools.product(*columns), strict=True)


@pytest.fixture
def check(priced):
    def check(term, expected, types=None, **columns):
        np.testing.assert_allclose(priced(term, pd.DataFrame(columns), types), expected, rtol=1e-11)

    return check


def test_every_label_of_a_long_lookup_is_found(check):
    odd = ["it's", 'a "b"', "back\\", "100% ?\n:x", "é=1", "", " ", "[", "]", "😀", "P1 ", "{a,b}"]
    known = [*odd, *(f"P{number}" for number in np.random.default_rng(0).permutation(5000))]
    new = ["p1", "P", "P5000", "  ", "P1^_P10", "\U0010ffff", None]
    check(Term(labels(known)), [*range(1, len(known) + 1), *[NAN] * len(new)], x=known + new)


@SIZES
def test_a_label_with_no_price_does_not_take_that_of_a_new_one(check, size):
    keys = [Key("x", "otherwise"), Key("x", "missing"), *labels(range(size))]
    term = Term(keys, relativities=[7, 8, NAN, np.inf, 0, *range(3, size)])
    check(term, [NAN, NAN, 0, 3, 7, 7, 7, 8], x=[0, 1, 2, 3, 2.5, -1, 1e300, NAN])
    check(term, [3, 3, 7, 8], x=["3", "03", "three", None])


@SIZES
def test_text_labels_match_a_column_of_numbers(check, size):
    term = Term(labels(["1", "020", "2.50", *(str(100 + number) for number in range(size)), "5+"]))
    check(term, [1, 2, 3, 5, NAN, NAN], x=[1.0, 20.0, 2.5, 101.0, 5.0, NAN])
    check(term, [1, 2, NAN], x=[1, 20, 5])
    check(term, [1, 2, 3], {"x": "DECIMAL(9, 3)"}, x=[1.0, 20.0, 2.5])
    check(term, [1, 2, NAN, NAN, size + 4], x=["1", "020", "20", "1.0", "5+"])


@SIZES
def test_labels_of_mixed_types_and_fractions(check, size):
    check(Term(labels(["none", 0.5, *range(size)])), [1, 2, 4, NAN], x=["none", "0.5", "1", "None"])
    check(Term(labels(["none", 0.5, *range(size)])), [2, 4, NAN], x=[0.5, 1.0, 0.25])
    tenths = (np.arange(size) / 10).tolist()
    check(Term(labels(tenths)), [*range(1, size + 1), NAN, NAN], x=[*tenths, 0.15, np.nextafter(0.1, 1)])
    check(Term(labels(range(2**60, 2**60 + size))), [1, 2, NAN], x=[2**60, 2**60 + 1, 2**60 - 1])


@pytest.mark.parametrize("known", [[False, True], ["FALSE", "TRUE"]])
def test_truth_values_match_however_they_are_kept(check, known):
    for column in ([True, False], [1, 0], ["True", "false"]):
        check(Term(labels(known)), [2, 1], x=column)


@SIZES
@pytest.mark.parametrize("closed", ["left", "right"])
def test_bands_keep_their_edges_and_gaps(check, size, closed):
    edges = [-np.inf, *np.arange(size) / 10, np.inf]
    inner = np.array(edges[1:-1])
    x = np.concatenate([inner, inner + 1e-15 * inner + 1e-300, inner - 1e-9, [-1e9, 1e9, NAN]])
    expected = pd.cut(x, edges, right=closed == "right", labels=False) + 1
    relativities = [1, *range(3, size + 2)]
    keys = bands(edges, closed)
    term = Term([keys[0], *keys[2:]][::-1], relativities=relativities[::-1])
    check(term, np.where(expected == 2, NAN, expected), x=x)


@SIZES
@pytest.mark.parametrize("closed", ["left", "right"])
def test_bands_of_dates(check, size, closed):
    term = Term(bands([-np.inf, *pd.date_range(NEW_YEAR, periods=size, freq="7D"), np.inf], closed))
    second = pd.Timedelta(seconds=1)
    edge = NEW_YEAR + 7 * DAY
    on_edge = 3 if closed == "left" else 2
    times = [
        pd.Timestamp("1900-01-01"),
        edge - second,
        edge,
        edge + second,
        pd.Timestamp("2200-01-01"),
        pd.NaT,
    ]
    check(term, [1, 2, on_edge, 3, size + 1, NAN], x=times)
    days = ["2024-01-07", "2024-01-08", "2024-01-09", None]
    check(term, [2, on_edge, 3, NAN], {"x": "DATE"}, x=days)
    check(term, [2, on_edge, 3, NAN], x=days)


@SIZES
@pytest.mark.parametrize("as_text", [False, True], ids=["dates", "text"])
def test_labels_of_dates(check, size, as_text):
    known = [NEW_YEAR + DAY * number for number in range(size)]
    term = Term(labels([str(day.date()) for day in known] if as_text else known))
    check(term, [*range(1, size + 1), NAN, NAN, NAN], x=[*known, NEW_YEAR + DAY / 2, NEW_YEAR - DAY, pd.NaT])
    for types in ({"x": "DATE"}, None):
        check(term, [2, NAN, NAN], types, x=["2024-01-02", "2023-12-31", None])


def test_a_time_that_a_database_cannot_compare_is_refused():
    for size, dialect in itertools.product((4, 300), ("sqlite", "duckdb", "postgresql")):
        zoned = pd.date_range(NEW_YEAR, periods=size, tz="UTC")
        for keys in (labels(zoned), bands(zoned)):
            with pytest.raises(jg.InputError, match="cannot compare with the time 2024-01-01"):
                Term(keys).to_sql(dialect=dialect)


@SIZES
def test_cells_of_two_columns_with_a_rate_for_new_ones(check, size):
    x = [*labels(f"zone {number}" for number in range(size)), Key("x", "otherwise")]
    y = [*labels(range(size), "y"), Key("y", "otherwise")]
    rows = {"x": ["zone 0", "zone 3", "zone 3", "new", None, "zone 3"], "y": [0, 3, 2, 3, 3, NAN]}
    check(Term(x, y), [1, 4, size + 1, size + 1, NAN, NAN], **rows)
    check(Term(x[:-1], y[:-1]), [1, 4, NAN, NAN, NAN, NAN], **rows)


@SIZES
def test_labels_crossed_with_bands(check, size):
    term = Term(*crossed(labels("ab"), [*bands(range(size + 1), column="y"), Key("y", "missing")]))
    check(term, [1, size + 1, size + 3, NAN, NAN], x=list("aabbc"), y=[1, NAN, 1.5, 0, 1])


@SIZES
def test_a_single_number_stands_among_bands(check, size):
    check(Term([*labels([0]), *bands(range(size))]), [1, 2, 2, 3, NAN], x=[0, 0.5, 1, 2, -1])


def test_bands_and_points_may_differ_by_level(check):
    x = labels(["a"] * 100 + ["b"] * 50)
    y = bands(range(101), column="y") + bands(range(0, 101, 2), column="y")
    check(Term(x, y), [3, 102], x=["a", "b"], y=[2.5, 2.5])
    term = Term(labels("aaabb"), points([0, 1, 2, 0, 2], "y"), relativities=[1, 4, 1, 1, 9])
    check(term, [2, 3], x=["a", "b"], y=[0.5, 1])


def test_a_long_curve_is_interpolated_in_logs(check):
    rng = np.random.default_rng(1)
    at = np.sort(rng.normal(size=2000))
    logs = rng.normal(size=2000)
    x = np.concatenate([at[::50], at[-1:], rng.normal(scale=2, size=300)])
    term = Term([*points(at), Key("x", "missing")], relativities=[*np.exp(logs), 5])
    check(term, [*np.exp(np.interp(x, at, logs, NAN, NAN)), 5], x=[*x, NAN])


@pytest.mark.parametrize("closed", ["left", "right"])
def test_thousands_of_bands_keep_their_edges(check, closed):
    edges = np.arange(3001) / 8
    x = np.concatenate([edges[::12], edges[::13] + 0.01])
    check(Term(bands(edges, closed)), pd.cut(x, edges, right=closed == "right", labels=False) + 1, x=x)


def test_a_point_beside_one_with_no_price_has_its_own(check):
    check(Term(points([1, 2, 3]), relativities=[2, NAN, 4]), [2, NAN, NAN, 4], x=[1, 1.5, 2, 3])
    check(Term(points([1, 2, 3]), relativities=[0, 0, 4]), [0, 0, 0, 4], x=[1, 1.5, 2, 3])
    check(Term(points([1]), relativities=[2]), [2, NAN], x=[1, 2])


def test_a_surface_for_each_level_is_interpolated_in_both_columns(check):
    rng = np.random.default_rng(2)
    grid = [np.sort(rng.random(45)), np.arange(2), np.sort(rng.random(35))]
    logs = rng.normal(size=(45, 2, 35))
    term = Term(
        *crossed(points(grid[0]), labels([0, 1], "y"), points(grid[2], "z")),
        relativities=np.exp(logs).ravel(),
    )
    rows = np.column_stack([rng.random(300), rng.integers(0, 2, 300), rng.random(300)])
    rows[0] = [grid[0][-1], 1, grid[2][-1]]
    expected = np.exp(RegularGridInterpolator(grid, logs, bounds_error=False)(rows))
    check(term, expected, **dict(zip("xyz", rows.T, strict=True)))


@SIZES
def test_sqlite_reads_a_utf16_file_and_minds_capitals(size):
    database = sqlite3.connect(":memory:")
    database.execute("PRAGMA encoding = 'UTF-16'")
    database.execute("CREATE TABLE policies (x TEXT COLLATE NOCASE)")
    known = [f"{letter}{number}" for letter in "aBéā" for number in range(size)]
    database.executemany("INSERT INTO policies VALUES (?)", [[label] for label in [*known, "A1"]])
    found = [row[-1] for row in database.execute(Term(labels(known)).to_sql())]
    database.close()
    assert found == [*range(1, len(known) + 1), None]


def test_what_no_database_plans_quickly_is_refused_by_name():
    x = labels(["a"] * 2000 + ["b"] * 1000)
    y = bands(range(2001), column="y") + bands(range(0, 2001, 2), column="y")
    with pytest.raises(jg.InputError, match="`term` has 3,000 rows, whose bands or points differ"):
        Term(x, y).to_sql()
    with pytest.raises(jg.InputError, match="`term` has 50,001 bands or points"):
        Term(points(range(50_001))).to_sql()
