"""Results with a line for each row of FILE, beside the columns that `--keep` copies."""

import argparse
from collections.abc import Iterator

import pandas as pd

import jaxglm as jg
from jaxglm.data.long_integers import exact_values
from jaxglm.data.table import Block, Table
from jaxglm.runtime.parts import Parts


def add_row_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--keep",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a column to copy to the result; may be repeated",
    )
    add(
        "-o",
        "--output",
        metavar="PATH",
        help="write the rows to a .csv, .tsv, .csv.gz, .xlsx or .parquet file",
    )


def _beside(kept: Parts[Block], found: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Each block of the kept columns, with its rows' predictions."""
    for block in map(kept.load, range(len(kept))):
        columns = {name: exact_values(array) for name, array in block.arrays.items()}
        yield pd.DataFrame(columns, block.index).join(found)


def with_kept(table: Table, keep: list[str], found: pd.DataFrame) -> Iterator[pd.DataFrame]:
    if clashes := set(found.columns) & set(keep):
        raise jg.InputError(
            f"--keep names `{min(clashes)}`, which is also a column of the result. Rename it."
        )
    return _beside(table.verbatim(keep).blocks(keep), found)
