"""The smooths of a model: their penalties for the engine, and their degrees of freedom and tests afterwards."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # which loads `csgraph` only when it is used
from scipy import special

from jaxglm.data.labels import label_text
from jaxglm.design.coding import CodedTerm, short_call
from jaxglm.design.standardization import Standardization
from jaxglm.engine.algebra.information import Covariance
from jaxglm.engine.algebra.penalty import PenaltyBlock
from jaxglm.engine.estimation.solution import Solution
from jaxglm.formula.splines import State
from jaxglm.formula.syntax import SmoothCall
from jaxglm.models.penalties.record import SmoothSummary
from jaxglm.models.prepare import Prepared

_NEARLY_USED_UP = 0.9
_FRACTION_TO_DROP = 0.05
_EXACT_UP_TO = 2_000
_NO_VARIANCE = 1e-12


class Smooth(NamedTuple):
    """One smooth, or one level of its `by`.

    `penalty` is on users' coefficients, and `centring` times them is 0.
    """

    label: str
    term: CodedTerm
    cell: int
    state: State
    positions: np.ndarray
    penalty: PenaltyBlock
    centring: np.ndarray | None = None


def _field_penalty(state: State) -> tuple[np.ndarray, np.ndarray]:
    """The sum of squared differences across borders, by its eigenvectors. Each island's own level is free."""
    size = len(state["new"])
    first, second = np.array(state["borders"]).T
    adjacent = np.zeros((size, size))
    adjacent[first, second] = adjacent[second, first] = 1
    islands = scipy.sparse.csgraph.connected_components(adjacent, return_labels=False)
    values, vectors = np.linalg.eigh(np.diag(adjacent.sum(axis=0)) - adjacent)
    return vectors[:, islands:].T, values[None, islands:] * state["scale"]


def _smooths_of(term: CodedTerm, state: State) -> Iterator[Smooth]:
    node = term.variables[0].node
    assert isinstance(node, SmoothCall)
    given = np.array([np.nan if value is None else value for value in state["sp"]])
    partner = term.variables[-1] if node.by is not None else None
    levels = partner.levels if partner is not None and partner.levels is not None else [None]
    field = _field_penalty(state) if state["bs"] == "mrf" else None
    for cell, (level, own) in enumerate(zip(levels, np.split(term.columns, len(levels)), strict=True)):
        positions = own.ravel()
        if positions[0] < 0:
            continue
        label = short_call(node)
        if partner is not None:
            label += f":{partner.name}" + ("" if partner.levels is None else f"[{label_text(level)}]")
        if field is not None:
            centring = (
                None if partner is not None and partner.levels is None else np.array(state["rows"], float)
            )
            yield Smooth(
                label, term, cell, state, positions, PenaltyBlock(positions, *field, given), centring
            )
            continue
        weights = np.asarray(state.get("penalties", np.ones((1, len(positions)))), float)
        rough = weights.any(axis=0)
        yield Smooth(
            label,
            term,
            cell,
            state,
            positions,
            PenaltyBlock(positions[rough], None, weights[:, rough], given),
        )


def smooths_of(prepared: Prepared) -> list[Smooth]:
    states = prepared.recipe.scope.states
    terms = [term for term in prepared.coding.terms if term.is_smooth]
    return [smooth for term in terms for smooth in _smooths_of(term, states[term.variables[0].key])]


def working_penalty(block: PenaltyBlock, standardization: Standardization, size: int) -> PenaltyBlock:
    if not np.isin(block.columns, standardization.columns).any():
        return block
    root = np.zeros((block.weights.shape[1], size))
    root[:, block.columns] = np.eye(len(root)) if block.root is None else block.root
    root = standardization.rows_to_working(root)
    columns = np.flatnonzero(root.any(axis=0))
    return block._replace(columns=columns, root=root[:, columns])


def _curve_pvalue(
    coefficients: np.ndarray,
    covariance: np.ndarray,
    curvature: np.ndarray,
    rank: float,
    dispersion: float,
    df: float | None,
) -> float:
    """A Wald test of the curve's values, on its best-determined directions: Wood (2013), Biometrika 100,
    221-228.
    """
    sizes, axes = np.linalg.eigh(curvature)
    root = np.sqrt(np.maximum(sizes, 0))[:, None] * axes.T
    variances, directions = np.linalg.eigh(root @ covariance @ root.T)
    count = min(
        max(1, math.ceil(rank - _FRACTION_TO_DROP)), int((variances > _NO_VARIANCE * variances[-1]).sum())
    )
    if count < 1 or not variances[-1] > _NO_VARIANCE:
        return np.nan
    statistic = ((root @ coefficients @ directions[:, -count:]) ** 2 / variances[-count:]).sum() / dispersion
    return _upper_tail(statistic, count, df)


def _upper_tail(statistic: float, count: float, df: float | None) -> float:
    return float(
        special.chdtrc(count, statistic) if df is None else special.fdtrc(count, df, statistic / count)
    )


def _effect_pvalue(rough: np.ndarray, spread: Covariance, dispersion: float, df: float | None) -> float:
    """For a term that its penalty can remove whole. `rough` and their `spread` are in units of the penalty.

    Without the term, their sum of squares is a weighted sum of chi-squares, which is matched on three
    moments.
    """
    shrinkage = np.linalg.eigvalsh(spread.matrix()) if len(rough) <= _EXACT_UP_TO else spread.variances()
    weights = np.maximum(shrinkage * (1 - shrinkage), 0)
    if not weights.max(initial=0) > 0:
        return np.nan
    first, second, third = (((weights / weights.max()) ** power).sum() for power in (1, 2, 3))
    count = second**3 / third**2
    statistic = count + (rough @ rough / dispersion / weights.max() - first) * second / third
    return _upper_tail(max(statistic, 0.0), count, df)


def summarise_smooths(
    smooths: list[Smooth],
    solution: Solution,
    standardization: Standardization,
    inverse: Covariance | None,
    dispersion: float,
) -> list[SmoothSummary]:
    """`inverse` is that of the penalised information."""
    penalty = solution.penalty
    assert penalty is not None
    size = solution.design.size
    df = solution.rows - solution.edf if solution.held.family.has_dispersion else None
    information = solution.expected.information
    coefficients = standardization.to_user(solution.coefficients)
    summaries = []
    for smooth, block, smoothness, weights in zip(
        smooths, penalty.blocks, penalty.smoothness, penalty.weights, strict=True
    ):
        own = smooth.positions
        edf = np.nan
        pvalue = np.nan
        if inverse is not None:
            spread = block.spread(inverse)
            in_units = Covariance(spread.diagonal * weights, spread.factor * np.sqrt(weights)[:, None])
            equations = solution.constraints.rows[:, own]
            held = (~solution.active[own]).sum() + (
                round(float((equations**2).sum())) if len(equations) else 0
            )
            edf = max(len(own) - held - in_units.variances().sum(), 0.0)
            if (weights > 0).sum() >= len(own) - (smooth.centring is not None):
                rough = block.rough_parts(solution.coefficients) * np.sqrt(weights)
                pvalue = _effect_pvalue(rough, in_units, dispersion, df)
            elif len(own) <= _EXACT_UP_TO:
                units = np.zeros((size, len(own)))
                units[own, np.arange(len(own))] = 1
                columns = standardization.to_working(units)
                covariance = Covariance(
                    inverse.diagonal[own], standardization.to_user(inverse.factor)[own]
                ).matrix()
                # The trace of 2F - F^2, which allows for the bias that smoothing brings.
                rank = len(own) - held - (in_units.matrix() ** 2).sum()
                pvalue = _curve_pvalue(
                    coefficients[own], covariance, columns.T @ (information @ columns), rank, dispersion, df
                )
        summaries.append(
            SmoothSummary(
                smooth.label, smooth.term.name, smooth.cell, len(own), float(edf), smoothness.tolist(), pvalue
            )
        )
    return summaries


def nearly_used_up(smooths: list[Smooth], summaries: list[SmoothSummary]) -> Iterator[str]:
    for smooth, summary in zip(smooths, summaries, strict=True):
        can_grow = (
            smooth.state["bs"] == "curve" and not smooth.state["is_saturated"] and None in smooth.state["sp"]
        )
        if can_grow and summary.edf > _NEARLY_USED_UP * summary.columns:
            yield (
                f"`{smooth.label}` has used {summary.edf:.1f} of its {summary.columns} degrees of freedom, "
                "so its basis may be too small for the curve. Raise `k`, and see whether the fit changes."
            )
