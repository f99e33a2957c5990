"""A Dask frame as a table: each partition is a block."""

import functools
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from jaxglm.data.table import Block, Table
from jaxglm.errors import InputError
from jaxglm.runtime.cluster import OnCluster
from jaxglm.runtime.parts import Parts
from jaxglm.runtime.spool import Spool, writer_count

_ONE_THREAD = ("sync", "synchronous", "single-threaded")


def _current_client() -> Any:
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        return None


def _select(names: list[str], partition: pd.DataFrame) -> Block:
    return Block.of(partition.rename(columns=str)[names])


def _unchanged(partition: pd.DataFrame) -> pd.DataFrame:
    return partition


def _spooled(partitions: list[Any]) -> Spool[pd.DataFrame]:
    """One run of the whole graph, so that shared work is done once. Dask frees each partition once stored."""
    import dask

    spool: Spool[pd.DataFrame] = Spool()
    store = dask.delayed(spool.store, pure=False)
    # Other processes could not write to the spool.
    scheduler = "sync" if dask.config.get("scheduler", None) in _ONE_THREAD else "threads"
    spool.items = list(dask.compute(*map(store, partitions), scheduler=scheduler, num_workers=writer_count()))
    return spool


class _RowResults:
    """The function of a partition that gives its rows' results."""

    def __init__(self, derivation: Callable[[pd.DataFrame], Any], pick: Callable[[Any], Any]) -> None:
        self.derivation = derivation
        self.pick = pick
        self.token = uuid.uuid4().hex

    def __call__(self, partition: pd.DataFrame) -> Any:
        return self.pick(self.derivation(partition))

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise pickle the whole model several times over, to name the task."""
        return self.token


class DaskTable(Table):
    """The partitions are computed once and held, since a second run may order their rows otherwise.

    Without a client they go through a temporary file on this machine.
    """

    def __init__(self, frame: Any) -> None:
        self.frame = frame.copy()  # assigning a column changes a Dask frame in place
        self.names = [str(name) for name in frame.columns]
        self.client = _current_client()
        self.on_cluster = self.client is not None
        self._in_use: set[str] = set()

    @functools.cached_property
    def _plan(self) -> Any:
        """The frame as Dask will run it, which may be in fewer partitions."""
        return self.frame.optimize()

    @functools.cached_property
    def partitions(self) -> Parts[pd.DataFrame]:
        tasks = self._plan.to_delayed()
        held = _spooled(tasks) if self.client is None else OnCluster(self.client, self.client.compute(tasks))
        held.derivation = _unchanged
        return held

    def blocks(self, names: Iterable[str]) -> Parts[Block]:
        wanted = self.require(names)
        self._in_use.update(wanted)
        return self.partitions.map(functools.partial(_select, wanted))

    def assemble(self, parts: Parts[Any], pick: Callable[[Any], Any]) -> Any:
        """A Dask series or frame.

        Without a client it is pandas, unless that could not line up with the frame.
        """
        if not parts.on_cluster and (parts.derivation is None or self.frame.known_divisions):
            return super().assemble(parts, pick)
        meta = parts.gather(lambda block: pick(block).iloc[:0].copy())[0]
        if parts.derivation is None:
            return self._from_held(parts.map(pick), meta)
        # `frame.N - result` runs the frame again, and a merge or a shuffle may then label its rows
        # otherwise. Results made from that same run cannot meet the wrong rows; held ones could.
        # Dask shares one run between the two only if each says which columns it takes.
        columns = [name for name in self.frame.columns if str(name) in self._in_use]
        return self.frame[columns].map_partitions(
            _RowResults(parts.derivation, pick), meta=meta, enforce_metadata=False
        )

    def _from_held(self, pieces: Parts[Any], meta: Any) -> Any:
        from dask import dataframe

        known = self._plan.known_divisions and self._plan.npartitions == len(pieces)
        divisions = self._plan.divisions if known else None
        return dataframe.from_delayed(pieces.items, meta=meta, divisions=divisions, verify_meta=False)

    def together(self, names: list[str] | None) -> Table:
        if self.client is None:
            return self
        if names is None:
            raise InputError(
                "On a Dask frame, `(1 | group)` must name columns. Compute the group as a column first."
            )
        # This method gives the same rows in the same order if a lost partition is made again.
        return DaskTable(self.frame.shuffle(self.require(names), shuffle_method="tasks"))
