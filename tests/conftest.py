import os

import jax
import numpy as np
import pandas as pd
import pytest

import jaxglm as jg

# float64 stays off here: the library must scope it for itself, in every thread.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="session", autouse=True)
def compile_once_for_all_processes(tmp_path_factory, worker_id):
    """Compiling is most of this suite's time."""
    folder = tmp_path_factory.getbasetemp()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(
        jg.enable_cache((folder if worker_id == "master" else folder.parent) / "compiled")
    )
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


@pytest.fixture
def tiny():
    return pd.DataFrame({"y": [1, 2, 6, 3], "e": [1, 1, 2, 2], "g": ["a", "b", "a", "b"]})


@pytest.fixture
def book():
    """A small portfolio with a response for every family."""
    generator, n = np.random.default_rng(7), 3000
    frame = pd.DataFrame(
        {
            "a": generator.choice(["p", "q", "r"], n),
            "b": generator.choice(["u", "v", "w", "z"], n, p=[0.1, 0.2, 0.5, 0.2]),
            "x": generator.normal(size=n),
            "age": generator.integers(18, 80, n),
            "t": generator.uniform(0.2, 2, n),
            "policy": generator.integers(0, 600, n),
        }
    )
    mean = np.exp(-0.4 + 0.3 * (frame.a == "q") - 0.2 * (frame.b == "w") + 0.2 * frame.x)
    frame["n"] = generator.poisson(frame.t * mean * generator.gamma(2, 0.5, n))
    frame["amount"] = generator.gamma(3, mean * 100)
    frame["cost"] = generator.gamma(2 * frame.n, 50)
    frame["any"] = frame.n > 0
    return frame


@pytest.fixture(scope="session")
def motor():
    return jg.datasets.motor(150_000, 1)


@pytest.fixture
def compiles():
    """A list that grows by one whenever JAX compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def panel(book):
    """Unbalanced and unsorted, with a shared effect and further overdispersion."""
    generator = np.random.default_rng(8)
    effect = generator.lognormal(-0.3, 0.6**0.5, 600)[book.policy] * generator.gamma(3, 1 / 3, len(book))
    return book.assign(n=generator.poisson(book.t * effect * np.exp(0.3 * (book.a == "q") + 0.2 * book.x)))


@pytest.fixture(autouse=True)
def no_cache_outside_the_test(monkeypatch):
    monkeypatch.setenv("JAXGLM_NO_CACHE", "1")
    monkeypatch.setenv("MPLBACKEND", "Agg")
