import itertools

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, special, stats

import jaxglm as jg
from jaxglm.engine.estimation import random_effect
from jaxglm.engine.objectives.mixed_likelihood import MixedLikelihood
from tests.shared import portfolio, reference

MODELS = [(family, mixing) for family in ("poisson", "nb2") for mixing in ("normal", "gamma", "invgauss")]
FORMULA = "n ~ a + x + offset(log(t)) + (1 | policy)"


def brute_force(fit, frame, coefficients=None, variance=None, step=0.02, alpha=None):
    """The log-likelihood and the posterior means, on a fixed fine grid."""
    u, v = np.arange(-150 if fit.mixing == "gamma" else -15, 9, step), variance or fit.random["variance"]
    laws = {
        "normal": stats.lognorm(v**0.5),
        "gamma": stats.gamma(1 / v, scale=v),
        "invgauss": stats.invgauss(v, scale=1 / v),
    }
    x = jg.model_matrix(fit.formula, frame).to_numpy()
    mean = np.outer(frame.t * np.exp(x @ (fit.coef if coefficients is None else coefficients)), np.exp(u))
    n, a = frame.n.to_numpy()[:, None], alpha or fit.alpha
    rows = stats.poisson.logpmf(n, mean)
    if a:
        rows = (
            special.gammaln(n + 1 / a)
            - special.gammaln(1 / a)
            - special.gammaln(n + 1)
            + n * np.log(a * mean)
            - (n + 1 / a) * np.log1p(a * mean)
        )
    joint = (
        pd.DataFrame(rows).groupby(frame.policy.to_numpy()).sum().to_numpy()
        + laws[fit.mixing].logpdf(np.exp(u))
        + u
    )
    return (special.logsumexp(joint, axis=1) + np.log(step)).sum(), special.softmax(joint, axis=1) @ np.exp(
        u
    ) / laws[fit.mixing].mean()


def score_and_information(loglik, point, step=1e-3):
    """By central differences."""
    moves = step * np.eye(len(point))
    score = np.array([loglik(point + move) - loglik(point - move) for move in moves]) / (2 * step)
    information = np.zeros(moves.shape)
    for i, j in itertools.combinations_with_replacement(range(len(point)), 2):
        along = loglik(point + moves[i] + moves[j]) + loglik(point - moves[i] - moves[j])
        across = loglik(point + moves[i] - moves[j]) + loglik(point - moves[i] + moves[j])
        information[i, j] = information[j, i] = (across - along) / (2 * step) ** 2
    return score, information


@pytest.mark.parametrize(("family", "mixing"), MODELS)
def test_reference_fits(family, mixing):
    case = reference("papers")["mixed"]
    expected = next(fit for fit in case["fits"] if (fit["family"], fit["mixing"]) == (family, mixing))
    fit = jg.glmm(case["formula"], portfolio("lgpif"), family, mixing=mixing)
    assert fit.loglik == approx(expected["loglik"], abs=1e-5)
    assert fit.coef.to_dict() == approx(expected["coef"], abs=1e-6)
    assert fit.se.to_dict() == approx(expected["se"], rel=1e-5)
    assert [*fit.random[:2], fit.alpha or 0] == approx(
        [expected["variance"], expected["variance_se"], expected["alpha"] or 0], rel=1e-5
    )
    assert jg.bonus_malus(fit)[list(map(int, expected["bonus_malus"]))].tolist() == approx(
        list(expected["bonus_malus"].values()), rel=1e-5
    )


@pytest.mark.parametrize(("family", "mixing"), MODELS)
def test_a_very_uneven_effect_by_brute_force(panel, family, mixing):
    generator, frame = np.random.default_rng(0), panel.query("policy < 60")
    frame = frame.assign(
        n=generator.poisson(
            3 * frame.t * generator.gamma(0.25, 4, 60)[frame.policy] * generator.gamma(3, 1 / 3, len(frame))
        )
    )
    fit = jg.glmm(FORMULA, frame, family, mixing=mixing)
    loglik, posterior = brute_force(fit, frame)
    assert fit.loglik == approx(loglik, abs=1e-5)
    np.testing.assert_allclose(jg.bonus_malus(fit), posterior, rtol=1e-5)

    def moved(z):
        return brute_force(
            fit, frame, fit.coef + z[:-1] * fit.se, fit.random["variance"] + z[-1] * fit.random["se"], 0.05
        )[0]

    assert optimize.approx_fprime(np.zeros(5), moved, 1e-4) == approx(0, abs=2e-3)


def test_a_rule_that_is_too_coarse_is_refined_and_not_crawled_along(monkeypatch):
    rules, evaluate = [], MixedLikelihood.evaluate

    def counted(likelihood, x, observed):
        rules.append(likelihood.nodes)
        point = evaluate(likelihood, x, observed)
        # As on a large panel, the first rule's values lean away from where its slopes point.
        return point._replace(value=point.value - 200 * x[-1] * (likelihood.nodes == 8))

    generator, policy = np.random.default_rng(0), np.arange(3000) // 3
    means = 3 * generator.wald(1, 0.3, 1000)[policy] * generator.exponential(size=3000)
    rows = {"policy": policy, "n": generator.poisson(means)}
    expected = jg.glmm("n ~ (1 | policy)", rows, "nb2", mixing="invgauss")
    monkeypatch.setattr(MixedLikelihood, "evaluate", counted)
    fit = jg.glmm("n ~ (1 | policy)", rows, "nb2", mixing="invgauss")
    assert fit.loglik == approx(expected.loglik, abs=1e-5)
    assert len(rules) < 30


def large_book(groups: int, variance: float, alpha: float) -> pd.DataFrame:
    """With rows enough for a fit to start from moments."""
    generator = np.random.default_rng(5)
    rows = 12_000
    frame = pd.DataFrame(
        {
            "policy": generator.permutation(rows) % groups,
            "a": generator.choice(list("pqr"), rows),
            "x": generator.normal(size=rows),
            "t": generator.uniform(0.5, 2, rows),
        }
    )
    effect = generator.lognormal(0, variance**0.5, groups)[frame.policy]
    noise = generator.gamma(1 / alpha, alpha, rows) if alpha else 1.0
    return frame.assign(n=generator.poisson(frame.t * np.exp(0.2 * frame.x) * effect * noise))


@pytest.mark.parametrize(("family", "alpha"), [("poisson", 0.0), ("nb2", 0.5)])
def test_a_large_book_reaches_the_maximum_in_few_passes(family, alpha, monkeypatch):
    rules = []
    evaluate = MixedLikelihood.evaluate

    def counted(likelihood, x, observed):
        rules.append(likelihood.nodes)
        return evaluate(likelihood, x, observed)

    monkeypatch.setattr(MixedLikelihood, "evaluate", counted)
    monkeypatch.setattr(random_effect, "maximise", None)  # a whole pilot would fail
    frame = large_book(2400, 0.4, alpha)
    fit = jg.glmm(FORMULA, frame, family)
    assert len(rules) <= 5

    def moved(z):
        """By `z` standard errors in every coefficient and the variance, and by about as many in alpha."""
        variance = fit.random["variance"] + z * fit.random["se"]
        own_alpha = (fit.alpha or 0) * (1 + z / 20)
        return brute_force(fit, frame, fit.coef + z * fit.se, variance, 0.1, own_alpha)[0]

    assert fit.loglik == approx(moved(0), abs=1e-5)
    assert (moved(1e-3) - moved(-1e-3)) / 2e-3 == approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "groups", "variance", "alpha"),
    [
        ("nb2", 2400, 0.4, 0.5),
        ("nb2", 2400, 0.4, 0.0),
        ("nb2", 2400, 0.0, 0.5),
        ("poisson", 40, 0.4, 0.0),  # a clear effect, whose variance is yet uncertain
    ],
)
def test_a_start_from_moments_changes_no_result(family, groups, variance, alpha, monkeypatch):
    frame = large_book(groups, variance, alpha)
    frame.loc[frame.a == "r", "n"] = 0
    formula = FORMULA + " + I(2 * x)"
    with pytest.warns(jg.FitWarning):
        fit = jg.glmm(formula, frame, family)
    monkeypatch.setattr(random_effect, "_MANY_ROWS", np.inf)
    with pytest.warns(jg.FitWarning):
        expected = jg.glmm(formula, frame, family)
    assert fit.converged
    assert [fit.loglik, fit.alpha] == approx([expected.loglik, expected.alpha], abs=1e-6)
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-6)
    np.testing.assert_allclose(fit.se, expected.se, rtol=1e-5)
    np.testing.assert_allclose(fit.random, expected.random, rtol=1e-5)


def test_alpha_that_creeps_towards_zero_ends_there():
    generator, policy = np.random.default_rng(14), np.repeat(np.arange(1000), 1 + np.arange(1000) % 4)
    rows = {"policy": policy, "n": generator.poisson(generator.gamma(0.2, 5, 1000)[policy])}
    fit = jg.glmm("n ~ (1 | policy)", rows, "nb2", mixing="invgauss")
    assert fit.alpha == 0
    assert fit.loglik == approx(jg.glmm("n ~ (1 | policy)", rows, mixing="invgauss").loglik)


def test_groups_larger_than_a_tile(panel):
    frame = panel.assign(policy=np.where(panel.policy < 300, 0, panel.policy // 20))
    fit = jg.glmm(FORMULA, frame)
    loglik, posterior = brute_force(fit, frame, step=0.01)
    assert fit.loglik == approx(loglik, abs=1e-6)
    np.testing.assert_allclose(jg.bonus_malus(fit), posterior, rtol=1e-6)


def test_one_row_for_each_group_is_the_negative_binomial(panel):
    frame = panel.assign(policy=panel.index)
    fit, nb = jg.glmm(FORMULA, frame, mixing="gamma"), jg.glm("n ~ a + x + offset(log(t))", frame, "nb2")
    assert [fit.loglik, fit.random["variance"], *fit.coef] == approx(
        [nb.loglik, nb.alpha, *nb.coef], rel=1e-7
    )
    np.testing.assert_allclose(fit.vcov(), nb.vcov("observed"), rtol=1e-5)
    with pytest.raises(jg.InputError, match="cannot be identified"):
        jg.glmm(FORMULA, frame, "nb2")


@pytest.mark.parametrize("family", ["poisson", "nb2"])
def test_order_units_labels_rates_and_chunks_change_nothing(panel, family, monkeypatch, compiles):
    fit = jg.glmm(FORMULA, panel, family)
    compiles.clear()
    monkeypatch.setattr("jaxglm.data.table.CAPACITY", 500)
    frame = panel.sample(frac=1, random_state=1).assign(
        x=lambda d: d.x * 1e6, u=lambda d: d.policy // 7, v=lambda d: (d.policy % 7).astype(str)
    )
    other = jg.glmm("n / t ~ a + x + (1 | u:v)", frame, family, weights="t", base={"a": "r"})
    assert not compiles
    assert [other.loglik, *other.random] == approx([fit.loglik, *fit.random], rel=1e-6)
    np.testing.assert_allclose(
        other.predict(frame, posterior=True).sort_index() * panel.t, fit.predict(posterior=True), rtol=1e-6
    )


@pytest.mark.parametrize("family", ["poisson", "nb2"])
def test_a_variance_of_zero(family):
    fit = jg.glmm("y ~ (1 | g)", {"y": [1, 2, 3, 6] * 20, "g": np.repeat(range(20), 4)}, family)
    assert (fit.random["variance"], fit.fitted[0]) == approx((0, 3))
    assert np.isfinite(fit.se).all()
    assert "variance is 0" in fit.summary()
    assert (jg.bonus_malus(fit) == 1).all()
    lower, upper = fit.variance_interval()
    assert lower == 0 < upper < 0.1


def test_an_alpha_of_zero():
    rows = {"y": np.repeat([0, 1, 2, 9] * 5, 3), "g": np.repeat(range(20), 3)}
    fit = jg.glmm("y ~ (1 | g)", rows, "nb2")
    assert (fit.alpha, fit.loglik) == approx((0, jg.glmm("y ~ (1 | g)", rows).loglik))


def test_aliasing_and_a_level_with_no_claims(panel):
    frame = panel.assign(n=panel.n * (panel.a != "p"), z=2 * panel.x)
    with pytest.warns(jg.FitWarning, match=r"a\[p\]"):
        fit = jg.glmm(FORMULA + " + z", frame, "nb2")
    rest = jg.glmm(FORMULA, frame.query("a != 'p'"), "nb2")
    assert [fit.loglik, *fit.coef[rest.coef.index], *fit.se[rest.coef.index]] == approx(
        [rest.loglik, *rest.coef, *rest.se]
    )
    assert np.isnan(fit.coef["z"])


def test_predictions(panel):
    fit, new = jg.glmm(FORMULA, panel), {"a": ["p", "p"], "x": [0, 0], "t": [1, 1], "policy": [3, 10_000]}
    mean = np.exp(fit.coef["Intercept"] + fit.random["variance"] / 2)
    assert fit.predict(new).tolist() == approx([mean, mean])
    assert fit.predict(new, posterior=True).tolist() == approx([mean * jg.bonus_malus(fit)[3], mean])


def test_a_predictions_error_by_brute_force(panel):
    frame = panel.query("policy < 60")
    fit = jg.glmm(FORMULA, frame)
    point = np.array([*fit.coef, fit.random["variance"]])
    _, information = score_and_information(lambda p: brute_force(fit, frame, p[:4], p[4], 0.1)[0], point)
    # The a priori link is x'b + variance / 2, so the variance's error is part of its own.
    slopes = np.array([[1, 0, 0, 0, 0.5], [1, 1, 0, 2, 0.5]])
    errors = np.diag(slopes @ np.linalg.solve(information, slopes.T)) ** 0.5
    new = {"a": ["p", "q"], "x": [0, 2], "t": [1, 3]}
    assert fit.predict(new, type="link", se=True).se.tolist() == approx(errors, rel=1e-4)
    means = new["t"] * np.exp(slopes @ point)
    assert fit.predict(new, se=True).se.tolist() == approx(means * errors, rel=1e-4)


def test_score_and_wald_tests_by_brute_force(panel):
    frame = panel.query("policy < 60")
    fit = jg.glmm(FORMULA, frame, "nb2")
    small = fit.update(". ~ . - a")

    def derivatives_at(model):
        coefficients = model.coef.reindex(fit.coef.index, fill_value=0)
        point = np.array([*coefficients, model.random["variance"], model.alpha])
        return score_and_information(lambda p: brute_force(fit, frame, p[:4], p[4], 0.1, p[5])[0], point)

    score, information = derivatives_at(small)
    rao = score @ np.linalg.solve(information, score)
    assert jg.score_test(small, "a").statistic == approx(rao, rel=1e-4)
    tested = fit.coef[["a[q]", "a[r]"]]
    covariance = np.linalg.inv(derivatives_at(fit)[1])[1:3, 1:3]
    assert jg.wald_test(fit, "a").statistic == approx(tested @ np.linalg.solve(covariance, tested), rel=1e-4)


def test_an_integral_that_does_not_settle_is_reported():
    # Forty groups with no claims and one with 200,000 call for a variance far beyond any rule.
    rows = {"y": [0] * 80 + [100_000, 100_001, 1, 2], "g": np.arange(84) // 2}
    with pytest.warns(jg.FitWarning) as caught:
        fit = jg.glmm("y ~ (1 | g)", rows)
    assert "integral over the random effect did not settle" in str(caught[0].message)
    assert not fit.converged
    assert "did not settle" in fit.summary()


def test_tests_and_intervals(panel):
    fit, small = (jg.glmm(formula, panel, "nb2") for formula in (FORMULA, FORMULA.replace("a + ", "")))
    ratio = 2 * (fit.loglik - small.loglik)
    assert jg.anova(fit).chisq["a"] == approx(ratio, abs=1e-5)
    assert jg.compare(small, fit).statistic[2] == approx(ratio)
    plain = jg.glm("n ~ a + x + offset(log(t))", panel, "nb2")
    assert jg.compare(plain, fit).pvalue[2] == approx(
        stats.chi2.sf(2 * (fit.loglik - plain.loglik), 1) / 2, rel=1e-6, abs=0
    )
    assert fit.update(alpha=fit.alpha).loglik == approx(fit.loglik)


def test_profile_of_the_variance(panel):
    frame = panel.query("policy < 30")
    fit = jg.glmm("n ~ offset(log(t)) + (1 | policy)", frame)
    table = fit.confint(method="profile")
    assert table.index.tolist() == ["Intercept", "variance"]
    for limit in table.loc["variance"]:
        best = optimize.minimize_scalar(
            lambda b, limit=limit: -brute_force(fit, frame, [b], limit, 0.1)[0], (-1, 0)
        )
        assert 2 * (fit.loglik + best.fun) == approx(3.841459, abs=1e-3)


@pytest.mark.parametrize("mixing", ["normal", "gamma", "invgauss"])
def test_simulation_gives_back_the_parameters(panel, mixing):
    fit = jg.glmm(FORMULA, panel, "nb2", mixing=mixing)
    again = fit.refit(panel.assign(n=jg.simulate(fit, seed=2).sim_1))
    assert ((again.params.estimate - fit.params.estimate) / again.params.se).abs().max() < 3
    assert again.residuals().std() == approx(1, abs=0.2)


def test_saving_keeps_the_groups_only_on_request(panel, tmp_path):
    frame, path = panel.assign(policy="customer" + panel.policy.astype(str)), tmp_path / "model.json"
    fit = jg.glmm(FORMULA, frame, "nb2")
    fit.save(path)
    loaded = jg.load(path)
    assert "customer" not in path.read_text()
    assert str(loaded) == str(fit)
    assert loaded.predict(frame, se=True).equals(fit.predict(frame, se=True))
    assert jg.bonus_malus(loaded, frame).equals(jg.bonus_malus(fit))
    with pytest.raises(jg.InputError, match="posterior=True"):
        loaded.predict(frame, posterior=True)
    fit.save(path, posterior=True)
    assert jg.load(path).predict(frame, posterior=True).equals(fit.predict(frame, posterior=True))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("n ~ (x | policy)", {"mixing": "gamma"}, "lone random intercept"),
        ("n ~ (1 | a/b)", {"mixing": "invgauss"}, "lone random intercept"),
        ("amount ~ (1 | policy)", {"family": "gamma", "mixing": "gamma"}, "lone random intercept"),
        ("n ~ (1 | policy)", {"family": "quasipoisson"}, "needs a likelihood"),
        ("n ~ x", {}, "no random effect"),
        ("n ~ b + (1 | b)", {}, "cannot be identified"),
        ("n ~ (1 | I(t > 0))", {}, "one group"),
        ("n ~ (1 | policy)", {"mixing": "beta"}, "`mixing`"),
    ],
)
def test_refusals(panel, formula, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.glmm(formula, panel, **options)
