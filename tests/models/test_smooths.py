"""Smooths against mgcv and dense algebra, what must not change them, and what they refuse."""

import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize

import jaxglm as jg
from tests.reference.make_smooths import NEIGHBOURS, policies

MGCV = json.loads((Path(__file__).parents[1] / "reference/smooths.json").read_text())
MAP = 's(f, bs = "mrf", xt = list(nb = nb))'
SEVERAL = f"n ~ a + s(x) + ti(x, z, k = 3) + {MAP}"


@pytest.fixture(scope="module")
def rows():
    return policies()


def fitted(formula, data, nb=NEIGHBOURS, **options):
    return jg.glm(formula, data, exposure="t", env={"nb": nb}, **options)


@pytest.fixture(scope="module")
def several(rows):
    return fitted(SEVERAL, rows)


def assert_same_curves(first, second, rows, other_rows=None):
    expected = second.predict(rows if other_rows is None else other_rows, se=True)
    np.testing.assert_allclose(first.predict(rows, se=True), expected, rtol=1e-6)
    np.testing.assert_allclose(jg.smooths(first).edf, jg.smooths(second).edf, atol=1e-5)


@pytest.mark.parametrize("terms", MGCV)
def test_a_given_smoothness_means_what_it_does_in_mgcv(rows, terms):
    fit = fitted(f"n ~ {terms}", rows)
    first = fit.predict(rows[:3], "link", se=True)
    assert [fit.deviance, fit.edf, *first.se] == approx(MGCV[terms], rel=2e-5)


@pytest.mark.parametrize(
    ("family", "link", "response", "slope", "variance"),
    [
        ("poisson", "log", "n", lambda mu: mu, lambda mu, fit: mu),
        ("poisson", "sqrt", "n", lambda mu: 2 * mu**0.5, lambda mu, fit: mu),
        ("nb2", "log", "n", lambda mu: mu, lambda mu, fit: mu + fit.alpha * mu**2),
        ("gamma", "log", "y", lambda mu: mu, lambda mu, fit: mu**2),
    ],
)
def test_the_score_equations_and_the_reml_optimum(rows, family, link, response, slope, variance):
    """A random effect's penalty is the identity, so dense algebra needs nothing from the fit's bases."""
    fit = jg.glm(f'{response} ~ s(f, bs = "re") + s(a, bs = "re")', rows, family, link=link, weights="w")
    x = np.column_stack([np.ones(len(rows)), pd.get_dummies(rows.f), pd.get_dummies(rows.a)])
    mu = fit.fitted.to_numpy()
    is_count = response == "n"
    # A count's weight is its exposure, which enters the negative binomial's variance through the mean.
    variances = variance(mu * rows.w, fit) / rows.w**2 if is_count else variance(mu, fit) / rows.w
    weights = (slope(mu) ** 2 / variances).to_numpy()
    residuals = (rows[response].to_numpy() - mu) / slope(mu)
    information = x.T * weights @ x
    logs = np.log(jg.smooths(fit).sp.to_numpy(float))

    def penalty(logs):
        return np.diag(np.repeat([0, *np.exp(logs)], [1, 12, 3]))

    def minus_reml(logs):
        total = information + penalty(logs)
        working = x @ fit.coef.to_numpy() + residuals
        peak = np.linalg.solve(total, x.T @ (weights * working))
        misfit = weights @ (working - x @ peak) ** 2 + peak @ penalty(logs) @ peak
        return misfit / fit.dispersion + np.linalg.slogdet(total)[1] - logs @ [12, 3]

    np.testing.assert_allclose(x.T @ (weights * residuals), penalty(logs) @ fit.coef, atol=1e-4)
    best = optimize.minimize(minus_reml, np.zeros(2), method="Nelder-Mead", options={"xatol": 1e-6})
    assert logs == approx(best.x, abs=1e-3)
    inverse = np.linalg.inv(information + penalty(logs))
    assert fit.edf == approx(np.trace(inverse @ information), rel=1e-5)
    np.testing.assert_allclose(fit.se**2, fit.dispersion * inverse.diagonal(), rtol=1e-5)


def test_a_users_family(rows):
    own = jg.family(lambda y, mu: y * jnp.log(mu) - mu)
    assert_same_curves(fitted("n ~ s(x)", rows, family=own), fitted("n ~ s(x)", rows), rows)


def test_order_units_base_and_chunks_change_nothing(rows, several, monkeypatch):
    rescaled = rows.assign(x=5e6 + 1e6 * rows.x, z=rows.z / 1e4)
    other = fitted(SEVERAL, rescaled[::-1], base={"a": "r"})
    assert_same_curves(other, several, rescaled, rows)
    monkeypatch.setattr("jaxglm.data.table.CAPACITY", 400)
    in_pieces = fitted(SEVERAL, rows)
    assert len(in_pieces._state.solution.design.parts.gather(len)) > 1
    assert_same_curves(in_pieces, several, rows)


def test_only_the_fitted_rows_shape_a_basis(rows):
    formula = 'n ~ s(x, bs = "cr")'
    kept = rows[rows.x < 0.8]
    expected = fitted(formula, kept)
    assert_same_curves(fitted(formula, rows, subset="x < 0.8"), expected, kept)
    assert_same_curves(fitted(formula, rows.assign(w=1.0 * (rows.x < 0.8)), weights="w"), expected, kept)
    assert_same_curves(fitted(formula, rows.assign(n=rows.n.where(rows.x < 0.8))), expected, kept)


def test_frequency_weights_are_repeated_rows(rows):
    repeated = rows.loc[rows.index.repeat(rows.w)]
    formula = f"n ~ a + s(x, by = a) + {MAP}"
    assert_same_curves(fitted(formula, rows, freq_weights="w"), fitted(formula, repeated), rows)


def test_saving_pickling_refit_and_update(rows, several, tmp_path):
    several.save(tmp_path / "model")
    loaded = jg.load(tmp_path / "model")
    assert str(loaded.summary()) == str(several.summary())
    updated = fitted(f"{SEVERAL} + w", rows).update(". ~ . - w")
    for other in (loaded, pickle.loads(pickle.dumps(several)), loaded.refit(rows), updated):
        assert_same_curves(other, several, rows)


def test_the_summary(several):
    assert f"on {several.df_resid:,.2f} df" in str(several.summary())
    assert "on 1,4" in str(several.summary())
    assert several.edf == approx(3 + jg.smooths(several).edf.sum())


def test_two_smooths_of_one_column_have_labels_of_their_own(rows):
    assert jg.smooths(fitted("n ~ s(x) + s(x, k = 5)", rows)).index.tolist() == ["s(x)", "s(x, k = 5)"]


def test_a_slope_beside_its_own_smooth_changes_nothing(rows):
    both, alone = fitted("n ~ x + s(x)", rows), fitted("n ~ s(x)", rows)
    np.testing.assert_allclose(both.fitted, alone.fitted, rtol=1e-6)
    assert both.edf == approx(alone.edf)


def test_a_level_without_claims(rows):
    bare = rows.assign(n=rows.n.where(rows.f != "g03", 0))
    formula = 'n ~ f + s(x, bs = "cr", knots = c(0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.75, 0.9, 1))'
    others = bare[bare.f != "g03"]
    with pytest.warns(jg.FitWarning, match=r"no claims .*`f\[g03\]`"):
        fit = fitted(formula, bare)
    np.testing.assert_allclose(fit.predict(others), fitted(formula, others).fitted, rtol=1e-6)
    shrunk = fitted('n ~ s(f, bs = "re")', bare)
    assert shrunk.coef.idxmin() == "s(f)[g03]"
    assert np.isfinite(shrunk.se).all()


def test_areas_may_be_whole_numbers_and_need_no_rows(rows):
    numbered = {int(area[1:]): [int(other[1:]) for other in others] for area, others in NEIGHBOURS.items()}
    seen = rows[rows.g != 3]
    fit = fitted(f"n ~ {MAP.replace('(f', '(g')}", seen, numbered)
    assert_same_curves(fit, fitted(f"n ~ {MAP}", seen), rows)
    left, unseen, right = fit.predict({"g": [2, 3, 4], "t": [1, 1, 1]}, "link")
    assert unseen == approx((left + right) / 2)


def test_a_random_effect_of_thousands_of_levels_solves_its_score_equations():
    generator = np.random.default_rng(3)
    level = np.arange(9000) % 3000
    claims = generator.poisson(generator.lognormal(0, 0.5, 3000)[level])
    fit = jg.glm('n ~ s(factor(level), bs = "re")', {"n": claims, "level": level})
    (sp,) = jg.smooths(fit).sp
    np.testing.assert_allclose(np.bincount(level, claims - fit.fitted), sp * fit.coef[1:], atol=1e-5)
    assert sp**-0.5 == approx(0.5, rel=0.1)


@pytest.mark.parametrize("basis", ["tp", "cr", "ps"])
def test_a_monotone_smooth_never_falls(rows, basis):
    formula = f'n ~ a + s(z, bs = "{basis}")'
    grid = pd.DataFrame({"z": np.linspace(rows.z.min(), rows.z.max(), 5001), "a": "p", "t": 1})
    fit = fitted(formula, rows, monotone={"z": "increasing"}, restrict={"a": {"q": 1.1}})
    assert np.diff(fitted(formula, rows).predict(grid, "link")).min() < -1e-5
    assert np.diff(fit.predict(grid, "link")).min() > -1e-12
    assert np.ptp(fit.predict(grid, "link")) > 0.5
    assert np.exp(fit.coef["a[q]"]) == approx(1.1)


def test_a_users_own_functions_keep_their_names(rows):
    own = jg.glm("n ~ s(x) + steps(z)", rows, env={"s": np.sqrt, "steps": np.abs})
    assert own.coef.tolist() == approx(jg.glm("n ~ sqrt(x) + abs(z)", rows).coef.tolist())
    assert jg.smooths(own).empty


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(g, k = 20)", "only 12 different values"),
        ("s(a)", "needs numbers"),
        ("te(x, a)", "needs numbers"),
        ("s(x, k = 5000)", "too large to fit"),
        ("te(x, z, k = 50)", "2,500 columns is too large"),
        ('s(x, bs = "ad")', "`bs` must be one of"),
        ("s(x, 10)", "name it"),
        ("s(x, sp = Inf)", "finite number"),
        ('s(f, bs = "mrf")', "needs the neighbours"),
        ("s(x):a", "cannot be part of an interaction"),
    ],
)
def test_bad_input_names_the_term(rows, term, message):
    with pytest.raises(jg.InputError, match=message) as refusal:
        fitted(f"n ~ {term}", rows)
    assert f"`{term}`" in str(refusal.value)


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        ({**NEIGHBOURS, "g00": ["g01", "g09"]}, "not symmetric: 'g00' lists 'g09'"),
        ({**NEIGHBOURS, "g00": ["g01", "far"]}, "'far' is a neighbour of 'g00', but has no entry"),
        ({area: others for area, others in NEIGHBOURS.items() if area < "g06"}, "lacks 'g06'"),
    ],
)
def test_a_bad_map(rows, neighbours, message):
    with pytest.raises(jg.InputError, match=rf"In `s\(f, .*{message}"):
        fitted(f"n ~ {MAP}", rows, neighbours)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x, k = 4)", r"`s\(x\)` has used 3.0 of its 3 degrees of freedom"),
        ('s(g, bs = "re")', "look like codes"),
        ("s(x, by = g)", "`by` holds 12 whole numbers"),
    ],
)
def test_warnings(rows, term, message):
    with pytest.warns(jg.FitWarning, match=message):
        fitted(f"n ~ {term}", rows)
