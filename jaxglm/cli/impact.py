"""`jaxglm impact`."""

import argparse
from typing import Any

import pandas as pd

import jaxglm as jg
from jaxglm.cli.flags import new_command
from jaxglm.cli.prices import IN_A_FILE, add_cap, cap_of, file_or_column
from jaxglm.cli.queries import add_query_flags, query_of
from jaxglm.cli.reading import add_file, open_file
from jaxglm.cli.rows import add_row_output, with_kept
from jaxglm.cli.writing import check_outputs, write_together
from jaxglm.data.files.writing import writer_for
from jaxglm.display import Document


def add_command(commands: Any) -> None:
    purpose = "tell who pays more and who less under new prices"
    example = "tariff.json current.xlsx policies.csv --cap -10% 15% --by zone"
    parser = new_command(commands, "impact", _run, purpose, example)
    add = parser.add_argument
    add("new", metavar="NEW", help=f"{IN_A_FILE}, or a column of premiums")
    add("old", metavar="OLD", help="the prices in force, in any of those forms")
    add_cap(parser)
    add("--by", action="append", default=[], metavar="COLUMN", help="a table by this too; may be repeated")
    add("--exposure", metavar="COLUMN", help="for the tables, and for a rate table that names none")
    add("--unseen", default="raise", choices=("raise", "nan"), help="for a level that has no price")
    add_row_output(parser)
    add("--sql", metavar="PATH", help="write a query for the new premiums, after any cap")
    add_query_flags(parser)
    add_file(parser)


def _run(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.file, arguments.new, arguments.old], arguments.output, arguments.sql)
    if arguments.keep and not arguments.output:
        raise jg.InputError("--keep copies a column to the file of rows. Name that file with -o.")
    write = writer_for(arguments.output or "")
    cap = cap_of(arguments)
    table = open_file(arguments)
    keep = table.require(arguments.keep)
    new = file_or_column("NEW", arguments.new, table, arguments.exposure)
    old = file_or_column("OLD", arguments.old, table, arguments.exposure)
    changes = jg.impact(new, old, table, cap=cap, exposure=arguments.exposure, unseen=arguments.unseen)
    tables = [Document(f"By {column}", [], [("", changes.by(column))]).text() for column in arguments.by]
    rows = pd.DataFrame({"premium": changes.premium, "change": changes.change})
    write_together(
        {
            arguments.sql: lambda path: path.write_text(
                query_of(changes, arguments) + "\n", encoding="utf-8", newline=""
            ),
            arguments.output: lambda path: write(path, with_kept(table, keep, rows)),
        }
    )
    print(changes, *tables, sep="\n\n")
