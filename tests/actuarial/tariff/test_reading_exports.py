"""What `to_csv` and `to_excel` wrote is read back as it was, and edits change the price or are refused."""

import csv
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxglm as jg

TEXTS = [
    "01",
    "1",
    "NA",
    "TRUE",
    "=1+1",
    "'quoted",
    "'=x",
    "-5",
    "-x",
    "1,5",
    " a",
    "a",
    "a ",
    "x\ny",
    "x\r\ny",
]
TEXTS += [
    "x\ry",
    'say "b"',
    "é",
    "e\u0301",
    "",
    " ",
    "2024-01-01 00:00:00",
    "missing",
    "(1, 2]",
    "a:b",
    "_x000D_",
]
LABELS = {
    "texts": TEXTS,
    "digits": ["1", "2", "10"],
    "truth words": ["True", "False"],
    "long digits": ["123456789012345678", "123456789012345679"],
    "integers": [-5, 0, 1],
    "long integers": [5, 123456789012345678, -123456789012345679],
    "floats": [0.1 + 0.2, 1.0, 1e-7, 1e22],
    "whole floats": [1.0, 2.0],
    "truths": [False, True],
    "dates": pd.to_datetime(["1899-01-01 00:00:00.0", "2024-03-01 00:00:00.0", "2024-03-01 12:30:00.000001"]),
    "zoned dates": pd.to_datetime(["2024-03-01", "2024-03-02"], utc=True),
}
TERMS = [
    "group(zone, far = c('north', '01')) * garage + I(age < 25 | age > 70) + cut(as.numeric(start), 3)",
    "I(start >= '2024-06-01') + interaction(zone, cut(kw, c(0, 100.55, Inf))) + I(value %in% c(0, 12750))",
    "ifelse(is.na(reported), 0, reported) + log(insured) + cover:ns(age, 2) + offset(log(ncd))",
    "cut(kw/age, c(0, 2, Inf)) + score:inflation + cut(value, 3):zone + cut(sqrt(insured), 2)",
]


def exported(prices, path):
    (prices.to_csv if path.suffix == ".csv" else prices.to_excel)(path)
    return path


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.drop(columns="note"), expected.drop(columns="note"), check_exact=True)
    pd.testing.assert_series_equal(found.note[1:], expected.note[1:])
    for name in expected.filter(regex="^(level|label)"):
        assert list(map(type, found[name])) == list(map(type, expected[name]))


@pytest.mark.parametrize("ending", [".csv", ".xlsx"])
@pytest.mark.parametrize("kind", LABELS)
def test_names_and_labels_come_back_unchanged(tmp_path, kind, ending):
    labels = LABELS[kind]
    name = ' =it\'s, "a":b '
    rows = pd.DataFrame({name: labels, "N": np.arange(len(labels)) + 1, "01": 0.5})
    prices = jg.tariff(jg.glm(f"N ~ factor(`{name}`)", rows, exposure="01"))
    read = jg.read_tariff(exported(prices, tmp_path / f"rates{ending}"))
    assert_same(read.rate_table(), prices.rate_table())
    np.testing.assert_allclose(read.predict(rows), rows.N, rtol=1e-7)


@pytest.mark.parametrize("terms", TERMS)
def test_every_kind_of_term_comes_back(policies, tmp_path, terms):
    severity = jg.glm("cost / N ~ garage", policies, "gamma", weights="N")
    prices = jg.tariff(jg.glm(f"N ~ {terms}", policies, exposure="t"), severity)
    table = prices.rate_table()
    for source in (
        table,
        exported(prices, tmp_path / "rates.csv"),
        exported(prices, tmp_path / "rates.xlsx"),
    ):
        read = jg.read_tariff(source)
        assert_same(read.rate_table(), table)
    assert set(prices.notes) <= set(read.notes)
    assert_same(jg.read_tariff(exported(read, tmp_path / "again.csv")).rate_table(), table)
    shuffled = jg.read_tariff(table.sample(frac=1, random_state=1).iloc[:, ::-1])
    np.testing.assert_allclose(shuffled.predict(policies[:200]), prices.predict(policies[:200]), rtol=4e-4)
    assert shuffled.rate_table().level.notna().sum() == table.level.notna().sum()


def test_steps_surfaces_and_random_effects_come_back(policies, tmp_path):
    frame = policies.assign(grade=pd.Categorical(policies.kw // 20, ordered=True))
    stepped = jg.glm("N ~ steps(age, 8) + steps(grade)", frame, exposure="t", penalty=jg.lasso(0.01))
    mixed = jg.glmm("N ~ kw:age + (1 | cover:garage)", frame[:500], exposure="t")
    points = {"kw": [30, 100, 180], "age": [18, 89]}
    for prices in (jg.tariff(stepped), jg.tariff(mixed, posterior=True, values=points).adjust(digits=1)):
        for name in ("rates.csv", "rates.xlsx"):
            read = jg.read_tariff(exported(prices, tmp_path / name))
            assert_same(read.rate_table(), prices.rate_table())
    assert (
        "The relativities were rounded to 0.1, but for imposed offsets."
        in jg.read_tariff(tmp_path / "rates.csv").notes
    )


def test_rows_without_a_price_come_back(policies, tmp_path):
    frame = policies[(policies.zone != "01") | (policies.cover != 1)]
    frame = frame.assign(N=frame.N * (frame.age < 80))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.FitWarning)
        for terms in ("zone * cover + I(age >= 80)", "I(age < 80)"):
            prices = jg.tariff(jg.glm(f"N ~ {terms}", frame, exposure="t"))
            table = prices.rate_table()
            assert not table.relativity.between(0, np.inf, "neither").all()
            for name in ("rates.csv", "rates.xlsx"):
                assert_same(jg.read_tariff(exported(prices, tmp_path / name)).rate_table(), table)


def test_a_band_that_the_fit_left_out_is_only_warned_of(policies, tmp_path):
    prices = jg.tariff(jg.glm("N ~ cut(age, c(0, 30, 30.5, Inf)) + zone", policies))
    with pytest.warns(jg.FitWarning, match=r"line 4 .* no band holds \(30,30.5\]"):
        read = jg.read_tariff(exported(prices, tmp_path / "rates.csv"))
    assert_same(read.rate_table(), prices.rate_table())


GROUP = "group(zone, far = c('north', '01'))"
CUT = "cut(age, c(-Inf, 25, 60, Inf), right = FALSE)"


@pytest.fixture(scope="module")
def prices(policies):
    """Its rows are 2 for the base, 3 to 6 for the zones, 7 to 9 cover, 10 to 12 age, 13 and 14 kw."""
    fit = jg.glm(f"N ~ {GROUP} + cover + {CUT} + kw", policies, exposure="t")
    return jg.tariff(fit, values={"kw": [30, 180]})


@pytest.fixture(params=[".csv", ".xlsx"])
def edited(request, prices, tmp_path):
    """Reads the export after changes, as in `{7: {"relativity": 2}}`. None removes a row."""

    def read(changes, without=(), **options):
        book = openpyxl.load_workbook(exported(prices, tmp_path / "rates.xlsx"))
        sheet = book["Rates"]
        names = [cell.value for cell in sheet[1]]
        for number, cells in changes.items():
            for name, value in (dict.fromkeys(names) if cells is None else cells).items():
                sheet.cell(number, names.index(name) + 1).value = value
        for place in sorted(map(names.index, without), reverse=True):
            sheet.delete_cols(place + 1)
        path = tmp_path / f"edited{request.param}"
        if request.param == ".xlsx":
            book.save(path)
        else:
            with open(path, "w", newline="") as file:
                csv.writer(file).writerows(sheet.values)
        return jg.read_tariff(path, **options)

    return read


def test_a_changed_relativity_or_base_changes_the_price(prices, edited, policies):
    old = prices.rate_table()
    read = edited({2: {"relativity": 3}, 8: {"relativity": 2}})
    factor = 3 / old.relativity[0] * np.where(policies.cover == 1, 2 / old.relativity[6], 1)
    np.testing.assert_allclose(read.predict(policies), prices.predict(policies) * factor, rtol=1e-12)
    assert np.flatnonzero(read.rate_table().lower.isna()).tolist() == [0, 6]
    assert any(re.search(r"2 \(base premium\), \w+ 8 \(cover, 1\)", note) for note in read.notes)


@pytest.mark.parametrize("number", [3, 4])
def test_a_merged_label_with_its_own_relativity_is_its_own_level(edited, number):
    rows = edited({number: {"relativity": 2}}).rate_table()[1:3]
    assert rows.level.tolist() == ["far", "north"]
    assert rows.relativity.tolist() == ([2, 1] if number == 3 else [1, 2])


def test_a_new_row_needs_only_a_term_a_level_and_a_relativity(prices, edited, policies):
    new = [
        (GROUP, "east", 1),
        ("cover", 4, 3),
        ("kw", 200, 5),
        ("kw", "missing", 7),
        ("garage", True, 2),
        ("garage", False, 1),
    ]
    read = edited(
        {15 + i: dict(zip(("term", "level", "relativity"), row, strict=True)) for i, row in enumerate(new)}
    )
    rows = {
        "zone": ["east"] * 2,
        "cover": [4, 3],
        "age": [20, 20],
        "kw": [200, None],
        "garage": [True, False],
    }
    np.testing.assert_allclose(read.predict(rows, "rate"), prices.base_premium * np.array([30, 7]))
    assert read.rate_table().level[5] == "east"


def test_moved_edges_rename_their_bands(edited):
    table = edited({10: {"to": 30}, 11: {"from": 30}}).rate_table()
    assert table.level[8:11].tolist() == ["[-Inf,30)", "[30,60)", "[60,Inf)"]


@pytest.mark.parametrize(
    "without",
    [
        ["level"],
        ["match"],
        ["rule", "closed"],
        ["value"],
        ["lower", "upper", "frequency", "severity", "exposure", "claims", "error", "note"],
    ],
)
def test_columns_that_others_repeat_can_go(prices, edited, policies, without):
    np.testing.assert_allclose(edited({}, without).predict(policies), prices.predict(policies), rtol=1e-12)


@pytest.mark.parametrize(
    ("changes", "without", "message"),
    [
        ({8: {"level": 5}}, [], r" 8 \(cover, 5\) has the `label` '1', which differs"),
        ({14: {"level": 200}}, [], r" 14 \(kw, 200\) has the `value` '180"),
        ({11: {"level": "[25,65)"}}, [], r" 11 .* keys that make it \[25,60\)"),
        ({11: None}, [], r" 12 .* gap after \w+ 10 .* \[25,60\)"),
        ({11: {"to": 55}}, [], r" 12 .* gap after \w+ 11 .* \[55,60\)"),
        ({11: {"to": 65}}, [], r" 12 .* overlaps \w+ 11"),
        ({11: {"closed": "both"}}, [], r" 12 .* Both hold 60"),
        ({15: {"term": "cover", "level": 1, "relativity": 2}}, [], r" 15 .* same level as \w+ 8"),
        ({15: {"term": GROUP, "level": "north ", "relativity": 2}}, [], r" 15 .* same level as \w+ 4"),
        ({15: {"term": GROUP, "level": "far", "relativity": 2}}, [], r" 15 .* same level as \w+ 3"),
        ({8: {"relativity": None}}, [], r" 8 .* no `relativity`"),
        ({8: {"relativity": 0}}, [], r" 8 .* no price"),
        ({8: {"relativity": "#DIV/0!"}}, [], r" 8 .*DIV/0!', which is not a number"),
        ({8: {"column": "zone"}}, [], r" 8 .* `column` 'zone', where \w+ 7"),
        ({8: {"from": 1}}, [], r" 8 .* `from` would not be used"),
        ({8: {"match": "lable"}}, [], r" 8 .* Choose from label"),
        ({13: {"rule": "lookup"}}, [], r" 13 .* call for 'interpolate'"),
        ({2: None}, [], "no `base premium` row"),
        ({}, ["column"], r" 3 .* a formula for its `term`"),
        ({}, ["label"], r" 3 .* needs the column `label`"),
        ({}, ["from"], r" 10 .* needs the column `from`"),
        ({}, ["closed", "level"], r" 10 .* Fill `closed`"),
        ({}, ["relativity"], "No header .* `term` and `relativity`"),
    ],
)
def test_a_faulty_edit_is_named(edited, changes, without, message):
    with pytest.raises(jg.InputError, match=message):
        edited(changes, without)


@pytest.mark.parametrize(
    ("changes", "without", "message"),
    [
        ({8: {"frequency": 2}}, [], r" 8 .* Only `relativity` decides"),
        ({6: {"level": "west"}}, [], r" 6 .* still the row of \"O'Hara: west\""),
        ({}, ["exposure_column"], "for one unit"),
    ],
)
def test_an_edit_that_may_not_do_what_was_meant_is_warned_of(edited, changes, without, message):
    with pytest.warns(jg.FitWarning, match=message):
        edited(changes, without)


def test_the_exposure_can_be_replaced(prices, edited, policies):
    read = edited({}, exposure="ncd")
    np.testing.assert_allclose(read.predict(policies), prices.predict(policies, "rate") * policies.ncd)
    assert "The exposure is `ncd`, in place of the table's `t`." in read.notes


@pytest.mark.parametrize(
    ("separator", "mark", "encoding", "quoting"),
    [
        (";", ",", "utf-8-sig", csv.QUOTE_MINIMAL),
        ("\t", ".", "utf-16", csv.QUOTE_MINIMAL),
        (",", ",", "utf-8", csv.QUOTE_ALL),
    ],
)
def test_a_spreadsheet_may_save_it_again(prices, policies, tmp_path, separator, mark, encoding, quoting):
    """As Excel does, this drops a leading zero, keeps ten digits, and takes -inf for a formula."""

    def resaved(cell):
        return (
            "#NAME?"
            if cell == "-inf"
            else f"{float(cell):.10g}".replace(".", mark)
            if re.fullmatch(r"[\d.]+", cell)
            else cell
        )

    with open(exported(prices, tmp_path / "rates.csv"), newline="") as file:
        rows = [list(map(resaved, row)) for row in csv.reader(file)]
    with open(tmp_path / "again.csv", "w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=separator, quoting=quoting).writerows(rows)
    read = jg.read_tariff(tmp_path / "again.csv")
    rows = policies[policies.zone != "01"]
    np.testing.assert_allclose(read.predict(rows), prices.predict(rows), rtol=1e-8)
    assert read.rate_table().lower.notna().all()
    with pytest.raises(jg.InputError, match="'01' where '1' is known"):
        read.predict(policies)


def test_a_surface_must_keep_its_grid(policies):
    table = jg.tariff(jg.glm("N ~ garage:kw", policies), values={"kw": [30, 100, 180]}).rate_table()
    with pytest.raises(jg.InputError, match=r"no row beside it for `kw` 100"):
        jg.read_tariff(table.drop(index=table.index[table.value_2 == 100][-1]))


def test_a_removed_band_is_told_from_one_that_had_no_rows():
    rows = {"age": [5, 15, 25, 45], "N": [1, 2, 3, 4]}
    whole = jg.tariff(jg.glm("N ~ cut(age, c(0, 10, 20, 50))", rows)).rate_table()
    with pytest.raises(jg.InputError, match=r"no band holds \(10,20\]"):
        jg.read_tariff(whole.drop(index=2))
    with_gap = jg.tariff(jg.glm("N ~ cut(age, c(0, 10, 20, 30, 40, 50))", rows)).rate_table()
    with pytest.warns(jg.FitWarning, match=r"no band holds \(30,40\]"):
        np.testing.assert_allclose(jg.read_tariff(with_gap).predict(rows), rows["N"])
