"""A dict of single values gets the premium, the error and the warnings of the same row in a table."""

import datetime
import decimal
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxglm as jg
from jaxglm.actuarial.tariff import pricing
from jaxglm.actuarial.tariff.tariff import tariff_from_table
from jaxglm.models import quoting
from tests.actuarial.tariff.test_one_price import CURVED, EXACT, FREQUENCIES, SEVERITIES, reloaded
from tests.runtime.programs import run

ODD_VALUES = [
    *(None, np.nan, pd.NA, pd.NaT, np.inf, -1, 0, -0.0, 1, True, 1.0, 1985, 2**63, 10**30, 1e300),
    *("", "1", "01", " north ", "40", "1,5", "NA", "true", "unheard of", b"north", "2024-07-20"),
    *(np.float32(40.1), np.float16(0.3), np.int8(2), np.uint64(3), np.bool_(False), np.str_("north")),
    *(decimal.Decimal("40.5"), datetime.date(2024, 3, 1), np.datetime64("2024-09-01"), 1j),
    pd.Timestamp("2024-05-31 23:30", tz="America/New_York"),
]


def outcome(predictor, data, **options):
    """The result's every bit or the error, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ResourceWarning)  # the collector may find another test's file
        try:
            table = pd.DataFrame(predictor.predict(data, **options))
            result = repr((table.to_dict(), table.dtypes.tolist()))
        except jg.InputError as error:
            result = f"error: {error}"
    return result, [str(warning.message) for warning in caught]


def check_quotes(prices, policies, seed, columns, odd=25, **options):
    generator = np.random.default_rng(seed)
    rows = policies.sample(12, random_state=seed).reset_index(drop=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.FitWarning)
        for type in ("response", "rate"):
            together = prices.predict(rows, type, **options)
            for _ in range(2):  # the second time, every term is remembered
                alone = [prices.predict(row, type, **options).item() for row in rows.to_dict("records")]
                np.testing.assert_allclose(alone, together, rtol=1e-13)
    for row in rows.sample(odd, replace=True, random_state=seed).to_dict("records"):
        name = generator.choice(columns)
        row[name] = ODD_VALUES[generator.integers(len(ODD_VALUES))]
        if generator.random() < 0.1:
            del row[name]
        asked = {
            "type": str(generator.choice(["response", "rate"])),
            "unseen": str(generator.choice(["raise", "nan"])),
            "se": generator.random() < 0.1,
        }
        expected = outcome(prices, pd.DataFrame([row]), **asked)
        assert outcome(prices, row, **asked) == outcome(prices, row, **asked) == expected, row


def columns_of(formulas, policies):
    return [name for name in policies if name in formulas and name not in ("N", "cost")]


@pytest.mark.parametrize("seed", range(8))
def test_a_quote_is_a_row_of_a_table(policies, tmp_path, seed):
    generator = np.random.default_rng(seed)
    choices = EXACT + CURVED

    def terms(count):
        return " + ".join(generator.choice(choices[i]) for i in generator.choice(len(choices), count, False))

    formula, options = FREQUENCIES[seed % 4]
    frequency = jg.glm(formula.format(terms(4)), policies, **options)
    severity = jg.glm(SEVERITIES[seed % 3].format(terms(2)), policies, "gamma", weights="N")
    prices = jg.tariff(frequency, None if seed == 7 else severity)
    if seed % 5 == 0:
        prices = prices.adjust(loading=1.2, digits=2)
    if seed % 2:
        prices = reloaded(prices, tmp_path / "tariff.json")
    check_quotes(prices, policies, seed, columns_of(frequency.formula + severity.formula, policies))


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("s(age, by = garage, k = 5) + garage + steps(kw, c(60, 100)) + C(zone, contr.sum)", {}),
        ("te(age, score, k = 3) + s(zone, bs = 're') + addNA(cut(reported, c(-Inf, 0, Inf)))", {}),
        ("0 + interaction(zone, garage) + factor(ncd) + twice(kw)", {"env": {"twice": lambda x: 2 * x}}),
        ("zone + poly(age, kw, degree = 2) + ifelse(is.na(reported), 0, reported)", {"zero": "~ 1"}),
        ("zone + I(zone == 'north') + cover * garage + age + I(2 * age + kw) + kw", {}),
    ],
    ids=["smooths and steps", "surface", "own function", "extra zeros", "aliased"],
)
@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_other_kinds_of_term(policies, terms, options):
    prices = jg.tariff(jg.glm(f"N ~ {terms}", policies, exposure="t", **options))
    check_quotes(prices, policies, 1, columns_of(terms + "t", policies))


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_posterior_prices(policies, tmp_path):
    rows = policies.assign(fleet=policies.age // 3)
    frequency = jg.glmm("N ~ zone + log(kw) + (1 | fleet)", rows, exposure="t")
    severity = jg.glm("cost / N ~ garage", rows, "gamma", weights="N")
    prices = jg.tariff(frequency, severity, posterior=True)
    for own in (prices, jg.tariff(frequency, severity), reloaded(prices.adjust(digits=2), tmp_path / "t")):
        check_quotes(own, rows, 2, ["fleet", "zone", "t"], odd=15)


@pytest.mark.parametrize("kind", ["table", "adjusted table", "from a table", "from an adjusted fit"])
def test_tables_and_priors(policies, tmp_path, monkeypatch, kind):
    terms = "zone * garage + ns(age, 3) + cut(kw / age, c(0, 2, Inf)) + I(start >= '2024-06-01')"
    fitted = jg.tariff(jg.glm(f"N ~ {terms} + offset(log(ncd))", policies, exposure="t"))
    prices = tariff_from_table(fitted.rate_table())
    if kind == "adjusted table":
        prices = prices.adjust(loading=1.1, digits=2)
    elif kind != "table":
        prior = prices if kind == "from a table" else fitted.adjust(digits=1)
        frequency = jg.glm("N ~ cover + age", policies, exposure="t", prior=prior)
        severity = jg.glm("cost / N ~ zone", policies, "gamma", weights="N")
        prices = reloaded(jg.tariff(frequency, severity), tmp_path / "tariff.json")
    check_quotes(prices, policies, 4, ["zone", "garage", "age", "kw", "start", "ncd", "t"], odd=30)
    expected = prices.predict(policies[:5]).tolist()
    monkeypatch.setattr(pricing, "predict_pieces", None)  # an ordinary quote needs no table
    assert [prices.predict(row).item() for row in policies[:5].to_dict("records")] == expected


@pytest.mark.parametrize("name", ["zone", "cover", "garage", "age", "start", "t"])
def test_every_odd_value_in_every_kind_of_column(policies, name):
    fit = jg.glm("N ~ zone + cover + garage + bs(age, 4) + as.numeric(start)", policies, exposure="t")
    prices = jg.tariff(fit)
    usual = policies[:1].to_dict("records")[0]
    for value in ODD_VALUES:
        row = {**usual, name: value}
        assert outcome(prices, row) == outcome(prices, pd.DataFrame([row])), value
        assert outcome(fit, row) == outcome(fit, pd.DataFrame([row])), value


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_a_cell_with_no_price_warns_every_time(policies):
    rows = policies[(policies.zone != "01") | ~policies.garage]
    rows = rows.assign(N=rows.N.where(rows.cover != 2, 0), copy=rows.kw)
    prices = jg.tariff(jg.glm("N ~ zone * garage + cover + kw + copy", rows))
    usual = {"zone": "north", "garage": True, "cover": 1, "kw": 50, "copy": 50}
    changes = {"no claims": {"cover": 2}, "no such rows": {"zone": "01"}, "aliased": {"copy": 0}}
    assert outcome(prices, usual)[1] == []
    for words, change in 2 * list(changes.items()):
        found = outcome(prices, usual | change)
        assert found == outcome(prices, pd.DataFrame([usual | change]))
        assert words in found[1][0]


@pytest.fixture
def prices(eight):
    return jg.tariff(
        jg.glm("N ~ z", eight, exposure="t"), jg.glm("cost / N ~ z", eight, "gamma", weights="N")
    )


def test_a_quote_by_hand(prices):
    quote = prices.predict(
        {"z": "b", "t": np.array(0.5), "drivers": ["A", "B"], "address": {"zip": 1}, 7: None}
    )
    pd.testing.assert_series_equal(quote, pd.Series([1370 / 3 / 2], name="premium"))
    assert prices.frequency.predict({"z": "a", "t": 3}).tolist() == pytest.approx([4])


def test_a_missing_key_and_a_list_among_single_values(prices):
    with pytest.raises(jg.InputError, match="no column `t`"):
        prices.predict({"z": "a"})
    for predictor in (prices, prices.frequency):
        with pytest.raises(jg.InputError, match="`t` is a single value, but `z` is of type list"):
            predictor.predict({"z": ["a", "b"], "t": 1})


def test_ordinary_quotes_need_no_table_and_remember_a_bounded_number(prices, monkeypatch):
    monkeypatch.setattr(quoting, "MOST_REMEMBERED", 3)
    monkeypatch.setattr(pricing, "predict_pieces", None)
    quotes = [prices.predict({"z": "a", "t": years}).item() for years in range(10)]
    assert quotes == pytest.approx(np.arange(10) * 430 / 3)
    assert max(len(own.shares) for own in prices._pricer._quoters[0].summands["response"]) <= 3


def test_a_premium_does_not_depend_on_how_many_rows_come_with_it(policies):
    """Many rows have their leading factors summed by cell."""
    prices = jg.tariff(jg.glm("N ~ zone + cover:garage + factor(ncd) + age + factor(kw > 99)", policies))
    quotes = [prices.predict(row).item() for row in policies[:50].to_dict("records")]
    assert quotes == prices.predict(policies)[:50].tolist()


QUOTING = """
import json, sys, jax
compiled = []

def listen(event, _, fun_name=None, **__):
    if event.endswith("backend_compile_duration"):
        compiled.append(fun_name)

jax.monitoring.register_event_duration_secs_listener(listen)
import jaxglm as jg

row = {"zone": "north", "age": 40, "kw": 70, "garage": True, "fleet": 9, "t": 0.5}
tariffs = [jg.load(path) for path in sys.argv[1:]]
premiums = [prices.predict(row).item() for prices in tariffs]
tariffs[0].predict(row, se=True)
tariffs[0].predict({**row, "zone": None})
tariffs[0].frequency.predict(row, se=True)
by_quotes = compiled.copy()
jax.jit(lambda x: x + 1)(1)
print(json.dumps({"row": row, "premiums": premiums, "by quotes": by_quotes, "in all": compiled}))
"""


@pytest.mark.filterwarnings("ignore::jaxglm.FitWarning")
def test_a_quote_in_a_new_process_compiles_nothing(policies, tmp_path):
    rows = policies.assign(fleet=policies.age // 3)
    severity = jg.glm("cost / N ~ log(kw)", rows, "gamma", weights="N")
    plain = jg.tariff(jg.glm("N ~ zone + s(age) + ns(kw, 3)", rows, exposure="t"), severity)
    mixed = jg.glmm("N ~ zone + log(kw) + (1 | fleet)", rows, exposure="t")
    tariffs = [plain, plain.adjust(digits=2), jg.tariff(mixed, severity, posterior=True)]
    listed = tariff_from_table(plain.rate_table())
    tariffs += [
        listed,
        jg.tariff(jg.glm("cost / t ~ garage", rows, "quasipoisson", weights="t", prior=listed)),
    ]
    paths = [tmp_path / f"{number}.json" for number in range(len(tariffs))]
    for own, path in zip(tariffs, paths, strict=True):
        own.save(path)
    found = run(QUOTING, *paths, JAXGLM_NO_CACHE="1", JAX_COMPILATION_CACHE_DIR=None)
    assert found["in all"], "no compilation was seen"
    assert found["by quotes"] == []
    assert found["premiums"] == [own.predict(pd.DataFrame([found["row"]])).item() for own in tariffs]


def test_a_number_within_the_tariffs_own_ranges_is_not_far():
    fit = jg.glm("N ~ kw", {"kw": [50, 60, 70, 80], "N": [2, 2, 2, 2]})
    with pytest.warns(jg.FitWarning, match="far outside"):
        jg.tariff(fit).predict({"kw": 400})
    assert jg.tariff(fit, ranges={"kw": (20, 500)}).predict({"kw": 400}).item() == pytest.approx(2)
