"""A random effect as a term of the rate table: each group's bonus-malus, and a row for a new one."""

from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.keys import Key
from jaxglm.actuarial.tariff.rate_table import key_columns
from jaxglm.actuarial.totals import merged, sum_by
from jaxglm.data.labels import label_text
from jaxglm.formula.syntax import Node
from jaxglm.models.posterior import Posterior
from jaxglm.models.rows import RowSource

NEW_LEVEL = "(new level)"


def effect_figures(posterior: Posterior, source: RowSource | None) -> tuple[list[Any], pd.DataFrame]:
    """The labels, and a row of figures for each."""
    relativity = np.append(posterior.means, 1.0)
    table = pd.DataFrame({"relativity": relativity, "frequency": relativity, "severity": 1.0})
    if source is not None:
        grouping = posterior.grouping
        pieces = source.gather(
            lambda rows: sum_by(
                grouping.cells(rows.frame),
                {"exposure": rows.frame.counted(rows.exposure), "claims": rows.frame.counted(rows.claims)},
            )
        )
        table = table.join(merged(pieces).reset_index(drop=True)).fillna(0.0)
    return [*posterior.series().index, NEW_LEVEL], table


def _column(node: Node) -> str:
    return (node.children[0] if node.calls("factor", "as.factor") and len(node.children) == 1 else node).title


def effect_rows(title: str, posterior: Posterior, source: RowSource | None) -> pd.DataFrame:
    labels, figures = effect_figures(posterior, source)
    levels = [label_text(label) if isinstance(label, tuple) else label for label in labels]
    keys = []
    grouping = posterior.grouping
    for slot, (node, factor) in enumerate(
        zip(grouping.nodes, grouping.factors(posterior.cells), strict=True), 1
    ):
        known = [Key(_column(node), "label", factor.labels[code]) for code in factor.codes]
        keys.append(key_columns([*known, Key(_column(node), "otherwise")], slot))
    table = figures.assign(term=title, level=pd.Series(levels, dtype=object), rule="lookup", error=0.0)
    return pd.concat([table, *keys], axis=1)
