"""A Dask frame as a table: each partition is a block."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from jaxglm.data.table import Block, Table
from jaxglm.errors import InputError
from jaxglm.runtime.cluster import OnCluster
from jaxglm.runtime.parts import Parts
from jaxglm.runtime.spool import Spool


def _current_client() -> Any:
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        return None


def _select(names: list[str], partition: pd.DataFrame) -> Block:
    return Block.of(partition.rename(columns=str)[names])


class DaskTable(Table):
    """The partitions are computed once and held, since a second run may order their rows otherwise.

    Without a client they go through a temporary file on this machine.
    """

    def __init__(self, frame: Any) -> None:
        self.frame, self.names, self.client = frame, [str(name) for name in frame.columns], _current_client()

    @functools.cached_property
    def partitions(self) -> Parts[pd.DataFrame]:
        if self.client is not None:
            return OnCluster(self.client, self.client.compute(self.frame.to_delayed()))
        spool: Spool[pd.DataFrame] = Spool()
        spool.items = [spool.store(partition.compute()) for partition in self.frame.to_delayed()]
        return spool

    def blocks(self, names: Iterable[str]) -> Parts[Block]:
        wanted = self.require(names)
        return self.partitions.map(functools.partial(_select, wanted))

    def assemble(self, parts: Parts[Any], pick: Callable[[Any], Any]) -> Any:
        """A Dask series or frame, which stays on the cluster."""
        if not parts.on_cluster:
            return super().assemble(parts, pick)
        from dask import dataframe

        pieces = parts.map(pick)
        return dataframe.from_delayed(
            pieces.items, meta=pieces.gather(lambda piece: piece.iloc[:0].copy())[0], verify_meta=False
        )

    def together(self, names: list[str] | None) -> Table:
        if self.client is None:
            return self
        if names is None:
            raise InputError(
                "On a Dask frame, `(1 | group)` must name columns. Compute the group as a column first."
            )
        # This method gives the same rows in the same order if a lost partition is made again.
        return DaskTable(self.frame.shuffle(self.require(names), shuffle_method="tasks"))
