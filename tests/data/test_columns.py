"""A column is the same whichever library holds it."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxglm as jg
from jaxglm.data.columns import factorize, widen
from jaxglm.data.opening import as_table


def column_of(data, name="x"):
    return as_table(data).blocks([name]).load(0)[name]


def labels_of(data):
    factor = factorize(column_of(data))
    return [None if code < 0 else factor.labels[code] for code in factor.codes]


def objects(values):
    return pd.DataFrame({"x": pd.Series(values, dtype=object)})


def arrow_backed(array):
    return pd.DataFrame({"x": pd.arrays.ArrowExtensionArray(array)})


def test_widening_gives_what_parsing_the_text_gives():
    rng = np.random.default_rng(0)
    powers = 2.0 ** np.arange(-149, 128)
    values = np.concatenate(
        [
            rng.integers(0, 2**32, 100_000, np.uint32).view(np.float32),
            np.float32(rng.lognormal(0, 6, 100_000)),
            np.float32(np.arange(-20_000, 20_000) / 100),
            np.float32(powers),
            np.nextafter(np.float32(powers), np.float32(0)),
            np.float32([0, np.inf, -np.inf, np.nan]),
        ]
    )
    np.testing.assert_array_equal(widen(values), [float(str(value)) for value in values])
    assert widen(np.float16([0.1, 2.3, -np.inf])).tolist() == [0.1, 2.3, -np.inf]


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"x": pd.array([0.1, None], "Float32")}),
        arrow_backed(pa.array([0.1, None], pa.float32())),
        pa.table({"x": pa.array([0.1, None], pa.float32())}),
        pl.DataFrame({"x": pl.Series([0.1, None], dtype=pl.Float32)}),
    ],
)
def test_narrow_floats_stay_narrow(data):
    assert column_of(data).dtype == np.float32
    assert labels_of(data) == [0.1, None]


DAYS = [datetime.date(2024, 7, 20), None, datetime.date(9999, 12, 31)]
TIMES = [datetime.datetime(2024, 7, 20), None, datetime.datetime(9999, 12, 31)]


@pytest.mark.parametrize(
    "data",
    [
        objects(DAYS),
        objects(TIMES),
        objects([TIMES[0], np.nan, DAYS[2]]),
        {"x": DAYS},
        {"x": TIMES},
        *({"x": np.array(DAYS, f"datetime64[{unit}]")} for unit in ("D", "s", "ms", "us")),
        *(pa.table({"x": pa.array(DAYS, kind)}) for kind in (pa.date32(), pa.date64())),
        *(arrow_backed(pa.array(DAYS, kind)) for kind in (pa.date32(), pa.date64())),
        pa.table({"x": TIMES}),
        arrow_backed(pa.array(TIMES)),
        pl.DataFrame({"x": DAYS}),
        pl.DataFrame({"x": TIMES}),
    ],
)
def test_every_date_type_gives_timestamps(data):
    factor = column_of(data)
    assert factor.kind == "date"
    assert {type(label) for label in factor.labels} == {pd.Timestamp}
    assert labels_of(data) == TIMES


@pytest.mark.parametrize(
    "hold",
    [
        lambda times: pd.DataFrame({"x": times}),
        lambda times: objects(list(times)),
        lambda times: pa.table({"x": times}),
        lambda times: arrow_backed(pa.array(times)),
        lambda times: pl.from_arrow(pa.table({"x": times})),
    ],
)
def test_a_time_keeps_its_zone(hold):
    times = pd.Series(pd.to_datetime(["2024-01-01", "2024-07-01"])).dt.tz_localize("Europe/Oslo")
    assert list(map(str, labels_of(hold(times)))) == [
        "2024-01-01 00:00:00+01:00",
        "2024-07-01 00:00:00+02:00",
    ]


def test_times_in_several_zones_keep_their_days():
    texts = ["2024-01-01 00:00:00+01:00", "2024-07-01 00:00:00+02:00"]
    times = [datetime.datetime.fromisoformat(text) for text in texts]
    assert column_of(objects(times)).kind == "date"
    assert list(map(str, labels_of(objects(times)))) == texts
    with pytest.raises(jg.InputError, match="`x` holds times with a time zone and without"):
        column_of(objects([*times, TIMES[0]]))


def test_row_labels_come_from_a_frames_attributes():
    frame = pd.DataFrame({"row": ["a"], "x": [1]})
    assert as_table(frame).row_labels == frozenset()
    frame.attrs["row_labels"] = ["row"]
    assert as_table(frame).row_labels == {"row"}
