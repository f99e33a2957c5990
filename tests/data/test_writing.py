"""What is written reads back the same in other software, or the old file stays."""

import csv
import datetime
import errno
import gzip
import io
import os
import re
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.escape import unescape

import jaxglm as jg
from jaxglm.data.files.writing import print_csv, write_csv, write_workbook, writer_for

DOUBLES = [0.1 + 0.2, 12750.000000000002, 1e22, 5e-324, 1.7976931348623157e308, -1 / 3, 2.0]
DOUBLES += np.random.default_rng(0).lognormal(0, 20, 500).tolist()
ENDINGS = ["csv", "tsv", "csv.gz", "xlsx", "parquet"]


def csv_cells(values, dtype=None):
    stream = io.StringIO(newline="")
    print_csv(stream, [pd.DataFrame({"x": pd.Series(values, dtype=dtype)})])
    return [cell for (cell,) in csv.reader(io.StringIO(stream.getvalue(), newline=""))][1:]


@pytest.fixture
def excel_cells(tmp_path):
    def cells(values, dtype=None):
        table = pd.DataFrame({"x": pd.Series(values, dtype=dtype), "row": 1})
        write_workbook(tmp_path / "t.xlsx", {"Rates": table})
        return [cell.value for cell in openpyxl.load_workbook(tmp_path / "t.xlsx")["Rates"]["A"][1:]]

    return cells


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category", None])
def test_only_text_that_would_run_is_guarded(dtype):
    harmless = ["-1", "+5", "-1.5", "-5%", "-1,5", "-1e-3", "-", "a=b", "'s-Hertogenbosch", "Łódź"]
    running = ["=1+1", "-1+1", "@x", "+A1", " =1", "\t1", "\r=1", "-1\n+1", "-E1"]
    assert csv_cells(harmless, dtype) == harmless
    assert csv_cells(running, dtype) == [f"'{text}" for text in running]


def test_the_manuals_rule_takes_the_guard_off():
    texts = ["=1", "'=1", "''=1", "-1", "'-1", "'", "'a", "' @x", "'\tx"]
    manual = (Path(__file__).parents[2] / "docs/command-line.md").read_text(encoding="utf-8")
    (guard,) = re.findall(r"expression `(.*?)`", manual)
    assert [re.sub(guard, "", cell) for cell in csv_cells(texts)] == texts


def test_no_text_starts_a_row_and_no_row_is_blank():
    texts = ["cr\r=1+1", "lf\n=1+1", 'a "b", c']
    assert csv_cells([*texts, None]) == [*texts, ""]
    assert csv_cells([1.5, np.nan, -np.inf]) == ["1.5", "", "-inf"]


def test_titles_are_guarded_and_written_once():
    stream = io.StringIO()
    print_csv(stream, [pd.DataFrame({"=x": [1], "a,b": [True]})] * 2)
    assert stream.getvalue() == '\'=x,"a,b"\n1,True\n1,True\n'


@pytest.mark.parametrize("dtype", [float, object, "Float64", "category"])
def test_doubles_keep_every_digit(dtype, excel_cells):
    assert list(map(float, csv_cells(DOUBLES, dtype))) == DOUBLES
    assert excel_cells(DOUBLES, dtype) == DOUBLES


def test_other_numbers_are_written_as_they_were_typed(excel_cells):
    assert csv_cells([10**17 + 1, None], "Int64") == ["100000000000000001", ""]
    assert csv_cells([Decimal("1.10"), Decimal("-0.00000001")]) == ["1.10", "-0.00000001"]
    for dtype in ("float32", "Float32", "float32[pyarrow]"):
        assert csv_cells([0.1, None], dtype) == ["0.1", ""]
        assert excel_cells([0.1, None], dtype) == [0.1, None]
    assert excel_cells([10**17 + 1, None, 7], "Int64") == ["100000000000000001", None, 7]


def test_each_value_gets_its_kind_of_cell(excel_cells):
    noon = datetime.datetime(2024, 7, 20, 12, 30)
    cases = [
        (np.inf, "inf"),
        (-np.inf, "-inf"),
        (None, None),
        (np.nan, None),
        (pd.NaT, None),
        (np.True_, True),
        (Decimal("1.10"), 1.1),
        (pd.Timestamp(noon), noon),
        (datetime.date(9999, 12, 31), datetime.datetime(9999, 12, 31)),
        (datetime.date(1899, 1, 1), "1899-01-01 00:00:00"),
        (pd.Timestamp(noon, tz="Europe/Oslo"), "2024-07-20 12:30:00+02:00"),
        ("01", "01"),
        ("<r>a & b</r>", "<r>a & b</r>"),
    ]
    found = excel_cells([value for value, _ in cases], object)
    assert [(type(cell), cell) for cell in found] == [(type(cell), cell) for _, cell in cases]


def test_a_workbook_loses_no_text(excel_cells):
    texts = ["bell\x07", "cr\rlf\n", " padded ", "x" * 32_767]
    assert list(map(unescape, excel_cells(texts))) == texts
    with pytest.raises(jg.InputError, match="`x` holds text of 32,768 characters"):
        excel_cells(["x" * 32_768])


def test_a_compressed_file_does_not_name_its_draft(tmp_path):
    write_csv(tmp_path / "t.CSV.GZ", [pd.DataFrame({"x": [1]})])
    content = (tmp_path / "t.CSV.GZ").read_bytes()
    assert gzip.decompress(content) == b"x\n1\n"
    assert b"t.CSV" not in content


def test_parquet_takes_a_type_from_a_later_block(tmp_path):
    blocks = [pd.DataFrame({"x": pd.Series([value], dtype=object)}) for value in (None, "a")]
    writer_for("t.parquet")(tmp_path / "t.parquet", blocks)
    assert pd.read_parquet(tmp_path / "t.parquet").x.fillna("missing").tolist() == ["missing", "a"]


@pytest.fixture(params=ENDINGS)
def old(request, tmp_path):
    """A file that must outlast the test untouched, with nothing left beside it."""
    path = tmp_path / f"rates.{request.param}"
    path.write_bytes(b"old")
    yield path
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_a_failure_in_mid_write_leaves_the_old_file(old):
    def blocks():
        yield pd.DataFrame({"x": DOUBLES})
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        writer_for(old)(old, blocks())


def test_a_full_disk_leaves_the_old_file(old):
    resource = pytest.importorskip("resource")
    write = writer_for(old)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError) as caught:
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        try:
            write(old, [pd.DataFrame({"x": DOUBLES})])
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(old))


@pytest.mark.parametrize("locked", ["file", "folder"])
def test_what_is_read_only_is_not_replaced(old, locked, monkeypatch):
    # Permissions themselves do not stop root, who may be running this.
    monkeypatch.setattr(os, "access", lambda path, _: path != (old if locked == "file" else old.parent))
    with pytest.raises(jg.InputError, match="is read-only"):
        writer_for(old)(old, [pd.DataFrame({"x": [1]})])


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs pipes with paths")
def test_a_pipe_is_written_to():
    reading, writing = os.pipe()
    write_csv(f"/dev/fd/{writing}", [pd.DataFrame({"x": [1]})])
    os.close(writing)
    with open(reading) as stream:
        assert stream.read() == "x\n1\n"
