"""What the commands' parsers share."""

import argparse
from collections.abc import Callable
from typing import Any

import jaxglm as jg

BUS_EXAMPLE = '"claims ~ zone + bus_age + offset(log(duration))" bus'


def new_command(
    commands: Any, name: str, run: Callable[[argparse.Namespace], None], purpose: str, example: str
) -> argparse.ArgumentParser:
    description = purpose[0].upper() + purpose[1:] + "."
    parser = commands.add_parser(
        name, help=purpose, description=description, epilog=f"example: jaxglm {name} {example}"
    )
    parser.set_defaults(run=run)
    return parser


def add_formula(parser: argparse.ArgumentParser) -> None:
    """With the flags that say how its rows count."""
    add = parser.add_argument
    add("formula", metavar="FORMULA", help="an R formula, in quotes")
    add("--exposure", metavar="COLUMN", help="the same as offset(log(COLUMN))")
    add("--weights", metavar="COLUMN", help="prior weights")
    add("--freq-weights", metavar="COLUMN", help="how often each row occurs")
    add("--offset", metavar="EXPRESSION", help="the same as offset(EXPRESSION)")
    add("--subset", metavar="CONDITION", help="the rows to use, such as 'claims > 0'")


def row_options(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("exposure", "weights", "freq_weights", "offset", "subset")
    return {name: getattr(arguments, name) for name in names}


def named_levels(option: str, pairs: list[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for pair in pairs:
        name, equals, level = pair.partition("=")
        if not equals:
            raise jg.InputError(f"{option} takes COLUMN=LEVEL, not {pair!r}.")
        found.setdefault(name, []).append(level)
    return found
