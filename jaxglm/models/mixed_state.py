"""Fitting a random-effect model: its groups, and whether the data can identify it."""

import numpy as np
import pandas as pd

from jaxglm.data.columns import Column
from jaxglm.data.long_integers import LARGEST_EXACT
from jaxglm.design.frames import Frame
from jaxglm.design.limits import refusing_if_memory_runs_out
from jaxglm.engine.estimation.information import FitInformation
from jaxglm.engine.estimation.projection import lies_in_span
from jaxglm.engine.estimation.random_effect import maximise_mixed
from jaxglm.engine.estimation.solution import Start
from jaxglm.engine.estimation.statistics import MixedStatistics
from jaxglm.engine.estimation.submodels import MixedSubmodels
from jaxglm.engine.objectives.mixed_likelihood import Grouped, MixedLikelihood
from jaxglm.errors import InputError
from jaxglm.families.mixing import MIXINGS
from jaxglm.formula.terms import term_text
from jaxglm.models.conditioning import better_conditioned, orthogonal_curves
from jaxglm.models.coordinates import Coordinates
from jaxglm.models.grouping import find_grouping
from jaxglm.models.prepare import Prepared
from jaxglm.models.state import FitState, pose, require_factorable
from jaxglm.runtime.parts import Parts


def _is_identifier(column: Column) -> bool:
    if not isinstance(column, np.ndarray) or column.dtype.kind != "i" or column.ndim > 1:
        return False
    return bool(column.min(initial=0) >= 0 and column.max(initial=0) < LARGEST_EXACT)


def _group_numbers(prepared: Prepared) -> tuple[Parts[np.ndarray], int]:
    """Each row's group, and how many groups there are."""
    frames = prepared.frames
    nodes = prepared.recipe.grouping
    if frames.on_cluster:  # each block holds whole groups, so labels need not travel

        def own_cells(frame: Frame) -> np.ndarray:
            return find_grouping(Parts([frame]), nodes).cells(frame)

        cells = frames.map(own_cells)
        return cells, cells.sum(lambda numbers: len(np.unique(numbers)))
    key = nodes[0].key
    if len(nodes) == 1 and all(frames.gather(lambda frame: _is_identifier(frame.values[key]))):
        # Whole numbers serve as they are, which spares a Python object for each label.
        numbers = frames.map(lambda frame: frame.values[key].astype(np.intp))
        return numbers, len(pd.unique(np.concatenate(numbers.gather(pd.unique))))
    grouping = find_grouping(frames, nodes)
    cells = frames.map(grouping.cells)
    if len(nodes) == 1:
        return cells, grouping.shape[0]
    return cells, len(np.unique(np.concatenate(cells.gather(np.unique))))


def _check_identified(prepared: Prepared, groups: Parts[np.ndarray], count: int) -> None:
    name = term_text(prepared.recipe.formula.groups[0])
    if count < 2:
        raise InputError(
            f"`{name}` has one group, so the variance between groups cannot be identified. Use `jg.glm`."
        )
    if count == prepared.rows and prepared.options.choice.fixed is None:
        raise InputError(
            f"Every group of `{name}` has one row, so alpha and the variance cannot be identified apart: "
            "this is not "
            'supported. Use family="poisson", fix `alpha`, or bring several periods for each group.'
        )
    if count <= prepared.coding.size and lies_in_span(
        prepared.encoded.design, groups.map(lambda numbers: np.sin(1.0 + numbers) ** 3)
    ):
        raise InputError(
            f"The fixed terms already give each group of `{name}` its own mean, "
            "so the variance cannot be identified. Drop one of them."
        )


def solve_glmm(prepared: Prepared, start: Start | None = None) -> tuple[FitState, int]:
    """With the number of groups. At a variance of 0, the solution is that of the model without the effect."""
    state, groups = _solved(prepared, start)
    better = better_conditioned(prepared, state.solution)
    return (state, groups) if better is None else _solved(better, start)


def _solved(prepared: Prepared, start: Start | None) -> tuple[FitState, int]:
    design = prepared.encoded.design
    choice = prepared.options.choice
    require_factorable(design, "`glmm`")
    # An earlier fit's overdispersion was beside the effect, and is no start for the pilot without it.
    likelihood, settings = pose(prepared, None if start is None else Start(start.coefficients), "newton")
    groups, count = _group_numbers(prepared)
    _check_identified(prepared, groups, count)
    mixing = MIXINGS[str(prepared.options.mixing)]
    mixed = MixedLikelihood(
        Grouped(design, groups, choice.family.pools_rows), choice.family, choice.fixed, mixing
    )
    with refusing_if_memory_runs_out(prepared.coding):
        solution = maximise_mixed(likelihood, mixed, settings)
    state = FitState(
        prepared=prepared,
        likelihood=likelihood,
        settings=settings,
        solution=solution,
        information=FitInformation(solution),
        statistics=MixedStatistics(solution),
        submodels=MixedSubmodels(likelihood, settings, mixed),
        coordinates=Coordinates(prepared.encoded.standardization, solution, orthogonal_curves(prepared)),
    )
    return state, count
