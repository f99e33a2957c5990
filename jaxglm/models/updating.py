"""What a changed model takes over from the fit before it: the options, and a start."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxglm.engine.estimation.solution import Start
from jaxglm.errors import InputError, nearest
from jaxglm.formula.terms import Formula
from jaxglm.models.joint.formulas import updated_text
from jaxglm.models.model import Model
from jaxglm.models.prepare import Options
from jaxglm.models.state import FitState


def outcome_keys(formula: Formula) -> list[str]:
    """What decides which rows a fit has, beside its terms."""
    nodes = (formula.response, *formula.offsets, *(node for group in formula.groups for node in group))
    return [node.key for node in nodes if node is not None] + [effect.text for effect in formula.effects]


def check_changes(model: Model, changes: Mapping[str, object]) -> None:
    known = [field.name for field in dataclasses.fields(Options)]
    for name in changes:
        if name not in known or name == "mixing" and not model.is_mixed:
            raise InputError(f"`update` has no option `{name}`. {nearest(name, known)}")


def changed_options(options: Options, formula: Formula, changes: Mapping[str, Any]) -> Options:
    if "family" in changes:  # the old family's link and parameters may not suit the new one
        changes = {"link": None, "power": None, "alpha": None, **changes}
    further: dict[str, Any] = {
        argument: updated_text(old, changes[argument])
        for argument, old in options.further.items()
        if argument in changes
    }
    kept = dataclasses.replace(options, **further).for_formula(formula)
    return dataclasses.replace(kept, **{**changes, **further})


def start_for(state: FitState, names: list[str]) -> Start | None:
    """For a model with the coefficients `names`. The new ones start at 0."""
    start = state.coordinates.warm_start()
    before = dict(zip(state.prepared.coding.names, start.coefficients, strict=True))
    # Without one of its terms, the old fit can be a worse start than none.
    if not set(before) <= set(names):
        return None
    return start._replace(coefficients=np.array([before.get(name, 0.0) for name in names]))
