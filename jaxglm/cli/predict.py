"""`jaxglm predict`."""

import argparse
import os
import sys
from typing import Any

import jaxglm as jg
from jaxglm.actuarial.tariff.tariff import Tariff
from jaxglm.cli.flags import new_command
from jaxglm.cli.prices import IN_A_FILE, add_typed_exposure, is_rate_table, open_prices
from jaxglm.cli.reading import add_file, open_file
from jaxglm.cli.rows import add_row_output, with_kept
from jaxglm.cli.writing import check_outputs
from jaxglm.data.files.writing import print_csv, writer_for


def add_command(commands: Any) -> None:
    purpose = "predict from a model or a tariff, as CSV with a line for each row"
    parser = new_command(commands, "predict", _run, purpose, "model.json new.csv --keep policy")
    add = parser.add_argument
    add("model", metavar="MODEL", help=IN_A_FILE)
    add_typed_exposure(parser)
    add(
        "--type",
        default="response",
        choices=("response", "link", "rate", "count", "zero", "dispersion"),
        help="rate is per unit of exposure; the last three are parts of a model with further formulas",
    )
    add("--se", action="store_true", help="add the standard error and a 95%% interval")
    add("--unseen", default="raise", choices=("raise", "nan"), help="for a level that the fit did not see")
    add("--posterior", action="store_true", help="multiply in each group's bonus-malus")
    add_row_output(parser)
    add_file(parser)


def _open_model(name: str, exposure: str | None) -> jg.Fit | Tariff:
    try:
        return open_prices(name, exposure)
    except jg.InputError as error:
        if not (os.path.isfile(name) and is_rate_table(name)):
            raise
        # MODEL and FILE are easily swapped, and an error about a rate table's header would then puzzle.
        raise jg.InputError(
            f"`{name}` is not a saved jaxglm model, so it was read as a rate table. {error}"
        ) from None


def _run(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.file, arguments.model], arguments.output)
    write = writer_for(arguments.output) if arguments.output else None
    fit = _open_model(arguments.model, arguments.exposure)
    table = open_file(arguments)
    keep = table.require(arguments.keep)
    if arguments.posterior and not isinstance(fit, jg.MixedFit):
        raise jg.InputError("--posterior needs a model with a random effect.")
    more: dict[str, Any] = {"posterior": True} if arguments.posterior else {}
    found = fit.predict(table, arguments.type, arguments.se, arguments.unseen, **more)
    found = found if arguments.se else found.to_frame("prediction")
    pieces = with_kept(table, keep, found)
    if write is None:
        print_csv(sys.stdout, pieces)
    else:
        write(arguments.output, pieces)
