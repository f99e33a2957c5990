"""Which of the jumps of `steps` a lasso or a constraint has left, and the bands between them."""

import itertools
from collections.abc import Hashable

import numpy as np

from jaxglm.data.labels import label_text
from jaxglm.design.coding import Variable
from jaxglm.formula.splines import State
from jaxglm.formula.steps import apply_steps
from jaxglm.models.model import Model

NO_DIFFERENCE = 1e-10
"""In a linear predictor. A constraint holds two effects equal only to within rounding."""


def surviving_steps(model: Model, steps: Variable) -> np.ndarray:
    """For each break, whether any term jumps there. A jump that the rows do not determine counts as one."""
    coding = model.coding
    count = len(steps.levels or ()) - 1
    if model.penalisation is None:
        return np.ones(count, bool)
    survives = np.zeros(count, bool)
    for term in (term for term in coding.terms if steps.key in term.keys):
        coefficients = np.append(model.estimates.coefficients, 0.0)[term.columns]
        # A number's units can make a tiny coefficient matter.
        is_zero = np.abs(coefficients) <= (NO_DIFFERENCE if term.has_only_factors else 0.0)
        by_column = is_zero.all(axis=0).reshape([number.size for number in term.numerics], order="F")
        axis = [number.key for number in term.numerics].index(steps.key)
        survives |= ~np.moveaxis(by_column, axis, 0).reshape(count, -1).all(axis=1)
    return survives


def band_of_each_level(survives: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(survives))


def band_labels(state: State, survives: np.ndarray) -> list[Hashable]:
    """Those of `steps` with only the surviving breaks. A run of a factor's levels is named by its ends."""
    if "breaks" in state:
        breaks = list(itertools.compress(state["breaks"], survives))
        return list(apply_steps({"breaks": breaks}, np.zeros(0)).labels)
    levels = state["new"]
    labels: list[Hashable] = []
    for start, stop in itertools.pairwise([0, *(np.flatnonzero(survives) + 1), len(levels)]):
        run = f"{label_text(levels[start])} to {label_text(levels[stop - 1])}"
        labels.append(levels[start] if stop == start + 1 else unused_name(run, [*levels, *labels]))
    return labels


def unused_name(name: str, taken: list[Hashable]) -> str:
    texts = set(map(label_text, taken))
    while name in texts:
        name += "*"
    return name
