import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx
from scipy import integrate, special, stats

import jaxglm as jg
from jaxglm.cli import main

CROSSED = "n ~ x + (1 | g) + (1 | h)"


def axes():
    return Figure().subplots()


def expected_rows(fit):
    return jg.plot.rootogram(fit, ax=axes()).lines[0].get_ydata() ** 2


@pytest.fixture(scope="module")
def rows():
    generator = np.random.default_rng(3)
    size = 1500
    frame = pd.DataFrame(
        {
            "x": generator.integers(2, size=size),
            "g": generator.integers(200, size=size),
            "h": generator.integers(8, size=size),
        }
    )
    effects = generator.normal(0, 0.6, 200)[frame.g] + generator.normal(0, 0.4, 8)[frame.h]
    counts = generator.poisson(np.exp(0.5 + 0.4 * frame.x + effects))
    return frame.assign(n=np.where(generator.random(size) < 0.2, 0, counts))


@pytest.fixture(scope="module")
def inflated(rows):
    return jg.glm("n ~ x", rows, "nb2", zero="~ x", dispersion="~ x")


@pytest.fixture(scope="module")
def crossed(rows):
    return jg.glmm(CROSSED, rows)


def test_the_summary_names_each_part(inflated, crossed):
    for text in ("Zero inflation:", "~ x (the log of alpha)", "varies by row"):
        assert text in inflated.summary()
    for text in ("g (200 levels), h (8 levels)", "Laplace", "Variance components"):
        assert text in crossed.summary()
    assert "NaN" not in f"{inflated}{crossed}"


def test_a_dispersion_by_maximum_likelihood_gives_z(rows):
    summary = jg.glm("n ~ x", rows.head(12), "gaussian", dispersion="~ 1").summary()
    assert "(maximum likelihood)" in summary
    assert summary.table.pvalue.tolist() == approx(2 * stats.norm.sf(summary.table.statistic.abs()))


def test_the_rootogram_of_extra_zeros(inflated, rows):
    mean, zero, alpha = (first + slope * rows.x for first, slope in inflated.coef.to_numpy().reshape(3, 2))
    law = stats.nbinom(np.exp(-alpha), special.expit(-alpha - mean))
    chance = special.expit(zero)
    by_hand = [(chance * (count == 0) + (1 - chance) * law.pmf(count)).sum() for count in range(4)]
    assert expected_rows(inflated)[:4] == approx(by_hand, rel=1e-4)


def test_the_rootogram_integrates_the_effects_out(crossed, rows):
    for fit in (crossed, jg.glmm("n ~ x + (1 | g)", rows)):
        spread = jg.variance_components(fit).estimate.sum() ** 0.5
        z = np.linspace(-8, 8, 801)
        means = np.exp(np.add.outer(fit.coef.iloc[0] + fit.coef.iloc[1] * rows.x.to_numpy(), spread * z))
        by_hand = [
            integrate.trapezoid(stats.poisson.pmf(count, means).sum(0) * stats.norm.pdf(z), z)
            for count in (0, 1, 12)
        ]
        assert expected_rows(fit)[[0, 1, 12]] == approx(by_hand, rel=2e-3)


def test_the_rootogram_of_gamma_mixing_is_negative_binomial(rows):
    fit = jg.glmm("n ~ x + (1 | g)", rows, mixing="gamma")
    variance = fit.params.estimate["variance"]
    law = stats.nbinom(1 / variance, 1 / (1 + variance * fit.fitted))
    assert expected_rows(fit)[:8] == approx([law.pmf(count).sum() for count in range(8)], rel=2e-3)


@pytest.mark.filterwarnings("ignore:Laplace's approximation takes:jaxglm.FitWarning")
def test_effects_are_drawn_in_order(crossed):
    table = jg.random_effects(crossed).xs("h").sort_values("estimate")
    ax = jg.plot.effects(crossed, "h", ax=axes())
    assert [label.get_text() for label in ax.get_yticklabels()] == [str(level) for level, _ in table.index]
    assert [ends[1, 0] for ends in ax.collections[0].get_segments()] == approx(table.upper.tolist())
    many = jg.plot.effects(crossed, ax=axes())
    assert len(many.lines[1].get_xdata()) == 200
    assert len(many.collections[0].get_segments()) == 150
    with pytest.raises(jg.InputError, match="`x` is no term.*`Intercept`"):
        jg.plot.effects(crossed, "g", "x", ax=axes())


def test_reports(inflated, crossed, tmp_path):
    page = tmp_path / "report.html"
    jg.report(inflated, page)
    assert 'alt="Rootogram"' in page.read_text(encoding="utf-8")
    assert "product" in page.read_text(encoding="utf-8").partition("<h2>Relativities")[2].partition("<h2>")[0]
    jg.report(crossed, page)
    assert 'alt="Effects of h on Intercept"' in page.read_text(encoding="utf-8")


def test_the_command_line(inflated, crossed, rows, tmp_path, capsys):
    file = str(tmp_path / "rows.csv")
    model = str(tmp_path / "model.json")
    rows.to_csv(file, index=False)
    flags = ["--family", "nb2", "--zero", "~ x", "--dispersion", "~ x", "--json", "--save", model]
    assert main(["fit", "n ~ x", file, *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["coef"] == approx(inflated.coef.to_dict())
    assert result["formulas"] == {"zero": "~ x", "dispersion": "~ x"}
    assert main(["predict", model, file, "--type", "zero"]) == 0
    assert float(capsys.readouterr().out.split()[1]) == approx(inflated.predict(type="zero").iloc[0])
    assert main(["fit", CROSSED, file, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["groups"] == {"g": 200, "h": 8}
    assert result["integration"] == "laplace"
    assert result["loglik"] == approx(crossed.loglik)
