"""`jaxglm sql`."""

import argparse
from typing import Any

from jaxglm.cli.flags import new_command
from jaxglm.cli.prices import IN_A_FILE, add_typed_exposure, open_prices
from jaxglm.cli.queries import add_query_flags, query_of


def add_command(commands: Any) -> None:
    purpose = "print one SELECT that adds a tariff's premium, or a model's prediction, to a table"
    parser = new_command(commands, "sql", _run, purpose, "tariff.json --table quotes --dialect postgresql")
    parser.add_argument("tariff", metavar="TARIFF", help=IN_A_FILE)
    add_typed_exposure(parser)
    add_query_flags(parser)


def _run(arguments: argparse.Namespace) -> None:
    print(query_of(open_prices(arguments.tariff, arguments.exposure), arguments))
