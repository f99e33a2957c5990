"""JSON with a record for each row: one to a line, or all in an array."""

import json
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.streams import as_text, damage_named, settle_encoding
from jaxglm.errors import InputError


def _from_lines(content: bytes) -> Any:
    from pyarrow import json as arrow_json

    table = arrow_json.read_json(pa.py_buffer(content))
    # Arrow takes some text for dates. It stays text here, as it does in every other kind of file.
    dates = [field.with_type(pa.string()) for field in table.schema if pa.types.is_timestamp(field.type)]
    if not dates:
        return table
    parsing = arrow_json.ParseOptions(explicit_schema=pa.schema(dates))
    return arrow_json.read_json(pa.py_buffer(content), parse_options=parsing).select(table.column_names)


def read_json(path: Path, options: ReadOptions) -> Any:
    with as_text(path, settle_encoding(path, options.encoding)) as stream:
        text = stream.read().lstrip()
    with damage_named(path, "JSON", "Give each row a record, and each column one type."):
        if text.startswith("["):
            table = pa.Table.from_struct_array(pa.array(json.loads(text)))
        else:
            table = _from_lines(text.encode())
    if len(table) == 1 and all(pa.types.is_nested(field.type) for field in table.schema):
        raise InputError(
            f"`{path.name}` is JSON, but has no record for each row. Save it as JSON Lines or CSV."
        )
    return table
