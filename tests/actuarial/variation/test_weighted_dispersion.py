"""Hössjer's equation 30 for any weights, and Charpentier's path of ages."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx

import jaxglm as jg
from benchmarks import dispersion_study
from tests.shared import portfolio


@pytest.mark.parametrize("weights", ["inverse_variance", "exposure", "age"])
@pytest.mark.parametrize(("response", "role"), [("n", "exposure"), ("n / t", "weights")])
def test_equation_30_in_the_papers_terms(book, weights, response, role):
    fit = jg.glm(f"{response} ~ a + x", book, **{role: "t"})
    x = jg.model_matrix("~ a + x", book).to_numpy()
    t = book.t.to_numpy()
    rate = np.exp(x @ fit.coef.to_numpy())
    w = {"inverse_variance": t / rate, "exposure": t, "age": book.age.to_numpy()}[weights]
    squares = w @ (book.n / t - rate) ** 2
    noise = w * rate / t
    c = x.T @ noise
    inverse = np.linalg.inv(x.T * (rate * t) @ x)
    correction = (w**2 * rate / t**3).sum() - c @ inverse @ c
    leverage = rate * t * np.einsum("ij,jk,ik->i", x, inverse, x)
    for adjust_df, left in ((False, np.ones(len(t))), (True, 1 - leverage)):
        test = jg.dispersion_test(fit, adjust_df=adjust_df, weights=weights)
        excess = squares - noise @ left
        assert test.paper_statistic == approx(excess / np.sqrt(2 * noise**2 @ left))
        assert test.statistic == approx(excess / np.sqrt(2 * noise**2 @ left + correction))
        assert test.phi == approx(squares / (noise @ left))


def test_the_papers_special_cases(book):
    fit = jg.glm("n ~ a + x", book, exposure="t")
    assert jg.dispersion_test(fit, weights="inverse_variance").chisq == approx(fit.pearson)
    assert jg.dispersion_test(fit, "pearson", adjust_df=True).phi == approx(fit.pearson / fit.df_resid)
    assert jg.dispersion_test(fit, weights="age").phi == approx(
        jg.decompose(fit, weights="age", noise="fitted").table.estimate["phi"]
    )
    # At one duration, weights of t give equation 23, and the correction vanishes.
    level = fit.refit(book.assign(t=3.0))
    test = jg.dispersion_test(level, weights="exposure")
    assert [test.statistic, test.paper_statistic] == approx([jg.dispersion_test(level).statistic] * 2)


def test_a_base_level_with_no_claims_is_left_out(book):
    with pytest.warns(jg.FitWarning, match="no claims"):
        fit = jg.glm("n ~ b", book.assign(n=book.n * (book.b != "u")), exposure="t")
    rest = jg.glm("n ~ b", book.query("b != 'u'"), exposure="t")
    for options in ({"method": "pearson"}, {"weights": "age"}):
        found, expected = (jg.dispersion_test(each, adjust_df=True, **options) for each in (fit, rest))
        assert found.statistic == approx(expected.statistic)


def test_the_level_at_unequal_exposures():
    shares = dispersion_study.rejections(dispersion_study.portfolio(5000, 30), runs=200)
    # Three standard errors of 200 runs about 5%. The study itself is far more precise.
    assert shares.test.between(0.005, 0.096).all()
    assert (shares.paper > 0.12).all()


def test_weights_that_let_one_claim_decide_are_doubted(book):
    short = book.index.isin(book.query("n == 0").index[:5])
    fit = jg.glm("n ~ a + x", book.assign(t=book.t.mask(short, 1e-3), one=1), exposure="t")
    with pytest.warns(jg.FitWarning, match="p-value is unreliable"):
        jg.dispersion_test(fit, weights="one")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "x"}, "`x` are negative"),
        ({"weights": "a"}, "`a` must be one column of numbers"),
        ({"weights": "I(0 * t)"}, "leave no row"),
        ({"weights": "exposur"}, "exposur"),
        ({"weights": np.ones(3)}, "must name a column"),
        ({"weights": "exposure", "method": "nb2"}, "has its own weights"),
    ],
)
def test_bad_weights(book, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.dispersion_test(jg.glm("n ~ a + x", book, exposure="t"), **options)


def test_charpentiers_path_of_ages():
    policies = portfolio("act2040")
    ax = jg.plot.mean_variance(policies, "nb", "exposition", "ageconducteur", ax=Figure().subplots())
    sums = policies.groupby("ageconducteur")[["nb", "exposition"]].sum()
    assert [text.get_text() for text in ax.texts] == list(map(str, sums.index))
    assert ax.lines[1].get_xdata() == approx((sums.nb / sums.exposition).to_numpy())
    # The post's young drivers: many claims, and yet below the diagonal.
    mean, variance = next(text.xy for text in ax.texts if text.get_text() == "19")
    assert 2 * 0.0728 < variance < mean


@pytest.mark.parametrize(
    ("by", "join", "is_joined"),
    [
        ("age", None, True),
        ("cut(age, 4)", None, True),
        ("grade", None, True),
        ("factor(age)", None, False),
        ("kind", None, False),
        ("a", None, False),
        (["age", "a"], None, False),
        (None, None, False),
        ("a", True, True),
        ("age", False, False),
    ],
)
def test_only_ordered_levels_are_joined(book, by, join, is_joined):
    rows = book.assign(grade=pd.Categorical(book.a, list("rpq"), ordered=True), kind=pd.Categorical(book.a))
    ax = jg.plot.mean_variance(jg.mean_variance(rows, "n", "t", by), join=join, ax=Figure().subplots())
    assert ("levels in order" in ax.get_legend_handles_labels()[1]) == is_joined
