"""A block of the table becomes a frame: the model's variables on the rows that count."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglm.data.columns import Column, Factor, is_missing
from jaxglm.data.labels import plain
from jaxglm.data.table import Block, Table
from jaxglm.design.roles import Roles, assign_roles, column_node, is_whole, log_offsets, multiplier
from jaxglm.errors import InputError, counted
from jaxglm.formula.evaluate import Evaluator, Scope
from jaxglm.formula.syntax import Node
from jaxglm.formula.terms import Formula
from jaxglm.formula.usage import Use, column_uses

MISSING, NO_WEIGHT, NO_EXPOSURE = "with missing values", "with zero weight", "with zero exposure"


class ResponseRange(NamedTuple):
    """The responses that a model takes. `owner` names the model in errors.

    A table of the data's own sums can take a claim that has no exposure, where a model `needs_exposure`.
    """

    owner: str = "this model"
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = True
    includes_high: bool = True
    whole: bool = False
    takes_trials: bool = False
    needs_exposure: bool = True

    def describe(self) -> str:
        if self.high < math.inf and not (self.includes_low or self.includes_high):
            return f"above {self.low:g} and below {self.high:g}"
        if self.high < math.inf:
            return f"from {self.low:g} to {self.high:g}"
        return f"{self.low:g} or more" if self.includes_low else f"above {self.low:g}"


class Tally:
    """Some rows: how many, and the label of the first."""

    def __init__(self, rows: np.ndarray, index: pd.Index) -> None:
        self.count, self.first = int(rows.sum()), plain(index[int(rows.argmax())])

    def __add__(self, other: "Tally") -> "Tally":
        result = Tally.__new__(Tally)
        result.count, result.first = self.count + other.count, self.first
        return result

    def __str__(self) -> str:
        return f"{counted(self.count, 'row')} (first: row {self.first!r})"


@dataclass
class Findings:
    """What was wrong or left out. `errors` are keyed by a message with `{rows}` in it.

    `lost_total` is the total response of the rows that were dropped for a missing value.
    """

    errors: dict[str, Tally] = field(default_factory=dict)
    warnings: dict[str, Tally] = field(default_factory=dict)
    missing: dict[str, Tally] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    lost_total: float = 0.0


def format_messages(messages: Mapping[str, Tally]) -> list[str]:
    return [str(rows).join(message.rsplit("{rows}", 1)) for message, rows in messages.items()]


@dataclass
class Frame:
    """`index` labels all the block's rows. `kept` picks the frame's, and is None for all of them."""

    index: pd.Index
    kept: np.ndarray | None
    size: int
    values: dict[str, Column]
    response: np.ndarray | None
    weight: np.ndarray | None
    exposure: np.ndarray | None
    offset: np.ndarray | None
    findings: Findings

    def keep(self, column: Any) -> Any:
        return column if self.kept is None or column is None else column[self.kept]

    def factor(self, key: str) -> Factor:
        value = self.values[key]
        assert isinstance(value, Factor)
        return value


@dataclass(frozen=True)
class Recipe:
    """All that it takes to turn a block into a frame."""

    formula: Formula
    weights: str | None
    exposure_column: str | None
    scope: Scope
    roles: Roles

    @staticmethod
    def resolve(
        formula: Formula, table: Table, weights: Any, exposure: Any, env: Any, counts_claims: bool = False
    ) -> "Recipe":
        for argument, name in {"weights": weights, "exposure": exposure}.items():
            if name is not None and not isinstance(name, str):
                raise InputError(
                    f"`{argument}` must name a column of the data, not be a {type(name).__name__}."
                )
        table.require(name for name in (weights, exposure) if name is not None)
        if exposure is not None and column_node(exposure).key in {
            multiplier(o).key for o in log_offsets(formula)
        }:
            raise InputError(
                f"`{exposure}` is the exposure twice, in `exposure=` and in an offset. Keep one of them."
            )
        draft = Recipe(formula, weights, exposure, Scope(), Roles(imposed=formula.offsets))
        draft = draft.with_terms(formula, table, env)
        roles = assign_roles(formula, weights, exposure, counts_claims, draft.scope)
        return dataclasses.replace(draft, roles=roles)

    def with_terms(self, formula: Formula, table: Table, env: Any) -> "Recipe":
        """For a formula with the same response and offsets. What calls have learnt is kept."""
        changed = dataclasses.replace(self, formula=formula)
        return dataclasses.replace(changed, scope=self.scope.extended(changed.nodes(), table.names, env))

    @property
    def exposure(self) -> Node | None:
        return self.roles.exposure

    @property
    def grouping(self) -> list[Node]:
        return [node for group in self.formula.groups for node in group]

    def nodes(self, response: bool = True, exposure: bool = True, grouping: bool = True) -> list[Node]:
        nodes = [*self.formula.variables, *self.roles.imposed, *(self.grouping if grouping else ())]
        if response and self.formula.response is not None:
            nodes.append(self.formula.response)
        if response and self.weights is not None:
            nodes.append(column_node(self.weights))
        if exposure and self.exposure is not None:
            nodes.append(self.exposure)
        return nodes

    def rated_nodes(self) -> list[Node]:
        """What a rate table may list. Any offset may, since a tariff can find that it is no exposure."""
        return [*self.formula.variables, *self.formula.offsets]

    def uses(self) -> dict[str, set[Use]]:
        numbers = self.nodes(grouping=False)[len(self.formula.variables) :]
        return column_uses(self.scope, self.formula.variables, numbers, self.grouping)


class FrameMaker:
    """Collects the reasons to refuse or drop each row, so that an error can count them over all blocks."""

    def __init__(self, recipe: Recipe, block: Block, among: np.ndarray | None = None) -> None:
        self.recipe, self.block, self.among, self.findings = recipe, block, among, Findings()
        self.evaluator = Evaluator(recipe.scope, block)
        self.absent: np.ndarray | None = None
        self.refusals: list[tuple[str, np.ndarray]] = []
        self.drops: list[tuple[str, np.ndarray]] = []

    def note(self, into: dict[str, Tally], key: str, rows: np.ndarray) -> None:
        rows = rows if self.among is None else rows & self.among
        if rows.any():
            into[key] = Tally(rows, self.block.index)

    def screen(self, node: Node, value: Any) -> Any:
        """Sort rows without a finite value into missing inputs and failed arithmetic."""
        if isinstance(value, Factor):
            if value.codes.min(initial=0) >= 0:
                return value
        elif value.dtype.kind != "f" or np.isfinite(value.sum(dtype=float)):
            return value
        missing = is_missing(value)
        explained = np.zeros(len(missing), bool)
        for name in self.recipe.scope.columns([node], learning=False):
            absent = is_missing(self.block[name]) & missing
            self.note(self.findings.missing, name, absent)
            explained |= absent
        made = missing & ~explained
        if any(
            self.recipe.scope.function(inner).makes_missing or inner.text == "NA" for inner in node.walk()
        ):
            message = (
                f"`{node.title}` is missing in {{rows}}, where a value falls outside its breaks or levels."
            )
            self.note(self.findings.warnings, message, made)
            self.note(self.findings.missing, node.title, made)
        else:
            missing = explained
            self.refuse(f"`{node.title}` is not a number in {{rows}}. Correct or drop them.", made)
        if not isinstance(value, Factor):
            infinite = np.isinf(value).reshape(len(value), -1).any(axis=1)
            self.refuse(f"`{node.title}` is infinite in {{rows}}. Correct or drop them.", infinite)
        self.absent = missing if self.absent is None else self.absent | missing
        return value

    def refuse(self, message: str, rows: np.ndarray) -> None:
        self.refusals.append((message, rows))

    def vector(self, node: Node) -> np.ndarray:
        value = self.evaluator.numbers(node)
        if value.ndim > 1:
            raise InputError(f"`{node.text}` must be one column of numbers, but it has {value.shape[1]}.")
        return self.screen(node, value)

    def amount(self, node: Node | None, role: str) -> np.ndarray | None:
        value = None if node is None else self.vector(node)
        if node is not None and value is not None and not value.min(initial=0) >= 0:
            self.refuse(
                f"The {role} `{node.title}` is negative in {{rows}}. Correct or drop them.", value < 0
            )
        return value

    def variables(self, nodes: list[Node]) -> dict[str, Column]:
        return {node.key: self.screen(node, self.evaluator.column(node)) for node in nodes}

    def offset(self, exposure: np.ndarray | None) -> np.ndarray | None:
        terms = [self.vector(node) for node in self.recipe.roles.imposed]
        terms += [] if exposure is None else [np.log(exposure)]
        return sum(terms[1:], terms[0]) if terms else None

    def outcome(
        self, allowed: ResponseRange, exposure: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        node, name = self.recipe.formula.response, self.recipe.weights
        assert node is not None
        weight = self.amount(None if name is None else column_node(name), "weight")
        response = self.screen(node, self.evaluator.numbers(node))
        if response.ndim > 1:
            if not allowed.takes_trials or response.shape[1] != 2:
                raise InputError(
                    f'`{node.text}` has several columns. Only family="binomial" takes `cbind(successes, '
                    "failures)`."
                )
            self.refuse(
                f"`{node.title}` is negative in {{rows}}. Correct or drop them.", (response < 0).any(axis=1)
            )
            trials = np.abs(response).sum(axis=1)
            response, weight = response[:, 0] / trials, trials if weight is None else weight * trials
        if weight is not None and not weight.all():
            self.drops.append((NO_WEIGHT, (weight == 0) & ~np.isinf(response)))
        if exposure is not None and not exposure.all():
            self.drops.append((NO_EXPOSURE, (exposure == 0) & ((response == 0) | np.isnan(response))))
            title = getattr(self.recipe.exposure, "title", "")
            problem = f"The exposure `{title}` is 0 with a claim in {{rows}}."
            if allowed.needs_exposure:
                self.refuse(f"{problem} Correct or drop them.", exposure == 0)
            else:
                message = f"{problem} Their claims count in this table, but a fit would refuse them."
                self.note(self.findings.warnings, message, (exposure == 0) & (response > 0))
        below = response < allowed.low if allowed.includes_low else response <= allowed.low
        above = response > allowed.high if allowed.includes_high else response >= allowed.high
        if (outside := below | above).any():
            message = (
                f"`{node.title}` must be {allowed.describe()} for {allowed.owner}, but is not in {{rows}}."
            )
            self.refuse(f"{message} Correct or drop them, or change the family.", outside)
        if allowed.whole and not is_whole(response).all():
            fractions = (
                ~is_whole(response)
                & ~is_whole(response * (1 if weight is None else weight))
                & ~np.isnan(response)
            )
            message = (
                f"`{node.title}` is not a whole count in {{rows}}, "
                "so the likelihood and standard errors may mislead."
            )
            self.note(
                self.findings.warnings,
                f"{message} Give a rate or proportion its `weights`, or use a family with a dispersion.",
                fractions,
            )
        return response, weight

    def finish(self, values: dict[str, Column], *columns: np.ndarray | None) -> Frame:
        """`columns` are the response, the weight, the exposure and the offset."""
        gone = np.zeros(len(self.block), bool)
        for reason, rows in self.drops + ([] if self.absent is None else [(MISSING, self.absent)]):
            if count := int((rows & ~gone).sum()):
                self.findings.dropped[reason] = count
                gone |= rows
        for message, rows in self.refusals:
            self.note(self.findings.errors, message, rows & ~gone)
        size = len(gone) - sum(self.findings.dropped.values())
        frame = Frame(
            self.block.index,
            None if size == len(gone) else ~gone,
            size,
            {},
            None,
            None,
            None,
            None,
            self.findings,
        )
        frame.values = {key: frame.keep(value) for key, value in values.items()}
        frame.response, frame.weight, frame.exposure, frame.offset = map(frame.keep, columns)
        return frame


def fitting_frame(recipe: Recipe, allowed: ResponseRange, block: Block) -> Frame:
    maker = FrameMaker(recipe, block)
    exposure = maker.amount(recipe.exposure, "exposure")
    response, weight = (None, None) if recipe.formula.response is None else maker.outcome(allowed, exposure)
    values = maker.variables(recipe.formula.variables + recipe.grouping)
    frame = maker.finish(values, response, weight, exposure, maker.offset(exposure))
    if response is not None and maker.absent is not None:
        frame.findings.lost_total = float(np.nansum(recipe.roles.total(response, weight)[maker.absent]))
    return frame


def prediction_frame(
    recipe: Recipe, with_exposure: bool, extra: tuple[Node, ...], block: Block, weights: Node | None = None
) -> Frame:
    maker = FrameMaker(recipe, block)
    exposure = maker.amount(recipe.exposure if with_exposure else None, "exposure")
    values = maker.variables([*recipe.formula.variables, *extra])
    weight = maker.amount(weights, "weight")
    maker.drops += [] if weight is None else [(NO_WEIGHT, weight == 0)]
    frame = maker.finish(values, None, weight, exposure, maker.offset(exposure))
    for call, rows in maker.evaluator.beyond.items():
        message = f"`{call}` is extrapolated beyond its boundary knots in {{rows}}, where it can run far off."
        maker.note(frame.findings.warnings, message, rows)
    return frame
