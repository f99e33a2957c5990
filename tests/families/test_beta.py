"""The beta family beside SciPy's density."""

import json

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, special, stats

import jaxglm as jg
from jaxglm.cli import main


@pytest.fixture
def losses(book):
    frame = book[:400].assign(w=1 + book.age[:400] % 3)
    mean = special.expit(-1.5 + 0.5 * (frame.a == "q") + 0.3 * frame.x)
    return frame.assign(share=np.random.default_rng(3).beta(8 * frame.w * mean, 8 * frame.w * (1 - mean)))


def log_densities(y, mean, precision):
    return stats.beta.logpdf(y, mean * precision, (1 - mean) * precision)


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_maximum_of_scipys_density(losses, weights):
    x = np.column_stack([np.ones(len(losses)), losses.a == "q", losses.a == "r", losses.x])
    w = losses.w if weights else 1

    def loss(parameters):
        return -log_densities(losses.share, special.expit(x @ parameters[:4]), w * parameters[4]).sum()

    best = optimize.minimize(loss, [-1, 0, 0, 0, 5], method="Powell", options={"xtol": 1e-10, "ftol": 1e-15})
    steps = 1e-3 * np.eye(5)
    hessian = [
        [
            loss(best.x + a + b) - loss(best.x + a - b) - loss(best.x - a + b) + loss(best.x - a - b)
            for a in steps
        ]
        for b in steps
    ]
    fit = jg.glm("share ~ a + x", losses, "beta", weights=weights)
    assert [*fit.coef, fit.params.estimate["precision"]] == approx(best.x, rel=1e-5, abs=1e-6)
    errors = np.sqrt(np.linalg.inv(np.array(hessian) / 4e-6).diagonal())
    assert [*fit.se, fit.params.se["precision"]] == approx(errors, rel=1e-4)
    assert (fit.loglik, fit.aic) == approx((-best.fun, 2 * best.fun + 10))


def test_the_deviance_is_from_each_rows_best_mean():
    shares = np.array([1e-9, 0.02, 0.3, 0.5, 0.97, 1 - 1e-9])
    fit = jg.glm("y ~ 1", {"y": shares}, "beta")
    precision = fit.params.estimate["precision"]
    means = np.linspace(0, 1, 200_001)[1:-1, None]
    best = log_densities(shares, means, precision).max(axis=0)
    assert fit.residuals().to_numpy() ** 2 == approx(
        2 * (best - log_densities(shares, fit.fitted, precision)), abs=1e-6
    )


def test_a_high_precision():
    shares = np.random.default_rng(1).beta(2e7, 8e7, 500)
    fit = jg.glm("y ~ 1", {"y": shares}, "beta")
    assert fit.params.estimate["precision"] == approx(0.16 / shares.var(), rel=1e-3)


def test_draws_have_the_mean_and_the_variance(losses):
    fit = jg.glm("share ~ a + x", losses, "beta", weights="w")
    variance = fit.fitted * (1 - fit.fitted) / (1 + losses.w * fit.params.estimate["precision"])
    scores = jg.simulate(fit, 100).sub(fit.fitted, axis=0).div(np.sqrt(variance), axis=0).to_numpy()
    assert (scores.mean(), scores.var()) == approx((0, 1), abs=0.03)


@pytest.mark.parametrize("edge", [0, 1])
def test_a_response_on_an_edge_is_refused(edge):
    with pytest.raises(jg.InputError, match=r"`y` must be above 0 and below 1 .* 1 row \(first: row 2\)"):
        jg.glm("y ~ 1", {"y": [0.2, 0.3, edge]}, "beta")


def test_the_command_line_fits_and_saves_it(losses, tmp_path, capsys):
    losses.to_csv(tmp_path / "losses.csv", index=False)
    flags = ["--family", "beta", "--json", "--save", str(tmp_path / "model")]
    assert main(["fit", "share ~ a", str(tmp_path / "losses.csv"), *flags]) == 0
    fit = jg.glm("share ~ a", losses, "beta")
    assert json.loads(capsys.readouterr().out)["params"]["precision"] == approx(
        fit.params.loc["precision"].to_dict()
    )
    assert str(jg.load(tmp_path / "model")) == str(fit)


def test_draws_at_a_low_precision_stay_strictly_between_0_and_1(losses):
    shares = np.clip(np.random.default_rng(4).beta(0.1, 0.1, len(losses)), 1e-9, 1 - 1e-9)
    fit = jg.glm("share ~ a + x", losses.assign(share=shares), "beta")
    draws = np.asarray(jg.simulate(fit, n=20, seed=1))
    assert draws.min() > 0
    assert 1 - 1e-15 < draws.max() < 1
