"""Parquet, Feather, SAS, Stata and JSON, whose columns keep their types."""

import datetime
import gzip
import struct

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import jaxglm as jg

Y = [1, 3, 8, 10, 2, 4]
ZONES = ["01", "01", "02", "02", "03", "03"]


@pytest.fixture(params=["small", "large"])
def path(request, tmp_path, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr("jaxglm.data.files.sources.LARGE_TEXT_BYTES", 0)
        monkeypatch.setattr("jaxglm.data.files.sources.LARGE_PARQUET_CELLS", 0)
    return tmp_path / "data"


WRITERS = {
    "pandas": lambda columns, path: pd.DataFrame(columns).to_parquet(path, partition_cols=["key"]),
    "polars": lambda columns, path: pl.DataFrame(columns).write_parquet(path, partition_by=["key"]),
    "arrow": lambda columns, path: parquet.write_to_dataset(pa.table(columns), path, ["key"]),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    "keys",
    [
        ["01", "02"],
        ["1.10", "1.2"],
        ["a/b c", "Å=ä"],
        ["a", None],
        [-1, 10**17 + 1],
        [1.5, 2.0],
        [False, True],
        [datetime.datetime(2024, 1, 1), datetime.datetime(2024, 1, 2, 12)],
    ],
    ids=str,
)
def test_a_partition_key_keeps_its_type(path, writer, keys):
    WRITERS[writer]({"key": keys, "y": [0, 1]}, path)
    read = jg.read_table(path).sort_values("y").key
    assert [None if pd.isna(key) else key for key in read] == keys
    assert read.dtype.kind == pd.Series(keys).dtype.kind


@pytest.mark.parametrize("writer", ["pandas", "polars"])
def test_text_keys_that_look_like_numbers_are_levels(path, writer):
    WRITERS[writer]({"key": [zone[1] for zone in ZONES], "y": Y}, path)
    np.testing.assert_allclose(np.exp(jg.glm("y ~ 0 + key", path).coef), [2, 9, 3])


def test_a_column_of_later_files_is_kept(path):
    path.mkdir()
    pd.DataFrame({"y": [1]}).to_parquet(path / "1.parquet")
    pd.DataFrame({"y": [2.5], "id": [10**17 + 1]}).to_parquet(path / "2.parquet")
    (path / "_SUCCESS").touch()
    assert jg.read_table(path).to_dict("list") == {"y": [1, 2.5], "id": [None, 10**17 + 1]}
    pd.DataFrame({"y": ["x"]}).to_parquet(path / "3.parquet")
    with pytest.raises(jg.InputError, match="disagree.* y "):
        jg.read_table(path)


@pytest.mark.parametrize(
    ("log", "name"),
    [("_delta_log/0.json", "Delta"), (".hoodie/a", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")],
)
def test_a_table_with_a_log_is_refused(path, log, name):
    WRITERS["pandas"]({"key": ZONES, "y": Y}, path)
    (path / log).parent.mkdir()
    (path / log).touch()
    for named in path, path / "key=01", path.parent:
        with pytest.raises(jg.InputError, match=name):
            jg.read_table(named)


def test_int96_reaches_the_year_9999(path):
    end = datetime.datetime(9999, 12, 31)
    parquet.write_table(
        pa.table({"end": [end]}), path, use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert jg.read_table(path).end.tolist() == [end]


@pytest.mark.parametrize("write", ["write_parquet", "write_ipc", "write_ipc_stream"])
def test_polars_categories_sort_and_enums_do_not(path, write):
    labels = ["é", "é", "c", "c", "a", "a"]
    types = {"plain": pl.Categorical, "enum": pl.Enum(["c", "é", "a"])}
    getattr(pl.DataFrame({"plain": labels, "enum": labels, "text": labels, "y": Y}).cast(types), write)(path)
    for name, base_mean in ("plain", 3), ("enum", 9), ("text", 3):
        assert np.exp(jg.glm(f"y ~ {name}", path).coef.iloc[0]) == pytest.approx(base_mean)


@pytest.mark.parametrize("write", ["to_parquet", "to_feather", "to_stata"])
def test_pandas_frames_come_back(path, write):
    frame = pd.DataFrame(
        {
            "zone": ["01", "Å", None],
            "use": pd.Categorical(["b", "a", "b"], ["b", "a"]),
            "t": [0.1, np.nan, 1 / 3],
            "n": [0, 1, 5],
            "start": pd.to_datetime(["2024-07-20", "1950-01-01", None]),
            "stop": ["01/02/2024", None, "03/02/2024"],
        }
    )
    getattr(frame, write)(path, **({"write_index": False} if write == "to_stata" else {}))
    read = jg.read_table(path)
    pd.testing.assert_frame_equal(
        read.astype({"start": frame.start.dtype}), frame, check_dtype=False, check_exact=True
    )
    assert read.use.cat.categories.tolist() == ["b", "a"]
    assert jg.read_table(path, dayfirst=True).stop.dt.day.fillna(0).tolist() == [1, 0, 3]
    with pytest.raises(jg.InputError, match="`decimal`"):
        jg.read_table(path, decimal=",")
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(jg.InputError, match="Cannot read"):
        jg.read_table(path)


def test_a_dictionary_that_holds_a_null(path):
    table = pa.table({"zone": pa.DictionaryArray.from_arrays([2, 1, 0], ["b", None, "a"])})
    with pa.ipc.new_file(path, table.schema) as writer:
        writer.write(table)
    assert jg.read_table(path).zone.cat.codes.tolist() == [1, -1, 0]


def transport(variables, rows):
    """A SAS transport file of version 5, laid out as in SAS's paper TS-140. Every value takes 8 bytes."""

    def cards(content):
        return content + b" " * (-len(content) % 80)

    def header(kind, digits="0" * 30):
        return cards(f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{digits}".encode())

    def described(name, kind):
        stamp = "01JAN24:00:00:00"
        return f"SAS     {name:8}{kind:8}9.4     Linux   {'':24}{stamp}".encode() + cards(stamp.encode())

    names = b"".join(
        struct.pack(">hhhh8s40s8s", kind, 0, 8, i + 1, name.ljust(8), b" " * 40, form.ljust(8)).ljust(
            140, b"\0"
        )
        for i, (name, kind, form) in enumerate(variables)
    )
    parts = [
        header("LIBRARY") + described("SAS", "SASLIB"),
        header("MEMBER", "000000000000000001600000000140") + header("DSCRPTR") + described("T", "SASDATA"),
        header("NAMESTR", f"{len(variables):010}{'0' * 20}") + cards(names),
        header("OBS") + cards(b"".join(rows)),
    ]
    return b"".join(parts)


def test_sas_transport(path):
    zero, one, day_366, missing = (
        bytes.fromhex(digits.ljust(16, "0")) for digits in ("00", "4110", "4316e0", "2e")
    )
    variables = [(b"n", 1, b""), (b"start", 1, b"DATE"), (b"zone", 2, b"")]
    rows = [zero + day_366 + b"\xc5re     ", one + missing + b" " * 8]
    path.write_bytes(transport(variables, rows))
    with pytest.warns(jg.FitWarning, match="Windows-1252"):
        frame = jg.read_table(path)
    assert frame.n.tolist() == [0, 1]
    assert frame.iloc[0].tolist() == [0, pd.Timestamp("1961-01-01"), "Åre"]
    assert frame.iloc[1].isna().tolist() == [False, True, True]


RECORDS = [
    '{"zone": "01", "start": "2024-07-20", "t": 0.1}',
    '{"zone": "02", "t": 1, "id": 100000000000000001}',
]


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(RECORDS).encode(),
        gzip.compress("\r\n".join(RECORDS).encode("utf-16")),
        f"[{','.join(RECORDS)}]".encode(),
    ],
    ids=["lines", "packed", "array"],
)
def test_json_records(path, content):
    path.write_bytes(content)
    frame = jg.read_table(path)
    assert frame.start[0] == "2024-07-20"
    assert frame[["zone", "t", "id"]].to_dict("list") == {
        "zone": ["01", "02"],
        "t": [0.1, 1],
        "id": [None, 10**17 + 1],
    }


@pytest.mark.parametrize("content", ['{"a": 1}\n{"a": "x"}', '{"a": {"0": 1, "1": 2}}', '[{"a": 1}, {"a"'])
def test_json_that_is_no_table(path, content):
    path.write_text(content)
    with pytest.raises(jg.InputError, match="JSON"):
        jg.read_table(path)


def test_a_list_column_does_not_stop_a_feather_file(path):
    pl.DataFrame({"drivers": [["a", "b"]]}).write_ipc(path)
    assert list(jg.read_table(path).drivers[0]) == ["a", "b"]
