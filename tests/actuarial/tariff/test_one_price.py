"""Every route from two fits to a premium gives the same one."""

import contextlib
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.interpolate import RegularGridInterpolator

import jaxglm as jg
from tests import databases, rating_engine
from tests.shared import portfolio, shared_path
from tests.test_docs import ROOT, examples

# Terms on one column exclude each other, since most would be aliased. A whole number's curve is exact.
EXACT = [
    ["zone", "group(zone, far = c('north', '01'))", "zone * garage", "I(zone == 'north')", "zone:garage"],
    ["cover", "as.numeric(cover)", "I(cover > 1)", "relevel(cover, ref = '2')"],
    ["ns(age, 4)", "cut(age, c(17, 25, 60, Inf))", "poly(age, 2)", "pmin(age, 60)", "factor(age %/% 30)"],
    ["log(kw)", "bs(kw, 4)", "I(kw >= 100) * kw", "factor(pmin(kw %/% 40, 3))", "I(kw %in% c(50:70))"],
    [
        "cut(value, c(0, 12750, Inf), include.lowest = TRUE)",
        "cut(value, c(0, 12750, Inf), right = FALSE)",
        "cut(sqrt(value), 3)",
        "value",
    ],
    ["I(start >= '2024-06-01')", "cut(as.numeric(start), 3)"],
]
CURVED = [
    ["log(insured)", "ns(log(insured), 3)", "cut(insured, c(-Inf, quantile(insured, 1:3 / 4), Inf))"],
    ["score + I(score^2)", "garage:ns(score, 2)", "I(score * (score > 0.5))", "score:inflation"],
]
FREQUENCIES = [
    ("N ~ {} + offset(log(t))", {}),
    ("N ~ {} + offset(log(ncd))", {"exposure": "t"}),
    ("N / t ~ {} + offset(log(ncd))", {"weights": "t"}),
    ("N / t ~ {}", {"weights": "t"}),
]
SEVERITIES = ["cost / N ~ {}", "cost ~ {} + offset(log(N))", "cost / N ~ {} + offset(log(inflation))"]


def reloaded(fit, path, **options):
    fit.save(path, **options)
    return jg.load(path)


def looked_up(prices, frame, folder):
    prices.to_csv(folder / "rates.csv")
    prices.to_excel(folder / "rates.xlsx")
    from_csv = rating_engine.premiums(rating_engine.read_csv(folder / "rates.csv"), frame)
    from_workbook = rating_engine.premiums(rating_engine.read_workbook(folder / "rates.xlsx"), frame)
    np.testing.assert_array_equal(from_csv, from_workbook)
    return np.array(from_csv)


def read_back(frame, folder):
    """The premiums of the two exports that `looked_up` wrote."""
    from_csv = jg.read_tariff(folder / "rates.csv")
    from_workbook = jg.read_tariff(folder / "rates.xlsx")
    pd.testing.assert_frame_equal(from_csv.rate_table(), from_workbook.rate_table(), check_exact=True)
    return from_csv.predict(frame)


@pytest.fixture(scope="module")
def three_databases():
    """Those that are installed. The tests of `to_sql` skip any other, and say why."""
    with contextlib.ExitStack() as stack:
        found = []
        for dialect in databases.DIALECTS:
            with contextlib.suppress(pytest.skip.Exception):
                found.append(stack.enter_context(databases.opened(dialect)))
        yield found


@pytest.mark.parametrize("seed", range(24))
def test_one_premium_by_every_route(policies, three_databases, tmp_path, seed):
    generator = np.random.default_rng(seed)
    choices = EXACT + CURVED if seed % 2 else EXACT

    def terms(count):
        return " + ".join(generator.choice(choices[i]) for i in generator.choice(len(choices), count, False))

    formula, options = FREQUENCIES[seed // 2 % 4]
    frequency = jg.glm(
        formula.format(terms(4)), policies, base=generator.choice(["first", "largest"]), **options
    )
    severity = jg.glm(SEVERITIES[seed % 3].format(terms(2)), policies, "gamma", weights="N")
    sample = policies[:150]
    claims = frequency.predict(sample) * (sample.t if "weights" in options else 1)
    expected = claims * severity.predict(sample.assign(N=1))

    ranged = [
        name for name in ("age", "kw", "value", "insured", "score", "inflation") if name in severity.formula
    ]
    curves = set(jg.tariff(frequency, severity).rate_table().query("match == 'value'").column)
    ranges = {name: (policies[name].min(), policies[name].max()) for name in ranged if name in curves}
    fresh = jg.tariff(frequency, severity, ranges=ranges)
    loaded = jg.tariff(reloaded(frequency, tmp_path / "f"), reloaded(severity, tmp_path / "s"), ranges=ranges)
    for prices in (fresh, loaded):
        np.testing.assert_allclose(prices.predict(sample.drop(columns=["N", "cost"])), expected, rtol=1e-10)
        assert prices.actual_cost == approx(policies.cost.sum())
    assert fresh.predicted_cost == approx(fresh.predict(policies).sum())

    table = fresh.rate_table()
    counted = ["exposure", "claims"]
    pd.testing.assert_frame_equal(loaded.rate_table().drop(columns=counted), table.drop(columns=counted))
    assert table[1:].groupby("term").claims.sum().to_numpy() == approx(policies.N.sum())
    assert fresh.base_premium == loaded.base_premium == table.relativity[0]
    assert np.isin(fresh.relativities.relativity.round(12), table.relativity.round(12)).all()

    interpolated = table[
        table.column.isin(["insured", "score", "inflation"]) & (table.error > 0)
    ].term.nunique()
    premiums = looked_up(loaded if seed % 4 else fresh, sample, tmp_path)
    np.testing.assert_allclose(premiums, expected, rtol=1e-4 * interpolated or 1e-10)
    np.testing.assert_allclose(read_back(sample, tmp_path), premiums, rtol=1e-12)
    saved = reloaded(fresh, tmp_path / "t")
    np.testing.assert_array_equal(saved.predict(sample), fresh.predict(sample))
    routes = [fresh, saved, jg.read_tariff(tmp_path / "rates.csv")]
    for number, database in enumerate(three_databases):
        queried = database.priced(routes[(seed // 3 + number) % 3], sample)
        np.testing.assert_allclose(queried, premiums, rtol=1e-10, err_msg=database.dialect)

    checked = jg.validate(fresh, sample, "cost")
    assert (checked.actual, checked.expected) == approx((sample.cost.sum(), expected.sum()))
    if seed in (0, 3, 6):
        check_adjusted(fresh, policies, tmp_path, 1e-4 * interpolated or 1e-10)
        check_adjusted(jg.tariff(frequency), policies, tmp_path, 3e-4 if seed % 2 else 1e-10)


def check_adjusted(prices, policies, folder, tolerance):
    sample = policies[:60]
    adjusted = prices.adjust(loading=1.2, digits=2).rebalance(policies, 1e6)
    premiums = adjusted.predict(sample)
    assert (adjusted.predict(policies).sum(), adjusted.predicted_cost) == approx((1e6, 1e6))
    adjusted.to_csv(folder / "rates.csv")
    found = rating_engine.premiums(rating_engine.read_csv(folder / "rates.csv"), sample)
    np.testing.assert_allclose(found, premiums, rtol=tolerance)
    np.testing.assert_allclose(jg.read_tariff(folder / "rates.csv").predict(sample), found, rtol=1e-12)
    np.testing.assert_array_equal(reloaded(adjusted, folder / "t").predict(sample), premiums)
    shown = adjusted.relativities.relativity
    np.testing.assert_allclose(shown, prices.relativities.relativity, atol=0.005 + 1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "ifelse(is.na(reported), 0, reported) + is.na(reported)",
        "interaction(zone, cut(age, c(0, 40, Inf)))",
        "I(garage & age < 30)",
        "as.numeric(factor(kw)) + offset(log(as.numeric(factor(age))))",
        "factor(age %% 2) + floor(score)",
        "zone + I(zone == 'north') + I(2 * age) + age",
        "0 + zone:garage + offset(log(1.05))",
        "offset(log(ncd)) + ncd",
        "offset(ifelse(zone == 'north', 0.1, 0))",
    ],
)
def test_awkward_terms_can_be_looked_up(policies, tmp_path, terms):
    frequency = jg.glm(f"N ~ {terms}", policies, exposure="t")
    severity = jg.glm("cost / N ~ 1", policies, "gamma", weights="N")
    expected = frequency.fitted * policies.cost.sum() / policies.N.sum()
    found = looked_up(jg.tariff(frequency, severity), policies[:300], tmp_path)
    np.testing.assert_allclose(found, expected[:300], rtol=1e-9)
    np.testing.assert_allclose(read_back(policies[:300], tmp_path), expected[:300], rtol=1e-9)


def test_a_column_that_must_be_computed_says_so(policies, tmp_path):
    frequency = jg.glm("N ~ cut(kw/age, c(0, 2, Inf)) + log(kw/t)", policies, exposure="t")
    prices = jg.tariff(frequency, jg.glm("cost / N ~ 1", policies, "gamma", weights="N"))
    frame = policies.assign(
        **{"kw/age": policies.kw / policies.age, "log(kw/t)": np.log(policies.kw / policies.t)}
    )
    np.testing.assert_allclose(looked_up(prices, frame[:99], tmp_path), prices.predict(frame[:99]), rtol=1e-9)
    assert "Compute kw/age" in prices.rate_table().note[1]


def test_edges_are_exact_and_names_stay(policies):
    frequency = jg.glm("N ~ cut(value, c(-1, 12750, Inf)) + cut(score, c(-9, median(score), 9))", policies)
    table = jg.tariff(frequency, jg.glm("cost / N ~ 1", policies, "gamma", weights="N")).rate_table()[1:]
    assert table.level.tolist()[:2] == ["(-1,1.28e+04]", "(1.28e+04,Inf]"]
    middle = policies.score.median()
    assert table[["from", "to"]].to_numpy().tolist() == [
        [-1, 12750],
        [12750, np.inf],
        [-9, middle],
        [middle, 9],
    ]
    assert set(table.closed) == {"right"}


def test_an_empty_cell_alone_has_no_price(policies, tmp_path):
    frame = policies[(policies.zone != "01") | (policies.cover != 1)]  # 01 is the base level
    severity = jg.glm("cost / N ~ 1", frame, "gamma", weights="N")
    prices = jg.tariff(jg.glm("N ~ zone * cover", frame, exposure="t"), severity)
    with pytest.warns(jg.FitWarning, match="no relativity for zone:cover 01:1:"):
        table = prices.rate_table()
    assert table.relativity.isna().sum() == 1
    rows = table.dropna(subset="relativity").astype(object).where(table.notna(), None).to_dict("records")
    np.testing.assert_allclose(
        rating_engine.premiums(rows, frame[:200]), prices.predict(frame[:200]), rtol=1e-10
    )


def test_a_curve_ends_where_the_rows_do_unless_widened(policies, tmp_path):
    frequency = jg.glm("N ~ zone", policies, exposure="t")
    severity = jg.glm("cost / N ~ log(kw)", policies, "gamma", weights="N")
    outside = policies[:2].assign(kw=[10, 250])
    narrow, wide = jg.tariff(frequency, severity), jg.tariff(frequency, severity, ranges={"kw": (10, 300)})
    assert np.isnan(looked_up(narrow, outside, tmp_path)).all()
    assert "ranges=" in narrow.rate_table().note[0]
    np.testing.assert_allclose(looked_up(wide, outside, tmp_path), narrow.predict(outside), rtol=1e-10)
    assert wide.base_premium == narrow.base_premium
    for ranges, message in [
        ({"kw": (0, 300)}, "no price"),
        ({"kw": (300, 10)}, "lowest"),
        ({"kv": (1, 2)}, "`kv`.* kw"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            jg.tariff(frequency, severity, ranges=ranges).rate_table()


def test_the_base_of_a_skewed_amount_is_near_its_median(policies):
    curve = jg.relativities(jg.glm("N ~ log(insured)", policies)).relativity["log(insured)"]
    assert curve.index[curve == 1].tolist() == approx([policies.insured.median()], rel=0.25)


def test_chosen_points_state_their_error(policies):
    frequency = jg.glm("N ~ log(kw)", policies)
    severity = jg.glm("cost / N ~ 1", policies, "gamma", weights="N")
    rows = jg.tariff(frequency, severity, values={"kw": [30, 180]}).rate_table()[1:]
    kw = np.arange(30, 181)
    missed = frequency.coef["log(kw)"] * (np.log(kw) - np.interp(kw, [30, 180], np.log([30, 180])))
    assert rows.value.tolist() == [30, 180]
    assert rows.error.tolist() == approx([np.expm1(np.abs(missed).max())] * 2, rel=1e-4)


def test_a_surface_is_within_its_stated_error():
    frame = portfolio("bemtpl97")
    frequency = jg.glm("nclaims ~ ns(long, 4):ns(lat, 4)", frame, exposure="expo")
    prices = jg.tariff(frequency, jg.glm("amount / nclaims ~ 1", frame, "gamma", weights="nclaims"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.FitWarning)  # whether 0.01% is reached is not the point here
        table = prices.rate_table()
    grid = np.log(table[1:].pivot(index="value", columns="value_2", values="relativity"))
    logs = RegularGridInterpolator((grid.index, grid.columns), grid.to_numpy())(frame[["long", "lat"]])
    missed = np.abs(table.relativity[0] * np.exp(logs) / prices.predict(frame, "rate") - 1).max()
    assert missed <= table.error.max() < 1e-3


def test_a_random_effect_is_listed_only_on_request(panel, tmp_path):
    frame = panel.assign(cost=panel.n * panel.amount)
    frequency = jg.glmm("n ~ a + (1 | policy)", frame, exposure="t")
    severity = jg.glm("cost / n ~ b", frame, "gamma", weights="n")
    a_priori = jg.tariff(frequency, severity)
    assert "posterior=True" in a_priori.rate_table().note[0]
    assert "policy" not in set(a_priori.rate_table().term)

    sample = frame[:50].assign(policy=[*frame.policy[:49], 9999])
    np.testing.assert_allclose(
        looked_up(a_priori, sample, tmp_path),
        frequency.predict(sample) * severity.predict(sample),
        rtol=1e-10,
    )
    expected = frequency.predict(sample, posterior=True) * severity.predict(sample)
    for fit in (frequency, reloaded(frequency, tmp_path / "f", posterior=True)):
        prices = jg.tariff(fit, severity, posterior=True)
        np.testing.assert_allclose(prices.predict(sample), expected, rtol=1e-10)
        np.testing.assert_allclose(looked_up(prices, sample, tmp_path), expected, rtol=1e-10)
    assert "not printed" in repr(prices)


def test_the_readmes_workbook_prices_the_hold_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("fremtpl2freq.csv.gz", "fremtpl2sev.csv.gz"):
        shutil.copy(shared_path("data", name), name)
    names = {}
    exec(examples(ROOT / "README.md")[0], names)
    test = names["test"]
    columns = ["DrivAge", "BonusMalus", "VehAge", "VehBrand", "VehGas", "Area"]
    cells = test[columns].drop_duplicates().assign(Exposure=1.0)
    cells["rate"] = rating_engine.premiums(rating_engine.read_workbook("rates.xlsx"), cells)
    found = test.Exposure.to_numpy() * test[columns].merge(cells, how="left").rate.to_numpy()
    train = names["train"]
    inside = np.all([test[c].between(train[c].min(), train[c].max()) for c in columns[:2]], axis=0)
    np.testing.assert_allclose(found[inside], names["prices"].predict(test)[inside], rtol=1e-10)
    assert np.isnan(found[~inside]).all()


@pytest.mark.parametrize("empty", [("01", 1), ("01", 3), ("north", 3)])
def test_a_cell_with_no_claims_leaves_the_others_their_prices(policies, tmp_path, empty):
    """01 and 3 are the base levels."""
    has_claims = (policies.zone != empty[0]) | (policies.cover != empty[1])
    frame = policies.assign(N=policies.N * has_claims, cost=policies.cost * has_claims)
    severity = jg.glm("cost / N ~ 1", frame, "gamma", weights="N")
    with pytest.warns(jg.FitWarning, match="no claims"):
        table = jg.tariff(jg.glm("N ~ zone * cover", frame, exposure="t"), severity).rate_table()
    rows = table[table.relativity > 0].astype(object).where(table.notna(), None).to_dict("records")
    cells = frame.groupby(["zone", "cover"], observed=True)[["N", "t"]].sum().reset_index()
    expected = (cells.N * frame.cost.sum() / frame.N.sum()).where(cells.N > 0)
    np.testing.assert_allclose(rating_engine.premiums(rows, cells), expected, rtol=1e-8)


def test_a_level_stands_once(policies):
    frequency = jg.glm("N ~ group(zone, far = c('north', '01')) + I(age < 25 | age > 70)", policies)
    table = jg.tariff(frequency, jg.glm("cost / N ~ 1", policies, "gamma", weights="N")).rate_table()[1:]
    assert table.level.dropna().tolist() == ["far", "=south", "O'Hara: west", True, False]
    assert len(table) == 7


@pytest.mark.parametrize("terms", ["g * (year + I(year^2))", "0 + g + g:year + I(year^2)"])
def test_calendar_years_by_level_are_measured_from_the_base_year(terms):
    claims = [2, 14, 30, 41, 33, 12, 4, 9, 18, 36, 30, 22, 15, 4]
    cells = pd.DataFrame({"year": [*range(2015, 2022)] * 2, "g": list("a" * 7 + "b" * 7), "N": claims})
    frequency = jg.glm(f"N ~ {terms}", cells)
    severity = jg.glm("cost ~ 1", {"cost": np.resize([90.0, 110.0], sum(claims))}, "gamma")
    means = jg.glm(f"N ~ {terms}", cells.assign(year=cells.year - 2018)).fitted
    assert jg.relativities(frequency).relativity["g", "b"] == approx(means[10] / means[3])
    table = jg.tariff(frequency, severity).rate_table()
    assert table.relativity[1:].between(0.01, 100).all()
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    np.testing.assert_allclose(rating_engine.premiums(rows, cells), 100 * means, rtol=1e-6)
