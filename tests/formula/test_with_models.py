"""Each kind of call gives one price: fitted, on new rows, saved, from blocks, refitted and looked up."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg
from tests import rating_engine

TERMS = [
    "(age > 50) * (zone == 'n1') + (age < 25 | kw >= 150)",
    "ordered(size, levels = c(3, 1, 2)) + as.ordered(zone) + addNA(fuel)",
    "factor(fuel, exclude = NULL) + addNA(cut(kw, c(50, 100, 150))) + factor(doors, exclude = NULL)",
    "unclass(cover) + as.numeric(cut(age, c(0, 10, 30, 60, 99))) + relevel(factor(zone), 2)",
    "findInterval(age, c(25, 60)) + factor(findInterval(kw, c(75.5, 120), left.open = TRUE))",
    "paste(fuel, size) + paste0(age > 40, doors)",
    "substr(postcode, 1, 2) + substring(zone, 2) + as.numeric(substr(postcode, 3, 3))",
    "factor(round(kw / 200, 1)) + age %in% (zone + cover)",
    "bs(age, knots = c(40, 95)) + poly(kw, log(kw))",
]


@pytest.fixture(scope="module")
def policies():
    generator = np.random.default_rng(5)
    rows = 1500
    frame = pd.DataFrame(
        {
            "age": generator.integers(18, 90, rows),
            "kw": generator.integers(30, 181, rows),
            "zone": generator.choice(["n1", "s1", "s2"], rows),
            "size": generator.choice([1, 2, 3], rows),
            "fuel": generator.choice(["diesel", "petrol", None], rows),
            "doors": generator.choice([3, 5, np.nan], rows),
            "postcode": generator.choice([100000, 10400, 21100, 21500], rows),
            "cover": pd.Categorical(generator.choice(["low", "top"], rows), ["low", "mid", "top"]),
        }
    )
    frame["N"] = generator.poisson(np.exp(frame.age / 90))
    frame["cost"] = generator.gamma(2 * frame.N, 50)
    # Sorted, so that each block lacks some levels.
    return frame.sort_values(["fuel", "postcode"], ignore_index=True)


@pytest.mark.filterwarnings("ignore:.*is constant in the rows used")
@pytest.mark.parametrize("terms", TERMS)
def test_one_price_by_every_route(policies, tmp_path, terms):
    fit = jg.glm(f"N ~ {terms}", policies)
    assert fit.nobs == len(policies)
    claims = fit.predict(policies).to_numpy()
    matrix = jg.model_matrix(f"~ {terms}", policies)
    assert np.exp(matrix @ fit.coef.fillna(0)).to_numpy() == approx(claims)
    fit.save(tmp_path / "model")
    loaded = jg.load(tmp_path / "model")
    for row in (0, 700, 1499):
        policies[row : row + 1].to_csv(tmp_path / "one.csv", index=False)
        assert loaded.predict(tmp_path / "one.csv").tolist() == approx([claims[row]])
        assert fit.predict(policies[row : row + 1].to_dict("list")).tolist() == approx([claims[row]])
    (tmp_path / "parts").mkdir()
    for part in range(3):
        policies[part * 500 : part * 500 + 500].to_parquet(tmp_path / "parts" / f"{part}.parquet")
    others = [jg.glm(fit.formula, data) for data in (tmp_path / "parts", dd.from_pandas(policies, 3))]
    for other in (*others, loaded.refit(policies), fit.update(". ~ .")):
        assert other.predict(policies).to_numpy() == approx(claims, rel=1e-6)

    assert len(jg.relativities(loaded))
    severity = jg.glm("cost / N ~ zone", policies, "gamma", weights="N")
    jg.tariff(loaded, severity).to_csv(tmp_path / "rates.csv")
    sample = policies[::10]
    looked_up = rating_engine.premiums(rating_engine.read_csv(tmp_path / "rates.csv"), sample)
    assert looked_up == approx((claims * severity.predict(policies).to_numpy())[::10], rel=1e-4)


def test_a_polynomial_in_two_columns_predicts_but_has_no_table(policies, tmp_path):
    fit = jg.glm("N ~ poly(age, kw, degree = 2)", policies)
    written_out = jg.glm("N ~ age * kw + I(age^2) + I(kw^2)", policies)
    fit.save(tmp_path / "model")
    new = {"age": [17], "kw": [200]}
    assert jg.load(tmp_path / "model").predict(new).tolist() == approx(written_out.predict(new).tolist())
    with pytest.raises(jg.InputError, match=r"`poly\(age, kw, degree = 2\)` is no curve in one number"):
        jg.relativities(fit)


def test_a_missing_value_that_the_fit_never_saw_is_refused(policies):
    fit = jg.glm("N ~ addNA(zone)", policies)
    with pytest.raises(jg.InputError, match="did not see: '<NA>'"):
        fit.predict({"zone": ["n1", None]})
