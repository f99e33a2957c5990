"""The lecture's goodness of fit and two-way view, and robust relativities."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx

import jaxglm as jg
from tests.actuarial.tariff.test_tariff import ACTUAL, MODEL
from tests.shared import bus_companies

LECTURES_ZONES = [1, 2, 3, 5, 6, 7, 4]
# From tests/reference/sandwich.R: the limits for zone 2, and for two classes of bus age.
R_LIMITS = [
    ({"kind": "HC0"}, [0.951523845, 1.77684623, 0.627065467, 0.786802525]),
    ({"kind": "HC1"}, [0.911234585, 1.85540758, 0.617284868, 0.799269054]),
    ({"kind": "HC3"}, [0.729145055, 2.31875886, 0.504176755, 0.978578818]),
    ({"cluster": "pair"}, [0.891330807, 1.89683959, 0.616430586, 0.800376724]),
]


def printed(table):
    return np.array(table.split(), float).reshape(5, 7) / 100


@pytest.fixture(scope="module")
def bus():
    cells = jg.datasets.bus().astype({"zone": int, "bus_age": int})
    return cells.assign(pair=(cells.zone + 2 * cells.bus_age) % 6)


@pytest.fixture(scope="module", params=["counts", "rates", "file"])
def fit(request, bus, tmp_path_factory):
    if request.param == "rates":
        return jg.glm("claims / duration ~ factor(zone) + bus_age", bus, weights="duration")
    data = bus
    if request.param == "file":
        data = tmp_path_factory.mktemp("bus") / "bus.parquet"
        bus.to_parquet(data, row_group_size=10)
    return jg.glm("claims ~ factor(zone) + bus_age", data, exposure="duration")


def test_the_lectures_goodness_of_fit():
    fit = jg.glm("ClaimNb ~ factor(zone) + BusAgeClass", bus_companies(), "quasipoisson", exposure="duration")
    table = jg.goodness_of_fit(fit)
    assert table.df[:4].tolist() == [1522] * 4
    assert table.value[:4].tolist() == approx([2063.7560, 1415.3655, 2219.2407, 1522], abs=1e-3)
    assert table.ratio[:4].tolist() == approx([1.3560, 0.9299, 1.4581, 1], abs=5e-5)
    assert table[4:].isna().all(axis=None)


def test_goodness_of_fit_is_rs_fresh_and_loaded(fit, tmp_path):
    expected = [85.46898869, 85.46898869, 83.43269144, 83.43269144, -126.16101535, 268.3220307, 280.76481519]
    fit.save(tmp_path / "model")
    for either in (fit, jg.load(tmp_path / "model")):
        assert jg.goodness_of_fit(either).value.tolist() == approx(expected)


def test_a_saturated_fit_has_no_ratio():
    assert jg.goodness_of_fit(jg.glm("y ~ g", {"y": [1, 2], "g": ["a", "b"]})).ratio.isna().all()


@pytest.mark.parametrize(("options", "limits"), R_LIMITS)
def test_robust_relativities_are_rs(fit, options, limits):
    table = jg.relativities(fit, values={"bus_age": [2, 4]}, **options)
    assert table.loc["bus_age"].relativity[2] == 1
    found = table.loc[[("zone", 2), ("bus_age", 4)], ["lower", "upper"]]
    assert found.to_numpy().ravel() == approx(limits, rel=1e-6)


def test_a_sandwich_comes_from_the_fitted_rows(fit, bus):
    other = jg.relativities(fit, kind="HC0", data=bus.assign(claims=1))
    assert other.upper.tolist() == approx(jg.relativities(fit, kind="HC0").upper.tolist())
    with pytest.raises(jg.InputError, match="HC0"):
        jg.relativities(fit, kind="robust")
    with pytest.raises(jg.InputError, match="cannot be combined"):
        jg.relativities(fit, kind="HC3", cluster="pair")


def test_robust_relativities_beside_a_level_with_no_claims(bus):
    with pytest.warns(jg.FitWarning, match="no claims"):
        fit = jg.glm("claims ~ factor(zone) + bus_age", bus.assign(claims=bus.claims * (bus.zone != 7)))
    found = jg.relativities(fit, kind="HC0").loc["zone"]
    without = jg.glm("claims ~ factor(zone) + bus_age", bus.query("zone != 7"))
    assert found.upper[1:6].tolist() == approx(np.exp(without.confint(kind="HC0").upper[1:6]).tolist())
    assert found.relativity[7] == 0
    assert np.isnan(found.upper[7])


def test_the_summary_names_its_standard_errors(fit):
    assert "Standard errors: from the expected information." in fit.summary()
    assert "Standard errors: from the observed information." in fit.summary("observed")
    assert "Standard errors: HC3 sandwich." in fit.summary("HC3")
    assert "Standard errors are clustered by `pair`." in fit.summary(cluster="pair")


def test_the_lectures_grid(bus, tmp_path):
    bus.to_csv(tmp_path / "bus.csv", index=False)
    for data in (bus, tmp_path / "bus.csv"):
        grid = jg.two_way(data, "bus_age:zone", "claims", "duration")
        assert grid[LECTURES_ZONES].iloc[:5].to_numpy() == approx(printed(ACTUAL), abs=5.1e-4)
    by = ["zone", "bus_age"]
    assert jg.two_way(bus, by, "claims", "duration", "cost").loc[1, 0] == approx(5638, abs=0.5)
    assert jg.two_way(bus, by, "claims", cost="cost", show="severity").loc[1, 0] == approx(7766, abs=0.5)


def test_the_lorries_margins():
    lorries = pd.DataFrame(
        {
            "mileage": pd.Categorical(["low", "low", "high", "high"], ["low", "high"]),
            "age": ["new", "old"] * 2,
            "t": [47039, 190513, 56455, 28612],
        }
    )
    grid = jg.two_way(lorries.assign(n=lorries.t * [0.033, 0.025, 0.067, 0.049]), "mileage:age", "n", "t")
    assert grid.index.tolist() == ["low", "high", "all"]
    # The lecture's cells are rounded, and so are its margins.
    assert grid["all"].iloc[:2].tolist() == approx([0.026, 0.061], abs=6e-4)
    assert grid.loc["all"].iloc[:2].tolist() == approx([0.051, 0.028], abs=6e-4)


def test_an_empty_cell_and_a_level_called_all():
    rows = {"g": ["all", "all", "b"], "h": [True, False, True], "n": [1, 2, 6]}
    grid = jg.two_way(rows, ["g", "h"], "n")
    assert (grid.index.tolist(), grid.columns.tolist()) == (["all", "b", "(all)"], [False, True, "all"])
    np.testing.assert_allclose(grid, [[2, 1, 1.5], [np.nan, 6, 6], [2, 3.5, 3]])
    np.testing.assert_allclose(jg.two_way(rows, "g:h", "n", show="claims"), [[2, 1, 3], [0, 6, 6], [2, 7, 9]])


@pytest.mark.parametrize("by", [None, "zone", ["zone", "zone"], ["zone", "bus_age", "pair"]])
def test_two_factors_are_needed(bus, by):
    with pytest.raises(jg.InputError, match="two different factors"):
        jg.two_way(bus, by, "claims")


def test_what_a_two_way_view_refuses(fit, bus):
    with pytest.raises(jg.InputError, match="needs `cost`"):
        jg.two_way(bus, "zone:bus_age", "claims", show="severity")
    with pytest.raises(jg.InputError, match="`duration` has 3. levels"):
        jg.plot.two_way(fit, "zone:duration")


def test_the_lectures_picture():
    bus = jg.datasets.bus()
    fit = jg.glm("claims ~ zone + bus_age", bus, exposure="duration")
    for result in (fit, jg.validate(fit, bus[::-1])):
        ax = jg.plot.two_way(result, ["bus_age", "zone"], ax=Figure().subplots())
        assert [text.get_text() for text in ax.get_legend().get_texts()] == list("1234567")
        for lines, table in ((ax.lines[::2], MODEL), (ax.lines[1::2], ACTUAL)):
            drawn = np.column_stack([lines[zone - 1].get_ydata() for zone in LECTURES_ZONES])
            assert drawn == approx(printed(table), abs=5.1e-4)


def test_a_missing_value_has_its_own_line():
    rows = {"g": list("aabb"), "h": ["x", None, "x", "x"], "y": [1, 2, 6, 8]}
    ax = jg.plot.two_way(jg.glm("y ~ g", rows), "g:h", ax=Figure().subplots())
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[1::2]], [[1, 7], [2, np.nan]])


@pytest.mark.parametrize(("most", "label"), [(6, "1 row has more"), (5, "2 rows have more")])
def test_the_rootogram_counts_the_rows_beyond(most, label):
    fit = jg.glm("y ~ 1", {"y": [1, 2, 6, 7]})
    assert jg.plot.rootogram(fit, most=most, ax=Figure().subplots()).get_xlabel() == f"claims ({label})"
