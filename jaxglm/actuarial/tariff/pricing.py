"""A tariff's premiums for the rows of a table."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxglm.actuarial.tariff.adjustments import Changes
from jaxglm.actuarial.tariff.plausible import far_numbers, plausible_numbers
from jaxglm.actuarial.tariff.random_effect import Effect, adjusting
from jaxglm.actuarial.tariff.tabled import TabledRates
from jaxglm.actuarial.tariff.tabled_quotes import TableQuoter
from jaxglm.data.one_row import OneRow
from jaxglm.data.opening import as_table
from jaxglm.data.table import MemoryTable, Table
from jaxglm.design.prior import Prior
from jaxglm.errors import InputError, check_choice
from jaxglm.models.model import Model
from jaxglm.models.predict import Piece, Request, normal_quantile, predict_pieces
from jaxglm.models.quoting import Quoter
from jaxglm.models.summed_curves import with_summed_curves
from jaxglm.runtime.parts import Parts


@dataclass(frozen=True)
class Pricer:
    """`changes` are those made by hand, if there are any.

    A number within the tariff's own `ranges` gets no warning, however far it is from the fitted rows.
    """

    models: Sequence[Model]
    effects: Sequence[Effect]
    level: float
    changes: Changes | None
    ranges: Mapping[str, Any] | None = None

    @functools.cached_property
    def _summed(self) -> list[Model]:
        return list(map(with_summed_curves, self.models))

    @functools.cached_property
    def _quoters(self) -> list[Quoter]:
        return list(map(Quoter, self._summed, self._requests))

    @functools.cached_property
    def _prior_rates(self) -> list[Callable[[OneRow], float | None]]:
        return [_quoting(model.recipe.prior) for model in self.models]

    @functools.cached_property
    def _requests(self) -> list[Request]:
        """What each model is asked, whatever the options."""
        numbers = plausible_numbers(self.models, self.ranges)
        return [
            adjusting(self.effects, part, Request(inspect=functools.partial(far_numbers, own)))
            for part, own in zip(("frequency", "severity"), numbers, strict=False)
        ]

    def predict(self, data: Any, type: str, se: bool, unseen: str) -> pd.Series | pd.DataFrame:
        table = as_table(data)
        return table.assemble(self.premiums(table, type, se, unseen), lambda premium: premium)

    def premiums(self, table: Table, type: str, se: bool, unseen: str) -> Parts[Any]:
        check_choice("unseen", unseen, ("raise", "nan"))
        types = (type, "rate")
        if isinstance(table, OneRow) and not se and (quote := self._quoted(table, types)) is not None:
            return Parts([pd.Series(np.array([quote]), table.index, name="premium", copy=False)])
        premiums = self._predicted(table, types, se, unseen)
        return premiums if self.changes is None else self.changes.applied(premiums, table)

    def rate(self, row: OneRow) -> float | None:
        """For one unit of exposure."""
        return self._quoted(row, ("rate", "rate"))

    def _quoted(self, row: OneRow, types: Sequence[str]) -> float | None:
        """None unless the row has nothing to refuse or warn of."""
        total = 0.0
        exposure = 1.0
        for quoter, prior_rate, type in zip(self._quoters, self._prior_rates, types, strict=False):
            rate = prior_rate(row)
            if rate is None or not 0 < rate < math.inf or (own := quoter.quote(row, type, rate)) is None:
                return None
            total += own.log_rate
            exposure *= own.exposure
        try:
            factor = 1.0 if self.changes is None else self.changes.factor(row)
        except InputError:
            return None
        with np.errstate(all="ignore"):
            premium = float(np.exp(np.array([total]))[0]) * exposure * factor
        return premium if math.isfinite(premium) else None

    def _predicted(self, table: Table, types: Sequence[str], se: bool, unseen: str) -> Parts[Any]:
        claims, *sizes = (
            predict_pieces(
                model, table, dataclasses.replace(request, type=type, se=se, unseen=unseen, as_link=not se)
            )
            for model, request, type in zip(
                self.models if se else self._summed, self._requests, types, strict=False
            )
        )
        if se:
            return claims.map(functools.partial(_with_interval, normal_quantile(self.level)), *sizes)
        # New memory is slow to come by. But a cluster may run a task twice, so its pieces stay as they are.
        return claims.map(functools.partial(_premium, isinstance(table, MemoryTable)), *sizes)


def _quoting(prior: Prior | None) -> Callable[[OneRow], float | None]:
    if prior is None:
        return lambda row: 1.0
    if isinstance(prior, TabledRates):
        return TableQuoter(prior).rate
    prices: Any = prior.prices
    return prices._pricer.rate  # noqa: SLF001  (tariff.py imports this module)


def _premium(in_place: bool, claims: Piece, size: Piece | None = None) -> pd.Series:
    """One exponential serves both fits, as it is the dearest step in pricing."""
    logs = claims.columns["estimate"] if in_place else claims.columns["estimate"].copy()
    if size is not None:
        logs += size.columns["estimate"]
    premiums = np.exp(logs, out=logs)
    if (exposure := claims.columns.get("exposure")) is not None:
        if not exposure.all():  # no exposure costs nothing, even at an infinite rate
            premiums[(exposure == 0) & np.isinf(premiums)] = 0
        premiums *= exposure
    return pd.Series(premiums, claims.index, name="premium", copy=False)


def _with_interval(quantile: float, claims: Piece, size: Piece | None = None) -> pd.DataFrame:
    count = claims.columns
    amount = {"estimate": np.ones(1), "se": np.zeros(1)} if size is None else size.columns
    spread = np.hypot(count["se"] / count["estimate"], amount["se"] / amount["estimate"])
    premium = count["estimate"] * amount["estimate"]
    spread = np.where(premium != 0, spread, count["se"])  # no exposure, or a level with no claims
    factor = np.exp(quantile * spread)
    return pd.DataFrame(
        {"estimate": premium, "se": premium * spread, "lower": premium / factor, "upper": premium * factor},
        claims.index,
    )
