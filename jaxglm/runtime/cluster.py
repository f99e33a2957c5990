"""Blocks that stay on the workers of a `dask.distributed` cluster."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from jaxglm.runtime.parts import Parts, in_float64

T = TypeVar("T")
U = TypeVar("U")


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
        self.client, self.items = client, items

    def load(self, position: int) -> T:
        return self.items[position].result()

    def map(self, function: Callable[..., U], *others: Parts[Any]) -> "OnCluster[U]":
        columns = [list(parts.items) for parts in (self, *others)]
        return OnCluster(
            self.client, self.client.map(_work, [_Task(function)] * len(self), *columns, pure=False)
        )

    def gather(self, function: Callable[..., U], *others: Parts[Any]) -> list[U]:
        return self.client.gather(self.map(function, *others).items)

    def runs(
        self, function: Callable[[int, Iterator[tuple[Any, ...]]], U], *others: Parts[Any], lanes: int = 0
    ) -> list[U]:
        return self.gather(lambda *blocks: function(0, iter([blocks])), *others)
