"""`jaxglm sql`."""

import argparse
from typing import Any

import jaxglm as jg


def add_command(commands: Any) -> None:
    sql = commands.add_parser(
        "sql",
        help="write a saved tariff as a query",
        description="Print one SELECT that adds a saved tariff's premium to a table of policies.",
        epilog="example: jaxglm sql tariff.json --table quotes --dialect postgresql",
    )
    sql.set_defaults(run=_run)
    sql.add_argument("tariff", metavar="TARIFF", help="a file from `Tariff.save`")
    sql.add_argument("--table", default="policies", help="a table or view (default: %(default)s)")
    sql.add_argument("--schema", help="the table's schema")
    sql.add_argument("--dialect", default="sqlite", help="sqlite (the default), duckdb or postgresql")
    sql.add_argument("--name", default="premium", help="of the new column (default: %(default)s)")


def _run(arguments: argparse.Namespace) -> None:
    tariff = jg.load(arguments.tariff)
    if isinstance(tariff, jg.Fit):
        raise jg.InputError(f"`{arguments.tariff}` holds a fit. Save a tariff: jg.tariff(fit).save(path).")
    table = (arguments.schema, arguments.table) if arguments.schema else arguments.table
    print(tariff.to_sql(table, arguments.dialect, name=arguments.name))
