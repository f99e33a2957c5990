"""Reading a table's rows into model frames, and more variables into frames that exist."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

from jaxglm.data.schema import ColumnType
from jaxglm.data.table import Block, Table
from jaxglm.design.column_types import learn_types
from jaxglm.design.findings import MISSING, Findings, format_messages
from jaxglm.design.fitted_terms import with_fitted_terms
from jaxglm.design.frames import Frame, FrameMaker, ResponseRange, fitting_frame
from jaxglm.design.outcomes import learn_outcomes
from jaxglm.design.recipe import Recipe
from jaxglm.design.review import review
from jaxglm.design.roles import WeightEvidence, settle_weights, weight_evidence
from jaxglm.design.schema import Schema, TrainingColumns
from jaxglm.errors import InputError, counted, listing, warn
from jaxglm.formula.syntax import Node
from jaxglm.formula.usage import Use, check_date_constants, column_uses
from jaxglm.runtime.parts import Parts


class ModelFrames(NamedTuple):
    """The `frames` of a table's `blocks`, which hold `size` rows in all."""

    recipe: Recipe
    types: Mapping[str, ColumnType]
    blocks: Parts[Block]
    frames: Parts[Frame]
    size: int
    findings: Findings

    @property
    def rows(self) -> int:
        """With each row as often as it counts."""
        return self.findings.repeated_rows or self.size

    def schema(self) -> Schema:
        schema = Schema(self.types, training=TrainingColumns(self.recipe, self.blocks, self.frames))
        # A cluster may be gone by the time that the model is saved.
        return schema.settled() if self.frames.on_cluster else schema


def _with_learnt_calls(
    recipe: Recipe, nodes: list[Node], blocks: Parts[Block], types: Mapping[str, ColumnType]
) -> Recipe:
    check_date_constants(recipe.scope, nodes, [name for name, type in types.items() if type.kind == "date"])
    # As in R, knots and breaks come from all rows, before any subset is taken.
    return dataclasses.replace(recipe, scope=recipe.scope.learnt(nodes, blocks, recipe.selection.repeats))


def _frames(
    recipe: Recipe,
    types: Mapping[str, ColumnType],
    blocks: Parts[Block],
    allowed: ResponseRange,
    missing: str,
) -> ModelFrames:
    frames = blocks.map(functools.partial(fitting_frame, recipe, allowed))
    rows, findings = review(frames, missing)
    return ModelFrames(recipe, types, blocks, frames, rows, findings)


def learn_frames(recipe: Recipe, table: Table, allowed: ResponseRange, missing: str = "drop") -> ModelFrames:
    """For a new model, whose types, knots and breaks come from this table."""
    uses = recipe.uses()
    if allowed.takes_trials and recipe.response_column in uses:
        uses[recipe.response_column] = uses[recipe.response_column] - {Use.NUMBER} | {Use.OUTCOME}
    blocks, types, rows = learn_types(table.blocks(uses), uses)
    if not rows:
        raise InputError("The data has no rows. Check the filter or the file that it came from.")
    recipe = _with_learnt_calls(recipe, recipe.nodes(), blocks, types)
    recipe = recipe.with_outcomes(learn_outcomes(recipe, blocks, allowed))
    read = _frames(recipe, types, blocks, allowed, missing)
    recipe, frames = with_fitted_terms(recipe, read.frames, recipe.formula.variables)
    return read._replace(recipe=recipe, frames=frames)


def read_frames(
    recipe: Recipe, schema: Schema, table: Table, allowed: ResponseRange, missing: str
) -> ModelFrames:
    """For a model that exists. `table` must already be read by its schema."""
    blocks = table.blocks(recipe.scope.columns(recipe.nodes(), learning=False))
    return _frames(recipe, schema.types, blocks, allowed, missing)


def _weight_evidence(frame: Frame) -> WeightEvidence:
    assert frame.response is not None and frame.weight is not None and frame.exposure is not None
    return weight_evidence(frame.response, frame.weight, frame.exposure)


def with_settled_weights(read: ModelFrames, counts_claims: bool) -> ModelFrames:
    recipe = read.recipe
    if recipe.weights is None or recipe.exposure is None or recipe.roles.weights_are_exposure:
        return read
    evidence = read.frames.sum(_weight_evidence)
    named = recipe.exposure_column is not None
    roles = settle_weights(recipe.roles, recipe.formula, recipe.weights, named, counts_claims, evidence)
    frames = read.frames
    if roles.exposure is None:  # the offset's sum stays as it is
        frames = frames.map(lambda frame: dataclasses.replace(frame, exposure=None))
    return read._replace(recipe=dataclasses.replace(recipe, roles=roles), frames=frames)


def warn_of_lost_rows(findings: Findings, purpose: str, response: str | None) -> None:
    """`response` names what the rows' total is of: "claims" for a count, or else the response's text."""
    if MISSING not in findings.dropped:
        return
    total = findings.lost_total
    held = f", and with them {counted(total, 'claim')}" if response == "claims" else ""
    if response not in (None, "claims"):
        held = f", and with them a total of {total:,.6g} in {response}"
    gaps = listing(f"`{name}` is missing in {tally}" for name, tally in findings.missing.items())
    cause = f": {gaps}" if gaps else ""
    warn(
        f"{purpose} leaves out {counted(findings.dropped[MISSING], 'row')} with missing values{held}{cause}."
    )


def _bring_in(recipe: Recipe, nodes: list[Node], frame: Frame, block: Block) -> Frame:
    maker = FrameMaker(recipe, block, among=frame.mask)
    values = {key: frame.keep(value) for key, value in maker.variables(nodes).items()}
    for message, rows in maker.refusals:
        maker.note(maker.findings.errors, message, rows)
    return dataclasses.replace(frame, values={**frame.values, **values}, findings=maker.findings)


def add_variables(
    recipe: Recipe, blocks: Parts[Block], frames: Parts[Frame], nodes: list[Node], allow_missing: bool = False
) -> Parts[Frame]:
    """The same rows with more variables."""
    if not nodes:
        return frames
    frames = frames.map(functools.partial(_bring_in, recipe, nodes), blocks)
    findings = Findings(**frames.sum(lambda frame: vars(frame.findings)))
    if findings.missing and not allow_missing:
        gaps = listing(f"`{name}` is missing in {tally}" for name, tally in findings.missing.items())
        raise InputError(f"{gaps} of the fitted rows. Fill them in, or fit again without those rows.")
    if findings.errors:
        raise InputError(format_messages(findings.errors)[0])
    return frames


def with_variables(
    recipe: Recipe, table: Table, frames: Parts[Frame], nodes: list[Node], allow_missing: bool = False
) -> Parts[Frame]:
    """The same rows with variables that are no part of the model."""
    if not nodes:
        return frames
    uses = column_uses(recipe.scope, nodes, recipe.without_subset().selection.nodes)
    blocks, types, _ = learn_types(table.blocks(uses), uses)
    recipe = _with_learnt_calls(recipe, nodes, blocks, types)
    return with_fitted_terms(recipe, add_variables(recipe, blocks, frames, nodes, allow_missing), nodes)[1]


def _joined(old: Block, new: Block) -> Block:
    replaced = {*new.arrays, *new.converted}
    arrays = {name: array for name, array in old.arrays.items() if name not in replaced}
    converted = {name: column for name, column in old.converted.items() if name not in replaced}
    return Block(old.index, arrays | new.arrays, converted | new.converted)


def with_new_terms(read: ModelFrames, recipe: Recipe, table: Table) -> ModelFrames:
    """The same rows for a `recipe` with other terms. Only the columns of new variables are read."""
    held = {node.key for node in read.recipe.variables + read.recipe.grouping}
    variables = recipe.variables + recipe.grouping
    uses = recipe.uses()
    wanted = recipe.scope.columns(node for node in variables if node.key not in held)
    blocks = read.blocks
    types = dict(read.types)
    if wanted:
        more = learn_types(table.blocks(wanted), {name: uses[name] for name in wanted})
        blocks = blocks.map(_joined, more.blocks)
        types |= more.types
    # A new use can make dates of a column's text, and the terms that it had must then be read again.
    retyped = {name for name, before in read.types.items() if before.kind != types[name].kind}
    stale = {inner.key for node in variables for inner in node.walk() if retyped & set(inner.names)}
    recipe = dataclasses.replace(recipe, scope=recipe.scope.without_states(stale))
    fresh = [node for node in variables if node.key not in held - stale]
    recipe = _with_learnt_calls(recipe, fresh, blocks, types)
    recipe, frames = with_fitted_terms(recipe, add_variables(recipe, blocks, read.frames, fresh), fresh)
    types = {name: type for name, type in types.items() if name in uses}
    return ModelFrames(recipe, types, blocks, frames, read.size, read.findings)
