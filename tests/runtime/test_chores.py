"""Work that is done while a kernel compiles, and the pause in collecting garbage."""

import gc
import threading

import jax
import numpy as np
import pytest

from jaxglm.runtime import chores
from jaxglm.runtime.garbage import collector_paused
from jaxglm.runtime.kernels import Kernel


def test_a_chore_runs_once_on_its_own_thread_while_the_work_goes_on():
    done = threading.Event()
    threads = []

    def chore():
        threads.append(threading.get_ident())
        done.set()

    def unwanted():
        pytest.fail("It was withdrawn.")

    chores.offer(unwanted)
    chores.offer(chore)
    chores.offer(chore)
    chores.withdraw(unwanted)
    assert chores.beside_chores(lambda: done.wait(30))
    assert threads == [threading.get_ident()]
    assert chores.beside_chores(threading.get_ident) == threading.get_ident()


def test_a_kernel_that_compiles_beside_a_chore_keeps_float64(monkeypatch):
    monkeypatch.setattr("jaxglm.runtime.kernel_store.usable_folder", lambda: None)
    done = threading.Event()
    compile_now = jax.stages.Lowered.compile

    def compile_after_the_chore(*arguments):
        assert done.wait(30)
        return compile_now(*arguments)

    monkeypatch.setattr(jax.stages.Lowered, "compile", compile_after_the_chore)
    chores.offer(done.set)
    with jax.enable_x64(True):
        assert float(Kernel(lambda x: x + 1, 0, False)(np.float64(2**-40))) == 1 + 2**-40


@pytest.mark.parametrize("was_on", [True, False])
def test_the_collector_is_left_as_it_was(was_on):
    (gc.enable if was_on else gc.disable)()
    try:
        with pytest.raises(KeyError), collector_paused():
            with collector_paused():
                pass
            assert not gc.isenabled()
            raise KeyError
        assert gc.isenabled() == was_on
    finally:
        gc.enable()
