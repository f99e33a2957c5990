import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg

FROM_R = json.loads(Path(__file__).with_name("matrices.json").read_text())
TABLE = pd.DataFrame(FROM_R["data"])


@pytest.mark.parametrize("formula", FROM_R["matrices"])
def test_design_matrix_is_rs(formula):
    rows = np.arange(0, 24, 2) + np.tile([0, 1], 6)
    np.testing.assert_allclose(
        jg.model_matrix(formula, TABLE).iloc[rows].T, FROM_R["matrices"][formula], atol=1e-9
    )


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("~ a:b", "Intercept a[b]:b[A] a[a]:b[B] a[b]:b[B] a[a]:b[C] a[b]:b[C]"),
        ("~ C(a) + np.log(k+1) + on", "Intercept a[b] np.log(k+1) on[True]"),
        ("~ relevel(b, 'B')", "Intercept b[A] b[C]"),
        ("~ group(b,other=c('A','C'))", "Intercept group(b,other=c('A','C'))[B]"),
    ],
)
def test_coefficient_names(formula, names):
    assert jg.model_matrix(formula, TABLE).columns.tolist() == names.split()


def test_env_gives_constants_and_functions():
    matrix = jg.model_matrix("~ 0 + cap(k, top)", TABLE, env={"cap": np.minimum, "top": 4})
    assert matrix.iloc[:, 0].tolist() == TABLE.k.clip(upper=4).tolist()


def test_a_function_that_looks_across_rows_is_refused():
    with pytest.raises(jg.InputError, match="depends on the other rows"):
        jg.glm("y ~ centre(x)", TABLE, env={"centre": lambda x: x - x.mean()})


@pytest.mark.parametrize(
    "term",
    ["open('{}', 'w')", "I(x.tofile('{}'))", "np.save('{}', x)", "{{open('{}', 'w')}}", "`open('{}', 'w')`"],
)
def test_a_formula_runs_no_python(tmp_path, term):
    with pytest.raises(jg.InputError):
        jg.glm("y ~ " + term.format(tmp_path / "made"), TABLE)
    assert not list(tmp_path.iterdir())


def test_a_syntax_error_points_at_the_place():
    with pytest.raises(jg.InputError, match="character 9") as caught:
        jg.glm("y ~ a + * b", TABLE)
    _, line, pointer = str(caught.value).splitlines()
    assert line[pointer.index("^")] == "*"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ " + "x + " * 30_000 + "x", "limit is 100,000"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nests more than"),
        ("y ~ " + " * ".join(f"x{i}" for i in range(40)), "more than 5,000 terms"),
        ("y ~ " + ":".join(f"factor(k + {i})" for i in range(9)), "limit of 100,000 coefficients"),
        ("y ~ x + 2", "not a model term"),
        ("y ~ a:offset(x)", "cannot be part of an interaction"),
        ("y ~ lg(x)", "Did you mean `log`"),
        ("y ~ log(a)", r"log\(a\)"),
        ("y ~ poly(x, 0)", "whole number"),
        ("y ~ group(b, other = c('A', 'Z'))", "no level 'Z'"),
        ("~ x", "no response"),
    ],
    ids=lambda text: text[:24],
)
def test_refusals(formula, message):
    with pytest.raises(jg.InputError, match=message):
        jg.glm(formula, TABLE)


def test_update_equals_a_new_fit(book):
    fit = jg.glm("n ~ a + x + offset(log(t))", book).update(". ~ . - x + b + ns(age, 3)")
    assert fit.formula == "n ~ a + b + ns(age, 3) + offset(log(t))"
    assert fit.coef.to_dict() == approx(jg.glm(fit.formula, book).coef.to_dict(), rel=1e-7)


def test_a_column_brought_in_later_must_be_complete(book):
    fit = jg.glm("n ~ a", book.assign(x=book.x.mask(book.index == 5)))
    with pytest.raises(jg.InputError, match="`x` is missing in 1 row"):
        fit.update(". ~ . + x")
