import pandas as pd
import pytest

import jaxglm as jg
from jaxglm.data.dates import is_date, parse_dates


@pytest.mark.parametrize(
    ("text", "iso", "order"),
    [
        ("2024-07-20", "2024-07-20", None),
        (" 2024/7/20 ", "2024-07-20", None),
        ("9999-12-31", "9999-12-31", None),
        ("2024-07-20T13:45:10.25", "2024-07-20 13:45:10.250000", None),
        ("2024-07-20 00:30+02:00", "2024-07-20 00:30+02:00", None),
        ("2024-07-20T00:30:00-0330", "2024-07-20 00:30-03:30", None),
        ("2024-07-20T00:30:00Z", "2024-07-20 00:30+00:00", None),
        ("20/07/2024", "2024-07-20", True),
        ("20.07.2024 08:05", "2024-07-20 08:05", True),
        ("20-07-2024", "2024-07-20", True),
        ("7/20/2024 12:05 AM", "2024-07-20 00:05", False),
        ("7/20/2024 1:05:00 PM", "2024-07-20 13:05", False),
        ("05/05/2024", "2024-05-05", None),
        ("20JUL2024", "2024-07-20", None),
        ("20JUL2024:13:45:00", "2024-07-20 13:45", None),
        ("02-Jul-2024", "2024-07-02", None),
        ("20 July 2024", "2024-07-20", None),
        ("Jul 2, 2024", "2024-07-02", None),
    ],
)
def test_spellings(text, iso, order):
    (stamp,), found = parse_dates([text], "d")
    assert is_date(text)
    assert (stamp.isoformat(), stamp.unit, found) == (pd.Timestamp(iso).isoformat(), "us", order)


@pytest.mark.parametrize("text", ["", "2024", "20240720", "18-25", "1.10", "May", "45/67/2024", "1.234.567"])
def test_other_text_is_no_date(text):
    assert not is_date(text)


@pytest.mark.parametrize(
    ("other", "given", "month"),
    [
        ("2024-12-31", {"dayfirst": True, "usual": False}, 2),
        ("2024-12-31", {"usual": False}, 1),
        ("31/12/2024", {"usual": False}, 2),
        ("12/31/2024", {}, 1),
    ],
)
def test_the_order_is_given_then_proven_then_usual(other, given, month):
    stamps, order = parse_dates(["01/02/2024", other], "d", **given)
    assert stamps == [pd.Timestamp(2024, month, 3 - month), pd.Timestamp(2024, 12, 31)]
    assert order is (month == 2)


@pytest.mark.parametrize(
    ("texts", "dayfirst", "message"),
    [
        (["01/02/2024"], None, "'01/02/2024'.*`dayfirst`.*--monthfirst"),
        (["20/07/2024", "07/20/2024"], None, "mixes"),
        (["07/20/2024"], True, "cannot have the day first"),
        (["20/07/24"], True, "four digits"),
        (["30/02/2024"], None, "calendar"),
        (["20/20/2024"], None, "calendar"),
        (["2024-07-20 25:00"], None, "clock"),
        (["2024-07-20", "soon"], None, "'soon'"),
        (["2024-07-20 10:00", "2024-07-20 10:00Z"], None, "time zone"),
    ],
)
def test_refusals(texts, dayfirst, message):
    with pytest.raises(jg.InputError, match=f"`d`.*{message}"):
        parse_dates(texts, "d", dayfirst)
