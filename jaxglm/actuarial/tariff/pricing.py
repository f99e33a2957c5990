"""A tariff's premiums for the rows of a table."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.random_effect import Effect, adjusting
from jaxglm.data.opening import as_table
from jaxglm.data.table import Table
from jaxglm.models.model import Model
from jaxglm.models.predict import Request, normal_quantile, predict_blocks
from jaxglm.runtime.parts import Parts


@dataclass(frozen=True)
class Pricer:
    """`adjusted` applies the changes made by hand to each block's fitted premiums, if there are any."""

    models: Sequence[Model]
    effects: Sequence[Effect]
    level: float
    adjusted: Callable[[Parts[Any], Table], Parts[Any]] | None

    def predict(self, data: Any, type: str, se: bool, unseen: str) -> pd.Series | pd.DataFrame:
        table = as_table(data)
        return table.assemble(self.premiums(table, type, se, unseen), lambda premium: premium)

    def premiums(self, table: Table, type: str, se: bool, unseen: str) -> Parts[Any]:
        of_claims = adjusting(self.effects, "frequency", Request(type, se, unseen))
        of_sizes = adjusting(self.effects, "severity", Request("rate", se, unseen))
        claims = predict_blocks(self.models[0], table, of_claims)
        sizes = [predict_blocks(model, table, of_sizes) for model in self.models[1:]]
        premiums = claims.map(functools.partial(_premium, normal_quantile(self.level)), *sizes)
        return premiums if self.adjusted is None else self.adjusted(premiums, table)


def _premium(
    quantile: float, claims: pd.Series | pd.DataFrame, size: pd.Series | pd.DataFrame | None = None
) -> pd.Series | pd.DataFrame:
    if size is None:
        if claims.ndim == 1:
            return claims.rename("premium")
        size = claims.assign(estimate=1.0, se=0.0)
    if claims.ndim == 1:
        return (claims * size).rename("premium")
    spread = np.hypot(claims.se / claims.estimate, size.se / size.estimate)
    premium = claims.estimate * size.estimate
    spread = spread.where(premium != 0, claims.se)  # no exposure, or a level with no claims
    factor = np.exp(quantile * spread)
    return claims.assign(
        estimate=premium, se=premium * spread, lower=premium / factor, upper=premium * factor
    )
