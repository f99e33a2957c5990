"""A file read by what a model expects of it, or exactly as written."""

import pandas as pd
import pytest

import jaxglm as jg
from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.tables import open_table


@pytest.fixture(params=["small", "large"])
def opened(request, tmp_path, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr("jaxglm.data.files.sources.LARGE_TEXT_BYTES", 0)
        monkeypatch.setattr("jaxglm.data.files.sources.LARGE_PARQUET_CELLS", 0)

    def open_(content, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(tmp_path / "data", ReadOptions(**options))

    return open_


def cells(table, name="x"):
    values = pd.Series(table.blocks([name]).load(0).arrays[name]).tolist()
    return [None if pd.isna(value) else value for value in values]


@pytest.mark.parametrize("label", ["01", "None", "TRUE", "1.10", "5 €", "1,125", "NA"])
def test_expected_text_is_not_guessed(opened, label):
    table = opened(f"id;x\na; {label}\nb;\n")
    assert cells(table.expecting({"x": [label], "absent": []}, ["lacking"])) == [label, None]
    assert cells(table.expecting({"x": [label, ""]}, [])) == [label, ""]


def test_a_view_leaves_its_table_as_it_was(opened):
    table = opened("id,x\na,1.10\n")
    assert cells(table) == [1.1]
    assert cells(table.expecting({"x": []}, [])) == ["1.10"]
    assert cells(table) == [1.1]


def test_a_missing_mark_that_the_model_does_not_know_warns(opened):
    with pytest.warns(jg.FitWarning, match="`x`.*'NULL'"):
        assert cells(opened("id,x\na,NULL\n").expecting({"x": ["b"]}, [])) == ["NULL"]
    assert cells(opened("id,x\na,NULL\n", na="NULL").expecting({"x": ["b"]}, [])) == [None]


def test_expected_numbers(opened):
    content = "id,x\na,01\nb,5%\nc,NA\n"
    assert cells(opened(content).expecting({}, ["x"])) == [1, 0.05, None]
    assert cells(opened(content, text="x").expecting({}, ["x"])) == ["01", "5%", "NA"]
    with pytest.raises(jg.InputError, match="`x`.*'ten'.*`na`"):
        cells(opened("id,x\na,1\nb,ten\n").expecting({}, ["x"]))


def test_verbatim(opened):
    written = ["1001", "1.10", "007", "NA", ""]
    assert cells(opened("id,x\n" + "".join(f"a,{cell}\n" for cell in written)).verbatim(["x"])) == written
    typed = pd.DataFrame({"x": pd.array([1001, None], "Int32")}).to_parquet()
    assert repr(cells(opened(typed).verbatim(["x"]))) == "[1001, None]"


def test_dayfirst_turns_text_into_dates(opened):
    content = "id,x,z\na,01/02/2024,2024-07-20T00:30+02:00\nb,NA,\nc,31/12/9999,\n"
    table = opened(content, dayfirst=True)
    assert cells(table) == [pd.Timestamp("2024-02-01"), None, pd.Timestamp("9999-12-31")]
    assert cells(table, "z")[0].isoformat() == "2024-07-20T00:30:00+02:00"
    assert cells(table, "id") == ["a", "b", "c"]
    assert cells(opened(content), "z")[0] == "2024-07-20T00:30+02:00"
