"""The command line. Results go to standard output, and messages to standard error."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxglm as jg
from jaxglm.families.catalogue import FAMILIES
from jaxglm.families.links import LINKS

_BUNDLED = {"bus": jg.datasets.bus, "motor": jg.datasets.motor}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxglm: error: {message}. See `{self.prog} --help`.\n")


def _data(name: str) -> Any:
    return _BUNDLED[name]() if name in _BUNDLED and not os.path.exists(name) else name


def _fit(arguments: argparse.Namespace) -> None:
    names = ("family", "link", "weights", "exposure", "power", "alpha", "base", "missing")
    print(
        jg.glm(arguments.formula, _data(arguments.file), **{name: getattr(arguments, name) for name in names})
    )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxglm", description=jg.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxglm {jg.__version__}")
    fit = parser.add_subparsers(required=True, metavar="COMMAND").add_parser("fit", help="fit a model")
    fit.add_argument("formula", metavar="FORMULA")
    fit.add_argument("file", metavar="FILE", help="a CSV file, or a bundled data set: bus or motor")
    fit.add_argument("--family", default="poisson", choices=FAMILIES)
    fit.add_argument("--link", choices=LINKS)
    fit.add_argument("--weights", metavar="COLUMN")
    fit.add_argument("--exposure", metavar="COLUMN")
    fit.add_argument("--power", type=float)
    fit.add_argument("--alpha", type=float)
    fit.add_argument("--base", default="first", choices=("first", "largest"))
    fit.add_argument("--missing", default="drop", choices=("drop", "raise"))
    fit.set_defaults(run=_fit)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", jg.FitWarning)
            warnings.showwarning = lambda message, *_, **__: print(
                f"jaxglm: warning: {message}", file=sys.stderr
            )
            arguments.run(arguments)
    except (jg.InputError, OSError) as error:
        print(f"jaxglm: error: {str(error).splitlines()[0]}", file=sys.stderr)
        return 1
    return 0
