"""Blocks that stay on the workers of a `dask.distributed` cluster."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from jaxglm.errors import InputError
from jaxglm.runtime.parts import Parts, derivation_of, in_float64

T = TypeVar("T")
U = TypeVar("U")

_ROWS_ARE_GONE = (
    "This needs the rows, which were held on a Dask cluster whose client has closed or restarted. "
    "Do it while the client is open, or call `refit(data)` first."
)


@contextlib.contextmanager
def _connected(*inputs: Parts[Any]) -> Iterator[None]:
    """Dask's own errors do not say what was lost, and a client without its scheduler would wait."""
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    if any(parts.is_lost for parts in inputs if isinstance(parts, OnCluster)):
        raise InputError(_ROWS_ARE_GONE)
    try:
        yield
    except (CancelledError, ClosedClientError, CommClosedError) as error:
        raise InputError(_ROWS_ARE_GONE) from error


def _work(task: "_Task", *blocks: Any) -> Any:
    return in_float64(task.function, *blocks)


class _Task:
    """Hides a function from Dask, which would look inside its arguments for graphs."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


class OnCluster(Parts[T]):
    """`items` are futures.

    The scheduler knows how each was made, so it makes again what a lost worker held.
    """

    in_memory = False
    on_cluster = True

    def __init__(self, client: Any, items: Sequence[Any]) -> None:
        self.client = client
        self.items = items

    @property
    def is_lost(self) -> bool:
        return self.client.status != "running" or any(future.cancelled() for future in self.items)

    def load(self, position: int) -> T:
        with _connected(self):
            return self.items[position].result()

    def map(self, function: Callable[..., U], *others: Parts[Any]) -> "OnCluster[U]":
        columns = [list(parts.items) for parts in (self, *others)]
        with _connected(self, *others):
            futures = self.client.map(_work, [_Task(function)] * len(self), *columns, pure=False)
        result: OnCluster[U] = OnCluster(self.client, futures)
        result.derivation = derivation_of(function, self, *others)
        return result

    def gather(self, function: Callable[..., U], *others: Parts[Any]) -> list[U]:
        results = self.map(function, *others)
        with _connected(results):
            return self.client.gather(results.items)

    def runs(
        self, function: Callable[[int, Iterator[tuple[Any, ...]]], U], *others: Parts[Any], lanes: int = 0
    ) -> list[U]:
        return self.gather(lambda *blocks: function(0, iter([blocks])), *others)
