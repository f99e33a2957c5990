import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import jaxglm as jg


def sum_coded(book):
    a, b = (pd.get_dummies(book[name]).to_numpy(float) for name in "ab")
    a, b = a[:, 1:] - a[:, :1], b[:, 1:] - b[:, :1]
    x = book[["x"]].to_numpy()
    return {"a": a, "b": b, "x": x, "a:b": np.einsum("ni,nj->nij", a, b).reshape(len(a), -1), "a:x": a * x}


@pytest.mark.parametrize("base", ["first", {"a": "r", "b": "w"}])
@pytest.mark.parametrize("rows", ["n >= 0", "not (a == 'q' and b == 'v')"])
def test_type_3_drops_sum_coded_columns(book, base, rows):
    book = book.query(rows)
    blocks = sum_coded(book)

    def without(term):
        x = np.hstack([block for name, block in blocks.items() if name != term])
        return jg.glm("n ~ .", pd.DataFrame(x).add_prefix("c").assign(n=book.n.to_numpy()))

    fit = jg.glm("n ~ a * b + a * x", book, base=base)
    table = jg.anova(fit)
    assert table.chisq.to_dict() == approx(
        {term: without(term).deviance - fit.deviance for term in blocks}, abs=1e-6
    )
    assert table.df.to_dict() == {term: fit.rank - without(term).rank for term in blocks}


@pytest.mark.parametrize(
    "terms", ["a:b + a:c", "a / b + c", "0 + a * b", "a * b * c", "ns(x, 2) * a", "a:b + x"]
)
@pytest.mark.parametrize("kind", [1, 2, 3])
def test_no_table_depends_on_the_base(book, terms, kind):
    frame = book.assign(c=book.age > 40)
    first = jg.glm(f"n ~ {terms}", frame)
    other = first.update(base={name: level for name, level in {"a": "r", "b": "w"}.items() if name in terms})
    # Without an intercept, drop1 tests the first factor at the base of the others.
    rows = slice(1 if kind == 2 and terms.startswith("0 +") else 0, None)
    np.testing.assert_allclose(jg.anova(first, kind)[rows], jg.anova(other, kind)[rows], atol=1e-6)


@pytest.mark.parametrize(("family", "response"), [("nb2", "n"), ("gamma", "amount")])
def test_type_2_is_a_comparison_of_refits(book, family, response):
    full, both, one = (jg.glm(f"{response} ~ {terms}", book, family) for terms in ("a * x", "a + x", "a"))
    expected = (
        2 * (both.loglik - one.loglik)
        if family == "nb2"
        else (one.deviance - both.deviance) / full.dispersion
    )
    assert jg.anova(full, 2).chisq["x"] == approx(expected)


def test_anova_with_a_cell_that_has_no_claims(book):
    frame = book.assign(n=book.n * ((book.a != "q") | (book.b != "v")))
    with pytest.warns(jg.FitWarning, match="no claims"):
        first, other = jg.glm("n ~ a * b", frame), jg.glm("n ~ a * b", frame, base={"a": "q", "b": "v"})
    assert jg.anova(first).chisq["a:b"] == approx(jg.glm("n ~ a + b", frame).deviance - first.deviance)
    np.testing.assert_allclose(jg.anova(first), jg.anova(other), atol=1e-5)


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("a", "a + b", 3),
        ("group(b, uv = c('u', 'v'))", "b", 1),
        ("x", "ns(x, 3)", 2),
        ("offset(log(t))", "log(t)", 1),
        ("a", "b", None),
        ("x", "b + t", None),
        ("a + offset(log(t))", "a + b", None),
    ],
)
def test_compare_tests_only_nested_fits(book, small, large, df):
    fits = [jg.glm(f"n ~ {terms}", book) for terms in (small, large)]
    table, fall = jg.compare(*fits), fits[0].deviance - fits[1].deviance
    assert table.aic.tolist() == [fit.aic for fit in fits]
    expected = [fall, df, stats.chi2.sf(fall, df)] if df else [np.nan] * 3
    assert table.loc[2, ["statistic", "df", "pvalue"]].tolist() == approx(expected, nan_ok=True)


def test_compare_in_any_order_of_rows_and_fits(book):
    small, large = jg.glm("n ~ a", book.sample(frac=1, random_state=0)), jg.glm("n ~ a + x", book)
    assert jg.compare(large, small).statistic[2] == approx(small.deviance - large.deviance)


def test_poisson_against_nb_uses_the_boundary_mixture(book):
    poisson, nb = jg.glm("n / t ~ x", book[:80], weights="t"), jg.glm("n ~ x", book[:80], "nb2", exposure="t")
    assert jg.compare(poisson, nb).pvalue[2] == approx(stats.chi2.sf(2 * (nb.loglik - poisson.loglik), 1) / 2)
    assert (
        jg.compare(*(jg.glm("y ~ 1", {"y": [2, 3] * 3}, name) for name in ("poisson", "nb2"))).pvalue[2] == 1
    )


def test_compare_refuses_other_rows(book):
    frame = book.assign(
        n=np.where(book.index < 2, 0, book.n), x=book.x.mask(book.index == 0), t=book.t.mask(book.index == 1)
    )
    for other in ("n ~ a", "n ~ t", "I(2 * n) ~ x"):
        with pytest.raises(jg.InputError, match="different rows"):
            jg.compare(jg.glm("n ~ x", frame), jg.glm(other, frame))


def test_wald_hypotheses_in_every_form(book):
    fit = jg.glm("n ~ b + log(t) + cut(x, 2)", book)
    names = ["b[v]", "b[w]", "b[z]"]
    expected = fit.coef[names] @ np.linalg.solve(fit.vcov("HC1").loc[names, names], fit.coef[names])
    for hypothesis in (
        "b",
        names,
        "b[u] = b[v] = b[w] = b[z]",
        "b[v] = 0, b[w] == b[z]; b[z], 2 * b[w] = 0",
        lambda b: b[names],
    ):
        result = jg.wald_test(fit, hypothesis, kind="HC1")
        assert (result.statistic, result.df) == approx((expected, 3))
    assert jg.wald_test(fit, "log(t) = 1").statistic == approx(
        ((fit.coef["log(t)"] - 1) / fit.se["log(t)"]) ** 2
    )
    assert jg.delta(fit, fit.coef.index[-1]).se.item() == approx(fit.se.iloc[-1])


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("a[k] = 0", "no coefficient `a.k.`"),
        ("x = 0, x = 1", "contradict"),
        ("z = 0", "aliased"),
        ("x = ", "Cannot read"),
        ("1 = 1", "nothing"),
        (lambda b: np.exp(b["x"]), "jax.numpy"),
    ],
)
def test_wald_refusals(book, hypothesis, message):
    with pytest.raises(jg.InputError, match=message):
        jg.wald_test(jg.glm("n ~ a + x + z", book.assign(z=2 * book.x)), hypothesis)


def test_delta_of_several_values(book):
    fit = jg.glm("n ~ a + x", book)
    table = jg.delta(fit, lambda b: {"slope": 2 * b["x"], "base": jnp.exp(b["Intercept"])}, cluster="policy")
    se = fit.summary(cluster="policy").table.se
    assert table.se.to_dict() == approx({"slope": 2 * se["x"], "base": np.exp(fit.coef.iloc[0]) * se.iloc[0]})


def test_score_test_when_the_coding_changes(book):
    fit = jg.glm("n ~ a:x", book)
    x = jg.model_matrix("~ a * x", book).to_numpy()
    score = x.T @ (book.n - fit.fitted)
    result = jg.score_test(fit, "a + x")
    assert (result.statistic, result.df) == approx(
        (score @ np.linalg.solve(x.T * fit.fitted.to_numpy() @ x, score), 2)
    )
    with pytest.raises(jg.InputError, match="adds nothing"):
        jg.score_test(fit, "x")


def test_influence_and_covariances_by_dense_algebra(book):
    fit, x = jg.glm("amount ~ a + x", book, "gamma", weights="t"), jg.model_matrix("~ a + x", book).to_numpy()
    w, ratio = book.t.to_numpy(), (book.amount / fit.fitted).to_numpy()
    bread = np.linalg.inv(x.T * w @ x)
    hat = w * ((x @ bread) * x).sum(axis=1)
    np.testing.assert_allclose(jg.leverage(fit), hat)
    np.testing.assert_allclose(
        jg.cooks_distance(fit), w * (ratio - 1) ** 2 * hat / (1 - hat) ** 2 / fit.dispersion / 4, rtol=1e-6
    )
    np.testing.assert_allclose(
        fit.vcov("observed"), np.linalg.inv(x.T * w * ratio @ x) * fit.dispersion, rtol=1e-6
    )
    np.testing.assert_allclose(
        fit.vcov("HC3"), bread @ (x.T * (w * (ratio - 1) / (1 - hat)) ** 2 @ x) @ bread, rtol=1e-6
    )


def test_profile_limits_raise_the_deviance_by_the_quantile(book):
    fit = jg.glm("n ~ a + x + age", book[:60])
    for limit in fit.confint(0.9, "profile").loc["x"]:
        assert jg.glm(f"n ~ a + age + offset({limit} * x)", book[:60]).deviance - fit.deviance == approx(
            stats.chi2.ppf(0.9, 1), abs=1e-4
        )


@pytest.mark.parametrize(
    ("family", "response"),
    [
        ("poisson", "n"),
        ("nb2", "n"),
        ("nb1", "n"),
        ("gamma", "amount"),
        ("invgauss", "amount"),
        ("gaussian", "amount"),
        ("tweedie", "cost"),
        ("binomial", "any"),
    ],
)
def test_quantile_residuals_of_simulated_data_are_normal(book, family, response):
    frame = book.assign(w=1 + book.age % 3)
    fit = jg.glm(f"{response} ~ a + x", frame, family, weights="w")
    drawn = jg.simulate(fit, 2, seed=1)
    assert drawn.equals(jg.simulate(fit, 2, seed=1, data=frame.drop(columns=response)))
    again = fit.refit(frame.assign(**{response: drawn.sim_2}))
    assert stats.kstest(again.residuals("quantile", seed=3), "norm").pvalue > 0.001
    assert again.residuals("quantile", seed=3).equals(again.residuals("quantile", seed=3))


def textbook_inference(x, wider, counts):
    """For each run of Poisson `counts`: the p-values of `wider`'s further columns by the score test and of
    columns 1 and 2 by Wald's, and the limits of exp(the last coefficient).
    """

    def score_and_covariance(columns, mean):
        information = np.einsum("rn,ni,nj->rij", mean, columns, columns, optimize=True)
        return (counts - mean) @ columns, np.linalg.inv(information)

    coefficients = np.log(counts) @ np.linalg.pinv(x).T
    for _ in range(5):
        mean = np.exp(coefficients @ x.T)
        score, covariance = score_and_covariance(x, mean)
        coefficients += np.einsum("rij,rj->ri", covariance, score)
    score, wider_covariance = score_and_covariance(wider, mean)
    rao = np.einsum("ri,rij,rj->r", score, wider_covariance, score)
    tested = coefficients[:, 1:3]
    wald = np.einsum("ri,rij,rj->r", tested, np.linalg.inv(covariance[:, 1:3, 1:3]), tested)
    ratio = np.exp(coefficients[:, -1])
    margin = stats.norm.ppf(0.975) * ratio * covariance[:, -1, -1] ** 0.5
    further = wider.shape[1] - x.shape[1]
    return np.array([stats.chi2.sf(rao, further), stats.chi2.sf(wald, 2), ratio - margin, ratio + margin])


def test_levels_and_coverage(book):
    """A level takes too many runs to fit one by one. So the textbook's formulas are run on all at once, and
    jaxglm must give their very figures on some.
    """
    frame = book[:40]
    counts = np.random.default_rng(1).poisson(np.exp(4 + 0.3 * frame.x), (20_000, len(frame)))
    x = jg.model_matrix("~ a + x", frame).to_numpy()
    wider = jg.model_matrix("~ a + x + b", frame).to_numpy()
    expected = textbook_inference(x, wider, counts)
    for run in range(20):
        fit = jg.glm("n ~ a + x", frame.assign(n=counts[run]))
        interval = jg.delta(fit, lambda b: jnp.exp(b["x"])).iloc[0]
        found = [
            jg.score_test(fit, "b").pvalue,
            jg.wald_test(fit, "a").pvalue,
            interval.lower,
            interval.upper,
        ]
        assert found == approx(expected[:, run], rel=1e-6)
    by_score, by_wald, lower, upper = expected
    missed = (np.exp(0.3) < lower) | (upper < np.exp(0.3))
    assert np.mean([by_score < 0.05, by_wald < 0.05, missed], axis=1) == approx(0.05, abs=0.005)
