"""The prices that a command is given, in a file or a column, and the cap on their changes."""

import argparse
from decimal import Decimal, InvalidOperation
from pathlib import Path

import pandas as pd

import jaxglm as jg
from jaxglm.actuarial.tariff.capping import Cap, as_cap
from jaxglm.actuarial.tariff.tariff import Tariff
from jaxglm.data.table import Table
from jaxglm.errors import nearest, warn

IN_A_FILE = "a saved tariff or model, or a rate table as CSV or Excel"
_START_BYTES = 64


def is_rate_table(name: str) -> bool:
    """A saved file is JSON, whatever its ending. A pipe can be read only once, so it is taken for one."""
    path = Path(name).expanduser()
    if path.suffix.lower() == ".json":
        return False
    if not path.is_file():
        return not path.exists()
    with open(path, "rb") as file:
        return not file.read(_START_BYTES).lstrip().startswith(b"{")


def add_typed_exposure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--exposure", metavar="COLUMN", help="for a rate table, in place of any that it names"
    )


def open_prices(name: str, exposure: str | None = None) -> jg.Fit | Tariff:
    if is_rate_table(name):
        return jg.read_tariff(name, exposure=exposure)
    if exposure is not None:
        raise jg.InputError(f"--exposure is for a rate table, and `{name}` has its own. Leave the flag out.")
    return jg.load(name)


def _names_no_exposure(prices: jg.Fit | Tariff) -> bool:
    return isinstance(prices, Tariff) and pd.isna(prices.rate_table().exposure_column.iloc[0])


def file_or_column(argument: str, name: str, table: Table, exposure: str | None) -> jg.Fit | Tariff | str:
    """`exposure` serves a rate table that names none. One that it names may be in other units, and stays."""
    path = Path(name).expanduser()
    if name in table.names:
        if path.is_file():
            raise jg.InputError(
                f"{argument} is `{name}`, which is both a column and a file. Write ./{name} for the file, "
                "or rename it to use the column."
            )
        return name
    if not path.exists():
        known = [*table.names, *(str(other) for other in path.parent.glob("*.*"))]
        raise jg.InputError(
            f"{argument} is `{name}`, which is neither a file nor a column. {nearest(name, known)}"
        )
    prices = open_prices(name)
    if not (is_rate_table(name) and _names_no_exposure(prices)):
        return prices
    if exposure is None:
        warn(f"`{name}` names no exposure, so it prices one unit for every row. Name one with --exposure.")
        return prices
    return open_prices(name, exposure)


def share(text: str) -> float:
    """As 15% or as 0.15. A bare 15 may mean either, and so is refused."""
    try:
        number = Decimal(text.removesuffix("%"))
    except InvalidOperation:
        number = Decimal("nan")
    if not number.is_finite() or abs(number) >= 1 and not text.endswith("%"):
        raise argparse.ArgumentTypeError(f"write a share as 15% or as 0.15, not {text!r}")
    return float(number / 100 if text.endswith("%") else number)


def add_cap(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--cap",
        nargs=2,
        type=lambda text: None if text.lower() == "none" else share(text),
        metavar=("LEAST", "GREATEST"),
        help="limit each policy's change, as in -10%% 15%% or -0.1 0.15, with `none` for no limit",
    )


def cap_of(arguments: argparse.Namespace) -> Cap | None:
    return None if arguments.cap is None else as_cap(arguments.cap)
