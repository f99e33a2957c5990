"""The deviance on the rows outside one fold, and on those inside it, from one pass."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxglm.engine.matrix.chunks import Columns
from jaxglm.engine.matrix.sweep import RowTerms
from jaxglm.engine.objectives.likelihood import row_derivatives
from jaxglm.families.base import Family


@dataclass(frozen=True)
class FoldScoring:
    """Sums the deviance and the score, and `with_weights` X'WX too. Shared numbers: the family's parameters,
    and the fold.

    If it `holds_out` that fold, each row's is in the first auxiliary column, and its deviance and score come
    second.
    """

    family: Family
    with_weights: bool
    holds_out: bool

    def __call__(self, eta: Array, rows: Columns, shared: Any) -> RowTerms:
        theta, fold = shared
        family = self.family
        row = row_derivatives(family, eta, rows.response, rows.weight, theta)
        deviance = family.deviance(rows.response, family.link.mean(eta), rows.weight, theta)
        weight = jnp.maximum(row.observed, 0.0) if family.is_log_concave else row.expected
        if not self.holds_out:
            return RowTerms((deviance,), (row.score,), weight if self.with_weights else None)
        is_out = rows.aux_columns[0] == fold

        def apart(column: Array) -> tuple[Array, Array]:
            return jnp.where(is_out, 0.0, column), jnp.where(is_out, column, 0.0)

        return RowTerms(apart(deviance), apart(row.score), apart(weight)[0] if self.with_weights else None)
