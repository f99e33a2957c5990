"""A tariff as the prior of a fit."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.from_fits import tariff
from jaxglm.actuarial.tariff.tabled import TabledRates
from jaxglm.actuarial.tariff.tariff import Tariff, body_of, models_of, premiums_of, rates_of
from jaxglm.data.table import Table
from jaxglm.design.prior import Prior
from jaxglm.errors import InputError
from jaxglm.formula.syntax import Node
from jaxglm.models.fit import Fit
from jaxglm.models.load import without_rows
from jaxglm.runtime.parts import Parts


class TariffPrior(Prior):
    prices: Tariff

    def __init__(self, prices: Tariff) -> None:
        self.prices = prices

    def __getstate__(self) -> dict[str, Any]:
        return {"prices": self.prices}

    @property
    def unit(self) -> Node | None:
        return models_of(self.prices)[0].unit

    @property
    def imposed(self) -> list[Node]:
        recipes = [model.recipe for model in models_of(self.prices)]
        own = [node for recipe in recipes for node in recipe.roles.imposed if recipe.scope.varies(node)]
        return own + [node for recipe in recipes if recipe.prior is not None for node in recipe.prior.imposed]

    @property
    def columns(self) -> list[str]:
        names = []
        for recipe in (model.recipe for model in models_of(self.prices)):
            nodes = [
                *recipe.variables,
                *recipe.roles.imposed,
                *(recipe.grouping if self.prices.posterior else ()),
            ]
            names += recipe.scope.columns(nodes, learning=False)
            names += [] if recipe.prior is None else recipe.prior.columns
        return list(dict.fromkeys(names))

    def labels(self, column: str) -> list[Any]:
        if column not in self.columns:
            return []
        try:
            return self._tabled.labels(column)
        except InputError:  # a tariff that no table can list still serves as a prior
            return []

    def rates(self, table: Table, unseen: str) -> Parts[np.ndarray]:
        return premiums_of(self.prices, table, unseen, "rate").map(pd.Series.to_numpy)

    @functools.cached_property
    def _rate_table(self) -> pd.DataFrame:
        return rates_of(self.prices)

    @functools.cached_property
    def _tabled(self) -> TabledRates:
        return TabledRates(self._rate_table)

    def rate_table(self) -> pd.DataFrame:
        return self._rate_table

    def saved(self) -> dict[str, Any]:
        return body_of(self.prices)


def prior_of(given: object) -> TariffPrior:
    if isinstance(given, Fit):
        try:
            given = tariff(given)
        except InputError as error:
            raise InputError(f"A fit is a `prior` by its tariff. {error}") from None
    if not isinstance(given, Tariff):
        raise InputError(
            f"`prior` must be a tariff or a fit, not a {type(given).__name__}. Open a file with "
            "`jg.read_tariff` or `jg.load`. A column of current rates goes in `offset(log(column))`."
        )
    # The prior goes wherever the model does, such as to each worker of a cluster.
    fits: dict[str, Any] = {
        part: without_rows(fit, given.posterior)
        for part in ("frequency", "severity")
        if (fit := getattr(given, part)) is not None
    }
    return TariffPrior(dataclasses.replace(given, **fits))
