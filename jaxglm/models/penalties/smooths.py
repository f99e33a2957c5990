"""The smooths of a model: their penalties for the engine, and then their degrees of freedom and tests."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # which loads `csgraph` only when it is used
from scipy import special

from jaxglm.data.labels import label_text
from jaxglm.design.coding import CodedTerm, Variable, short_call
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


def _label(call: str, by: Variable | None, level: object) -> str:
    if by is None:
        return call
    return f"{call}:{by.name}" + ("" if by.levels is None else f"[{label_text(level)}]")


def _diagonal_penalty(state: State, positions: np.ndarray, given: np.ndarray) -> PenaltyBlock:
    if state["bs"] == "re":
        return PenaltyBlock(positions, None, np.full((1, len(positions)), state["scale"]), given)
    weights = np.asarray(state["penalties"], float)
    is_rough = weights.any(axis=0)
    return PenaltyBlock(positions[is_rough], None, weights[:, is_rough], given)


def _smooths_of(term: CodedTerm, state: State, in_full: bool = False) -> Iterator[Smooth]:
    node = term.variables[0].node
    assert isinstance(node, SmoothCall)
    call = node.text if in_full else short_call(node)
    given = np.array([np.nan if value is None else value for value in state["sp"]])
    by = term.variables[-1] if node.by is not None else None
    levels = by.levels if by is not None and by.levels is not None else [None]
    field = _field_penalty(state) if state["bs"] == "mrf" else None
    is_slope = by is not None and by.levels is None
    centring = None if field is None or is_slope else np.array(state["rows"], float)
    for cell, (level, own) in enumerate(zip(levels, np.split(term.columns, len(levels)), strict=True)):
        positions = own.ravel()
        if positions[0] < 0:  # the first level of an ordered `by` has no smooth
            continue
        if field is None:
            penalty = _diagonal_penalty(state, positions, given)
        else:
            penalty = PenaltyBlock(positions, *field, given)
        yield Smooth(_label(call, by, level), term, cell, state, positions, penalty, centring)


def smooths_of(prepared: Prepared) -> list[Smooth]:
    states = prepared.recipe.scope.states
    terms = [term for term in prepared.coding.terms if term.is_smooth]
    smooths: list[Smooth] = []
    for term in terms:
        state = states[term.variables[0].key]
        own = list(_smooths_of(term, state))
        is_taken = not {smooth.label for smooth in own}.isdisjoint(smooth.label for smooth in smooths)
        smooths += _smooths_of(term, state, in_full=True) if is_taken else own
    return smooths


def working_penalty(block: PenaltyBlock, standardization: Standardization, size: int) -> PenaltyBlock:
    if not np.isin(block.columns, standardization.columns).any():
        return block
    root = np.zeros((block.weights.shape[1], size))
    root[:, block.columns] = np.eye(len(root)) if block.root is None else block.root
    root = standardization.rows_to_working(root)
    columns = np.flatnonzero(root.any(axis=0))
    return block._replace(columns=columns, root=root[:, columns])


def curve_pvalue(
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


def effect_pvalue(rough: np.ndarray, spread: Covariance, dispersion: float, df: float | None) -> float:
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


@dataclass(frozen=True)
class _Posterior:
    """`inverse` is that of the penalised information, in working coordinates."""

    solution: Solution
    standardization: Standardization
    inverse: Covariance
    dispersion: float

    def _unheld(self, positions: np.ndarray) -> int:
        """How many of these coefficients are left by aliasing and by the constraints that bind."""
        equations = self.solution.constraints.rows[:, positions]
        return int(self.solution.active[positions].sum()) - round(float((equations**2).sum()))

    def _covariance(self, positions: np.ndarray) -> np.ndarray:
        factor = self.standardization.to_user(self.inverse.factor)
        return Covariance(self.inverse.diagonal[positions], factor[positions]).matrix()

    def _curvature(self, positions: np.ndarray) -> np.ndarray:
        units = np.zeros((self.solution.design.size, len(positions)))
        units[positions, np.arange(len(positions))] = 1
        columns = self.standardization.to_working(units)
        return columns.T @ (self.solution.expected.information @ columns)

    def edf_and_pvalue(self, smooth: Smooth, block: PenaltyBlock, weights: np.ndarray) -> tuple[float, float]:
        solution = self.solution
        own = smooth.positions
        df = solution.rows - solution.edf if solution.held.family.has_dispersion else None
        spread = block.spread(self.inverse)
        shrinkage = Covariance(spread.diagonal * weights, spread.factor * np.sqrt(weights)[:, None])
        edf = max(self._unheld(own) - float(shrinkage.variances().sum()), 0.0)
        is_penalised_whole = (weights > 0).sum() >= len(own) - (smooth.centring is not None)
        if is_penalised_whole:
            rough = block.rough_parts(solution.coefficients) * np.sqrt(weights)
            return edf, effect_pvalue(rough, shrinkage, self.dispersion, df)
        if len(own) > _EXACT_UP_TO:
            return edf, np.nan
        # The trace of 2F - F^2, which allows for the bias that smoothing brings.
        rank = self._unheld(own) - (shrinkage.matrix() ** 2).sum()
        coefficients = self.standardization.to_user(solution.coefficients)[own]
        return edf, curve_pvalue(
            coefficients, self._covariance(own), self._curvature(own), rank, self.dispersion, df
        )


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
    posterior = None if inverse is None else _Posterior(solution, standardization, inverse, dispersion)
    summaries = []
    for smooth, block, smoothness, weights in zip(
        smooths, penalty.blocks, penalty.smoothness, penalty.weights, strict=True
    ):
        edf, pvalue = posterior.edf_and_pvalue(smooth, block, weights) if posterior else (np.nan, np.nan)
        columns = len(smooth.positions)
        summaries.append(
            SmoothSummary(
                smooth.label, smooth.term.name, smooth.cell, columns, edf, smoothness.tolist(), pvalue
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
