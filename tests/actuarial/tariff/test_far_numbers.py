"""A tariff warns of a number far from the fitted ones. Any other warning fails a test here."""

import numpy as np
import pandas as pd
import pytest

import jaxglm as jg
from tests.actuarial.tariff.test_one_price import reloaded
from tests.shared import portfolio

FAR_AGE = r"`age` is far outside the range of the fitted rows, 18 to 89, in "


@pytest.mark.parametrize(
    "term", ["ns(age, 3)", "cut(age, c(17, 30, Inf))", "pmin(age, 60):garage", "steps(age, c(30, 60))"]
)
def test_a_birth_year_for_an_age(policies, tmp_path, term):
    severity = jg.glm("cost / N ~ log(age)", policies[policies.age.between(30, 40)], "gamma", weights="N")
    with pytest.warns(jg.FitWarning, match="claims"):
        fitted = jg.tariff(jg.glm(f"N ~ {term}", policies), severity)
    rows = pd.DataFrame({"age": [40, 1985, np.nan, 104, 1960], "garage": True}, list("abcde"))
    for prices in (fitted, reloaded(fitted, tmp_path / "t"), fitted.adjust(loading=2)):
        with pytest.warns(jg.FitWarning, match=FAR_AGE + r"2 rows \(first: row 'b'\)") as caught:
            prices.predict(rows)
        assert [warning.filename for warning in caught] == [__file__]
        for age in (1985, 1985, "1985"):
            with pytest.warns(jg.FitWarning, match=FAR_AGE + "1 row"):
                prices.predict({"age": age, "garage": False})
        assert prices.predict({"age": 104, "garage": False}).item() > 0


def test_rows_are_counted_over_blocks_of_a_column_that_only_the_severity_reads(policies, tmp_path):
    prices = jg.tariff(jg.glm("N ~ zone", policies), jg.glm("cost / N ~ age", policies, "gamma", weights="N"))
    rows = pd.DataFrame({"zone": "north", "age": np.full(40_000, 30)})
    rows.loc[[7, 39_000], "age"] = [-999, 999]
    rows.to_parquet(tmp_path / "rows.parquet")
    for data in (rows, tmp_path / "rows.parquet"):
        with pytest.warns(jg.FitWarning, match=FAR_AGE + r"2 rows \(first: row 7\)"):
            prices.predict(data)


@pytest.mark.parametrize(
    ("fitted", "believed", "doubted"),
    [
        ([2023, 2024], [2020, 2030], [25, 20250101]),
        (np.linspace(2023, 2024, 13), [2027.5], [0.5]),
        ([202301, 202306, 202312], [202412], [2024]),
        ([0, 0, 0, 1], [6], [2015]),
        ([0, 3, 6, 12, 100], [150], [2015]),
    ],
    ids=["years", "fractional years", "months", "earlier claims", "vehicle ages"],
)
def test_narrow_and_lopsided_ranges(policies, fitted, believed, doubted):
    prices = jg.tariff(jg.glm("N ~ rank", policies.assign(rank=np.resize(fitted, len(policies)))))
    assert prices.predict({"rank": believed}).notna().all()
    with pytest.warns(jg.FitWarning, match=f"`rank` is far outside .* in {len(doubted)} row"):
        prices.predict({"rank": doubted})


def test_skewed_amounts_exposures_offsets_and_classes_are_believed(policies):
    generator = np.random.default_rng(3)
    fit = jg.glm("N ~ log(insured) + factor(ncd) + offset(log(inflation))", policies[:500], exposure="t")
    new = {"insured": generator.lognormal(10, 1.1, 20_000), "ncd": 1, "inflation": 5, "t": 1000}
    assert new["insured"].max() > 3 * policies.insured[:500].max()
    assert jg.tariff(fit).predict(pd.DataFrame(new)).notna().all()
    assert jg.tariff(fit).predict({**new, "insured": 1e4, "ncd": 60}, unseen="nan").isna().all()


def test_a_french_hold_out_is_believed():
    train, test = jg.split(portfolio("fremtpl2freq"), test=0.98, seed=1)
    terms = "ns(DrivAge, 5) + log(BonusMalus) + cut(VehAge, c(-1, 0, 10, Inf)) + log(Density) + VehPower"
    prices = jg.tariff(jg.glm(f"ClaimNb ~ {terms}", train, exposure="Exposure"))
    assert prices.predict(test).notna().all()
    for name in ("DrivAge", "VehAge"):
        with pytest.warns(jg.FitWarning, match=f"`{name}` is far outside .* in 100 rows"):
            prices.predict(test[:100].assign(**{name: 2005 - test[name][:100]}))
