import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import jaxglm as jg
from jaxglm.actuarial.variation.decomposition import Decomposition
from jaxglm.actuarial.variation.variance_power import regress
from tests.shared import portfolio, reference


@pytest.fixture(scope="module")
def car():
    return jg.glm(reference("papers")["decomposition"]["formula"], portfolio("datacar"))


def test_charpentiers_means_and_variances():
    policies = portfolio("act2040")
    overall, regions = (jg.mean_variance(policies, "nb", "exposition", by) for by in (None, "region"))
    assert overall.iloc[0, :2].tolist() == approx([0.07279295, 0.08778567], abs=5e-9)
    assert regions.loc[[11, 91], ["mean", "variance"]].to_numpy().ravel() == approx(
        [0.07962411, 0.08711477, 0.07468126, 0.3045718], abs=5e-8
    )
    assert "Poisson" in repr(regions)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("nb ~ offset(log(exposition))", {}),
        ("nb ~ 1", {"exposure": "exposition"}),
        ("nb / exposition ~ 1", {"weights": "exposition"}),
    ],
)
def test_charpentiers_exposure_test(formula, options):
    result = jg.exposure_test(jg.glm(formula, portfolio("act2040"), **options))
    assert result.statistic == approx(251.175, abs=5e-4)
    assert (result.estimate, result.se) == approx((0.53950, 0.02905), abs=1e-5)


@pytest.mark.parametrize(("noise", "key"), [("observed", "expected"), ("fitted", "with_fitted_noise")])
def test_reference_decomposition(car, noise, key):
    expected, table = reference("papers")["decomposition"][key], jg.decompose(car, noise=noise).table
    found = {**table.estimate, "xi_power_1": table.estimate["xi"], "phi_se": table.se["phi"]}
    found["xi_power_2"] = jg.decompose(car, 2, noise=noise).table.estimate["xi"]
    excess, pearson = jg.dispersion_test(car), jg.dispersion_test(car, "pearson")
    found |= {
        "excess_variance_T": excess.statistic,
        "pearson_phi": pearson.phi,
        "pearson_T": pearson.paper_statistic,
    }
    assert {name: found[name] for name in expected} == approx(expected, rel=1e-6)
    assert jg.decompose(car, weights="inverse_variance", noise="fitted").table.estimate["phi"] == approx(
        expected["pearson_phi"]
    )


def test_cameron_and_trivedi(car):
    expected = reference("inference")["datacar_poisson"]["cameron_trivedi"]
    assert {method: jg.dispersion_test(car, method).statistic for method in expected} == approx(
        expected, rel=1e-6
    )


def test_pearsons_variance_and_the_gamma_form(book):
    fit, x = jg.glm("n ~ a + x", book, exposure="t"), jg.model_matrix("~ a + x", book).to_numpy()
    mu, c, n, t = fit.fitted.to_numpy(), x.sum(axis=0), len(book), book.t.to_numpy()
    variance = 2 * n + (1 / mu).sum() - c @ np.linalg.solve(x.T * mu @ x, c)
    assert jg.dispersion_test(fit, "pearson").statistic == approx((fit.pearson - n) / variance**0.5)
    result = jg.decompose(fit)
    xi, phi = result.table.estimate[["xi", "phi"]]
    v, skew, kurtosis = stats.nbinom(mu / t / xi, 1 / (1 + t * xi)).stats("vsk")
    by_moments = ((kurtosis + 2) * v**2 - 2 * phi * skew * v**1.5 + phi**2 * v) / t**2
    assert result.phi_gamma.se == approx(by_moments.sum() ** 0.5 / (book.n / t).sum())


def test_the_papers_durations():
    estimates = {"explained": 0.0003732, "unexplained": 0.0442 * 0.0669}
    result = Decomposition(pd.DataFrame({"estimate": estimates}), 0.0669)  # in units of three years
    assert result.r2_at(1 / 3) == approx(0.0018, abs=5e-5)
    assert 3 * result.duration_for(0.5) == approx(60.3, abs=0.05)


def test_the_papers_power():
    table = {
        "rate": [0.0317, 0.0410, 0.0505, 0.0600, 0.0697, 0.0796, 0.0896, 0.0993, 0.1093, 0.1193],
        "excess": [0.00091, 0.00144, 0.00132, 0.00323, 0.00345, 0.00350, 0.00541, 0.00196, 0.00327, 0.00483],
        "exposure": [7462, 35494, 78455, 100717, 84785, 57082, 35490, 20130, 9942, 4345],
    }
    result = regress(pd.DataFrame(table).assign(used=True))
    assert (result.power, result.scale) == approx((1.3065, 0.0950), abs=5e-5)


@pytest.mark.parametrize("power", [1, 2])
def test_the_power_is_recovered(power):
    generator = np.random.default_rng(1)
    x, t = generator.uniform(-2, 1, 100_000), generator.uniform(0.3, 2, 100_000)
    shape = np.exp(x) ** (2 - power) / 0.8
    fit = jg.glm(
        "n ~ x",
        {"x": x, "t": t, "n": generator.poisson(t * generator.gamma(shape, np.exp(x) / shape))},
        exposure="t",
    )
    for result in (jg.variance_power(fit), jg.variance_power(fit, [0, 0.3, 0.6, 1, 2, 4], use=range(2, 6))):
        assert (result.power, result.scale) == approx((power, 0.8), abs=0.1)
        assert result.table.policies.sum() == 100_000


def test_a_negative_unexplained_variance_is_reported():
    with pytest.warns(jg.FitWarning, match="below zero"):
        result = jg.decompose(jg.glm("y ~ 1", {"y": [2, 3] * 9}))
    assert result.table.estimate[["explained", "unexplained"]].tolist() == approx([0, 0.25 - 2.5])
    assert "below zero" in repr(result)


@pytest.mark.parametrize("ask", [jg.decompose, jg.dispersion_test])
def test_very_short_exposures_are_reported(book, ask):
    fit = jg.glm(
        "n ~ x", book.assign(t=book.t.mask(book.index.isin(book.n.nlargest(3).index), 1e-3)), exposure="t"
    )
    with pytest.warns(jg.FitWarning, match="Very short exposures.* 3 rows"):
        ask(fit)


def test_a_level_with_no_claims_keeps_its_exposure(book):
    with pytest.warns(jg.FitWarning, match="no claims"):
        fit = jg.glm("n ~ b", book.assign(n=book.n * (book.b != "u")), exposure="t")
    table = jg.decompose(fit).table
    assert table.estimate["explained"] == approx(np.cov(fit.fitted / book.t, aweights=book.t, ddof=0))
    assert np.isfinite(table.to_numpy()).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"adjust_df": True},
        {"weights": "inverse_variance", "adjust_df": True},
        {"weights": "age"},
        {"overdispersed": True},
    ],
)
def test_one_row_for_each_policy_is_the_plain_decomposition(book, options):
    fit = jg.glm("n ~ a + x", book.assign(row=book.index), exposure="t")
    tolerance = 5e-3 if len(options) == 2 else 1e-6  # with fitted weights, the bias is removed to first order
    np.testing.assert_allclose(
        jg.decompose(fit, policy="row", **options).table, jg.decompose(fit, **options).table, rtol=tolerance
    )


def assert_calibrated(tables, truth):
    """Over simulated portfolios, the estimates centre on the truth and spread roughly as their errors say.

    So few runs show only a gross fault in the errors. `test_decomposition_errors.py` measures them closely.
    """
    estimates, errors = (
        pd.DataFrame([table[column] for table in tables])[list(truth)] for column in ("estimate", "se")
    )
    assert ((estimates.mean() - pd.Series(truth)) / estimates.std() * len(tables) ** 0.5).abs().max() < 3.5
    assert (estimates.std() / (errors**2).mean() ** 0.5).tolist() == approx(
        [1] * len(truth), abs=3.5 / (2 * len(tables)) ** 0.5
    )


def true_figures(rate, unexplained, noise, weight):
    mean = np.average(rate, weights=weight)
    parts = [np.average(part, weights=weight) for part in ((rate - mean) ** 2, unexplained, noise)]
    return {
        **dict(zip(["explained", "unexplained", "noise"], parts, strict=True)),
        "cid": parts[0] / sum(parts[:2]),
    }


@pytest.mark.parametrize("case", ["exposure", "inverse_variance", "age", "overdispersed", "cost", "average"])
def test_extensions_by_simulation(book, case):
    generator, frame, tables = np.random.default_rng(3), pd.concat([book] * 3, ignore_index=True), []
    rate, t, n = np.exp(0.3 * frame.x + 0.4 * (frame.a == "q")).to_numpy(), frame.t.to_numpy(), len(frame)
    for _ in range(60):
        risk = generator.gamma(5, 0.2, n)
        if case == "overdispersed":
            claims = generator.negative_binomial(t * rate / 0.5, 1 / 1.5)
        else:
            claims = 1 + frame.age.to_numpy() % 4 if case == "average" else generator.poisson(t * rate * risk)
        owner = np.repeat(np.arange(n), claims)
        amounts = generator.gamma(4, 0.25, len(owner)) * ((rate * risk)[owner] if case == "average" else 1)
        data = frame.assign(
            n=claims, cost=np.bincount(owner, amounts, n), squares=np.bincount(owner, amounts**2, n)
        )
        if case == "average":
            fit = jg.glm("cost / n ~ a + x", data, "gamma", weights="n")
        else:
            fit = jg.glm(f"{'cost' if case == 'cost' else 'n'} ~ a + x", data, "quasipoisson", exposure="t")
        options = {
            "overdispersed": {"overdispersed": True},
            "cost": {"squares": "squares"},
            "average": {"squares": "squares"},
        }
        tables.append(jg.decompose(fit, 2, adjust_df=True, **options.get(case, {"weights": case})).table)
    unexplained = 0.5 * rate / t if case == "overdispersed" else 0.2 * rate**2
    noise = {"cost": 1.25 * rate / t, "average": 0.25 * 1.2 * rate**2 / np.maximum(claims, 1)}.get(
        case, rate / t
    )
    weight = {"inverse_variance": t / rate, "age": frame.age, "average": claims}.get(case, t)
    assert_calibrated(tables, true_figures(rate, unexplained, noise, weight))


@pytest.mark.parametrize("by", ["policy", "period"])
def test_autocorrelated_effects_by_simulation(by):
    generator, policies, tables = np.random.default_rng(4), 3000, []
    x = generator.normal(size=(policies, 1)) + generator.normal(size=(policies, 3))
    rate = np.exp(0.25 * x)
    for _ in range(20):
        risk = generator.gamma(4, 0.25, (policies, 3))
        for year in (1, 2):  # kept with chance 0.6, so the autocorrelation is 0.6^lag
            risk[:, year] = np.where(generator.random(policies) < 0.6, risk[:, year - 1], risk[:, year])
        data = {
            "n": generator.poisson(rate * risk).ravel(),
            "x": x.ravel(),
            "id": np.arange(3 * policies) // 3,
            "year": np.arange(3 * policies) % 3,
        }
        result = jg.decompose(jg.glm("n ~ x", data), 2, adjust_df=True, policy="id", period="year", by=by)
        tables.append(pd.concat([result.table, result.autocorrelation]))
    if by == "period":
        truth = true_figures(rate.ravel(), 0.25 * rate.ravel() ** 2, rate.ravel(), None)
    else:
        lasting = (
            np.einsum("ij,jk,ik->i", rate, 0.6 ** np.abs(np.subtract.outer(range(3), range(3))), rate) / 9
        )
        truth = true_figures(rate.mean(axis=1), 0.25 * lasting, rate.mean(axis=1) / 3, None)
    assert_calibrated(tables, {**truth, "xi": 0.25, 1: 0.6, 2: 0.36})
