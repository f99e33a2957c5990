"""From a formula and a table to an encoded design: everything before the solver."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxglm.data.table import Block, Table
from jaxglm.design.coding import Coding
from jaxglm.design.encoding import Encoded, Encoder, encode
from jaxglm.design.frames import Findings, Frame, FrameMaker, Recipe, ResponseRange, fitting_frame, worded
from jaxglm.design.survey import Survey, codes_of, learn_coding, refuse_unseen, review, unseen_levels
from jaxglm.engine.devices import Placement
from jaxglm.errors import InputError, check_choice, listing
from jaxglm.families.catalogue import FamilyChoice, choose_family
from jaxglm.formula.syntax import Node
from jaxglm.formula.terms import Formula
from jaxglm.runtime.parts import Parts


@dataclass(frozen=True)
class Options:
    """The arguments of `glm` and `glmm` beside the formula and the data."""

    family: Any = "poisson"
    link: str | None = None
    weights: str | None = None
    exposure: str | None = None
    power: float | None = None
    alpha: float | None = None
    base: Any = "first"
    missing: str = "drop"
    env: Mapping[str, Any] | None = None
    solver: str = "auto"
    device: Any = None
    mixing: str | None = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "raise"))
        check_choice("solver", self.solver, ("auto", "newton", "lbfgs"))

    @functools.cached_property
    def choice(self) -> FamilyChoice:
        return choose_family(self.family, self.link, self.power, self.alpha)

    def for_formula(self, formula: Formula) -> "Options":
        """Without the base levels of factors that `formula` lacks."""
        if not isinstance(self.base, Mapping):
            return self
        known = {name for node in formula.variables for name in (node.text, *node.names)}
        return dataclasses.replace(
            self, base={name: level for name, level in self.base.items() if name in known}
        )

    @property
    def response_range(self) -> ResponseRange:
        family = self.choice.family
        whole = (family.counts_claims or family.support.high == 1) and not family.has_dispersion
        return ResponseRange(f"the {self.choice.name} family", *family.support, whole=whole)


@dataclass(frozen=True)
class Prepared:
    """`direction` marks the coefficients of cells that only an infinite value fits."""

    options: Options
    table: Table
    recipe: Recipe
    frames: Parts[Frame]
    rows: int
    dropped: dict[str, int]
    coding: Coding
    direction: np.ndarray
    encoded: Encoded


def read_frames(
    recipe: Recipe, table: Table, options: Options, learn: bool
) -> tuple[Parts[Frame], int, dict[str, int]]:
    blocks = table.blocks(recipe.scope.columns(recipe.nodes(), learn))
    if learn and blocks.sum(len):
        recipe.scope.learn(recipe.nodes(), blocks)
    elif learn:
        raise InputError("The data has no rows. Check the filter or the file that it came from.")
    frames = blocks.map(functools.partial(fitting_frame, recipe, options.response_range))
    rows, findings = review(frames, options.missing)
    return frames, rows, findings.dropped


def _placement(options: Options, frames: Parts[Frame]) -> Placement:
    if not frames.on_cluster:
        return Placement.choose(options.device)
    if options.device is not None:
        raise InputError(
            "`device` does not apply to a Dask frame: each worker uses its own default. Leave it out."
        )
    return Placement()


def _by_group(formula: Formula, table: Table) -> Table:
    if not formula.groups:
        return table
    nodes = [
        node.children[0] if node.calls("factor", "as.factor") and len(node.children) == 1 else node
        for node in formula.groups[0]
    ]
    return table.together(
        [node.value for node in nodes] if all(node.kind == "name" for node in nodes) else None
    )


def prepare(formula: Formula, table: Table, options: Options) -> Prepared:
    if formula.response is None:
        raise InputError(
            f"The formula `{formula.text}` has no response. Write it as `N ~ {formula.right_side}`."
        )
    boundaries, table = options.choice.family.boundaries, _by_group(formula, table)
    recipe = Recipe.resolve(formula, table, options.weights, options.exposure, options.env)
    frames, rows, dropped = read_frames(recipe, table, options, learn=True)
    coding, survey = learn_coding(frames, formula, rows, options.base, boundaries)
    encoded = encode(frames, coding, rows, _placement(options, frames))
    return Prepared(options, table, recipe, frames, rows, dropped, coding, survey.direction(coding), encoded)


def check_levels(frames: Parts[Frame], coding: Coding, advice: str) -> None:
    variables = coding.variables
    refuse_unseen(
        frames.gather(lambda frame: unseen_levels(variables, frame, codes_of(variables, frame))), advice
    )


def prepare_again(
    recipe: Recipe, coding: Coding, table: Table, options: Options, like: Encoder | None
) -> Prepared:
    """New rows, with the levels, knots and bases of an earlier fit, and its layout if that is at hand."""
    table = _by_group(recipe.formula, table)
    frames, rows, dropped = read_frames(recipe, table, options, learn=False)
    check_levels(
        frames, coding, "`refit` keeps the levels. To take new ones in, call `fit.update(data=data)`."
    )
    direction = Survey(frames, coding.formula, coding.variables, options.choice.family.boundaries).direction(
        coding
    )
    encoded = encode(frames, coding, rows, _placement(options, frames), like=like)
    return Prepared(options, table, recipe, frames, rows, dropped, coding, direction, encoded)


def _bring_in(recipe: Recipe, nodes: list[Node], frame: Frame, block: Block) -> Frame:
    maker = FrameMaker(recipe, block, among=frame.kept)
    values = {key: frame.keep(value) for key, value in maker.variables(nodes).items()}
    for message, rows in maker.refusals:
        maker.note(maker.findings.errors, message, rows)
    return dataclasses.replace(frame, values={**frame.values, **values}, findings=maker.findings)


def with_variables(recipe: Recipe, table: Table, frames: Parts[Frame], nodes: list[Node]) -> Parts[Frame]:
    """The same rows with more variables, which must be complete on them."""
    if not nodes:
        return frames
    blocks = table.blocks(recipe.scope.columns(nodes))
    recipe.scope.learn(nodes, blocks)
    frames = frames.map(functools.partial(_bring_in, recipe, nodes), blocks)
    findings = Findings(**frames.sum(lambda frame: vars(frame.findings)))
    if findings.missing:
        gaps = listing(f"`{name}` is missing in {tally}" for name, tally in findings.missing.items())
        raise InputError(f"{gaps} of the fitted rows. Fill them in, or fit again without those rows.")
    if findings.errors:
        raise InputError(worded(findings.errors)[0])
    return frames


def prepare_terms(before: Prepared, formula: Formula) -> Prepared:
    """Other terms on the same rows. Columns that are already encoded are shared."""
    options, table = before.options.for_formula(formula), before.table
    recipe = Recipe.resolve(
        formula, table, options.weights, options.exposure, options.env, before.recipe.scope
    )
    held = {node.key for node in before.recipe.formula.variables + before.recipe.grouping}
    frames = with_variables(
        recipe, table, before.frames, [n for n in formula.variables + recipe.grouping if n.key not in held]
    )
    coding, survey = learn_coding(
        frames, formula, before.rows, options.base, options.choice.family.boundaries
    )
    encoded = encode(frames, coding, before.rows, before.encoded.design.placement, before.encoded)
    return Prepared(
        options, table, recipe, frames, before.rows, before.dropped, coding, survey.direction(coding), encoded
    )
