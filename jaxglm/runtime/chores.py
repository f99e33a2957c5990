"""Python work that must be done sooner or later, and that a thread can do while it waits for the compiler.

Compiling releases Python's lock, so it is the compiler that moves to another thread. The chores stay on their
own, since matplotlib and the filters for warnings are not safe among threads.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
Chore = Callable[[], object]


class _Waiting(threading.local):
    def __init__(self) -> None:
        self.chores: list[Chore] = []


_waiting = _Waiting()


def offer(chore: Chore) -> None:
    """It may never be run, so its owner must still see to it. It must not call a kernel."""
    if chore not in _waiting.chores:
        _waiting.chores.append(chore)


def withdraw(chore: Chore) -> None:
    if chore in _waiting.chores:
        _waiting.chores.remove(chore)


def beside_chores(work: Callable[[], T]) -> T:
    """The result of `work`. This thread does its chores for as long as that takes."""
    if not _waiting.chores:
        return work()
    with ThreadPoolExecutor(1, thread_name_prefix="jaxglm-compiler") as pool:
        future = pool.submit(work)
        while _waiting.chores and not future.done():
            _waiting.chores.pop(0)()
        return future.result()
