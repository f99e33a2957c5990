"""A forked child refuses JAX work if its parent had begun any."""

import multiprocessing

import pytest
from pytest import approx

from tests.runtime.programs import run

pytestmark = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")

START = """
import json, multiprocessing, jaxglm as jg
rows = {"y": [1, 2, 6, 3, 0, 0, 9, 12], "g": list("abababab"), "policy": [1, 1, 2, 2, 3, 3, 4, 4]}

def attempt(expression):
    try:
        return eval(expression)
    except jg.InputError as error:
        return str(error)

def in_child(*expressions):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return [pool.apply_async(attempt, [text]).get(120) for text in expressions]

FIT = "jg.glm('y ~ g', rows).fitted[:2].tolist()"
"""
MEANS = [16 / 4, 17 / 4]


def test_after_a_fit_in_the_parent():
    program = """
before, = in_child(FIT)
fit, mixed = jg.glm("y ~ g", rows), jg.glmm("y ~ g + (1 | policy)", rows)
rooted = jg.glm("y ~ g", rows, link="sqrt")
plain, errors, *refused = in_child(
    "fit.predict(rows)[:2].tolist()",
    "fit.predict(rows, se=True).se[:2].tolist()",
    FIT,
    "rooted.predict(rows, se=True)",
    "fit.refit(rows)",
    "fit.update('. ~ 1')",
    "fit.deviance",
    "fit.residuals()",
    "fit.vcov('HC0')",
    "jg.bootstrap(fit)",
    "jg.bonus_malus(mixed, rows)",
    "jg.glmm('y ~ (1 | policy)', rows)",
)
print(json.dumps([before, plain, errors, attempt(FIT), refused]))
"""
    before, plain, errors, parent_afterwards, refused = run(START + program)
    assert before == approx(MEANS)
    assert plain == approx(MEANS)  # a prediction needs no JAX, nor do its errors under the log link
    assert errors == approx([16**0.5 / 4, 17**0.5 / 4])
    assert parent_afterwards == approx(MEANS)
    assert [message for message in refused if '"spawn"' not in message] == []


def test_after_the_parents_own_use_of_jax():
    program = "import jax.numpy as jnp; jnp.ones(3).sum(); print(json.dumps(in_child(FIT)))"
    assert '"spawn"' in run(START + program)[0]
