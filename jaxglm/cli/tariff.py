"""`jaxglm tariff`."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import jaxglm as jg
from jaxglm.actuarial.tariff.capping import Cap
from jaxglm.actuarial.tariff.tariff import Tariff
from jaxglm.cli.claims import add_claims_flags
from jaxglm.cli.flags import add_formula, new_command
from jaxglm.cli.model import add_model_flags, model_options
from jaxglm.cli.penalties import add_penalty_flags, neighbour_files
from jaxglm.cli.portfolio import Portfolio, read_portfolio
from jaxglm.cli.prices import IN_A_FILE, add_cap, cap_of, file_or_column, share
from jaxglm.cli.proposal import Proposal
from jaxglm.cli.reading import add_file
from jaxglm.cli.writing import check_outputs, folder_for_outputs, write_together
from jaxglm.data.files.writing_excel import require_xlsxwriter


class _Outputs(NamedTuple):
    save: str | None
    rates: str | None
    report: str | None


_USUAL_NAMES = _Outputs("tariff.json", "rates.xlsx", "report.html")


def add_command(commands: Any) -> None:
    purpose = "fit a tariff to a file of policies, and write it with its rate table and report"
    example = '"N ~ zone + distance" motor --exposure t --severity "cost / N ~ premium_class" -o review'
    parser = new_command(commands, "tariff", _run, purpose, example)
    parser.usage = "%(prog)s FORMULA FILE [flags]"
    add_formula(parser)
    add = parser.add_argument
    add("--severity", metavar="FORMULA", help="for the average claim, as in 'cost / N ~ zone'")
    add("--severity-family", metavar="NAME", help="(default: gamma)")

    add = parser.add_argument_group("outputs").add_argument
    add("-o", "--output", metavar="FOLDER", help=f"write {', '.join(map(str, _USUAL_NAMES))} in it")
    add("--save", metavar="PATH", help="write the tariff as JSON")
    add("--rates", metavar="PATH", help="write the rate table as .xlsx or .csv")
    add("--report", metavar="PATH", help="write the HTML report")

    review = parser.add_argument_group("the review")
    add = review.add_argument
    add(
        "--holdout",
        type=share,
        metavar="SHARE",
        help="the share of rows to keep out of the fit, such as 20%%",
    )
    add("--seed", type=int, help="of the hold-out and of a lasso's folds (default: 0)")
    add("--group", metavar="COLUMN", help="keeps its rows together in the hold-out and in a lasso's folds")
    add("--actual", metavar="COLUMN", help="each row's actual total (default: from the formulas)")
    add("--current", metavar="PRICES", help=f"{IN_A_FILE}, or a column of premiums")
    add("--prior", action="store_true", help="fit the changes from --current, which a lasso then shrinks")
    add_cap(review)

    prices = parser.add_argument_group("the prices")
    level = prices.add_mutually_exclusive_group().add_argument
    level("--rebalance", metavar="TOTAL", help="make the premiums sum to a number, a column, or `current`")
    level("--loading", type=float, default=1, metavar="FACTOR", help="multiply the base premium")
    add = prices.add_argument
    add("--digits", type=int, metavar="COUNT", help="round the relativities")
    add("--range", action="append", default=[], metavar="COLUMN=LOW:HIGH", help="widen a curve's table")
    add("--posterior", action="store_true", help="put each group's bonus-malus in the prices")

    add_claims_flags(parser)
    add_model_flags(parser)
    add_penalty_flags(parser, with_draws=False)
    add_file(parser)


def _check_flags(arguments: argparse.Namespace) -> None:
    for flag in ("prior", "cap"):
        if getattr(arguments, flag) and arguments.current is None:
            raise jg.InputError(f"--{flag} needs the prices in force. Give them with --current.")
    if arguments.severity_family and not arguments.severity:
        raise jg.InputError("--severity-family needs a formula. Give it with --severity.")
    if arguments.holdout is not None and not 0 < arguments.holdout < 1:
        raise jg.InputError("--holdout must lie between 0 and 100%. Leave it out to fit every row.")


def _outputs(arguments: argparse.Namespace) -> _Outputs:
    paths = [getattr(arguments, flag) for flag in _Outputs._fields]
    if arguments.output is not None:
        usual = [str(Path(arguments.output, str(name))) for name in _USUAL_NAMES]
        paths = [path or other for path, other in zip(paths, usual, strict=True)]
    outputs = _Outputs(*paths)
    inputs = [arguments.file, arguments.claims, arguments.current, *neighbour_files(arguments).values()]
    check_outputs([*inputs, *(arguments.start or [])], *outputs)
    if outputs.rates is not None and _is_workbook(outputs.rates):
        require_xlsxwriter()
    return outputs


def _is_workbook(path: str) -> bool:
    ending = Path(path).suffix.lower()
    if ending not in (".xlsx", ".csv"):
        raise jg.InputError(f"--rates writes Excel or CSV. End `{path}` in .xlsx or .csv.")
    return ending == ".xlsx"


def _current(arguments: argparse.Namespace, portfolio: Portfolio, proposal: Proposal) -> Tariff | str | None:
    if arguments.current is None:
        return None
    current = file_or_column("--current", arguments.current, portfolio.whole, proposal.exposure)
    return jg.tariff(current) if isinstance(current, jg.Fit) else current


def _review(arguments: argparse.Namespace, outputs: _Outputs, cap: Cap | None) -> list[object]:
    """Write the outputs, and give what is to be printed."""
    options = model_options(arguments, with_draws=False)
    portfolio = read_portfolio(arguments)
    proposal = Proposal(arguments, options, portfolio)
    actual = portfolio.whole.require([arguments.actual])[0] if arguments.actual else proposal.actual
    if actual is None and arguments.holdout:
        raise jg.InputError("Name with --actual the column of totals that the hold-out is to be checked on.")
    current = _current(arguments, portfolio, proposal)
    proposed = proposal.tariff(current)
    printed: list[object] = [proposed]
    title = "Tariff review"
    if arguments.holdout:
        printed.append(jg.validate(proposed, portfolio.checked, actual, unseen="nan"))
        title += f", on a hold-out of {100 * arguments.holdout:g}%"
    if current is not None:
        printed.append(jg.impact(proposed, current, portfolio.whole, cap=cap, unseen="nan"))
    write_together(
        {
            outputs.save: proposed.save,
            outputs.rates: proposed.to_excel
            if outputs.rates and _is_workbook(outputs.rates)
            else proposed.to_csv,
            outputs.report: lambda path: jg.report(
                proposed, path, portfolio.checked, title=title, current=current, actual=actual, cap=cap
            ),
        }
    )
    return printed


def _run(arguments: argparse.Namespace) -> None:
    _check_flags(arguments)
    cap = cap_of(arguments)
    with folder_for_outputs(arguments.output):
        outputs = _outputs(arguments)
        printed = _review(arguments, outputs, cap)
    closing = []
    if arguments.holdout is None:
        closing.append("No rows were held out of the fit. To check the tariff on some, add --holdout 20%.")
    if cap is not None:
        closing.append("The tariff's own rates are not capped. `jaxglm impact` gives the capped premiums.")
    if written := [path for path in outputs if path is not None]:
        closing.append(f"Wrote {', '.join(written)}.")
    print("\n\n".join([*map(str, printed), "\n".join(closing)]).rstrip())
