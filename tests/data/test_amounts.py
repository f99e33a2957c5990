import numpy as np
import pytest

import jaxglm as jg
from jaxglm.data.amounts import parse_numbers


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["007", " 12 ", "100000000000000001"], [7, 12, 100000000000000001]),
        (["1.125", "NA", ""], [1.125, np.nan, np.nan]),
        (["1", "\\N"], [1, np.nan]),
        (["1,125", "2,5"], [1.125, 2.5]),
        (["1.234,56 €", "-€ 5", "(120 €)", "7,50-", "EUR 3"], [1234.56, -5, -120, -7.5, 3]),
        (["$1,234.50", "$(3)", "12,34,567"], [1234.5, -3, 1234567]),
        (["(120)", "1 200 kr", "\u22124"], [-120, 1200, -4]),
        (["5%", "1.1 %", "(57%)", "2"], [0.05, 0.011, -0.57, 2]),
    ],
)
def test_amounts(texts, expected):
    np.testing.assert_array_equal(parse_numbers(texts, "x"), np.array(expected), strict=True)


@pytest.mark.parametrize(
    "texts",
    [["1,125"], ["1.125 €"], ["1,5", "2.5"], ["5 €", "5 $"], ["65-"], ["5+"], ["ABC 123"], ["(5"], ["(-5)"]],
    ids=str,
)
def test_refusals_name_the_column_and_the_value(texts):
    with pytest.raises(jg.InputError, match="`x`") as caught:
        parse_numbers(texts, "x")
    assert repr(texts[0]) in str(caught.value)


def test_doubles_come_back_exactly():
    numbers = np.random.default_rng(0).lognormal(0, 20, 2000)
    texts = [repr(number).replace(".", ",") for number in numbers.tolist()]
    assert parse_numbers(texts, "x").tolist() == numbers.tolist()
