"""The columns that `C()` gives a factor's levels."""

import dataclasses
from collections.abc import Hashable

import numpy as np

from jaxglm.data.columns import Factor
from jaxglm.data.labels import label_text, positions
from jaxglm.design.coding import Contrast, Variable
from jaxglm.errors import InputError, listing
from jaxglm.formula.contrasts import ContrastChoice
from jaxglm.formula.syntax import Node

_MOST_LEVELS = 1_000
"""A contrast holds a number for each level and column, and so does each row of the design."""
_DEGREE_NAMES = {1: ".L", 2: ".Q", 3: ".C"}
_MARKS = {"treatment": "", "SAS": "", "sum": "S.", "helmert": "H."}


def _is_ordered(node: Node, factor: Factor) -> bool:
    """Whether R would hold the argument of `C()` as an ordered factor."""
    inner = node.children[0].bare
    says_so = any(
        (label or "").startswith("ord") and argument.text in ("TRUE", "True", "T")
        for call in (node, inner)
        if call.kind == "call"
        for label, argument in zip(call.labels, call.children, strict=True)
    )
    return factor.ordered or says_so or inner.calls("ordered", "as.ordered")


def _polynomials(scores: np.ndarray, degree: int) -> np.ndarray:
    """Orthonormal on the scores. Each is the last one times the score, less its part along all before it."""
    centred = (scores - scores.mean()) / np.ptp(scores)
    basis = np.full((len(scores), 1), len(scores) ** -0.5)
    for _ in range(degree):
        column = centred * basis[:, -1]
        for _ in range(2):  # the second time removes what rounding left
            column -= basis @ (basis.T @ column)
        basis = np.column_stack([basis, column / np.linalg.norm(column)])
    return basis[:, 1:]


def _columns(choice: ContrastChoice, levels: list[Hashable], base: int, width: int) -> Contrast:
    count = len(levels)
    if choice.kind == "poly":
        scores = np.array(choice.scores or range(count), float)
        names = [_DEGREE_NAMES.get(degree, f"^{degree}") for degree in range(1, width + 1)]
        return Contrast(names, _polynomials(scores, width))
    if choice.kind == "sum":
        named = np.arange(count - 1)
        matrix = np.vstack([np.eye(count - 1), np.full(count - 1, -1.0)])
    elif choice.kind == "helmert":
        named = np.arange(1, count)
        place = np.arange(count)[:, None]
        matrix = np.where(place == named, named, np.where(place < named, -1.0, 0.0))
    else:
        named = np.delete(np.arange(count), base)
        matrix = np.eye(count)[:, named]
    mark = _MARKS[str(choice.kind)]
    return Contrast([f"{mark}{label_text(levels[i])}" for i in named[:width]], matrix[:, :width])


def _misfit(node: Node, levels: list[Hashable], problem: str) -> InputError:
    return InputError(
        f"In `{node.text}`, {problem}, but the rows used have {len(levels)} levels: "
        f"{listing(map(repr, levels))}."
    )


def _base_place(node: Node, choice: ContrastChoice, levels: list[Hashable]) -> int:
    if choice.base is None:
        return len(levels) - 1 if choice.kind == "SAS" else 0
    place = positions([choice.base], levels)[0] if isinstance(choice.base, str) else choice.base - 1
    if not 0 <= place < len(levels):
        raise _misfit(node, levels, f"the base is level {choice.base!r}")
    return int(place)


def with_contrast(variable: Variable, factor: Factor) -> tuple[Variable, Hashable]:
    """The variable as `C()` codes it, and the base level that was asked for, if any."""
    assert variable.levels is not None and factor.contrast is not None
    node = variable.node
    choice = ContrastChoice(**factor.contrast)
    if choice.kind is None:
        choice = dataclasses.replace(choice, kind="poly" if _is_ordered(node, factor) else "treatment")
    # R's `relevel` moves its level to the front, and contrasts go by that order.
    first = max(0, positions([factor.base], variable.levels)[0])
    order = [first, *(place for place in range(variable.size) if place != first)]
    levels = [variable.levels[place] for place in order]
    if choice.count not in (None, len(levels)):
        raise _misfit(node, levels, f"the contrast is for {choice.count} levels")
    if choice.scores is not None and len(choice.scores) != len(levels):
        raise _misfit(node, levels, f"there are {len(choice.scores)} scores")
    base = _base_place(node, choice, levels)
    asked = levels[base] if choice.base is not None or choice.kind == "SAS" else factor.base
    width = min(choice.how_many or len(levels), len(levels) - 1)
    if choice.kind in ("treatment", "SAS") and width == len(levels) - 1:
        return variable, asked
    if len(levels) > _MOST_LEVELS:
        raise InputError(
            f"`{node.text}` has {len(levels):,} levels, and such a contrast takes up to {_MOST_LEVELS:,}. "
            "Use treatment coding, or merge levels with `group()`."
        )
    names, matrix = _columns(choice, levels, base, width)
    return dataclasses.replace(variable, contrast=Contrast(names, matrix[np.argsort(order)])), asked
