"""A column is the same whichever library holds it."""

import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pytest import approx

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


COVERS = ["full", "basic", "plus", "basic", "full", "plus"]
CLAIMS = [4, 1, 9, 3, 6, 7]


def coefficients(data, formula="y ~ x"):
    return np.exp(jg.glm(formula, data).coef).to_dict()


ROUTES = [
    lambda frame: frame,
    lambda frame: frame.lazy(),
    lambda frame: frame.to_dict(),
    lambda frame: frame.to_arrow(),
    lambda frame: pa.table(frame),
    lambda frame: frame.to_arrow().to_batches()[0],
    lambda frame: {name: frame[name].to_arrow() for name in frame.columns},
]


@pytest.mark.parametrize("route", ROUTES)
def test_a_polars_categorical_sorts_as_text_and_an_enum_keeps_its_order(route):
    frame = pl.DataFrame({"x": COVERS, "y": CLAIMS})
    loose = frame.cast({"x": pl.Categorical})
    assert coefficients(route(loose)) == approx({"Intercept": 2, "x[full]": 2.5, "x[plus]": 4})
    ordered = frame.cast({"x": pl.Enum(["plus", "full", "basic"])})
    assert coefficients(route(ordered)) == approx({"Intercept": 8, "x[full]": 5 / 8, "x[basic]": 1 / 4})


def test_a_pandas_categorical_keeps_its_order_through_arrow():
    frame = pd.DataFrame({"x": pd.Categorical(COVERS, ["plus", "full", "basic"]), "y": CLAIMS})
    assert list(coefficients(pa.table(frame))) == ["Intercept", "x[full]", "x[basic]"]


@pytest.mark.parametrize("hold", [lambda x: pa.table({"x": x}), lambda x: {"x": x}, arrow_backed])
def test_a_dictionary_may_hold_a_null_a_repeat_or_differ_between_chunks(hold):
    first = pa.DictionaryArray.from_arrays([0, 1, 2, 3, None], ["b", None, "a", "b"])
    second = pa.DictionaryArray.from_arrays([1, 0], ["a", "c"])
    assert labels_of(hold(pa.chunked_array([first, second]))) == ["b", None, "a", "b", None, "c", "a"]
    assert labels_of(hold(pa.chunked_array([], first.type))) == []


IDS = [10**17 + 1, 10**17 + 2, 10**17 + 1001, 10**17 + 1002, None]
DECIMAL_IDS = [policy and Decimal(policy) for policy in IDS]


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"x": pd.array(IDS, "Int64")}),
        pd.DataFrame({"x": pd.array(IDS, "UInt64")}),
        objects(IDS),
        objects([*IDS[:-1], np.nan]),
        objects(DECIMAL_IDS),
        {"x": IDS},
        pa.table({"x": IDS}),
        pa.table({"x": DECIMAL_IDS}),
        arrow_backed(pa.array(IDS)),
        pl.DataFrame({"x": IDS}),
        pl.DataFrame({"x": DECIMAL_IDS}),
    ],
)
def test_long_ids_stay_apart_beside_a_missing_one(data):
    assert labels_of(data) == IDS
    column = pickle.loads(pickle.dumps(column_of(data)))
    assert factorize(column[np.array([1, 0])]).labels == [IDS[1], IDS[0]]
    np.testing.assert_allclose(column / 1e17, [1, 1, 1, 1, np.nan])
    assert factorize(column[:2] * 2).labels == [2e17]


def test_ids_beyond_int64_stay_apart():
    unsigned = [2**64 - 1, 2**64 - 2]
    assert labels_of(pd.DataFrame({"x": pd.array(unsigned, "UInt64")})) == unsigned
    huge = [10**25, 10**25 + 1]
    assert labels_of(objects(huge)) == huge


@pytest.mark.filterwarnings("ignore:.*missing:jaxglm.FitWarning")
def test_long_ids_are_levels_groups_and_numbers():
    data = pd.DataFrame({"x": pd.array(IDS * 2, "Int64"), "y": [1, 9, 3, 20, 1, 3, 7, 5, 16, 1]})
    assert list(coefficients(data, "y ~ factor(x)").values()) == approx([2, 4, 2, 9])
    assert coefficients(data, "y ~ offset(log(x / 1e17))") == approx({"Intercept": 8})
    assert jg.bonus_malus(jg.glmm("y ~ (1 | x)", data, mixing="gamma")).index.tolist() == IDS[:-1]


AMOUNTS = [Decimal("0.30"), Decimal("1234.57"), None, Decimal("0.07")]


@pytest.mark.parametrize(
    "data",
    [
        objects(AMOUNTS),
        objects([Decimal("0.30"), 1234.57, pd.NA, Decimal("0.07")]),
        objects([Decimal("0.30"), Decimal("1234.57"), Decimal("NaN"), Decimal("0.07")]),
        pa.table({"x": pa.array(AMOUNTS, pa.decimal128(38, 20))}),
        arrow_backed(pa.array(AMOUNTS)),
        pl.DataFrame({"x": AMOUNTS}),
    ],
)
def test_a_decimal_is_the_number_that_its_text_is(data):
    np.testing.assert_array_equal(column_of(data), [0.3, 1234.57, np.nan, 0.07])


WORDS = ["Malmö".encode("latin-1"), "Malmö".encode(), b"Lund"]


@pytest.mark.parametrize(
    "data",
    [
        objects(WORDS),
        objects([*WORDS[:2], "Lund"]),
        objects(WORDS).astype("category"),
        {"x": np.array(WORDS)},
        pa.table({"x": WORDS}),
        arrow_backed(pa.array(WORDS)),
        pl.DataFrame({"x": WORDS}),
    ],
)
def test_bytes_are_text(data):
    assert labels_of(data) == ["Malmö", "Malmö", "Lund"]
    assert len(column_of(data).labels) == 2


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"x": pd.arrays.SparseArray([0.0, 2.0, np.nan])}),
        arrow_backed(pa.array([0, 2, None], pa.int8())),
        pa.table({"x": pa.array([0, 2, None], pa.uint8())}),
        objects([0, 2, pd.NaT]),
    ],
)
def test_other_numbers(data):
    np.testing.assert_array_equal(column_of(data), [0, 2, np.nan])


@pytest.mark.parametrize("hold", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_a_column_may_have_the_name_of_an_attribute(hold):
    names = ["column_names", "columns", "collect", "iloc", "attrs", "index", "filter", "to_delayed"]
    data = hold({"y": CLAIMS} | dict.fromkeys(names, COVERS))
    for name in names:
        assert list(coefficients(data, f"y ~ {name}").values()) == approx([2, 2.5, 4])
    assert list(map(len, jg.split(data, 0.5))) == [3, 3]


@pytest.mark.parametrize("data", [pl.Series([1]), pa.array([1]), pd.Series([1], ["columns"]), None])
def test_what_is_not_a_table_is_refused(data):
    with pytest.raises(jg.InputError, match="`data` must be"):
        as_table(data)
