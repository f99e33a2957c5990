"""A model too large to fit is refused before its rows are encoded or swept."""

import re

import jax
import numpy as np
import pandas as pd
import psutil
import pytest

import jaxglm as jg
from jaxglm.engine.matrix.chunks import buffer


class Reached(Exception):
    """The model got as far as the step that a test blocks."""


@pytest.fixture
def block(monkeypatch):
    def fail_at(target, error=Reached):
        def fail(*arguments):
            raise error

        monkeypatch.setattr(target, fail)

    return fail_at


ENCODING = "jaxglm.design.encoding._encode_rows"
SOLVER = "jaxglm.models.state.maximise"


def portfolio(rows, a=2, b=2):
    generator = np.random.default_rng(0)
    numbers = {name: generator.uniform(size=rows) for name in "xyz"}
    factors = {"a": pd.Categorical(np.arange(rows) % a), "b": pd.Categorical(np.arange(rows) // a % b)}
    return pd.DataFrame({"N": 1 + generator.poisson(2, rows), **numbers, **factors})


@pytest.mark.parametrize(
    "term, rows, levels",
    [
        ("ns(x, 100):ns(y, 100)", 2_000, 2),
        ("ns(x, 40):ns(y, 40):ns(z, 40)", 2_000, 2),
        ("bs(x, 60):bs(y, 60)", 100_000, 2),
        ("a:bs(x, 50)", 100_000, 1_000),
        ("a:bs(x, 200)", 5_000, 300),
        ("a:ns(x, 40):ns(y, 40)", 500, 2),
    ],
)
def test_products_of_many_columns_are_refused_before_encoding(block, term, rows, levels):
    block(ENCODING)
    with pytest.raises(jg.InputError, match=f"`{re.escape(term)}` has .* fewer degrees of freedom"):
        jg.glm(f"N ~ b + {term}", portfolio(rows, levels))


def test_update_and_glmm_are_checked_too(block):
    rows = portfolio(2_000, 500)
    fit = jg.glm("N ~ b", rows)
    block(ENCODING)
    with pytest.raises(jg.InputError, match="too large"):
        fit.update(". ~ . + bs(x, 100):bs(y, 100)")
    with pytest.raises(jg.InputError, match="too large"):
        jg.glmm("N ~ bs(x, 100):bs(y, 100) + (1 | a)", rows)


@pytest.mark.parametrize(
    "terms, a, b, advice",
    [
        ("a * b", 300, 300, r"`a:b` alone in place of `a \* b`"),
        ("a * b", 2_500, 12, r"`a:b` alone in place of `a \* b`"),
        ("a:bs(x, 90)", 90, 2, 'solver="newton"'),
    ],
)
def test_what_lbfgs_would_not_finish_is_refused_unless_it_is_asked_for(block, terms, a, b, advice):
    block(SOLVER)
    rows = portfolio(90_000, a, b)
    with pytest.raises(jg.InputError, match=advice):
        jg.glm(f"N ~ {terms}", rows)
    with pytest.raises(Reached):
        jg.glm(f"N ~ {terms}", rows, solver="lbfgs")


@pytest.mark.parametrize(
    "terms, rows, a, b",
    [
        ("a:b", 90_000, 300, 300),
        ("a * b", 300_000, 200, 200),
        ("a * b", 200_000, 8_000, 2),
        ("a:bs(x, 5)", 2_000_000, 3_000, 2),
        ("a:bs(x, 20)", 200_000, 600, 2),
        ("a:bs(x, 20)", 100_000, 1_000, 2),
        ("a:bs(x, 100)", 100_000, 3, 2),
        ("a:bs(x, 10):bs(y, 10)", 100_000, 5, 2),
        ("bs(x, 20):bs(y, 20)", 20_000, 2, 2),
    ],
)
def test_large_models_that_can_be_fitted_are_let_through(block, terms, rows, a, b):
    block(SOLVER)
    with pytest.raises(Reached):
        jg.glm(f"N ~ {terms}", portfolio(rows, a, b))


def test_columns_that_the_machine_cannot_hold(block, monkeypatch):
    """400,000 rows of 400 numbers take 1.28 GB."""
    block(ENCODING)
    monkeypatch.setattr("jaxglm.design.limits.memory_bytes", lambda: 1e9)
    with pytest.raises(jg.InputError, match=r"at least 1\.3 GB .* large file\. `bs\(x, 20\):bs\(y, 20\)`"):
        jg.glm("N ~ bs(x, 20):bs(y, 20)", portfolio(400_000))


@pytest.mark.parametrize("step", [ENCODING, SOLVER])
@pytest.mark.parametrize("error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 8 GB")])
def test_memory_that_runs_out_all_the_same(block, step, error):
    block(step, error)
    with pytest.raises(jg.InputError, match=r"memory ran out\. `a:x`"):
        jg.glm("N ~ b + a:x", portfolio(100, 5))


def test_another_failure_of_jax_is_not_blamed_on_size(block):
    block(SOLVER, jax.errors.JaxRuntimeError("INTERNAL: a fault"))
    with pytest.raises(jax.errors.JaxRuntimeError):
        jg.glm("N ~ x", portfolio(100))


def test_a_few_rows_of_a_wide_block_take_little_memory():
    process = psutil.Process()
    before = process.memory_info().rss
    block = buffer(width=1_000)
    block[:, :500] = 1  # 4 MB, in a buffer of 1 GB
    assert process.memory_info().rss - before < 200e6
    assert block.sum(axis=1).tolist() == [500] * 1_000
