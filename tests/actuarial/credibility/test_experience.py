import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import jaxglm as jg
from jaxglm.actuarial.credibility.shared_effect import alpha_information
from tests.shared import portfolio, reference


@pytest.mark.parametrize("family", ["poisson", "nb2"])
def test_reference_score_statistics(family):
    case = reference("papers")["score_tests"]
    result = jg.shared_effect_test(jg.glm(case["formula"], portfolio("lgpif"), family), case["group"])
    assert result.statistic == approx(case[family], rel=1e-6)
    assert ("overdispersion also" in result.meaning) == (family == "poisson")


def series_information(mean, alpha):
    j = np.arange(3000)[:, None]
    tails = (stats.nbinom.sf(j, 1 / alpha, 1 / (1 + alpha * mean)) / (1 / alpha + j) ** 2).sum(axis=0)
    return (tails - alpha * mean / (mean + 1 / alpha)).sum() / alpha**4


@pytest.mark.parametrize("alpha", [0.003, 0.5, 8])
def test_information_on_alpha(alpha):
    mean = np.array([0.05, 1, 1, 12])
    assert alpha_information(mean, alpha) == approx(series_information(mean, alpha), rel=1e-7)


def test_the_papers_closed_forms(panel):
    poisson, nb = (jg.glm("n ~ a + x", panel, family, exposure="t") for family in ("poisson", "nb2"))
    n, mean, a = panel.n, nb.fitted, nb.alpha

    def by_policy(rows):
        return rows.groupby(panel.policy).sum()

    pinquet = (by_policy(n - poisson.fitted) ** 2 - by_policy(n)).sum() / (
        2 * (by_policy(poisson.fitted) ** 2).sum()
    ) ** 0.5
    d, w = 1 + a * mean, mean / (1 + a * mean)
    score = (
        (by_policy((n - mean) / d) ** 2).sum() - ((n * d**2 - a**2 * n * mean**2 - a * mean**2) / d**2).sum()
    ) / 2
    information = ((by_policy(w) ** 2).sum() + a * w @ w) / 2 - (w @ w / 2) ** 2 / series_information(
        mean.to_numpy(), a
    )
    assert jg.shared_effect_test(poisson, "policy").statistic == approx(pinquet)
    assert jg.shared_effect_test(nb, "policy").statistic == approx(score / information**0.5)


def test_no_policyholder_has_two_periods(panel):
    with pytest.raises(jg.InputError, match="none has two periods"):
        jg.shared_effect_test(jg.glm("n ~ x", panel.assign(policy=panel.index), "nb2"), "policy")


def test_poisson_gamma_has_one_answer_by_every_route(panel):
    fit = jg.glmm("n ~ x + (1 | policy)", panel, mixing="gamma", exposure="t")
    a, history = 1 / fit.random["variance"], panel[:100].assign(n=lambda d: d.n[::-1].to_numpy())
    sums = history.assign(mean=fit.predict(history)).groupby("policy")[["n", "mean"]].sum()
    pd.testing.assert_series_equal(
        jg.bonus_malus(fit, history), (a + sums.n) / (a + sums["mean"]), check_names=False, rtol=1e-7
    )
    np.testing.assert_allclose(jg.buhlmann(fit, history).relativity, jg.bonus_malus(fit, history), rtol=1e-7)
    assert jg.bonus_malus_table(fit, 0.1, years=3, claims=2).loc[3].tolist() == approx(
        (a + np.arange(3)) / (a + 0.3)
    )


def test_the_table_agrees_with_a_history(panel):
    fit = jg.glmm("n ~ (1 | policy)", panel, "nb2")
    assert jg.bonus_malus_table(fit, fit.fitted[0]).loc[3, 4] == approx(
        jg.bonus_malus(fit, {"n": [1, 0, 3], "policy": ["new"] * 3})["new"]
    )


@pytest.mark.parametrize(("family", "b"), [("poisson", 0), ("nb2", 0), ("nb2", 0.4)])
def test_buhlmann_is_the_best_linear_prediction(panel, family, b):
    fit = jg.glmm("n ~ x + (1 | policy)", panel, family)
    history, upcoming = (
        {"n": np.array([0, 3, 1]), "x": [-1, 0, 2], "policy": [1] * 3},
        {"x": [1, 1], "policy": [1, 2]},
    )
    mean, later, shared = (
        fit.predict(history).to_numpy(),
        fit.predict(upcoming)[0],
        fit.random["theta_variance"],
    )
    within = mean + mean**2 * (1 + shared) * ((fit.alpha or 0) * (1 + b) + b)
    weights = np.linalg.solve(np.diag(within) + shared * np.outer(mean, mean), shared * mean)
    table = jg.buhlmann(fit, history, upcoming=upcoming, period_variance=b)
    assert table.premium.tolist() == approx([later * (1 + weights @ (history["n"] - mean)), later])
    assert table.factor.tolist() == approx([weights @ mean, 0])


def test_hachemeister():
    expected = reference("inference")["hachemeister_buhlmann_straub"]
    table = jg.buhlmann_straub(portfolio("hachemeister"), "ratio", "weight", "state")
    assert [*table.factor, *table.premium] == approx(expected["factors"] + expected["premiums"], rel=1e-9)
    assert table.attrs == approx(
        {name: expected[name] for name in ("collective", "between", "within")}, rel=1e-9
    )


def test_no_variance_between_groups():
    with pytest.warns(jg.FitWarning, match="collective premium"):
        table = jg.buhlmann_straub({"x": [1, 5, 2, 4.5], "g": list("aabb")}, "x", None, "g")
    assert [*table.factor, *table.premium] == approx([0, 0, 3.125, 3.125])
