"""The likelihood of several linear predictors, against SciPy's densities and finite differences."""

import dataclasses
import decimal
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from scipy import special, stats

import jaxglm as jg
from jaxglm.data.opening import as_table
from jaxglm.engine.matrix.placement import Placement
from jaxglm.engine.objectives.joint_likelihood import JointLikelihood
from jaxglm.engine.objectives.slopes import two_slopes
from jaxglm.families.base import with_slope
from jaxglm.families.catalogue import choose_family
from jaxglm.families.joint import JointDensity
from jaxglm.models.prepare import Options, parse_on, prepare
from jaxglm.runtime.kernels import Kernel

ROWS = 900
RESPONSES = {"gamma": "size", "invgauss": "size", "gaussian": "size", "tweedie": "cost", "beta": "share"}


def _negative_binomial(y, mu, k):
    ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
    return ways + y * jnp.log(mu / (mu + k)) - k * jnp.log1p(mu / k)


OWN = jg.family(_negative_binomial, params={"k": (1.0, 0, None)})


@functools.cache
def book():
    random = np.random.default_rng(15)
    n = random.poisson(1.2, ROWS) * (random.random(ROWS) < 0.7)
    columns = {
        "a": random.choice(list("pqr"), ROWS),
        "b": random.choice(list("stuv"), ROWS),
        "wide": random.permutation(ROWS) % 300,
        "x": random.normal(size=ROWS),
        "z": random.normal(size=ROWS),
        "w": random.integers(1, 4, ROWS).astype(float),
        "n": n,
        "size": random.gamma(2, 0.6, ROWS),
        "cost": random.gamma(2 * n, 0.5),
        "share": random.beta(2, 3, ROWS),
    }
    return pd.DataFrame(columns)


def design_of(formula, data, weights="w"):
    options = Options("gaussian", weights=weights)
    table = as_table(data)
    return prepare(parse_on(formula, table, options), table, options).encoded.design


def density_of(name, zeros=None, varies=False, fixed=None):
    family = OWN if name == "own" else choose_family(name, None, {"power": None, "alpha": None}).family
    return JointDensity(family, fixed, zeros, varies)


def matrix_and_offset(design):
    rows = [chunk.trimmed() for chunks in design.parts.gather(list) for chunk in chunks]
    matrices = [design.layout.rows_at(own, np.arange(len(own.response))) for own in rows]
    return np.vstack(matrices), np.concatenate([own.offset for own in rows])


def tweedie(y, mu, dispersion, power):
    claims = mu ** (2 - power) / (dispersion * (2 - power))
    counts = np.arange(1, 80)[:, None]
    shape = counts * (2 - power) / (power - 1)
    amounts = stats.gamma.logpdf(y + (y == 0), shape, scale=dispersion * (power - 1) * mu ** (power - 1))
    return np.where(
        y == 0, -claims, special.logsumexp(stats.poisson.logpmf(counts, claims) + amounts, axis=0)
    )


def by_scipy(name, density, at, y, w):
    """Each row's log-density. `at` has the predictors and then the free scalars."""
    mu = special.expit(at[0]) if name in ("beta", "binomial") else np.exp(at[0])
    spread = np.exp(at[len(density.predictors) - 1] if density.varies else at[-1])
    if density.fixed and name != "tweedie":
        (spread,) = density.fixed

    def power():
        return density.fixed[0] if density.fixed else 1.01 + 0.98 * special.expit(at[len(density.predictors)])

    own = {
        "poisson": lambda y: stats.poisson.logpmf(w * y, w * mu),
        "nb2": lambda y: stats.nbinom.logpmf(w * y, 1 / spread, 1 / (1 + spread * w * mu)),
        "nb1": lambda y: stats.nbinom.logpmf(w * y, w * mu / spread, 1 / (1 + spread)),
        "own": lambda y: stats.nbinom.logpmf(y, spread, spread / (spread + mu)),
        "gamma": lambda y: stats.gamma.logpdf(y, w / spread, scale=mu * spread / w),
        "invgauss": lambda y: stats.invgauss.logpdf(y, mu * spread / w, scale=w / spread),
        "gaussian": lambda y: stats.norm.logpdf(y, at[0], np.sqrt(spread / w)),
        "beta": lambda y: stats.beta.logpdf(y, mu * spread * w, (1 - mu) * spread * w),
        "tweedie": lambda y: tweedie(y, mu, spread / w, power()),
        "binomial": lambda y: stats.binom.logpmf(w * y, w, mu),
    }[name]
    result = own(y)
    if density.zeros == "zero":
        result = np.log(special.expit(at[1]) * (y == 0) + special.expit(-at[1]) * np.exp(result))
    if density.zeros == "hurdle":
        above = special.log_expit(-at[1]) + result - np.log(-np.expm1(own(0 * y)))
        result = np.where(y == 0, special.log_expit(at[1]), above)
    return result * w if name == "own" else result


def difference(function, position, step=2e-3):
    """The derivative in one argument, to the fourth order in the step."""

    def slope(at):
        def moved(steps):
            return function([*at[:position], at[position] + steps * step, *at[position + 1 :]])

        return (8 * (moved(1) - moved(-1)) - (moved(2) - moved(-2))) / (12 * step)

    return slope


def likelihood_of(name, density, terms, data=None):
    formulas = [f"{RESPONSES.get(name, 'n')} ~ {own}" for own in terms[: len(density.predictors)]]
    data = book() if data is None else data
    likelihood = JointLikelihood(tuple(design_of(formula, data) for formula in formulas), density)
    return likelihood, np.random.default_rng(1).normal(0, 0.2, likelihood.layout.size)


def check_against_scipy(name, likelihood, x):
    density = likelihood.density
    scalars = [(np.ones((ROWS, 1)), 0.0) for _ in density.scalars]
    matrices, offsets = zip(*map(matrix_and_offset, likelihood.designs), *scalars, strict=True)
    pieces = np.split(x, np.cumsum([matrix.shape[1] for matrix in matrices[:-1]], dtype=int))
    at = [matrix @ own + offset for matrix, own, offset in zip(matrices, pieces, offsets, strict=True)]
    w = book().w.to_numpy()
    rows = functools.partial(by_scipy, name, density, y=book()[RESPONSES.get(name, "n")].to_numpy(), w=w)
    scores = np.hstack([matrix * difference(rows, i)(at)[:, None] for i, matrix in enumerate(matrices)])
    hessian = np.block(
        [
            [(left.T * difference(difference(rows, i), j)(at)) @ right for j, right in enumerate(matrices)]
            for i, left in enumerate(matrices)
        ]
    )
    point = likelihood.evaluate(x, True)
    assert point.value == pytest.approx(rows(at).sum(), rel=1e-12)
    np.testing.assert_allclose(point.gradient, scores.sum(axis=0), rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(point.information.matrix(), -hessian, rtol=1e-6, atol=1e-5)
    products = (scores.T / w if name == "own" else scores.T) @ scores
    np.testing.assert_allclose(likelihood.evaluate(x, False).information.matrix(), products, 1e-6, 1e-6)


@pytest.mark.parametrize(
    ("name", "zeros", "varies", "fixed"),
    [
        ("poisson", "hurdle", False, None),
        ("nb2", "zero", True, None),
        ("nb2", "zero", False, (0.4,)),
        ("nb1", "hurdle", False, None),
        ("own", "hurdle", True, None),
        ("gamma", None, True, None),
        ("tweedie", None, True, None),
    ],
)
def test_value_gradient_and_both_informations(name, zeros, varies, fixed):
    terms = ["a + x + offset(z / 5)", "b + z + offset(x / 4)", "a"]
    check_against_scipy(name, *likelihood_of(name, density_of(name, zeros, varies, fixed), terms))


@pytest.mark.parametrize(
    ("terms", "wide"),
    [
        (["a:x + b", "factor(wide) + z"], 299),
        (["factor(wide)", "factor(wide %% 270) + b:z"], 299),
        (["a + x", "0 + offset(z)"], 0),
        (["0 + offset(z)", "1"], 0),
    ],
)
def test_wide_factors_slopes_and_designs_without_coefficients(terms, wide):
    likelihood, x = likelihood_of("poisson", density_of("poisson", "zero"), terms)
    check_against_scipy("poisson", likelihood, x)
    assert len(likelihood.evaluate(x, True).information.wide) == wide


def test_from_a_file_in_batches_and_on_the_product_path(tmp_path, monkeypatch):
    terms = ["a + x + offset(z / 5)", "b + z + offset(x / 4)"]
    book().to_parquet(tmp_path / "rows.parquet")
    monkeypatch.setattr("jaxglm.data.files.sources.LARGE_PARQUET_CELLS", 0)
    monkeypatch.setattr("jaxglm.data.files.tables.CAPACITY", 250)
    streamed, x = likelihood_of("poisson", density_of("poisson", "zero"), terms, tmp_path / "rows.parquet")
    assert not streamed.designs[1].parts.in_memory
    check_against_scipy("poisson", streamed, x)
    once, again = (streamed.evaluate(x, True).information.matrix() for _ in range(2))
    np.testing.assert_array_equal(once, again)

    call = Kernel.__call__
    exported = set()

    def export_and_call(kernel, *arguments):
        if (form := (kernel.name, arguments[: kernel.static])) not in exported:
            jax.export.export(kernel.jitted(), platforms=["cuda"])(*arguments)
            exported.add(form)
        return call(kernel, *arguments)

    monkeypatch.setattr(Kernel, "__call__", export_and_call)
    placement = Placement((jax.devices()[0],), uses_products=True)
    designs = tuple(dataclasses.replace(design, placement=placement) for design in streamed.designs)
    check_against_scipy("poisson", JointLikelihood(designs, streamed.density), x)
    assert any(name.endswith("row_terms") for name, _ in exported)


def exact_negative_binomial(zeros, y, at):
    """In decimal arithmetic, for a count of 0, 1 or 2."""
    mu, odds, alpha = (own.exp() for own in at)
    at_zero = (1 + alpha * mu) ** (-1 / alpha)
    own = at_zero * (mu / (1 + alpha * mu)) ** y * ((1 + alpha) / 2 if y == 2 else 1)
    if zeros == "zero":
        return ((own + (odds if y == 0 else 0)) / (1 + odds)).ln()
    return ((odds if y == 0 else own / (1 - at_zero)) / (1 + odds)).ln()


@pytest.mark.parametrize("zeros", ["zero", "hurdle"])
def test_derivatives_keep_their_digits_at_the_extremes(zeros):
    tiny = np.log(1e-10)
    points = [(0.3, -35, -1), (0.3, 35, -1), (0.3, 0.5, tiny), (tiny, 0.5, -1), (6, -35, -8)]
    cases = np.array([(y, *point) for point in points for y in range(3)], float)
    density = density_of("nb2", zeros, True)

    def slopes(y, *at):
        w = jnp.ones_like(y)
        return two_slopes(lambda at: density.kernel(at, y, w) + density.rest(at, y, w), at)

    with jax.enable_x64(True):
        found = jax.device_get(jax.jit(slopes)(*cases.T))
    step = decimal.Decimal("1e-12")
    with decimal.localcontext(prec=80):
        for row, (y, *point) in enumerate(cases):
            exact = functools.partial(exact_negative_binomial, zeros, int(y))
            at = list(map(decimal.Decimal, point))
            for (i, j), second in found.second.items():
                # Only the zero's own derivatives are free of terms that cancel to rounding error.
                close = functools.partial(pytest.approx, rel=1e-5, abs=1e-30 if i == j == 1 else 1e-14)
                first = difference(exact, i, step)
                assert found.first[i][row] == close(float(first(at)))
                assert second[row] == close(float(difference(first, j, step)(at)))


def check_third_derivatives(name, density):
    rows = book()[:12]
    w = rows.w.to_numpy()
    y = np.minimum(rows.n.to_numpy(), w) / w if name == "binomial" else rows[RESPONSES.get(name, "n")]
    y = np.asarray(y, float)
    at = list(np.random.default_rng(2).normal(0, 0.4, (len(density.predictors) + len(density.scalars), 12)))

    def slope(function, i):
        return lambda at: with_slope(lambda own: function([*at[:i], own, *at[i + 1 :]]), at[i])[1]

    curvature = slope(slope(lambda at: density.kernel(at, y, w), 0), 0)
    with jax.enable_x64(True):
        found = jax.jit(lambda at: [slope(curvature, i)(at) for i in range(len(at))])(at)
    expected = difference(difference(functools.partial(by_scipy, name, density, y=y, w=w), 0, 0.01), 0, 0.01)
    for i, third in enumerate(found):
        np.testing.assert_allclose(third, difference(expected, i, 0.01)(at), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "zeros", "varies"),
    [("poisson", "zero", False), ("nb2", "hurdle", True), ("tweedie", None, True), ("binomial", None, False)],
)
def test_third_derivatives_for_laplace(name, zeros, varies):
    check_third_derivatives(name, density_of(name, zeros, varies))


def test_a_hurdles_mean_does_not_depend_on_a_weight_that_repeats_rows():
    at = [np.full(2, np.log(0.7)), np.zeros(2), np.log(2.0)]
    with jax.enable_x64(True):
        mean = density_of("own", "hurdle").mean(at, np.array([1.0, 3.0]))
    np.testing.assert_allclose(mean, 0.5 * 0.7 / stats.nbinom.sf(0, 2, 2 / 2.7))
