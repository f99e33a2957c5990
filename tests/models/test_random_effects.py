"""Random effects against brute force, closed forms, and other ways to write the same model."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxglm as jg
from jaxglm.engine.matrix.sweep import row_terms

CROSSED = "n ~ x + (1 | g) + (1 | f)"
GRID = np.linspace(-7, 7, 1401)
"""In prior standard deviations."""


@pytest.fixture(scope="module")
def rows():
    generator = np.random.default_rng(1)
    size = 400
    g = generator.integers(0, 16, size)
    f = generator.integers(0, 8, size)
    x = generator.normal(size=size)
    z = generator.uniform(size=size)
    intercepts, slopes = generator.normal(0, [[0.5], [0.3]], (2, 16))
    eta = 0.5 + (0.3 + slopes[g]) * x + intercepts[g] + generator.normal(0, 0.4, 8)[f] + 0.4 * np.sin(6 * z)
    columns = {
        "g": g,
        "f": np.array(list("abcdefgh"))[f],
        "x": x,
        "z": z,
        "h": generator.choice(["u", "v"], size),
        "w": generator.integers(1, 4, size),
        "row": np.arange(size),
        "n": generator.poisson(np.exp(eta)),
        "y": eta + generator.normal(0, 0.5, size),
        "amount": generator.gamma(3, np.exp(eta) / 3),
        "any": (eta + generator.logistic(size=size) > 0.5).astype(int),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def crossed(rows):
    return jg.glmm(CROSSED, rows)


def components(fit):
    return jg.variance_components(fit).estimate.to_numpy()


def indicators(column):
    return pd.get_dummies(column).to_numpy(float)


def fixed_part(fit, rows):
    return fit.coef["Intercept"] + fit.coef["x"] * rows.x.to_numpy()


def assert_same_fit(one, other):
    assert one.converged and other.converged
    assert one.loglik == pytest.approx(other.loglik, abs=1e-5)


@pytest.mark.parametrize(
    ("response", "options", "inverse_link", "log_density"),
    [
        (
            "amount",
            {"family": "gamma"},
            np.exp,
            lambda y, mean, phi: stats.gamma.logpdf(y, 1 / phi, scale=mean * phi),
        ),
        (
            "any",
            {"family": "binomial", "link": "probit"},
            special.ndtr,
            lambda y, mean, _: stats.bernoulli.logpmf(y, mean),
        ),
        (
            "amount",
            {"family": jg.family(lambda y, mu: -jnp.log(mu) - y / mu)},
            np.exp,
            lambda y, mean, _: stats.expon.logpdf(y, scale=mean),
        ),
    ],
)
def test_a_lone_intercept_is_integrated_exactly(rows, response, options, inverse_link, log_density):
    fit = jg.glmm(f"{response} ~ x + (1 | g)", rows, **options)
    prior = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])

    def on_grid(variance):
        means = inverse_link(fixed_part(fit, rows)[:, None] + np.sqrt(variance) * GRID)
        logs = pd.DataFrame(log_density(rows[[response]].to_numpy(), means, fit.dispersion))
        return means, np.exp(logs.groupby(rows.g).sum().to_numpy()) * prior

    (variance,) = components(fit)
    means, masses = on_grid(variance)
    assert fit.converged
    assert fit.loglik == pytest.approx(np.log(masses.sum(axis=1)).sum(), abs=1e-5)
    assert all(np.log(on_grid(variance * k)[1].sum(axis=1)).sum() < fit.loglik for k in (0.98, 1.02))
    np.testing.assert_allclose(fit.fitted, means @ prior, rtol=1e-6)
    posterior = (masses / masses.sum(axis=1, keepdims=True))[rows.g]
    # Beyond the log link, the posterior is taken as a normal with its own mean and variance.
    tolerance = 1e-6 if inverse_link is np.exp else 1e-3
    np.testing.assert_allclose(fit.predict(posterior=True), (means * posterior).sum(axis=1), atol=tolerance)


@pytest.mark.parametrize(
    ("family", "mixing"), [("nb2", "normal"), ("poisson", "gamma"), ("poisson", "invgauss")]
)
def test_a_count_models_effects_are_the_posterior_modes(rows, family, mixing, tmp_path):
    fit = jg.glmm("n ~ x + (1 | g)", rows, family, mixing=mixing)
    variance = fit.random["variance"]
    own = rows[rows.g == 3]
    prior = {
        "normal": stats.lognorm(np.sqrt(variance)),
        "gamma": stats.gamma(1 / variance, scale=variance),
        "invgauss": stats.invgauss(variance, scale=1 / variance),
    }[mixing]

    def cost(u):
        mean = np.exp(fixed_part(fit, own) + u)
        law = stats.nbinom(1 / fit.alpha, 1 / (1 + fit.alpha * mean)) if fit.alpha else stats.poisson(mean)
        return -law.logpmf(own.n).sum() - prior.logpdf(np.exp(u)) - u

    mode = optimize.minimize_scalar(cost, (-1, 1)).x
    curvature = (cost(mode + 1e-3) - 2 * cost(mode) + cost(mode - 1e-3)) / 1e-6
    effects = jg.random_effects(fit)
    np.testing.assert_allclose(effects.iloc[3, :2], [mode, curvature**-0.5], atol=1e-5)
    fit.save(tmp_path / "model.json", posterior=True)
    pd.testing.assert_frame_equal(jg.random_effects(jg.load(tmp_path / "model.json")), effects)
    fit._posterior = dataclasses.replace(fit._posterior, peaks=None)
    fit.save(tmp_path / "older.json", posterior=True)
    with pytest.raises(jg.InputError, match="earlier version"):
        jg.random_effects(jg.load(tmp_path / "older.json"))


def test_crossed_effects_match_a_dense_laplace_approximation(rows, crossed):
    deviations = np.repeat(np.sqrt(components(crossed)), [16, 8])
    loadings = np.hstack([indicators(rows.g), indicators(rows.f)]) * deviations
    u = np.zeros(24)
    for _ in range(30):
        mean = np.exp(fixed_part(crossed, rows) + loadings @ u)
        precision = np.eye(24) + loadings.T * mean @ loadings
        u += np.linalg.solve(precision, loadings.T @ (rows.n - mean) - u)
    expected = stats.poisson.logpmf(rows.n, mean).sum() - u @ u / 2 - np.linalg.slogdet(precision)[1] / 2
    assert crossed.loglik == pytest.approx(expected, abs=1e-6)
    effects = jg.random_effects(crossed)
    np.testing.assert_allclose(effects.estimate, deviations * u, atol=1e-6)
    np.testing.assert_allclose(effects.se, deviations * np.linalg.inv(precision).diagonal() ** 0.5, atol=1e-6)


def test_gaussian_slopes_match_the_closed_form(rows):
    fit = jg.glmm("y ~ x + (1 + x | g)", rows, "gaussian")
    first, second, correlation = components(fit)
    between = correlation * np.sqrt(first * second)
    design = np.column_stack([np.ones(len(rows)), rows.x])
    shared = design @ [[first, between], [between, second]] @ design.T * np.equal.outer(*[rows.g.values] * 2)
    covariance = shared + fit.dispersion * np.eye(len(rows))
    weighted = np.linalg.solve(covariance, design).T
    np.testing.assert_allclose(fit.coef, np.linalg.solve(weighted @ design, weighted @ rows.y), atol=1e-5)
    assert fit.loglik == pytest.approx(
        stats.multivariate_normal.logpdf(rows.y, design @ fit.coef, covariance)
    )
    residuals = rows.y - design @ fit.coef
    expected = design @ fit.coef + shared @ np.linalg.solve(covariance, residuals)
    np.testing.assert_allclose(fit.predict(posterior=True), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("(1 + h | g)", "(0 + h | g)"),
        ("(1 + x || g)", "(1 | g) + (0 + x | g)"),
        ("(1 | f/h/w/g)", "(1 | f) + (1 | f:h) + (1 | f:h:w) + (1 | f:h:w:g)"),
        ("(1 + x | g) + (1 | g:h)", "(1 | h:g) + (x | g)"),
        ("(1 | g) + (1 | f)", '(1 | g) + s(f, bs = "re")'),
    ],
)
@pytest.mark.filterwarnings("ignore:The groups of")
def test_two_ways_to_write_one_model(rows, one, other):
    assert_same_fit(jg.glmm(f"n ~ x + {one}", rows), jg.glmm(f"n ~ x + {other}", rows))


def test_row_order_and_a_slopes_units_change_nothing(rows):
    fit = jg.glmm("n ~ x + (1 + x | g)", rows)
    other = jg.glmm("n ~ x + (1 + x | g)", rows.assign(x=1e8 * (rows.x + 2000))[::-1])
    assert_same_fit(fit, other)
    np.testing.assert_allclose(other.predict(posterior=True)[::-1], fit.predict(posterior=True), rtol=1e-4)


def test_weights_and_aliased_terms(rows):
    repeated = jg.glmm(CROSSED, rows.loc[rows.index.repeat(rows.w)])
    assert_same_fit(jg.glmm(CROSSED, rows, freq_weights="w"), repeated)
    weighted = jg.glmm(CROSSED + " + I(2 * x)", rows, weights="w")
    np.testing.assert_allclose(weighted.coef, [*repeated.coef, np.nan], atol=1e-5)
    np.testing.assert_allclose(components(weighted), components(repeated), atol=1e-5)


def test_a_level_with_no_claims_leaves_the_fit_of_the_others(rows):
    with pytest.warns(jg.FitWarning, match=r"`h\[v\]` infinite"):
        fit = jg.glmm(CROSSED + " + h", rows.assign(n=rows.n * (rows.h == "u")))
    assert_same_fit(fit, jg.glmm(CROSSED, rows[rows.h == "u"]))


def test_variances_of_0_leave_the_glm(rows):
    even = rows.assign(n=2)
    fit = jg.glmm(CROSSED, even)
    assert components(fit).tolist() == [0, 0]
    assert_same_fit(fit, jg.glm("n ~ x", even))
    assert "boundary" in str(fit.summary())


def test_a_correlation_of_1_is_a_result():
    table = pd.DataFrame({"g": np.repeat(range(8), 6), "x": np.tile([0, 0, 1, 1, 2, 2], 8)})
    table["y"] = (table.g - 3.5) * (1 + table.x) + np.tile([1, -1], 24)
    fit = jg.glmm("y ~ x + (1 + x | g)", table, "gaussian")
    assert fit.converged
    assert components(fit)[2] == 1
    assert "perfectly correlated" in str(fit.summary())


def test_an_alpha_of_0_leaves_the_poisson(rows):
    steady = rows.assign(n=np.rint(np.exp(rows.g / 10 + (rows.f > "d"))))
    fit = jg.glmm(CROSSED, steady, "nb2")
    assert fit.alpha == 0
    assert_same_fit(fit, jg.glmm(CROSSED, steady))


def test_a_smooth_is_a_glms_where_the_variance_is_0(rows):
    twice = pd.concat([rows.assign(copy=0), rows.assign(copy=1)])
    mixed = jg.glmm("y ~ s(z, sp = 2) + (1 | copy)", twice, "gaussian")
    plain = jg.glm("y ~ s(z, sp = 2)", twice, "gaussian")
    np.testing.assert_allclose(mixed.fitted, plain.fitted, atol=1e-4)
    (ours,), (theirs,) = (fit._model.penalisation.smooths for fit in (mixed, plain))
    assert ours.sp == [2]
    assert ours.edf == pytest.approx(theirs.edf, abs=0.02)
    assert np.log(ours.pvalue) == pytest.approx(np.log(theirs.pvalue), rel=0.02)


def test_a_chosen_sp_gives_the_same_fit_when_it_is_given(rows):
    chosen = jg.glmm("y ~ s(z) + (1 | g)", rows, "gaussian")
    (sp,) = chosen._model.penalisation.smooths[0].sp
    assert_same_fit(chosen, jg.glmm(f"y ~ s(z, sp = {sp}) + (1 | g)", rows, "gaussian"))


@pytest.mark.filterwarnings("ignore:Laplace's approximation takes:jaxglm.FitWarning")
def test_posteriors_of_a_history_and_of_new_levels(rows, crossed):
    np.testing.assert_allclose(crossed.predict(rows, posterior=rows), crossed.predict(posterior=True))
    new = rows[:3].assign(g=99, f="new")
    expected = np.exp(fixed_part(crossed, new) + components(crossed).sum() / 2)
    np.testing.assert_allclose(crossed.predict(new, posterior=True), expected)
    assert (crossed.predict(rows, posterior=rows.assign(n=0)) < crossed.predict(posterior=True)).all()


def test_saving_pickling_refitting_and_updating(rows, crossed, tmp_path):
    crossed.save(tmp_path / "model.json", posterior=True)
    for copy in (jg.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(crossed))):
        np.testing.assert_allclose(copy.predict(rows, posterior=True), crossed.predict(posterior=True))
        pd.testing.assert_frame_equal(jg.random_effects(copy), jg.random_effects(crossed))
        assert_same_fit(copy.refit(rows), crossed)
    assert_same_fit(crossed.update(". ~ . - (1 | f)"), jg.glmm("n ~ x + (1 | g)", rows))


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("n ~ (1 | g) + (1 | I(w > 0))", "poisson", "one group"),
        ("n ~ (1 + I(g / 10) | g)", "poisson", r"`I\(g / 10\)` is constant within every group"),
        ("n ~ f + (1 | g) + (1 | f)", "poisson", "`f` its own mean"),
        ("n ~ f * x + (0 + x | f)", "poisson", "`f` its own coefficient of `x`"),
        ("n ~ (1 | g) + (1 | I(g + 1))", "poisson", "the same groups"),
        ("n ~ (1 | g) + (1 + x | g)", "poisson", "repeat each other"),
        ("n ~ (1 + h | g) + (1 | g:h)", "poisson", "`g` and `g:h` describe the same"),
        ("y ~ (1 | row)", "gaussian", "`row` has one row"),
        ("any ~ x + (1 | row)", "binomial", "`row` has one trial"),
    ],
)
def test_what_cannot_be_identified_is_refused(rows, formula, family, message):
    with pytest.raises(jg.InputError, match=message):
        jg.glmm(formula, rows, family)


def test_effects_that_fit_every_row_exactly_have_not_converged(rows):
    with pytest.warns(jg.FitWarning, match="did not converge|edge of its range"):
        assert not jg.glmm("I(g / 2) ~ (1 | g)", rows, "gaussian").converged


def test_a_factorisation_beyond_memory_is_refused(rows, monkeypatch):
    monkeypatch.setattr("jaxglm.models.joint.groups.memory_bytes", lambda: 100)
    with pytest.raises(jg.InputError, match="to factorise"):
        jg.glmm(CROSSED, rows)


@pytest.mark.parametrize("formula", [CROSSED, "n ~ s(z) + (1 | g)"])
def test_a_cluster_is_refused_before_any_rows_move(rows, formula, monkeypatch):
    dataframe = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr("jaxglm.data.dask_table._current_client", object)  # a client that can compute nothing
    monkeypatch.setattr(dataframe.DataFrame, "shuffle", lambda *_, **__: pytest.fail("It shuffled."))
    with pytest.raises(jg.InputError, match="cannot be distributed"):
        jg.glmm(formula, dataframe.from_pandas(rows, npartitions=2))


def test_the_row_functions_export_for_cuda(rows, monkeypatch):
    exported = set()
    call = type(row_terms).__call__

    def export_and_call(kernel, *arguments):
        function = type(arguments[0])
        if function.__module__.endswith("row_slopes") and function not in exported:
            assert jax.export.export(kernel.jitted(), platforms=["cuda"])(*arguments).platforms == ("cuda",)
            exported.add(function)
        return call(kernel, *arguments)

    monkeypatch.setattr(type(row_terms), "__call__", export_and_call)
    jg.glmm("amount ~ x + (1 | g)", rows, "gamma")
    assert len(exported) == 4


def test_fully_credible_nested_cells_are_priced_at_their_own_claims():
    """Each term alone is uncertain, but their sum is not."""
    generator = np.random.default_rng(1)
    cells = pd.DataFrame({"a": np.repeat(range(60), 2), "b": np.tile(range(2), 60)})
    effects = generator.normal(0, 0.5, 60)[cells.a] + generator.normal(0, 0.5, 120)
    cells["N"] = generator.poisson(1e4 * np.exp(effects))
    fit = jg.glmm("N ~ (1 | a/b)", cells)
    np.testing.assert_allclose(
        fit.predict(posterior=True), cells.N, atol=10
    )  # the prior pulls by a few claims
    assert jg.random_effects(fit).se.min() > 0.2


@pytest.mark.filterwarnings("ignore:The groups of:jaxglm.FitWarning")
def test_posterior_prices_that_skew_puts_off_say_by_how_much():
    generator = np.random.default_rng(1)
    rows = pd.DataFrame({"a": np.repeat(range(600), 4), "b": np.tile(range(4), 600)})
    rows["N"] = generator.poisson(0.4 * np.exp(generator.normal(0, 1, 600)[rows.a] + rows.b / 5))
    fit = jg.glmm("N ~ (1 | a) + (1 | b)", rows)
    with pytest.warns(jg.FitWarning, match="too high") as caught:
        excess = fit.predict(posterior=True).sum() / rows.N.sum() - 1
    stated = float(str(caught[0].message).split("roughly ")[1].split("%")[0]) / 100
    assert excess / 2 < stated < 1.2 * excess  # the estimate is of first order
