"""Terms that cancel, and interactions with nothing."""

import itertools

import pytest

import jaxglm as jg
from jaxglm.formula.terms import parse_formula

EMPTY = ["(a - a)", "(1)", "(-a)", "(a - a)^2", "(a:b - b:a)"]
INTERACTIONS = ["*", "/", ":", "%in%"]


@pytest.mark.parametrize("operator", INTERACTIONS)
def test_an_interaction_with_nothing_is_refused(operator):
    for empty in EMPTY:
        for right in (f"{empty} {operator} b", f"b {operator} {empty}"):
            with pytest.raises(jg.InputError, match="has no terms"):
                jg.glm(f"y ~ {right}", {"y": [1, 2], "a": [1, 2], "b": [2, 1]})


@pytest.mark.parametrize(
    ("right", "terms"),
    [("(a - a) + b", "b"), ("b - (a - a)", "b"), ("(a - a)^2", "1"), ("(a - a + c)/b", "c + c:b")],
)
def test_terms_that_cancel_leave_the_rest(right, terms):
    assert parse_formula(f"y ~ {right}", ["y"]).right_side == terms


def test_a_saved_formula_keeps_its_meaning_and_none_raises_a_raw_exception():
    assert parse_formula("y ~ (a - a) * b").right_side == "b"
    for left, operator, right in itertools.product(EMPTY, INTERACTIONS, [*EMPTY, "b", "b / c"]):
        try:
            parse_formula(f"y ~ {left} {operator} {right}")
        except jg.InputError as error:
            assert "has no terms" in str(error)
