"""A block of the table becomes a frame: the model's variables on the rows that count."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from jaxglm.data.columns import Column, Factor, factorize, is_missing
from jaxglm.data.matching import match_labels
from jaxglm.data.table import Block
from jaxglm.design.findings import (
    MISSING,
    NO_EXPOSURE,
    NO_WEIGHT,
    OUTSIDE_SUBSET,
    Findings,
    Tally,
)
from jaxglm.design.prior import MISSING_INPUT, NO_PRICE, PRIOR_RATE
from jaxglm.design.recipe import Recipe
from jaxglm.design.roles import column_node, is_whole
from jaxglm.design.selection import is_count
from jaxglm.design.unit_exposure import exposed_nodes, has_unit_values, unit_key, unit_values
from jaxglm.engine.matrix.chunks import room
from jaxglm.errors import InputError, listing
from jaxglm.formula.evaluate import Evaluator
from jaxglm.formula.syntax import Node
from jaxglm.formula.tabled import Tabled

C = TypeVar("C", bound=Column)
ByRow = TypeVar("ByRow", bound=Column | pd.Index | None)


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


def _kept_rows(column: ByRow, kept: np.ndarray | None) -> ByRow:
    return column if kept is None or column is None else cast(ByRow, column[kept])


@dataclass
class Frame:
    """`index` labels all the block's rows. `kept` picks the frame's, and is None for all of them.

    `repeats` says how often each row counts, and is None for once. `kept` is a mask, except in a frame whose
    rows were `repeated`: there it lists their positions.
    """

    index: pd.Index
    kept: np.ndarray | None
    size: int
    values: dict[str, Column]
    response: np.ndarray | None
    weight: np.ndarray | None
    exposure: np.ndarray | None
    offset: np.ndarray | None
    findings: Findings
    repeats: np.ndarray | None = None

    def counted(self, values: np.ndarray) -> np.ndarray:
        """Each row's part in a sum of `values` over the repeated rows."""
        return values if self.repeats is None else values * self.repeats.astype(float)

    def sizes(self) -> np.ndarray | None:
        """Each row's exposure, or else its weight, as often as the row counts. None stands for ones."""
        sizes = self.weight if self.exposure is None else self.exposure
        if self.repeats is None:
            return sizes
        return self.counted(np.ones(self.size) if sizes is None else sizes)

    def repeated(self) -> "Frame":
        """With each row as often as it counts."""
        if self.repeats is None:
            return self
        rows = np.repeat(np.arange(self.size), self.repeats)
        return dataclasses.replace(
            self,
            kept=self.keep(np.arange(len(self.index)))[rows],
            size=len(rows),
            values={key: value[rows] for key, value in self.values.items()},
            response=_kept_rows(self.response, rows),
            weight=_kept_rows(self.weight, rows),
            exposure=_kept_rows(self.exposure, rows),
            offset=_kept_rows(self.offset, rows),
            repeats=None,
        )

    @property
    def mask(self) -> np.ndarray | None:
        """Which of the block's rows the frame holds. None stands for all."""
        if self.kept is None or self.kept.dtype == bool:
            return self.kept
        return np.bincount(self.kept, minlength=len(self.index)) > 0

    def keep(self, column: ByRow) -> ByRow:
        return _kept_rows(column, self.kept)

    def factor(self, key: str) -> Factor:
        value = self.values[key]
        assert isinstance(value, Factor)
        return value


class FrameMaker:
    """Collects the reasons to refuse or drop each row, so that an error can count them over all blocks."""

    def __init__(self, recipe: Recipe, block: Block, among: np.ndarray | None = None) -> None:
        self.recipe = recipe
        self.block = block
        self.among = among
        self.findings = Findings()
        self.evaluator = Evaluator(recipe.scope, block)
        self.absent: np.ndarray | None = None
        self.refusals: list[tuple[str, np.ndarray]] = []
        self.drops: list[tuple[str, np.ndarray]] = []
        self.repeats: np.ndarray | None = None
        self.unpriced: Factor | None = None

    def select(self) -> None:
        """Leave out the rows beyond the subset or with no repeats. Their values are then no one's concern."""
        selection = self.recipe.selection
        if selection.frequencies is not None:
            counts = self.evaluator.numbers(selection.frequencies)
            self.among = counts != 0
            # A row with no valid count is dropped or refused below, as one row.
            self.repeats = np.where(is_count(counts), counts, 1).astype(np.int64)
        if selection.subset is not None:
            outside, self.absent = selection.condition(self.evaluator)
            self.note(self.findings.missing, selection.subset.title, self.absent)
            self.drops.append((OUTSIDE_SUBSET, outside))
            inside = ~outside & ~self.absent
            self.among = inside if self.among is None else self.among & inside
        if selection.frequencies is not None:
            self.screen(selection.frequencies, counts)
            self.note(
                self.findings.errors,
                f"`freq_weights` must be whole numbers from 0 to 2^53, but `{selection.frequencies.title}` "
                "is not in {rows}. Correct them, or use `weights` for prior weights.",
                ~is_count(counts) & ~np.isnan(counts),
            )

    def count(self, rows: np.ndarray) -> int:
        return int(rows.sum() if self.repeats is None else self.repeats[rows].sum(dtype=float))

    def note(self, into: dict[str, Tally], key: str, rows: np.ndarray) -> None:
        rows = rows if self.among is None else rows & self.among
        if rows.any():
            into[key] = Tally(rows, self.block.index)

    def screen(self, node: Node, value: C) -> C:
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
            infinite = np.asarray(np.isinf(value).reshape(len(value), -1).any(axis=1))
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

    def variables(self, nodes: list[Node]) -> dict[str, Any]:
        """A call that has yet to learn from the fitted rows gives its inputs instead."""
        scope = self.recipe.scope
        nodes = [own for node in nodes for own in (scope.inputs(node) if scope.awaits_rows(node) else [node])]
        values = {node.key: self.evaluator.variable(node) for node in nodes}
        for node in nodes:
            value = values[node.key]
            if not isinstance(value, Tabled):
                self.screen(node, value)
            elif not np.isfinite(value.table).all():
                self.screen(node, value.table.sum(axis=1).take(value.codes))
        return values

    def formulas(self, extra: Sequence[Node], with_exposure: bool = True) -> dict[str, Any]:
        """The variables of every formula with some `extra` ones, and the further formulas' offsets."""
        recipe = self.recipe
        exposed = exposed_nodes(recipe) if has_unit_values(recipe) else []
        own = {
            node.key
            for formula in (recipe.formula, *recipe.sides[len(recipe.further) :])
            for node in formula.variables
        }
        skipped = set() if with_exposure else {node.key for node in exposed} - own
        values = self.variables([node for node in (*recipe.variables, *extra) if node.key not in skipped])
        values |= {node.key: self.vector(node) for node in recipe.further_offsets if node.key not in skipped}
        if exposed := [node for node in exposed if not recipe.scope.awaits_rows(node)]:
            known = {key: np.full(len(self.block), value) for key, value in unit_values(recipe).items()}
            at_unit = Evaluator(recipe.scope, self.block, known)
            values |= {unit_key(node): at_unit.variable(node) for node in exposed}
        return values

    def log_prior(self) -> np.ndarray:
        gaps = self.block.converted.get(MISSING_INPUT)
        if isinstance(gaps, Factor):
            for place, name in enumerate(gaps.labels):
                self.note(self.findings.missing, name, gaps.codes == place)
            missing = ~is_missing(gaps)
            self.absent = missing if self.absent is None else self.absent | missing
            self.unpriced = factorize(self.block[NO_PRICE])
        return np.log(self.evaluator.numbers(PRIOR_RATE))

    def offset(self, exposure: np.ndarray | None) -> np.ndarray | None:
        terms = [self.vector(node) for node in self.recipe.roles.imposed]
        if self.recipe.prior is not None:
            terms.append(self.log_prior())
        if exposure is not None:
            terms.append(np.log(exposure, out=room(len(exposure))))
        return sum(terms[1:], terms[0]) if terms else None

    def successes(self, node: Node, outcomes: list[Hashable]) -> np.ndarray:
        """0 for the first of the `outcomes`, and 1 for the others."""
        factor = self.screen(node, factorize(self.evaluator.column(node)))
        places = factor.lookup(match_labels(factor.labels, outcomes, node.title), -1)
        self.refuse(
            f"`{node.title}` has a label that the fit did not see in {{rows}}. "
            f"It saw {listing(map(repr, outcomes))}. Correct or drop those rows.",
            (places < 0) & ~is_missing(factor),
        )
        return np.where(places < 0, np.nan, places > 0)

    def outcome(
        self, allowed: ResponseRange, exposure: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        node = self.recipe.formula.response
        name = self.recipe.weights
        assert node is not None
        weight = self.amount(None if name is None else column_node(name), "weight")
        column = self.evaluator.value(node)
        is_integer = isinstance(column, np.ndarray) and column.dtype.kind in "iu" and column.ndim == 1
        if self.recipe.outcomes is None and is_integer:  # so it is finite and whole
            response = room(len(column))
            response[:] = column
        elif self.recipe.outcomes is None:
            response = self.screen(node, self.evaluator.numbers(node))
        else:
            response = self.successes(node, list(self.recipe.outcomes))
        if response.ndim > 1:
            if not allowed.takes_trials or response.shape[1] != 2:
                raise InputError(
                    f'`{node.text}` has several columns. Only family="binomial" and "quasibinomial" take '
                    "`cbind(successes, failures)`."
                )
            self.refuse(
                f"`{node.title}` is negative in {{rows}}. Correct or drop them.",
                np.asarray((response < 0).any(axis=1)),
            )
            trials = np.abs(response).sum(axis=1)
            response = response[:, 0] / trials
            weight = trials if weight is None else weight * trials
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
        if allowed.whole and not is_integer and not is_whole(response).all():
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

    def finish(
        self,
        values: dict[str, Column],
        response: np.ndarray | None,
        weight: np.ndarray | None,
        exposure: np.ndarray | None,
        offset: np.ndarray | None,
    ) -> Frame:
        gone = np.zeros(len(self.block), bool) if self.repeats is None else self.repeats == 0
        for reason, rows in self.drops + ([] if self.absent is None else [(MISSING, self.absent)]):
            if count := self.count(rows & ~gone):
                self.findings.dropped[reason] = count
                gone |= rows
        for message, rows in self.refusals:
            self.note(self.findings.errors, message, rows & ~gone)
        if self.unpriced is not None:
            lacks_price = ~is_missing(self.unpriced)
            self.note(self.findings.unpriced, self.unpriced.labels[0], lacks_price & ~gone)
            gone |= lacks_price
        size = len(gone) - int(np.count_nonzero(gone))
        if self.repeats is not None:
            self.findings.repeated_rows = self.count(~gone)
        kept = None if size == len(gone) else ~gone

        return Frame(
            index=self.block.index,
            kept=kept,
            size=size,
            values={key: _kept_rows(value, kept) for key, value in values.items()},
            response=_kept_rows(response, kept),
            weight=_kept_rows(weight, kept),
            exposure=_kept_rows(exposure, kept),
            offset=_kept_rows(offset, kept),
            findings=self.findings,
            repeats=_kept_rows(self.repeats, kept),
        )


def fitting_frame(recipe: Recipe, allowed: ResponseRange, block: Block) -> Frame:
    maker = FrameMaker(recipe, block)
    maker.select()
    exposure = maker.amount(recipe.exposure, "exposure")
    response, weight = (None, None) if recipe.formula.response is None else maker.outcome(allowed, exposure)
    values = maker.formulas(recipe.grouping)
    if recipe.prior is not None:
        maker.refuse(
            "The prior's rate is 0 or infinite in {rows}, and no change can move that. Give those levels a "
            "rate in the prior, or drop the rows.",
            np.isin(maker.evaluator.numbers(PRIOR_RATE), (0, np.inf)),
        )
    frame = maker.finish(values, response, weight, exposure, maker.offset(exposure))
    if response is not None and maker.absent is not None:
        totals = recipe.roles.total(response, weight)
        totals = totals if maker.repeats is None else totals * maker.repeats
        lost = maker.absent if maker.among is None else maker.absent & maker.among
        frame.findings.lost_total = float(np.nansum(totals[lost]))
    return frame


def prediction_frame(
    recipe: Recipe,
    with_exposure: bool,
    extra: tuple[Node, ...],
    block: Block,
    weights: Node | None = None,
    exposure_apart: bool = False,
) -> Frame:
    """With `exposure_apart`, the offset leaves the exposure out."""
    maker = FrameMaker(recipe, block)
    exposure = maker.amount(recipe.exposure if with_exposure else None, "exposure")
    values = maker.formulas(extra, with_exposure)
    weight = maker.amount(weights, "weight")
    if weight is not None:
        maker.drops.append((NO_WEIGHT, weight == 0))
    frame = maker.finish(values, None, weight, exposure, maker.offset(None if exposure_apart else exposure))
    for call, rows in maker.evaluator.beyond.items():
        message = f"`{call}` is extrapolated beyond its boundary knots in {{rows}}, where it can run far off."
        maker.note(frame.findings.warnings, message, rows)
    return frame
