import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxglm as jg
from jaxglm.cli import main

CLEAN = pd.DataFrame(
    {
        "ort": ["Åre", "Växjö", "Lund, city", "Åre", "Växjö", "Lund, city"],
        "code": ["007", "012", "007", "012", "120", "120"],
        "n": [3, 1, 5, 2, 1, 1200],
        "t": [12.5, 3.25, 1200.75, 8.0, 0.5, 19000.125],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")


def zipped(text):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("data.csv", text)
    return packed.getvalue()


def workbook(*sheets, title=False):
    packed = io.BytesIO()
    with pd.ExcelWriter(packed, engine="openpyxl") as writer:
        for number, sheet in enumerate(sheets):
            sheet.to_excel(writer, sheet_name=f"s{number}", index=False, startrow=2 * title, startcol=title)
        if title:
            writer.sheets["s0"]["A1"] = "Claims, 2025"
    return packed.getvalue()


WAYS = {
    "plain": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "windows lines": TEXT.replace("\n", "\r\n"),
    "old mac lines": TEXT.replace("\n", "\r").rstrip(),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "decimal commas": EUROPEAN,
    "separator hint": "sep=;\n" + EUROPEAN,
    "spaces between thousands": EUROPEAN.replace("1200", "1 200").replace("19000", "19\u00a0000"),
    "points between thousands": EUROPEAN.replace("1200", "1.200").replace("19000", "19.000"),
    "commas between thousands": TEXT.replace("1200.75", '"1,200.75"').replace("1200", '"1,200"'),
    "title": "Claims, 2025\nFrom the ledger\n\n" + TEXT,
    "padded title": "Claims;;;\n;;;\n" + EUROPEAN,
    "empty rows": TEXT.replace("\nÅre", "\n\n,,,\n   \nÅre") + ",,,\n",
    "stray spaces": EUROPEAN.replace(";", " ; ").replace("\n", " \n"),
    "trailing separators": EUROPEAN.replace("\n", ";\n"),
    "decomposed letters": TEXT.replace("Å", "A\u030a", 1),
    "gzip": gzip.compress(TEXT.encode("utf-16")),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zstd": pa.compress(TEXT.encode(), "zstd", asbytes=True),
    "zip": zipped(TEXT),
    "excel": workbook(CLEAN, pd.DataFrame()),
    "excel with a title": workbook(CLEAN, title=True),
    "parquet": CLEAN.to_parquet(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / "data")

    return save


@pytest.mark.parametrize("way", WAYS)
def test_each_way_of_saving_gives_the_clean_table(saved, way, capsys):
    pd.testing.assert_frame_equal(jg.read_table(saved(WAYS[way])), CLEAN)
    assert main(["fit", "n ~ ort + code + offset(log(t))", saved(WAYS[way])]) == 0
    assert capsys.readouterr() == (f"{jg.glm('n ~ ort + code + offset(log(t))', CLEAN)}\n", "")


def test_code_pages(saved):
    with pytest.warns(jg.FitWarning, match="Windows-1252"):
        assert jg.read_table(saved(TEXT.encode("cp1252"))).equals(CLEAN)
    assert jg.read_table(saved("a,b\nŁódź,1".encode("cp1250")), encoding="cp1250").a[0] == "Łódź"


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("a;b\nx;1,234\ny;2,500", "`b` is ambiguous.*`decimal`", {"decimal": ","}, [1.234, 2.5]),
        ("a;b\nx;1.234\ny;2", "`b` is ambiguous", {"decimal": ","}, [1234, 2]),
        ("a;b\nx;1,5\ny;2.5", "mixes", {"text": "b"}, ["1,5", "2.5"]),
        ("a,b\nx,1\ny,2,3\nz,4", "Line 3 .* 3 fields", {"skip": 3}, [1, 4]),
        ("a,b,c\nx,1,1\nz,4,4\ny,2", "Line 4 .* 2 fields", {"skip": [4]}, [1, 4]),
        ('b,a\n1,x\n2,"y\n3,z\n4,w\n', "Line 3 .* quote", {"skip": 3}, [1, 3, 4]),
        ("Export,2025 ledger\na,b\nx,1\ny,2\nz,3", "both look like a header", {"header": 2}, [1, 2, 3]),
        ("a,b\nx,1\ny,2\na,b\nz,3", "repeats the header", {"skip": 4}, [1, 2, 3]),
        ("a b\nx 1\ny 2", "`sep`", {"sep": " "}, [1, 2]),
        (workbook(CLEAN, pd.DataFrame({"b": [7]})), "`sheet`", {"sheet": "s1"}, [7]),
    ],
    ids=lambda item: str(item)[:20],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(saved, content, message, options, expected):
    with pytest.raises(jg.InputError, match=message):
        jg.read_table(saved(content))
    assert jg.read_table(saved(content), **options).b.tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        ("x,1\ny,2\nz,3", "holds numbers"),
        ("a,a\n1,2", "2 columns named"),
        (gzip.compress(TEXT.encode())[:-20], "cut off"),
        (CLEAN.to_parquet()[:-9], "Parquet"),
        (b"\x89PNG\0\0\1" * 9, "NUL"),
    ],
    ids=lambda item: str(item)[:12],
)
def test_unreadable_files(saved, content, message):
    with pytest.raises(jg.InputError, match=message):
        jg.read_table(saved(content))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("w,#DIV/0!", "looks like numbers"),
        ("w,12%", "looks like numbers"),
        ("Total,6", "totals"),
        ("NA,6", "'NA' is kept"),
    ],
)
def test_doubtful_cells_warn(saved, rows, message):
    with pytest.warns(jg.FitWarning, match=message):
        assert len(jg.read_table(saved("a,b\nx,1\ny,2\nz,3\n" + rows))) == 4


def test_types(saved):
    table = jg.read_table(saved("a,b,c,d\nNone,TRUE,NA,12345678901234567890\nx,false,-2e3,1\n"))
    assert table.drop(columns="c").to_dict("list") == {
        "a": ["None", "x"],
        "b": [True, False],
        "d": ["12345678901234567890", "1"],
    }
    np.testing.assert_array_equal(table.c, [np.nan, -2000])
    assert jg.read_table(saved("x\n1,5\n2,25\n")).x.tolist() == [1.5, 2.25]
    assert jg.read_table(saved("x,y\n1,-999\n2,3\n"), na=-999).y.isna().tolist() == [True, False]


def test_numbered_categories_stay_factors_in_parquet(saved):
    cells = jg.datasets.bus()
    assert jg.glm("claims ~ zone", saved(cells.to_parquet())).coef.equals(jg.glm("claims ~ zone", cells).coef)
