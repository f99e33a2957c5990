"""Every jitted pass runs on the device that was asked for."""

import jax
import numpy as np
from pytest import approx
from scipy import stats

import jaxglm as jg
from jaxglm.engine.objectives.saturated import Saturated
from tests.runtime.programs import run

PROGRAM = """
import collections, json, jax, numpy as np, jaxglm as jg
from jaxglm.engine.matrix.placement import on_device
from jaxglm.engine.solvers import lbfgs
from jaxglm.runtime.kernels import Kernel

used = collections.defaultdict(set)

def recording(function):
    def call(*arguments):
        result = function(*arguments)
        name = (arguments[0] if isinstance(arguments[0], Kernel) else function).__name__
        used[name].update(device.id for leaf in jax.tree.leaves(result) for device in leaf.devices())
        return result
    return call

Kernel.__call__ = recording(Kernel.__call__)
lbfgs._direction = recording(lbfgs._direction)

generator = np.random.default_rng(0)
policy = np.arange(40_000) // 4  # enough rows for several threads
rows = {"x": generator.normal(size=40_000), "policy": policy}
rows["n"] = generator.poisson(generator.gamma(2, 0.5, 10_000)[policy])
fit = jg.glm("n ~ x", rows, "nb2", solver="lbfgs", device="cpu:1")
mixed = jg.glmm("n ~ x + (1 | policy)", rows, device="cpu:1")
with on_device("cpu:1"):
    fit.residuals(), fit.predict(rows, se=True), jg.bonus_malus(mixed)
print(json.dumps({name: sorted(devices) for name, devices in used.items()}))
"""


def test_every_pass_runs_on_the_second_device():
    used = run(PROGRAM, XLA_FLAGS="--xla_force_host_platform_device_count=2")
    assert {"add_to_predictor", "row_terms", "add_products"} <= set(used)
    assert {"_tile_sum", "_direction", "_apply", "integrate_totals", "sum_nodes"} <= set(used)
    assert used == {name: [1] for name in used}


def test_the_saturated_sum_waits_once_for_a_block(monkeypatch):
    counts = np.arange(1, 1001)  # eight tiles of different counts
    training = jg.glm("n ~ 1", {"n": counts}, "nb2", alpha=0.5)._state
    saturated = Saturated(training.likelihood.design, training.likelihood.family)
    waits = []
    device_get = jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda results: waits.append(1) or device_get(results))
    expected = stats.nbinom.logpmf(counts, 2, 2 / (2 + counts)).sum()
    assert saturated.value(np.array([0.5])) == approx(expected)
    assert len(waits) == 1
