"""The functions and operators, against what `functions.R` got from R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxglm as jg
from jaxglm.data.labels import label_text
from jaxglm.data.opening import as_table
from jaxglm.formula.evaluate import Evaluator, Scope
from jaxglm.formula.syntax import parse
from jaxglm.formula.terms import parse_formula

FROM_R = json.loads(Path(__file__).with_name("functions.json").read_text(encoding="utf-8"))


def floats(texts):
    return np.array([np.nan if text == "NA" else float(text) for text in texts])


TABLE = pd.DataFrame(FROM_R["data"]).assign(
    v=lambda table: floats(table.v), f=lambda table: pd.Categorical(table.f, ["low", "mid", "high", "top"])
)


def evaluated(expression):
    node = parse(expression)
    scope = Scope().extended([node], TABLE.columns, {"letters6": list("abcdef")})
    blocks = as_table(TABLE).blocks(scope.columns([node]))
    return Evaluator(scope.learnt([node], blocks), blocks.load(0)).value(node)


def shown(label):
    return str(label).upper() if isinstance(label, bool) else label_text(label)


@pytest.mark.parametrize("expression", FROM_R["values"])
def test_a_function_gives_rs_values(expression):
    value, expected = evaluated(expression), FROM_R["values"][expression]
    if "numbers" in expected:
        found = value if isinstance(value, np.ndarray) else value.lookup([0.0, 1.0], np.nan)
        tolerance = 0 if expression.startswith("round") else 1e-12
        np.testing.assert_allclose(found.T.ravel(), floats(expected["numbers"]), tolerance, tolerance)
        return
    assert [None if code < 0 else shown(value.labels[code]) for code in value.codes] == expected["labels"]
    if "levels" in expected and value.kind == "declared":
        assert list(map(shown, value.present())) == expected["levels"]


@pytest.mark.parametrize("formula", FROM_R["terms"])
def test_terms_are_rs(formula):
    expected = [set(term.replace(" ", "").split(":")) for term in FROM_R["terms"][formula]]
    for parsed in (parse_formula(formula, []), parse_formula(parse_formula(formula, []).rewritten().text)):
        assert [{node.bare.text.replace(" ", "") for node in term} for term in parsed.terms] == expected


def test_a_condition_and_an_ordered_factor_have_treatment_coding():
    matrix = jg.model_matrix("~ (k > 5) + ordered(z) + factor(g, exclude = NULL)", TABLE)
    assert matrix.columns[1:].tolist() == ["(k > 5)[True]", "z[1]", "z[2]", "g[south]", "g[ås]", "g[<NA>]"]
    assert matrix["(k > 5)[True]"].tolist() == (TABLE.k > 5).tolist()
    assert matrix["g[<NA>]"].tolist() == TABLE.g.isna().tolist()


def test_relevel_takes_a_label_before_a_place():
    with pytest.warns(jg.FitWarning, match="R takes level number 2, which is 1"):
        assert jg.model_matrix("~ relevel(factor(z), ref = 2)", TABLE).columns[1:].tolist() == [
            "z[0]",
            "z[1]",
        ]
    assert jg.model_matrix("~ relevel(factor(z), '2')", TABLE).columns[1:].tolist() == ["z[0]", "z[1]"]
    assert jg.model_matrix("~ relevel(factor(z + 1), 2)", TABLE).shape[1] == 3  # R agrees, so no warning
    assert jg.model_matrix("~ relevel(f, 3)", TABLE).columns[1:].tolist() == ["f[low]", "f[top]"]


def test_df_beside_knots_that_contradict_it_warns():
    with pytest.warns(jg.FitWarning, match="`df` has no effect"):
        jg.model_matrix("~ ns(x, df = 5, knots = 0)", TABLE)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("d$x", r"`\$` is not supported. Write the column's name"),
        ("x[, 1]", r"`\[` is not supported"),
        ("x %o% k", "`%o%` is not supported"),
        ("x %like% k", "`%like%` is not supported"),
        ("x |> log()", "Nest the calls"),
        ("x %>% log()", "Nest the calls"),
        ("mgcv::s(x)", "without its package"),
        ("I(if (on) x else k)", "Write `ifelse"),
        ("sapply(x, function(u) u)", "Python function"),
        ("Error(a)", r"`Error\(\)` is not supported.*glmm"),
        ("strata(a)", r"`strata\(\)`.*factor"),
        ("Surv(k, on)", r"`Surv\(\)`.*Poisson"),
        ("a + k > 5", "in brackets"),
        ("!on + a", "in brackets"),
        ("(k %in% c(1, 2))", "To match values, write `I"),
        ("(k > 5 | z)", r'random slope.*for "or", `I\(k > 5 \| z\)`'),
        ("relevel(ordered(a), 'b')", "ordered factor"),
        ("relevel(a, c('a', 'b'))", "one level"),
        ("unclass(a)", "text has no order"),
        ("I(k - min(k, 5))", "`pmin`"),
        ("I(k - mean(k, 0.1))", "`trim`"),
        ("I(k - mean(k, trim = 0.1))", "`trim`"),
        ("I(k - sd(v, na.rm = FALSE))", "missing values"),
        ("cut(k, quantile(k, type = 1))", "type = 7"),
        ("cut(k, seq(0, 10, 2, length.out = 3))", "one too many"),
        ("cut(k, 3, right = 'no')", "`right` must be TRUE or FALSE"),
        ("bs(k, d = 5)", "`df` or `degree`"),
        ("ns(k, knots = 12)", "above the upper boundary"),
        ("poly(x, k, 2)", "degree = 2"),
        ("poly(x, 2, coefs = 1)", "`coefs` is not supported"),
        ("paste(a, k, collapse = '')", "`collapse` is not supported"),
        ("interaction(a, z, lex.order = TRUE)", "`lex.order` is not supported"),
        ("findInterval(k, c(5, 2))", "rising order"),
        ("substr(g, 1, k)", "one number"),
        ("log(x = k, x = z)", "named twice"),
        ("offset(by = k)", "one argument"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(term, message):
    with pytest.raises(jg.InputError, match=message):
        jg.model_matrix(f"~ {term}", TABLE)


@pytest.mark.parametrize(
    ("function", "name", "from_r"),
    [
        ("plogis", "q", 0.5621765),
        ("qlogis", "p", -1.0986123),
        ("pnorm", "q", 0.5987063),
        ("qnorm", "p", -0.6744898),
    ],
)
def test_distributions_take_rs_names_and_x(function, name, from_r):
    rows = {"v": [0.25, 0.5]}
    for argument in ("v", f"{name} = v", "x = v"):
        assert jg.model_matrix(f"~ 0 + {function}({argument})", rows).iloc[0, 0] == pytest.approx(from_r)
    for arguments, message in [("v, x = v", "not both"), ("", f"needs `{name}`")]:
        with pytest.raises(jg.InputError, match=message):
            jg.model_matrix(f"~ I(v + {function}({arguments}))", rows)
