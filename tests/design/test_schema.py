"""New data is read as the training table was, however it was saved."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import jaxglm as jg
from jaxglm.cli import main

DAYS = pd.to_datetime(["2024-01-31", "2024-02-01", "2024-06-01", "2024-07-20", "9999-12-31"]).as_unit("us")
# Each column's values, the terms that may read it, and the values of a subset that invites a wrong guess.
COLUMNS = {
    "code": (["01", "02", "10", "A1"], ["code", "I(code %in% c('01', '10'))"], ["01", "10"]),
    "version": (
        ["1.10", "1.1", "2", "beta", "rc"],
        ["version", "group(version, old = c('1.1', '2'))"],
        ["1.10", "2"],
    ),
    "cover": (["None", "Basic", "Full", "TRUE"], ["cover", "I(cover == 'None')"], ["None"]),
    "class": ([1, 2, 10], ["factor(class)", "I(class %in% c(1, 2))", "log(class)"], [1]),
    "share": ([0.1, 0.2, 0.3, 0.7], ["cut(share, c(0, 0.1, 0.3, 1))", "share", "factor(share)"], [0.1]),
    "garage": ([True, False], ["garage", "I(!garage)"], [True]),
    "start": (DAYS, ["I(start >= '2024-06-01')", "factor(start)", "I(start == '2024-02-01')"], DAYS[1:2]),
    "bonus": (["5%", "12.5%", "50%"], ["bonus", "log(bonus)", "I(bonus > 0.1)"], ["5%"]),
}


def save_csv(frame, path):
    frame.to_csv(path, index=False)


def save_european(frame, path):
    frame.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16")


def save_excel(frame, path):
    with open(path, "wb") as file:
        frame.to_excel(file, index=False, engine="openpyxl")


def save_parquet(frame, path):
    frame.to_parquet(path)


def save_narrow(frame, path):
    frame.astype({"share": "float32", "class": "int8", "code": "category"}).to_parquet(path)


def save_padded(frame, path):
    save_csv(frame.assign(**{"class": frame["class"].map("{:02}".format), "garage": frame.garage * 1}), path)


TRAINED_ON = [save_csv, save_european, save_excel, save_parquet, save_narrow]


@pytest.mark.parametrize("seed", range(15))
def test_one_price_however_the_rows_are_saved(tmp_path, capsys, seed):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame({name: generator.choice(np.asarray(spec[0]), 600) for name, spec in COLUMNS.items()})
    frame["N"] = generator.poisson(2, len(frame))
    terms = [spec[1][(seed + i) % len(spec[1])] for i, spec in enumerate(COLUMNS.values())]
    formula = f"N ~ {' + '.join(terms)}"
    save_training = TRAINED_ON[seed % len(TRAINED_ON)]
    if save_training in (save_csv, save_european):  # there, dates that are only levels are text
        formula = formula.replace("factor(start)", "factor(start) + I(start > '2024-06-01')")
    expected = jg.glm(formula, frame).fitted
    save_training(frame, tmp_path / "train")
    fit = jg.glm(formula, tmp_path / "train")
    fit.save(tmp_path / "model.json")
    subsets = [
        frame[:40],
        frame[:1],
        *(frame[frame[name].isin(spec[2])][:3] for name, spec in COLUMNS.items()),
    ]
    for save in [*TRAINED_ON, save_padded]:
        for subset in subsets:
            save(subset, tmp_path / "new")
            # 01.02.2024 alone does not say which is the month, unless the training file did.
            is_lost = (
                save is save_european and save_training is not save and (subset.start.dt.day <= 12).all()
            )
            if is_lost:
                with pytest.raises(jg.InputError, match="`start`.*dayfirst"):
                    fit.predict(tmp_path / "new")
                continue
            assert fit.predict(tmp_path / "new").tolist() == approx(expected[subset.index].tolist(), rel=1e-9)
            assert main(["predict", str(tmp_path / "model.json"), str(tmp_path / "new")]) == 0
            printed = capsys.readouterr()
            found = pd.read_csv(io.StringIO(printed.out)).prediction
            assert (found.tolist(), printed.err) == (approx(expected[subset.index].tolist(), rel=1e-9), "")


def fit_on(term, x, **options):
    return jg.glm(f"y ~ {term}", {"x": x, "y": 1 + np.arange(len(x)) ** 2}, **options)


ORDERED = pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"])
STOCKHOLM = pd.to_datetime(["2024-05-31 23:30", "2024-06-01 00:30", "2024-06-02 00:00"]).tz_localize(
    "Europe/Stockholm"
)


@pytest.mark.parametrize(
    ("term", "trained", "scored"),
    [
        ("x", ["01", "02", "10"], [1, 2, 10]),
        ("x", ["a ", "b", "A\u030a"], ["a", " b", "\u00c5"]),
        ("x", ["true", "false", "unknown"], [True, False, "unknown"]),
        ("x", ["5%", "10%", "12.5%"], [0.05, 0.1, 0.125]),
        ("x", [1.5, 2.0, 1200.0], ["1,5", "02", "1 200"]),
        ("x", pd.Categorical([3, 1, 2], [3, 1, 2]), ["03", "1.0", "2"]),
        ("x", [True, False, True], ["TRUE", "0", "t"]),
        ("x + log(x)", ["5%", "10%", "20%"], [0.05, 0.1, 0.2]),
        ("log(x)", ["5%", "10%", "20%"], [0.05, 0.1, 0.2]),
        ("I(x >= 'mid')", ORDERED, ["low", "mid", "high"]),
        ("as.numeric(x)", ORDERED, ["low", "mid", "high"]),
        ("as.numeric(x)", pl.Series(["10", "20", "50"]), [10, 20, 50]),
        ("as.numeric(x)", ["31JAN2024", "20JUL2024", "31DEC9999"], DAYS[[0, 3, 4]]),
        (
            "I(x >= '2024-06-01')",
            ["2024-01-31", "2024-07-20", "2024-06-01"],
            ["31/01/2024", "20/07/2024", "1/6/2024"],
        ),
        ("I(x >= '2024-06-01')", STOCKHOLM, STOCKHOLM.tz_convert("UTC")),
        ("I(x %in% c('20 July 2024'))", DAYS[[0, 3, 4]], ["2024-01-31", "2024-07-20", "9999-12-31"]),
        ("cut(x, c(0, 0.1, 0.3))", [0.05, 0.1, 0.3], np.array([0.05, 0.1, 0.3], np.float32)),
        ("cut(x, c(0, 0.1, 0.3))", [0.05, 0.1, 0.3], pd.Categorical(np.float32([0.05, 0.1, 0.3]))),
        ("factor(x)", [0.05, 0.1, 0.3], pd.Series(list(np.float32([0.05, 0.1, 0.3])), dtype=object)),
        ("cut(x, c(0, 0.1, 0.3))", np.array([0.05, 0.1, 0.3], np.float32), [0.05, 0.1, 0.3]),
    ],
)
def test_another_spelling_gets_the_same_price(term, trained, scored, tmp_path):
    fit = fit_on(term, trained)
    fit.save(tmp_path / "model")
    assert fit.fitted.nunique() > 1
    for model in (fit, jg.load(tmp_path / "model")):
        assert model.predict({"x": scored}).tolist() == approx(fit.fitted.tolist(), rel=1e-12)
        assert model.refit({"x": scored, "y": [1, 2, 5]}).fitted.tolist() == approx(fit.fitted.tolist())


def test_dates_and_percentages_mean_what_they_say():
    assert fit_on(
        "I(x >= '2024-06-01')", ["20/07/2024", "31/01/2024", "01/06/2024"]
    ).fitted.tolist() == approx([3, 2, 3])
    assert fit_on("x", ["5%", "10%"]).coef.index.tolist() == ["Intercept", "x[5%]"]
    assert fit_on("I(x + 0)", ["5%", "10%"]).coef.iloc[1] == approx(np.log(2) / 0.05)


@pytest.mark.parametrize(
    ("term", "trained", "scored", "message"),
    [
        ("log(x)", [1, 2, 3], ["two"], "'two'"),
        ("x", [1, 2, 3], DAYS[:1], "2024-01-31"),
        ("I(x == '01')", ["01", "02", "10"], ["1"], "'1' where '01'"),
        ("I(x == '01')", ["01", "1", "10"], [1], "1 where '01', '1'"),
        ("x", [True, False, True], ["yes"], "'yes'"),
        ("I(x > '2024-06-01')", DAYS[2:], [20240720], "20240720"),
        ("I(x > '2024-06-01')", DAYS[2:], ["01/07/2024"], "dayfirst"),
        ("I(x >= 'mid')", ORDERED, ["huge"], "'huge'"),
        ("factor(x)", [10**17, 10**17 + 1, 10**17 + 2], [1e17], "last digits"),
    ],
)
def test_what_does_not_fit_names_the_column(term, trained, scored, message):
    fit = fit_on(term, trained)
    with pytest.raises(jg.InputError, match=f"`x`.*{message}"):
        fit.predict({"x": scored}, unseen="nan")


def test_an_ambiguous_date_is_refused_in_the_fit():
    with pytest.raises(jg.InputError, match="`x`.*dayfirst"):
        fit_on("I(x >= '2024-06-01')", ["01/07/2024", "07/01/2024"])
    with pytest.raises(jg.InputError, match="year-month-day"):
        fit_on("I(x >= '01/06/2024')", DAYS)


def test_a_fraction_or_a_larger_number_still_fits():
    fit = fit_on("x", [1, 2, 3])
    assert np.log(fit.predict({"x": [2.5, 100]})).tolist() == approx(
        fit.coef.iloc[0] + fit.coef.x * np.array([2.5, 100])
    )


def test_update_and_by_read_text_as_they_use_it():
    rows = {"x": ["20/07/2024", "31/01/2024", "01/06/2024"] * 2, "y": [1, 2, 3, 4, 5, 9]}
    fit = jg.glm("y ~ factor(x)", rows)
    assert jg.validate(fit).by("x >= '2024-06-01'").actual.tolist() == [7, 17]
    updated = fit.update(". ~ . + I(x >= '2024-06-01')")
    assert updated.predict({"x": ["2024-06-01"]}).tolist() == approx([6])


def test_row_names_stay_out_of_the_dot(tmp_path):
    (tmp_path / "r.csv").write_text('"","y","x"\n"1",1,0.5\n"2",4,1.5\n"3",2,2.5\n')
    for data in (tmp_path / "r.csv", jg.read_table(tmp_path / "r.csv")):
        assert jg.glm("y ~ .", data).formula == "y ~ x"


class TestGroups:
    @pytest.fixture
    def frame(self, panel):
        return panel.assign(policy=panel.policy.map("{:04}".format))

    @pytest.fixture
    def fit(self, frame):
        return jg.glmm("n ~ a + (1 | policy)", frame, exposure="t")

    def test_numbers_find_the_codes_that_spell_them(self, fit, frame):
        as_numbers = frame.astype({"policy": int})
        assert fit.predict(as_numbers, posterior=True).tolist() == approx(
            fit.predict(posterior=True).tolist()
        )
        expected = jg.buhlmann(fit, upcoming=frame[:9]).premium.tolist()
        assert jg.buhlmann(fit, upcoming=as_numbers[:9]).premium.tolist() == approx(expected)
        assert jg.buhlmann(fit, as_numbers, upcoming=frame[:9]).premium.tolist() == approx(expected)

    def test_a_file_that_lost_the_zeros_is_refused(self, fit, frame, tmp_path):
        frame.astype({"policy": int}).to_csv(tmp_path / "new.csv", index=False)
        with pytest.raises(jg.InputError, match="`policy` holds"):
            fit.predict(tmp_path / "new.csv", posterior=True)

    def test_a_history_gives_the_posterior(self, fit, frame, tmp_path):
        history = frame[:300]
        effects = frame.policy.map(jg.bonus_malus(fit, history)).fillna(1)
        fit.save(tmp_path / "model")
        for model in (fit, jg.load(tmp_path / "model")):
            assert model.predict(frame, posterior=history).tolist() == approx((fit.fitted * effects).tolist())
        assert "0007" not in (tmp_path / "model").read_text().replace(".", "").split('"')


def test_base_and_excuse_match_by_the_same_rule():
    rows = {"x": ["01", "02", "10"], "y": [100, 2, 300]}
    assert jg.glm("y ~ x", rows, base={"x": 2}).coef.Intercept == approx(np.log(2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.FitWarning)  # of Schmitter's bound
        assert jg.claims_needed("y ~ x", rows, excuse={"x": [2]}).exact == approx(1 / 100)
