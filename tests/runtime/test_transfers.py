"""What crosses between the host and an accelerator, which a CPU device stands in for."""

from collections import Counter

import jax
import numpy as np
import pytest

import jaxglm as jg
from jaxglm.engine.matrix.chunks import CAPACITY
from jaxglm.runtime.kernels import Kernel

COLUMN_BYTES = 8 * CAPACITY


class OnDevice:
    """A CPU's arrays are read in place, unseen. This one can be read only through `__array__`."""

    def __init__(self, array, log):
        self.array = array
        self.log = log
        self.shape = array.shape
        self.dtype = array.dtype

    def copy(self):
        return OnDevice(self.array.copy(), self.log)

    def __array__(self, dtype=None, copy=None):
        self.log.append(("back", self.array))
        return np.array(self.array, dtype)


def is_rows(array):
    return CAPACITY in np.shape(array)


@pytest.fixture
def traffic(monkeypatch):
    """Runs a fit, and gives it with the bytes that went `over` and came `back`, as `rows` or as `sums`."""
    log = []
    call = Kernel.__call__
    device_put = jax.device_put

    def arriving(leaf):
        if isinstance(leaf, np.ndarray | np.generic):
            log.append(("over", leaf))
        return leaf.array if isinstance(leaf, OnDevice) else leaf

    def run_kernel(kernel, *arguments):
        arrays = jax.tree.map(arriving, arguments[kernel.static :])
        results = call(kernel, *arguments[: kernel.static], *arrays)
        return jax.tree.map(lambda leaf: leaf if isinstance(leaf, OnDevice) else OnDevice(leaf, log), results)

    def send(arrays, device=None):
        return jax.tree.map(lambda leaf: OnDevice(device_put(arriving(leaf), device), log), arrays)

    def measure(fitting):
        log.clear()
        fit = fitting()
        fit.summary()
        moved = Counter()
        for way, array in log:
            moved[way, "rows" if is_rows(array) else "sums"] += array.nbytes
        return fit, moved

    monkeypatch.setattr("jaxglm.engine.matrix.placement.prefers_products", lambda device: True)
    monkeypatch.setattr(Kernel, "__call__", run_kernel)
    monkeypatch.setattr(jax, "device_put", send)
    return measure


@pytest.mark.parametrize("family", ["poisson", "nb2"])
def test_rows_cross_once_and_only_sums_come_back(book, traffic, family):
    formula = "n ~ a + x + offset(log(t))"
    rough, few = traffic(lambda: jg.glm(formula, book, family, tol=1e-2))
    exact, many = traffic(lambda: jg.glm(formula, book, family, start=[2.0, 1.0, -1.0, 0.5]))
    assert exact.iterations > rough.iterations
    assert many["back", "sums"] > few["back", "sums"]
    # A code, a block of two numbers, and the response, weights, offset and repeats.
    assert 0 < many["over", "rows"] == few["over", "rows"] <= CAPACITY + 6 * COLUMN_BYTES
    assert many["back", "rows"] == 0
    assert many["back", "sums"] < COLUMN_BYTES / 10


def test_rows_that_do_not_fit_cross_in_every_pass(book, traffic, monkeypatch):
    _, resident = traffic(lambda: jg.glm("n ~ a + x", book))
    monkeypatch.setattr("jaxglm.engine.matrix.placement.free_bytes", lambda device: 1000)
    fit, streamed = traffic(lambda: jg.glm("n ~ a + x", book))
    assert streamed["over", "rows"] >= fit.iterations * resident["over", "rows"]
    assert streamed["back", "rows"] == 0
