"""One row's link, from what its terms came to in earlier rows with the same values.

Reading a column and evaluating a term cost about as much for one row as for a thousand, and most quotes
repeat the ages, zones and classes of earlier ones.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxglm.data.one_row import OneRow
from jaxglm.design.coding import CodedTerm
from jaxglm.design.frames import FrameMaker
from jaxglm.design.levels import codes_of
from jaxglm.design.prior import PRIOR_RATE
from jaxglm.errors import InputError
from jaxglm.formula.syntax import Node
from jaxglm.models.model import Model
from jaxglm.models.predict import Request

T = TypeVar("T")

MOST_REMEMBERED = 4096
"""Values of one term."""


class Memory(dict[Hashable, T]):
    """What was worked out, by the fingerprints of the values that gave it."""

    def keep(self, key: tuple[Hashable, ...], value: T) -> None:
        if None not in key:
            if len(self) >= MOST_REMEMBERED:
                self.clear()
            self[key] = value


class _Share(NamedTuple):
    """What a summand adds to the link, in the order in which a table's rows add it.

    `entries` are the positions and values that it has in the design's row, where those are needed.
    """

    addends: list[float]
    entries: tuple[np.ndarray, np.ndarray] | None = None
    exposure: float = 1.0


class Quote(NamedTuple):
    log_rate: float
    exposure: float


class _Summand:
    """A part of the link, with its shares by the raw values that gave them."""

    def __init__(self, model: Model, nodes: Sequence[Node]) -> None:
        self.model = model
        self.nodes = list(nodes)
        self.columns = model.recipe.scope.columns(nodes, learning=False)
        self.shares = Memory[_Share]()

    def evaluate(self, maker: FrameMaker) -> _Share | None:
        """None for a row that has no share."""
        raise NotImplementedError


class _Term(_Summand):
    def __init__(self, model: Model, term: CodedTerm) -> None:
        self.term = term
        self.variables = {own.key: model.coding.variables[own.key] for own in term.variables}
        self.padded = np.append(model.estimates.finite, 0)
        self.needs_entries = not model.estimates.estimable.all()
        super().__init__(model, [variable.node for variable in term.variables])

    def evaluate(self, maker: FrameMaker) -> _Share | None:
        frame = maker.finish(maker.variables(self.nodes), None, None, None, None)
        if not frame.size:
            return None
        codes = codes_of(self.variables, frame)
        if any(own.levels is not None and codes[key][0] < 0 for key, own in self.variables.items()):
            return None
        table, cell, values = self.term.product(self.padded, codes, 1)
        coefficients = table[0 if cell is None else cell[0]]
        addends = coefficients if values is None else coefficients * values[:, 0]
        return _Share(addends.tolist(), self.term.entries(codes, 1) if self.needs_entries else None)


class _Offset(_Summand):
    def __init__(self, model: Model, exposure: Node | None) -> None:
        self.exposure = exposure
        super().__init__(model, [*model.recipe.roles.imposed, *([] if exposure is None else [exposure])])

    def evaluate(self, maker: FrameMaker) -> _Share:
        exposure = maker.amount(self.exposure, "exposure")
        offset = maker.offset(None)
        return _Share(
            [] if offset is None else offset.tolist(), None, 1.0 if exposure is None else float(exposure[0])
        )


class _Adjustment(_Summand):
    def __init__(self, model: Model, request: Request) -> None:
        self.adjust = request.adjust
        super().__init__(model, request.extra_variables)

    def evaluate(self, maker: FrameMaker) -> _Share:
        frame = maker.finish(maker.variables(self.nodes), None, None, None, None)
        return _Share([] if self.adjust is None else self.adjust(frame).tolist())


class Quoter:
    """Gives the log rate and the exposure for a `request`, to the last bit as for a table, of a model with
    one formula.

    It serves only a row with nothing to refuse or warn of, so that every message has one source.
    """

    def __init__(self, model: Model, request: Request) -> None:
        self.model = model
        self.inspect = request.inspect
        self.intercept = float(model.estimates.finite[0]) if model.coding.formula.intercept else 0.0
        self.is_estimable = bool(model.estimates.estimable.all())
        # A user's function may answer otherwise the next time.
        self.serves = not (model.recipe.scope.functions or model.joint or model.estimates.edge_distance)
        terms = [_Term(model, term) for term in model.coding.terms]
        adjustment = _Adjustment(model, request)
        self.summands: dict[str, list[_Summand]] = {
            "response": [*terms, _Offset(model, model.recipe.exposure), adjustment],
            "rate": [*terms, _Offset(model, None), adjustment],
        }

    def quote(self, row: OneRow, type: str, prior_rate: float = 1.0) -> Quote | None:
        """None for a row that must go the way of a table. `prior_rate` is the row's in the model's prior."""
        if not self.serves:
            return None
        with np.errstate(all="ignore"):
            try:
                shares = self._shares(row, self.summands[type], prior_rate)
            except InputError:
                return None
            return None if shares is None or self._is_in_doubt(shares) else self._total(shares)

    def _shares(self, row: OneRow, summands: list[_Summand], prior_rate: float) -> list[_Share] | None:
        keys = {own: tuple(map(row.fingerprint, own.columns)) for own in summands}
        *_, offset, _ = summands
        keys[offset] += (prior_rate,)
        shares = {own: own.shares.get(key) for own, key in keys.items()}
        if new := [own for own, share in shares.items() if share is None]:
            block = self.model.schema.read(row).blocks(name for own in new for name in own.columns).load(0)
            block.converted[PRIOR_RATE.value] = np.array([prior_rate])
            maker = FrameMaker(self.model.recipe, block)
            shares |= {own: own.evaluate(maker) for own in new}
            is_extrapolated = any(rows.any() for rows in maker.evaluator.beyond.values())
            is_queried = self.inspect is not None and self.inspect(block)
            if maker.absent is not None or maker.refusals or is_extrapolated or is_queried:
                return None
            for own in new:
                if (share := shares[own]) is None:
                    return None
                own.shares.keep(keys[own], share)
        return [share for share in shares.values() if share is not None]

    def _is_in_doubt(self, shares: list[_Share]) -> bool:
        if self.is_estimable:
            return False
        design = np.zeros((1, self.model.coding.size))
        design[0, 0] = self.model.coding.formula.intercept
        for positions, values in (share.entries for share in shares if share.entries is not None):
            np.add.at(design[0], positions[0], values[0])
        return bool(self.model.estimates.limits(design)[0] or self.model.estimates.undetermined(design)[0])

    def _total(self, shares: list[_Share]) -> Quote | None:
        *terms, offset, adjustment = shares
        shift = _Share([self.model.estimates.shift])
        eta = self.intercept
        for share in (*terms, shift, offset, adjustment):
            for addend in share.addends:  # not `sum`, which rounds otherwise since Python 3.12
                eta += addend
        family = self.model.family
        mean = family.link.invert(np.array([eta]))[0]
        is_valid = family.support.low <= mean <= family.support.high and eta >= family.link.least_predictor
        return Quote(eta, offset.exposure) if is_valid else None
