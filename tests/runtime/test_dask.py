"""Two worker processes on loopback, with partitions that hold different levels."""

import importlib
import pickle

import dask.dataframe as dd
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxglm as jg
from jaxglm.engine.objectives.likelihood import Likelihood
from tests.engine.test_scale import PENALISED, RESPONSES, assert_same, assert_same_penalised

pytestmark = pytest.mark.xdist_group("dask")
FORMULA = "n ~ a + b + ns(x, 3) + offset(log(t))"


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", memory_limit=0
    ) as started:
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        yield connected


@pytest.fixture
def rows(panel):
    """In memory, and in partitions of which the first is empty."""
    frame = panel.sort_values("a", ignore_index=True)
    spread = dd.from_pandas(frame, npartitions=5).astype({"a": "category"})
    return frame[600:], spread.map_partitions(lambda part: part[part.index >= 600])


def test_a_further_formula(client, rows):
    local, spread = (jg.glm("n ~ x", data, hurdle="~ a + log(t)", exposure="t") for data in rows)
    np.testing.assert_allclose(*([*fit.coef, *fit.se, fit.loglik] for fit in (spread, local)), rtol=1e-7)
    np.testing.assert_allclose(spread.predict(rows[1], "rate").compute(), local.predict(type="rate"), 1e-7)


@pytest.mark.parametrize("family", RESPONSES)
def test_every_family(client, rows, family):
    local, spread = (jg.glm(f"{RESPONSES[family]} ~ a + x", data, family) for data in rows)
    assert spread._state.solution.design.parts.on_cluster
    assert_same(spread, local)
    assert str(spread) == str(local)


@pytest.mark.filterwarnings("ignore:.*weakest")
@pytest.mark.parametrize("formula", PENALISED)
def test_a_smooth_and_a_cross_validated_lasso(client, rows, formula):
    local, spread = (jg.glm(formula, data, **PENALISED[formula]) for data in rows)
    assert spread._state.solution.design.parts.on_cluster
    assert_same_penalised(spread, local)


def test_questions_about_a_fit(client, rows):
    local, spread = (jg.glm(FORMULA, data, base="largest") for data in rows)
    questions = [
        jg.anova,
        jg.relativities,
        lambda fit: jg.decompose(fit, adjust_df=True).table,
        lambda fit: fit.vcov("HC3"),
        lambda fit: jg.validate(fit).lift,
        jg.goodness_of_fit,
        lambda fit: jg.relativities(fit, kind="HC0"),
        lambda fit: pd.DataFrame([jg.dispersion_test(fit, adjust_df=True, weights="age").details]),
        lambda fit: pd.DataFrame(line.get_ydata() for line in jg.plot.two_way(fit, "a:b").lines),
    ]
    for ask in [*questions, lambda fit: jg.compare(fit.update(". ~ . - b"), fit)]:
        pd.testing.assert_frame_equal(ask(spread), ask(local), rtol=1e-7, check_index_type=False)
    pd.testing.assert_frame_equal(*(jg.two_way(data, "a:b", "n", "t") for data in rows))
    assert isinstance(lazy := spread.predict(rows[1], se=True), dd.DataFrame)
    np.testing.assert_allclose(lazy.compute(), local.predict(se=True), rtol=1e-8)
    np.testing.assert_allclose(spread.residuals().compute(), local.residuals(), atol=1e-8)


def test_workers_keep_their_compiled_passes(client, rows):
    def compiled():
        return len(importlib.import_module("jaxglm.engine.matrix.sweep").row_terms._programs)

    before = sum(client.run(compiled).values())
    jg.glm("n ~ a + x", rows[1], link="sqrt")
    passes = 3  # the fit's, the deviance's and the log-likelihood's
    assert 1 <= sum(client.run(compiled).values()) - before <= passes * len(client.nthreads())


def test_a_custom_family(client, rows):
    assert_same(
        jg.glm(FORMULA, rows[1], jg.family(lambda y, mu: y * jnp.log(mu) - mu)),
        jg.glm(FORMULA, rows[0]),
        1e-7,
    )


def test_glmm_after_a_shuffle(client, rows):
    local, spread = (jg.glmm("n ~ a + x + (1 | policy)", data, "nb2") for data in rows)
    assert spread.groups == local.groups
    assert_same(spread, local)
    with pytest.raises(jg.InputError, match="cannot be distributed"):
        jg.bonus_malus(spread)


@pytest.mark.parametrize(
    "ask",
    [
        jg.bootstrap,
        jg.plot.qq,
        lambda fit: fit.vcov(cluster="policy"),
        lambda fit: jg.relativities(fit, cluster="policy"),
        lambda fit: jg.shared_effect_test(fit, "policy"),
    ],
)
def test_what_cannot_be_distributed_says_so(client, rows, ask):
    with pytest.raises(jg.InputError, match="cannot be distributed"):
        ask(jg.glm("n ~ a + x", rows[1]))


def test_bad_rows_on_a_worker_are_named(client, rows):
    with pytest.raises(jg.InputError, match="`x` must be 0 or more"):
        jg.glm("x ~ a", rows[1])


def test_without_a_client(rows):
    assert_same(jg.glm(FORMULA, rows[1]), jg.glm(FORMULA, rows[0]))


def test_losing_a_worker_in_mid_fit(cluster, client, rows, monkeypatch):
    undisturbed, evaluate, passes = jg.glm(FORMULA, rows[1]), Likelihood.evaluate, []

    def evaluate_with_a_loss(self, x, observed):
        passes.append(x)
        if len(passes) == 2:
            holder = next(iter(client.who_has(self.design.parts.items[-1:]).values()))[0]
            nanny = next(worker for worker in cluster.workers.values() if worker.worker_address == holder)
            nanny.process.process._process.kill()
        return evaluate(self, x, observed)

    before = set(client.nthreads())
    monkeypatch.setattr(Likelihood, "evaluate", evaluate_with_a_loss)
    fit = jg.glm(FORMULA, rows[1])
    assert len(before - set(client.nthreads())) == 1
    assert [*fit.coef, *fit.se] == [*undisturbed.coef, *undisturbed.se]


def test_a_fit_outlives_its_client(cluster, rows, tmp_path):
    with Client(cluster):
        spread = jg.glm(FORMULA, rows[1])
    local = jg.glm(FORMULA, rows[0])
    spread.save(tmp_path / "model")
    for fit in (spread, jg.load(tmp_path / "model"), pickle.loads(pickle.dumps(spread))):
        assert str(fit.summary()) == str(local.summary())
        np.testing.assert_allclose(fit.predict(rows[0]), local.fitted, rtol=1e-8)
    pd.testing.assert_series_equal(
        jg.relativities(jg.load(tmp_path / "model")).relativity, jg.relativities(local).relativity, rtol=1e-7
    )


def test_a_tariff_of_distributed_fits(client, rows):
    def tariff(data):
        severity = jg.glm("amount ~ b + log(age)", data, "gamma", weights="n")
        return jg.tariff(jg.glm(FORMULA, data), severity)

    local, spread = map(tariff, rows)
    pd.testing.assert_frame_equal(spread.rate_table(), local.rate_table(), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(spread.predict(rows[1]).compute(), local.predict(rows[0]), rtol=1e-7)
