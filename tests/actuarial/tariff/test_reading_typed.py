"""Rate tables as people type and save them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxglm as jg
from tests import databases

POLICIES = {"zone": ["a", "b", "b"], "age": [25, 25.5, 90], "t": [1, 0.5, 2]}
PREMIUMS = [1200.5 * 1.5, 1200.5 * 1.05 * 0.5, 1200.5 * 1.05 * 2]
HEADER = "term,level,from,to,relativity\nbase premium,,,,100\n"
SHORT = "term,level,relativity\nbase premium,,100\n"


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "rates.csv").write_bytes(text.encode())
        return jg.read_tariff(tmp_path / "rates.csv", **options)

    return from_text


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        "term,level,from,to,relativity\nbase "
        "premium,,,,1200.5\nzone,a,,,1\nzone,b,,,1.05\nage,,17,25,1.5\nage,,25,,1\n",
        "Motor, 2025\r\n\r\n Term ;LEVEL;From;To;Relativity\r\nzone;a;;;1\r\n; b ;;;1,050\r\n;;;;\r\n"
        "age;young;;25;1,5\r\n;old;25;inf;1\r\nBase Premium;;;;1.200,50 €",
        "sep=|\nrelativity|term|level|\n1 200.5|base_premium\n|zone\n100%||a\n105%||b\n1.5|age|(17, "
        "25]\n1|age|(25,Inf)\n",
        'term, level, relativity\nbase premium, , "1,200.50"\nzone, a, 1\nzone, b, 1.050\n'
        'term, level, relativity\nage, "(25, ∞)", 1\nage, "[18, 25]", 1.5\n',
        "term\tlevel\tfrom\tto\tclosed\trelativity\rbase "
        "premium\t\t\t\t\t1200,5\rzone\ta\t\t\t\t1\rzone\tb\t\t\t\t1,05\rage\t\t18\t25,5\tLeft\t1,5\rage\t\t25,5\t\t\t1\r",
    ],
)
def test_a_table_is_read_however_it_was_saved(read, text):
    np.testing.assert_allclose(read(text, exposure="t").predict(POLICIES), PREMIUMS)


def test_a_workbook_or_a_table_in_memory_is_read(tmp_path):
    names = ["Term", "Level", "From", "To", "Relativity"]
    rows = [
        ["base premium", None, None, None, 1200.5],
        ["zone", "a", None, None, 1],
        [None, "b", None, None, "1,05"],
    ]
    rows += [["age", None, 17, 25, 1.5], ["age", None, 25, None, 1]]
    frame = pd.DataFrame(rows, columns=names)
    path = workbook(tmp_path / "rates.xlsx", cover=[["Motor"]], rates=[["Motor"], [], names, *rows])
    for source in (path, frame, frame.set_index(["Term", "Level"]), frame.to_dict("list")):
        np.testing.assert_allclose(jg.read_tariff(source, exposure="t").predict(POLICIES), PREMIUMS)

    rows[4][4] = datetime.date(2025, 5, 1)
    workbook(path, old=[names, rows[0]], new=[["Motor"], [], names, *rows])
    assert jg.read_tariff(path, sheet="old").base_premium == pytest.approx(1200.5)
    with pytest.raises(jg.InputError, match="several sheets: old, new"):
        jg.read_tariff(path)
    with pytest.raises(jg.InputError, match=r"row 8 \(age, 25 to any\) has the `relativity` '2025-05-01'"):
        jg.read_tariff(path, sheet="new")


def test_without_an_exposure_a_premium_is_for_one_unit(read):
    prices = read(SHORT + "zone,a,1\nzone,b,2\n")
    np.testing.assert_allclose(prices.predict(POLICIES), [100, 200, 200])
    assert any("for one unit" in note for note in prices.notes)


@pytest.mark.parametrize(
    ("levels", "labels"),
    [
        ("1|2", [1, 2]),
        ("01|1", ["01", "1"]),
        ("1|2+", ["1", "2+"]),
        ("1,5|2", [1.5, 2.0]),
        ("500|1.000", [500, 1000]),
        ("TRUE|false", [True, False]),
        ("NA|missing", ["NA", "missing"]),
        ("18-25|26-35", ["18-25", "26-35"]),
        ("2024-01-31|2024-02-01", [pd.Timestamp("2024-01-31"), pd.Timestamp("2024-02-01")]),
    ],
)
def test_a_terms_labels_have_one_type(read, levels, labels):
    rows = "".join(f"x;{level};1\n" for level in levels.split("|"))
    found = read("term;level;relativity\nbase premium;;99,5\n" + rows).rate_table().label[1:].tolist()
    assert list(map(repr, found)) == list(map(repr, labels))


def test_interactions_curves_dates_and_missing_values_can_be_typed(read):
    cells = 'sex:age,"M:(17,25]",2\nsex:age,"M:(25,Inf]",3\nsex:age,"F:(17,30]",5\nsex:age,"F:(30,Inf]",7\n'
    prices = read(SHORT + cells + "a:b,x,1\na:b,(new level),11\na:b,(missing),13\n")
    rows = {"sex": list("MMFF"), "age": [25, 26, 26, 31], "a:b": ["x", "x", "y", None]}
    np.testing.assert_allclose(prices.predict(rows), [200, 300, 5500, 9100])

    prices = read("term,level,value,relativity\nbase premium,,,100\nkw,,200,4\nkw,,100,1\nkw,missing,,3\n")
    np.testing.assert_allclose(prices.predict({"kw": [100, 150, None]}), [100, 200, 300])

    prices = read(
        HEADER + "start,,,01/06/2024,2\nstart,,01/06/2024,,3\nseats,0,,,7\nseats,1,,,1\nseats,,1,,5\n",
        dayfirst=True,
    )
    rows = {"start": pd.to_datetime(["2024-06-01", "2024-06-02"]), "seats": [1, 2]}
    np.testing.assert_allclose(prices.predict(rows), [200, 1500])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Motor\n\n" + HEADER + "\nage,,17,30,1\nage,,25,40,1", r"line 7 \(age, 25 to 40\) overlaps line 6"),
        (HEADER + "age,,17,,1\nage,,25,,1", "line 4 .* An empty end is open"),
        (HEADER + "age,,17,25,1\nage,,30,40,1", r"line 4 .* gap after line 3 .* \(25,30\]"),
        (HEADER + "age,,18,25,1\nage,,26,35,1", "line 4 .* starts with 26, set `from` to 25"),
        (SHORT + 'age,"[18,25)",1\nage,"(25,35]",1', "line 4 .* no band holds 25"),
        (SHORT + 's:x,"M:(0,1]",1\ns:x,"F:(0,3]",1\ns:x,"M:(2,3]",1', "line 5 .* gap after line 3"),
        (SHORT + 'x:y,"(0,2]:(0,2]",1\nx:y,"(1,3]:(1,3]",1', "line 4 .* overlaps line 3"),
        (HEADER + "age,,25,17,1", "line 3 .* ends below its start"),
        (HEADER + "age,,25,25,1", "line 3 .* holds nothing"),
        (HEADER + "age,,25,old,1", "line 3 .* 'old', which is neither a number nor a date"),
        (HEADER + "age,,1,2024-01-01,1", "line 3 .* a date for an edge"),
        (HEADER + "start,,,01/06/2024,1", "line 3 .* `dayfirst` option of `read_tariff`"),
        (HEADER + "age,,17,25,1\nage,older,,,1", r"line 4 \(age, older\) is no band"),
        (HEADER + 'age,"(17,30]",17,25,1', r"line 3 .* make it \(17,25\]"),
        (SHORT + '"a\nb",x,1\nzone,a,1\nzone, a,2', r"line 6 \(zone, a\) gives the same level as line 5"),
        (SHORT + "cover,1,1\ncover,1.0,2", "line 4 .* same level as line 3"),
        (SHORT + "zone,a,1\nZone,b,2", "line 4 .* spells its term otherwise than line 3"),
        (HEADER + 'start,"(-Inf,2024-07-01]",,2024-06-01,1', r"line 3 .* make it \(-Inf,2024-06-01\]"),
        (SHORT + "zone,a,high", r"line 3 \(zone, a\) .* 'high', which is not a number"),
        (SHORT + "zone,a,-1.2", r"line 3 \(zone, a\) has the negative"),
        (SHORT + "zone,a,0", "line 3 .* no price"),
        (SHORT + "zone,a,inf", "line 3 .* no price"),
        (SHORT + "zone,a,", "line 3 .* no `relativity`"),
        (SHORT + "zone,a,+5%", "line 3 .* looks like a change"),
        (SHORT + "zone,,1", "line 3 .* has no `level`"),
        (SHORT + ",a,1", "line 3 .* has no `term`"),
        (SHORT + "zone,a,1,05", "line 3 .* more cells"),
        ("term,level,relativity,by\nbase premium,,100,\nzone,a,1,05,", "line 3 .* more cells"),
        (SHORT + 'zone,"a,1\nzone,b,1\n', "line 3 .* quote"),
        (SHORT + 'zone,a,0.95\nzone,b,"1,050"', "line 4 .* decimals or thousands"),
        (SHORT + 'zone,a,0.95\nzone,b,"1,05"', "line 4 .* decimal point of '0.95' on line 3"),
        ("term;level;relativity\nbase premium;;1,050", "line 2 .* decimals or thousands"),
        ("term;level;relativity\nbase premium;;1.050", "line 2 .* decimals or thousands"),
        (SHORT + "sex:zone,M:a,1\nsex:zone,M:a:b,1", "line 4 .* one level for each of sex, zone"),
        (SHORT + "zone,a,1\nBase premium,,90", "line 4 .* again, after line 2"),
        ("term,level,relativity\nbase,,100\nzone,a,1", r"no `base premium` row .* Is line 2 \(base\)"),
        ("term,level,relativity\nbase premium,100,", "line 2 .* no `relativity`"),
        ("term,level,relativity\n", "no `base premium` row"),
        ("term,level,relativity,Level\n", "2 columns named `level`"),
        ("term,level,factor\nzone,a,1", "No header .* 'term', 'level', 'factor'"),
        ("", "No header"),
    ],
)
def test_a_fault_is_named_by_its_line(read, text, message):
    with pytest.raises(jg.InputError, match=message):
        read(text)


def test_options_settle_what_a_file_leaves_open(read):
    text = "term;level;relativity\nbase premium;;1,050\nSource: the filing\n"
    assert read(text, decimal=",", skip=3).base_premium == pytest.approx(1.05)
    assert read(text, decimal=".", skip=3).base_premium == pytest.approx(1050)
    with pytest.raises(jg.InputError, match="`exposure` must be the name"):
        read(text, exposure=1)


@pytest.mark.parametrize(("name", "meant"), [("closd", "closed"), ("New relativity", "relativity")])
def test_a_column_that_was_meant_to_count_is_warned_of(read, name, meant):
    with pytest.warns(jg.FitWarning, match=f"is not read.* name it `{meant}`"):
        read(f"term,level,relativity,{name}\nbase premium,,100,\n")


def test_bands_that_differ_by_cell_price_alike_in_sql(tmp_path):
    levels = ["(,25]:M", "(25,):M", "[-inf,30):F", "[30,inf]:F"]
    table = {
        "term": ["base premium", *["age:sex"] * 4],
        "level": [None, *levels],
        "relativity": [1, 2, 3, 5, 7],
    }
    policies = pd.DataFrame({"age": [25, 26, 30, 25, 29.5, 30], "sex": list("MMMFFF")})
    jg.read_tariff(table).to_csv(tmp_path / "rates.csv")
    prices = jg.read_tariff(tmp_path / "rates.csv")
    np.testing.assert_allclose(prices.predict(policies), [2, 3, 3, 5, 5, 7])
    with databases.opened("sqlite") as database:
        np.testing.assert_allclose(database.priced(prices, policies), [2, 3, 3, 5, 5, 7])


def test_the_intervals_of_pandas_are_bands():
    levels = [None, pd.Interval(0, 5), pd.Interval(5, 9)]
    prices = jg.read_tariff(
        {"term": ["base premium", "age", "age"], "level": levels, "relativity": [1, 2, 3]}
    )
    np.testing.assert_allclose(prices.predict({"age": [5, 6]}), [2, 3])
