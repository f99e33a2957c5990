"""Impact, caps and double lift, against hand arithmetic and brute force."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxglm as jg

# The rates are 2 and 6 claims a year, at 100 and 200 each: 200 and 1,200 a year, or 700 for all.
ROWS = pd.DataFrame(
    {
        "zone": list("aaabbb"),
        "t": [1, 1, 2, 1, 1, 2],
        "N": [0, 6, 2, 0, 14, 10],
        "cost": [0, 500, 300, 0, 3000, 1800],
        "paid": [700, 700, 1400, 700, 700, 1400],
    },
    index=[9, 9, 7, 3, 1, 5],
)
PREMIUMS = [200, 200, 400, 1200, 1200, 2400]


@pytest.fixture(scope="module")
def prices():
    severity = jg.glm("cost / N ~ zone", ROWS, "gamma", weights="N")
    return jg.tariff(jg.glm("N ~ zone", ROWS, exposure="t"), severity)


def test_a_tariff_against_a_column(prices):
    found = jg.impact(prices, "paid", ROWS)
    assert found.change.index.equals(ROWS.index)
    assert_allclose(found.premium, PREMIUMS)
    assert_allclose(found.change, np.repeat([-5 / 7, 5 / 7], 3))
    expected = [[3, 4, 2800, 800, -5 / 7], [3, 4, 2800, 4800, 5 / 7]]
    assert_allclose(found.by("zone"), expected)
    assert_allclose(found.table.loc[["below -50%", "above +50%"]], expected)
    assert_allclose(found.by("zone", "t > 1").new, [400, 400, 2400, 2400])
    assert_allclose(jg.impact("paid", prices, ROWS).by("zone").exposure, [4, 4])


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("cost ~ zone", "quasipoisson", {"exposure": "t"}),
        ("cost ~ zone", "quasipoisson", {"exposure": "t", "weights": "trust"}),
        ("cost / t ~ zone", "quasipoisson", {"weights": "t"}),
        ("rate ~ zone", "gaussian", {"weights": "t", "link": "log"}),
    ],
)
def test_a_fit_gives_each_rows_total(formula, family, options):
    fit = jg.glm(formula, ROWS.assign(rate=ROWS.cost / ROWS.t, trust=3), family, **options)
    for new in (fit, jg.tariff(fit)):
        found = jg.impact(new, "paid", ROWS[["zone", "t", "paid"]])
        assert_allclose(found.premium, PREMIUMS, rtol=1e-5)
        assert_allclose(found.by("zone").exposure, [4, 4])


def test_prices_for_different_periods_are_doubted(prices):
    with pytest.warns(jg.FitWarning, match="different exposures in 2 rows"):
        jg.impact(prices, jg.glm("cost ~ zone", ROWS, "quasipoisson"), ROWS)


def test_a_change_on_an_edge_is_in_the_band_nearer_to_0():
    table = jg.impact("new", "old", {"new": [0, 85, 100, 110, 110.01], "old": [100] * 5}).table
    bands = ["below -50%", "-15% to -10%", "no change", "+5% to +10%", "+10% to +15%"]
    assert table.index[table.rows == 1].tolist() == bands


@pytest.mark.parametrize("cap", [(-0.1, 0.15), (-0.5, 0.08), (None, 0.1), (-0.02, None), (-0.99, 50)])
def test_a_cap_against_repeated_rescaling(cap):
    random = np.random.default_rng(1)
    old = random.lognormal(5, 1, 200)
    new = old * random.lognormal(0, 0.3, 200)
    new[0] = 0
    lower = -1 if cap[0] is None else cap[0]
    upper = np.inf if cap[1] is None else cap[1]
    factor = 1
    for _ in range(3000):
        expected = np.clip(factor * new / old, 1 + lower, 1 + upper) * old
        factor *= new.sum() / expected.sum()
    found = jg.impact(new, "old", {"old": old}, cap=cap)
    assert_allclose(found.premium, expected, rtol=1e-10)
    assert_allclose(found.factor, factor, rtol=1e-10)
    assert found.change.between(lower, upper).all()


@pytest.mark.parametrize(("new", "capped"), [([100, 130], 115), ([60, 120], 90)])
def test_a_cap_that_is_only_just_met(new, capped):
    assert_allclose(
        jg.impact("new", "old", {"new": new, "old": [100, 100]}, cap=(-0.1, 0.15)).premium, capped
    )


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ([100, 140], r"\+20.00%.*at most \+15"),
        ([60, 100], "-20.00%.*at least -10"),
        ([0, 220], r"most \+2.50%"),
    ],
)
def test_a_cap_that_cannot_be_met(new, message):
    with pytest.raises(jg.InputError, match=f"cannot be met.*{message}"):
        jg.impact("new", "old", {"new": new, "old": [100, 100]}, cap=(-0.1, 0.15))


def test_rows_with_no_change_stay_out_of_the_cap():
    rows = {"new": [70, 100, 130, None, 50, 60, 0], "old": [100, 100, 100, 100, None, 0, 0]}
    with pytest.warns(jg.FitWarning) as warned:
        found = jg.impact("new", "old", {**rows, "g": ["x", None, *"xxxxy"]}, cap=(-0.1, 0.15))
    assert len(warned) == 3
    assert_allclose(found.premium, [90, 95, 115, np.nan, 50, 60, 0])
    assert_allclose(found.change, [-0.1, -0.05, 0.15, *[np.nan] * 4])
    assert_allclose(found.by("g").new, [205, 95])
    assert "1 row (at 5) with an old premium of 0" in str(found)


def test_an_unseen_level(prices):
    rows = ROWS.assign(zone=list("aaabcb"))
    with pytest.raises(jg.InputError, match="zone"):
        jg.impact(prices, "paid", rows)
    with pytest.warns(jg.FitWarning, match="1 row.*3,000 in `cost`"):
        table = jg.double_lift(prices, "paid", rows, "cost", unseen="nan")
    assert_allclose(table.sum(), [7, 2600, 4400, 4900])


def test_double_lift_against_single_days():
    random = np.random.default_rng(2)
    rows = pd.DataFrame({"days": random.integers(1, 9, 60) * 10, "ratio": random.choice([0.7, 1.1, 1.3], 60)})
    rows["b"] = random.lognormal(size=60)
    rows["a"] = rows.b * rows.ratio
    rows["cost"] = random.exponential(size=60)
    cells = rows.groupby("ratio")[["days", "cost", "a", "b"]].sum()
    days = np.repeat(cells.div(cells.days, axis=0).to_numpy(), cells.days, axis=0)
    for order in (rows, rows.sort_values("cost")):
        found = jg.double_lift("a", "b", order, "cost", exposure="days")
        assert_allclose(found, days.reshape(10, -1, 4).sum(axis=1))


def test_double_lift_with_premiums_of_0():
    rows = {"a": [5, 0, 0], "b": [0, 5, 0], "cost": [10, 20, 7]}
    with pytest.warns(jg.FitWarning, match="total of 7 in"):
        assert_allclose(jg.double_lift("a", "b", rows, "cost").actual, np.repeat([4, 2], 5))


def test_frequency_weights_repeat_rows():
    rows = ROWS.assign(k=[2, 1, 0, 3, 1, 2], paid=[3, 2, 9, 4, 5, 8]).reset_index(drop=True)
    repeated = rows.loc[rows.index.repeat(rows.k)].drop(columns="k")
    fit = jg.glm("N ~ zone", rows, exposure="t", freq_weights="k")
    short, long = (jg.impact(fit, "paid", data, cap=(-0.2, 0.1)) for data in (rows, repeated))
    assert_allclose(short.table, long.table)
    assert_allclose(short.premium.repeat(rows.k), long.premium)
    assert_allclose(jg.double_lift(fit, "paid", rows, "N"), jg.double_lift(fit, "paid", repeated, "N"))


def test_a_file_works_and_dask_is_refused(prices, tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    assert_allclose(jg.impact(prices, "paid", tmp_path / "rows.csv").by("zone").new, [800, 4800])
    frame = pytest.importorskip("dask.dataframe").from_pandas(ROWS, 2)
    with pytest.raises(jg.InputError, match="`double_lift` cannot take a Dask"):
        jg.double_lift(prices, "paid", frame, "cost")


@pytest.mark.parametrize(
    ("old", "cap", "message"),
    [
        *(("paid", cap, "`cap` must") for cap in (0.1, (-10, 15), (0.2, 0.1), (np.nan, 1), ("a", 1))),
        ("payd", None, "Did you mean `paid`"),
        ("zone", None, "zone"),
        (700, None, "`old` must be a tariff"),
        (-ROWS.paid, None, "`old` is negative"),
        (ROWS.paid[::-1], None, "different indexes"),
        (np.ones(2), None, "each of 6 rows"),
        (np.zeros(6), None, "No row has both"),
    ],
)
def test_bad_input(old, cap, message):
    with pytest.raises(jg.InputError, match=message):
        jg.impact("cost", old, ROWS, cap=cap)


def test_the_plots_draw_the_figures(prices):
    lift = jg.plot.double_lift(jg.double_lift(prices, "paid", ROWS, "cost"), ax=Figure().subplots())
    assert_allclose(
        [line.get_ydata()[[0, -1]] for line in lift.lines], [[200, 1200], [700, 700], [200, 1200]]
    )
    found = jg.impact(prices, "paid", ROWS[1:])
    bars = jg.plot.impact(found, ax=Figure().subplots()).patches
    assert_allclose([bars[0].get_width(), bars[-1].get_width()], [40, 60])
    levels = jg.plot.impact(found, "zone", ax=Figure().subplots())
    assert_allclose(levels.lines[-1].get_ydata(), [-500 / 7, 500 / 7])
