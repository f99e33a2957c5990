"""The flags that say where a query will run."""

import argparse
from typing import Any


def add_query_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the query").add_argument
    add("--table", default="policies", help="a table or view (default: %(default)s)")
    add("--schema", help="the table's schema")
    add("--dialect", default="sqlite", help="sqlite (the default), duckdb or postgresql")
    add("--name", help="of the new column (default: premium, or prediction for a model)")


def query_of(source: Any, arguments: argparse.Namespace) -> str:
    """`source` is a tariff, a fit or an impact."""
    table = (arguments.schema, arguments.table) if arguments.schema else arguments.table
    named = {} if arguments.name is None else {"name": arguments.name}
    return source.to_sql(table, arguments.dialect, **named)
