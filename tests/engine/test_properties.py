"""What must not change a fit, and what must not cause a compile."""

import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxglm as jg

FORMULA = "n ~ a * b + x + a:age + offset(log(t))"
TARIFF = "N ~ years + zone + car_age + premium_class + distance + sex:age + offset(log(t))"


@pytest.mark.parametrize(
    "terms", ["a * b + x + a:age", "0 + a:b + poly(x, 2):b", "factor(policy %% 300) + a + x", "0 + x + age"]
)
def test_against_dense_newton(book, terms):
    frame = book.assign(n=book.n + 1)
    fit, x = jg.glm(f"n ~ {terms} + offset(log(t))", frame), jg.model_matrix(f"~ {terms}", frame).to_numpy()
    mean = frame.t.to_numpy() * np.exp(x @ fit.coef)
    inverse = np.linalg.inv(x.T @ (x * mean[:, None]))
    np.testing.assert_allclose(inverse @ x.T @ (frame.n - mean), 0, atol=1e-9)
    np.testing.assert_allclose(fit.vcov(), inverse, rtol=1e-6, atol=1e-9)


def test_row_order(book):
    fit, shuffled = jg.glm(FORMULA, book), jg.glm(FORMULA, book.sample(frac=1, random_state=1))
    assert [*shuffled.coef, *shuffled.se] == approx([*fit.coef, *fit.se], rel=1e-7)


@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1e-9, 0), (1, 1e6), (1e12, 1e13)])
def test_units(book, factor, shift):
    changed = book.assign(x=book.x * factor + shift, age=book.age * factor, t=book.t * 365)
    np.testing.assert_allclose(jg.glm(FORMULA, changed).fitted, jg.glm(FORMULA, book).fitted, rtol=1e-8)


@pytest.mark.parametrize("base", ["largest", {"a": "r", "b": "v"}])
def test_base_level(book, base):
    fit, other = jg.glm(FORMULA, book), jg.glm(FORMULA, book, base=base)
    assert "b[u]" in other.coef
    np.testing.assert_allclose(other.predict(se=True), fit.predict(se=True), rtol=1e-8)


def test_block_size(book, monkeypatch):
    formula = "n ~ a * b + ns(x, 3) + cut(age, 3) + poly(t, 2)"
    whole = jg.glm(formula, book)
    monkeypatch.setattr("jaxglm.data.table.CAPACITY", 137)
    pieces = jg.glm(formula, book)
    assert [*pieces.coef, *pieces.se, pieces.loglik] == approx(
        [*whole.coef, *whole.se, whole.loglik], rel=1e-7
    )


def test_a_block_of_several_chunks(motor):
    """A Dask partition is one block however long, and these 150,000 rows fill more than one chunk.

    A pandas table is cut into blocks of one chunk at most, so it gives the figures to expect.
    """
    frame = motor.assign(x=np.linspace(-1, 1, len(motor)), w=1 + np.arange(len(motor)) % 3)

    def figures(data):
        fit = jg.glm("N ~ zone + x + offset(log(t))", data, weights="w")
        wider = fit.update(". ~ . + sex")
        return [
            *fit.coef,
            *fit.se,
            fit.loglik,
            fit.null_deviance,
            *np.diag(fit.vcov("HC0")),
            *wider.coef,
            jg.score_test(fit, "sex").statistic,
        ]

    assert figures(dd.from_pandas(frame, npartitions=1)) == approx(figures(frame), rel=1e-7)


def test_groups_that_span_the_chunks_of_a_block():
    generator = np.random.default_rng(2)
    policy = np.arange(150_000) % 50_000
    x = generator.normal(size=len(policy))
    risk = generator.gamma(2, 0.5, 50_000)[policy]
    frame = pd.DataFrame({"policy": policy, "x": x, "n": generator.poisson(risk * np.exp(0.2 * x))})

    def figures(data):
        fit = jg.glmm("n ~ x + (1 | policy)", data, mixing="gamma")
        return [*fit.coef, *fit.se, *fit.random, fit.loglik]

    assert figures(dd.from_pandas(frame, npartitions=1)) == approx(figures(frame), rel=1e-6)


@pytest.mark.filterwarnings("ignore:There are no claims")
@pytest.mark.parametrize(
    ("family", "response"),
    [("poisson", "N"), ("quasipoisson", "N"), ("nb2", "N"), ("poisson", "I(N * (zone != 1))")],
)
def test_summing_by_cell_changes_nothing(motor, monkeypatch, family, response):
    def figures():
        fit = jg.glm(f"{response} / t ~ zone + years + sex:age", motor, family, weights="t")
        return [
            *fit.coef,
            *fit.se,
            fit.pearson,
            fit.deviance,
            fit.null_deviance,
            *jg.anova(fit).chisq,
            *jg.bootstrap(fit, 2).draws.iloc[0],
        ]

    by_row = figures()
    monkeypatch.setattr("jaxglm.engine.matrix.cell_totals._FEWEST_ROWS", 0)
    by_cell = figures()
    assert by_cell == approx(by_row, rel=1e-7, nan_ok=True)
    # A repeated fit is identical to the last bit, so other rounding shows that the cells were used.
    assert not np.array_equal(by_cell, by_row, equal_nan=True)


def test_a_repeated_fit_is_identical(motor):
    first, second = jg.glm(TARIFF, motor), jg.glm(TARIFF, motor)
    assert len(first.coef) == 65
    assert [*first.coef, *first.se] == [*second.coef, *second.se]


def test_a_new_row_count_compiles_nothing(motor, compiles):
    str(jg.glm(TARIFF, motor[:40_000]))
    compiles.clear()
    for rows in (30_001, 150_000):
        str(jg.glm(TARIFF, motor[:rows]))
    assert not compiles


def test_the_compile_counter_sees_a_compile(compiles):
    import jax

    jax.jit(lambda x: x + x)(1.0)
    assert compiles


def test_import_changes_no_setting_and_starts_no_backend():
    program = (
        "import jax, jaxglm; from jax._src import xla_bridge; "
        "assert not xla_bridge.backends_are_initialized();"
        "jaxglm.glm('y ~ 1', {'y': [1, 2]}); print(jax.numpy.ones(1).dtype)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "float32"
