"""From a formula and a table to an encoded design: everything before the solver."""

import copy
import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxglm.data.table import Table
from jaxglm.design.coding import Coding
from jaxglm.design.column_types import learn_types
from jaxglm.design.encoding import Encoded, encode
from jaxglm.design.frames import Frame, ResponseRange
from jaxglm.design.levels import codes_of, refuse_unseen, unseen_levels
from jaxglm.design.prior import with_prior
from jaxglm.design.reading import ModelFrames, learn_frames, read_frames, with_new_terms, with_settled_weights
from jaxglm.design.recipe import Recipe
from jaxglm.design.schema import Schema
from jaxglm.design.selection import Selection, expression_for
from jaxglm.design.survey import Survey, learn_coding
from jaxglm.engine.estimation.solution import Stopping
from jaxglm.engine.matrix.placement import Placement
from jaxglm.engine.solvers.newton import STEP_TOLERANCE
from jaxglm.errors import InputError, check_choice, check_count, is_number
from jaxglm.families.catalogue import FamilyChoice, choose_family
from jaxglm.families.joint import JointDensity
from jaxglm.formula.smooths.terms import SMOOTHS
from jaxglm.formula.syntax import SmoothCall
from jaxglm.formula.terms import Formula, parse_formula
from jaxglm.formula.usage import Use
from jaxglm.models.joint.formulas import PARTS, density_of, further_formulas
from jaxglm.models.penalties.options import Lasso, check_penalties, for_terms, free_terms, is_named
from jaxglm.models.prior import as_prior, check_prior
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
    offset: str | None = None
    subset: str | None = None
    freq_weights: str | None = None
    start: Any = None
    tol: float = STEP_TOLERANCE
    max_iter: int | None = None
    penalty: Lasso | None = None
    monotone: Mapping[str, str] | None = None
    restrict: Mapping[str, Any] | None = None
    zero: str | None = None
    hurdle: str | None = None
    dispersion: str | None = None
    prior: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "prior", as_prior(self.prior))
        check_penalties(self.penalty, self.monotone, self.restrict)
        for name in ("monotone", "restrict"):  # a later change to the caller's dict must not reach the fit
            object.__setattr__(self, name, copy.deepcopy(getattr(self, name)))
        check_choice("missing", self.missing, ("drop", "raise"))
        check_choice("solver", self.solver, ("auto", "newton", "lbfgs"))
        if not is_number(self.tol) or self.tol <= 0:
            raise InputError(f"`tol` must be a number above 0, not {self.tol!r}.")
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter)

    @property
    def stopping(self) -> Stopping:
        return Stopping(float(self.tol), None if self.max_iter is None else int(self.max_iter))

    @functools.cached_property
    def choice(self) -> FamilyChoice:
        return choose_family(self.family, self.link, {"power": self.power, "alpha": self.alpha})

    @property
    def further(self) -> dict[str, str | None]:
        return {argument: getattr(self, argument) for argument in PARTS}

    @property
    def further_arguments(self) -> list[str]:
        return [argument for argument, text in self.further.items() if text is not None]

    @property
    def density(self) -> JointDensity:
        return density_of(self.choice, self.further, self.weights is not None)

    def for_formula(self, formula: Formula) -> "Options":
        """Without what it says of terms that `formula` lacks."""
        options = dataclasses.replace(self, **for_terms(formula, self.penalty, self.monotone, self.restrict))
        if not isinstance(self.base, Mapping):
            return options
        formulas = [
            formula,
            *(own for _, own in further_formulas(self.further, None)),
            *(effect.slope for effect in formula.effects),
        ]
        known = {name for own in formulas for node in own.variables for name in (node.text, *node.names)}
        return dataclasses.replace(
            options, base={name: level for name, level in self.base.items() if name in known}
        )

    @property
    def response_range(self) -> ResponseRange:
        family = self.choice.family
        return ResponseRange(
            f"the {self.choice.name} family",
            *family.support,
            whole=family.has_whole_totals,
            takes_trials=family.takes_trials,
        )


@dataclass(frozen=True)
class Prepared:
    """`direction` marks the coefficients of cells that only an infinite value fits.

    Where rows were repeated by their frequency weights, `before_repeating` has each of them once.
    """

    options: Options
    table: Table
    read: ModelFrames
    coding: Coding
    direction: np.ndarray
    encoded: Encoded
    before_repeating: "Prepared | None" = None
    further: Mapping[str, Coding] = dataclasses.field(default_factory=dict)
    slopes: tuple[Coding, ...] = ()

    @property
    def compact(self) -> "Prepared":
        """With a row for each of the table's rows that counts."""
        return self.before_repeating or self

    @property
    def recipe(self) -> Recipe:
        return self.read.recipe

    @property
    def frames(self) -> Parts[Frame]:
        return self.read.frames

    @property
    def rows(self) -> int:
        return self.read.rows


def parse_on(formula: str, table: Table, options: Options) -> Formula:
    """With `.` for every column that has no other part. As in R, it keeps those of the offset and subset."""
    taken = [options.weights, options.exposure, options.freq_weights, *table.row_labels]
    taken = [name for name in taken if isinstance(name, str)]
    parsed = parse_formula(formula, [name for name in table.names if name not in taken])
    return parsed.with_offset(expression_for(table, options.offset, "offset"))


def _placement(options: Options, frames: Parts[Frame]) -> Placement:
    if not frames.on_cluster:
        return Placement.choose(options.device)
    if options.device is not None:
        raise InputError(
            "`device` does not apply to a Dask frame: each worker uses its own default. Leave it out."
        )
    return Placement()


def is_count_panel(formula: Formula, options: Options) -> bool:
    """Whether it is a count model's lone intercept on the log link, which has an engine of its own."""
    family = options.choice.requested
    smooths = set(SMOOTHS).difference(options.env or ())
    return (
        formula.has_lone_intercept
        and family.takes_random_effect
        and family.link.name == "log"
        and not options.further_arguments
        and not any(isinstance(node, SmoothCall) or node.calls(*smooths) for node in formula.variables)
    )


def _by_group(formula: Formula, table: Table, options: Options) -> Table:
    if formula.effects and table.on_cluster and not is_count_panel(formula, options):
        raise InputError(
            "This random-effect model cannot be distributed: on Dask, `glmm` takes only a lone intercept "
            "in a count model with the log link. If the data fits here, call `.compute()` on the Dask "
            "frame and fit that."
        )
    if not formula.has_lone_intercept:
        return table
    nodes = [
        node.children[0] if node.calls("factor", "as.factor") and len(node.children) == 1 else node
        for node in formula.groups[0]
    ]
    return table.together(
        [node.value for node in nodes] if all(node.kind == "name" for node in nodes) else None
    )


def _held(recipe: Recipe, options: Options) -> set[str]:
    """The keys of the variables in which a level without claims may still have a finite estimate."""
    variables = recipe.formula.variables
    held = {
        node.key
        for node in variables
        if any(
            is_named(node, name, recipe.scope.columns([node], learning=False))
            for name in options.restrict or ()
        )
    }
    return held | _penalised(recipe, options)


def _penalised(recipe: Recipe, options: Options) -> set[str]:
    if options.penalty is None or options.penalty.strength == 0:
        return set()
    return {node.key for node in recipe.formula.variables}.difference(*free_terms(options.penalty, recipe))


def _further(formula: Formula, table: Table, options: Options) -> tuple[tuple[str, Formula], ...]:
    assert formula.response is not None
    taken = [
        options.weights,
        options.exposure,
        options.freq_weights,
        *table.row_labels,
        *formula.response.names,
    ]
    further = further_formulas(options.further, [name for name in table.names if name not in taken])
    for argument, (_, own) in zip(options.further_arguments, further, strict=True):
        if formula.response.key in {node.key for node in own.variables}:
            raise InputError(f"`{argument}` holds the response `{formula.response.title}`. Take it out.")
    return further


def _base_for(base: Any, formula: Formula, others: list[Formula]) -> Any:
    """Without the factors that only `others` have."""

    def names(own: Formula) -> set[str]:
        return {name for node in own.variables for name in (node.text, *node.names)}

    if not isinstance(base, Mapping):
        return base
    foreign = set().union(*map(names, others)) - names(formula)
    return {name: level for name, level in base.items() if name not in foreign}


def _coded(options: Options, table: Table, read: ModelFrames, before: Encoded | None = None) -> Prepared:
    recipe = read.recipe
    formulas = [recipe.formula, *recipe.sides]
    sides = []
    for formula in recipe.sides:
        for node in (
            node for node in formula.variables if recipe.scope.function(node).learn_last is not None
        ):
            raise InputError(
                f"`{node.text}` can stand only among the mean's fixed terms. Write it as `ns()` or `cut()`."
            )
        sides.append(
            learn_coding(read, _base_for(options.base, formula, formulas), (None, None), formula=formula)[0]
        )
    base = _base_for(options.base, recipe.formula, formulas)
    coding, survey = learn_coding(
        read,
        base,
        options.choice.family.boundaries,
        _held(recipe, options),
        penalised=_penalised(recipe, options),
    )
    placement = _placement(options, read.frames) if before is None else before.design.placement
    encoded = encode(read.frames, coding, read.size, placement, before)
    further = {part: own for (part, _), own in zip(recipe.further, sides, strict=False)}
    return Prepared(
        options,
        table,
        read,
        coding,
        survey.direction(coding),
        encoded,
        None,
        further,
        tuple(sides[len(further) :]),
    )


def prepare(formula: Formula, table: Table, options: Options) -> Prepared:
    if formula.response is None:
        raise InputError(
            f"The formula `{formula.text}` has no response. Write it as `N ~ {formula.right_side}`."
        )
    family = options.choice.family
    further = _further(formula, table, options)
    if further or formula.effects:
        options.density  # noqa: B018  (what does not suit the family should fail before a large file is read)
        written_out: dict[str, Any] = dict(
            zip(options.further_arguments, (own.text for _, own in further), strict=True)
        )
        options = dataclasses.replace(options, **written_out)
    table = _by_group(formula, table, options)
    selection = Selection.resolve(table, options.subset, options.freq_weights)
    recipe = Recipe.resolve(
        formula,
        table,
        options.weights,
        options.exposure,
        options.env,
        family.counts_claims,
        selection,
        further,
    )
    if options.prior is not None:
        recipe = dataclasses.replace(recipe, prior=options.prior)
        check_prior(recipe, table, family.link.name, [*(options.monotone or ()), *(options.restrict or ())])
        table = with_prior(table, options.prior)
    read = learn_frames(recipe, table, options.response_range, options.missing)
    return _coded(options, table, with_settled_weights(read, family.counts_claims))


def check_levels(frames: Parts[Frame], coding: Coding, advice: str) -> None:
    variables = coding.all_variables
    refuse_unseen(
        frames.gather(lambda frame: unseen_levels(variables, frame, codes_of(variables, frame))), advice
    )


def prepare_again(recipe: Recipe, schema: Schema, coding: Coding, table: Table, options: Options) -> Prepared:
    """New rows, with the types, levels, knots and bases of an earlier fit."""
    table = schema.read_selected(_by_group(recipe.formula, table, options), recipe)
    read = read_frames(recipe, schema, table, options.response_range, options.missing)
    # A model saved in format 1 may not know a column's type.
    if unknown := {
        name: {Use.ANY} for name in recipe.scope.columns(recipe.nodes(), False) if name not in read.types
    }:
        read = read._replace(types={**read.types, **learn_types(read.blocks, unknown).types})
    check_levels(
        read.frames, coding, "`refit` keeps the levels. To take new ones in, call `fit.update(data=data)`."
    )
    further = coding.further
    slopes = tuple(coding.slopes)
    coding = coding.alone()
    survey = Survey(
        read.frames,
        coding.formula,
        coding.variables,
        options.choice.family.boundaries,
        _held(recipe, options),
    )
    encoded = encode(read.frames, coding, read.size, _placement(options, read.frames))
    return Prepared(options, table, read, coding, survey.direction(coding), encoded, None, further, slopes)


def prepare_terms(
    before: Prepared, formula: Formula, further: Mapping[str, Formula] | None = None
) -> Prepared:
    """Other terms on the same rows, in any `further` formulas too. Encoded columns are shared."""
    options = before.options.for_formula(formula)
    recipe = dataclasses.replace(
        before.recipe, further=tuple({**dict(before.recipe.further), **(further or {})}.items())
    )
    recipe = recipe.with_terms(formula, before.table, options.env)
    return _coded(options, before.table, with_new_terms(before.read, recipe, before.table), before.encoded)
