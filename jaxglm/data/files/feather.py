"""Feather, which is Arrow's own format, as a file or as a stream."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.streams import damage_named, first_bytes
from jaxglm.data.files.typed_source import TypedSource


class FeatherSource(TypedSource):
    def __init__(self, path: Path, options: ReadOptions, large_bytes: int) -> None:
        self.path = path
        with self._opened() as (schema, _):
            super().__init__(path.name, schema, options)
        self.is_large = path.stat().st_size > large_bytes
        if not self.is_large:
            self.keep()

    @contextlib.contextmanager
    def _opened(self) -> Iterator[tuple[Any, Any]]:
        """The schema and the record batches."""
        start = first_bytes(self.path)
        with damage_named(self.path, "Feather"), pa.OSFile(str(self.path)) as file:
            if start.startswith(b"ARROW1"):
                reader = pa.ipc.open_file(file)
                yield reader.schema, map(reader.get_batch, range(reader.num_record_batches))
            elif start.startswith(b"FEA1"):
                from pyarrow import feather

                table = feather.read_table(file)
                yield table.schema, table.to_batches()
            else:
                reader = pa.ipc.open_stream(file)
                yield reader.schema, reader

    def stored(self, names: list[str]) -> Iterator[Any]:
        with self._opened() as (_, batches):
            yield from batches
