"""Parquet: one file, or a folder of them with keys such as `zone=01` in their paths."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.streams import damage_named
from jaxglm.data.files.typed_source import TypedSource, as_type, plain_type
from jaxglm.errors import InputError

_BATCH_ROWS = 1 << 17
_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"
_TABLE_LOGS = {
    "_delta_log": "a Delta Lake",
    ".hoodie": "an Apache Hudi",
    "_spark_metadata": "a Spark streaming",
    "metadata/*.metadata.json": "an Apache Iceberg",
}
# A key is a number only if it is written as programs write numbers, which 01 and 1.10 are not.
_KEY_SPELLINGS = {
    r"0|-?[1-9]\d{0,17}": pa.int64(),
    r"-?(0|[1-9]\d{0,14})(\.0|\.\d*[1-9])?": pa.float64(),
    r"true|false|True|False": pa.bool_(),
    r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d+)?)?": pa.timestamp("us"),
}


def _check_is_plain_folder(folder: Path, files: list[Path]) -> None:
    """A table with a log keeps files whose rows were since changed or deleted."""
    tops = {folder, *(parent for file in files for parent in file.parents if folder in parent.parents)}
    above = folder
    while "=" in above.name or above.name == "data":  # the user named a part of the table
        above = above.parent
        tops.add(above)
    for top in tops:
        for log, kind in _TABLE_LOGS.items():
            if "=" not in top.name and any(top.glob(log)):
                raise InputError(
                    f"`{top.name}` is {kind} table (it has `{log}`), whose files may hold superseded "
                    "rows. Read it with that format's own library, or export it as plain Parquet."
                )


def _data_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]

    def is_hidden(file: Path) -> bool:
        return any(part.startswith((".", "_")) and "=" not in part for part in file.relative_to(path).parts)

    files = (Path(folder, name) for folder, _, names in os.walk(path, followlinks=True) for name in names)
    found = [file for file in files if not is_hidden(file)]
    _check_is_plain_folder(path, found)
    if not found:
        raise InputError(f"`{path.name}` holds no Parquet files. Check the path.")
    return sorted(found, key=Path.as_posix)


def _keys(file: Path, path: Path) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in file.relative_to(path).parts[:-1] if "=" in part)
    return {unquote(name): None if value == _MISSING_KEY else unquote(value) for name, value in pairs}


def _pandas_key_type(name: str, schema: Any) -> Any:
    """pandas leaves a key out of the files, but still describes it in them."""
    for column in (schema.pandas_metadata or {}).get("columns", []):
        if column.get("field_name") != name:
            continue
        if column["pandas_type"] == "unicode" or column["numpy_type"] in ("str", "string"):
            return pa.string()
        if column["pandas_type"] == "datetimetz":
            return pa.timestamp("us", column["metadata"]["timezone"])
        if re.fullmatch(r"u?int\d+|float(32|64)|bool", column["pandas_type"]):
            return pa.type_for_alias(column["pandas_type"])
    return None


def _key_values(texts: list[str | None], kind: Any) -> Any:
    """One key's value in each file. With no `kind`, the spelling of all the values decides."""
    known = set(texts) - {None}
    for spelling, candidate in _KEY_SPELLINGS.items():
        if kind is None and all(re.fullmatch(spelling, text or "") for text in known):
            kind = candidate
    values = pa.array(texts, pa.string())
    if kind is not None and pa.types.is_timestamp(kind):
        values = pc.replace_substring_regex(values, r"(\.\d{6})\d+", r"\1")
    return values if kind is None else values.cast(kind)


class ParquetSource(TypedSource):
    def __init__(self, path: Path, options: ReadOptions, large_cells: int) -> None:
        self.path = path
        self.files = _data_files(path)
        schemas = []
        rows = 0
        for file in self.files:
            with self._opened(file) as part:
                schemas.append(part.schema_arrow)
                rows += part.metadata.num_rows
        with damage_named(path, "Parquet"):
            schema = self._unified(schemas)
            self.keys = self._find_keys(schema)
        for name, values in self.keys.items():
            schema = schema if name in schema.names else schema.append(pa.field(name, values.type))
        super().__init__(path.name, schema, options)
        self.rows = rows
        self.is_large = rows * len(self.names) > large_cells
        if not self.is_large:
            self.keep()

    @contextlib.contextmanager
    def _opened(self, file: Path) -> Iterator[Any]:
        from pyarrow import parquet

        # In nanoseconds, the default, Spark's 9999-12-31 would wrap around to 1816.
        settings = {"buffer_size": 1 << 20, "pre_buffer": False, "coerce_int96_timestamp_unit": "us"}
        with damage_named(file, "Parquet"), parquet.ParquetFile(file, **settings) as part:
            yield part

    def _unified(self, schemas: list[Any]) -> Any:
        """The columns of all the files, each in a type that holds it in all of them."""
        plain = [
            pa.schema([field.with_type(plain_type(field.type)) for field in schema], schema.metadata)
            for schema in schemas
        ]
        try:
            return plain[0] if len(plain) == 1 else pa.unify_schemas(plain, promote_options="permissive")
        except pa.ArrowException as error:
            raise InputError(
                f"The files in `{self.path.name}` disagree on a column's type ({error}). "
                "Write them with one type."
            ) from error

    def _find_keys(self, schema: Any) -> dict[str, Any]:
        found = [_keys(file, self.path) for file in self.files]
        keys = {}
        for name in dict.fromkeys(name for each in found for name in each):
            texts = [each.get(name) for each in found]
            # Polars keeps a key in the files too, with its type, so the path matters only where one lacks it.
            kind = pa.string() if name in schema.names else _pandas_key_type(name, schema)
            keys[name] = _key_values(texts, kind)
        return keys

    def stored(self, names: list[str]) -> Iterator[Any]:
        # File by file: the scanner of Arrow's datasets reads ahead without a bound.
        for place, file in enumerate(self.files):
            with self._opened(file) as part:
                own = set(part.schema_arrow.names)
                for batch in part.iter_batches(_BATCH_ROWS, columns=[name for name in names if name in own]):
                    yield pa.record_batch({name: self._column(name, batch, place) for name in names})

    def _column(self, name: str, batch: Any, place: int) -> Any:
        if name in batch.schema.names:
            return as_type(batch[name], self.types[name])
        if name in self.keys:
            return pa.repeat(self.keys[name][place], len(batch)).cast(self.types[name])
        return pa.nulls(len(batch), self.types[name])
