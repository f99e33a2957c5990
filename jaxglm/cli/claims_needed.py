"""`jaxglm claims-needed`."""

import argparse
from typing import Any

import jaxglm as jg
from jaxglm.cli.flags import BUS_EXAMPLE, add_formula, named_levels, new_command, row_options
from jaxglm.cli.reading import add_file, open_file
from jaxglm.output.json_results import need_json


def add_command(commands: Any) -> None:
    purpose = "tell whether the data can carry a tariff"
    parser = new_command(commands, "claims-needed", _run, purpose, BUS_EXAMPLE)
    add_formula(parser)
    add = parser.add_argument
    add("--json", action="store_true", help="print the result as JSON")
    add(
        "--tolerance",
        type=float,
        default=0.1,
        help="the error allowed in each cell's frequency (default: 0.1)",
    )
    add("--probability", type=float, default=0.95, help="of staying within it (default: 0.95)")
    add(
        "--excuse",
        action="append",
        default=[],
        metavar="COLUMN=LEVEL",
        help="need not be rated so well; may be repeated",
    )
    add_file(parser)


def _run(arguments: argparse.Namespace) -> None:
    options = {"excuse": named_levels("--excuse", arguments.excuse), **row_options(arguments)}
    need = jg.claims_needed(
        arguments.formula, open_file(arguments), arguments.tolerance, arguments.probability, **options
    )
    print(need_json(need) if arguments.json else need)
