"""The `jaxglm` program. Results go to standard output, and messages to standard error."""

import argparse
import functools
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxglm as jg
from jaxglm.cli import check_device, claims_needed, fit, impact, predict, sql, tariff

_COMMANDS = (tariff, impact, fit, predict, sql, claims_needed, check_device)
# A shell's exit statuses for SIGINT and SIGPIPE.
_INTERRUPTED = 130
_BROKEN_PIPE = 141


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Otherwise argparse takes a value such as -10% for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxglm: error: {message}. See `{self.prog} --help`.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxglm", description=jg.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxglm {jg.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in _COMMANDS:
        command.add_command(commands)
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
    # A tariff's table, report and workbook can each raise the same warning.
    warn_once = functools.cache(functools.partial(_tell, "warning"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", jg.FitWarning)
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            arguments.run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (jg.InputError, OSError, ImportError, check_device.Failed) as error:
        _tell("error", str(error).partition("\n")[0])
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0
