"""CSV and Excel as R, ledgers and spreadsheets write them."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxglm as jg
from jaxglm.data.opening import as_table


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "data"

    return save


def sheet(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(packed := io.BytesIO())
    return packed.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        "n\tzone\n1\t3\ta\n2\t5\tb\n",
        "n,zone\n1,3,a\n2,5,b\n",
        '"n" "zone"\n"1" 3 "a"\n"2" 5 "b"\n',
        '"n";"zone"\n"Mazda RX4";3;"a"\n"Fiat 128";5;"b"\n',
        '"","n","zone"\n"1",3,"a"\n"2",5,"b"\n',
        sheet([None, "n", "zone"], [0, 3, "a"], [1, 5, "b"]),
    ],
    ids=lambda content: str(content)[:12],
)
@pytest.mark.parametrize("header", [None, 1])
def test_row_names_are_set_apart(saved, content, header):
    frame = jg.read_table(saved(content), header=header)
    assert frame.drop(columns="column_1").to_dict("list") == {"n": [3, 5], "zone": ["a", "b"]}
    assert frame.attrs == {"row_labels": ["column_1"]}
    assert as_table(saved(content)).row_labels == {"column_1"}


def test_a_short_header_that_may_not_be_rs(saved):
    with pytest.warns(jg.FitWarning, match="row name"):
        assert jg.read_table(saved("n;t\nx;1;2\ny;3;4\n")).t.tolist() == [2, 4]
    with pytest.raises(jg.InputError, match="decimal comma"):
        jg.read_table(saved("zone,cost\na,12,5\nb,13,25\n"))
    titled = jg.read_table(saved('"Claims"\n"zone","n"\n"a",1\n"b",5\n'))
    assert (list(titled), titled.attrs) == (["zone", "n"], {})


def test_amounts_are_numbers_and_percentages_are_labels(saved):
    frame = jg.read_table(saved("cost;paid;bonus;plate\n1.234,56 €;(120);5%;ABC 123\n-2 €;7;0;ABD 124\n"))
    assert frame.to_dict("list") == {
        "cost": [1234.56, -2],
        "paid": [-120, 7],
        "bonus": ["5%", "0"],
        "plate": ["ABC 123", "ABD 124"],
    }
    with pytest.warns(jg.FitWarning, match="`cost` mixes currencies"):
        assert jg.read_table(saved("n,cost\n1,5 €\n2,7 $\n")).cost.tolist() == ["5 €", "7 $"]


@pytest.mark.parametrize(
    "content",
    [
        "drivers\tx\n1,2\t1.125\n1\t2.375\n",
        "drivers;x\n1,2;1.125\n1;2.375\n",
        "engine\tx\n1.6\t250.000\n1.4\t125.000\n",
        'engine,x\n1.6,"1,125"\n1.4,"2,375"\n',
        "n,x\n1,€1.250\n2,€3.500\n",
    ],
)
def test_a_column_that_may_be_labels_settles_no_decimal_mark(saved, content):
    with pytest.raises(jg.InputError, match="`x` is ambiguous.*`decimal`"):
        jg.read_table(saved(content))


@pytest.mark.parametrize(("other", "expected"), [("0,5", 1125), ("1.204,5", 1125), ("-3.5", 1.125)])
def test_a_sure_number_settles_the_decimal_mark(saved, other, expected):
    assert jg.read_table(saved(f"a\tx\n{other}\t1.125\n")).x.tolist() == [expected]


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
def test_numbers_keep_every_digit(saved, options):
    frame = pd.DataFrame({"x": np.random.default_rng(1).lognormal(0, 30, 500)})
    frame["id"] = pd.array([None, *range(10**17, 10**17 + 499)], "Int64")
    frame["wide"] = [f"{10**19 + row}" for row in range(500)]
    read = jg.read_table(saved(frame.to_csv(index=False, **options)))
    pd.testing.assert_frame_equal(read, frame, check_exact=True)


@pytest.mark.parametrize("mark", ["NULL", "\\N", "#N/A"])
def test_missing_marks(saved, mark):
    path = saved(f"zone,n\na,1\n{mark},{mark}\n")
    with pytest.warns(jg.FitWarning, match="`zone` is text"):
        frame = jg.read_table(path)
    assert frame.zone.tolist() == ["a", mark]
    assert frame.n.isna().tolist() == [False, True]
    assert jg.read_table(path, na=mark).zone.isna().tolist() == [False, True]


ROWS = "a;2;1.204,50\nb;0;0\na;3;310,25\nb;1;99\n"


@pytest.mark.parametrize(
    "rows",
    [
        ROWS + "Gesamtergebnis;6;1.613,75\n",
        ROWS + "Kokku;6;1.613,75\n",
        ROWS + ";6;\n",
        ROWS + "Totalsumma;;1.614\nSource: the ledger;;\n",
        "All zones;6;1.613,75\n" + ROWS,
        "a;2;1\na;3;1\nSum a;5;2\nb;1;1\nSum b;1;1\nGrand sum;6;3\n",
    ],
)
def test_totals_are_found_by_their_sums(saved, rows):
    with pytest.warns(jg.FitWarning, match="sum of the others.*`skip`"):
        assert len(jg.read_table(saved("zone;n;cost\n" + rows))) == rows.count("\n")


def test_totals_far_below_the_first_row_and_in_a_sheet(saved, monkeypatch):
    monkeypatch.setattr("jaxglm.data.files.delimited._PIECE", 500)
    rows = [["zone", "n"], *[["a", n] for n in range(1, 1001)], ["Kokku", 500500]]
    for content in sheet(*rows), "".join(f"{zone},{n}\n" for zone, n in rows):
        with pytest.warns(jg.FitWarning, match="'Kokku'.*`n`"):
            jg.read_table(saved(content))


@pytest.mark.parametrize(
    "rows", ["a;1;2\nb;2;4\nc;3;6\n", "a;1;7\nb;2;9\nc;3;\n", ROWS + "c;6;12\n", ROWS + "c;900;90.000,00\n"]
)
def test_sums_by_chance_and_large_rows_are_no_totals(saved, rows):
    assert len(jg.read_table(saved("zone;n;cost\n" + rows))) == rows.count("\n")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,b,c\n1,2,3\n1,2\n4,5,6\n", {}, "Line 3 .* 2 fields"),
        ("a,b\n1,2\n1,2,3\n", {"header": 1}, "Line 3 .* 3 fields"),
        ("a,b\nbanana,1\nx,2\na,b\nz,3\n", {}, "Line 4 .* repeats"),
        ("a,b,\n" + "x,7,\n" * 400 + "x,1,7\n", {}, "Line 402 .* no name"),
    ],
    ids=lambda item: str(item)[:16],
)
def test_the_faulty_line_is_the_one_named(saved, content, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.read_table(saved(content), **options)


def test_a_number_cell_is_never_parsed_again(saved):
    path = saved(sheet(["id", "x"], ["a", 1.125], ["b", "n/a"], ["c", 2.375], ["d", "1.204,5"]))
    for options in {}, {"decimal": ","}:
        np.testing.assert_array_equal(jg.read_table(path, **options).x, [1.125, np.nan, 2.375, 1204.5])
    assert jg.read_table(path, text="x").x.tolist() == ["1.125", "n/a", "2.375", "1.204,5"]


def test_faulty_cells_of_a_sheet_warn(saved):
    path = saved(sheet([], [None, "id", "x"], [None, "a", 1.5], [None, "b", "#DIV/0!"]))
    with pytest.warns(jg.FitWarning, match="`x`.*#DIV/0!"):
        jg.read_table(path)
    np.testing.assert_array_equal(jg.read_table(path, na="#DIV/0!").x, [1.5, np.nan])
    with pytest.warns(jg.FitWarning, match="no saved result .B3"):
        jg.read_table(saved(sheet(["id", "x"], ["a", 1], ["b", "=1+1"])))


def test_dates_in_a_sheet(saved):
    days = [datetime.date(9999, 12, 31), datetime.datetime(2024, 2, 1, 12)]
    path = saved(sheet(["end", "typed"], [days[0], "01/02/2024"], [days[1], days[0]]))
    frame = jg.read_table(path, dayfirst=True)
    assert frame.end.tolist() == [pd.Timestamp(day) for day in days]
    assert frame.typed.tolist() == [pd.Timestamp("2024-02-01"), pd.Timestamp("9999-12-31")]


def encrypted_zip():
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", "a,b\n1,2\n")
        archive.infolist()[0].flag_bits |= 1
    return packed.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (encrypted_zip(), "encrypted"),
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1"), "R data file.*write_parquet"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3"), "R data file"),
        (b"$FL2@(#) IBM SPSS", "SPSS"),
        ("<html><table><tr><td>a,b</td></tr></table></html>", "HTML"),
        ('\n<?xml version="1.0"?>\n<Workbook>'.encode("utf-16"), "XML"),
        (gzip.compress(sheet(["a"], [1])), "packed Excel"),
        (sheet(["a"], [1])[:-40], "damaged"),
        (b"\xef\xbb\xbfa,b\n\xe5,1\n", "not utf-8"),
        (b"a,b\n\x81\xe5,1\n", "`encoding`"),
    ],
    ids=lambda item: str(item)[:12],
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_other_files_are_named(saved, content, message):
    with pytest.raises(jg.InputError, match=message):
        jg.read_table(saved(content))


def test_row_names_saved_twice(saved):
    frame = jg.read_table(saved(",column_1,n\n0,a,7\n"))
    assert frame.to_dict("list") == {"column_1_": [0], "column_1": ["a"], "n": [7]}
    assert frame.attrs == {"row_labels": ["column_1_"]}
