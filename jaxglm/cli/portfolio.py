"""The policies of `jaxglm tariff`: all of them, those to fit, and those to check on."""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxglm as jg
from jaxglm.cli.claims import with_claims
from jaxglm.cli.reading import open_file, read_whole_file
from jaxglm.cli.severity import with_zero_costs
from jaxglm.data.opening import as_table
from jaxglm.data.table import Table
from jaxglm.design.column_types import learn_types
from jaxglm.design.selection import Selection
from jaxglm.errors import warn
from jaxglm.formula.evaluate import Evaluator, Scope
from jaxglm.formula.usage import column_uses


class Portfolio(NamedTuple):
    """Without a hold-out, the three tables are one. `notes` are for the tariff to keep."""

    whole: Table
    fitted: Table
    checked: Table
    notes: list[str]


def _subset(policies: pd.DataFrame, condition: str) -> pd.DataFrame:
    """The rows that a fit's `subset` would take. The hold-out and the report must leave out the same."""
    table = as_table(policies)
    selection = Selection.resolve(table, condition, None)
    scope = Scope().extended(selection.nodes, table.names, None)
    uses = column_uses(scope, selection.nodes, [], [])
    blocks = learn_types(table.blocks(uses), uses).blocks
    is_out = blocks.gather(lambda block: np.logical_or(*selection.condition(Evaluator(scope, block))))
    chosen = policies[~np.concatenate(is_out)]
    if chosen.empty:
        raise jg.InputError(f"No row has `{condition}`. Change --subset.")
    return chosen


def read_portfolio(arguments: argparse.Namespace) -> Portfolio:
    if arguments.claims is None and (arguments.key or arguments.amount):
        raise jg.InputError("--key and --amount describe a file of claims. Name it with --claims.")
    if not (arguments.claims or arguments.severity or arguments.subset or arguments.holdout):
        table = open_file(arguments)
        return Portfolio(table, table, table, [])
    policies = read_whole_file(arguments)
    notes: list[str] = []
    if arguments.claims is not None:
        policies, notes = with_claims(policies, arguments)
        for note in notes:
            warn(note)
    if arguments.severity:
        policies = with_zero_costs(policies, arguments.severity)
    if arguments.subset:
        count = len(policies)
        policies = _subset(policies, arguments.subset)
        notes.append(f"Only the {len(policies):,} rows of {count:,} with `{arguments.subset}` were used.")
    whole = as_table(policies)
    if arguments.holdout is None:
        return Portfolio(whole, whole, whole, notes)
    seed = arguments.seed or 0
    fitted, held = jg.split(policies, arguments.holdout, seed, group=arguments.group)
    notes.append(
        f"The tariff was fitted to {len(fitted):,} rows. The other {len(held):,} were held out at random, "
        f"with the seed {seed}."
    )
    return Portfolio(whole, as_table(fitted), as_table(held), notes)
