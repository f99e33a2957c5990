"""The table that a command works on: its FILE, and the flags for reading it."""

import argparse
import inspect
import os
from collections.abc import Callable
from typing import Any

import pandas as pd

import jaxglm as jg
from jaxglm.data.files.options import ReadOptions
from jaxglm.data.files.tables import open_table
from jaxglm.data.opening import as_table
from jaxglm.data.table import Table

_BUNDLED: dict[str, Callable[[], pd.DataFrame]] = {"bus": jg.datasets.bus, "motor": jg.datasets.motor}


def add_file(parser: argparse.ArgumentParser) -> None:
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


def _is_bundled(file: str) -> bool:
    return file in _BUNDLED and not os.path.isfile(file)


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name) for name in inspect.signature(ReadOptions).parameters}
    given["sep"] = "\t" if given["sep"] in ("tab", "\\t") else given["sep"]
    return {name: value for name, value in given.items() if value is not None}


def open_file(arguments: argparse.Namespace) -> Table:
    if _is_bundled(arguments.file):
        return as_table(_BUNDLED[arguments.file]())
    return open_table(arguments.file, ReadOptions(**_options(arguments)))


def read_whole_file(arguments: argparse.Namespace) -> pd.DataFrame:
    if _is_bundled(arguments.file):
        return _BUNDLED[arguments.file]()
    return jg.read_table(arguments.file, **_options(arguments))
