"""A binomial response that holds labels. As in R, the first is failure and every other is success."""

import functools
from typing import Any

from jaxglm.data.columns import Factor, has_own_order, merge_levels
from jaxglm.data.labels import positions
from jaxglm.data.table import Block
from jaxglm.design.frames import Frame, FrameMaker, ResponseRange, fitting_frame
from jaxglm.design.recipe import Recipe
from jaxglm.errors import InputError, listing, warn
from jaxglm.runtime.parts import Parts

_MOST_OUTCOMES = 100
"""A response with more labels is an identifier or an amount."""


def _labels_in(recipe: Recipe, block: Block) -> Factor | None:
    assert recipe.formula.response is not None
    value = FrameMaker(recipe, block).evaluator.value(recipe.formula.response)
    if not isinstance(value, Factor) or value.kind == "date":
        return None
    return None if value.kind == "logical" and value.base is None else value


def _look(recipe: Recipe, frame: Frame, block: Block) -> tuple[Factor, list[Any]] | None:
    factor = _labels_in(recipe, block)
    return None if factor is None or not frame.size else (factor[:0], frame.keep(factor).present())


def learn_outcomes(recipe: Recipe, blocks: Parts[Block], allowed: ResponseRange) -> tuple[Any, ...] | None:
    """The response's labels in the rows that count, with failure first. None if it holds numbers."""
    response = recipe.formula.response
    if response is None or not allowed.takes_trials:
        return None
    if not any(blocks.gather(lambda block: _labels_in(recipe, block) is not None)):
        return None
    # Which rows count does not depend on which label is failure.
    frames = blocks.map(functools.partial(fitting_frame, recipe.with_outcomes(()), allowed))
    looks = list(filter(None, frames.map(functools.partial(_look, recipe), blocks).gather(lambda look: look)))
    if not looks:
        return ()
    first = looks[0][0]
    used = set().union(*(present for _, present in looks))
    labels = merge_levels([factor.labels for factor, _ in looks], used, has_own_order(first))
    if first.base is not None:
        place = positions([first.base], labels)[0]
        if place < 0:
            raise InputError(
                f"`{response.title}` has no label {first.base!r} to be its failure. "
                f"It has {listing(map(repr, labels))}."
            )
        labels.insert(0, labels.pop(place))
    _check_count(response.title, response.text, labels)
    return tuple(labels)


def _check_count(title: str, text: str, labels: list[Any]) -> None:
    choose = f'To name the success, write the response as `{text} == "label"`.'
    if len(labels) == 1:
        raise InputError(
            f"`{title}` has only one label, {labels[0]!r}, in the rows used, so it could be failure or "
            f"success. {choose}"
        )
    if len(labels) > _MOST_OUTCOMES:
        raise InputError(f"`{title}` has {len(labels):,} labels, too many for a binomial response. {choose}")
    if len(labels) > 2:
        warn(
            f"`{title}` has {len(labels)} labels. The first, {labels[0]!r}, is taken as failure, and "
            f"{listing(map(repr, labels[1:]))} as success. {choose}"
        )
