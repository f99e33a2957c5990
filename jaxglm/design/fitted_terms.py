"""Smooths and steps, which learn from the rows that are fitted, and so only once the frames are made."""

import dataclasses
import functools
from typing import Any

import pandas as pd

from jaxglm.data.table import Block
from jaxglm.design.frames import Frame
from jaxglm.design.recipe import Recipe
from jaxglm.formula.evaluate import Evaluator, Scope
from jaxglm.formula.sample import Sample
from jaxglm.formula.scan import Scan
from jaxglm.formula.syntax import Node, SmoothCall
from jaxglm.runtime.parts import Parts


def scan_of(frames: Parts[Frame], node: Node) -> Scan:
    key = node.key
    return Scan(frames, lambda frame: frame.values[key], lambda frame: frame.repeats)


def _with_columns(scope: Scope, nodes: list[Node], frame: Frame) -> Frame:
    evaluator = Evaluator(scope, Block(pd.RangeIndex(frame.size), {}), dict(frame.values))
    columns: dict[str, Any] = {node.key: evaluator.variable(node) for node in nodes}
    return dataclasses.replace(frame, values=frame.values | columns)


def with_fitted_terms(recipe: Recipe, frames: Parts[Frame], nodes: list[Node]) -> tuple[Recipe, Parts[Frame]]:
    """For those `nodes` of which the frames hold only the inputs."""
    scope = recipe.scope
    waiting = [node for node in nodes if scope.awaits_rows(node)]
    if not waiting:
        return recipe, frames
    scan = functools.partial(scan_of, frames)
    for node in waiting:
        by = scan(node.by) if isinstance(node, SmoothCall) and node.by is not None else None
        scope = scope.learnt_last(node, Sample(frames, Frame.sizes, by), scan)
    return dataclasses.replace(recipe, scope=scope), frames.map(
        functools.partial(_with_columns, scope, waiting)
    )
