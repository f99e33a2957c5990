"""`jaxglm fit`."""

import argparse
from typing import Any

import jaxglm as jg
from jaxglm.cli.flags import BUS_EXAMPLE, add_formula, new_command
from jaxglm.cli.model import add_model_flags, fit_model, has_random_effect, model_options
from jaxglm.cli.penalties import add_penalty_flags, neighbour_files
from jaxglm.cli.reading import add_file, open_file
from jaxglm.cli.writing import check_outputs, write_together
from jaxglm.output.json_results import fit_json
from jaxglm.output.plot.canvas import require_matplotlib


def add_command(commands: Any) -> None:
    parser = new_command(commands, "fit", _run, "fit a model and print its summary", BUS_EXAMPLE)
    add_formula(parser)
    add = parser.add_argument
    add("--json", action="store_true", help="print the result as JSON")
    add("--save", metavar="PATH", help="write the model as JSON")
    add("--posterior", action="store_true", help="save each group's label and bonus-malus too")
    add("--report", metavar="PATH", help="write an HTML report")
    add_model_flags(parser)
    add_penalty_flags(parser)
    add_file(parser)


def _run(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.file, *neighbour_files(arguments).values()], arguments.save, arguments.report)
    options = model_options(arguments)
    if arguments.report:
        require_matplotlib()
    table = open_file(arguments)
    if (arguments.mixing or arguments.posterior) and not has_random_effect(arguments.formula, table):
        raise jg.InputError("--mixing and --posterior need `(1 | group)` in the formula.")
    fit = fit_model(arguments.formula, table, options, arguments.mixing)
    saving: dict[str, Any] = {"posterior": True} if arguments.posterior else {}
    write_together(
        {
            arguments.save: lambda path: fit.save(path, **saving),
            arguments.report: lambda path: jg.report(fit, path),
        }
    )
    print(fit_json(fit) if arguments.json else fit.summary())
