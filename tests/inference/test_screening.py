import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import jaxglm as jg
from jaxglm.inference.factor_pairs import factor_pair_scores
from jaxglm.inference.screening import log_pvalue

ROWS = 600


@pytest.fixture(scope="module")
def policies():
    rng = np.random.default_rng(16)
    frame = pd.DataFrame({name: rng.choice(list("pqr"), ROWS) for name in ("a", "b", "car use")})
    frame = frame.assign(x=rng.normal(size=ROWS), t=rng.uniform(0.5, 1, ROWS), w=rng.integers(1, 4, ROWS))
    frame["value"] = rng.choice(10**6, ROWS, replace=False)
    return frame.assign(n=rng.poisson(frame.t * np.where((frame.a == "q") & (frame.b == "r"), 3, 1)))


@pytest.mark.parametrize("options", [{}, {"family": "quasipoisson", "weights": "w"}, {"freq_weights": "w"}])
def test_each_row_is_the_score_test_of_its_label(policies, options):
    fit = jg.glm("n ~ a + b + x", policies, exposure="t", **options)
    table = jg.screen(fit)
    assert list(table) == ["statistic", "df", "pvalue"]
    assert set(table.index) == {"a:b", "a:x", "b:x", "`car use`", "value"} | (set() if options else {"w"})
    assert table.index[0] == "a:b"
    assert table.pvalue.is_monotonic_increasing
    for term, row in table.iterrows():
        test = jg.score_test(fit, term)
        assert row.tolist() == approx([test.statistic, test.df, test.pvalue], rel=1e-9, abs=0)


def test_pairs_of_factors_share_one_pass_even_with_empty_cells(policies):
    frame = policies[(policies.a != "p") | (policies.b != "q")]
    fit = jg.glm("n ~ a * x + b + `car use` + log(value)", frame, exposure="t", base={"b": "r"})
    scores = factor_pair_scores(fit)
    assert {term: score.df for term, score in scores.items()} == {
        "a:b": 3,
        "a:`car use`": 4,
        "b:`car use`": 4,
    }
    for term, score in scores.items():
        assert score.statistic == approx(jg.score_test(fit, term).statistic, rel=1e-9)


def test_an_interaction_in_a_table_of_counts_is_pearsons_test(policies):
    cells = policies.groupby(["a", "b"]).n.sum()
    expected = stats.chi2_contingency(cells.unstack())
    table = jg.screen(jg.glm("n ~ a + b", cells.reset_index()))
    assert table.loc["a:b"].tolist() == approx([expected.statistic, expected.dof, expected.pvalue])


def test_what_cannot_be_a_term_is_skipped_with_a_note(policies):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(ROWS) % 7, "D")
    odd = {
        "id": (np.random.default_rng(0).permutation(ROWS) * 3, "identifier"),
        "key": ([f"P{row}" for row in range(ROWS)], "identifier"),
        "one": (1.5, "constant"),
        "same": ("text", "one level"),
        "copy": (policies.a, "already holds"),
        "day": (days, "dates"),
        "written": (days.strftime("%Y-%m-%d"), "dates"),
        "gap": (policies.x.where(policies.index != 5), "missing"),
        "blank": (None, "missing"),
        "endless": (policies.x.where(policies.index != 5, np.inf), "infinite"),
        "complex": (1j, "complex"),
    }
    frame = policies.assign(**{name: values for name, (values, _) in odd.items()})
    table = jg.screen(jg.glm("n ~ a + offset(log(t))", frame, weights="w"))
    reasons = {name: reason for name, (_, reason) in odd.items()}
    reasons |= {"n": "response", "t": "exposure", "w": "weights"}
    assert set(table.index) == {"b", "x", "`car use`", "value"}
    assert set(table.attrs["skipped"]) == set(reasons)
    for name, reason in reasons.items():
        assert reason in table.attrs["skipped"][name]
        assert f"`{name}`" in repr(table)


def test_only_the_fitted_rows_are_judged(policies):
    fit = jg.glm("n ~ a", policies.assign(x=policies.x.where(policies.w > 1)), subset="w > 1")
    assert list(jg.screen(fit, "x").index) == ["x"]


def test_columns_chooses_the_columns_and_keeps_the_pairs(policies):
    fit = jg.glm("n ~ a * b + x", policies)
    assert set(jg.screen(fit, []).index) == {"a:x", "b:x", "x:a:b"}
    assert set(jg.screen(fit, ["w", "n"]).index) == {"a:x", "b:x", "x:a:b", "w"}
    assert jg.screen(jg.glm("n ~ a", policies), []).empty
    with pytest.raises(jg.InputError, match="no column `valeu`. Did you mean `value`"):
        jg.screen(fit, "valeu")
    with pytest.raises(jg.InputError, match="`columns` must"):
        jg.screen(fit, 3)


def test_the_order_allows_for_df_where_the_pvalues_underflow(policies):
    half = np.arange(ROWS) % 2
    frame = policies.assign(n=50 * half + policies.n, fine=pd.Categorical(np.arange(ROWS) % 100), half=half)
    table = jg.screen(jg.glm("n ~ 1", frame), ["fine", "half"])
    assert (table.pvalue == 0).all()
    assert table.statistic["fine"] > table.statistic["half"]
    assert list(table.index) == ["half", "fine"]


@pytest.mark.parametrize("statistic", [3.0, 1300.0, 1500.0, 6000.0, 1e6])
def test_the_log_pvalue_against_closed_forms(statistic):
    assert log_pvalue(statistic, 1) == approx(np.log(2) + special.log_ndtr(-np.sqrt(statistic)), rel=1e-12)
    for df in (2, 10, 2000):
        poisson_tail = special.logsumexp(stats.poisson.logpmf(np.arange(df // 2), statistic / 2))
        assert log_pvalue(statistic, df) == approx(poisson_tail, rel=1e-10, abs=1e-10)
