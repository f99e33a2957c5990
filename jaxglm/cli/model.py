"""The flags that describe a model, and its fit."""

import argparse
import os
from typing import Any

import jaxglm as jg
from jaxglm.cli.flags import named_levels, row_options
from jaxglm.cli.penalties import penalty_options
from jaxglm.data.table import Table
from jaxglm.engine.solvers.newton import STEP_TOLERANCE
from jaxglm.families.catalogue import FAMILIES
from jaxglm.families.links import LINKS
from jaxglm.families.mixing import MIXINGS
from jaxglm.formula.terms import parse_formula

_AS_GIVEN = (
    "family",
    "link",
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


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model of FORMULA").add_argument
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


def _base(given: list[str] | None) -> str | dict[str, str]:
    base = given or ["first"]
    if base in (["first"], ["largest"]):
        return base[0]
    return {name: levels[-1] for name, levels in named_levels("--base", base).items()}


def model_options(arguments: argparse.Namespace, with_draws: bool = True) -> dict[str, Any]:
    """Those arguments of `glm` and `glmm` that the flags give."""
    return {
        **{name: getattr(arguments, name) for name in _AS_GIVEN},
        **row_options(arguments),
        **penalty_options(arguments, with_draws),
        "start": _start(arguments.start),
        "base": _base(arguments.base),
    }


def has_random_effect(formula: str, table: Table) -> bool:
    return bool(parse_formula(formula, table.names).groups)


def fit_model(formula: str, table: Table, options: dict[str, Any], mixing: str | None = None) -> jg.Fit:
    if not has_random_effect(formula, table):
        return jg.glm(formula, table, **options)
    if options.keys() & {"penalty", "monotone", "restrict", "env"}:
        raise jg.InputError(
            "A lasso, --monotone, --restrict and --neighbours need a formula without `(1 | group)`."
        )
    return jg.glmm(formula, table, mixing=mixing or "normal", **options)
