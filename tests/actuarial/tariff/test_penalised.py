"""Tariffs of fits with smooths, lassos and constraints."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg
from tests import rating_engine
from tests.actuarial.tariff.test_one_price import looked_up, reloaded

CHAIN = ["01", "north", "no rows", "=south", "O'Hara: west"]
MAP = {area: CHAIN[max(i - 1, 0) : i] + CHAIN[i + 1 : i + 2] for i, area in enumerate(CHAIN)}
FIELD = "s(zone, bs = 'mrf', xt = list(nb = nb), sp = 5)"
LASSO = {"penalty": jg.lasso(25)}

pytestmark = pytest.mark.filterwarnings("ignore:.*basis may be too small:jaxglm.FitWarning")


def fits(policies, terms, options, amounts="1"):
    frequency = jg.glm(f"N ~ {terms}", policies, exposure="t", env={"nb": MAP}, **options)
    return frequency, jg.glm(f"cost / N ~ {amounts}", policies, "gamma", weights="N", env={"nb": MAP})


def records(table):
    return table.astype(object).where(table.notna(), None).to_dict("records")


@pytest.mark.parametrize(
    ("terms", "options", "amounts"),
    [
        ("s(age) + s(log(ncd), bs = 'cr', k = 3) + s(cover, bs = 're')", {}, "cover + s(kw, bs = 'ps')"),
        (f"garage + s(age, by = garage, bs = 'cc') + {FIELD}", {}, FIELD),
        ("s(age, by = ncd, k = 4) + s(zone, garage, bs = 're')", {"base": "largest"}, "1"),
        ("s(age, k = 4) + ti(age, as.numeric(cover), k = 3)", {}, "age"),
        ("steps(age) + steps(log(insured)) + steps(zone) + garage", LASSO, "steps(age, breaks = c(30, 50))"),
        ("steps(kw, breaks = 4:17 * 10) * garage + ns(age, 3)", {**LASSO, "base": "largest"}, "kw"),
        ("steps(age) + zone", {"monotone": {"age": "increasing"}, "restrict": {"zone": {"north": 1.1}}}, "1"),
    ],
)
def test_one_premium_by_every_route(policies, tmp_path, terms, options, amounts):
    frequency, severity = fits(policies, terms, options, amounts)
    sample = policies[:60]
    expected = frequency.predict(sample) * severity.predict(sample)
    fresh = jg.tariff(frequency, severity)
    loaded = jg.tariff(reloaded(frequency, tmp_path / "f"), reloaded(severity, tmp_path / "s"))
    np.testing.assert_allclose(loaded.predict(sample), expected, rtol=1e-10)
    table = fresh.rate_table()
    counted = ["exposure", "claims"]
    pd.testing.assert_frame_equal(loaded.rate_table().drop(columns=counted), table.drop(columns=counted))
    assert table[1:].groupby("term").claims.sum().to_numpy() == approx(policies.N.sum())
    assert set(table.column.dropna()) <= set(policies)
    assert table.lower.isna().all() if "penalty" in options else table.lower.notna().all()
    assert np.isin(fresh.relativities.relativity.round(12), table.relativity.round(12)).all()
    error = table.groupby("term").error.max().sum()
    np.testing.assert_allclose(looked_up(loaded, sample, tmp_path), expected, rtol=error + 1e-9)
    levels = jg.validate(frequency).levels
    assert levels.groupby("term").expected.sum().to_numpy() == approx(frequency.fitted.sum())


@pytest.mark.parametrize("surface", ["s(x, y, k = 8, sp = 1e3)", "te(x, y, k = 3, sp = 1e4)"])
def test_a_surface_is_within_its_stated_error(policies, tmp_path, surface):
    frame = policies.assign(x=policies.age // 9 + 0.5, y=policies.score.clip(-1, 1).round(1))
    frequency, severity = fits(frame, surface, {})
    prices = jg.tariff(reloaded(frequency, tmp_path / "f"), severity)
    table = prices.rate_table()
    generator = np.random.default_rng(0)
    between = pd.DataFrame(
        {"x": generator.uniform(2.5, 9.5, 99), "y": generator.uniform(-1, 1, 99), "t": 1.0}
    )
    missed = np.abs(rating_engine.premiums(records(table), between) / prices.predict(between) - 1).max()
    assert 0 < missed <= table.error.max() <= 1e-4
    assert set(table.term[1:]) == {"x:y"}


def test_an_area_without_rows_has_a_price(policies):
    frequency, severity = fits(policies, FIELD, {})
    rows = jg.tariff(frequency, severity).rate_table()[1:].set_index("label")
    assert set(rows.term) == set(rows.column) == {"zone"}
    assert rows.relativity["no rows"] == approx(np.sqrt(rows.relativity[["north", "=south"]].prod()))
    assert rows.exposure["no rows"] == 0


@pytest.mark.parametrize("options", [{"penalty": jg.lasso(3)}, {"monotone": {"x": "increasing"}}])
def test_bands_with_no_jump_between_them_are_one(options):
    cells = pd.DataFrame({"x": [1, 2, 3.25, 4, 5], "N": [11, 9, 41, 40, 39]})
    frequency = jg.glm("N ~ steps(x)", cells, **options)
    table = jg.relativities(frequency).loc["steps(x)"]
    assert table.claims.to_dict() == {"[-Inf,3.25)": 20, "[3.25,Inf)": 120}
    moved = 3 if "penalty" in options else 0
    assert table.relativity.tolist() == approx([1, (120 - moved) / 3 / ((20 + moved) / 2)])
    prices = jg.tariff(frequency, jg.glm("cost ~ 1", {"cost": np.resize([90.0, 110.0], 140)}, "gamma"))
    assert prices.rate_table()[1:][["term", "from", "to", "closed"]].to_numpy().tolist() == [
        ["x", -np.inf, 3.25, "left"],
        ["x", 3.25, np.inf, "left"],
    ]
    if moved:
        with pytest.raises(jg.InputError, match="without a lasso"):
            prices.predict(cells, se=True)
    else:
        assert jg.compare_levels(frequency, "steps(x)").ratio.tolist() == approx([1 / 4])


def test_a_fixed_ratio_is_not_tested():
    cells = {"z": list("abcd"), "N": [11, 9, 40, 50]}
    fit = jg.glm("N ~ z", cells, monotone={"z": "increasing"}, restrict={"z": {"c": 3}})
    pairs = jg.compare_levels(fit, "z")
    assert pairs[pairs.pvalue.isna()].differ.to_dict() == {
        ("a", "b"): False,
        ("a", "c"): True,
        ("b", "c"): True,
    }
