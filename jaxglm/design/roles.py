"""What each offset and the weights stand for. Nothing else decides which column is the exposure."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxglm.errors import listing
from jaxglm.formula.evaluate import Scope
from jaxglm.formula.syntax import Node, parse, quote_name
from jaxglm.formula.terms import Formula

_FILE_ROUNDING = 1e-5
"""The relative error of a number that a file kept to six digits."""
_PROPORTIONAL = 1 - 1e-9
"""The squared cosine from which two columns count as proportional."""
_RATE_ROUNDING = 5e-4
"""A spreadsheet may have kept only three decimals of a rate."""


def column_node(name: object) -> Node:
    return Node("name", str(name), quote_name(str(name)))


def _log_argument(offset: Node) -> Node | None:
    log = offset.bare
    return log.children[0].bare if log.calls("log") and len(log.children) == 1 else None


def multiplier(offset: Node) -> Node:
    """What an offset multiplies a log-link mean by: `t` for `log(t)`."""
    return _log_argument(offset) or parse(f"exp({offset.text})")


def ratio_parts(response: Node | None) -> tuple[Node, Node] | None:
    """The numerator and the denominator of a response such as `cost / N`."""
    node = None if response is None else response.bare
    while node is not None and node.calls("I") and len(node.children) == 1:
        node = node.children[0].bare
    if node is None or node.kind != "chain" or node.labels[-1] != "/":
        return None
    steps = zip(node.labels[:-1], node.children[1:-1], strict=True)
    numerator = node.children[0].text + "".join(f" {operator} {child.text}" for operator, child in steps)
    return parse(numerator).bare, node.children[-1].bare


@dataclass(frozen=True)
class Roles:
    """The log of `exposure` is an offset. The others are `imposed`: relativities that every price holds.

    With `weights_are_exposure` the response is a rate for each unit of the weights. Weights that only say how
    precise a total is do not `scale_totals`. `doubt` is a warning, where the formula allowed another choice.
    """

    exposure: Node | None = None
    imposed: tuple[Node, ...] = ()
    weights_are_exposure: bool = False
    scale_totals: bool = True
    doubt: str | None = None

    def unit(self, weights: str | None) -> Node | None:
        """What a rate is multiplied by to give a row's price."""
        if weights is None or not self.weights_are_exposure:
            return self.exposure
        if self.exposure is None:
            return column_node(weights)
        first = self.exposure.text if self.exposure.kind == "name" else f"({self.exposure.text})"
        return parse(f"{first} * {quote_name(weights)}")

    def total(self, values: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
        """Each row's total, from its response, its mean or its exposure."""
        return values * weight if weight is not None and self.scale_totals else values


def log_offsets(formula: Formula) -> list[Node]:
    return [offset for offset in formula.offsets if _log_argument(offset) is not None]


def is_weighted_ratio(formula: Formula, weights: str | None) -> bool:
    parts = ratio_parts(formula.response)
    return parts is not None and weights is not None and parts[1].key == column_node(weights).key


def with_exposure_offset(formula: Formula, offset: Node | None, weights_are_exposure: bool = False) -> Roles:
    imposed = tuple(other for other in formula.offsets if offset is None or other.key != offset.key)
    return Roles(None if offset is None else multiplier(offset), imposed, weights_are_exposure)


def assign_roles(
    formula: Formula, weights: str | None, exposure: str | None, counts_claims: bool, scope: Scope
) -> Roles:
    """From the call alone. `settle_weights` then looks at the rows, if there are weights and an exposure."""
    is_rate = is_weighted_ratio(formula, weights)
    if exposure is not None:
        return Roles(column_node(exposure), formula.offsets, is_rate)
    candidates = [offset for offset in log_offsets(formula) if scope.varies(offset)] or log_offsets(formula)[
        :1
    ]
    if is_rate or not candidates:
        return Roles(None, formula.offsets, is_rate or counts_claims and weights is not None)
    # A total of several amounts is weighted by their number, which is also its offset.
    weighted = [
        o for o in candidates if weights is not None and multiplier(o).key == column_node(weights).key
    ]
    if weighted and not counts_claims:
        return with_exposure_offset(formula, weighted[0])
    roles = with_exposure_offset(formula, candidates[0])
    # A bare column may hold the log of the exposure, as is the habit in SAS.
    logged = [offset for offset in formula.offsets if offset.bare.kind == "name" and scope.varies(offset)]
    titles = [f"`{multiplier(offset).title}`" for offset in candidates + logged]
    if len(titles) == 1:
        return roles
    doubt = (
        f"Several offsets could be the exposure: {listing(titles)}. The first, {titles[0]}, is taken, and "
        "the others are imposed relativities. To choose, move one from the formula to `exposure=`."
    )
    return dataclasses.replace(roles, doubt=doubt)


def is_whole(values: np.ndarray) -> np.ndarray:
    """To the digits that a rate keeps in a file."""
    nearest = np.rint(values)
    exact = values == nearest
    return exact if exact.all() else np.abs(values - nearest) <= _FILE_ROUNDING * np.abs(nearest)


class WeightEvidence(NamedTuple):
    """Sums over some rows. The last three are of the logs of the weights and the exposure."""

    totals_not_counts: int
    fractional_responses: int
    fractional_weights: int
    weight_squares: float
    products: float
    exposure_squares: float

    @property
    def shows_a_rate(self) -> bool:
        return not self.totals_not_counts and bool(self.fractional_responses or self.fractional_weights)

    @property
    def shows_a_power(self) -> bool:
        return self.products**2 >= _PROPORTIONAL * self.weight_squares * self.exposure_squares > 0


def weight_evidence(response: np.ndarray, weight: np.ndarray, exposure: np.ndarray) -> WeightEvidence:
    total = response * weight
    is_count = np.abs(total - np.rint(total)) <= _RATE_ROUNDING * weight + _FILE_ROUNDING * total
    log_weight = np.log(weight)
    log_exposure = np.log(exposure)
    return WeightEvidence(
        totals_not_counts=int(np.count_nonzero(~is_count)),
        fractional_responses=int(np.count_nonzero(~is_whole(response))),
        fractional_weights=int(np.count_nonzero((response != 0) & ~is_whole(weight))),
        weight_squares=log_weight @ log_weight,
        products=log_weight @ log_exposure,
        exposure_squares=log_exposure @ log_exposure,
    )


def settle_weights(
    roles: Roles,
    formula: Formula,
    weights: str,
    named_exposure: bool,
    counts_claims: bool,
    evidence: WeightEvidence,
) -> Roles:
    """Tell apart what weights beside an exposure can be, where the response is a ready-made column."""
    assert roles.exposure is not None
    if not counts_claims:
        # Weights that are a power of the exposure make a total as precise as the rate would be.
        return dataclasses.replace(roles, scale_totals=not evidence.shows_a_power)
    if roles.exposure.key == column_node(weights).key:
        return roles
    if named_exposure:
        return dataclasses.replace(roles, weights_are_exposure=evidence.shows_a_rate)
    if not evidence.shows_a_rate and not evidence.fractional_responses:
        return roles
    taken = weights if evidence.shows_a_rate else roles.exposure.title
    doubt = (
        f"The exposure could be the weights `{weights}` or the offset's `{roles.exposure.title}`. The "
        f"response times `{weights}` is {'a' if evidence.shows_a_rate else 'no'} count, so `{taken}` is "
        f"taken. To choose, write the response as a count over `{weights}`, or move the offset to "
        "`exposure=`."
    )
    if evidence.shows_a_rate:
        return Roles(None, formula.offsets, weights_are_exposure=True, doubt=doubt)
    return dataclasses.replace(roles, doubt=doubt)
