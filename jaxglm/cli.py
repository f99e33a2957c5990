"""The command line. Results go to standard output, and messages to standard error."""

import argparse
import inspect
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

import jaxglm as jg
from jaxglm.cli_penalties import add_penalty_flags, neighbour_files, penalty_options
from jaxglm.data.atomic import output_path
from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.tables import open_table
from jaxglm.data.files.writing import print_csv, writer_for
from jaxglm.data.long_integers import exact_values
from jaxglm.data.opening import as_table
from jaxglm.data.table import Block, Table
from jaxglm.engine.solvers.newton import STEP_TOLERANCE
from jaxglm.families.catalogue import FAMILIES
from jaxglm.families.links import LINKS
from jaxglm.families.mixing import MIXINGS
from jaxglm.formula.terms import parse_formula
from jaxglm.output.device_check import DEFAULT_ROWS, check_device
from jaxglm.output.json_results import fit_json, need_json
from jaxglm.output.plot.canvas import require_matplotlib
from jaxglm.runtime.parts import Parts

_BUNDLED: dict[str, Callable[[], pd.DataFrame]] = {"bus": jg.datasets.bus, "motor": jg.datasets.motor}
_BUS = '"claims ~ zone + bus_age + offset(log(duration))" bus'
_ROW_OPTIONS = ("offset", "subset", "freq_weights")
# A shell's exit statuses for SIGINT and SIGPIPE.
_INTERRUPTED = 130
_BROKEN_PIPE = 141


class _Failed(Exception):
    """A check ran, and found a fault."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxglm: error: {message}. See `{self.prog} --help`.\n")


def _table(arguments: argparse.Namespace) -> Table:
    if arguments.file in _BUNDLED and not os.path.isfile(arguments.file):
        return as_table(_BUNDLED[arguments.file]())
    given = {name: getattr(arguments, name) for name in inspect.signature(ReadOptions).parameters}
    given["sep"] = "\t" if given["sep"] in ("tab", "\\t") else given["sep"]
    return open_table(
        arguments.file, ReadOptions(**{name: value for name, value in given.items() if value is not None})
    )


def _check_outputs(inputs: list[str], *outputs: str | None) -> None:
    """Before any work is done."""
    taken = [Path(path).expanduser().resolve() for path in inputs]
    for path in (output_path(output) for output in outputs if output is not None):
        if path in taken:
            raise jg.InputError(
                f"`{path.name}` is already used by this command, and would be overwritten. "
                "Choose another name."
            )
        taken.append(path)


def _levels(option: str, pairs: list[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for pair in pairs:
        name, equals, level = pair.partition("=")
        if not equals:
            raise jg.InputError(f"{option} takes COLUMN=LEVEL, not {pair!r}.")
        found.setdefault(name, []).append(level)
    return found


def _start(values: list[str] | None) -> jg.Fit | dict[str, float] | list[float] | None:
    """A saved model, NAME=VALUE pairs, or all the values with commas between them."""
    if values is None:
        return None
    if len(values) == 1 and os.path.isfile(values[0]):
        start = jg.load(values[0])
        if not isinstance(start, jg.Fit):
            raise jg.InputError(f"--start needs a saved model, and `{values[0]}` is a tariff.")
        return start
    try:
        if len(values) == 1 and "=" not in values[0]:
            return [float(number) for number in values[0].split(",")]
        # A coefficient's name may itself hold `=`, as `I(age >= 50)` does.
        return {name: float(number) for name, number in (pair.rsplit("=", 1) for pair in values)}
    except ValueError:
        raise jg.InputError(
            "--start takes a saved model's file, NAME=VALUE, or numbers with commas between them, not "
            f"{' '.join(values)!r}."
        ) from None


def _fit(arguments: argparse.Namespace) -> None:
    _check_outputs([arguments.file, *neighbour_files(arguments).values()], arguments.save, arguments.report)
    penalties = penalty_options(arguments)
    if arguments.report:
        require_matplotlib()
    table = _table(arguments)
    base = arguments.base or ["first"]
    names = (
        "family",
        "link",
        "weights",
        "exposure",
        "alpha",
        "power",
        "zero",
        "hurdle",
        "dispersion",
        "missing",
        "solver",
        "device",
        "tol",
        "max_iter",
    )
    options = {name: getattr(arguments, name) for name in (*names, *_ROW_OPTIONS)}
    options["start"] = _start(arguments.start)
    options["base"] = (
        base[0]
        if base in (["first"], ["largest"])
        else {name: levels[-1] for name, levels in _levels("--base", base).items()}
    )
    is_mixed = bool(parse_formula(arguments.formula, table.names).groups)
    if not is_mixed and (arguments.mixing or arguments.posterior):
        raise jg.InputError("--mixing and --posterior need `(1 | group)` in the formula.")
    if is_mixed and penalties:
        raise jg.InputError(
            "A lasso, --monotone, --restrict and --neighbours need a formula without `(1 | group)`."
        )
    if is_mixed:
        fit: Any = jg.glmm(arguments.formula, table, mixing=arguments.mixing or "normal", **options)
    else:
        fit = jg.glm(arguments.formula, table, **options, **penalties)
    if arguments.save:
        fit.save(arguments.save, **({"posterior": True} if arguments.posterior else {}))
    if arguments.report:
        jg.report(fit, arguments.report)
    print(fit_json(fit) if arguments.json else fit.summary())


def _predict(arguments: argparse.Namespace) -> None:
    _check_outputs([arguments.file, arguments.model], arguments.output)
    write = writer_for(arguments.output) if arguments.output else None
    fit = jg.load(arguments.model)
    table = _table(arguments)
    keep = table.require(arguments.keep)
    if arguments.posterior and not isinstance(fit, jg.MixedFit):
        raise jg.InputError("--posterior needs a model with a random effect.")
    more: dict[str, Any] = {"posterior": True} if arguments.posterior else {}
    found = fit.predict(table, arguments.type, arguments.se, arguments.unseen, **more)
    found = found if arguments.se else found.to_frame("prediction")
    if clashes := set(found.columns) & set(keep):
        raise jg.InputError(
            f"--keep names `{min(clashes)}`, which is also a column of the result. Rename it."
        )
    pieces = _beside(table.verbatim(keep).blocks(keep), found)
    if write is None:
        print_csv(sys.stdout, pieces)
    else:
        write(arguments.output, pieces)


def _sql(arguments: argparse.Namespace) -> None:
    tariff = jg.load(arguments.tariff)
    if isinstance(tariff, jg.Fit):
        raise jg.InputError(f"`{arguments.tariff}` holds a fit. Save a tariff: jg.tariff(fit).save(path).")
    table = (arguments.schema, arguments.table) if arguments.schema else arguments.table
    print(tariff.to_sql(table, arguments.dialect, name=arguments.name))


def _beside(kept: Parts[Block], found: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Each block of the kept columns, with its rows' predictions."""
    for block in map(kept.load, range(len(kept))):
        columns = {name: exact_values(array) for name, array in block.arrays.items()}
        yield pd.DataFrame(columns, block.index).join(found)


def _claims_needed(arguments: argparse.Namespace) -> None:
    options = {
        "excuse": _levels("--excuse", arguments.excuse),
        "exposure": arguments.exposure,
        "weights": arguments.weights,
        **{name: getattr(arguments, name) for name in _ROW_OPTIONS},
    }
    need = jg.claims_needed(
        arguments.formula, _table(arguments), arguments.tolerance, arguments.probability, **options
    )
    print(need_json(need) if arguments.json else need)


def _check_device(arguments: argparse.Namespace) -> None:
    if not check_device(arguments.device, arguments.rows):
        raise _Failed(f"Not every fit on {arguments.device} agrees with the CPU's. Please send in the table.")


def _command(
    commands: Any, name: str, run: Callable[[argparse.Namespace], None], purpose: str, example: str
) -> argparse.ArgumentParser:
    description = purpose[0].upper() + purpose[1:] + "."
    parser = commands.add_parser(
        name, help=purpose, description=description, epilog=f"example: jaxglm {name} {example}"
    )
    parser.set_defaults(run=run)
    if run is _predict:
        parser.add_argument("model", metavar="MODEL", help="a saved model or tariff")
    else:
        parser.add_argument("formula", metavar="FORMULA", help="an R formula, in quotes")
        parser.add_argument("--exposure", metavar="COLUMN", help="the same as offset(log(COLUMN))")
        parser.add_argument("--weights", metavar="COLUMN", help="prior weights")
        parser.add_argument("--freq-weights", metavar="COLUMN", help="how often each row occurs")
        parser.add_argument("--offset", metavar="EXPRESSION", help="the same as offset(EXPRESSION)")
        parser.add_argument("--subset", metavar="CONDITION", help="the rows to use, such as 'claims > 0'")
        parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument(
        "file", metavar="FILE", help="CSV, TSV, Excel or Parquet; or the bundled data `bus` or `motor`"
    )
    ambiguous = parser.add_argument_group("reading FILE, where it is ambiguous")
    reading = ambiguous.add_argument
    reading("--sep", help="the separator: a character, or `tab`")
    reading("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    reading("--encoding", help="such as utf-8 or cp1250")
    reading("--header", type=int, metavar="LINE", help="the header's line, from 1")
    reading("--sheet", help="a sheet's name, or its number from 1")
    reading("--skip", type=int, action="append", metavar="LINE", help="a line to leave out; may be repeated")
    reading("--na", action="append", metavar="MARK", help="text that means missing; may be repeated")
    reading("--text", action="append", metavar="COLUMN", help="a column to keep as text; may be repeated")
    dates = ambiguous.add_mutually_exclusive_group().add_argument
    dates("--dayfirst", action="store_const", const=True, help="01/02/2024 is 1 February")
    dates("--monthfirst", action="store_const", const=False, dest="dayfirst", help="01/02/2024 is 2 January")
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxglm", description=jg.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxglm {jg.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    fitting = _command(commands, "fit", _fit, "fit a model and print its summary", _BUS)
    add = fitting.add_argument
    add(
        "--family",
        default="poisson",
        metavar="NAME",
        help=f"{', '.join(FAMILIES)} (default: poisson)",
    )
    add("--link", metavar="NAME", help=f"{', '.join(LINKS)}, or a power such as power(1/3)")
    add("--power", type=float, help="fix Tweedie's power")
    add("--alpha", type=float, help="fix the negative binomial's alpha")
    add("--zero", metavar="FORMULA", help="for the chance of an extra zero, such as '~ 1' or '~ age'")
    add("--hurdle", metavar="FORMULA", help="for the chance of a zero, with truncated counts above it")
    add("--dispersion", metavar="FORMULA", help="for the dispersion, or the negative binomial's alpha")
    add("--mixing", choices=MIXINGS, help="the distribution of a lone (1 | group) (default: normal)")
    add(
        "--base", action="append", help="first (the default), largest, or COLUMN=LEVEL, which may be repeated"
    )
    add(
        "--missing",
        default="drop",
        choices=("drop", "raise"),
        help="for rows with missing values (default: drop)",
    )
    add("--solver", default="auto", choices=("auto", "newton", "lbfgs"), help="(default: auto)")
    add(
        "--start",
        action="append",
        help="a saved model, all the coefficients with commas, or NAME=VALUE, which may be repeated",
    )
    add("--tol", type=float, default=STEP_TOLERANCE, help="the step at which to stop (default: %(default)s)")
    add("--max-iter", type=int, metavar="COUNT", help="the most steps that the solver may take")
    add("--device", help="such as cpu or gpu:0")
    add("--save", metavar="PATH", help="write the model as JSON")
    add("--posterior", action="store_true", help="save each group's label and bonus-malus too")
    add("--report", metavar="PATH", help="write an HTML report")
    add_penalty_flags(fitting)

    add = _command(
        commands,
        "predict",
        _predict,
        "predict from a saved model, as CSV with a line for each row",
        "model.json new.csv --keep policy",
    ).add_argument
    add(
        "--type",
        default="response",
        choices=("response", "link", "rate", "count", "zero", "dispersion"),
        help="rate is per unit of exposure; the last three are parts of a model with further formulas",
    )
    add("--se", action="store_true", help="add the standard error and a 95%% interval")
    add("--unseen", default="raise", choices=("raise", "nan"), help="for a level that the fit did not see")
    add("--posterior", action="store_true", help="multiply in each group's bonus-malus")
    add(
        "--keep",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a column to copy to the result; may be repeated",
    )
    add("-o", "--output", metavar="PATH", help="write a .csv, .tsv, .csv.gz, .xlsx or .parquet file")

    add = _command(
        commands, "claims-needed", _claims_needed, "tell whether the data can carry a tariff", _BUS
    ).add_argument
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

    sql = commands.add_parser(
        "sql",
        help="write a saved tariff as a query",
        description="Print one SELECT that adds a saved tariff's premium to a table of policies.",
        epilog="example: jaxglm sql tariff.json --table quotes --dialect postgresql",
    )
    sql.set_defaults(run=_sql)
    sql.add_argument("tariff", metavar="TARIFF", help="a file from `Tariff.save`")
    sql.add_argument("--table", default="policies", help="a table or view (default: %(default)s)")
    sql.add_argument("--schema", help="the table's schema")
    sql.add_argument("--dialect", default="sqlite", help="sqlite (the default), duckdb or postgresql")
    sql.add_argument("--name", default="premium", help="of the new column (default: %(default)s)")

    check = commands.add_parser(
        "check-device",
        help="check a GPU's results against the CPU's, and time both",
        description="Fit simulated models on a device and on the CPU, and print a Markdown table to send in.",
        epilog="example: jaxglm check-device --device gpu:0",
    )
    check.set_defaults(run=_check_device)
    check.add_argument("--device", default="gpu", help="such as gpu:0 or cpu (default: gpu)")
    check.add_argument("--rows", type=int, default=DEFAULT_ROWS, help="of each model (default: %(default)s)")
    return parser


def _tell(kind: str, message: object) -> None:
    print(f"jaxglm: {kind}: {message}", file=sys.stderr)


def _prepare_output() -> None:
    """A file or a pipe gets UTF-8 and untranslated line ends, whatever the system's habits."""
    if not isinstance(sys.stdout, io.TextIOWrapper):
        return
    if sys.stdout.isatty():
        sys.stdout.reconfigure(errors="backslashreplace")
    else:
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    _prepare_output()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", jg.FitWarning)
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            arguments.run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (jg.InputError, OSError, ImportError, _Failed) as error:
        _tell("error", str(error).partition("\n")[0])
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0
