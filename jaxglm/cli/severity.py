"""The columns of cost and of claim counts that `--severity` names."""

import pandas as pd

import jaxglm as jg
from jaxglm.data.opening import as_table
from jaxglm.design.roles import ratio_parts
from jaxglm.formula.syntax import Node
from jaxglm.formula.terms import Formula, parse_formula


def column_of(node: Node | None) -> str | None:
    return node.bare.value if node is not None and node.bare.kind == "name" else None


def severity_parts(severity: Formula) -> tuple[str | None, str]:
    """The columns of the cost, unless that is an expression, and of the number of claims."""
    parts = ratio_parts(severity.response)
    if parts is None or (count := column_of(parts[1])) is None:
        raise jg.InputError(
            "--severity needs the average claim as its response: the cost over the column that counts the "
            'claims, as in "cost / N ~ zone".'
        )
    return column_of(parts[0]), count


def with_zero_costs(policies: pd.DataFrame, severity: str) -> pd.DataFrame:
    """An empty cost is 0 where there is no claim. Otherwise the check would see only policies with claims."""
    table = as_table(policies)
    cost, count = severity_parts(parse_formula(severity, table.names))
    table.require(filter(None, (cost, count)))
    if cost is None:
        return policies
    is_empty = (policies[cost].isna() & (policies[count] == 0)).fillna(False)
    amounts = policies[cost]
    if not is_empty.any():
        return policies
    filled = (
        amounts.mask(is_empty, 0)
        if amounts.dtype.kind in "fiu"
        else amounts.astype(object).mask(is_empty, "0")
    )
    return policies.assign(**{cost: filled})
